"""An instability that grows from a seed below the tolerance.

No estimate of the error sees it, and a step that is long beside its time scale does not let it
grow. But its error grows with it. So while the Jacobian shows that a small motion is unstable, the
tolerance is taken relative to that motion.
"""

from collections.abc import Callable

import numpy as np

from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._parallel import total, total_of
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array
from ebm_dolfinx.linear import filters
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab

#: A field that a slab moves by more than this fraction of its size is followed by the tolerance.
_SMALL = 0.01
#: Rates that change by less than this fraction within a slab are resolved, even if they grow.
_RESOLVED = 0.25
#: So many Arnoldi steps part the fastest growth from a broad band of slower ones.
_ARNOLDI_STEPS = 8
#: Arnoldi's method ends on a remainder below this share. A larger one may be all that the weights
#: show of a wave's other field, and the filter would enlarge it again.
_EXHAUSTED = 1e-11
#: The filter removes a motion that a constraint dictates, but for round-off of either sign.
_REMOVED = 1e-11
#: Of a constraint that turns within the slab, it leaves up to this much.
_TURNED = 0.01


class Growth:
    """All methods are collective.

    Attributes:
        rate: Of the exponential growth; 0 if none is known.
        fraction: The size of the growing motion, relative to what the tolerance is taken of.
    """

    def __init__(self, slab: Slab, linear: LinearSolver, rtol: float):
        self._slab, self._linear, self._rtol = slab, linear, rtol
        self.rate, self.fraction = 0.0, 1.0
        self._stable_tau, self._stable_speed = 0.0, np.zeros(len(slab.layout.group_names))

    def follow(self, x: Array, before: Array, weights: Array, noise: Callable[[], Array]) -> None:
        """Take in the x of an attempt, and the mean x of the slab `before` it.

        Args:
            weights: 1 over the tolerance of each owned unknown.
            noise: Gives the round-off of x.
        """
        slab, layout = self._slab, self._slab.layout
        speed = self._rtol * layout.peaks(x, weights=weights)[0]
        self._stable_speed = np.minimum(self._stable_speed, speed)
        is_longer = slab.tau > 2 * self._stable_tau
        if not self.rate and not any(
            0 < own * slab.tau < _SMALL and (is_longer or own > 2 * stable)
            for own, stable in zip(speed.tolist(), self._stable_speed.tolist())
        ):
            return
        rates = combined(tables.ends(slab.k).value, x) if slab.k > 1 else (before, x[0])
        peaks = layout.peaks(*rates, rates[1] - rates[0], x[1:], weights=weights)
        first, last, change, higher = self._rtol * peaks
        grows = last > first
        if not (self.rate and grows.any()):
            bends = np.maximum(change, higher)
            is_small = (speed > 0) & (speed * slab.tau < _SMALL)
            grows = is_small & (last > (1 - _RESOLVED) * first) & (bends > _RESOLVED * speed)
            self.rate, self.fraction = 0.0, 1.0
            if not grows.any():
                return
            self._stable_tau, self._stable_speed = slab.tau, speed
            rate = self._growth_rate(x.sum(axis=0) * grows[layout.group], weights)
            if rate:
                round_off = layout.peaks(noise(), weights=weights)[0]
                grows &= speed > NOISE_MARGIN * self._rtol * round_off
            self.rate = rate * bool(grows.any())
        if self.rate:
            self._stable_tau = 0.0
            self.fraction = min(1.0, float(speed[grows].min()) / self.rate)
            self.rate *= self.fraction < 1
            if slab.k > 1 and 0 < (exponent := self.rate * slab.tau) < _RESOLVED:
                # What grows far faster, as from rest, is driven, and would shrink with the slab.
                grows &= last - first < first * exponent / _RESOLVED
                self.fraction = float(speed[grows].min(initial=self.rate)) / self.rate

    def _growth_rate(self, motion: Array, weights: Array) -> float:
        """The greatest that is proven among the modes of this motion, by Arnoldi's method; or 0."""
        comm, linear = self._slab.layout.comm, self._linear
        basis, hessenberg = [motion * weights], np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
        basis[0] /= np.sqrt(total_of(comm, basis[0] @ basis[0])) + TINY
        for i in range(_ARNOLDI_STEPS):
            change = np.divide(basis[i], weights, out=np.zeros_like(motion), where=weights > 0)
            image = filters.slow_part(linear, change, weights) * weights
            for _ in range(2):
                products = total(comm, np.array(basis) @ image)
                image -= products @ np.array(basis)
                hessenberg[: i + 1, i] += products
            hessenberg[i + 1, i] = left = np.sqrt(total_of(comm, image @ image))
            if not _EXHAUSTED * np.abs(hessenberg[:, i]).max() < left < np.inf:
                break
            basis.append(image / left)
        if not np.isfinite(hessenberg).all():
            return 0.0
        values, vectors = np.linalg.eig(hessenberg[: i + 1, : i + 1])
        # The filter is far from normal where the weights ill suit a wave's two fields. A Ritz value
        # is then off by its residual times a condition number, which the projection understates.
        conditions = np.linalg.norm(np.linalg.pinv(vectors, rcond=0.0), axis=1) ** 2
        residuals = conditions * left * np.abs(vectors[-1])
        radii = NOISE_MARGIN * (residuals + np.sqrt(EPSILON) * np.abs(values)) + _REMOVED
        around = values[:, None] + radii[:, None] * np.exp(0.25j * np.pi * np.arange(8))
        # A wide circle may pass around the stable modes, whose factors run from 0 to 1.
        is_clear = radii < np.minimum(np.abs(values), np.abs(values - 1))
        if self._slab.has_nonlinear_constraints:
            is_clear &= np.abs(values) > _TURNED
        is_proven = (self._exponents(around).real > 0).all(axis=1) & is_clear
        assert linear.jacobian is not None
        found = np.abs(self._exponents(values[is_proven])) / linear.jacobian.tau
        return float(found.max(initial=0.0))

    def _exponents(self, factors: Array) -> Array:
        """The least stable z = tau * eigenvalue of the modes that `slow_part` scales by these."""
        shift, values = filters.shift(self._linear), np.linalg.eigvals(self._slab.scheme.matrix)
        value = values[values.real.argmax()]
        if not (value.imag and value.real == shift):
            return np.asarray((1 - 1 / factors) / shift)
        # The factor is the real part of 1 / (1 - value z), which takes each value twice.
        square, middle = factors * abs(value) ** 2, shift * (factors - 0.5)
        spread = np.sqrt(middle**2 - square * (factors - 1) + 0j)
        first, second = (middle + spread) / square, (middle - spread) / square
        return np.where(first.real < second.real, first, second)
