"""First guesses for a slab from the ones before it."""

from typing import Any

import numpy as np

from ebm_dolfinx._compiled.step import closest, least_squares
from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.sparse import product
from ebm_dolfinx.system.layout import Layout

#: How many slabs a learned guess is made from.
_DEPTH = 3
#: After this many wins in a row, the learned guess meets the others only once in as many slabs.
_SETTLED = 8
#: Steps that agree to this many digits count as equal, and share their tables.
_DIGITS = 6
#: Beyond this many times its length, a slab's rates and their round-off are no guide at all.
_REACH = 16


class Predictor:
    """Offers several guesses, and uses the kind that came closest on the last slab. Collective.

    Continuing the last polynomial suits smooth solutions, but amplifies stiff modes that ring.
    At equal steps, the combination of earlier slabs that best gave the last one follows both.
    """

    def __init__(self, layout: Layout, learns: bool = True):
        self._layout, self._depth = layout, _DEPTH * learns
        self.forget()

    def forget(self) -> None:
        self._tau = 0.0
        #: The coefficients of the last slabs of length `_tau`, one below the other.
        self._past = np.zeros((0, self._layout.size))
        self._last: Array | None = None
        self._guesses: dict[str, Array] = {}
        self._best, self._wins = "repeat", 0

    def memory(self) -> tuple[dict[str, Any], list[Array]]:
        """Plain data and owned vectors. They are all that it knows, unless it `learns`."""
        return {"tau": self._tau, "best": self._best}, [] if self._last is None else [*self._last]

    def recall(self, memory: dict[str, Any], vectors: list[Array]) -> None:
        if vectors:
            self.record(memory["tau"], np.array(vectors))
            self._best = memory["best"]

    def guess(self, tau: float, at_rest: Array) -> Array:
        """`at_rest` if the past says nothing of a slab this long."""
        if (last := self._last) is None or tau > _REACH * self._tau:
            self._guesses = {}
            return at_rest
        ratio = round(tau / self._tau, _DIGITS)
        if ratio == 1 and self._wins >= _SETTLED and self._wins % _SETTLED and self._depth:
            self._guesses = {}
            return self._learned(len(last))
        continued = combined(tables.extrapolation(len(last), ratio), last)
        self._guesses = {"repeat": last, "continue": continued}
        if ratio == 1 and len(self._past) > len(last):
            self._guesses["learned"] = self._learned(len(last))
        if self._best == "repeat" and len(self._past) == 2 * len(last):
            self._best = "learned"
        return self._guesses.get(self._best, last)

    def record(self, tau: float, x: Array) -> None:
        peaks = self._layout.peaks(x, *[x - guess for guess in self._guesses.values()])
        if self._guesses:
            # The others follow the state, and a multiplier may be nothing but round-off.
            of_state = peaks.compress(self._layout.differential_groups, axis=1)
            self._best = list(self._guesses)[closest(of_state, TINY)]
        kept = (
            self._past[-_DEPTH * len(x) :]
            if self._depth and self._tau and round(tau / self._tau, _DIGITS) == 1
            else x[:0]
        )
        self._wins = self._wins + 1 if self._best == "learned" and len(kept) else 0
        self._past = np.concatenate([kept, x]) if len(kept) else x
        self._last, self._tau, self._sizes = x, tau, peaks[0]

    def _learned(self, k: int) -> Array:
        weighted = self._past / (self._sizes + TINY)[self._layout.group]
        gram = total(self._layout.comm, product(weighted, weighted[:-k]))
        # The past slabs may be alike to within round-off.
        weights = least_squares(gram, NOISE_MARGIN**2 * EPSILON, TINY)
        return self._past[-k:] if weights is None else combined(weights, self._past[k:])
