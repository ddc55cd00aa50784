"""Newton's method with a line search, for slabs on which a kept Jacobian fails.

The size of the residual is no guide: it depends on the units, and for a p-Laplacian with p < 2 it
lets a vanishing gradient flip its sign for ever. A step counts if it shrinks the next correction.
Where the Jacobian is far off, as at a kink or an infinite slope, the power <F, d> of the residual
along the correction d tells how far to go: for a monotone r and a convex H it rises through zero.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._types import EPSILON, Array
from ebm_dolfinx.nonlinear import convergence
from ebm_dolfinx.nonlinear.chord import Equations
from ebm_dolfinx.nonlinear.norm import Correction, Iterate, Norm
from ebm_dolfinx.slab.failure import SlabFailure

#: A step of length s must shrink the correction by s times this, or the power to this fraction.
_DESCENT = 0.25
#: Backtracking has failed when a step must be cut to less than this length.
_SHORTEST = 1e-4
#: The correction at a trial point is only compared, so a Krylov solve to this accuracy will do.
_TRIAL_RTOL = 1e-2
#: Enough trials to bracket a length 60 orders from 1, and then to bisect it to three digits.
_MOST_TRIALS = 24


class _Move(NamedTuple):
    """Where a line search has ended, and the correction there if it has found that."""

    to: Iterate
    length: float
    following: Correction | None = None


def newton(
    equations: Equations, norm: Norm, tolerance: float, start: Iterate, sizes: Array
) -> Array:
    """The solution, or `SlabFailure`. Collective."""
    scales, linear, (x, residual) = norm.scales, norm.linear, start
    residuals, errors = deque([residual], maxlen=3), list[float]()
    while True:
        linear.renew(x, true=True)
        if scales.noise is not None:
            scales.noise = None
            norm.sample_noise(x)
        step = norm.measure(x, linear.newton_correction(x, residual, scales.of(sizes)))
        if not np.isfinite(step.sizes).all():
            raise SlabFailure("the Newton correction is NaN or infinite")
        sizes = np.maximum(step.sizes, step.peaks)
        errors.append(norm.error(step))
        if errors[-1] <= tolerance and norm.confirms(x, residuals):
            return step.moved
        move = _backtrack(equations, norm, x, step, sizes, 1.0, 1.0)
        if move is None:
            if norm.is_round_off(x, step) and norm.confirms(x, residuals):
                return x + step.vector / 2
            if norm.is_lost_in_a_term(step):
                return step.moved
            move = _power_search(equations, norm, Iterate(x, residual), step.vector)
            move = move or _backtrack(equations, norm, x, step, sizes, 0.5, _SHORTEST)
            # The search has measured the distance to a root, which no Jacobian can fake.
            distance = step.peaks * max(1.0, move.length if move else 1.0)
            earlier = min(errors[:-_MOST_TRIALS], default=np.inf)
            is_stuck = move is None or convergence.has_stalled([earlier, min(errors)])
            level = convergence.LOST_DIGITS if is_stuck else tolerance
            if scales.is_negligible(distance, step.sizes, level):
                norm.residual_noise[:] = norm.slab.layout.peaks(residual)[0]
                return x if move is None else move.to.x
            if move is None:
                raise SlabFailure("the line search of Newton's method makes no progress")
        x, residual = move.to
        residuals.append(residual)
        equations.count_iteration()
        # Newton's rate holds only where it has become quadratic.
        if move.following and move.length == 1 and errors[-1] ** 2 < tolerance:
            is_done = convergence.is_converged([errors[-1], norm.error(move.following)], tolerance)
            if is_done and norm.confirms(x, residuals):
                return x + move.following.vector


def _backtrack(
    equations: Equations,
    norm: Norm,
    x: Array,
    step: Correction,
    sizes: Array,
    length: float,
    shortest: float,
) -> _Move | None:
    """Halve the length until the correction, with the same Jacobian, has shrunk."""
    while length >= shortest:
        moved = x + length * step.vector
        if (residual := equations.evaluate(moved)) is not None:
            following = -norm.linear.solve(residual, norm.scales.of(sizes), _TRIAL_RTOL)
            limit = (1 - _DESCENT * length) * norm.euclidean(step.vector, sizes)
            if norm.euclidean(following, sizes) <= limit:
                return _Move(Iterate(moved, residual), length, norm.measure(moved, following))
        length /= 2
    return None


def _power_search(
    equations: Equations, norm: Norm, start: Iterate, direction: Array
) -> _Move | None:
    """The length, short or long, at which the power has all but vanished. It takes no solve."""
    first = norm.power(direction, start.residual)
    if not first < 0:
        return None
    low, high, length, factor = 0.0, math.inf, 1.0, 2.0
    for _ in range(_MOST_TRIALS):
        moved = start.x + length * direction
        residual = equations.evaluate(moved)
        left = math.nan if residual is None else norm.power(direction, residual) / first
        if residual is not None and abs(left) <= _DESCENT:
            return _Move(Iterate(moved, residual), length)
        if left > 1 + math.sqrt(EPSILON) and high == math.inf:
            # The slab is not monotone along this line, and a root far out would be a spurious one.
            return None
        low, high = (length, high) if left > 0 else (low, length)
        if low and high < math.inf:
            length = math.sqrt(low * high)
        else:
            length, factor = low * factor or high / factor, min(factor**2, 1 / EPSILON)
    return None
