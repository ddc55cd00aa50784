"""Sparse matrices that are filled again and again, and their products with several vectors."""

import copy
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
    return np.asarray(with_values(matrix, np.abs(matrix.data)) @ np.abs(vector))


def with_values(matrix: Matrix, values: Any) -> Matrix:
    """It shares the pattern, which SciPy's constructor would check again."""
    other = copy.copy(matrix)
    other.data = values
    return other


def submatrix(matrix: Matrix, rows: Indices, columns: Indices) -> Matrix:
    """Of compressed rows with 32-bit indices, in one pass. It needs `kernels()`."""
    native = kernels()
    assert native is not None
    column_of = np.full(matrix.shape[1], -1, np.int32)
    column_of[columns] = np.arange(len(columns))
    # Pages that are never written cost nothing, and are given back below.
    room = int(np.diff(matrix.indptr)[rows].sum())
    start, places = np.empty(len(rows) + 1, np.int32), np.empty(room, np.int32)
    values = np.empty(room, matrix.dtype)
    given = matrix.indptr, matrix.indices, matrix.data, 1 + (matrix.dtype == complex)
    native.call("cut_block", len(rows), rows, *given, column_of, start, places, values)
    for array in places, values:
        array.resize(start[-1], refcheck=False)
    return sp.csr_array((values, places, start), (len(rows), len(columns)))


def pasted(
    shape: tuple[int, int], blocks: Sequence[tuple[Indices, Indices, Matrix]], dtype: Any
) -> Matrix:
    """The reverse, from the rows, the columns and the matrix of blocks that do not overlap.

    Zeros are left out. It needs `kernels()`.
    """
    native, start = kernels(), np.zeros(shape[0] + 1, np.int32)
    assert native is not None
    for rows, _, block in blocks:
        start[1:][rows] += np.diff(block.indptr)
    np.cumsum(start, out=start)
    ends, places, values = (
        start[:-1].copy(),
        np.empty(start[-1], np.int32),
        np.empty(start[-1], dtype),
    )
    for rows, columns, block in blocks:
        indices = (np.asarray(array, np.int32) for array in (block.indptr, block.indices))
        given = *indices, np.ascontiguousarray(block.data, dtype), 1 + (values.dtype == complex)
        native.call("paste_block", len(rows), rows, *given, columns, ends, places, values)
    matrix = sp.csr_array((values, places, start), shape)
    matrix.eliminate_zeros()
    return matrix


def are_equal(first: Sequence[Indices], second: Sequence[Indices]) -> bool:
    """Whether two lists of index arrays agree. It costs nothing if they hold the same objects."""
    return len(first) == len(second) and (
        all(map(operator.is_, first, second))
        or all(a is b or np.array_equal(a, b) for a, b in zip(first, second))
    )


class Pattern:
    """Where several lists of entries land in one square matrix. It needs `kernels()`.

    Args:
        lists: For each, its rows and its columns, and then the place in the matrix of each row and
            of each column. An entry with a negative place is left out.
    """

    def __init__(self, size: int, lists: Sequence[Sequence[Indices]]):
        native = kernels()
        assert native is not None
        self._native = native
        lists = [[np.ascontiguousarray(array, np.int32) for array in each] for each in lists]
        self._slots = [np.empty(len(each[0]), np.int32) for each in lists]
        lengths, start = np.zeros(size, np.int32), np.empty(size + 1, np.int32)
        for each in lists:
            native.call("count_rows", len(each[0]), *each, lengths)
        ends = np.cumsum(lengths, dtype=np.int32) - lengths
        by_row, merged = (np.empty(lengths.sum(), np.int32) for _ in range(2))
        for each, slots in zip(lists, self._slots):
            native.call("fill_rows", len(slots), *each, ends, by_row, slots)
        native.call("merge", size, ends, by_row, start, merged, np.full(size, -1, np.int32))
        merged.resize(start[-1], refcheck=False)
        self._template = sp.csr_array((size, size))
        self._template.indices, self._template.indptr = merged, start
        for slots in self._slots:
            native.call("find_slots", len(slots), slots, by_row, len(merged))

    def filled(self, values: Sequence[Any], dtype: type = float) -> Matrix:
        """The sum of the lists, with these values. All such matrices share their index arrays."""
        sums: Any = np.zeros(len(self._template.indices) + 1, dtype)
        add = "add_complex_at" if dtype is complex else "add_at"
        for slots, part in zip(self._slots, values, strict=True):
            self._native.call(add, len(slots), slots, np.ascontiguousarray(part, dtype), sums)
        return with_values(self._template, sums[:-1])
