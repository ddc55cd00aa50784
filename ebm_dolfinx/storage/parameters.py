"""The Constants, coefficient Functions and arrays that a callback may edit, as files hold them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from ebm_dolfinx._parallel import anywhere, largest
from ebm_dolfinx._types import Array
from ebm_dolfinx.storage import container
from ebm_dolfinx.storage.numbering import Numbering, Plain, numbering_of
from ebm_dolfinx.system.conditions import Conditions
from ebm_dolfinx.system.protocol import System

#: Two jobs that compute the same start for a parameter agree to this share of its size.
_TOLERANCE = 1e-8


class _Parameter:
    def __init__(self, owner: Any, space: fem.FunctionSpace | None):
        self._space = space
        self._array = getattr(owner, "value", owner) if self._space is None else owner.x.array
        self.start = self.read()

    @cached_property
    def numbering(self) -> Numbering | Plain:
        return numbering_of(self._space, len(self.start))

    def read(self) -> Array:
        return np.array(self._array, dtype=np.float64).ravel()

    def write(self, values: Array) -> None:
        if not np.array_equal(values, self.read()):
            self._array[...] = values.reshape(self._array.shape)


class Parameters:
    """Stores those that have changed, each beside the value that the job began with.

    A job that begins with that value again takes over the change. One that begins with another
    has been given it on purpose, and keeps it. All methods are collective.
    """

    def __init__(self, system: System):
        self._system, self._comm = system, system.comm
        pairs = [(owner, _space_of(owner, system)) for owner in system.parameters()]
        # Without its element, a Function's values have no order that another job could follow.
        self._items = [_Parameter(o, V) for o, V in pairs if V is not None or not hasattr(o, "x")]

    def edits(self) -> tuple[dict[str, Any], dict[str, tuple[container.Rows, Array]]]:
        """A description and a table for each that has changed."""
        flags = [
            [not np.array_equal(item.read(), item.start), not np.isfinite(item.read()).all()]
            for item in self._items
        ]
        descriptions, tables = {}, {}
        for i, (has_changed, is_broken) in enumerate(largest(self._comm, np.array(flags, float))):
            if has_changed and not is_broken:
                item, name = self._items[i], f"parameter/{i}"
                descriptions[name] = item.numbering.description
                values = item.numbering.pack(np.array([item.start, item.read()]))
                tables[name] = item.numbering.rows, values
        return descriptions, tables

    def take_over(self, file: container.Reader) -> None:
        descriptions = file.meta.get("parameters", {})
        for i, item in enumerate(self._items):
            name = f"parameter/{i}"
            if name in descriptions and item.numbering.matches(descriptions[name]):
                start, edited = item.numbering.unpack(file.read(name, item.numbering.rows))
                peaks = np.abs([start - item.start, start]).max(axis=1, initial=0.0)
                difference, size = largest(self._comm, peaks)
                if difference <= _TOLERANCE * size:
                    item.write(edited)

    def history(
        self, conditions: Sequence[Conditions], prefix: str
    ) -> tuple[dict[str, Any], dict[str, tuple[container.Rows, Array]]]:
        """A description and a table for each that differs between these, with a column for each."""
        states = []
        for each in conditions if len(conditions) > 1 else ():
            with each.restored():
                states.append([item.read() for item in self._items])
        descriptions, tables = {}, {}
        for i, (item, values) in enumerate(zip(self._items, map(np.array, zip(*states)))):
            if anywhere(self._comm, (values != values[0]).any()):
                name = f"{prefix}/parameter/{i}"
                descriptions[name] = item.numbering.description
                tables[name] = item.numbering.rows, item.numbering.pack(values)
        return descriptions, tables

    def replay(
        self, file: container.Reader, descriptions: dict[str, Any], count: int
    ) -> list[Conditions]:
        """The conditions of a `history`. What did not differ between them is as it is now."""
        by_number = {int(name.rpartition("/")[2]): name for name in descriptions}
        stored = [
            (item, item.numbering.unpack(file.read(by_number[i], item.numbering.rows)))
            for i, item in enumerate(self._items)
            if i in by_number and item.numbering.matches(descriptions[by_number[i]])
        ]
        conditions = []
        try:
            for column in range(count):
                for item, values in stored:
                    item.write(values[column])
                conditions.append(Conditions(self._system))
        finally:
            self.reset()
        return conditions

    def reset(self) -> None:
        for item in self._items:
            item.write(item.start)


def _space_of(owner: Any, system: System) -> Any:
    """A DirichletBC gives its data as a C++ object, with the element of part of a field."""
    bare = getattr(owner, "function_space", None)
    if bare is None or isinstance(bare, fem.FunctionSpace):
        return bare
    fields = [field for field in system.fields().values() if isinstance(field, fem.Function)]
    for like in (space for field in fields for space in _with_parts(field.function_space)):
        if like.mesh._cpp_object is bare.mesh and like.element.signature == bare.element.signature:
            return fem.FunctionSpace(like.mesh, like.ufl_element(), bare)
    return None


def _with_parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    yield space
    for i in range(space.num_sub_spaces):
        yield from _with_parts(space.sub(i))
