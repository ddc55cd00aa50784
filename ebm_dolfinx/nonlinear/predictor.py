"""First guesses for a slab from the ones before it."""

from typing import Any

import numpy as np

from ebm_dolfinx._compiled.step import closest, least_squares, scaled_products
from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.system.layout import Layout

#: How many slabs a learned guess is made from.
_DEPTH = 3
#: After this many wins in a row, the learned guess meets the others only once in as many slabs.
_SETTLED = 8
#: Steps that agree to one part in so many count as equal, and share their tables.
_PARTS = 1e6
#: Beyond this many times its length, a slab's rates and their round-off are no guide at all.
_REACH = 16
#: Two kinds of guess. Any other is a count of the terms of the last polynomial's Taylor series.
_REPEATED, _LEARNED = 0, -1


class Predictor:
    """Offers several guesses, and uses the kind that came closest on the last slab. Collective.

    The whole series of the last polynomial suits short steps, and fewer terms suit long ones. Each
    amplifies stiff modes that ring. At equal steps, the combination of earlier slabs that best gave
    the last one follows those too.
    """

    def __init__(self, layout: Layout, learns: bool = True):
        self._layout, self._depth = layout, _DEPTH * learns
        self.forget()

    def forget(self) -> None:
        self._tau = 0.0
        #: The coefficients of the last slabs of length `_tau`, one below the other.
        self._past = np.zeros((0, self._layout.size))
        self._last: Array | None = None
        self._offered: Array | None = None
        self._best, self._wins = _REPEATED, 0

    def memory(self) -> tuple[dict[str, Any], list[Array]]:
        """Plain data and owned vectors. They are all that it knows, unless it `learns`."""
        return {"tau": self._tau, "best": self._best}, [] if self._last is None else [*self._last]

    def recall(self, memory: dict[str, Any], vectors: list[Array]) -> None:
        if vectors:
            self._tau, self._last, best = memory["tau"], np.array(vectors), memory["best"]
            # Some files name the kind.
            self._best = {"repeat": _REPEATED, "continue": len(vectors)}.get(best, best)

    def guess(self, tau: float, at_rest: Array) -> Array:
        """`at_rest` if the past says nothing of a slab this long."""
        last, k, self._offered = self._last, len(at_rest), None
        if last is None or tau > _REACH * self._tau:
            return at_rest
        ratio = self._ratio(tau)
        if ratio == 1 and len(self._past) > k:
            self._offered = self._learned(k)
            if self._best == _LEARNED or (self._best == _REPEATED and len(self._past) == 2 * k):
                return self._offered
        terms = min(max(self._best, _REPEATED), len(last))
        return combined(tables.extrapolation(k, len(last), ratio)[0][terms], last)

    def record(self, tau: float, x: Array, polynomial: Array | None = None) -> None:
        """Take in an accepted slab, and its `polynomial` if more of its modes are known."""
        ratio = self._ratio(tau)
        is_settled = ratio == 1 and self._wins >= _SETTLED and self._wins % _SETTLED
        if self._last is not None and ratio <= _REACH and not is_settled:
            self._best = self._closest(self._last, ratio, x)
        if self._depth:
            kept = self._past[-_DEPTH * len(x) :] if ratio == 1 else x[:0]
            self._wins = self._wins + 1 if self._best == _LEARNED and len(kept) else 0
            self._past, self._sizes = np.concatenate([kept, x]), self._layout.peaks(x)[0] + TINY
        self._last, self._tau = x if polynomial is None else polynomial, tau

    def _ratio(self, tau: float) -> float:
        if tau == self._tau:
            return 1.0
        return (_PARTS * tau / self._tau + 0.5) // 1 / _PARTS if self._tau else np.inf

    def _closest(self, last: Array, ratio: float, x: Array) -> int:
        """By the miss at the slab's end, where it is largest."""
        at_end = tables.ends(len(x)).value[1]
        series, end = tables.extrapolation(len(x), len(last), ratio)[1], combined(at_end, x)
        misses = [*combined(series, last, -1.0, end)]
        if self._offered is not None:
            misses.append(combined(at_end, self._offered, -1.0, end))
        # The others follow the state, and a multiplier may be nothing but round-off.
        peaks = self._layout.peaks(x, *misses).compress(self._layout.differential_groups, axis=1)
        best = closest(peaks, TINY)
        return best if best < len(series) else _LEARNED

    def _learned(self, k: int) -> Array:
        layout, past = self._layout, self._past
        gram = total(layout.comm, scaled_products(past, len(past) - k, self._sizes, layout.group))
        # The past slabs may be alike to within round-off.
        weights = least_squares(gram, NOISE_MARGIN**2 * EPSILON, TINY)
        return past[-k:] if weights is None else combined(weights, past[k:])
