"""Errors that a linearised estimate cannot see, in a model whose terms are no polynomials.

While a diode blocks or a body sticks, the Jacobian makes any force look harmless. A slab might
span whole periods of an input, and never meet the threshold.
"""

import math

import numpy as np

from ebm_dolfinx._compiled.vectors import combined, greatest
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import TINY, Array
from ebm_dolfinx.linear import filters
from ebm_dolfinx.slab import tables
from ebm_dolfinx.stepping.estimate import at_the_ends
from ebm_dolfinx.stepping.load_peaks import LoadPeaks
from ebm_dolfinx.stepping.trial import Trial
from ebm_dolfinx.system.protocol import Points

#: An error below this fraction of the tolerance may be small only by the Jacobian. A stale one
#: does not understate it so much.
_HARMLESS = 0.25
#: Rows whose residual keeps its sign must cause this share of the correction. Otherwise round-off
#: would decide where H is flat, and the power vanishes.
_MATTERS = 0.01
#: A residual that does not fall along its correction counts as so many tolerances.
_UNBOUNDED = 1e3


class Thresholds:
    """All methods are collective."""

    def __init__(self, trial: Trial, rtol: float):
        self._trial, self._slab, self.loads = trial, trial.slab, LoadPeaks(trial.slab, rtol)

    def error(self, x: Array, weights: Array, of_x: Array, spacing: float) -> float:
        """In tolerances, once the slab's usual error has been estimated.

        Args:
            weights, of_x: 1 over the tolerance of the state, and of z3 and the efforts.
        """
        slab, linear, polynomial = self._slab, self._trial.solver.linear, self._trial.polynomial
        if not slab.may_hide_features:
            return 0.0
        error, turns = self.loads.missed(x, spacing)
        if error > 1:
            return error
        assert polynomial is not None
        k, count, step = slab.k, len(polynomial) - slab.k, filters.shift(linear) * slab.tau
        scale = np.where(weights > 0, step * weights, of_x)
        # Radau's one further mode holds half of the error at the start.
        changes = combined(tables.ends(k + count, count).value[:, k:], polynomial[k:], 2 / count)
        if sizes := self._harmless(changes, scale):
            error = max(error, self._probed(at_the_ends(slab, x, count), changes, sizes, scale))
        if turns:
            points = slab.points(tables.gauss(k, 2 * k + 1), slab.layout.with_ghosts(x))
            changes = filters.response(linear, slab.pointwise(points), weights) / -step
            if sizes := self._harmless(changes, scale):
                error = max(error, self._probed(points, changes, sizes, scale))
        return error

    def _harmless(self, changes: Array, scale: Array) -> dict[int, float]:
        """The points whose correction of x looks so, with its size in tolerances."""
        sizes = enumerate(map(greatest, self._slab.layout.peaks(*changes, weights=scale)))
        return {i: size for i, size in sizes if TINY < size < _HARMLESS}

    def _probed(
        self, points: Points, changes: Array, sizes: dict[int, float], scale: Array
    ) -> float:
        """Moves each point along its correction by a whole tolerance, and gives the error or 0.

        The power of the residual must then have changed its sign. If it has not, a term has lost
        the slope that the Jacobian gave it, and the secant tells the error.
        """
        slab, linear, layout = self._slab, self._trial.solver.linear, self._slab.layout
        step, worst = filters.shift(linear) * slab.tau, 0.0
        moves = np.array([changes[i] / size for i, size in sizes.items()])
        state, effort, times = (each.take([*sizes] * 2, axis=0) for each in points)
        local = layout.with_ghosts(moves)
        state[len(moves) :] += step * local
        effort[len(moves) :] += local
        try:
            residuals = slab.pointwise(Points(state, effort, times)).reshape(2, *moves.shape)
        except (ValueError, ArithmeticError):
            # The user's function need not be defined there.
            return 0.0
        powers = total(layout.comm, (residuals * moves).sum(axis=2)).T.tolist()
        for i, ((before, after), size) in enumerate(zip(powers, sizes.values())):
            if not (before < 0 and -math.inf < after < 0):
                continue
            kept = residuals[0, i] * (np.sign(residuals[0, i]) == np.sign(residuals[1, i]))
            caused = filters.response(linear, kept, scale / step)
            if layout.weighted_peak(caused, scale / step) > _MATTERS * size:
                worst = max(worst, 1 / max(1 - after / before, 1 / _UNBOUNDED))
        return worst
