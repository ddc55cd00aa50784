"""When a checkpoint is due."""

import time
from datetime import timedelta

#: Open MPI kills this many seconds after its SIGTERM, so a longer slab may not be left in time.
_GRACE = 1.0
#: Checkpoints that nobody asked for may take this share of the time.
_UNASKED_SHARE = 0.05


class Schedule:
    """Due at the chosen interval, and after a slow slab. It judges by this rank's clock."""

    def __init__(self, every: int | timedelta):
        self._every = every
        self._saved_at = self._slab_began = time.monotonic()
        self._cost = 0.0

    def after(self, index: int) -> tuple[bool, bool]:
        """Whether the interval is over, and whether this slab was slow. Ask once for each."""
        now = time.monotonic()
        duration, self._slab_began = now - self._slab_began, now
        was_slow = duration > max(_GRACE, self._cost / _UNASKED_SHARE)
        if isinstance(self._every, timedelta):
            return now - self._saved_at >= self._every.total_seconds(), was_slow
        return index % self._every == 0, was_slow

    def note_saved(self, was_due: bool) -> None:
        now = time.monotonic()
        if was_due:
            self._saved_at = now
        else:
            self._cost = now - self._slab_began
        self._slab_began = now
