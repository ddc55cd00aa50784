"""The choice of the next step. It needs no mesh."""

import math
from dataclasses import dataclass

import numpy as np

from ebm_dolfinx._types import EPSILON, TINY, Array, Indices

#: The step changes by powers of this factor, so that round-off, and with it the number of
#: ranks, has no say in the steps that a run takes.
_RUNG = 2**0.25
#: The error to aim at, as a fraction of the tolerance, so that few slabs are rejected.
_AIM = 0.5
#: The most rungs up and down after one slab, as the estimate holds only near its own step; and
#: those down after a failed solve or repeated rejections, where it is no guide.
_MOST_UP, _MOST_DOWN, _RETREAT = 9, -13, -8
#: Where a new step costs a factorisation, it is not shortened until its error is this fraction.
_HOLD_BELOW = 0.8
#: The first step is this fraction of the span, and of the time in which a field would double.
FIRST_FRACTION = 0.1
#: However fast the start, the first try is no shorter than this fraction of the span.
_NEGLIGIBLE_STEP = 1e-9
#: So many rejections in a row have cut the step by a factor of 1e20 and more.
_MOST_REJECTIONS = 40
#: A step must span this many roundings of t for its Gauss points to differ.
_LEAST_ROUNDINGS = 16
#: A span may exceed a whole number of steps by this fraction of one, which is round-off.
_SLACK = 1e-6


@dataclass
class Controller:
    """Accepts or rejects slabs, and proposes the next step. Errors are fractions of the tolerance.

    Attributes:
        order: The power of the step that the estimated error grows with.
        proposal: The next step; 0 until the first has been chosen.
        rejections: How many slabs in a row were rejected.
        most_up: The most rungs up. It falls with each rejection, and recovers slab by slab. So
            does the aim.
        is_erratic: Whether large errors are kinks or round-off, which say nothing of the next slab.
        layer: If the slab may begin with a transient that soon decays, the share of its error that
            is stiff. That hardly falls with the step, and says nothing of later slabs.
        forgone: The slabs that holding the step has cost since it last had the right length.
        has_grown: Whether the step was lengthened after the last rejection.
        regret: The slabs that lengthening it has wasted since that last succeeded. It is held
            until that has cost as much, since the estimate of an oscillation dips by orders of
            magnitude in each period.
        oscillates: Whether the model may, so that regret pays even if a new step has no price.
        last_error: That of the slab that was judged last.
    """

    order: int
    min_step: float = 0.0
    max_step: float = math.inf
    proposal: float = 0.0
    rejections: int = 0
    most_up: int = _MOST_UP
    is_erratic: bool = False
    layer: float | None = None
    forgone: float = 0.0
    has_grown: bool = False
    regret: float = 0.0
    oscillates: bool = False
    last_error: float = 0.0
    _was_futile: bool = False

    @property
    def is_futile(self) -> bool:
        """Whether the last of several rejections in a row has left the error as it was."""
        return self._was_futile and self.rejections > 0

    def choose_first(
        self, t: float, span: float, sizes: Array, rates: Array, differential: Indices
    ) -> None:
        """A step over which no field changes by more than a small fraction."""
        moving = differential & (sizes > 0) & (rates > 0)
        time_scale = np.min(sizes[moving] / rates[moving], initial=np.inf)
        wanted = min(
            FIRST_FRACTION * span, max(FIRST_FRACTION * time_scale, _NEGLIGIBLE_STEP * span)
        )
        self.proposal = max(
            span * _RUNG ** math.floor(math.log(wanted / span, _RUNG)), _shortest(t)
        )

    def step_within(self, span: float) -> float:
        """The next step: `span` is divided evenly, so that the same factors serve throughout."""
        wanted = min(max(self.proposal, self.min_step), self.max_step)
        return span / max(1, math.ceil(span / wanted - _SLACK))

    def end_within(self, t: float, end: float) -> float:
        """Where the next step from t ends."""
        step = self.step_within(end - t)
        return end if step == end - t else max(t + step, math.nextafter(t, end))

    def verdict(self, error: float, price: float) -> tuple[bool, int]:
        """Whether this error is acceptable, and by how many rungs the step should change.

        Args:
            price: What a change costs, in slabs. The step is held until that has cost as much.
        """
        clipped = min(max(error, TINY), 1 / TINY)
        aim = 1.0 if self.is_erratic else _AIM * (self.most_up + 1) / (_MOST_UP + 1)
        order = max(1.0, self.order * (1 - (self.layer or 0.0))) if error > 1 else self.order
        rungs = math.floor(math.log(aim / clipped, _RUNG) / order)
        if error > 1:
            return False, max(_MOST_DOWN, min(rungs, -1 if self.rejections < 2 else _RETREAT))
        self.forgone = self.forgone + 1 - _RUNG**-rungs if rungs > 0 else 0.0
        # The error varies by a rung from slab to slab. Beyond the most, waiting gains no more.
        gains_little = rungs <= 1 or (self.forgone < price and rungs < _MOST_UP)
        is_wary = self.rejections or self.forgone < self.regret
        if (price and gains_little and error < _HOLD_BELOW) or (is_wary and rungs > 0):
            return True, 0
        return True, min(rungs, self.most_up)

    def judge(self, tau: float, error: float, price: float, may_grow: bool = True) -> bool:
        """Whether to accept a slab of length tau. Either way, the next step is chosen."""
        if self.layer is not None:
            self.most_up, self.has_grown, self.regret = _MOST_UP, False, 0.0
        accepted, rungs = self.verdict(error, price)
        self._was_futile = not accepted and self.rejections > 1 and error > self.last_error / 2
        self.last_error = error
        if accepted:
            rungs = rungs if may_grow else min(rungs, 0)
            # A step that was cut short to land on a time says nothing against a longer one.
            longer = self.proposal if rungs >= 0 and not self.rejections else 0.0
            self.proposal, self.rejections = max(tau * _RUNG**rungs, longer), 0
            self.most_up = min(self.most_up + 1, _MOST_UP)
            self.forgone *= not rungs
            if rungs > 0:
                self.has_grown, self.regret = True, 0.0 if self.has_grown else self.regret
        else:
            if self.has_grown and (price or self.oscillates):
                # This slab is lost, and so are the changes of the step up and down.
                self.regret += 1 + 2 * price
            self.reject(tau, rungs)
        return accepted

    def is_far_below(self, error: float) -> bool:
        """Whether this error would let the step grow as fast as it may."""
        return bool(error * _RUNG ** (_MOST_UP * self.order) < _AIM)

    def headroom(self, span: float) -> float:
        """How many times longer the next step could be, were it not hard to solve; 0 if unknown."""
        if not 0 < self.last_error <= 1:
            return 0.0
        by_error = float((_AIM / self.last_error) ** (1 / self.order))
        return min(by_error, min(span, self.max_step) / self.step_within(span))

    def may_shorten(self, tau: float) -> bool:
        """Whether a slab that is hard to solve should rather be rejected."""
        return self.rejections < 2 and tau > 2 * self.min_step

    def reject_unsolved(self, tau: float) -> None:
        self.reject(tau, _RETREAT if self.rejections else _RETREAT // 2)

    def reject(self, tau: float, rungs: int) -> None:
        self.proposal = tau * _RUNG**rungs
        self.rejections += 1
        self.most_up, self.forgone, self.has_grown = self.most_up // 2, 0.0, False

    def is_stuck(self, t: float, tau: float) -> bool:
        """Whether, after a rejected slab of length tau, the steps are too short to go on."""
        at_limit = tau <= (1 + _SLACK) * self.min_step
        return at_limit or self.proposal < _shortest(t) or self.rejections > _MOST_REJECTIONS


def _shortest(t: float) -> float:
    return _LEAST_ROUNDINGS * EPSILON * abs(t)
