"""First guesses for a slab from the ones before it."""

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.stepping import tables
from ebm_dolfinx.system.layout import Layout


class Predictor:
    """Offers several guesses, and uses the kind that came closest on the last slab.

    Continuing the last polynomial is best on smooth solutions, but amplifies stiff modes that
    ring; repeating the last slab, or the one before it, does not.
    """

    def __init__(self, layout: Layout):
        self._layout = layout
        self.forget()

    def forget(self) -> None:
        self._past: list[tuple[float, Array]] = []
        self._guesses: dict[str, Array] = {}
        self._best = "repeat"

    def guess(self, tau: float) -> Array | None:
        if not self._past:
            return None
        last_tau, last = self._past[-1]
        ratio = round(tau / last_tau, 9)
        self._guesses = {"repeat": last, "continue": tables.extrapolation(len(last), ratio) @ last}
        equal = [x for step, x in self._past if abs(step / tau - 1) < 1e-6]
        if len(equal) == len(self._past) >= 2:
            self._guesses["linear"] = 2 * last - equal[-2]
        if len(equal) == len(self._past) >= 4:
            self._guesses["cubic"] = 4 * (last + equal[-3]) - 6 * equal[-2] - equal[-4]
            # Exact for a linear trend plus a mode that changes sign on each slab.
            self._guesses["alternating"] = 2 * equal[-2] - equal[-4]
        return self._guesses.get(self._best, self._guesses["continue" if ratio < 2 else "repeat"])

    def record(self, tau: float, x: Array) -> None:
        """Collective."""
        if self._guesses:
            sizes, *misses = self._layout.peaks(x, *(x - g for g in self._guesses.values()))
            scores = (np.array(misses) / (sizes + 1e-280)).sum(axis=1)
            self._best = list(self._guesses)[int(scores.argmin())]
        self._past = [*self._past[-3:], (tau, x)]
