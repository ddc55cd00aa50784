"""A bar in a terminal, or occasional lines in a log."""

import sys
import time

from mpi4py import MPI

from ebm_dolfinx.stepping.solution import Step

#: Seconds between updates.
_BAR_INTERVAL, _LINE_INTERVAL = 0.2, 30.0


class Progress:
    """Prints to standard error, on the first rank only.

    Args:
        wanted: None stays silent until the run has lasted long enough to wonder about.
    """

    def __init__(self, comm: MPI.Comm, wanted: bool | None, first: float, now: float, last: float):
        # Ranks that each solve a copy of a model would all be the first.
        rank = comm.rank if comm.size > 1 else MPI.COMM_WORLD.rank
        self._is_on = wanted is not False and rank == 0
        self._is_bar = sys.stderr.isatty()
        self._first, self._from, self._last = first, now, last
        self._started = time.monotonic()
        self._next = self._started + (0.0 if wanted else 1.0 if self._is_bar else _LINE_INTERVAL)
        self._latest: Step | None = None
        self._shown: Step | None = None

    def update(self, step: Step) -> None:
        self._latest = step
        if self._is_on and time.monotonic() >= self._next:
            self._show(step)

    def close(self) -> None:
        if self._shown is not None and self._latest is not None:
            if self._shown is not self._latest:
                self._show(self._latest)
            if self._is_bar:
                print(file=sys.stderr)

    def _show(self, step: Step) -> None:
        now, share = time.monotonic(), (step.t - self._first) / (self._last - self._first)
        self._shown = step
        self._next = now + (_BAR_INTERVAL if self._is_bar else _LINE_INTERVAL)
        left = (now - self._started) * (self._last - step.t) / (step.t - self._from)
        text = f"{share:4.0%} t={step.t:<9.4g} dt={step.dt:<8.2g} H={step.energy:<12.6g}"
        if self._is_bar:
            text = f"\r[{'#' * round(20 * share):20}]{text} {left:.0f} s left\x1b[K"
        else:
            text = f"{text} defect={step.defect:.1e} step {step.index}, {left:.0f} s left\n"
        print(text, end="", file=sys.stderr, flush=True)
