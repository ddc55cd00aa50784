"""Where functions first fall to zero within a slab. Times are fractions of that slab."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq, minimize_scalar

from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array

#: The samples are doubled until they are this many, if a zero may hide between them.
_MOST_SAMPLES = 64


class Fall(NamedTuple):
    """A function is positive at `before`, zero at `t`, and not positive at `after`."""

    before: float
    t: float
    after: float


class Scan:
    """Samples several functions at Chebyshev points, and where their interpolants turn.

    NaN counts as negative, since a slab may leave the domain of a function once that is zero.

    Args:
        values: Maps a time to the value of each function.
        degree: That of the functions which the first samples must resolve.
        noise, blur: The round-off of each function, and that of time.

    Attributes:
        swing: How much each function varies over the slab.
        level: How close to zero each one can be brought.
    """

    def __init__(self, values: Callable[[float], Array], degree: int, noise: Array, blur: float):
        self._values, count = functools.cache(values), degree + 2
        while True:
            self._times, to_series = _chebyshev(count)
            table = np.array([self._values(t) for t in self._times])
            is_finite = np.isfinite(table)
            self.swing = np.ptp(np.where(is_finite, table, 0.0), axis=0) + TINY
            table = np.where(is_finite, table, np.where(table > 0, self.swing, -self.swing))
            self.level = NOISE_MARGIN * (noise + self.swing * (NOISE_MARGIN * EPSILON + blur))
            self._series = to_series @ table
            # At a kink the coefficients fall as the square of their number, and the error as it.
            self._error = count * np.abs(self._series[-2:]).sum(axis=0)
            may_hide = self._error > np.maximum(np.abs(table).min(axis=0), count * self.level)
            if count >= _MOST_SAMPLES or not may_hide.any():
                return
            count *= 2

    def fall(self, i: int, was_positive: bool, least: float) -> tuple[Fall | None, bool]:
        """The first fall of function i, and whether it has been positive by the end.

        Args:
            least: It counts as positive once it exceeds this.
        """

        def value(t: float) -> float:
            # The root finder must not stop within a stretch of zeros.
            found = float(self._values(t)[i])
            return min(found, 1 / TINY) if found > 0 else -min(1 / TINY, max(TINY, -found))

        before = None
        for t in self._telling_times(i, value):
            if was_positive and value(t) <= 0:
                if before is None:
                    return Fall(t, t, t), True
                closest = EPSILON * (t - before)
                return Fall(before, brentq(value, before, t, xtol=closest, disp=False), t), True
            before, was_positive = t, was_positive or value(t) > least
        if was_positive and value(1.0) <= self.level[i]:
            return Fall(self._times[-2], 1.0, 1.0), True
        return None, was_positive

    def _telling_times(self, i: int, value: Callable[[float], float]) -> list[float]:
        series, error = self._series[:, i], self._error[i]
        if abs(series[0]) > np.abs(series[1:]).sum() + error + self.level[i]:
            return self._times
        slope = chebyshev.chebder(chebyshev.chebtrim(series, self.level[i]))
        turns = [
            (1 + float(r.real)) / 2 for r in chebyshev.chebroots(slope) if not r.imag and abs(r) < 1
        ]
        times = sorted({*self._times, *turns})
        for left, middle, right in list(zip([times[0], *times], times, [*times[1:], times[-1]])):
            sides = value(left), value(right)
            if 0 < value(middle) <= min(*sides, error) and value(middle) < max(sides):
                times.append(_lowest(value, left, right))
        return sorted(set(times))


@functools.cache
def _chebyshev(degree: int) -> tuple[list[float], Array]:
    """The points, with both ends, and the map from values there to coefficients."""
    nodes = -np.cos(np.pi * np.arange(degree + 1) / degree)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    return ((1 + nodes) / 2).tolist(), np.asarray(to_series, dtype=np.float64)


def _lowest(value: Callable[[float], float], left: float, right: float) -> float:
    found = minimize_scalar(
        lambda fraction: value(left + fraction * (right - left)),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": math.sqrt(EPSILON)},
    )
    return left + float(found.x) * (right - left)
