"""The compiled parts of the solver."""

import ctypes
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import cython_blas

from ebm_dolfinx._native import Library, library
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx.slab import sparse

_NUMERIC, _SYMBOLIC = (Path(__file__).with_name(name) for name in ("numeric.c", "symbolic.c"))
#: By the letter that BLAS has for the type of the factors.
_DEFINES = {"d": (), "s": ("-DSINGLE",), "z": ("-DCOMPLEX",)}


def are_available(comm: MPI.Comm, kinds: str, entries: int) -> bool:
    """Whether all ranks have the code for these types, and for so many entries. Collective."""
    built = [library(_NUMERIC, *_DEFINES[kind]) for kind in kinds]
    built += [library(_SYMBOLIC), sparse.kernels(entries)]
    return not anywhere(comm, None in built)


def symbolic() -> Library:
    native = library(_SYMBOLIC)
    assert native is not None
    return native


def numeric(kind: str) -> Library:
    native = library(_NUMERIC, *_DEFINES[kind])
    assert native is not None
    return native


def kind_of(matrix: Any) -> str:
    return "z" if matrix.dtype == complex else "d"


def indexed(matrix: Any) -> Any:
    """The same compressed matrix, with the 32-bit indices that the C code reads."""
    matrix.indptr = np.ascontiguousarray(matrix.indptr, np.int32)
    matrix.indices = np.ascontiguousarray(matrix.indices, np.int32)
    return matrix


def new_factors(kind: str) -> Any:
    """Empty factors, which multiply by SciPy's BLAS and are freed with their last reference."""
    capsule, api = cython_blas.__pyx_capi__[kind + "gemm"], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    ffi, lib = numeric(kind)
    factors = lib.create(ffi.cast("void *", address_of(capsule, name_of(capsule))))
    if not factors:
        raise MemoryError
    return ffi.gc(factors, lib.destroy)
