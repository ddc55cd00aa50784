"""Slabs of any length from one start: solved, and booked."""

import dataclasses
import math

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.nonlinear.predictor import Predictor
from ebm_dolfinx.nonlinear.solver import SlabSolver, Solved
from ebm_dolfinx.slab.boundary import fit_data
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.balance import Auditor
from ebm_dolfinx.stepping.clock import shared_step
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.invariants import Invariants

#: Continuation first solves this share of the step, and cuts its increment by it after a failure.
_FIRST_SHARE = 0.25
#: It gives up at increments below this share of what it has reached, or below its square.
_LEAST_INCREMENT = 1e-3
#: The most slabs that it tries. Singular equations seldom depend on the step, so they get few.
_MOST_TRIES, _MOST_SINGULAR_TRIES = 40, 3


class Trial:
    """Changes no state of the run: the caller commits what it returns. Methods are collective.

    Attributes:
        origin: The time at which the run started.
        restarted: Whether the next slab is a first one, with no smooth past.
        sizes: The peaks of the start.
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

    def restart(self) -> None:
        self.restarted = True
        self.predictor.forget()
        self.auditor.forget_excuses()

    def damp(self, damping: float, spares_energy: bool = False) -> None:
        scheme = self.slab.scheme
        self.slab.use(dataclasses.replace(scheme, damping=damping, spares_energy=spares_energy))

    def start_from(self, t: float, state: Array, energy: float) -> None:
        self.t, self.state, self._energy = t, state, energy
        self.sizes = self.slab.layout.peaks(state)[0]
        self.solver.note_start(self.sizes, energy)
        self._at_rest = start.at_rest(self.slab.system, state, self.slab.k)

    def solve(
        self,
        t_end: float,
        weights: Array | None = None,
        spacing: float = math.inf,
        hasty: bool = False,
    ) -> Solved:
        """The slab up to `t_end`, or `SlabFailure`. See `SlabSolver.solve` and `fit_data`."""
        self._begin(t_end, spacing)
        if self.solver.is_direct:
            guess = np.zeros_like(self._at_rest)
        else:
            guess = self.predictor.guess(self.slab.tau, self._at_rest)
        return self.solver.solve(guess, self._at_rest, weights=weights, hasty=hasty)

    def solve_by_continuation(self, t_end: float, failure: SlabFailure) -> Array:
        """Solve ever longer slabs, each as the guess for the next. Raises `failure` if in vain."""
        reached, increment, x = 0.0, _FIRST_SHARE, self._at_rest
        differential = self.slab.layout.differential[: x.shape[1]]
        for _ in range(_MOST_SINGULAR_TRIES if failure.singular else _MOST_TRIES):
            share = min(1.0, reached + increment)
            self._begin(t_end if share == 1 else self.t + share * (t_end - self.t))
            if not self.slab.tau:
                break
            try:
                # The same path of states, run through more slowly, stays in the domain of H.
                guess = x * np.where(differential, reached / share, 1.0)
                x = self.solver.solve(guess, self._at_rest).x
            except SlabFailure:
                increment = _FIRST_SHARE * (share - reached)
                if increment < _LEAST_INCREMENT * max(reached, _LEAST_INCREMENT):
                    break
                continue
            if share == 1:
                return x
            reached, increment = share, 2 * increment
        raise failure

    def book(self, x: Array) -> Advance:
        """The slab that was solved last, with its ledger entry. Or `SlabFailure`."""
        self.auditor.accepts_unsolved = self.solver.stops_by_users_rule
        booked = self.auditor.settle(x, self._energy, self._solve_again)
        if self.invariants is not None:
            allowance, is_first = self.auditor.allowance(booked), self.t == self.origin
            booked = self.invariants.kept(booked, self._energy, allowance, is_first)
        local, end, entry = booked[:3]
        slab = self.slab
        return Advance(self.t, slab.t_end, slab.tau, self.state, local, end, entry, slab.scheme)

    def accept(self, advance: Advance) -> None:
        if not self.solver.is_direct:
            self.predictor.record(advance.tau, advance.x[:, : self.slab.layout.size])
        self.restarted, self._last_tau = False, advance.tau

    def _begin(self, t_end: float, spacing: float = math.inf) -> None:
        slab, t = self.slab, self.t
        tau = shared_step(t_end - t, self._last_tau, t, t - self.origin)
        prescribed, self.data_error = fit_data(
            slab.system, slab.scheme, t, tau, self.state, spacing
        )
        slab.begin(t, tau, self.state, prescribed)
        slab.t_end = t_end

    def _solve_again(self, x: Array, verify: bool) -> Array:
        return self.solver.solve(x, self._at_rest, verify=verify).x
