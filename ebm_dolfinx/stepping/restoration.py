"""Moves a slab's end onto its named invariants, and then along them until the balance closes.

The scheme misses a true invariant by its local error, so the move is no larger and keeps the order.
In a steady rotation H is least for the invariants' values. The balance then changes only to second
order along them, and the search for its root becomes one for that minimum.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, TINY, Array
from ebm_dolfinx.linear import filters
from ebm_dolfinx.nonlinear.solver import SlabSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.stepping.balance import Booked, book
from ebm_dolfinx.system.protocol import Invariant

#: A mass or momentum that a slab has changed by less than this fraction of its terms is conserved.
_CONSERVED = 1e-11
#: Each of the searches converges faster than linearly, so it is done within this many trials.
_MOST_TRIALS = 10
#: A search along a line ends when it expects to gain less than this fraction.
_HEADWAY = 0.01


class _Point(NamedTuple):
    """An owned change of the end state, the slab with it, and what that adds to the defect."""

    move: Array
    booked: Booked
    excess: float


class Restoration:
    """Of one slab. All methods are collective."""

    def __init__(
        self,
        solver: SlabSolver,
        booked: Booked,
        energy: float,
        invariants: dict[str, Invariant],
        targets: Array,
        rounding: Array,
    ):
        self._solver, self._slab, self._booked, self._energy = solver, solver.slab, booked, energy
        self._invariants, self._targets, self._rounding = invariants, targets, rounding
        self._is_at_minimum = False
        self._layout = layout = solver.slab.layout
        self._free = layout.differential[: layout.size].astype(float)
        if solver.slab.constraints is not None:
            self._free[solver.slab.constraints.fixed] = 0.0
        self._sizes = np.maximum(solver.history, layout.peaks(booked.end)[0])[layout.group]

    def result(self, allowance: float, sums: Array) -> Booked:
        """Or `SlabFailure`. Those of the owned `sums` that the slab has conserved stay so."""
        sums, rates = np.vstack([sums, self._slab.conservation.rates]), self._booked.x[0]
        rates = rates[: self._layout.size]
        change, gross = self._total(np.array([sums @ rates, abs(sums) @ abs(rates)]))
        self._sums, self._allowance = sums[abs(change) <= _CONSERVED * gross], allowance
        self._linearise(self._booked)
        if (point := self._onto_invariants(0 * self._free)) is None:
            raise self._failure()
        # At a minimum, the distance to the root is the square root of the change of height.
        reach, past = np.sqrt(self._size(point.move) + EPSILON), [point]
        while abs(point.excess) > allowance:
            if len(past) > 3 * _MOST_TRIALS or (len(past) > 3 and point is past[-3]):
                return self._with_balance_alone(point, reach)
            if len(past) > 1:
                self._linearise(point.booked)
            # Every second search follows the last two, which makes the directions conjugate.
            is_along = len(past) > 2 and len(past) % 2
            direction = point.move - past[max(len(past) - 4, 0)].move if is_along else self._tangent
            point = self._search(self._onto_invariants, point, direction, reach)
            if len(past) == 1 and point.excess > allowance:
                self._is_at_minimum = True
                point = self._point(point.move)
            past.append(point)
        return point.booked

    def _search(
        self, at: Callable[[Array], _Point | None], start: _Point, direction: Array, reach: float
    ) -> _Point:
        """The point on a line at which the excess is nearest to zero."""
        direction, best = direction / (self._size(direction) + TINY), start
        slope = float(self._total(np.array([self._of_energy @ direction]))[0])
        lengths, values = [0.0], [start.excess]
        length = -start.excess / slope if slope else reach
        for _ in range(_MOST_TRIALS):
            length = float(np.clip(length, -reach, reach))
            if length in lengths or (point := at(start.move + length * direction)) is None:
                break
            best = min(best, point, key=lambda each: abs(each.excess))
            if abs(best.excess) <= self._allowance:
                break
            lengths, values = [*lengths[-2:], length], [*values[-2:], point.excess]
            length, expected = _towards_root(lengths, values)
            if not abs(expected) < (1 - _HEADWAY) * abs(best.excess):
                break
        return best

    def _onto_invariants(self, move: Array) -> _Point | None:
        for _ in range(_MOST_TRIALS):
            misses = self._misses(move)
            if (abs(misses) <= self._rounding).all():
                return self._point(move)
            move = move - misses @ self._across
        return None

    def _with_balance_alone(self, point: _Point, reach: float) -> Booked:
        """The minimum is out of reach, and what is left goes to the invariants."""
        point = self._search(self._point, point, self._uphill, reach)
        is_closer = (
            abs(self._misses(point.move)) <= abs(self._misses(0 * point.move)) + self._rounding
        )
        if abs(point.excess) > self._allowance or not is_closer.all():
            raise self._failure()
        return point.booked

    def _linearise(self, booked: Booked) -> None:
        """Find the changes of the state that mend the invariants, and one that keeps them."""
        slab, layout = self._slab, self._layout
        end = slab.points(tables.ends(slab.k), booked.x)
        self._of_energy = layout.summed(slab.operators.gradient.values(end)[1])
        local = [each.gradient(booked.end) for each in self._invariants.values()]
        gradients = layout.summed(np.array(local))
        self._uphill, *others = self._admissible(np.vstack([self._of_energy, gradients]))
        slopes = self._total(gradients @ np.transpose(others))
        scales = np.linalg.norm(slopes, axis=1) + TINY
        inverse = np.linalg.pinv(np.nan_to_num(slopes / scales[:, None]), np.sqrt(EPSILON))
        self._across = (inverse / scales).T @ others
        self._tangent = self._uphill - self._total(gradients @ self._uphill) @ self._across

    def _admissible(self, gradients: Array) -> Array:
        """For each a change of the state, as large as the fields, that keeps mass and momentum."""
        layout, sizes, sums = self._layout, self._sizes, self._sums
        directions = np.vstack([gradients, sums]) * self._free * sizes**2
        if any(block.kind == "z3" for block in layout.blocks):
            # The slow part of a change keeps to the model's linear constraints.
            with self._solver.snes.user_options():
                weights = self._free / (sizes + TINY)
                slow = [filters.slow_part(self._solver.linear, d, weights) for d in directions]
            directions = np.array(slow).reshape(directions.shape) * self._free
        directions /= layout.peaks(*(directions / (sizes + TINY))).max(axis=1)[:, None] + TINY
        own, others = np.split(directions, [len(gradients)])
        if not len(sums):
            return own
        effects = self._total(sums @ directions.T)
        effects /= abs(effects).max(axis=1, keepdims=True) + TINY
        by_own, by_others = np.split(effects, [len(own)], axis=1)
        return np.asarray(own - np.linalg.lstsq(by_others, by_own)[0].T @ others)

    def _x(self, move: Array) -> Array:
        x = self._booked.x[:, : self._layout.size].copy()
        x[0] += move / self._slab.tau
        return x

    def _point(self, move: Array) -> _Point:
        booked = book(self._slab, self._x(move), self._energy, self._booked.is_rough)
        excess, losses = booked.defect - self._booked.defect, booked.entry.dissipated_by
        if self._is_at_minimum and excess > 0 and (lost := booked.entry.dissipated) > 0:
            # The invariants leave less energy free than the scheme's error lets the losses take.
            cut = min(excess, lost)
            losses = {name: (1 - cut / lost) * loss for name, loss in losses.items()}
            entry = dataclasses.replace(booked.entry, dissipated_by=losses)
            booked = booked._replace(entry=entry, defect=booked.defect - cut)
            return _Point(move, booked, excess - cut)
        return _Point(move, booked, excess)

    def _misses(self, move: Array) -> Array:
        end = self._slab.end_state(self._layout.with_ghosts(self._x(move)))
        values = self._total(np.array([each.value(end) for each in self._invariants.values()]))
        return np.asarray(values - self._targets)

    def _size(self, move: Array) -> float:
        return float(self._layout.peaks(move / (self._sizes + TINY)).max())

    def _failure(self) -> SlabFailure:
        names = ", ".join(f"'{name}'" for name in self._invariants)
        return SlabFailure(f"it is too long to keep both the balance and {names}")

    def _total(self, parts: Array) -> Array:
        return total(self._layout.comm, parts)


def _towards_root(at: list[float], values: list[float]) -> tuple[float, float]:
    """The interpolant's root next to the last point, or else its vertex; and its value there."""
    slopes = np.diff(values) / np.diff(at)
    curvature = (slopes[1] - slopes[0]) / (at[2] - at[0]) if len(at) > 2 else 0.0
    slope, value = slopes[-1] + curvature * (at[-1] - at[-2]), values[-1]
    if (square := slope**2 - 4 * curvature * value) < 0:
        return at[-1] - slope / (2 * curvature), -square / (4 * curvature)
    return at[-1] - 2 * value / (slope + np.copysign(np.sqrt(square) + TINY, slope)), 0.0
