"""Sparse matrices that are filled again and again, and their products with several vectors."""

import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.vectors import combined, csr_product
from ebm_dolfinx._native import Library, library
from ebm_dolfinx._types import Array, Indices, Matrix

_SOURCE = Path(__file__).with_suffix(".c")
#: The C code keeps two 32-bit numbers for each entry.
_MOST_ENTRIES = np.iinfo(np.int32).max // 2
#: Up to this many entries, a plain loop takes less time than the call of BLAS.
_FEW = 2000


def kernels(entries: int = 0) -> Library | None:
    """The C code, if it can be built and its 32-bit indices can count these entries."""
    return library(_SOURCE) if entries < _MOST_ENTRIES else None


def product(matrix: Matrix, vectors: Array) -> Array:
    """The matrix times each row of `vectors`."""
    if isinstance(matrix, np.ndarray):
        return combined(vectors, matrix.T) if matrix.size <= _FEW else vectors @ matrix.T
    is_plain = matrix.format == "csr" and matrix.indices.dtype == matrix.indptr.dtype == np.int32
    if not (is_plain and matrix.data.dtype == float and vectors.shape[1] == matrix.shape[1]):
        return np.ascontiguousarray((matrix @ vectors.T).T)
    return csr_product(matrix.indptr, matrix.indices, matrix.data, vectors)


def magnitudes(matrix: Matrix, vector: Array) -> Array:
    """The sum of the magnitudes of the terms in each row of a product."""
    if isinstance(matrix, np.ndarray) or matrix.format not in ("csr", "csc"):
        return np.asarray(abs(matrix) @ np.abs(vector))
    entries = np.abs(matrix.data), matrix.indices, matrix.indptr
    return np.asarray(type(matrix)(entries, matrix.shape) @ np.abs(vector))


def are_equal(first: Sequence[Indices], second: Sequence[Indices]) -> bool:
    """Whether two lists of index arrays agree. It costs nothing if they hold the same objects."""
    return len(first) == len(second) and (
        all(map(operator.is_, first, second))
        or all(a is b or np.array_equal(a, b) for a, b in zip(first, second))
    )


class Pattern:
    """Where several lists of entries land in one square matrix. It needs `kernels()`.

    Entries with a negative row or column are left out.
    """

    def __init__(self, size: int, rows: Sequence[Indices], columns: Sequence[Indices]):
        native = kernels()
        assert native is not None
        self._native, self._size = native, size
        none = np.zeros(0, np.int32)
        indices = [np.concatenate([none, *lists], dtype=np.int32) for lists in (rows, columns)]
        count = len(indices[0])
        lengths = size + 1, count, count, count + size + 1
        self._start, merged, slots, work = (np.empty(length, np.int32) for length in lengths)
        total = native.call("merge", size, count, *indices, self._start, merged, slots, work)
        self._columns = merged[:total].copy()
        self._slots = np.split(slots, np.cumsum([len(part) for part in rows], dtype=int))[:-1]

    def filled(self, values: Sequence[Any], dtype: type = float) -> Matrix:
        """The sum of the lists, with these values. All such matrices share their index arrays."""
        sums: Any = np.zeros(len(self._columns) + 1, dtype)
        add = "add_complex_at" if dtype is complex else "add_at"
        for slots, part in zip(self._slots, values, strict=True):
            self._native.call(add, len(slots), slots, np.ascontiguousarray(part, dtype), sums)
        matrix = sp.csr_array((self._size, self._size), dtype=dtype)
        matrix.data, matrix.indices, matrix.indptr = sums[:-1], self._columns, self._start
        return matrix
