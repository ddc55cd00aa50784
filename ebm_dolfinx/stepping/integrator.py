"""Finds the next slab: at a fixed step by any means, or at the step that the tolerances allow."""

import math
from typing import Any, NamedTuple

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.nonlinear.predictor import Predictor
from ebm_dolfinx.nonlinear.solver import SlabSolver
from ebm_dolfinx.slab.boundary import Fit, fit_data
from ebm_dolfinx.slab.equations import Slab, galerkin
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping import balance, start
from ebm_dolfinx.stepping.control import Controller
from ebm_dolfinx.stepping.estimate import Estimate
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.stepping.tolerance import Tolerance
from ebm_dolfinx.system.protocol import System

#: The estimate amplifies round-off in x by up to this factor.
_NOISE_MARGIN = 100
#: The estimate is solved for roughly, and closely if the verdict differs within `_DOUBT` of it.
_ROUGH_RTOL, _CLOSE_RTOL, _DOUBT = 0.03, 1e-7, (0.85, 1.15)


class Advance(NamedTuple):
    """An accepted slab: its length, local x and end state, and its ledger entry."""

    tau: float
    x: Array
    end: Array
    entry: Entry


class Integrator:
    """Owns the solver. It changes no state of the run: the caller commits what it returns.

    Attributes:
        restarted: Whether the next slab is a first one, with no smooth past.
        origin: The time at which the run started.
    """

    def __init__(self, system: System, settings: Settings, statistics: Statistics):
        self._system, self._settings, self._statistics = system, settings, statistics
        k, operators = settings.degree, system.operators()
        points = settings.projection_points or balance.default_projection_points(operators, k)
        quadrature = settings.quadrature_points or balance.default_quadrature_points(operators, k)
        self.slab = Slab(system, galerkin(k, points or k + 2, quadrature), statistics)
        self.solver = self._make_solver(self.slab, settings.prefix)
        self.auditor = balance.Auditor(self.slab, automatic=points is None)
        self._predictor = Predictor(system.layout)
        self.restarted = True
        self._last_tau = 0.0
        self.origin = 0.0
        self.controller = None
        if settings.adaptive:
            self.controller = Controller(
                min(2 * k, k + 2),
                settings.min_step or 0.0,
                settings.max_step or math.inf,
                settings.first_step or 0.0,
            )
        zero = np.zeros_like(self.solver.history)
        self._tolerance = Tolerance(settings.rtol or 0.0, settings.atol, zero)

    def restart(self) -> None:
        self.restarted = True
        self._predictor.forget()

    def memory(self) -> dict[str, Any]:
        """What decides the coming steps besides the state, as plain data."""
        memory = {
            "origin": self.origin,
            "restarted": self.restarted,
            "history": self.solver.history.tolist(),
            "projection_points": self.auditor.points,
        }
        if (controller := self.controller) is not None:
            memory |= {
                "proposal": controller.proposal,
                "glimpsed": self._tolerance.foreseen.tolist(),
            }
        return memory

    def recall(self, memory: dict[str, Any]) -> None:
        self.origin, self.restarted = memory["origin"], memory["restarted"]
        self.solver.history = np.array(memory["history"])
        self.auditor.raise_points(memory["projection_points"])
        if self.controller is not None:
            self.controller.proposal = memory.get("proposal", math.inf)
            self._tolerance.foreseen += memory.get("glimpsed", 0.0)

    def prepare(self, owned: Array, t: float, span: float) -> start.Start:
        """The start of the run, from the values of the user's fields."""
        system, settings, layout = self._system, self._settings, self._system.layout
        self.origin = t
        with self._statistics.phases["start"]:
            owned = start.with_boundary_values(system, owned, t, span, settings.project_start)
            found = start.Start(layout.with_ghosts(start.with_efforts(system, owned, t)), None)
            has_constraints = any(block.kind in ("z1", "z3") for block in layout.blocks)
            needs_rates = self.controller is not None and not self.controller.proposal
            if settings.project_start or (
                settings.check_start and (has_constraints or needs_rates)
            ):
                found = start.examine(
                    system,
                    found.state,
                    t,
                    span,
                    settings.project_start or system.projects_start,
                    lambda slab: self._make_solver(slab, settings.prefix + "start_"),
                )
            if self.controller is not None and needs_rates:
                sizes, rates = layout.peaks(found.state, 0 * owned if found.x is None else found.x)
                self.controller.choose_first(span, sizes, rates, layout.differential_groups)
            return found

    def advance(self, t: float, span: float, state: Array, energy: float) -> Advance:
        """One slab from t, of length `span`, or at most that if steps adapt. Or `SlabFailure`."""
        self._t, self._state = t, state
        self._sizes = self._system.layout.peaks(state)[0]
        self.solver.history = np.maximum(self.solver.history, self._sizes)
        self._at_rest = start.at_rest(self._system, state, self.slab.k)
        self._energy = energy
        if self.controller is None:
            advance = self._settled(self._fixed(span))
        else:
            advance = self._adaptive(span, self.controller)
        if not self.solver.is_direct:
            self._predictor.record(advance.tau, advance.x[:, : self._system.layout.size])
        self.restarted, self._last_tau = False, advance.tau
        return advance

    def _settled(self, x: Array) -> Advance:
        local, end, entry = self.auditor.settle(x, self._energy, self._solve)
        if not math.isfinite(entry.defect(self._energy)):
            raise SlabFailure("the energy is NaN or infinite at its end, outside the domain of H")
        return Advance(self.slab.tau, local, end, entry)

    def _fixed(self, tau: float) -> Array:
        try:
            self._begin(tau)
            return self._solve(self._guess())
        except SlabFailure as failure:
            if self.slab.is_linear:
                raise
            return self._continue_in_tau(tau, failure)

    def _continue_in_tau(self, tau: float, failure: SlabFailure) -> Array:
        """Solve ever longer slabs from the same start, each as the guess for the next."""
        reached, increment, x = 0.0, 0.25, self._at_rest
        differential = self._system.layout.differential[: x.shape[1]]
        for _ in range(3 if failure.singular else 40):
            share = min(1.0, reached + increment)
            self._begin(share * tau)
            try:
                # The same path of states, run through more slowly, stays in the domain of H.
                x = self._solve(x * np.where(differential, reached / share, 1.0))
            except SlabFailure:
                increment = (share - reached) / 4
                if increment < max(1e-3 * reached, 1e-6):
                    break
                continue
            if share == 1:
                return x
            reached, increment = share, 2 * increment
        raise failure

    def _adaptive(self, span: float, controller: Controller) -> Advance:
        slab, layout, singular = self.slab, self._system.layout, 0
        while True:
            fit = self._begin(controller.step_within(span))
            try:
                x = self._solve(self._guess())
                sizes = np.maximum(
                    self._sizes, layout.peaks(slab.end_state(layout.with_ghosts(x)))[0]
                )
                accepted = self._is_accepted(controller, x, sizes, fit)
                advance = self._settled(x) if accepted else None
                reason = "the error stays above the tolerance"
            except SlabFailure as failure:
                singular += failure.singular
                if singular >= 4:
                    raise
                advance, reason = None, failure.reason
                controller.reject(slab.tau)
            if controller.is_stuck(self._t, abs(self._t - self.origin), slab.tau):
                controller.rejections = controller.short_steps = 0
                raise SlabFailure(
                    f"the step has fallen to {slab.tau:.1e} and {reason}, as when the solution "
                    "blows up or min_step is too large"
                )
            if advance is not None:
                return advance
            self._statistics.counts["rejected_steps"] += 1

    def _is_accepted(self, controller: Controller, x: Array, sizes: Array, fit: Fit) -> bool:
        slab, solver, report = self.slab, self.solver, self._report
        with self._statistics.phases["error_estimate"], solver.user_options():
            estimate = Estimate(solver, x, self.restarted)
            tolerances = self._tolerance.of(sizes, solver.history)
            if report.is_noisy or controller.rejections > 1:
                tolerances += _NOISE_MARGIN * slab.tau * solver.noise(x)
            data = 0.0
            if fit.error is not None:
                data = float((slab.layout.peaks(fit.error)[0] / tolerances).max())
            error = max(estimate.error(tolerances, _ROUGH_RTOL), data)
            # Stale factors must not sway the verdict, or a resumed run would take other steps.
            verdicts = {controller.verdict(error * margin, report) for margin in _DOUBT}
            if len(verdicts) > 1 and not solver.linear.is_exact:
                error = max(estimate.error(tolerances, _CLOSE_RTOL), data)
        accepted = controller.judge(slab.tau, error, report)
        if not accepted:
            self._tolerance.foresee(sizes)
        return accepted

    def _begin(self, tau: float) -> Fit:
        # Equal steps differ by the round-off of their times; they must share their factors.
        if abs(tau - self._last_tau) <= min(4 * np.spacing(abs(self._t) + tau), 1e-8 * tau):
            tau = self._last_tau
        fit = fit_data(self._system, self.slab.k, self._t, tau, self._state)
        self.slab.begin(self._t, tau, self._state, fit.coefficients)
        return fit

    def _guess(self) -> Array:
        if self.solver.is_direct:
            return np.zeros_like(self._at_rest)
        guess = self._predictor.guess(self.slab.tau)
        return self._at_rest if guess is None else guess

    def _solve(self, guess: Array, verify: bool = False) -> Array:
        x, self._report = self.solver.solve(guess, self._at_rest, self._sizes, verify)
        return x

    def _make_solver(self, slab: Slab, prefix: str) -> SlabSolver:
        settings = self._settings
        spatial = settings.prefix + "spatial_"
        return SlabSolver(slab, settings.petsc_options, prefix, spatial, settings.iterative)
