"""The next slab at the step that the tolerances allow."""

import math
from typing import Any

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.slab.terms import flows_read_the_state
from ebm_dolfinx.stepping import estimate
from ebm_dolfinx.stepping.control import Controller
from ebm_dolfinx.stepping.pace import Pace
from ebm_dolfinx.stepping.tolerance import Tolerance
from ebm_dolfinx.stepping.trial import Advance, Trial

#: The estimate amplifies round-off in x by up to this factor.
_NOISE_MARGIN = 100
#: Equations that are singular at so many ever shorter steps are singular at any.
_MOST_SINGULAR = 4
#: Damping sets in once ringing has reached this share of the tolerance, since it adds up.
_RINGING = 0.1
#: Looking for it takes several solves, and it builds up slowly, so this many steps share a look...
_LOOK_EVERY = 4
#: ...unless the error within the slab has grown by this factor since the last.
_SURGE = 4.0
#: Above this share of the tolerance, the error at a kink is worth a closer estimate.
_SECOND_OPINION = 0.1
#: A run whose t exceeds its elapsed time by this factor has lost digits of its clock.
_LATE = 1e3
#: The blur is reported once it lets an error pass of this many tolerances.
_BLURRED = 10.0
#: What depends on time is sampled at least this often in a run: twice in each hundredth.
_SAMPLES = 200


class AdaptiveSteps:
    """All methods are collective.

    Args:
        may_damp: Whether to turn damping on when the run begins to ring.

    Attributes:
        duration: The length of the run, as far as it is known.
    """

    def __init__(self, trial: Trial, controller: Controller, tolerance: Tolerance, may_damp: bool):
        self._trial, self.controller, self._tolerance = trial, controller, tolerance
        self._may_damp, self._pace = may_damp, Pace()
        self._is_blurred = self._has_complained = False
        self.duration, self._flows_read_the_state, self._looked_at = 0.0, False, 0.0

    def memory(self) -> dict[str, Any]:
        # The keys are those of the file format.
        return {
            "proposal": self.controller.proposal,
            "boldness": self.controller.boldness,
            "glimpsed": self._tolerance.foreseen.tolist(),
            "looked_at": self._looked_at,
            "is_damped": bool(self._trial.slab.scheme.damping),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self.controller.proposal = memory.get("proposal", math.inf)
        self.controller.boldness = memory.get("boldness", self.controller.boldness)
        self._tolerance.foreseen += memory.get("glimpsed", 0.0)
        self._looked_at = memory.get("looked_at", 0.0)
        if self._may_damp and memory.get("is_damped"):
            self._may_damp = False
            self._trial.damp(1.0, spares_energy=not self._trial.slab.operators.losses)

    def start_damping(self) -> None:
        """If that is left to us. A model without r keeps its energy, and damps only j and g."""
        if self._damping_could_help():
            self._trial.damp(1.0, spares_energy=not self._trial.slab.operators.losses)
        self._may_damp = False

    def _damping_could_help(self) -> bool:
        trial, slab = self._trial, self._trial.slab
        if self._may_damp and not (slab.operators.losses or self._flows_read_the_state):
            found = flows_read_the_state(slab.layout, slab.operators, trial.state, trial.t)
            self._may_damp = self._flows_read_the_state = found
        return self._may_damp

    def advance(self, end: float) -> Advance:
        """One slab from the trial's start that goes no further than `end`, or `SlabFailure`."""
        trial, controller, singular = self._trial, self.controller, 0
        t, slab, rejections, self._hard = trial.t, trial.slab, 0, 0
        self._tolerance.start_from(trial.state, trial.sizes)
        while True:
            step = controller.step_within(end - t)
            t_end = end if step == end - t else max(t + step, math.nextafter(t, end))
            try:
                advance, reason = self._attempt(t_end), "the error stays above the tolerance"
            except SlabFailure as failure:
                singular, self._hard = singular + failure.singular, self._hard + 1
                if singular >= _MOST_SINGULAR:
                    controller.rejections = 0
                    raise
                advance, reason = None, failure.reason
                controller.reject_unsolved(t_end - t)
            if advance is not None:
                self._pace.note(
                    advance.tau, t - trial.origin, end - t, self._motion, rejections, self._hard
                )
                return advance
            rejections += 1
            slab.statistics.counts["rejected_steps"] += 1
            if controller.is_stuck(t, t_end - t):
                controller.rejections = 0
                raise SlabFailure(
                    f"the step has fallen to {t_end - t:.1e} and {reason}, as when the solution "
                    "blows up, Dirichlet data jumps at a time that is not among its `jumps`, t is "
                    "too large to resolve a transient, or min_step is too large"
                )

    def _attempt(self, t_end: float) -> Advance | None:
        trial, tolerance, controller = self._trial, self._tolerance, self.controller
        slab, solver, layout = trial.slab, trial.solver, trial.slab.layout
        allowed = tolerance.for_iteration(trial.state, trial.sizes, solver.history, t_end - trial.t)
        x, report, left = trial.solve(
            t_end, allowed, self._spacing, controller.may_shorten(t_end - trial.t)
        )
        self._hard += report.was_hard
        with slab.statistics.phases["error_estimate"], solver.user_options():
            end = slab.end_state(layout.with_ghosts(x))
            sizes = np.maximum(trial.sizes, layout.peaks(end)[0])
            by_group = tolerance.by_group(sizes, solver.history)
            floor = np.zeros_like(by_group)
            if report.is_noisy or controller.rejections > 1:
                floor = _NOISE_MARGIN * slab.tau * solver.noise(x)
            blur = self._clock_blur(x)
            floor += blur
            weights = tolerance.weights(by_group, floor, trial.state, end, sizes)
            error, fast = estimate.estimate(slab, solver.linear, x, weights, trial.restarted)
            controller.meets_kinks = trial.auditor.projection.has_met_a_kink
            if controller.meets_kinks and error > _SECOND_OPINION:
                error = min(error, estimate.at_kinks(slab, solver.linear, x, weights))
            if error <= 1 and self._may_miss_an_input():
                missed = estimate.missed_input(slab, solver.linear, x, weights, self._spacing)
                error = max(error, missed)
            if left is not None:
                error = max(error, slab.tau * layout.peaks(left * weights).max())
            if trial.data_error is not None:
                error = max(error, (layout.peaks(trial.data_error)[0] / (by_group + floor)).max())
            self._motion = slab.tau * layout.peaks(x[0] * weights).max()
            ringing = self._ringing(fast, weights) if error <= 1 else 0.0
        if ringing > 1:
            self.start_damping()
            return self._attempt(t_end)
        if not controller.judge(slab.tau, error, report):
            tolerance.foresee(sizes)
            return None
        advance = trial.book(x)
        self._is_blurred |= bool((blur * error > _BLURRED * by_group).any())
        if ringing:
            self.start_damping()
        return advance

    def _ringing(self, fast: Array, weights: Array) -> float:
        """As a share of the tolerance; 0 if there is none that damping is left to remove."""
        slab = self._trial.slab
        if not self._may_damp:
            return 0.0
        size = float(slab.layout.peaks(fast * weights).max())
        is_due = slab.statistics.counts["steps"] % _LOOK_EVERY == 0
        if not (is_due or size > _SURGE * self._looked_at) or not self._damping_could_help():
            return 0.0
        self._looked_at = size
        return estimate.ringing(slab, self._trial.solver.linear, fast, weights, _RINGING)

    def complaints(self) -> list[str]:
        """Warnings that are due. Each is given once."""
        if self._has_complained or not self._is_blurred:
            return []
        self._has_complained = True
        return [
            f"Near t = {self._trial.t:g} the rounding of t exceeds what the tolerance allows. "
            "Count time from the start of the run."
        ]

    def _clock_blur(self, x: Array) -> Array | float:
        """How far the state moves within the rounding of the times at which inputs are read."""
        slab = self._trial.slab
        rounding = 2 * inward(slab.t, slab.tau)
        if not self._reads_time or abs(slab.t) <= _LATE * (slab.t_end - self._trial.origin):
            return 0.0
        return np.asarray(rounding * slab.layout.peaks(x)[0] * slab.layout.differential_groups)

    @property
    def _reads_time(self) -> bool:
        slab = self._trial.slab
        data = slab.constraints is not None and not slab.constraints.steady
        return bool(data or slab.operators.ports or slab.system.clocks())

    @property
    def _spacing(self) -> float:
        return self.duration / _SAMPLES or math.inf

    def _may_miss_an_input(self) -> bool:
        """Radau's residual is seen at one end only, which can hide a jump as well as a pulse."""
        slab = self._trial.slab
        is_long = slab.tau > slab.k * self._spacing
        return self._reads_time and (is_long or slab.scheme.energy_damping == 1)
