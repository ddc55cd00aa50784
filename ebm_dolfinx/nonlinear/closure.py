"""Closes the balance of an iterate that is accurate enough, but not solved to the last digit.

The defect is one number, the residual tested with x, so one scalar removes it: the length of the
last correction. A move along that keeps every linear equation that the iteration had already met,
such as that of mass, and stays within the tolerance. Since the number is the residual's
and not the ledger's, it hides no fault of the model.
"""

from collections.abc import Callable

from ebm_dolfinx._types import NOISE_MARGIN

#: The defect is nearly linear in the length, so more evaluations than this mean that it is noise.
_MOST_EVALUATIONS = 5


def closing_length(
    defect: Callable[[float], float], before: float, after: float, target: float, reach: float = 1.0
) -> float | None:
    """The length near 1 at which the defect is below `target`, or None if there is none.

    Args:
        before, after: The defects at the lengths 0 and 1.
        reach: How far from 1 the length may be, and the iterate still within its tolerance.
    """
    if abs(after) <= target:
        return 1.0
    if not abs(after) <= reach * abs(before - after):
        return None
    lengths, values = [0.0, 1.0], [before, after]
    length = before / (before - after)
    for _ in range(_MOST_EVALUATIONS):
        value = defect(length)
        if abs(value) <= target:
            return length
        if not abs(value) < abs(values[-1]) / 2 or length in lengths:
            # After it has fallen once, only its own round-off stops it.
            return lengths[-1] if len(lengths) > 2 and value == value else None
        lengths, values = [*lengths[-2:], length], [*values[-2:], value]
        length = _root_of_parabola(lengths, values)
        # What the parabola leaves is cubic in the correction.
        if NOISE_MARGIN * abs(value) * (value / after) ** 2 <= target and abs(length - 1) <= 1:
            return length
    return None


def _root_of_parabola(at: list[float], values: list[float]) -> float:
    """The root next to the last of three points, to second order."""
    slopes = [(values[i + 1] - values[i]) / (at[i + 1] - at[i]) for i in (0, 1)]
    curvature = (slopes[1] - slopes[0]) / (at[2] - at[0])
    slope = slopes[1] + curvature * (at[2] - at[1])
    move = -values[2] / slope
    return at[2] + move - curvature * move**2 / slope
