"""Slabs of any length from one start: solved, and booked."""

import dataclasses
import math

import numpy as np

from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._parallel import anywhere, total_of
from ebm_dolfinx._types import NOISE_MARGIN, Array
from ebm_dolfinx.nonlinear.convergence import Ledger
from ebm_dolfinx.nonlinear.norm import Allowed
from ebm_dolfinx.nonlinear.predictor import Predictor
from ebm_dolfinx.nonlinear.solver import Attempt, SlabSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.boundary import fit_data
from ebm_dolfinx.slab.bounded import BoundedSlab
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import DegreeTooHigh, SlabFailure
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.balance import Auditor, Booked, Care, Solved, book
from ebm_dolfinx.stepping.clock import shared_step
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.invariants import Invariants
from ebm_dolfinx.system.protocol import Points

#: Continuation first solves this fraction of the step, and so cuts its increment after a failure.
_FIRST_FRACTION = 0.25
#: It gives up at increments below this fraction of what it has reached, or below its square.
_LEAST_INCREMENT = 1e-3
#: The most slabs that it tries. Singular equations seldom depend on the step, so they get few.
_MOST_TRIES, _MOST_SINGULAR_TRIES = 40, 3
#: What `Advance.altered_by` holds for a slab that bounds have shaped.
ACTIVE_BOUND = "an active bound"


class Trial:
    """Changes no state of the run: the caller commits what it returns. Methods are collective.

    Attributes:
        origin: The time at which the run started.
        restarted: Whether the next slab is a first one, with no smooth past.
        sizes: The peaks of the start.
        miss: As in `Start`, until a slab has been accepted.
        last_rates: The mean x of the slab before.
        reaction: With bounds, their local force at the end of the slab that was booked last.
        polynomial: The slab that was solved last, with more modes if its error was estimated.
        data_error: An owned vector of the errors of the slab's Dirichlet data, if it has any.
    """

    def __init__(
        self,
        slab: Slab,
        solver: SlabSolver,
        auditor: Auditor,
        invariants: Invariants | None,
        is_fixed: bool,
    ):
        self.slab, self.solver, self.auditor = slab, solver, auditor
        self.invariants = invariants
        self.predictor = Predictor(slab.layout, learns=is_fixed)
        self.origin, self.restarted, self._last_tau = 0.0, True, 0.0
        self.last_rates = self._earlier_rates = np.zeros(slab.layout.size)
        self.reaction = np.zeros(0)
        self.miss: Array | None = None
        self.polynomial: Array | None = None
        self._closed: Booked | None = None
        self._allowed: Allowed | None = None

    def restart(self) -> None:
        self.restarted = True
        self.predictor.forget()
        self.auditor.forget_round_off()

    def damp(self, damping: float, spares_energy: bool = False) -> None:
        scheme = self.slab.scheme
        if (scheme.damping, scheme.spares_energy) != (damping, spares_energy):
            self.slab.use(dataclasses.replace(scheme, damping=damping, spares_energy=spares_energy))

    def start_from(self, t: float, state: Array, energy: float) -> None:
        self.t, self.state, self.energy = t, state, energy
        self.sizes = self.slab.layout.peaks(state)[0]
        self.solver.note_start(self.sizes)
        self._gradient: Array | None = None
        self._near: tuple[float, Array] | None = None
        self._at_rest = start.at_rest(self.slab.system, state, self.slab.k)

    def gradient(self) -> Array:
        """The owned dH/dz at the start."""
        if self._gradient is None:
            self._gradient = self.gradient_at(self.state, self.t)
        return self._gradient

    def gradient_at(self, state: Array, t: float) -> Array:
        points = Points(state[None], state[None], np.array([t]))
        values = self.slab.layout.summed(self.slab.operators.gradient.values(points)[0])
        return np.where(np.isfinite(values), values, 0.0)

    def solve(
        self,
        t_end: float,
        allowed: Allowed | None = None,
        spacing: float = math.inf,
        may_give_up: bool = False,
        shuns_newton: bool = False,
    ) -> tuple[Array, Attempt]:
        """The slab up to `t_end`, or `SlabFailure`. See `Attempt` and `fit_data`."""
        self._begin(t_end, spacing)
        self._allowed = allowed
        guesses = self._guesses()
        attempt = Attempt(guesses, allowed, self._balance, may_give_up=may_give_up)
        attempt.shuns_newton = shuns_newton
        try:
            return self.solver.solve(attempt), attempt
        except SlabFailure as failure:
            if self.slab.is_linear:
                raise
            self._choose_z3_at_rest()
            # A Jacobian that is singular at a guess is no fault of the model.
            if not failure.singular or guesses[0] is self._at_rest:
                raise
        attempt.guesses = [self._at_rest]
        return self.solver.solve(attempt), attempt

    def guess_from(self, x: Array) -> None:
        """The slab that was solved last is nearly right: another try begins with its first part."""
        self._near = self.slab.tau, x if self.polynomial is None else self.polynomial

    def solve_by_continuation(self, t_end: float, failure: SlabFailure) -> Array:
        """Solve ever longer slabs, each as the guess for the next. Raises `failure` if in vain."""
        reached, increment, x = 0.0, _FIRST_FRACTION, self._at_rest
        differential = self.slab.layout.differential[: x.shape[1]]
        for _ in range(_MOST_SINGULAR_TRIES if failure.singular else _MOST_TRIES):
            fraction = min(1.0, reached + increment)
            self._begin(t_end if fraction == 1 else self.t + fraction * (t_end - self.t))
            if not self.slab.tau:
                break
            try:
                # The same path of states, run through more slowly, stays in the domain of H.
                guess = x * np.where(differential, reached / fraction, 1.0)
                x = self.solver.solve(Attempt([guess, self._at_rest]))
            except DegreeTooHigh:
                raise
            except SlabFailure:
                increment = _FIRST_FRACTION * (fraction - reached)
                if increment < _LEAST_INCREMENT * max(reached, _LEAST_INCREMENT):
                    break
                continue
            if fraction == 1:
                return x
            reached, increment = fraction, 2 * increment
        raise failure

    def book(self, x: Array) -> Advance:
        """The slab that was solved last, with its ledger entry. Or `SlabFailure`."""
        slab, is_users = self.slab, self.solver.snes.stops_by_users_rule
        how = Solved(self._solve_again, is_users, self._has_tolerance, self.solver.lost_digits)
        first, self._closed = self._closed, None
        if first is None or anywhere(slab.layout.comm, (first.x[:, : x.shape[1]] != x).any()):
            first = book(slab, x, self.energy)
        booked = solved = self.auditor.settle(first, self.energy, how)
        if self.invariants is not None:
            allowance = self.auditor.round_off.allowance(booked, slab.tau)
            booked = self.invariants.kept(booked, self.energy, allowance, self.t == self.origin)
        causes = ("a kink of H",) * booked.is_rough
        causes += ("an invariant's move",) * (booked is not solved)
        if isinstance(slab, BoundedSlab):
            causes += (ACTIVE_BOUND,) * slab.is_active
            self.reaction = slab.final_reaction(booked.x)
        found = booked.x, booked.end, booked.entry, solved.scheme, causes
        return Advance(self.t, slab.t_end, slab.tau, self.state, *found)

    def accept(self, advance: Advance) -> None:
        if not self.solver.is_direct:
            x = advance.x[:, : self.slab.layout.size]
            self.predictor.record(advance.tau, x, self.polynomial)
        self.restarted, self._last_tau, self.miss = False, advance.tau, None
        self._earlier_rates, self.last_rates = self.last_rates, advance.x[0, : len(self.last_rates)]

    @property
    def lasting_rates(self) -> Array:
        """The lesser size of the last two slabs' mean x, which passes over a jump in one."""
        return np.minimum(np.abs(self.last_rates), np.abs(self._earlier_rates))

    def follow(self, other: "Trial") -> None:
        """Take the start and the recent past of a trial of another degree."""
        self.restart()
        self.origin, self.restarted, self.miss = other.origin, other.restarted, other.miss
        self.last_rates, self._earlier_rates = other.last_rates, other._earlier_rates
        self.solver.history = other.solver.history
        self.start_from(other.t, other.state, other.energy)

    def _begin(self, t_end: float, spacing: float = math.inf) -> None:
        slab, t = self.slab, self.t
        tau = shared_step(t_end - t, self._last_tau, t, t - self.origin)
        prescribed, self.data_error, gaps = fit_data(
            slab.system, slab.scheme, t, tau, self.state, spacing
        )
        slab.begin(t, tau, self.state, prescribed)
        self.polynomial = None
        slab.t_end, slab.data_gaps, self._closed, self._allowed = t_end, gaps, None, None

    def _guesses(self) -> list[Array]:
        slab, near, self._near = self.slab, self._near, None
        if self.solver.is_direct:
            # Zero spares products, but the solve's round-off in whole efforts would cost mass.
            return [self._at_rest] if slab.conservation else [0 * self._at_rest, self._at_rest]
        guesses = [self.predictor.guess(slab.tau, self._at_rest), self._at_rest]
        if near is None:
            return guesses
        restriction = tables.restriction(slab.k, len(near[1]), slab.tau / near[0])
        return [combined(restriction, near[1]), *guesses]

    def _choose_z3_at_rest(self) -> None:
        """Further tries get its mean over the last slab, if that leaves less of its equations.

        The end of its polynomial may overshoot into the exponential of a diode, where the Jacobian
        is singular at any step.
        """
        slab, layout = self.slab, self.slab.layout
        if not any(block.kind == "z3" for block in layout.blocks):
            return
        is_z3 = layout.mask("z3")[: layout.size]
        mean = self._at_rest.copy()
        mean[0, is_z3] = self.last_rates[is_z3]
        residuals = [slab.residual(slab.constrained(x)) for x in (self._at_rest, mean)]
        peaks = layout.peaks(*(np.where(is_z3, residual, 0.0) for residual in residuals))
        before, after = np.nan_to_num(peaks, nan=np.inf)
        if (after <= before).all() and (after < before).any():
            self._at_rest = mean

    def _solve_again(self, x: Array, care: Care) -> Array:
        allowed, verifies = self._allowed if care == "as before" else None, care == "verified"
        attempt = Attempt([x, self._at_rest], allowed, self._balance, True, verifies)
        return self.solver.solve(attempt)

    def _has_tolerance(self) -> bool:
        if self._allowed is None or self.slab.system.bounds:
            return False
        return self.slab.may_stop_early(meets_motion=True)

    def _balance(self) -> tuple[float, Ledger | None]:
        """What rounding the state does to H, over epsilon, which no constant in H changes."""
        slab, gradient = self.slab, np.abs(self.gradient())
        stored = total_of(slab.layout.comm, gradient @ np.abs(self.state[: len(gradient)]))
        # A large constant would blur the ledger, and only a residual finds a term's domain.
        is_sharp = abs(self.energy) <= NOISE_MARGIN * stored and not slab.may_hide_features
        is_dear = slab.scheme.damping or slab.system.energy_reads_time or slab.system.bounds
        return stored, self._defect if is_sharp and not is_dear else None

    def _defect(self, x: Array) -> float:
        self._closed = book(self.slab, x, self.energy)
        return self._closed.defect
