"""The error that an adaptive step may leave in each unknown."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ebm_dolfinx._compiled.step import raise_peaks
from ebm_dolfinx._compiled.tolerance import allowed_errors, equivalent_sizes, iteration_weights
from ebm_dolfinx._compiled.vectors import greatest
from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array
from ebm_dolfinx.nonlinear.norm import Allowed
from ebm_dolfinx.system.protocol import System

#: No error below this fraction of a field can be told from round-off.
_LEAST_RTOL = 20 * EPSILON
#: A rejected slab may be far off, or lie beyond an event that ends the run. So it counts for only
#: this fraction of a field's size, and as a guess only if its error is below this fraction.
_CREDIT = 0.01
#: A field that exceeds its past by this factor within one slab is growing from nothing.
_GROWTH = 1.5
#: A field on a background is measured by its spread, but by no less than this fraction of its size.
_LEAST_SPREAD = 0.1
#: The iteration may leave this fraction of the tolerance in the state, whose true error lies well
#: below its estimate. z3 and the efforts follow the rates, and get the whole tolerance.
_ITERATION_FRACTION = 0.1
#: However loose the tolerance, they are iterated as for this `rtol`.
_COARSEST = 1e-2

_ROUND_OFF = (
    "round-off in the equations allows no more. Loosen the tolerance, or remove terms that nearly "
    "cancel, as by a constraint in place of a huge conductance"
)
_ENDED_EARLY = (
    "the run ended long before that field had grown to its size in a rejected step. Give a short "
    "`first_step`, or an `atol`"
)


class Tolerance:
    """Turns the sizes of the state into tolerances. All methods are collective.

    Args:
        atol: As `Stepper` takes it. A field that has none is measured against the largest size
            that it has had.

    Attributes:
        by_energy: Whether some entries are measured by the energy that they store.
        foreseen: The size of each group in rejected slabs, which gives a scale to a field that
            grows from zero.
        later: The size of each group in slabs that looked ahead.
        peaks: The largest size of each owned entry of a lumped or matrix field, of dH/dz there,
            and that which was foreseen.
    """

    def __init__(self, system: System, rtol: float, atol: Any):
        self._layout = layout = system.layout
        given = _by_block(system, atol)
        least = np.array([np.nan if a is None else np.min(a) for a in given])[layout.block_of_group]
        self.has_atol, self._atol = ~np.isnan(least), np.nan_to_num(least) + TINY
        if not rtol and not (least > 0)[layout.differential_groups].all():
            raise EBMError("Without `rtol`, `atol` must be positive for every field in z1 and z2.")
        self._asked, self._rtol = rtol, max(rtol, _LEAST_RTOL)
        self.relative, self.foreseen = self._rtol if rtol else _COARSEST, np.zeros(len(least))
        self._by_spread = layout.differential_groups & ~(self.has_atol | layout.separate_groups)
        self._by_spread &= layout.dimension > 0
        self._has_spreads = bool(self._by_spread.any())
        self._rtols, self._finest = np.full(len(least), self._rtol), self._rtol
        is_separate = layout.separate_groups & layout.differential_groups
        self._entries = np.flatnonzero(is_separate[layout.group])
        self._groups = layout.group[self._entries]
        by_entry = [
            np.resize(a if a is not None else 0.0, b.size) for a, b in zip(given, layout.blocks)
        ]
        self._entry_atol = np.concatenate(by_entry)[self._entries] + TINY
        is_several = layout.sizes_by_rank.sum(axis=0)[layout.block_of_group] > 1
        self.by_energy = bool((is_separate & is_several & ~self.has_atol).any())
        self.peaks, self._passed = np.zeros((3, layout.size)), np.zeros(layout.size)
        #: The peaks, and the lumped entries, at the end of the last attempt and of the last slab.
        self._reached = self._last_end = np.zeros(len(least)), np.zeros(len(self._entries))
        self._has_been_zero = np.zeros(len(least), bool)
        self._equivalent = np.full(len(self._entries), np.inf)
        self._cause, self._has_complained, self.later = _ROUND_OFF, False, np.zeros(len(least))

    def start_from(
        self, state: Array, sizes: Array, history: Array, gradient: Callable[[], Array]
    ) -> None:
        """Take in a slab's local start, the peaks of that and of the run, and the owned dH/dz."""
        layout, own = self._layout, self._entries
        if 0 in history.tolist():
            self._has_been_zero |= history == 0
        self._start = raise_peaks(self.peaks[0], own, state)
        self._sizes, self._history = sizes, history
        if self._has_spreads:
            # A ripple on a large background may be what decides the run.
            low, high = layout.bounds(state)
            spread = np.clip((high - low + TINY) / (sizes + TINY), _LEAST_SPREAD, 1.0)
            self._rtols = np.fmax(self._rtol * np.where(self._by_spread, spread, 1.0), _LEAST_RTOL)
            self._finest = float(self._rtols.min())
        if self.by_energy:
            raise_peaks(self.peaks[1], own, gradient())
            energy = layout.weighted_peak(self.peaks[0], self.peaks[1])
            self._equivalent = equivalent_sizes(self.peaks[:2].take(own, axis=1), energy)
            self._equivalent = np.maximum(self._equivalent, self.peaks[2].take(own))

    def allowed(self, end: Array, gradient: Array | None = None) -> tuple[Array, Array]:
        """For each group and for each owned unknown, on a slab that ends in this local state.

        Args:
            gradient: The owned dH/dz there, which gives a size to entries that start from zero.
        """
        own, equivalent = self._entries, self._equivalent
        self._reached = np.maximum(self._sizes, self._layout.peaks(end)[0]), np.abs(end[own])
        if gradient is not None:
            peaks = np.fmax(self.peaks[:2], np.abs([end[: len(gradient)], gradient]))
            at_end = equivalent_sizes(peaks[:, own], self._layout.weighted_peak(*peaks))
            equivalent = np.where(
                np.isinf(equivalent), np.maximum(at_end, self.peaks[2, own]), equivalent
            )
        return self._allowed(
            self._reached[0], np.maximum(self._start, self._reached[1]), equivalent
        )

    def tightened(self, allowed: Array, fraction: float) -> Array:
        """By a fraction, as far as the rounding of the state permits."""
        if fraction == 1:
            return allowed
        least = _LEAST_RTOL * self._sizes[self._layout.group]
        return np.asarray(np.maximum(fraction * allowed, np.minimum(allowed, least)))

    def for_iteration(self, tau: float, fraction: float) -> Allowed:
        """The error that the solver may leave in x."""
        layout, history, coming = self._layout, self._history, None
        if any(map(operator.gt, self.foreseen.tolist(), history.tolist())):
            history = np.maximum(history, self.foreseen * ~self.has_atol)
            # If all fields are in a tail, the balance is that of the tail, and needs its digits.
            if (self._history > self.foreseen)[layout.differential_groups].any():
                coming = history * (history > self._history)
        by_group, allowed = self._allowed(self._sizes, self._start, self._equivalent)
        allowed, is_rate = self.tightened(allowed, fraction), layout.differential_groups
        numbers = tau / _ITERATION_FRACTION, _COARSEST, TINY
        weights = iteration_weights(layout.group, is_rate, by_group, history, allowed, *numbers)
        rtol = fraction * min(_COARSEST, self._finest)
        return Allowed(weights, _ITERATION_FRACTION**2 * rtol, coming)

    def believes(self, end: Array, error: float) -> bool:
        """Whether a slab with this local end and so many tolerances of error is about right."""
        sizes = np.maximum(self._history, self._layout.peaks(end)[0])
        is_small = error * (self._atol + self._rtol * sizes) < _CREDIT * sizes
        return bool(is_small[self._layout.differential_groups].any())

    def beyond_a_ripple(self, error: Array, end: Array) -> float:
        """How many times an owned error exceeds what leaves each field about right."""
        sizes, errors = self._layout.peaks(end, error)
        relative = errors / (_CREDIT * np.maximum(self._history, sizes) + self._atol)
        return greatest(relative[self._layout.differential_groups])

    def foresee(self, end: Array) -> None:
        """A slab with this local end has been rejected."""
        self.foreseen = np.maximum(self.foreseen, _CREDIT * self._layout.peaks(end)[0])
        own = self._entries
        self.peaks[2, own] = np.fmax(self.peaks[2, own], _CREDIT * np.abs(end[own]))
        self._equivalent = np.maximum(self._equivalent, self.peaks[2, own])

    def foresee_later(self, end: Array) -> None:
        """The same for a slab that lies further on. A field with an `atol` does not need it."""
        layout = self._layout
        self.foresee(end := end[: layout.size] * ~self.has_atol[layout.group])
        self.later = np.maximum(self.later, layout.peaks(end)[0])

    def accept(self, error: Array, cause: str) -> None:
        """Note the owned error of an accepted slab, and what but round-off has loosened it."""
        self._passed, self._cause = np.fmax(self._passed, error), cause or self._cause
        self._last_end = self._reached

    def complaint(self, history: Array, patient: bool, final: bool) -> str | None:
        """Once, if slabs have left more than was asked of fields that have had these peaks."""
        if self._has_complained:
            return None
        history = np.maximum(history, self._last_end[0])
        # Until the end, a field may still grow to the size that was foreseen.
        history = history if final else np.maximum(history, self.foreseen)
        layout, own = self._layout, self._entries
        sizes, atol = history[layout.group], self._atol[layout.group]
        by_entry = np.where(self.has_atol[self._groups], self.peaks[0, own], self._equivalent)
        by_entry = np.maximum(by_entry, self._last_end[1])
        sizes[own], atol[own] = np.minimum(sizes[own], by_entry), self._entry_atol
        # What is no larger than its round-off is zero, and has no digits to lose. A tail has.
        is_in_a_tail = (_CREDIT * self.later > history)[layout.group]
        passed = self._passed * (is_in_a_tail | (sizes > NOISE_MARGIN**2 * self._passed))
        if patient and not final:
            # A field from zero may still be waiting for its input.
            passed = passed * ~self._has_been_zero[layout.group]
        excess, errors = layout.peaks(
            passed / (atol + self._asked * sizes), passed / (sizes + TINY)
        )
        if not excess[worst := int(excess.argmax())] > NOISE_MARGIN:
            return None
        self._has_complained = True
        cause = _ENDED_EARLY if self.foreseen[worst] > history[worst] else self._cause
        return (
            f"The tolerance is not met: a step has left an error of up to {errors[worst]:.0e} of "
            f"'{layout.group_names[worst]}', which is {excess[worst]:.0e} times too much, since "
            f"{cause}."
        )

    def _allowed(self, sizes: Array, entries: Array, equivalent: Array) -> tuple[Array, Array]:
        of_groups = sizes, self._history, self.foreseen, self._rtols, self._atol, self.has_atol
        of_entries = self._entries, entries, self._start, equivalent, self._entry_atol
        numbers = self._rtol, _GROWTH, EPSILON
        return allowed_errors(self._layout.group, *of_groups, *of_entries, *numbers)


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
