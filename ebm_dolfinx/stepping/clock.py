"""Times that differ only by round-off."""

import math

#: Sums of thousands of steps err by up to this share of t.
_ROUNDING = 1e-12
#: Over this share of a step nothing happens that its scheme could resolve.
_NEGLIGIBLE = 1e-9


def same_instant(first: float, second: float, step: float) -> bool:
    """Whether two times are one, in a run whose steps are about `step` long there.

    Both tests are needed: late in Unix time, a real step is within the rounding of t.
    """
    gap = abs(first - second)
    return math.isfinite(gap) and gap <= min(_ROUNDING * abs(first), _NEGLIGIBLE * step)


def shared_step(tau: float, last: float, t: float, elapsed: float) -> float:
    """`last` if tau differs from it only by the rounding of the times, so that they share factors.

    The difference is lost time, so it must be round-off for the time that has elapsed too.
    """
    rounding = 4 * min(math.ulp(abs(t) + tau), max(math.ulp(elapsed + tau), _ROUNDING * tau))
    return last if abs(tau - last) <= min(rounding, 10 * _NEGLIGIBLE * tau) else tau
