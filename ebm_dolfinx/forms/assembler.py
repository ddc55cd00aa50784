"""Vectors and functionals at several points in time, in one pass over the cells."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from ebm_dolfinx._types import Array
from ebm_dolfinx.forms.cell_loop import NUMBER, CellLoop, Field, cell_count, fits_a_loop
from ebm_dolfinx.forms.compiler import CompiledForm
from ebm_dolfinx.forms.entities import Piece
from ebm_dolfinx.forms.kernel_loop import Loops
from ebm_dolfinx.forms.orientation import Orientation
from ebm_dolfinx.forms.symbolic import Degree
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Points

#: From this many cells times values in a cell on, vector loops repay their compilation in a run.
_VALUES_FOR_LANES = 5000

#: A Constant in a form, and its flat values at given times.
Inputs = tuple[Any, Callable[[Array], Array]] | None
#: How a cell loop reads or writes a field, and what must turn its values first.
_Source = tuple[Field, Orientation | None]


def fill_constants(table: Array, constants: Any, clock: Any, times: Array, inputs: Inputs) -> None:
    """Give a row of `table` the values of the Constants at each time."""
    first = 0
    for constant in constants:
        if constant is clock:
            value = times[:, None]
        elif inputs is not None and constant is inputs[0]:
            value = inputs[1](times)
        else:
            value = constant.value.reshape(-1)
        table[:, first : first + value.shape[-1]] = value
        first += value.shape[-1]


def load_point(
    workspace: Workspace, form: CompiledForm, points: Points, q: int, inputs: Inputs
) -> None:
    """Put one point into the Functions and Constants that DOLFINx's assemblers read."""
    reads = (function for function in form.form.coefficients() if function in workspace.slots)
    workspace.load(reads, points.state[q], points.effort[q])
    if inputs is not None:
        inputs[0].value = inputs[1](points.times)[q].reshape(inputs[0].ufl_shape)
    if any(constant is workspace.clock for constant in form.form.constants()):
        workspace.set_time(points.times[q])


class Assembler:
    """Assembles a compiled form whose rows are a block, or a functional if `row` is None.

    DOLFINx would pack the coefficients and walk the mesh once for each point, which costs more
    than a low-order kernel. It is left what `fits_a_loop` refuses.
    """

    def __init__(self, form: CompiledForm, row: int | None, workspace: Workspace, loops: Loops):
        self._form, self._row, self._workspace = form, row, workspace
        self._loops = [_PieceLoop(p, row, workspace, loops) for p in form.pieces if fits_a_loop(p)]
        self._others = [piece.compiled for piece in form.pieces if not fits_a_loop(piece)]

    def add_to(self, values: Array, points: Points, inputs: Inputs = None) -> None:
        """Add this rank's share to a local vector for each point, or to one number."""
        for loop in self._loops:
            loop.add_to(values, points, inputs)
        for q in range(len(values) if self._others else 0):
            load_point(self._workspace, self._form, points, q, inputs)
            if self._row is None:
                values[q] += sum(fem.assemble_scalar(form) for form in self._others)
                continue
            layout = self._workspace.layout
            block = layout.blocks[self._row]
            buffer = np.zeros(block.size + len(block.ghosts))
            for form in self._others:
                fem.assemble_vector(buffer, form)
            values[q, layout.owned[self._row]] += buffer[: block.size]
            values[q, layout.ghosted[self._row]] += buffer[block.size :]


class _PieceLoop:
    """A cell loop that reads the unknowns straight from the points."""

    def __init__(self, piece: Piece, row: int | None, workspace: Workspace, loops: Loops):
        self._piece, self._row, self._workspace, self._loops = piece, row, workspace, loops
        self._constants = piece.form.constants()
        self._constant_size = sum(constant.value.size for constant in self._constants)
        self._slots = [workspace.slots.get(function) for function in piece.coefficients]
        self.loop: CellLoop | None = None

    def add_to(self, values: Array, points: Points, inputs: Inputs) -> None:
        if self.loop is None:
            self.loop = self._create(inputs)
        table = np.empty((len(values), self._constant_size))
        fill_constants(table, self._constants, self._workspace.clock, points.times, inputs)
        given = []
        for i, (slot, turn) in enumerate(zip(self._slots, self._source_turns)):
            if slot is not None:
                rows = points.state if slot.by_state else points.effort
                given.append((i, rows if turn is None else turn.on_cells(rows)))
            elif turn is not None:
                given.append((i, turn.on_cells(self._piece.coefficients[i].x.array[None])))
        if (turn := self._target_turn) is None:
            self.loop.add_to(values, table, given)
        else:
            tensors = np.zeros((len(values), turn.field.stride))
            self.loop.add_to(tensors, table, given)
            values += turn.assembled(tensors)

    def _create(self, inputs: Inputs) -> CellLoop:
        piece, target, self._target_turn = self._piece, NUMBER, None
        if self._row is not None:
            space = piece.form.arguments()[0].ufl_function_space()
            target, self._target_turn = self._in_block(space, self._row)
        found = [
            _of_parameter(f) if slot is None else self._in_block(f.function_space, slot.block)
            for f, slot in zip(piece.coefficients, self._slots)
        ]
        sources, self._source_turns = [field for field, _ in found], [turn for _, turn in found]
        per_cell = max(field.nodes * field.width for field in (target, *sources))
        is_large = cell_count(piece) * per_cell >= _VALUES_FOR_LANES
        return CellLoop(piece, target, sources, self._loops, is_large and self._recurs(inputs))

    def _recurs(self, inputs: Inputs) -> bool:
        """Whether each step assembles it. Of a steady affine vector, the load is kept."""
        return (
            self._row is None
            or inputs is not None
            or any(constant is self._workspace.clock for constant in self._constants)
            or Degree(dict.fromkeys(self._workspace.slots, 1)).of_form(self._piece.form) > 1
        )

    def _in_block(self, space: fem.FunctionSpace, block: int) -> _Source:
        layout = self._workspace.layout
        if space.element.needs_dof_transformations:
            turn = Orientation(space, layout.indices(block), layout.local_size)
            return turn.field, turn
        owned = layout.owned[block]
        field = Field(
            space.dofmap.list,
            space.dofmap.bs,
            stride=layout.local_size,
            first=owned.start,
            owned=owned.stop - owned.start,
            ghost_shift=layout.ghosted[block].start - owned.stop,
        )
        return field, None


def _of_parameter(function: fem.Function) -> _Source:
    space, size = function.function_space, len(function.x.array)
    if not space.element.needs_dof_transformations:
        return Field.of(function), None
    turn = Orientation(space, np.arange(size), size)
    return turn.field._replace(stride=0), turn
