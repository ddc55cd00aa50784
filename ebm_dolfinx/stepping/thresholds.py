"""Errors that a linearised estimate cannot see, in a model that has a threshold.

While a diode blocks or a body sticks, the Jacobian makes any force look harmless. A slab might
span whole periods of an input, and never meet the threshold.
"""

import math

import numpy as np
import numpy.typing as npt

from ebm_dolfinx._compiled.vectors import combined, greatest
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import TINY, Array
from ebm_dolfinx.linear import filters
from ebm_dolfinx.slab import tables
from ebm_dolfinx.stepping.estimate import at_the_ends
from ebm_dolfinx.stepping.load_peaks import LoadPeaks
from ebm_dolfinx.stepping.trial import Trial
from ebm_dolfinx.system.protocol import Points

#: A correction is tried at this many times its length. A stale Jacobian does not understate it so.
_MARGIN = 4.0
#: And at these shares of that, since a law may fall again beyond the root, as friction does.
_SHORTER = 0.1 ** np.arange(1, 9)
#: Near a threshold, the polynomial misses more than this fraction of some field's x.
_ROUGH = 0.03
#: Rows whose residual keeps its sign must cause this share of the correction. Otherwise round-off
#: would decide where H is flat, and the power vanishes.
_MATTERS = 0.01
#: A residual that does not fall along its correction counts as so many tolerances.
_UNBOUNDED = 1e3


class Thresholds:
    """All methods are collective."""

    def __init__(self, trial: Trial, rtol: float):
        self._trial, self._slab, self._rtol = trial, trial.slab, rtol
        self.loads = LoadPeaks(trial.slab)
        is_driven = bool(self._slab.operators.ports or self._slab.system.clocks())
        self._has_driven_z3 = is_driven and any(b.kind == "z3" for b in self._slab.layout.blocks)

    def error(self, x: Array, weights: Array, of_x: Array, spacing: float) -> float:
        """In tolerances, once the slab's usual error has been estimated.

        Args:
            weights, of_x: 1 over the tolerance of the state, and of z3 and the efforts.
        """
        slab, linear, polynomial = self._slab, self._trial.solver.linear, self._trial.polynomial
        # No tolerance holds z3 to its loads, and even a polynomial term may rectify what it misses.
        may_rectify = self._has_driven_z3 and not slab.is_linear
        if not (slab.may_hide_features or slab.system.bounds or may_rectify):
            return 0.0
        assert polynomial is not None
        k, count, step = slab.k, len(polynomial) - slab.k, filters.shift(linear) * slab.tau
        scale = np.where(weights > 0, step * weights, of_x)
        # Radau's one further mode holds half of the error at the start.
        changes = combined(tables.ends(k + count, count).value[:, k:], polynomial[k:], 2 / count)
        misses, sizes = slab.layout.peaks(changes, x, weights=scale).tolist()
        looks_harmless = max(misses) * _MARGIN < 1
        is_suspect = looks_harmless or any(a > _ROUGH * b for a, b in zip(misses, sizes))
        missed, turned = self.loads.missed(x, spacing)
        # Within a slab, x has half the order that the state has at its end.
        strict, loose = sorted((math.sqrt(self._rtol), _ROUGH))
        error = missed / (strict if is_suspect else loose)
        if error > 1 or not (is_suspect and slab.may_hide_features):
            return error
        error = max(error, self._probed(at_the_ends(slab, x, count), changes, scale))
        if error <= 1 and turned > self._rtol and (looks_harmless or linear.is_small):
            points = slab.points(tables.gauss(k, 2 * k + 1), slab.layout.with_ghosts(x))
            changes = filters.response(linear, slab.pointwise(points), weights) / -step
            error = max(error, self._probed(points, changes, scale))
        return error

    def _probed(self, points: Points, changes: Array, scale: Array) -> float:
        """Moves each point along its correction of x, by a tolerance or more. The error, or 0.

        The power of the residual must change its sign on the way. If it does not, a term has lost
        the slope that the Jacobian gave it, and the secant tells the error.
        """
        slab, linear, layout = self._slab, self._trial.solver.linear, self._slab.layout
        step, count = filters.shift(linear) * slab.tau, len(changes)
        sizes = [greatest(peaks) for peaks in layout.peaks(*changes, weights=scale)]
        lengths = [max(_MARGIN, 1 / (size + TINY)) for size in sizes]
        residuals, powers = self._moved(
            points, changes, [*range(count)] * 2, [0.0] * count + lengths
        )
        for i, (before, after) in enumerate(zip(powers, powers[count:])):
            if not (before < 0 and -math.inf < after < 0):
                continue
            kept = residuals[i] * (np.sign(residuals[i]) == np.sign(residuals[count + i]))
            caused = filters.response(linear, kept, scale / step)
            if not layout.weighted_peak(caused, scale / step) > _MATTERS * sizes[i]:
                continue
            if max(self._moved(points, changes, [i] * len(_SHORTER), lengths[i] * _SHORTER)[1]) < 0:
                return 1 / max(1 - after / before, 1 / _UNBOUNDED)
        return 0.0

    def _moved(
        self, points: Points, changes: Array, chosen: list[int], lengths: npt.ArrayLike
    ) -> tuple[Array, list[float]]:
        """The residual at these points, so many corrections on, and its power along them."""
        slab, step = self._slab, filters.shift(self._trial.solver.linear) * self._slab.tau
        state, effort, times, changes = (each.take(chosen, axis=0) for each in (*points, changes))
        moves = slab.layout.with_ghosts(changes) * np.reshape(lengths, (-1, 1))
        try:
            residuals = slab.pointwise(Points(state + step * moves, effort + moves, times))
        except (ValueError, ArithmeticError):
            # The user's function need not be defined there.
            residuals = np.zeros_like(changes)
        return residuals, total(slab.layout.comm, np.vecdot(residuals, changes)).tolist()
