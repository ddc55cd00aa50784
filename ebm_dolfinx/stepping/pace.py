"""Notices an adaptive run, or a fixed step, that stagnates. It needs no mesh."""

from dataclasses import dataclass

from ebm_dolfinx._errors import warn
from ebm_dolfinx.slab.failure import SlabFailure

#: The pace is judged over this many slabs, which outlasts the passage of a kink or a jump.
_WINDOW = 100
#: Solves that defeat the plain iteration are dear, so this many end a window early.
_MOST_HARD = 10
#: No run ends that still needs this many steps.
_HOPELESS = 1e7
#: Steps that grow by less than this factor from window to window are not recovering.
_RECOVERY = 1.5
#: A slab that moves the state by fewer tolerances than this is not short for its accuracy.
_STANDSTILL = 10.0
#: With this many rejections in a window, the steps are not short by the user's choice.
_STRUGGLE = 10
#: Without such signs, a run gets this many windows to recover, as after a relaxation jump.
_PATIENCE = 20
#: Steps below this share of the elapsed time are closing in on a singularity.
_VANISHING = 1e-9
#: The pace within a fixed step is judged over this many iterations: a few slabs that resist.
_EFFORT_WINDOW = 500
#: A fixed step of this many iterations costs what a whole run should.
_DEAR = 5000
#: Steps crawl if so many in a row stay within a factor of the first, and a run takes so many.
_CRAWLING_SLABS, _CRAWLING_GROWTH, _CRAWLING_RUN = 32, 4.0, 1e5

PENALTY_CURE = "write a stiff one-sided penalty as `bounds` or `rate_bounds`, or pass damping=1"


class Pace:
    """Ends a run that chatters or stalls, and warns of one that is merely too long."""

    def __init__(self) -> None:
        self._last_step, self._slow_windows = 0.0, 0
        self._begin_window()

    def note(
        self, tau: float, elapsed: float, left: float, motion: float, rejections: int, hard: int = 0
    ) -> None:
        """Take in an accepted slab, which moved the state by `motion` tolerances.

        Args:
            rejections, hard: How many tries it took besides, and how many defeated the iteration.
        """
        self._slabs += 1
        self._covered += tau
        self._rejections += rejections
        self._still += motion < _STANDSTILL
        self._hard += hard
        if self._slabs < _WINDOW and self._hard < _MOST_HARD:
            return
        step = self._covered / self._slabs
        needed = left / step
        is_slow = needed > _HOPELESS and step < _RECOVERY * self._last_step
        chatters = self._rejections + self._hard >= _STRUGGLE and self._still > self._slabs / 2
        self._slow_windows = self._slow_windows + 1 if is_slow else 0
        self._last_step = step
        self._begin_window()
        outlook = f"the steps stay near {step:.1e}, so the run would need {needed:.0e} more"
        stalls = self._slow_windows >= _PATIENCE and step < _VANISHING * elapsed
        if is_slow and (chatters or stalls):
            raise SlabFailure(
                f"{outlook}, as when the solution blows up or a term switches back and forth. "
                "Smooth a discontinuous term, as with tanh(v / 1e-6) for sign(v)"
            )
        if self._slow_windows == _PATIENCE:
            warn(f"After a time of {elapsed:g}, {outlook}. Loosen the tolerance or end sooner.")

    def _begin_window(self) -> None:
        self._slabs, self._covered, self._rejections, self._still, self._hard = 0, 0.0, 0, 0, 0


@dataclass
class Crawl:
    """Counts slabs that stay far shorter than the run. The fields are what a checkpoint holds."""

    slabs: int = 0
    step: float = 0.0

    def note(self, tau: float, duration: float) -> None:
        if tau * _CRAWLING_RUN > duration or tau > _CRAWLING_GROWTH * self.step:
            self.slabs, self.step = 0, tau
        self.slabs += 1

    @property
    def is_due(self) -> bool:
        """Whether to try a far longer slab. Each try doubles the wait for the next."""
        return self.slabs >= _CRAWLING_SLABS and self.slabs.bit_count() == 1


class Effort:
    """Ends a fixed step whose shorter slabs stagnate at a kink, and warns of any that is dear.

    Args:
        iterations: The run's count at the step's start.
    """

    def __init__(self, t: float, end: float, iterations: int):
        self._start, self._end, self._first = t, end, iterations
        self._t, self._iterations, self._has_warned = t, iterations, False

    def note(self, t: float, iterations: int, meets_kinks: bool) -> None:
        """Take in the time that has been reached, and the run's count."""
        if iterations - self._iterations < _EFFORT_WINDOW or t >= self._end:
            return
        needed = (iterations - self._iterations) * (self._end - t) / (t - self._t)
        self._t, self._iterations, spent = t, iterations, iterations - self._first
        if meets_kinks and min(spent, needed) > _DEAR:
            raise SlabFailure(
                f"they stagnate at a kink of H, and would need {needed:.0e} more iterations; "
                f"{PENALTY_CURE}",
                at_kink=True,
            )
        if max(spent, meets_kinks * needed) > _DEAR and not self._has_warned:
            self._has_warned = True
            cure = PENALTY_CURE if meets_kinks else "take shorter steps, or pass `rtol`"
            warn(
                f"The step from t = {self._start:g} is being taken as shorter slabs, which have "
                f"got to t = {t:g} in {spent} iterations; {cure}."
            )
