"""Ends a run where a functional falls to zero.

A slab's polynomial tells roughly when that is. The slab is then thrown away and solved again, with
its end moved by the secant method until the functional is zero there. So the event is a node, and
its time has the order of the nodes.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, Array
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.stepping.clock import same_instant
from ebm_dolfinx.stepping.copies import agreed
from ebm_dolfinx.stepping.crossings import Fall, Scan
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.integrator import Integrator
from ebm_dolfinx.stepping.polynomial import Polynomial
from ebm_dolfinx.system.protocol import System

#: A fixed step with no solution may have one up to an event. That is sought by so many bisections.
_MOST_HALVINGS = 8
#: The state is scaled by 1 plus this, to see what rounding it does to a functional.
_NUDGE = math.sqrt(EPSILON)


class _Memory(NamedTuple):
    """What a slab changes even if it is not committed: the integrator's, and the bounds' force."""

    data: dict[str, Any]
    vectors: list[Array]
    reaction: Array | None


class Outcome(NamedTuple):
    """The slabs of a step, and the event that ends it. There are none if it is at their start."""

    advances: list[Advance]
    event: str | None = None


class _Sighting(NamedTuple):
    """What a step's polynomials show.

    Attributes:
        falls: For each functional that falls in the first slab in which any does, where.
        positive: Whether each functional has been positive, so that it can fall.
    """

    falls: dict[int, Fall]
    positive: list[bool]
    scan: Scan
    slab: Advance


class Until:
    """All methods are collective, and leave trial states in the user's fields.

    Args:
        functionals: Each gives its value for the present fields.
    """

    def __init__(
        self, system: System, integrator: Integrator, functionals: Mapping[str, Callable[[], Any]]
    ):
        self._system, self._integrator = system, integrator
        self.names, self._functionals = list(functionals), list(functionals.values())
        self._positive = [False] * len(functionals)

    def step(
        self, t: float, end: float, state: Array, energy: float, exact_start: bool = False
    ) -> Outcome:
        """As `Integrator.advance`, but no further than the first event."""
        self._from, self._exact_start = (t, state, energy), exact_start
        self._memory, self._is_at_start = self._remembered(), True
        try:
            advances, seen = self._first_try(end)
            while seen.falls:
                found = self._located(advances, seen)
                if found.event is not None:
                    return found
                advances, seen = found.advances, self._sighted(found.advances)
        except BaseException:
            # Only some ranks may be here, so this leaves out what takes messages.
            self._recall(self._memory._replace(data=self._memory.data | {"solver": None}))
            raise
        self._positive = seen.positive
        return Outcome(advances)

    def _first_try(self, end: float) -> tuple[list[Advance], _Sighting]:
        try:
            advances = self._solved(end)
            return advances, self._sighted(advances)
        except SlabFailure:
            solvable = self._from[0]
            for _ in range(_MOST_HALVINGS if self._integrator.adaptive is None else 0):
                middle = (solvable + end) / 2
                try:
                    advances = self._solved(middle)
                except SlabFailure:
                    end = middle
                    continue
                if (seen := self._sighted(advances)).falls:
                    return advances, seen
                solvable = middle
            raise

    def _located(self, advances: list[Advance], seen: _Sighting) -> Outcome:
        """The step up to the event; or a shorter one without, if it ends before any."""
        start, slab, scan = self._from[0], seen.slab, seen.scan
        first = min(seen.falls, key=lambda i: seen.falls[i].t)
        fall = seen.falls[first]
        if fall.t <= start or same_instant(start, fall.t, slab.tau):
            self._recall(self._memory)
            return Outcome([], self.names[first])
        if fall.t == advances[-1].t_end:
            return Outcome(advances, self.names[first])
        rivals = [i for i, other in seen.falls.items() if other.before <= fall.t]
        level = float((scan.level / scan.swing)[rivals].max())

        def heights(state: Array, t: float) -> Array:
            return np.asarray((self._values(state, t) / scan.swing)[rivals])

        # The secant's first point is on the old polynomial, close enough to give its slope.
        behind = max(fall.before, fall.t - math.sqrt(_NUDGE) * slab.tau)
        height = float(heights(_polynomial(slab).at(self._system, behind), behind).min())
        slope = -height / (fall.t - behind) if behind < fall.t else math.nan
        low, high, t = start, fall.after, fall.t
        last: tuple[float, float] | None = None
        best: tuple[list[Advance], Array, _Memory] | None = None
        while True:
            advances = self._solved(t)
            if advances[-1].t_end < t:
                return Outcome(advances)
            found = heights(advances[-1].end, t)
            height = float(found.min())
            if not height > 0:
                high, best = t, (advances, found, self._remembered())
            elif t == high:
                # The old polynomial has dipped below zero by no more than its error.
                return Outcome(advances)
            else:
                low = t
            has_stalled = last is not None and not abs(height) < abs(last[1]) / 2
            if best is not None:
                # An iteration that stops early makes the height jitter.
                allowed = max(level, self._jitter * has_stalled)
                if best[1].min() >= -allowed or high - low <= level * slab.tau:
                    break
            if last is not None and not has_stalled:
                slope = (height - last[1]) / (t - last[0])
            last = t, height
            # It aims just beyond the zero, and further if it has stalled short of it.
            t -= (height * (1 + has_stalled) + level / 2) / slope if slope < 0 else math.nan
            is_slow = has_stalled and (best is not None or height > self._jitter)
            if is_slow or not low < t < high:
                t = high if best is None else (low + high) / 2
        advances, found, memory = best
        self._recall(memory)
        name = self.names[rivals[int(found.argmin())]]
        if np.isnan(found).any():
            raise _not_a_number(name, high)
        return Outcome(advances, name)

    @property
    def _jitter(self) -> float:
        """The fraction of its swing to which the solver's tolerance defines a functional."""
        adaptive = self._integrator.adaptive
        return _NUDGE if adaptive is None else min(_NUDGE, adaptive.tolerance.relative)

    def _sighted(self, advances: list[Advance]) -> _Sighting:
        positive = list(self._positive)
        for slab in advances:
            scan, least = self._scanned(slab, self._exact_start and slab is advances[0])
            falls = {}
            for i in range(len(positive)):
                fall, positive[i] = scan.fall(i, positive[i], float(least[i]))
                if fall is not None:
                    falls[i] = Fall(*(_time(slab, fraction) for fraction in fall))
            if falls:
                break
        return _Sighting(falls, positive, scan, slab)

    def _scanned(self, slab: Advance, exact_start: bool) -> tuple[Scan, Array]:
        """With the values up to which a functional is still on the zero that it started on."""
        polynomial = _polynomial(slab)
        state = polynomial.at(self._system, slab.t)
        first = self._values(state, slab.t)
        for name, value, was_positive in zip(self.names, first, self._positive):
            if math.isnan(value) and not was_positive:
                raise _not_a_number(name, slab.t)

        def values(fraction: float) -> Array:
            if fraction == 0:
                return first
            inner = slab.end if fraction == 1 else polynomial.at_fraction(self._system, fraction)
            return self._values(inner, _time(slab, fraction))

        nudged = self._values((1 + _NUDGE) * state, slab.t)
        noise = np.nan_to_num(_NUDGE * np.abs(nudged - first), posinf=0.0)
        blur = math.ulp(max(abs(slab.t), abs(slab.t_end))) / slab.tau
        scan = Scan(values, 2 * len(slab.x), noise, blur)
        least = NOISE_MARGIN**2 * scan.level
        if exact_start:
            # z3 is less accurate than the state, as its jump at the start shows.
            least += NOISE_MARGIN * np.nan_to_num(np.abs(self._values(slab.start, slab.t) - first))
        return scan, least

    def _values(self, state: Array, t: float) -> Array:
        self._system.write(state)
        for clock in self._system.clocks():
            clock.value = t
        values = np.array([functional() for functional in self._functionals], dtype=float)
        # All ranks must take the same turns, whatever a Python function gives on each.
        self._system.comm.Bcast(values)
        return values

    def _solved(self, end: float) -> list[Advance]:
        if not self._is_at_start:
            self._recall(self._memory)
        self._is_at_start = False
        t, state, energy = self._from
        return agreed(self._system, lambda: self._integrator.advance(t, end, state, energy))

    def _remembered(self) -> _Memory:
        memory, vectors = self._integrator.memory()
        # The sizes that rejected slabs have shown stay, and `recall` would add to them.
        memory.pop("glimpsed", None)
        entries = vectors[len(vectors) - memory.get("entries", 0) :]
        guess = []
        if "solver" in memory:
            # The factors of the discarded slab serve as well as the earlier ones, and cost nothing.
            guess = vectors[: memory["solver"]["split"]]
        reaction = None if self._system.bounds is None else self._system.bounds.reaction
        return _Memory(memory, [*guess, *(entry.copy() for entry in entries)], reaction)

    def _recall(self, memory: _Memory) -> None:
        self._integrator.restart()
        self._integrator.recall(memory.data, memory.vectors)
        if self._system.bounds is not None and memory.reaction is not None:
            self._system.bounds.reaction = memory.reaction
        if self._integrator.adaptive is None:
            # Fixed steps compare each slab with the one that was solved before it.
            self._integrator.restart()


def _polynomial(slab: Advance) -> Polynomial:
    return Polynomial(slab.t, slab.t_end, slab.tau, slab.start, slab.x)


def _time(slab: Advance, fraction: float) -> float:
    return slab.t_end if fraction == 1 else min(slab.t + fraction * slab.tau, slab.t_end)


def _not_a_number(name: str, t: float) -> EBMError:
    return EBMError(
        f"'{name}' in `until` is NaN at t = {t:g}, before it has fallen to zero. Write it so that "
        "it is defined on both sides of the event."
    )
