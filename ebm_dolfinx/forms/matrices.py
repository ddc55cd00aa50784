"""This rank's share of a bilinear form, as CSR arrays in local numbering with sorted columns."""

import math
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import cpp, fem

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.cell_loop import CellLoop, Field, cell_count, is_plain
from ebm_dolfinx.forms.entities import Piece, integrals
from ebm_dolfinx.forms.kernel_loop import Loops

#: From this many entries of element matrices on, vector loops repay their compilation in a run.
_ENTRIES_FOR_LANES = 100_000
#: The cell loop keeps an element matrix on the stack: at most 512 kB.
_LARGEST_ELEMENT_MATRIX = 2**16
#: Cells whose places in the matrix are sought at once, which bounds the temporary arrays.
_CELLS_AT_ONCE = 1024

#: The test and the trial space, and their numbers of owned and ghost degrees of freedom.
Spaces = Sequence[fem.FunctionSpace]
Shape = tuple[int, ...]


def matrix_assembler(
    pieces: Sequence[Piece], spaces: Spaces, shape: Shape, loops: Loops
) -> "CellMatrix | PetscMatrix":
    """The faster of the two that serves these pieces of a form on these two spaces."""
    per_cell = math.prod(V.element.space_dimension for V in spaces)
    if (
        all(map(is_plain, pieces))
        and per_cell <= _LARGEST_ELEMENT_MATRIX
        and per_cell * len(spaces[0].dofmap.list) <= np.iinfo(np.int32).max
    ):
        return CellMatrix(pieces, spaces, shape, loops)
    return PetscMatrix(pieces, shape)


class CellMatrix:
    """Treats the matrix's values as a vector, with a dofmap that says where each cell adds."""

    def __init__(self, pieces: Sequence[Piece], spaces: Spaces, shape: Shape, loops: Loops):
        visited = np.zeros(len(spaces[0].dofmap.list), dtype=bool)
        for entities in integrals(pieces, ()):
            visited[entities.cells] = True
        cells = np.flatnonzero(visited)
        rows, columns = (_incidence(V, size, cells) for V, size in zip(spaces, shape))
        graph = sp.csr_array(rows.T @ columns)
        graph.sort_indices()
        block = tuple(V.dofmap.bs for V in spaces)
        pattern = sp.bsr_array(
            (np.ones((graph.nnz, *block), dtype=bool), graph.indices, graph.indptr),
            shape=shape,
        ).tocsr()
        self._indptr, self._columns = (
            indices.astype(np.int32, copy=False) for indices in (pattern.indptr, pattern.indices)
        )
        target = Field(_places(graph, self._indptr, spaces, cells), block[1])
        per_cell = target.nodes * target.width
        self._pieces, self.loops = pieces, []
        for piece in pieces:
            sources = [Field.of(function) for function in piece.coefficients]
            # A matrix without coefficients is seldom assembled twice.
            wants_lanes = bool(sources) and cell_count(piece) * per_cell >= _ENTRIES_FOR_LANES
            self.loops.append(CellLoop(piece, target, sources, loops, wants_lanes))

    def entries(self) -> tuple[Indices, Indices, Array]:
        values = np.zeros(len(self._columns))
        for piece, loop in zip(self._pieces, self.loops):
            loop.add_to(values, fem.pack_constants(piece.compiled)[None], ())
        return self._indptr, self._columns, values


def _incidence(space: fem.FunctionSpace, size: int, cells: Indices) -> Any:
    """Which nodes each of these cells has."""
    nodes = space.dofmap.list[cells]
    starts = np.arange(len(cells) + 1, dtype=np.int32) * nodes.shape[1]
    shape = len(cells), size // space.dofmap.bs
    return sp.csr_array((np.ones(nodes.size, dtype=bool), nodes.ravel(), starts), shape=shape)


def _places(graph: Any, indptr: Indices, spaces: Spaces, cells: Indices) -> Indices:
    """For each cell, row and column node, where the node's entries start, counted in nodes."""
    rows, columns = (V.dofmap.list for V in spaces)
    height, width = (V.dofmap.bs for V in spaces)
    starts = indptr[:-1].reshape(-1, height) // width
    firsts = np.arange(graph.shape[0], dtype=np.int64) * graph.shape[1]
    keys = np.repeat(firsts, np.diff(graph.indptr)) + graph.indices
    places = np.zeros((len(rows), rows.shape[1], height, columns.shape[1]), dtype=np.int32)
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        some = cells[first : first + _CELLS_AT_ONCE]
        own = rows[some][:, :, None]
        in_row = np.searchsorted(keys, firsts[own] + columns[some][:, None]) - graph.indptr[own]
        places[some] = starts[rows[some]][..., None] + in_row[:, :, None]
    return places.reshape(len(rows), math.prod(places.shape[1:]))


class PetscMatrix:
    """DOLFINx's assembler, for any form."""

    def __init__(self, pieces: Sequence[Piece], shape: Shape):
        # Sequential, so it needs no communication and no collective clean-up. DOLFINx's own
        # matrix class refuses rows and columns of different block size.
        self._forms = [piece.compiled for piece in pieces]
        self._matrix = matrix = PETSc.Mat().create(PETSc.COMM_SELF)
        matrix.setSizes(shape)
        matrix.setType("seqaij")
        matrix.setLGMap(
            *(
                PETSc.LGMap().create(np.arange(n, dtype=PETSc.IntType), comm=PETSc.COMM_SELF)
                for n in shape
            )
        )
        matrix.setUp()

    def entries(self) -> tuple[Indices, Indices, Array]:
        if self._matrix.isAssembled():
            self._matrix.zeroEntries()
        for form in self._forms:
            constants, coefficients = fem.pack_constants(form), fem.pack_coefficients(form)
            cpp.fem.petsc.assemble_matrix(
                self._matrix, form._cpp_object, constants, coefficients, [], True
            )
        self._matrix.assemble()
        indptr, columns, values = self._matrix.getValuesCSR()
        return indptr, columns, values
