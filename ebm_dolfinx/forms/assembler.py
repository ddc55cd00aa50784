"""Vectors and functionals at several points in time, in one pass over the cells."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from ebm_dolfinx._types import Array
from ebm_dolfinx.forms.compiler import CompiledForm, Piece
from ebm_dolfinx.forms.entities import integrals
from ebm_dolfinx.forms.kernel_loop import Loops
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Points

#: A Constant in a form, and its flat values at given times.
Inputs = tuple[Any, Callable[[Array], Array]] | None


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
    than a low-order kernel. It is left the facets, submeshes and oriented elements.
    """

    def __init__(self, form: CompiledForm, row: int | None, workspace: Workspace, loops: Loops):
        self._form, self._row, self._workspace = form, row, workspace
        self._loops = [_CellLoop(p, row, workspace, loops) for p in form.pieces if _is_plain(p)]
        self._others = [piece.compiled for piece in form.pieces if not _is_plain(piece)]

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


def _is_plain(piece: Piece) -> bool:
    spaces = [f.ufl_function_space() for f in (*piece.coefficients, *piece.form.arguments())]
    return (
        all(integral.integral_type() == "cell" for integral in piece.form.integrals())
        and all(V.mesh.topology._cpp_object is piece.mesh.topology._cpp_object for V in spaces)
        and not any(V.element.needs_dof_transformations for V in spaces)
        # The loop keeps a cell's coefficients at all points on the stack.
        and sum(V.element.space_dimension for V in spaces) <= 2000
    )


class _CellLoop:
    def __init__(self, piece: Piece, row: int | None, workspace: Workspace, loops: Loops):
        self._ffi, self._assemble, self._workspace = loops.ffi, loops.lib.assemble, workspace
        self._constants = piece.form.constants()
        self._constant_size = sum(constant.value.size for constant in self._constants)
        self._kept: list[Any] = []
        self._integrals = [
            (entities.address, len(entities), self._pointer("int32_t[]", entities.cells))
            for entities in integrals([piece], ())
        ]
        self._fields = fields = loops.ffi.new("field[]", 2 + len(piece.coefficients))
        geometry = piece.mesh.geometry
        self._describe(fields[0], geometry.dofmaps[0], 3, None, geometry.x)
        if row is None:
            fields[1].nodes = fields[1].width = 1
        else:
            dofmap = piece.form.arguments()[0].ufl_function_space().dofmap
            self._describe(fields[1], dofmap.list, dofmap.bs, row, None)
        self._unknowns = []
        for i, function in enumerate(piece.coefficients, 2):
            slot, dofmap = workspace.slots.get(function), function.function_space.dofmap
            if slot is None:
                self._describe(fields[i], dofmap.list, dofmap.bs, None, function.x.array)
            else:
                self._describe(fields[i], dofmap.list, dofmap.bs, slot.block, None)
                self._unknowns.append((fields[i], slot.by_state))

    def add_to(self, values: Array, points: Points, inputs: Inputs) -> None:
        pointer, fields = self._ffi.from_buffer, self._fields
        held = [pointer("double[]", np.ascontiguousarray(a, float)) for a in points[1::-1]]
        for field, by_state in self._unknowns:
            field.values = held[by_state]
        fields[1].values = target = pointer("double[]", values)
        table = np.empty((len(values), self._constant_size))
        fill_constants(table, self._constants, self._workspace.clock, points.times, inputs)
        shared = len(fields), fields, pointer("double[]", table), self._constant_size
        for address, count, cells in self._integrals:
            self._assemble(address, len(values), count, cells, *shared)
        self._ffi.release(target)

    def _describe(
        self, field: Any, dofmap: Any, width: int, block: int | None, values: Array | None
    ) -> None:
        field.dofmap = self._pointer("int32_t[]", dofmap)
        field.nodes, field.width = dofmap.shape[1], width
        if block is None:
            field.values = self._pointer("double[]", values)
            return
        layout = self._workspace.layout
        owned, field.stride = layout.owned[block], layout.local_size
        field.first, field.owned = owned.start, owned.stop - owned.start
        field.ghost_shift = layout.ghosted[block].start - owned.stop

    def _pointer(self, kind: str, array: Any) -> Any:
        self._kept.append(self._ffi.from_buffer(kind, np.ascontiguousarray(array)))
        return self._kept[-1]
