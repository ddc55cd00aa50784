"""The factors of one sparse matrix, on a few ranks.

Each rank eliminates the unknowns that only its own cells touch. What that leaves on the interface
is summed into one dense matrix, which every rank factorises. A solve thus needs one reduction.
"""

import sys
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._parallel import anywhere, first_number, largest, total
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal import kernels
from ebm_dolfinx.linear.frontal.tree import Tree
from ebm_dolfinx.slab.sparse import are_equal

#: Every rank holds the interface as a square, and its factors: this many times its size squared.
#: All these copies together may take as much memory as the interiors do...
_INTERFACE_COPIES = 2.0
#: ...or this many numbers each, which is less than MUMPS's own buffers.
_SMALL_INTERFACE = 5e5
#: MUMPS spreads the interface over the ranks, but solves several times slower. It wins once the
#: interface has this many times the entries of the largest interior...
_INTERFACE_ENTRIES = 2.0
#: ...or takes this many times its products. One dense matrix is made at the full speed of BLAS.
_INTERFACE_PRODUCTS = 10.0
#: Room for padding and for pivots that wait, so that the factors seldom have to move.
_ROOM = 2.0
#: Once this many times the largest front waits for a pivot, the matrix is taken for singular.
#: All of its null space would end up in one dense front.
_WAITING = 2
#: What the C code returns for lack of memory.
_NO_MEMORY = -2
#: So many vectors share a pass over real factors, as in bundles.h.
_BUNDLE = 4
_TYPES: dict[str, Any] = {"s": np.float32, "d": np.float64, "z": np.complex128}


class NoMemory(Exception):
    """The factors do not fit. Raised on every rank."""


class Work(NamedTuple):
    """Counts over all ranks: real multiplications to factorise, and numbers read by a solve."""

    products: float
    entries: float


class FrontalFactors:
    """All methods are collective.

    Args:
        apart: As for `Tree`.
    """

    def __init__(self, unknowns: Unknowns, apart: bool = False):
        self._unknowns, self._comm, self._apart = unknowns, unknowns.layout.comm, apart
        self._pattern: list[Indices] = []
        self._tree: Tree | None = None
        self._kind = ""

    @property
    def work(self) -> Work:
        parts, sides = 1 + (self._kind == "z"), self._sides
        return Work(self._counts.products * sides * parts**2, self._counts.entries * 2 * parts)

    def accepts(self, matrix: Matrix, active: Indices) -> bool:
        """Whether these factors are faster than PETSc's for this pattern, and not much larger."""
        pattern = [matrix.indptr, matrix.indices, active]
        if anywhere(self._comm, not are_equal(pattern, self._pattern)):
            self._analyse(matrix, active)
        self._pattern = pattern
        return self._tree is not None

    def factor(self, matrix: Matrix, scales: Array, is_symmetric: bool, single: bool) -> bool:
        """Of a matrix that it `accepts`. False if that is singular. Raises `NoMemory`."""
        tree = self._tree
        assert tree is not None
        kind = kernels.kind_of(matrix)
        if (kind := "s" if single and kind == "d" else kind) != self._kind:
            self._kind, self._native = kind, kernels.numeric(kind)
            self._interior, self._interface = kernels.new_factors(kind), kernels.new_factors(kind)
        native, columns = self._native, scales[1, self._unknowns.owned]
        scales = scales.take(tree.unknowns, axis=1)
        pointers = {name: native.pointer(array) for name, array in tree.arrays.items()}
        counts = {"fronts": len(tree.arrays["children"]), "size": len(tree.unknowns)}
        counts["most_waiting"] = _WAITING * tree.widest
        arguments = native.ffi.new("tree *", pointers | counts), matrix.data, scales
        sides = self._sides = 2 - is_symmetric
        room = int(_ROOM * tree.entries)
        left = native.call("factor", self._interior, *arguments, sides, room)
        if self._has_failed(left, left < 0) or not self._factor_interface(left, sides):
            return False
        self._bundles = _aligned(len(tree.unknowns))
        self._x = self._bundles.ravel().view(matrix.dtype)[: len(tree.unknowns)]
        self._vector = native.pointer(self._x)
        self._inward, self._outward = (
            (len(sources), native.pointer(sources), native.pointer(scale))
            for sources, scale in zip(self._sources, (scales[0], columns))
        )
        return True

    def solve(self, rhs: Any) -> Any:
        """Maps rows of owned vectors to others, with zeros where they are not active."""
        (ffi, lib), rhs = self._native, np.ascontiguousarray(rhs, self._x.dtype)
        solution, together = np.empty_like(rhs), 1 if self._kind == "z" else _BUNDLE
        inward, outward, pointer = self._inward, self._outward, self._vector
        for first in range(0, len(rhs), together):
            source, target = rhs[first : first + together], solution[first : first + together]
            given, found = ffi.from_buffer(source), ffi.from_buffer(target)
            if len(source) == 1:
                lib.gather(*inward, given, pointer)
                self._sweep(self._x, lib.forward, lib.backward)
                lib.gather(*outward, pointer, found)
                continue
            lib.gather_bundle(*inward, given, pointer, *source.shape)
            self._sweep(self._bundles, lib.forward_bundle, lib.backward_bundle, len(source))
            lib.scatter_bundle(*outward, pointer, found, len(source))
        return solution

    def release(self) -> None:
        """Free the numbers, and keep the analysis."""
        self._kind, self._interior, self._interface = "", None, None

    def _sweep(self, x: Any, forward: Any, backward: Any, *count: int) -> None:
        """Solve in place, in the order of the tree."""
        forward(self._interior, self._vector, *count)
        if self._shared_size:
            shared = np.zeros((self._shared_size, *x.shape[1:]), x.dtype)
            shared[self._shared_places] = x[self._rest]
            self._comm.Allreduce(MPI.IN_PLACE, shared.view(float))
            forward(self._interface, self._native.pointer(shared), *count)
            backward(self._interface, self._native.pointer(shared), *count)
            x[self._rest] = shared[self._shared_places]
        backward(self._interior, self._vector, *count)

    def _has_failed(self, code: int, failed: bool) -> bool:
        refused, failed = largest(self._comm, np.array([code == _NO_MEMORY, failed], float))
        if refused:
            self._tree = None
            raise NoMemory
        return bool(failed)

    def _analyse(self, matrix: Matrix, active: Indices) -> None:
        unknowns, self._tree = self._unknowns, None
        numbers, self._interface_size = _interface(matrix, unknowns)
        size = float(self._interface_size)
        held = _INTERFACE_COPIES * size**2
        count = total(self._comm, np.array([active[unknowns.owned].sum()], float))[0]
        # The C code gives BLAS 64-bit integers, whose first half serves a 32-bit BLAS too.
        if sys.byteorder != "little" or self._comm.size * size > count:
            return
        place = np.full(unknowns.size, -1, np.int32)
        place[unknowns.owned] = np.arange(len(unknowns.owned))
        inner = np.flatnonzero(active & (place >= 0) & (numbers < 0))
        kept = np.flatnonzero(numbers >= 0)
        kept = kept[np.argsort(numbers[kept])]
        tree = Tree(matrix, unknowns.nodes, inner, kept, self._apart)
        own, dense = np.array([tree.products, tree.entries]), np.array([size**3 / 6, size**2 / 2])
        is_fast = dense <= largest(self._comm, own) * [_INTERFACE_PRODUCTS, _INTERFACE_ENTRIES]
        inside = total(self._comm, own)
        if is_fast.all() and held <= max(inside[1] / self._comm.size, _SMALL_INTERFACE):
            in_tree = np.full(unknowns.size, -1, np.int32)
            in_tree[tree.unknowns] = np.arange(len(tree.unknowns))
            self._tree, self._numbers = tree, numbers[kept]
            self._sources = place[tree.unknowns], in_tree[unknowns.owned]
            self._counts = Work(*(inside + dense))

    def _factor_interface(self, left: int, sides: int) -> bool:
        """Unknowns that found no pivot in an interior join it, as a subdomain's pressure must."""
        (ffi, lib), comm = self._native, self._comm
        waiting = np.array(comm.allgather(left - len(self._numbers)) if comm.size > 1 else [left])
        if waiting.sum() > self._interface_size:
            return False
        size = self._shared_size = int(waiting.sum()) + self._interface_size
        if not size:
            return True
        self._rest = np.array(ffi.unpack(lib.rest_unknowns(self._interior), left), dtype=np.intp)
        own = waiting[: comm.rank].sum() + np.arange(waiting[comm.rank])
        self._shared_places = np.append(own, waiting.sum() + self._numbers).astype(np.int32)
        try:
            dense, code = np.zeros((sides, size, lib.stride_of(size)), _TYPES[self._kind]), 0
        except MemoryError:
            code = _NO_MEMORY
        self._has_failed(code, False)
        self._native.call("add_rest", self._interior, self._shared_places, dense, size)
        for side in dense:
            comm.Allreduce(MPI.IN_PLACE, side)
        left = self._native.call("factor_dense", self._interface, dense, size, sides)
        return not self._has_failed(left, left != 0)


def _aligned(count: int) -> Array:
    """Room for bundles, none of which straddles two lines of the cache."""
    room = np.empty(_BUNDLE * (count + 1))
    first = -room.ctypes.data // room.itemsize % _BUNDLE
    return room[first : first + _BUNDLE * count].reshape(count, _BUNDLE)


def _interface(matrix: Matrix, unknowns: Unknowns) -> tuple[Indices, int]:
    """Numbers for the unknowns that a rank other than their owner touches, or -1; their count."""
    comm = unknowns.layout.comm
    if comm.size == 1:
        return np.full(unknowns.size, -1), 0
    touched = (np.diff(matrix.indptr) > 0).astype(float)
    touched[matrix.indices] = 1.0
    touched[unknowns.owned] = 0.0
    is_shared = unknowns.summed(touched) > 0
    count = int(is_shared.sum())
    numbers = np.where(is_shared, first_number(comm, count) + np.cumsum(is_shared) - 1.0, -1.0)
    return unknowns.with_ghosts(numbers).astype(np.intp), int(total(comm, np.array([count]))[0])
