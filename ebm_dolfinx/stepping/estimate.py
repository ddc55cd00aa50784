"""The error of a slab, from the residual of the differential equation at its ends."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._compiled.step import larger_magnitude
from ebm_dolfinx._compiled.vectors import combined, greatest
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import filters
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.system.protocol import Points

#: From this fraction of the tolerance on, ringing adds up. A costly slab is left up to all of it.
_RINGING = 0.1
#: A filter that leaves this fraction of an error has met stiff modes; it halves slow ones.
_STIFF = 0.8
#: So many filters bring any slow error within a slab below the tolerance.
_MOST_FILTERS = 12
#: A slab with a kink is sampled this many times k, which is finer than its own rule.
_KINK_SAMPLES = 6
#: At a kink that rule misses more than this share of the usual estimate. Elsewhere it is far less.
_KINK_SHARE = 1e-4
#: Stiff modes feed back all of their error, so no mode is weighted less than this.
_LEAST_WEIGHT = 0.5
#: For an even k and for an odd one, maps the values at the two ends to the modes k and k + 1.
_MODES = [np.array([[sign, 1], [-sign, 1]]) / 2 for sign in (1, -1)]


class Estimate(NamedTuple):
    """What a slab adds to the error at its end, as a fraction of the tolerance.

    Attributes:
        fast: The error within the slab, less its slowest part.
        by_entry: The error itself, for each owned unknown.
        polynomial: The coefficients of x, and the next one or two that the true solution has.
        stiff_share: That of `fast` in the error within the slab.
    """

    error: float
    fast: Array
    by_entry: Array
    polynomial: Array
    stiff_share: float


def order(k: int) -> int:
    """The power of the step that the estimate grows with."""
    return min(2 * k, k + 2)


def estimate(
    slab: Slab, linear: LinearSolver, x: Array, weights: Array, first: bool, inherited: float
) -> Estimate:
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
        inherited: So many tolerances of stiff error may lie in its start, for the slab to damp.
    """
    layout, k = slab.layout, slab.k
    is_radau = slab.scheme.energy_damping == 1
    errors = _modes(slab, linear, x, weights)
    slow = filters.slow_part(linear, errors[0], weights)
    fast = errors[0] - slow
    last = fast if is_radau else errors[1]
    peaks = layout.peaks(errors[0], slow, fast, last, x[-1], weights=weights)
    whole, within, stiff, added, top_size = map(greatest, peaks)
    top_size *= slab.tau * math.sqrt(2 * k + 1) * tables.integration(k).item(-1)
    within = whole if first and not is_radau else min(whole, within)
    discount = (within / top_size if within < top_size else 1.0) ** (k - 1)
    error, counts = within * discount, not inherited
    by_entry = larger_magnitude(slow, discount, last, counts)
    further = combined(_further_modes(k, is_radau), errors, 1 / (filters.shift(linear) * slab.tau))
    polynomial, share = np.concatenate([x, further]), stiff / whole if stiff < whole else 1.0
    return Estimate(max(error, added / (1 + inherited)), fast, by_entry, polynomial, share)


@functools.cache
def _further_modes(k: int, is_radau: bool) -> Array:
    """Maps the errors of x at the ends, as `_modes` has them, to the coefficients that it lacks."""
    sizes = np.sqrt([2 * k + 1, 2 * k + 3])
    return np.array([[-((-1) ** k) / 2 / sizes[0]]]) if is_radau else np.diag(-1 / sizes)


def rings(slab: Slab, linear: LinearSolver, x: Array, fast: Array, weights: Array) -> bool:
    """Whether an undamped slab has enough error in stiff modes to be solved again. Collective.

    A velocity follows the true rate of Dirichlet data, and a displacement its polynomial. Either
    seems to ring by the other measure, so only what exceeds their difference counts.
    """
    level = _RINGING if linear.is_small else 1.0
    if not _is_stiff(slab, linear, fast, weights, level):
        return False
    if slab.data_gaps is None:
        return True
    other = _modes(slab, linear, x, weights, true_rates=True)[0]
    doubt = other - filters.slow_part(linear, other, weights) - fast
    return _is_stiff(
        slab, linear, other, weights, level + slab.layout.weighted_peak(doubt, weights)
    )


def _is_stiff(slab: Slab, linear: LinearSolver, error: Array, weights: Array, level: float) -> bool:
    size = slab.layout.weighted_peak(error, weights)
    for _ in range(_MOST_FILTERS):
        if not size > level:
            break
        error = error - filters.slow_part(linear, error, weights)
        before, size = size, slab.layout.weighted_peak(error, weights)
        if size > max(_STIFF * before, level):
            return True
    return False


def stiff_part(linear: LinearSolver, error: Array, weights: Array) -> Array:
    """Of an error within a slab. Collective."""
    for _ in range(_MOST_FILTERS):
        error = error - filters.slow_part(linear, error, weights)
    return error


def at_kinks(slab: Slab, linear: LinearSolver, x: Array, weights: Array, usual: float) -> float:
    """For an H with kinks, a dearer estimate in place of the `usual` one. Collective.

    A kink leaves a large error within the slab. Of that, the end gets only the error of the
    quadrature, and what the dynamics feeds back k times or more. That leaves out how the
    Jacobian varies, so it is not for a slab whose samples show no kink.
    """
    between = missed(slab, linear, x, weights, slab.tau / (_KINK_SAMPLES * slab.k), moments=1)
    if not _KINK_SHARE * usual < between < usual:
        return usual
    size, shift = np.zeros_like(weights), filters.shift(linear)
    for mode, error in enumerate(_modes(slab, linear, x, weights), slab.k):
        mode -= slab.scheme.energy_damping == 1
        for _ in range(mode):
            error = error - filters.slow_part(linear, error, weights)
        # Legendre's mode m picks the m-th term of the exponential, with this weight.
        weight = math.factorial(mode) / math.factorial(2 * mode + 1) / shift ** (mode + 1)
        size += min(1.0, max(weight, _LEAST_WEIGHT)) * np.abs(error)
    return min(usual, between + slab.layout.weighted_peak(size, weights))


def _modes(
    slab: Slab, linear: LinearSolver, x: Array, weights: Array, true_rates: bool = False
) -> Array:
    """The errors of the state from the residual's modes k and k + 1, or from Radau's one.

    Args:
        true_rates: Whether Dirichlet data has its own rate at the ends, not its polynomial's.
    """
    is_radau = slab.scheme.energy_damping == 1
    residuals = slab.pointwise(at_the_ends(slab, x, 1 if is_radau else 2, true_rates))
    if not is_radau:
        residuals = combined(_MODES[slab.k % 2], residuals)
    return filters.response(linear, residuals, weights)


def at_the_ends(slab: Slab, x: Array, count: int, true_rates: bool = False) -> Points:
    layout = slab.layout
    points = slab.points(tables.ends(slab.k, count), layout.with_ghosts(x))
    if slab.data_gaps is not None:
        # The solves hold the boundary still, so its own gap would show as a stiff layer beside it.
        gaps = layout.with_ghosts(slab.data_gaps[:count])
        points.effort[:] += gaps if true_rates else gaps * ~layout.differential
    return points


def missed(
    slab: Slab, linear: LinearSolver, x: Array, weights: Array, spacing: float, moments: int = 2
) -> float:
    """The error from what happens between the slab's Gauss points, sampled at most `spacing` apart.

    The residual's mean should vanish under any accurate rule. The forces of a wall that is passed
    through cancel in the mean, so its first moment must not depend on the rule either. Collective.
    """
    layout, local = slab.layout, slab.layout.with_ghosts(x)
    loads_alone = slab.is_smooth_but_for_loads

    def moments_by(rule: tables.Rule) -> Array:
        tests = np.array([rule.weights, rule.weights * (2 * rule.nodes - 1)])[:moments]
        if loads_alone:
            return slab.loads(rule, tests)
        return combined(tests, slab.pointwise(slab.points(rule, local)))

    found = sum(map(moments_by, tables.panels(slab.k, spacing / slab.tau, layout.global_size)))
    assert isinstance(found, np.ndarray)
    if loads_alone:
        found[0] -= moments_by(slab.scheme.flow_rule)[0]
    if moments > 1:
        found[1] -= moments_by(tables.gauss(slab.k, 2 * slab.k + 2))[1]
    error = filters.response(linear, found, weights)
    return layout.weighted_peak(error, weights) / filters.shift(linear)
