"""The Functions that compiled forms read, and their places in the layout."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.forms.spaces import spaces_of
from ebm_dolfinx.system.layout import Block, Kind, Layout, unique_names


class Slot(NamedTuple):
    """Where a work Function takes its values from."""

    block: int
    by_state: bool


class Workspace:
    """Private copies of the user's fields, so that trial states never show in them.

    Attributes:
        state, effort: The work Function for each field; for z3 they are the same.
        test: A stand-in for each field's test function. It is a coefficient, so that a
            derivative picks out each field's rows.
        rate, own_test: The rate of a z2 field, and the stand-in for the rows that define its
            effort. For z1, `own_test` is `test`.
        slots: For each work Function, its place.
        rows: For each stand-in, the block whose rows it tests.
        doubles: For each of the user's float32 Constants, the float64 one that the forms read.
        preconditioners: For a block, what assembles the user's matrix to precondition it with.
    """

    def __init__(
        self,
        z1: Sequence[fem.Function],
        z2: Sequence[fem.Function],
        z3: Sequence[fem.Function],
        clock: fem.Constant | None,
    ):
        self.fields = [*z1, *z2, *z3]
        self.clock = clock
        self.names = dict(zip(self.fields, unique_names(field.name for field in self.fields)))
        kinds: dict[Kind, Sequence[fem.Function]] = {"z1": z1, "z2": z2, "z3": z3, "effort": z2}
        blocks = [
            block_of(field.function_space, self.names[field], kind)
            for kind, fields in kinds.items()
            for field in fields
        ]
        self.preconditioners: dict[int, Callable[[], Matrix]] = {}
        blocks = [
            dataclasses.replace(
                block, preconditioner=functools.partial(_assembled, self.preconditioners, i)
            )
            for i, block in enumerate(blocks)
        ]
        meshes = (field.function_space.mesh for field in self.fields)
        self.meshes = list({id(mesh): mesh for mesh in meshes}.values())
        self.mesh = max(self.meshes, key=lambda mesh: mesh.topology.dim)
        self.layout = Layout(self.mesh.comm, blocks, self.mesh.topology.dim)

        self.block = {field: i for i, field in enumerate(self.fields)}
        self.effort_block = self.block | {f: len(self.fields) + i for i, f in enumerate(z2)}
        # A copy shares its original's communicators; a new Function would take two more.
        self.effort = {field: field.copy() for field in self.fields}
        self.state = self.effort | {field: field.copy() for field in (*z1, *z2)}
        self.test = {field: ufl.Coefficient(field.function_space) for field in self.fields}
        self.slots = {self.state[f]: Slot(self.block[f], True) for f in (*z1, *z2)}
        self.slots |= {self.effort[f]: Slot(self.effort_block[f], False) for f in self.fields}
        self.rows = {self.test[field]: self.effort_block[field] for field in self.fields}
        self.rate = {field: field.copy() for field in z2}
        self.own_test = self.test | {f: ufl.Coefficient(f.function_space) for f in z2}
        self.slots |= {self.rate[field]: Slot(self.block[field], False) for field in z2}
        self.rows |= {self.own_test[field]: self.block[field] for field in z2}
        self.doubles: dict[fem.Constant, fem.Constant] = {}
        self._arrays = {function: function.x.array for function in self.slots}

    def load(self, functions: Iterable[fem.Function], state: Array, effort: Array) -> None:
        """Fill these work Functions from local vectors."""
        for function in functions:
            block, by_state = self.slots[function]
            self.copy_out(block, state if by_state else effort, self._arrays[function])

    def copy_out(self, block: int, vector: Array, array: Array) -> None:
        """Copy a block of a local vector into a Function's array."""
        size = self.layout.blocks[block].size
        array[:size] = vector[self.layout.owned[block]]
        if len(array) > size:
            array[size:] = vector[self.layout.ghosted[block]]

    def double(self, constant: fem.Constant) -> fem.Constant:
        if constant not in self.doubles:
            self.doubles[constant] = fem.Constant(self.mesh, constant.value.astype(np.float64))
        return self.doubles[constant]

    def update_doubles(self) -> None:
        for constant, double in self.doubles.items():
            double.value = constant.value

    def set_time(self, t: float) -> None:
        if self.clock is not None:
            self.clock.value = t


def _assembled(assemblers: dict[int, Callable[[], Matrix]], block: int) -> Matrix | None:
    return assemblers[block]() if block in assemblers else None


def block_of(space: fem.FunctionSpace, name: str, kind: Kind) -> Block:
    index_map, width = space.dofmap.index_map, space.dofmap.index_map_bs
    size = index_map.size_local * width
    ghosts = (index_map.ghosts[:, None] * width + np.arange(width)).ravel()
    name = f"the effort of {name}" if kind == "effort" else name
    element, spaces = space.ufl_element(), functools.cache(functools.partial(spaces_of, space))
    if not element.is_mixed:
        return Block(name, kind, size, ghosts, width, separate=element.is_real, spaces=spaces)
    parts: Indices = np.zeros(size + len(ghosts), dtype=np.intp)
    for part in range(space.num_sub_spaces):
        parts[space.sub(part).dofmap.list] = part
    return Block(name, kind, size, ghosts, width, parts[:size], space.num_sub_spaces, spaces=spaces)
