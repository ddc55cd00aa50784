"""Keeps further invariants, by moving each slab's end onto them and onto the balance.

The scheme misses a true invariant by its local error, so the move is no larger and keeps the order.
"""

from collections.abc import Callable

import numpy as np

from ebm_dolfinx._errors import StructureError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, TINY, Array, Indices
from ebm_dolfinx.nonlinear.solver import SlabSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.boundary import fit_data
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.scheme import galerkin
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.balance import Booked, book

#: A slab of this share of the step and this degree has no error, so it shows a true rate.
_PROBE, _PROBE_DEGREE = 1e-3, 2
#: A true rate counts if it explains this share of the drift, and exceeds round-off of its terms.
_EXPLAINS, _ROUND_OFF = 0.1, 1e-9
#: The equations are probed again when the drift exceeds all that has passed by this factor.
_SUSPICIOUS = 4.0
#: A mass or momentum that a slab has changed by less than this share of its terms is conserved.
_CONSERVED = 1e-11
#: Conditions that are dependent up to this, as on a single soliton, count as one.
_DEPENDENT = 1e-7
#: The difference step for the slope of the ledger, relative to the fields.
_DIFFERENCE = 1e-8
#: Newton's method gains many digits an iteration here, so it is done within this many.
_MOST_ITERATIONS = 8


class Invariants:
    """All methods are collective.

    Attributes:
        notices: Warnings for the caller to issue.
    """

    def __init__(self, solver: SlabSolver, make_solver: Callable[[Slab], SlabSolver]):
        self._solver, self._slab, self._make_solver = solver, solver.slab, make_solver
        system = solver.slab.system
        self._layout, self._invariants = system.layout, system.invariants()
        self._sums = self._layout.summed(system.component_sums())
        self._free = self._layout.differential[: self._layout.size].astype(float)
        if system.constraints is not None:
            self._free[system.constraints.fixed] = 0.0
        self._passed = np.zeros(len(self._invariants))
        self._end: Array | None = None
        self._probe: SlabSolver | None = None
        self._released: set[str] = set()
        self._slabs = 0
        self.notices: list[str] = []

    def close(self) -> None:
        if self._probe is not None:
            self._probe.close()

    def kept(self, booked: Booked, energy: float, allowance: float, is_first: bool) -> Booked:
        """The slab with its invariants restored, or `SlabFailure` if it is too long for that."""
        if self._slab.start is not self._end:
            self._targets = self._values(self._slab.start)
        values, gradients = self._values(booked.end), self._gradients(booked.end)
        rounding = 4 * EPSILON * self._total(abs(gradients) @ abs(booked.end[: len(self._free)]))
        rounding += 4 * EPSILON * abs(values)
        held = self._held(abs(values - self._targets), rounding, booked.end, is_first)
        targets = np.where(held, self._targets, values)
        if (abs(values - targets) > rounding).any():
            limits = np.append(allowance, rounding[held])
            booked = self._moved(booked, energy, held, gradients, limits)
            targets = np.where(held, targets, self._values(booked.end))
        self._targets, self._end = targets, booked.end
        return booked

    def _moved(
        self, booked: Booked, energy: float, held: Indices, gradients: Array, limits: Array
    ) -> Booked:
        slab, x, target = self._slab, booked.x[:, : self._layout.size], booked.defect
        directions = self._directions(booked, gradients[held])

        def at(amounts: Array) -> tuple[Booked, Array]:
            moved = x.copy()
            moved[0] += amounts @ directions / slab.tau
            result = book(slab, moved, energy)
            misses = (self._values(result.end) - self._targets)[held]
            return result, np.append(result.defect - target, misses)

        amounts, misses = np.zeros(len(directions)), at(np.zeros(len(directions)))[1]
        by_ledger = [at(_DIFFERENCE * unit)[1][0] / _DIFFERENCE for unit in np.eye(len(amounts))]
        slopes = np.vstack([np.array(by_ledger), self._total(gradients[held] @ directions.T)])
        scales = np.linalg.norm(slopes, axis=1) + TINY
        inverse = np.linalg.pinv(np.nan_to_num(slopes / scales[:, None]), _DEPENDENT) / scales
        for _ in range(_MOST_ITERATIONS):
            amounts = amounts - inverse @ misses
            result, misses = at(amounts)
            if (abs(misses) <= limits).all():
                return result
        names = ", ".join(f"'{n}'" for n, is_held in zip(self._invariants, held) if is_held)
        raise SlabFailure(f"it is too long to keep both the balance and {names}")

    def _directions(self, booked: Booked, gradients: Array) -> Array:
        """Changes of the state, each as large as the fields, that keep mass and momentum."""
        slab, layout = self._slab, self._layout
        end = slab.points(tables.ends(slab.k), booked.x)
        of_energy = layout.summed(slab.operators.gradient.values(end)[1])
        rates = booked.x[0, : layout.size]
        change, gross = self._total(np.array([self._sums @ rates, abs(self._sums) @ abs(rates)]))
        sums = self._sums[abs(change) <= _CONSERVED * gross]
        sizes = np.maximum(self._solver.history, layout.peaks(booked.end)[0])[layout.group]
        directions = np.vstack([of_energy, gradients, sums]) * self._free * sizes**2
        if any(block.kind == "z3" for block in layout.blocks):
            # The slow part of a change keeps to the model's linear constraints.
            with self._solver.user_options():
                weights = self._free / (sizes + TINY)
                slow = [self._solver.linear.slow_part(d, weights) for d in directions]
            directions = np.array(slow).reshape(directions.shape) * self._free
        peaks = layout.peaks(*(directions / (sizes + TINY))).max(axis=1)
        directions /= peaks[:, None] + TINY
        own, others = np.split(directions, [1 + len(gradients)])
        effects = self._total(sums @ directions.T)
        effects /= abs(effects).max(axis=1, keepdims=True) + TINY
        by_own, by_others = np.split(effects, [len(own)], axis=1)
        return (
            np.asarray(own - np.linalg.lstsq(by_others, by_own)[0].T @ others) if len(sums) else own
        )

    def _held(self, drifts: Array, rounding: Array, end: Array, is_first: bool) -> Indices:
        """Which invariants the equations conserve on this slab."""
        slab, self._slabs = self._slab, self._slabs + 1
        is_due = self._slabs & (self._slabs - 1) == 0
        if not (drifts > rounding + _SUSPICIOUS * self._passed * (not is_due)).any():
            return np.ones(len(drifts), dtype=bool)
        held = np.ones(len(drifts), dtype=bool)
        for t, state in (slab.t, slab.start), (slab.t_end - _PROBE * slab.tau, end):
            rates, gross = self._true_rates(t, state)
            held &= abs(rates) <= np.maximum(_EXPLAINS * drifts / slab.tau, _ROUND_OFF * gross)
        held |= drifts <= rounding
        self._passed = np.maximum(self._passed, drifts * held.all())
        for name, drift in zip(np.array(list(self._invariants))[~held].tolist(), drifts[~held]):
            finding = (
                f"The equations do not conserve '{name}': they change it by {drift:.1e} on the "
                f"slab from t = {slab.t:g}."
            )
            if is_first:
                raise StructureError(
                    f"{finding} Take it out of `invariants`; `observe` records it."
                )
            if name not in self._released:
                self._released.add(name)
                self.notices.append(f"{finding} It is held only while they conserve it.")
        return held

    def _true_rates(self, t: float, state: Array) -> Array:
        """Each invariant's rate of change at this state, and the size of its terms."""
        system, layout, tau = self._slab.system, self._layout, _PROBE * self._slab.tau
        if self._probe is None:
            scheme = galerkin(_PROBE_DEGREE, _PROBE_DEGREE + 1, _PROBE_DEGREE + 1)
            self._probe = self._make_solver(Slab(system, scheme, Statistics()))
        slab, rest = self._probe.slab, start.at_rest(system, state, _PROBE_DEGREE)
        slab.update()
        slab.begin(t, tau, state, fit_data(system, slab.scheme, t, tau, state).coefficients)
        self._probe.note_start(layout.peaks(state)[0], 0.0)
        x, rule = layout.with_ghosts(self._probe.solve(rest, rest).x), slab.scheme.quadrature
        states, rates, _ = slab.points(rule, x)
        terms = np.array([self._gradients(z) * v[: layout.size] for z, v in zip(states, rates)])
        return self._total(rule.weights @ np.array([terms.sum(axis=2), abs(terms).sum(axis=2)]))

    def _values(self, state: Array) -> Array:
        return self._total(np.array([each.value(state) for each in self._invariants.values()]))

    def _gradients(self, state: Array) -> Array:
        return self._layout.summed(np.array([i.gradient(state) for i in self._invariants.values()]))

    def _total(self, shares: Array) -> Array:
        return total(self._layout.comm, shares)
