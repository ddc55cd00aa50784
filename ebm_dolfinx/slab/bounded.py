"""A slab on which bounds hold some unknowns.

Bounds on the end state and on the rate together leave each unknown an interval for its mean rate.
An *active* unknown moves at a constant rate, at one end of that interval, and what is left in its
rows is the reaction. It is thus Dirichlet data for one slab, and all stages share one active set,
so that the solves keep their spatial size. The reaction's work is its mean times the move.
"""

import dataclasses

import numpy as np

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.jacobian import Jacobian, Part
from ebm_dolfinx.slab.scheme import Scheme
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.system.bounds import require_none
from ebm_dolfinx.system.protocol import Points, Slope, System

#: Dirichlet data may miss a bound by this fraction of the field, as its own rounding does.
_DATA_ROUND_OFF = NOISE_MARGIN**2 * EPSILON


class Crossed(Exception):
    """An iterate has crossed a bound, and has left the domain of a term. Raised on every rank."""

    def __init__(self, x: Array):
        self.x = x


class BoundedSlab(Slab):
    """All methods are collective.

    Attributes:
        side: For each owned unknown, -1 if its lower limit is active, 1 if its upper, or else 0.
        limits: The least and the greatest mean rate of each owned unknown on this slab.
        blur: The change of a mean rate that only rounds the field.
        watches: Whether `residual` raises `Crossed`.
    """

    def __init__(self, system: System, scheme: Scheme, statistics: Statistics):
        super().__init__(system, scheme, statistics)
        assert system.bounds is not None
        self.bounds, self.watches = system.bounds, False
        self.activate(np.zeros(self.layout.size, np.int8))

    def use(self, scheme: Scheme) -> None:
        super().use(scheme)
        self.is_linear = False

    @property
    def has_inertia(self) -> bool:
        """Whether j may store momentum in a z2 field."""
        j, has_z2 = self.operators.j, any(block.kind == "z2" for block in self.layout.blocks)
        return has_z2 and (j.by_effort is not None or bool(j.terms))

    def activate(self, side: Array) -> None:
        self.side, self._active = side, np.flatnonzero(side)
        self.is_active = anywhere(self.layout.comm, len(self._active) > 0)

    def begin(self, t: float, tau: float, start: Array, prescribed: Array | None = None) -> None:
        super().begin(t, tau, start, prescribed)
        layout, table = self.layout, self.bounds.at(t + tau)
        self._table = table
        reach = (table[:2] - start[: layout.size]) / tau
        self.limits = np.array([np.maximum(reach[0], table[2]), np.minimum(reach[1], table[3])])
        sizes = layout.peaks(start)[0][layout.group]
        self.blur = EPSILON * sizes / tau
        if self.may_hide_features:
            self._edges = layout.with_ghosts(np.array([*table[:2], NOISE_MARGIN * EPSILON * sizes]))
        misfit = np.zeros(layout.size, bool)
        if self.constraints is not None:
            fixed = self.constraints.fixed
            if prescribed is not None:
                rates, (least, most) = prescribed[0], self.limits[:, fixed]
                slack = _DATA_ROUND_OFF * (sizes[fixed] / tau + np.abs(rates))
                misfit[fixed] = (rates < least - slack) | (rates > most + slack)
            self.limits[:, np.append(fixed, self.constraints.dropped)] = [[-np.inf], [np.inf]]
        faults = {
            "A bound of '{}' has moved further than its rate bounds let it follow. Move it more "
            "slowly, or widen those.": self.limits[0] > self.limits[1] + self.blur,
            f"The Dirichlet data of '{{}}' leaves its bounds or rate bounds by t = {t + tau:g}. "
            "Change the data, or give those nodes infinite bounds in a Function.": misfit,
        }
        require_none(layout, faults)

    def constrained(self, x: Array) -> Array:
        x, active = x.copy(), self._active
        x[:, active] = 0.0
        x[0, active] = self.limits[(self.side[active] > 0).astype(int), active]
        return super().constrained(x)

    def crossings(self, x: Array, margin: float = 1.0) -> Array:
        """Like `side`, for the limits that the mean rates exceed by `margin` roundings."""
        is_below = x[0] <= self.limits[0] - margin * self.blur
        is_above = x[0] >= self.limits[1] + margin * self.blur
        if margin > 0:
            is_below &= x[0] < self.limits[0]
            is_above &= x[0] > self.limits[1]
        return np.where(is_below, -1, is_above).astype(np.int8)

    def points(self, rule: tables.Rule, local: Array, with_efforts: bool = True) -> Points:
        """A state may miss a bound by a rounding, which must not take a term out of its domain."""
        points = super().points(rule, local, with_efforts)
        if self.may_hide_features:
            lower, upper, rounding = self._edges
            inside = np.clip(points.state, lower, upper)
            np.copyto(points.state, inside, where=np.abs(inside - points.state) <= rounding)
        return points

    def end_state(self, local: Array) -> Array:
        """A solved slab may miss a bound by a rounding, which must not take H out of its domain."""
        end = super().end_state(local)[: self.layout.size]
        return self.layout.with_ghosts(np.clip(end, *self._table[:2]))

    def residual(self, x: Array) -> Array:
        residual = super().residual(x)
        comm = self.layout.comm
        is_watched = self.watches and self.may_hide_features
        if is_watched and anywhere(comm, not np.isfinite(residual).all()):  # noqa: SIM102
            if anywhere(comm, self.crossings(x).any()):
                raise Crossed(x.copy())
        return self._free(residual)

    def pointwise(self, points: Points) -> Array:
        return self._free(super().pointwise(points))

    def loads(self, rule: tables.Rule, weights: Array) -> Array:
        return self._free(super().loads(rule, weights))

    def round_off(self, x: Array, jacobian: Jacobian, seed: int = 0, loads: bool = True) -> Array:
        return self._free(super().round_off(x, jacobian, seed, loads))

    def reactions(self, local: Array) -> Array:
        """Their owned moments."""
        return np.where(self.side, self.layout.summed(self.imbalance(local)), 0.0)

    def reactions_at(self, points: Points) -> Array:
        """Their owned values."""
        return np.where(self.side, super().pointwise(points), 0.0)

    def excursions(self, x: Array) -> Array:
        """How far each owned unknown runs beyond its bounds or rate bounds within the slab."""
        rule, (lower, upper, least, most) = tables.gauss(self.k, 2 * self.k + 2), self._table
        start, rates = self.start[: self.layout.size], rule.value @ x
        states = start + self.tau * rule.integral @ x
        beyond = np.abs(
            states - np.clip(states, np.minimum(lower, start), np.maximum(upper, start))
        )
        against = self.tau * rule.weights @ np.abs(rates - np.clip(rates, least, most))
        return np.where(np.isfinite(self.limits).any(axis=0), beyond.max(axis=0) + against, 0.0)

    def reaction_round_off(self, x: Array, jacobian: Jacobian) -> Array:
        """For each owned unknown, that of its group's rows."""
        noise = np.nan_to_num(super().round_off(x, jacobian))
        return np.asarray(self.layout.peaks(noise)[0][self.layout.group])

    def final_reaction(self, local: Array) -> Array:
        """The local reaction at the slab's end."""
        if not self.is_active:
            return np.zeros(self.layout.local_size)
        points = Points(*(rows[1:] for rows in self.points(tables.ends(self.k), local)))
        return self.layout.with_ghosts(self.reactions_at(points)[0])

    def reaction_work(self, local: Array) -> tuple[float, float]:
        """This rank's share of what the reactions take, and of what bounds that moved supply."""
        if not self.is_active:
            return 0.0, 0.0
        rates = local[0, : self.layout.size]
        work, is_pushed = self.tau * rates * self.reactions(local)[0], self.side * rates < 0
        return 0.0 - float(work[~is_pushed].sum()), float(work[is_pushed].sum())

    def jacobian(self, x: Array, frozen: bool) -> Jacobian:
        """Active rows and columns keep a positive diagonal alone. The pattern stays as it is."""
        jacobian, layout = super().jacobian(x, frozen), self.layout
        with self.statistics.phases["jacobian"]:
            is_active = layout.with_ghosts(np.abs(self.side).astype(float)) > 0
            parts, diagonals = [], np.zeros((2, layout.local_size))
            for slope, rule in jacobian.parts:
                in_row = is_active[slope.rows]
                own = np.flatnonzero(in_row & (slope.rows == slope.columns))
                sizes = np.abs(slope.values[:, own]).mean(axis=0)
                diagonals[int(slope.by_state)] += np.bincount(
                    slope.rows[own], sizes, len(is_active)
                )
                values = np.where(in_row | is_active[slope.columns], 0.0, slope.values)
                parts.append(Part(slope._replace(values=values), rule))
            diagonals = np.nan_to_num(layout.summed(diagonals), posinf=0.0)
            diagonals[0] += is_active[: layout.size] & ~diagonals.any(axis=0)
            rows = np.flatnonzero(layout.differential[: layout.size]).astype(np.int32)
            for by_state, diagonal in zip((False, True), diagonals):
                parts.append(Part(Slope(by_state, rows, rows, diagonal[None, rows]), None))
            return dataclasses.replace(jacobian, parts=parts)

    def _free(self, rows: Array) -> Array:
        rows[:, self._active] = 0.0
        return rows


def slab_for(system: System, scheme: Scheme, statistics: Statistics) -> Slab:
    return (Slab if system.bounds is None else BoundedSlab)(system, scheme, statistics)
