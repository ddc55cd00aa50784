"""The next slab at the step that the tolerances allow."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ebm_dolfinx._types import NOISE_MARGIN, Array
from ebm_dolfinx.linear.splitting import oscillates
from ebm_dolfinx.nonlinear.solver import Attempt
from ebm_dolfinx.slab.bounded import BoundedSlab
from ebm_dolfinx.slab.failure import DegreeTooHigh, SlabFailure
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.stepping import estimate
from ebm_dolfinx.stepping.control import FIRST_FRACTION, Controller
from ebm_dolfinx.stepping.damping import Damping, Kind
from ebm_dolfinx.stepping.events import Events
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.foresight import Foresight
from ebm_dolfinx.stepping.growth import Growth
from ebm_dolfinx.stepping.pace import Crawl, Pace
from ebm_dolfinx.stepping.ringing import Ringing
from ebm_dolfinx.stepping.thresholds import Thresholds
from ebm_dolfinx.stepping.tolerance import Tolerance
from ebm_dolfinx.stepping.trial import Trial

#: Equations that are singular at so many ever shorter steps are singular at any.
_MOST_SINGULAR = 4
#: After a jump, an error below so many tolerances that outlasts so many rejections is no new
#: transient. It is ringing from before the jump.
_OLD_RINGING, _OUTLASTS = 64.0, 12
#: A damped slab's estimate sees the ringing in its start as up to this many times its size.
_SEEN_AS = 2.0
#: What may hide between the Gauss points is sampled this often in a run: twice in each hundredth.
_SAMPLES = 200
#: A leap out of a crawl must gain this factor, to be worth the waves that it leaves out.
_LEAP = 100

_WAVES = (
    "the steps leave out the mesh's fastest waves, which would take over 100,000 of them. Smooth "
    "the initial condition and the inputs, or follow those waves with `max_step`"
)
_MISSED = (
    "the start could be moved no closer to the constraints. Give a consistent one, or make the "
    "first interval of `times` shorter"
)
_LATE = "the rounding of t allows no more. Count time from the start of the run"


class _Error(NamedTuple):
    """Of one attempt, relative to the tolerance.

    Attributes:
        by_entry: The error itself, for each owned unknown.
        weights: 1 over the tolerance of each owned unknown, as round-off has loosened it.
        fast: The error within the slab, less its slowest part.
        cause: What else has loosened it, if anything.
    """

    size: float
    by_entry: Array
    weights: Array
    fast: Array
    end: Array
    cause: str


class AdaptiveSteps:
    """All methods are collective.

    Args:
        damping: None if the user has chosen it.

    Attributes:
        duration: The length of the run, as far as it is known.
    """

    def __init__(
        self, trial: Trial, controller: Controller, tolerance: Tolerance, damping: Damping | None
    ):
        self._trial, self.controller, self.tolerance = trial, controller, tolerance
        self._damping, self._pace, self._crawl = damping, Pace(), Crawl()
        self._growth = Growth(trial.slab, trial.solver.linear, tolerance.relative)
        self.duration, self._ringing = 0.0, Ringing(trial, damping)
        self._events, self._is_at_round_off, self._was_hard = None, False, False
        self._is_state = trial.slab.layout.differential[: trial.slab.layout.size].astype(float)
        self.thresholds = Thresholds(trial, tolerance.relative)
        self.foresight = Foresight(trial, tolerance)
        controller.oscillates = oscillates(trial.slab.layout, trial.slab.operators)
        if isinstance(trial.slab, BoundedSlab):
            self._events = Events(trial, trial.slab, tolerance.relative)

    def on(self, trial: Trial) -> "AdaptiveSteps":
        """The same steps for one slab of another degree."""
        controller = dataclasses.replace(self.controller, order=estimate.order(trial.slab.k))
        other = AdaptiveSteps(trial, controller, self.tolerance, None)
        other.duration, other._pace = self.duration, self._pace
        if other._events is not None and self._events is not None:
            other._events.work = self._events.work
        return other

    def memory(self) -> dict[str, Any]:
        # The keys are those of the file format.
        return {
            "proposal": self.controller.proposal,
            "boldness": self.controller.most_up,
            "forgone": self.controller.forgone,
            "regret": [self.controller.has_grown, self.controller.regret],
            "glimpsed": self.tolerance.foreseen.tolist(),
            "looked_at": self._ringing.looked_at,
            "at_round_off": self._is_at_round_off,
            "needed_newton": self._was_hard,
            "ringing": self._ringing.last,
            "marks": self.foresight.marks,
            "later": self.tolerance.later.tolist(),
            "crawl": dataclasses.astuple(self._crawl),
            "growth": [self._growth.rate, self._growth.fraction],
        } | ({} if self._events is None else {"work_of_forces": self._events.work})

    def recall(self, memory: dict[str, Any]) -> None:
        self.controller.proposal = memory.get("proposal", math.inf)
        self.controller.most_up = memory.get("boldness", self.controller.most_up)
        self.controller.forgone = memory.get("forgone", 0.0)
        self.controller.has_grown, self.controller.regret = memory.get("regret", (False, 0.0))
        self.tolerance.foreseen += memory.get("glimpsed", 0.0)
        self._ringing.looked_at = memory.get("looked_at", 0.0)
        self._is_at_round_off = memory.get("at_round_off", False)
        self._was_hard = memory.get("needed_newton", False)
        self._ringing.last = memory.get("ringing", math.inf)
        self.foresight.marks = memory.get("marks", [])
        self.tolerance.later = self.tolerance.later + memory.get("later", 0.0)
        self._crawl = Crawl(*memory.get("crawl", ()))
        self._growth.rate, self._growth.fraction = memory.get("growth", (0.0, 1.0))
        if self._events is not None:
            self._events.work = memory.get("work_of_forces", 0.0)

    def advance(self, end: float) -> Advance:
        """One slab from the trial's start that goes no further than `end`, or `SlabFailure`."""
        trial, controller, t = self._trial, self.controller, self._trial.t
        singular = rejections = hard = 0
        self.tolerance.start_from(trial.state, trial.sizes, trial.solver.history, trial.gradient)
        self.foresight.look(self.duration)
        if self._crawl.is_due and (leap := self._leap(end)) is not None:
            return leap
        while True:
            t_end = controller.end_within(t, end)
            try:
                advance, attempt, error = self._attempt(t_end)
                hard, reason = hard + attempt.needed_newton, "the error stays above the tolerance"
            except SlabFailure as failure:
                singular, hard = singular + failure.singular, hard + 1
                if singular >= _MOST_SINGULAR or isinstance(failure, DegreeTooHigh):
                    # The next slab is not halved first, or such slabs would get ever shorter.
                    controller.rejections, self._was_hard = 0, True
                    raise
                advance, reason = None, failure.reason
                controller.reject_unsolved(t_end - t)
                trial.solver.linear.reconsider(controller.headroom(end - t))
            if advance is not None:
                motion = advance.tau * trial.slab.layout.weighted_peak(advance.x[0], error.weights)
                self._pace.note(advance.tau, t - trial.origin, end - t, motion, rejections, hard)
                self._crawl.note(advance.tau, self.duration)
                self._was_hard = attempt.needed_newton
                return advance
            rejections += 1
            trial.slab.statistics.counts["rejected_steps"] += 1
            if controller.is_stuck(t, t_end - t):
                controller.rejections = 0
                raise SlabFailure(
                    f"the step has fallen to {t_end - t:.1e} and {reason}, as when the solution "
                    "blows up, Dirichlet data or an input jumps at a time that is not among its "
                    "`jumps`, t is too large to resolve a transient, or min_step is too large"
                )

    def _leap(self, end: float) -> Advance | None:
        """A far longer slab, if it is accurate but for a ripple of the mesh's fastest waves.

        Steps that resolve them cannot grow, and never reach those that hardly see them.
        """
        trial, slab, controller = self._trial, self._trial.slab, self.controller
        is_lumped = slab.layout.separate_groups[slab.layout.differential_groups].all()
        if is_lumped or not controller.oscillates:
            return None
        crawling, advance = dict(vars(controller)), None
        controller.proposal = FIRST_FRACTION * self.duration
        # The ripple turns into ringing at once, as it should.
        self._ringing.last = math.inf
        while advance is None and controller.step_within(end - trial.t) > _LEAP * self._crawl.step:
            t_end = controller.end_within(trial.t, end)
            try:
                advance = self._attempt(t_end, is_leap=True)[0]
            except SlabFailure:
                controller.reject_unsolved(t_end - trial.t)
            slab.statistics.counts["rejected_steps"] += advance is None
        if advance is None:
            vars(controller).update(crawling)
        else:
            self._crawl = Crawl()
        return advance

    def _attempt(
        self, t_end: float, is_leap: bool = False
    ) -> tuple[Advance | None, Attempt, _Error]:
        """No advance if the controller rejects it."""
        trial, tolerance, controller = self._trial, self.tolerance, self.controller
        slab, damping, tau = trial.slab, self._damping, t_end - trial.t
        if damping is not None:
            trial.damp(float(damping.kind != Kind.NONE), damping.kind == Kind.FLOWS)
        trial.solver.linear.whole.is_rough |= trial.auditor.projection.has_met_a_kink
        allowed = tolerance.for_iteration(tau, self._growth.fraction)
        # A shorter slab costs less than Newton's method, unless that is needed at any length.
        may_give_up = controller.may_shorten(tau)
        shuns_newton = may_give_up and not (controller.rejections or self._was_hard)
        x, attempt = trial.solve(t_end, allowed, self._spacing, may_give_up, shuns_newton)
        if self.foresight.looks_beyond(x, self.duration):
            return self._attempt(t_end, is_leap)
        with slab.statistics.phases["error_estimate"], trial.solver.snes.user_options():
            error = self._error(x, attempt)
            error = self._with_waves(error) if is_leap else error
            size, is_redone = self._ringing.review(x, error.fast, error.weights, error.size)
        was_smooth = not trial.auditor.projection.has_met_a_kink
        advance = trial.book(x) if size <= 1 and not is_redone else None
        # The first kink shows only in the ledger, after an estimate that took H for smooth.
        is_redone |= was_smooth and trial.auditor.projection.has_met_a_kink
        if damping is not None and advance is not None and not damping.permits(advance.entry):
            damping.lower_to(damping.harmless)
            is_redone = True
        if (advance is None or is_redone) and tolerance.believes(error.end, size):
            trial.guess_from(x)
        if is_redone:
            return self._attempt(t_end, is_leap)
        # The error of a slab that inherits ringing leaves that out, so it is no guide.
        price, is_guide = trial.solver.linear.price_of_a_step, not self._inherited
        if controller.judge(slab.tau, size, price, is_guide):
            tolerance.accept(error.by_entry, error.cause)
            self._ringing.accept()
            if self._events is not None:
                self._events.accept()
        else:
            tolerance.foresee(error.end)
        return advance, attempt, error

    def _error(self, x: Array, attempt: Attempt) -> _Error:
        trial, tolerance, controller = self._trial, self.tolerance, self.controller
        slab, linear, layout = trial.slab, trial.solver.linear, trial.slab.layout
        end = slab.end_state(layout.with_ghosts(x))
        sampled: list[Array] = []

        def noise() -> Array:
            sampled[:] = sampled or [trial.solver.noise(x)]
            return sampled[0]

        is_first = trial.restarted and tolerance.by_energy
        gradient = trial.gradient_at(end, slab.t_end) if is_first else None
        by_group, allowed = tolerance.allowed(end, gradient)
        is_state = self._is_state
        self._growth.follow(x, trial.last_rates, is_state / allowed, noise)
        allowed = tolerance.tightened(allowed, self._growth.fraction)
        floor: Array | float = 0.0
        cause = ""
        if attempt.is_noisy or controller.rejections > 1 or self._is_at_round_off or self._may_idle:
            floor = NOISE_MARGIN * slab.tau * noise()
            # Or else the next slabs would shrink until their round-off met the tolerance.
            self._is_at_round_off = bool(layout.peaks(is_state * floor / allowed).max() > 1)
        if self._reads_time and math.ulp(slab.t) > math.ulp(slab.t_end - trial.origin) * _SAMPLES:
            # Inputs are read at rounded times.
            blur = 2 * inward(slab.t, slab.tau) * layout.peaks(x)[0][layout.group]
            floor, cause = floor + blur, _LATE
        if trial.miss is not None and controller.is_futile:
            floor, cause = floor + NOISE_MARGIN * trial.miss, _MISSED
        loosened = allowed + floor
        weights = is_state / loosened
        first = trial.restarted and not self._starts_off
        size, fast, found, trial.polynomial, share = estimate.estimate(
            slab, linear, x, weights, first, self._inherited
        )
        # From rest there is nothing to decay, and bold steps would blur the small early states.
        may_decay = trial.restarted and slab.operators.losses and trial.sizes.any()
        controller.layer = share if may_decay else None
        meets_kinks = trial.auditor.projection.has_met_a_kink
        controller.is_erratic = meets_kinks or self._is_at_round_off
        if meets_kinks and not controller.is_far_below(size):
            size = estimate.at_kinks(slab, linear, x, weights, size)
        if size <= 1 and (spacing := self._spacing_of_samples(size)):
            size = max(size, estimate.missed(slab, linear, x, weights, spacing))
        if size <= 1 and (of_x := attempt.allowed) is not None:
            size = max(size, self.thresholds.error(x, weights, of_x.weights, self._spacing))
        if self._events is not None:
            spacing = self._spacing if self._reads_time else math.inf
            size = self._events.error(size, x, fast, weights, spacing, controller.rejections)
        if attempt.left is not None:
            size = max(size, slab.tau * layout.weighted_peak(attempt.left, weights))
        if trial.data_error is not None:
            size = max(
                size, layout.peaks(trial.data_error / (by_group[layout.group] + floor)).max()
            )
        found = np.maximum(found, np.abs(fast)) if cause == _MISSED else found
        by_entry = is_state * np.minimum(found, loosened)
        return _Error(size, by_entry, weights, fast, end, cause)

    def _with_waves(self, error: _Error) -> _Error:
        """Their size is reported at the end, if it exceeds the tolerance."""
        linear, layout, weights = self._trial.solver.linear, self._trial.slab.layout, error.weights
        waves = estimate.stiff_part(linear, error.fast, weights) * (weights > 0)
        of_lumped = layout.peaks(waves, weights=weights)[0][layout.separate_groups]
        size = max(error.size, *of_lumped, self.tolerance.beyond_a_ripple(waves, error.end))
        # A motion that grows is no ripple, however small.
        size = max(size, self._growth.rate * self._trial.slab.tau)
        # A wave that has lost its phase is off by twice its size.
        by_entry = np.maximum(error.by_entry, 2 * np.abs(waves))
        return error._replace(size=size, by_entry=by_entry, cause=_WAVES)

    @property
    def _may_idle(self) -> bool:
        """At an equilibrium, a field that starts at zero gets nothing but the others' round-off."""
        trial = self._trial
        if not trial.restarted:
            return False
        is_zero = trial.sizes[trial.slab.layout.differential_groups] == 0
        return bool(is_zero.any() and not is_zero.all())

    @property
    def _starts_off(self) -> bool:
        """Whether the rejections are for an error in the start, which no shorter step reduces."""
        controller = self.controller
        is_old = controller.rejections >= _OUTLASTS and controller.last_error < _OLD_RINGING
        return controller.is_futile and (is_old or not self._trial.restarted)

    @property
    def _inherited(self) -> float:
        """How many tolerances of such an error, or of ringing, the slab is to damp."""
        if self._starts_off and self._trial.slab.scheme.damping:
            return math.inf
        is_beginning = self._damping is not None and self._damping.is_beginning
        return _SEEN_AS * self._ringing.looked_at * is_beginning

    @property
    def _reads_time(self) -> bool:
        slab = self._trial.slab
        data = slab.constraints is not None and not slab.constraints.steady
        return bool(data or slab.operators.ports or slab.system.clocks())

    @property
    def _spacing(self) -> float:
        return self.duration / _SAMPLES or math.inf

    def _spacing_of_samples(self, error: float) -> float:
        """To find a pulse of an input or a narrow feature of a term; 0 if none can hide."""
        trial, slab = self._trial, self._trial.slab
        if not (self._reads_time or slab.may_hide_features):
            return 0.0
        # A leap over what looks featureless, where looking is cheap.
        is_leap = slab.tau > slab.t - trial.origin and self.controller.is_far_below(error)
        if is_leap and slab.may_hide_features and trial.solver.linear.is_small:
            return slab.tau / _SAMPLES
        # Radau's residual is seen at one end only, which can hide a jump as well as a pulse.
        is_blind = self._reads_time and slab.scheme.energy_damping == 1
        return self._spacing if slab.tau > slab.k * self._spacing or is_blind else 0.0
