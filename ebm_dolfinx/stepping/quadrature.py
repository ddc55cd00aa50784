"""How many Gauss points in time a slab needs, and what to do about a kink, where none suffice."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ebm_dolfinx._parallel import total, total_of
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.ledger import time_work
from ebm_dolfinx.system.protocol import Operators, Points, System

#: The most Gauss points. An H that needs more is not smooth.
MAX_POINTS = 96
#: The points rise by this factor when they are too few, and fall by it after quiet slabs. A fall
#: that has to be undone costs about a slab, and doubles the wait for the next.
_MORE_POINTS, _QUIET_SLABS = 1.5, 10
#: Doubling the points gains a factor of 4 at a kink. A rule that gains this much has met none.
_SMOOTH_GAIN = 1e4
#: At kinks, this many times k points make their error small beside that of the scheme.
_KINK_POINTS = 4
#: So many points are evaluated at once, which bounds the memory of a fine rule.
_CHUNK = 12


def exact_points(k: int, degree: float) -> int | None:
    """How many Gauss points integrate a term of this degree times a test function exactly."""
    return None if (degree + 1) * k > 2 * MAX_POINTS else math.ceil((degree + 1) * k / 2)


def default_projection_points(system: System, k: int) -> int | None:
    """None if H is not a polynomial, or depends on t."""
    degree = max((term.degree for term in system.operators().gradient.terms), default=1)
    return None if system.energy_reads_time else exact_points(k, degree)


def default_quadrature_points(operators: Operators, k: int) -> int:
    degrees = [term.degree for _, operator in operators.flows() for term in operator.terms]
    return max([k + 1, *(min(exact_points(k, degree) or 2 * k, 4 * k) for degree in degrees)])


class Projection:
    """The number of points for the gradient of H, as the slabs ask for it. Collective.

    Args:
        automatic: Whether it may change.
    """

    def __init__(self, slab: Slab, automatic: bool):
        self._slab, self.automatic = slab, automatic
        self._least, self._quiet_slabs, self.has_met_a_kink = self.points, 0, False
        self._wait, self._has_fallen = _QUIET_SLABS, False

    @property
    def points(self) -> int:
        return len(self._slab.scheme.projection.nodes)

    @property
    def can_rise(self) -> bool:
        return self.automatic and self.points < MAX_POINTS

    def use(self, count: int) -> None:
        slab, self._quiet_slabs = self._slab, 0
        if count != self.points:
            slab.use(dataclasses.replace(slab.scheme, projection=tables.gauss(slab.k, count)))

    def rise(self, count: int = 0) -> None:
        """To `count`, or by one stage."""
        if self.automatic:
            count = count or math.ceil(_MORE_POINTS * self.points)
            self.use(max(self.points, min(count, MAX_POINTS)))
            self._wait, self._has_fallen = self._wait * (1 + self._has_fallen), False

    def meet_a_kink(self) -> None:
        self.has_met_a_kink, self._least = True, max(self._least, _KINK_POINTS * self._slab.k)

    def relax(self) -> None:
        """To be called after each slab."""
        counts = self._slab.statistics.counts
        counts["projection_points"] = max(counts["projection_points"], self.points)
        self._quiet_slabs += 1
        if self.automatic and (self._quiet_slabs >= self._wait or self.points < self._least):
            before, self._wait = self.points, _QUIET_SLABS if self._has_fallen else self._wait
            self.use(max(self._least, math.floor(before / _MORE_POINTS)))
            self._has_fallen = self.points < before

    def error(self, local: Array, points: int = 0) -> float:
        """How much more work H's gradient, and its change with t, do under a finer rule."""
        slab = self._slab
        rules = self._finer(points), slab.scheme.projection
        fine, coarse = (slab.tau * rule.weights @ _powers(slab, local, rule) for rule in rules)
        if slab.system.energy_reads_time:
            fine += time_work(slab, local, rules[0]) - time_work(slab, local, rules[1])
        return total_of(slab.layout.comm, fine - coarse)

    def would_mend(self, local: Array, defect: float, error: float, round_off: float) -> bool:
        """Whether more points would remove this defect, of which a finer rule shows `error`."""
        points, enough = 2 * self.points, max(abs(defect) / _SMOOTH_GAIN, round_off)
        while abs(defect - error) > enough:
            if points >= MAX_POINTS or self.has_met_a_kink:
                return False
            points = min(2 * points, MAX_POINTS)
            error = self.error(local, points)
        return self.can_rise

    def kink_load(self, local: Array) -> Array:
        """Moments of H's gradient, reweighted in time so that they do a work of 1 on this x.

        As a sum of H's own gradients, they keep the momentum wherever H does.
        """
        slab, rule = self._slab, self._finer()
        load, work = np.zeros_like(local), 0.0
        for chunk, values in _gradients(slab, local, rule):
            powers = total(slab.layout.comm, ((rule.value[chunk] @ local) * values).sum(axis=1))
            load += (rule.value[chunk].T * (rule.weights[chunk] * powers)) @ values
            work += slab.tau * float(rule.weights[chunk] @ powers**2)
        return load / work

    def _finer(self, points: int = 0) -> tables.Rule:
        """With nodes at the ends, where a kink may hide from every Gauss point."""
        return tables.lobatto(self._slab.k, (points or 2 * max(self.points, self._slab.k)) + 2)


def _gradients(slab: Slab, local: Array, rule: tables.Rule) -> Iterator[tuple[slice, Array]]:
    """The nonlinear part of H's gradient at the nodes, a few at a time."""
    for first in range(0, len(rule.nodes), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        state = slab.start + (slab.tau * rule.integral[chunk]) @ local
        points = Points(state, rule.value[chunk] @ local, slab.times(rule)[chunk])
        values = sum((term.values(points) for term in slab.operators.gradient.terms), 0 * state)
        # H may be steep without bound where a slab begins, as c log c is at zero.
        yield chunk, np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _powers(slab: Slab, local: Array, rule: tables.Rule) -> Array:
    """This rank's share of the power of that part at each node."""
    parts = _gradients(slab, local, rule)
    return np.concatenate([((rule.value[at] @ local) * values).sum(axis=1) for at, values in parts])
