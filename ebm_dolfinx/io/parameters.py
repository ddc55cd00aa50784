"""The Constants and coefficient Functions that a callback may edit, for checkpoints."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._parallel import largest
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.model.base import BaseModel
from ebm_dolfinx.model.boundary import Dirichlet
from ebm_dolfinx.storage import container
from ebm_dolfinx.storage.numbering import Numbering, Plain, numbering_of

#: Two jobs that compute the same start for a parameter agree to this share of its size.
_TOLERANCE = 1e-8


class _Parameter:
    """A user's array, or the entries `sources` of it that belong at `places` in a space."""

    def __init__(self, owner: Any, space: Any, places: Any = slice(None), sources: Any = None):
        self._array, self._space, self._places = _array_of(owner), space, places
        self._sources = places if sources is None else sources
        self._size = len(self._array) if sources is None else len(fem.Function(space).x.array)
        self.start = self.read()

    @cached_property
    def numbering(self) -> Numbering | Plain:
        return numbering_of(self._space, self._size)

    def read(self) -> Array:
        values = np.zeros(self._size)
        values[self._places] = self._array[self._sources]
        return values

    def write(self, values: Array) -> None:
        self._array[self._sources] = values[self._places]


class Parameters:
    """Stores those that have changed, each beside the value that the job began with.

    A job that begins with that value again takes over the change. One that begins with another
    has been given it on purpose, and keeps it. All methods are collective.
    """

    def __init__(self, comm: MPI.Comm, model: BaseModel):
        self._comm, self._items = comm, [*_of_forms(model._system), *_of_boundaries(model)]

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

    def reset(self) -> None:
        for item in self._items:
            item.write(item.start)


def _array_of(owner: Any) -> Array:
    return np.asarray(owner.x.array if hasattr(owner, "x") else owner.value).reshape(-1)


def _of_terminals(terminals: Any) -> Iterator[_Parameter]:
    """In the order of their creation, which each run of a script repeats."""
    for item in sorted(terminals, key=lambda p: (isinstance(p, fem.Function), p.count())):
        yield _Parameter(item, item.function_space if isinstance(item, fem.Function) else None)


def _of_forms(system: Any) -> Iterator[_Parameter]:
    if isinstance(system, FormSystem):
        yield from _of_terminals(system._watch._parameters)
    for part in [system.full] if hasattr(system, "full") else getattr(system, "_systems", ()):
        yield from _of_forms(part)


def _of_boundaries(model: Any) -> Iterator[_Parameter]:
    stated = getattr(model, "_statement", None)
    if stated is None:
        return
    for field, conditions in stated.bcs.items():
        for condition in conditions if isinstance(conditions, list | tuple) else [conditions]:
            if isinstance(condition, Dirichlet):
                for data in condition.value, condition.effort:
                    if isinstance(data, ufl.core.expr.Expr):
                        yield from _of_terminals(symbolic.terminals(data) - {stated.t})
            elif hasattr(condition.g, "x"):
                yield _of_function_bc(condition, field)
            elif stated.t is None or not np.shares_memory(condition.g.value, stated.t.value):
                yield _Parameter(condition.g, None)


def _of_function_bc(bc: fem.DirichletBC, field: fem.Function) -> _Parameter:
    """DOLFINx hides which entries of the data go where, so it is asked to place their numbers."""
    array, numbers = _array_of(bc.g), np.full(len(field.x.array), -1.0)
    values = array.copy()
    array[:] = np.arange(len(array))
    bc.set(numbers)
    array[:] = values
    places = np.flatnonzero(numbers >= 0)
    return _Parameter(bc.g, field.function_space, places, numbers[places].astype(int))
