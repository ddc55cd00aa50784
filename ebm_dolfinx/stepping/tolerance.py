"""The error that an adaptive step may leave in each unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import EPSILON, TINY, Array
from ebm_dolfinx.system.protocol import System

#: No error below this share of a field can be told from round-off.
_LEAST_RTOL = 20 * EPSILON
#: A rejected slab may be far off, so only this share of a field's size in it is believed.
_CREDIT = 0.01
#: A field that exceeds its past by this factor within one slab is growing from nothing.
_GROWTH = 1.5
#: A field on a background is measured by its spread, but by no less than this share of its size.
_LEAST_SPREAD = 0.1
#: The iteration may leave this share of the tolerance: true errors lie well below their estimate.
_ITERATION_SHARE = 0.1
#: z3 and the efforts follow the rates, so they may be this much less accurate than the state.
_ALGEBRAIC_SLACK = 10.0
#: However loose the tolerance, they are iterated as for this `rtol`.
_COARSEST = 1e-2


class Tolerance:
    """Turns the sizes of the state into tolerances.

    Args:
        atol: As `Stepper` takes it. A field that has none is measured against the largest size
            that it has had.

    Attributes:
        foreseen: The size of each group in rejected slabs, which gives a scale to a field that
            grows from zero.
    """

    def __init__(self, system: System, rtol: float, atol: Any):
        self._layout = layout = system.layout
        given = _by_block(system, atol)
        least = np.array([np.nan if a is None else np.min(a) for a in given])[layout.block_of_group]
        self._has_atol, self._atol = ~np.isnan(least), np.nan_to_num(least) + TINY
        if not rtol and not (least > 0)[layout.differential_groups].all():
            raise EBMError("Without `rtol`, `atol` must be positive for every field in z1 and z2.")
        self._rtol, self.foreseen = max(rtol, _LEAST_RTOL), np.zeros(len(least))
        self._by_spread = layout.differential_groups & ~(self._has_atol | layout.separate_groups)
        self._by_spread &= layout.dimension > 0
        self._rtols = np.full(len(least), self._rtol)
        separate = self._has_atol & layout.separate_groups & layout.differential_groups
        self._separate = np.flatnonzero(separate[layout.group])
        by_entry = [
            np.resize(a if a is not None else 0.0, b.size) for a, b in zip(given, layout.blocks)
        ]
        self._separate_atol = np.concatenate(by_entry)[self._separate] + TINY

    def start_from(self, state: Array, sizes: Array) -> None:
        """A ripple on a large background may be what decides the run. Collective."""
        if self._by_spread.any():
            low, high = self._layout.bounds(state)
            shares = np.clip((high - low + TINY) / (sizes + TINY), _LEAST_SPREAD, 1.0)
            self._rtols = np.fmax(self._rtol * np.where(self._by_spread, shares, 1.0), _LEAST_RTOL)

    def by_group(self, sizes: Array, history: Array) -> Array:
        """For a slab over which the groups have these peaks."""
        foreseen = self.foreseen * (~self._has_atol | (sizes > _GROWTH * history))
        scale = np.maximum(np.maximum(sizes, history * ~self._has_atol), foreseen)
        return np.asarray(self._atol + self._rtols * scale)

    def weights(
        self, by_group: Array, floor: Array, start: Array, end: Array, sizes: Array
    ) -> Array:
        """1 over the tolerance of each owned unknown; 0 for z3 and the efforts."""
        weights = (self._layout.differential_groups / (by_group + floor))[self._layout.group]
        if len(own := self._separate):
            group = self._layout.group[own]
            # An entry that starts from zero cannot be held to a share of itself.
            least = EPSILON * np.maximum(sizes, self.foreseen)[group] * (start[own] == 0)
            entries = np.maximum(np.abs(start[own]), np.abs(end[own]))
            weights[own] = 1 / (self._separate_atol + self._rtol * entries + least + floor[group])
        return np.asarray(weights)

    def for_iteration(self, start: Array, sizes: Array, history: Array, tau: float) -> Array:
        """1 over the error that the solver may leave in each owned unknown of x."""
        differential, by_group = self._layout.differential_groups, self.by_group(sizes, history)
        rtol = min((by_group / (history + TINY))[differential].min(), _COARSEST)
        algebraic = ~differential / (_ALGEBRAIC_SLACK * rtol * history + TINY)
        weights = tau * self.weights(by_group, 0 * sizes, start, start, sizes)
        return np.asarray((weights + algebraic[self._layout.group]) / _ITERATION_SHARE)

    def foresee(self, sizes: Array) -> None:
        self.foreseen = np.maximum(self.foreseen, _CREDIT * sizes)


def _by_block(system: System, atol: Any) -> list[Any]:
    """For each block a number, an array with one for each entry, or None."""
    layout, fields = system.layout, system.fields()
    if not isinstance(atol, Mapping):
        return [atol] * len(layout.blocks)
    by_name = {}
    for key, value in atol.items():
        names = [n for n, f in fields.items() if (key == n if isinstance(key, str) else key is f)]
        if not names:
            raise EBMError(f"`atol` names '{key}', but the model's fields are {list(fields)}.")
        by_name[names[0]] = value
    # A reduced model names the boundary values of a field after it.
    owners = [b.name if b.name in fields else b.name.partition(" on ")[0] for b in layout.blocks]
    given: list[Any] = [by_name.get(owner) for owner in owners]
    for block, value, size in zip(layout.blocks, given, layout.sizes_by_rank.sum(axis=0)):
        if np.ndim(value) and not (block.separate and np.size(value) == size):
            allowed = f", or {size} of them" if block.separate else ""
            raise EBMError(f"`atol` of '{block.name}' must be one number{allowed}.")
    return given
