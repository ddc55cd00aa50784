"""Finds the next step: a fixed one by any means, or the one that the tolerances allow."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.nonlinear.active_set import solver_for
from ebm_dolfinx.slab import ledger
from ebm_dolfinx.slab.bounded import slab_for
from ebm_dolfinx.slab.failure import DegreeTooHigh, SlabFailure
from ebm_dolfinx.slab.scheme import galerkin, inward
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping import balance, estimate, quadrature, start
from ebm_dolfinx.stepping.adaptive import AdaptiveSteps
from ebm_dolfinx.stepping.control import Controller
from ebm_dolfinx.stepping.damping import Damping
from ebm_dolfinx.stepping.faults import GRACE
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.invariants import Invariants
from ebm_dolfinx.stepping.jumps import InputJumps, jumps_of_data
from ebm_dolfinx.stepping.pace import Effort
from ebm_dolfinx.stepping.resolution import Resolution
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.stepping.tolerance import Tolerance
from ebm_dolfinx.stepping.trial import ACTIVE_BOUND, Trial
from ebm_dolfinx.system.protocol import System

#: The tolerance of the slabs within a fixed step that has no solution: that of a plot.
_RESCUE_RTOL = 1e-3
#: The first of them is this fraction of the step, which has just proved far too long.
_RESCUE_FRACTION = 1 / 16
#: They are all held in memory, so the step fails after this many.
_MOST_RESCUE_SLABS = 500


class Integrator:
    """Owns the solver. It changes no state of the run: the caller commits what it returns.

    Attributes:
        notices: Warnings for the caller to issue, once it has committed the step.
    """

    def __init__(self, system: System, settings: Settings, statistics: Statistics):
        self._system, self._settings, self._statistics = system, settings, statistics
        k, operators = settings.degree, system.operators()
        points = settings.projection_points or quadrature.default_projection_points(system, k)
        flow_points = settings.quadrature_points or quadrature.default_quadrature_points(
            operators, k
        )
        scheme = galerkin(k, points or k + 2, flow_points, settings.damping or 0.0)
        self.slab = slab_for(system, scheme, statistics)
        prefixes = settings.prefix, settings.prefix + "spatial_"
        self.solver = solver_for(
            self.slab, settings.petsc_options, prefixes, settings.iterative, not settings.adaptive
        )
        self.auditor = balance.Auditor(self.slab, automatic=points is None)
        self._invariants = (
            Invariants(self.solver, self._start_solver) if system.invariants() else None
        )
        self._trial = Trial(
            self.slab, self.solver, self.auditor, self._invariants, not settings.adaptive
        )
        self._resolution = Resolution(self._trial)
        self.notices = [] if self._invariants is None else self._invariants.notices
        self._has_split, self._input_jumps = False, InputJumps(self.slab)
        self._of_degree_one: Integrator | None = None
        self._damping = Damping() if settings.damping is None else None
        self.adaptive = None
        if settings.adaptive:
            limits = settings.min_step or 0.0, settings.max_step or math.inf
            controller = Controller(estimate.order(k), *limits, settings.first_step or 0.0)
            self.adaptive = self._adaptive(controller, settings.rtol or 0.0)

    def close(self) -> None:
        self.solver.close()
        if self._of_degree_one is not None:
            self._of_degree_one.close()
        if self._invariants is not None:
            self._invariants.close()

    def restart(self) -> None:
        """The next slab has no smooth past."""
        self._trial.restart()

    def memory(self) -> tuple[dict[str, Any], list[Array]]:
        """What decides the coming steps besides the state: plain data, and owned vectors.

        Adaptive steps stop iterating early, so they depend on the last slab and on the factors.
        """
        trial, projection = self._trial, self.auditor.projection
        memory = {
            "origin": trial.origin,
            "restarted": trial.restarted,
            "history": self.solver.history.tolist(),
            "projection_points": projection.points,
            "has_met_a_kink": projection.has_met_a_kink,
            "damping": self._damping and dataclasses.asdict(self._damping),
        }
        if self.adaptive is None:
            return memory, []
        (guess, last), (factors, point) = trial.predictor.memory(), self.solver.memory()
        solver = {"degree": self.slab.k, "guess": guess, "factors": factors, "split": len(last)}
        peaks = self.adaptive.tolerance.peaks
        entries = [*peaks] * bool(self.slab.layout.separate_groups.any())
        memory |= self.adaptive.memory() | {"solver": solver, "entries": len(entries)}
        loads = [] if (sizes := self.adaptive.thresholds.loads.sizes) is None else [sizes]
        return memory | {"loads": len(loads)}, [*last, *point, *entries, *loads]

    def recall(self, memory: dict[str, Any], vectors: list[Array]) -> None:
        trial, projection = self._trial, self.auditor.projection
        trial.origin, trial.restarted = memory["origin"], memory["restarted"]
        self.solver.history = np.array(memory["history"])
        projection.rise(memory["projection_points"])
        if memory.get("has_met_a_kink"):
            projection.meet_a_kink()
        if self._damping is not None:
            vars(self._damping).update(memory.get("damping") or {})
        if self.adaptive is None:
            return
        self.adaptive.recall(memory)
        if memory.get("loads"):
            *vectors, self.adaptive.thresholds.loads.sizes = vectors
        if count := memory.get("entries"):
            self.adaptive.tolerance.peaks[:count], vectors = vectors[-count:], vectors[:-count]
        if (solver := memory.get("solver")) and solver["degree"] == self.slab.k:
            trial.predictor.recall(solver["guess"], vectors[: solver["split"]])
            if solver["split"]:
                trial.last_rates = vectors[0]
            self.solver.recall(solver["factors"], vectors[solver["split"] :])

    def prepare(
        self, owned: Array, t: float, span: float, duration: float, has_events: bool
    ) -> start.Start:
        """The start of the run, from the values of the user's fields."""
        system, settings, layout = self._system, self._settings, self._system.layout
        self._trial.origin = t
        if self.adaptive is not None and not (has_events or settings.first_step or system.bounds):
            self.adaptive.foresight.begin(owned)
        with self._statistics.phases["start"]:
            owned = start.with_boundary_values(
                system, owned, t, span, duration, settings.project_start
            )
            owned = start.within_bounds(system, owned, t, settings.project_start)
            found = start.Start(layout.with_ghosts(start.with_efforts(system, owned, t)), None)
            has_constraints = any(block.kind in ("z1", "z3") for block in layout.blocks)
            needs_rates = self.adaptive is not None and not self.adaptive.controller.proposal
            if settings.project_start or (
                settings.check_start and (has_constraints or needs_rates)
            ):
                project = settings.project_start or system.projects_start
                found = start.examine(system, found.state, t, span, project, self._start_solver)
            self._trial.miss = found.miss
            if self.adaptive is not None and needs_rates:
                sizes, rates = layout.peaks(found.state, 0 * owned if found.x is None else found.x)
                controller = self.adaptive.controller
                controller.choose_first(t, span, sizes, rates, layout.differential_groups)
            return found

    def advance(self, t: float, end: float, state: Array, energy: float) -> list[Advance]:
        """The slabs of one step from t to `end`, or at most that if steps adapt. Or `SlabFailure`.

        There is one, unless a fixed step has no solution.
        """
        trial = self._trial
        state, energy, supplies = self._take_jumps(t, end - t, state, energy)
        trial.start_from(t, state, energy)
        if self.adaptive is not None:
            advances = [self._next(self.adaptive, end)]
        else:
            advances = self._fixed(end)
        if self._system.bounds is not None:
            self._system.bounds.reaction = trial.reaction
        for name, supply in supplies.items():
            advances[0].entry.supplied_by[name] += supply
        if supplies:
            is_input = supplies.keys() <= self.slab.operators.ports.keys()
            cause = "a jump of an input" if is_input else "a jump of Dirichlet data"
            causes = (*advances[0].altered_by, cause)
            advances[0] = advances[0]._replace(altered_by=causes)
        return advances

    def complaints(self, patient: bool, final: bool) -> list[str]:
        """The warnings that are due, after a step or at the end. Each is given once."""
        found = self.auditor.faults.complaints(patient, final)
        # Fields that grow from nothing show their size only later.
        is_due = final or self._statistics.counts["steps"] % GRACE == 0
        if self.adaptive is not None and is_due:
            found.append(
                self.adaptive.tolerance.complaint(self.solver.history, patient, final) or ""
            )
        return [message for message in found if message]

    def _accept(self, advance: Advance) -> None:
        self._trial.accept(advance)
        if self._damping is not None:
            self._damping.record(advance.entry)

    def _next(self, steps: AdaptiveSteps, end: float) -> Advance:
        """One adaptive slab, accepted."""
        try:
            advance = steps.advance(end)
        except DegreeTooHigh:
            lower = steps.on(self._lowered()._trial)
            (advance,) = self._raised([lower.advance(end)])
            steps.controller.proposal, steps.controller.rejections = lower.controller.proposal, 0
            return advance
        self._accept(advance)
        return advance

    def _lowered(self) -> "Integrator":
        """The integrator of degree 1, at the same start."""
        if self._of_degree_one is None:
            settings = dataclasses.replace(self._settings, degree=1)
            self._of_degree_one = low = Integrator(self._system, settings, self._statistics)
            low.notices, low.auditor.faults = self.notices, self.auditor.faults
        self._of_degree_one.slab.update()
        self._of_degree_one._trial.follow(self._trial)
        return self._of_degree_one

    def _raised(self, advances: list[Advance]) -> list[Advance]:
        """Slabs of `_lowered`, accepted as polynomials of the run's degree."""
        assert self._of_degree_one is not None
        low, rows = self._of_degree_one, ((0, self.slab.k - 1), (0, 0))
        self._trial.reaction = low._trial.reaction
        self.solver.snes.outside_at = low.solver.snes.outside_at
        for i, advance in enumerate(advances):
            causes = tuple(dict.fromkeys((*advance.altered_by, ACTIVE_BOUND)))
            x = np.pad(advance.x, rows)
            advances[i] = advance._replace(x=x, scheme=self.slab.scheme, altered_by=causes)
            self._accept(advances[i])
        return advances

    def _fixed(self, end: float) -> list[Advance]:
        trial = self._trial
        try:
            try:
                x, attempt = trial.solve(end)
                needed_newton = attempt.needed_newton
            except SlabFailure as failure:
                if self.slab.is_linear or isinstance(failure, DegreeTooHigh):
                    raise
                x, needed_newton = trial.solve_by_continuation(end, failure), True
            advance = trial.book(x)
        except DegreeTooHigh:
            return self._raised(self._lowered()._fixed(end))
        except SlabFailure as failure:
            may_be_too_long = self._invariants or (self._settings.damping and not failure.singular)
            if (self.slab.is_linear and not may_be_too_long) or self.solver.snes.has_users_limit:
                raise
            return self._split(end, failure)
        if complaint := self._resolution.complaint(advance, needed_newton):
            self.notices.append(complaint)
        self._accept(advance)
        return [advance]

    def _split(self, end: float, failure: SlabFailure) -> list[Advance]:
        """Adaptive slabs within a fixed step, all or none."""
        trial, advances, t = self._trial, list[Advance](), self._trial.t
        controller = Controller(estimate.order(self.slab.k), proposal=_RESCUE_FRACTION * (end - t))
        rescue, history = self._adaptive(controller, _RESCUE_RTOL), self.solver.history
        budget = self._damping and self._damping.budget
        counts, obstacle = self._statistics.counts, ""
        effort = Effort(t, end, counts["iterations"])
        trial.restart()
        try:
            while trial.t < end and len(advances) < _MOST_RESCUE_SLABS:
                advances.append(last := self._next(rescue, end))
                trial.start_from(last.t_end, last.end, last.entry.energy)
                effort.note(trial.t, counts["iterations"], self.auditor.projection.has_met_a_kink)
        except SlabFailure as last_failure:
            obstacle = f": {last_failure.reason}" * last_failure.at_kink
        finally:
            trial.damp(self._settings.damping or 0.0)
            if self._damping is not None:
                self._damping.end()
            trial.restart()
        if trial.t < end:
            self.solver.history = history
            if self._damping is not None:
                self._damping.budget = budget or 0.0
            if not advances:
                raise failure
            raise SlabFailure(
                f"{failure.reason}, and shorter slabs got only to t = {trial.t:g}{obstacle}"
            )
        if not (self._has_split or failure.at_kink):
            self._has_split = True
            self.notices.append(
                f"The step from t = {t:g} was taken as {len(advances)} shorter slabs, since as one "
                f"{failure.reason}. Later steps may be too. Take shorter steps, or pass `rtol`."
            )
        return advances

    def _take_jumps(
        self, t: float, span: float, state: Array, energy: float
    ) -> tuple[Array, float, dict[str, float]]:
        """The state and H just after data or an input has jumped, and who supplied how much."""
        system, trial = self._system, self._trial
        supplies: dict[str, float] = {}
        jumps = jumps_of_data(system, t, span, state, is_start=t == trial.origin)
        # A damped fixed step takes an input's jump itself, and can be differentiated.
        is_damped = self.adaptive is None and self._settings.damping
        if trial.restarted and not (jumps or is_damped or t == trial.origin):
            projected = functools.partial(self._projected, t, span, state)
            if followed := self._input_jumps.follow(t, span, state, energy, projected):
                (state, _, trial.miss), supplies = followed
                return state, ledger.energy_of(system, state, t), supplies
        for i, (name, jump) in enumerate(jumps.items(), 1):
            state = state + jump
            if i == len(jumps):
                state, _, trial.miss = self._projected(t, span, state)
                self.restart()
            before, energy = energy, ledger.energy_of(system, state, t)
            supplies[name] = energy - before
        return state, energy, supplies

    def _projected(self, t: float, span: float, state: Array) -> start.Start:
        """Onto the constraints as they are just after t."""
        system, layout, after = self._system, self._system.layout, t + inward(t, span)
        state = layout.with_ghosts(start.with_efforts(system, state[: layout.size], after))
        with self._statistics.phases["start"]:
            return start.examine(system, state, after, span, True, self._start_solver)

    def _adaptive(self, controller: Controller, rtol: float) -> AdaptiveSteps:
        tolerance = Tolerance(self._system, rtol, self._settings.atol)
        return AdaptiveSteps(self._trial, controller, tolerance, self._damping)

    @property
    def _start_solver(self) -> start.Solvers:
        settings = self._settings
        prefixes = settings.prefix + "start_", settings.prefix + "spatial_"
        rtol = (settings.rtol or 0.0) if settings.adaptive else math.inf
        return start.Solvers(self.slab, settings.petsc_options, prefixes, settings.iterative, rtol)
