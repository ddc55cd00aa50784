"""The error of a slab, from the residual of the differential equation at its ends."""

from typing import NamedTuple

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab

#: An error counts as ringing if filtering out the stiff modes leaves less than this share of it.
_STIFF = 0.3


class Estimate(NamedTuple):
    """Shares of the tolerance.

    Attributes:
        error: What this slab adds to the error at its end.
        ringing: What stiff modes carry on from earlier slabs, which no shorter step removes.
    """

    error: float
    ringing: float = 0.0


def order(k: int) -> int:
    """The power of the step that the estimate grows with."""
    return min(2 * k, k + 2)


def estimate(slab: Slab, linear: LinearSolver, x: Array, weights: Array, first: bool) -> Estimate:
    """It takes two or three solves of spatial size with the factors at hand. Collective.

    The residual is orthogonal to degree k - 1, so it is mostly the Legendre modes k and k + 1,
    which its values at the two ends separate. A solve turns each into an error of the state, and
    a second solve keeps only the slow part of that.

    - Mode k + 1 is the error that the slab adds to stiff components.
    - Mode k is the error within the slab. For slow components the error at its end is smaller by
      (tau / time scale)^(k - 1). For stiff ones it is ringing, unless the slab is a `first` one.
    - Radau IIA leaves no residual at the end and no ringing, so one mode gives both errors.

    Args:
        weights: 1 over the tolerance of each owned unknown.
    """
    layout, k = slab.layout, slab.k

    def shares(*vectors: Array) -> list[float]:
        peaks = layout.peaks(*(vector * weights for vector in vectors)).max(axis=1)
        return [np.inf if np.isnan(peak) else peak for peak in peaks.tolist()]

    is_radau = slab.scheme.energy_damping == 1
    points = slab.points(tables.ends(k, 1 if is_radau else 2), layout.with_ghosts(x))
    residuals = slab.pointwise(points)
    if not is_radau:
        residuals = np.array([[(-1) ** k, 1], [-((-1) ** k), 1]]) / 2 @ residuals
    errors = [linear.response(residual, weights) for residual in residuals]
    slow = linear.slow_part(errors[0], weights)
    top = (slab.tau * np.sqrt(2 * k + 1) * tables.integration(k)[-1, -1]) * x[-1]
    last = errors[0] - slow if is_radau else errors[1]
    whole, within, added, top_share = shares(errors[0], slow, last, top)
    ringing = whole if not is_radau and within < _STIFF * whole else 0.0
    within = whole if first and not is_radau else min(whole, within)
    discount = (within / top_share if within < top_share else 1.0) ** (k - 1)
    return Estimate(max(within * discount, added), ringing)


def missed_input(
    slab: Slab, linear: LinearSolver, x: Array, weights: Array, spacing: float
) -> float:
    """The error from what happens between the slab's Gauss points, sampled at most `spacing` apart.

    The residual's mean should vanish under any accurate rule. Collective.
    """
    layout, local = slab.layout, slab.layout.with_ghosts(x)
    mean = np.zeros(layout.size)
    for rule in tables.panels(slab.k, spacing / slab.tau):
        mean += rule.weights @ slab.pointwise(slab.points(rule, local))
    error = linear.response(mean, weights) / linear.shift
    return float(np.nan_to_num(layout.peaks(error * weights).max(), nan=np.inf))
