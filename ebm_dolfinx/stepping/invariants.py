"""Named invariants: each is held on the slabs on which the equations conserve it."""

from collections.abc import Callable

import numpy as np

from ebm_dolfinx._errors import StructureError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, Array, Indices
from ebm_dolfinx.nonlinear.solver import Attempt, SlabSolver
from ebm_dolfinx.slab.boundary import fit_data
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.scheme import galerkin
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.balance import Booked
from ebm_dolfinx.stepping.restoration import Restoration
from ebm_dolfinx.system.protocol import Invariant

#: A slab of this fraction of the step has next to no error, so it shows a true rate.
_PROBE = 1e-3
#: A functional is no invariant at all if its true rate explains this much of its first change.
_REFUSED = 0.1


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
        self._probe: SlabSolver | None = None
        self._start: Array | None = None
        self._end: Array | None = None
        self._told: set[str] = set()
        self.notices: list[str] = []

    def close(self) -> None:
        if self._probe is not None:
            self._probe.close()

    def kept(self, booked: Booked, energy: float, allowance: float, is_first: bool) -> Booked:
        """The slab with its invariants restored, or `SlabFailure` if it is too long for that."""
        slab = self._slab
        if slab.start is not self._start:
            # The targets outlive the slab, so that its round-off does not add up.
            goes_on = slab.start is self._end
            self._targets = self._next_targets if goes_on else self._values(slab.start)
            self._start = slab.start
        values, gradients = self._values(booked.end), self._gradients(booked.end)
        terms = self._total(abs(gradients) @ abs(booked.end[: self._layout.size]))
        rounding, drifts = 4 * EPSILON * (terms + abs(values)), abs(values - self._targets)
        held = drifts <= rounding
        if not held.all():
            held |= self._are_conserved(drifts, rounding, booked.end, is_first)
        if (drifts > rounding)[held].any():
            chosen = {name: i for (name, i), h in zip(self._invariants.items(), held) if h}
            booked = self._restored(booked, energy, allowance, chosen, held, rounding[held])
        self._end = booked.end
        self._next_targets: Array = np.where(held, self._targets, self._values(booked.end))
        return booked

    def _restored(
        self,
        booked: Booked,
        energy: float,
        allowance: float,
        chosen: dict[str, Invariant],
        held: Indices,
        rounding: Array,
    ) -> Booked:
        move = Restoration(self._solver, booked, energy, chosen, self._targets[held], rounding)
        booked = move.result(allowance, self._sums)
        misses = abs(self._values(booked.end) - self._targets)[held]
        for name, miss in zip(chosen, misses * (misses * _PROBE > rounding)):
            if miss:
                self._tell(
                    f"{name} is off",
                    f"Near t = {self._slab.t:g} the energy is at an extremum for the value of "
                    f"'{name}', which is held only to {miss:.1e}. Shorter steps hold it closer.",
                )
        return booked

    def _are_conserved(self, drifts: Array, rounding: Array, end: Array, is_first: bool) -> Indices:
        """By their true rates at both ends of the slab."""
        slab = self._slab
        ends = (slab.t, slab.start), (slab.t_end - _PROBE * slab.tau, end)
        changes, terms = slab.tau * np.max([self._true_rates(*at) for at in ends], axis=0)
        # The probe's round-off is that of a whole slab, spread over its far shorter time.
        conserved = changes <= (rounding + EPSILON * terms) / _PROBE + _PROBE**2 * drifts
        for i, name in enumerate(self._invariants):
            if conserved[i] or drifts[i] <= rounding[i]:
                continue
            finding = (
                f"The equations do not conserve '{name}': they change it by about "
                f"{changes[i]:.1e} on the slab from t = {slab.t:g}."
            )
            if is_first and changes[i] > max(_REFUSED * drifts[i], _PROBE**3 * terms[i]):
                raise StructureError(
                    f"{finding} Take it out of `invariants`; `observe` records it."
                )
            self._tell(name, f"{finding} It is held only while they conserve it.")
        return np.asarray(conserved)

    def _tell(self, key: str, message: str) -> None:
        if key not in self._told:
            self._told.add(key)
            self.notices.append(message)

    def _true_rates(self, t: float, state: Array) -> Array:
        """The size of each invariant's rate of change at this state, and that of its terms."""
        system, layout, tau = self._slab.system, self._layout, _PROBE * self._slab.tau
        if self._probe is None:
            self._probe = self._make_solver(Slab(system, galerkin(2, 3, 3), Statistics()))
        slab = self._probe.slab
        slab.update()
        slab.begin(t, tau, state, fit_data(system, slab.scheme, t, tau, state).coefficients)
        self._probe.note_start(layout.peaks(state)[0])
        x = self._probe.solve(Attempt([start.at_rest(system, state, slab.k)]))
        rule = slab.scheme.quadrature
        states, rates, _ = slab.points(rule, layout.with_ghosts(x))
        terms = np.array([self._gradients(z) * v[: layout.size] for z, v in zip(states, rates)])
        sums = rule.weights @ np.array([terms.sum(axis=2), abs(terms).sum(axis=2)])
        return np.abs(self._total(sums))

    def _values(self, state: Array) -> Array:
        return self._total(np.array([each.value(state) for each in self._invariants.values()]))

    def _gradients(self, state: Array) -> Array:
        return self._layout.summed(np.array([i.gradient(state) for i in self._invariants.values()]))

    def _total(self, parts: Array) -> Array:
        return total(self._layout.comm, parts)
