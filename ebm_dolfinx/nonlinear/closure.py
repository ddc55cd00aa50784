"""Closes the balance of an iterate that is accurate enough, but not solved to the last digit.

The defect is one number, the residual tested with x, so one scalar removes it: the length of the
last correction. A move along that keeps every linear equation that the iteration had already met,
such as that of mass, and stays within the tolerance. Since the number is the residual's
and not the ledger's, it hides no fault of the model.
"""

import math
from collections.abc import Callable

from ebm_dolfinx._types import NOISE_MARGIN

#: The defect is nearly linear in the length, so more evaluations than this mean that it is noise.
_MOST_EVALUATIONS = 5


def closing_length(
    defect: Callable[[float], float],
    before: float,
    after: float,
    target: float,
    reach: float = 1.0,
    may_trust: bool = True,
) -> float | None:
    """The length near 1 at which the defect is below `target`, or None if there is none.

    Args:
        before, after: The defects at the lengths 0 and 1.
        reach: How far from 1 the length may be, and the iterate still within its tolerance.
        may_trust: Whether it may return a length that it has not tried.
    """
    if abs(after) <= target:
        return 1.0
    if not abs(after) <= reach * abs(before - after):
        return None
    lengths, values = [0.0, 1.0], [before, after]
    length, has_fallen = before / (before - after), False
    for _ in range(_MOST_EVALUATIONS):
        value = defect(length)
        if abs(value) <= target:
            return length
        falls = abs(value) < abs(values[-1]) / 2
        # A large correction bends the defect, so that the secant may gain little.
        if length in lengths or not (falls or len(lengths) == 2):
            # After it has fallen once, only its own round-off stops it.
            return lengths[-1] if has_fallen and value == value else None
        lengths, values, has_fallen = [*lengths[-2:], length], [*values[-2:], value], falls
        if not abs((length := _root_of_parabola(lengths, values)) - 1) <= reach:
            return None
        # What the parabola leaves is cubic in the correction.
        left = NOISE_MARGIN * abs(value) * (value / after) ** 2
        if may_trust and left <= target and abs(length - 1) <= 1:
            return length
    return None


def _root_of_parabola(at: list[float], values: list[float]) -> float:
    """The root next to the last of three points, or NaN."""
    slopes = [(values[i + 1] - values[i]) / (at[i + 1] - at[i]) for i in (0, 1)]
    curvature = (slopes[1] - slopes[0]) / (at[2] - at[0])
    if not (slope := slopes[1] + curvature * (at[2] - at[1])):
        return math.nan
    move = -values[2] / slope
    discriminant = 1 + 4 * curvature / slope * move
    return at[2] + 2 * move / (1 + math.sqrt(discriminant)) if discriminant >= 0 else math.nan
