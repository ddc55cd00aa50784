"""A layout taken apart into its groups, and blocks of local matrices as PETSc's matrices."""

from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import exchange
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.system.layout import Layout


class Part(NamedTuple):
    """Some unknowns of a layout, numbered rank by rank.

    Attributes:
        local: Their places in a local vector: the owned ones, then the ghosts.
        numbers: The global number of each.
        bounds: Each rank's first number, and the count of all.
        neighbours: As in `Layout`.
    """

    local: Indices
    numbers: Indices
    bounds: Indices
    rank: int
    neighbours: tuple[list[int], list[int]]

    @property
    def size(self) -> int:
        return int(self.bounds[self.rank + 1] - self.bounds[self.rank])

    @property
    def first(self) -> int:
        return int(self.bounds[self.rank])

    @property
    def owned(self) -> Indices:
        return self.local[: self.size]

    def is_like(self, other: "Part") -> bool:
        """Whether every rank owns as many of both, as it does on one space."""
        return np.array_equal(self.bounds, other.bounds)


def part_of(layout: Layout, owned: Indices) -> Part:
    """These owned unknowns, in this order. Collective."""
    bounds, rank = np.cumsum([0, *layout.comm.allgather(len(owned))]), layout.comm.rank
    numbers = np.full(layout.size, -1.0)
    numbers[owned] = bounds[rank] + np.arange(len(owned))
    numbers = layout.with_ghosts(numbers)
    ghosts = layout.size + np.flatnonzero(numbers[layout.size :] >= 0)
    local = np.concatenate([owned, ghosts[np.argsort(numbers[ghosts])]])
    return Part(local, numbers[local].astype(PETSc.IntType), bounds, rank, layout.neighbours)


def with_global_columns(block: Matrix, columns: Part) -> Matrix:
    shape = block.shape[0], int(columns.bounds[-1])
    return sp.csr_array((block.data, columns.numbers[block.indices], block.indptr), shape)


def owned_rows(comm: MPI.Comm, block: Matrix, rows: Part, columns: Part) -> Matrix:
    """The sum over the ranks of a block in the parts' local order, with global columns."""
    if comm.size == 1:
        return block
    block = with_global_columns(block, columns)
    ghosts = block[rows.size :].tocoo()
    numbers = rows.numbers[rows.size + ghosts.row]
    owners = np.searchsorted(rows.bounds, numbers, side="right") - 1
    entries = np.array([numbers, ghosts.col, ghosts.data], float)
    letters = {owner: entries[:, owners == owner] for owner in rows.neighbours[0]}
    i, j, values = np.hstack([entries[:, :0], *exchange(comm, letters, rows.neighbours[1])])
    mine = block[: rows.size]
    # SciPy would add unsorted rows through arrays of the global width.
    mine.sort_indices()
    places = (i - rows.first).astype(mine.indices.dtype), j.astype(mine.indices.dtype)
    return mine + sp.csr_array((values, places), mine.shape) if len(values) else mine


def petsc_matrix(comm: Any, rows: Matrix, owned_columns: int, width: int = 1) -> PETSc.Mat:
    """From each rank's rows, with global columns. Collective."""
    rows.sort_indices()
    sizes = (rows.shape[0], None), (owned_columns, None)
    indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
    mat = PETSc.Mat().createAIJ(sizes, width, csr=(*indices, rows.data), comm=comm)
    mat.assemble()
    return mat


def scaled(matrix: Matrix, rows: Array | None, columns: Array | None) -> Matrix:
    """A copy with its rows and columns multiplied, and without zeros."""
    data = matrix.data * (1.0 if columns is None else columns[matrix.indices])
    if rows is not None:
        data *= np.repeat(rows, np.diff(matrix.indptr))
    result = sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    result.eliminate_zeros()
    return result


def diagonal_at(values: Array, first: int, size: int) -> Matrix:
    """The rows of a diagonal matrix from `first` on, with global columns."""
    start = np.arange(len(values) + 1, dtype=PETSc.IntType)
    return sp.csr_array((values, first + start[:-1], start), (len(values), size))


def with_diagonal(rows: Matrix, values: Array, first: int) -> Matrix:
    """Owned rows with global columns, plus these values on the diagonal."""
    rows.sum_duplicates()
    return rows + diagonal_at(values, first, rows.shape[1])


def with_whole_nodes(rows: Matrix, width: int) -> Matrix:
    """The same rows, with zeros that fill the block between any two nodes that are coupled."""
    nodes, places = np.unique(rows.indices // width, return_inverse=True)
    columns = (places * width + rows.indices % width).astype(rows.indices.dtype)
    near = sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(nodes) * width))
    near = sp.csr_array(near.tobsr((width, width)))
    columns = nodes[near.indices // width] * width + near.indices % width
    return sp.csr_array((near.data, columns, near.indptr), rows.shape)


def component(rows: Matrix, i: int, width: int) -> Matrix:
    """The columns i, i + width and so on. SciPy's slices take arrays of the global width."""
    is_kept = rows.indices % width == i
    start = np.append(0, np.cumsum(is_kept))[rows.indptr]
    entries = rows.data[is_kept], rows.indices[is_kept] // width, start
    return sp.csr_array(entries, (rows.shape[0], rows.shape[1] // width))


def summed(layout: Layout, part: Part, shares: Array) -> Array:
    """The sum over the ranks for each of a part's local unknowns. Collective."""
    local = np.zeros(layout.local_size)
    local[part.local[: len(shares)]] = shares
    return layout.with_ghosts(layout.summed(local))[part.local]


def rows_of(mat: PETSc.Mat) -> Matrix:
    """The owned rows, with global columns."""
    return sp.csr_array(mat.getValuesCSR()[::-1], (mat.getLocalSize()[0], mat.getSize()[1]))


def matrix_product(comm: MPI.Comm, left: Matrix, right: Matrix, owned_columns: int) -> Matrix:
    """Of two matrices that are given by their owned rows. Collective."""
    first = petsc_matrix(comm, left, right.shape[0])
    second = petsc_matrix(comm, right, owned_columns)
    product = first.matMult(second)
    rows = rows_of(product)
    for mat in (first, second, product):
        mat.destroy()
    return rows
