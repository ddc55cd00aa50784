"""Measures the corrections on one slab."""

from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.convergence import Scales
from ebm_dolfinx.slab.equations import Slab


class Correction(NamedTuple):
    """A Newton correction, its peak in each group, and the peaks of the corrected x.

    Attributes:
        share: Its largest entry, as a share of the error that the caller allows.
    """

    vector: Array
    peaks: Array
    sizes: Array
    share: float = 0.0


class CorrectionNorm:
    """Brings vectors to the numbers that `Scales` judges. All methods are collective.

    Args:
        allowed: 1 over the error that may be left in each owned unknown, if the caller has one.
    """

    def __init__(self, slab: Slab, linear: LinearSolver, scales: Scales, allowed: Array | None):
        self._slab, self._linear, self._layout, self.scales = slab, linear, slab.layout, scales
        self._allowed = allowed

    def measure(self, x: Array, vector: Array) -> Correction:
        if self._allowed is None:
            return Correction(vector, *self._layout.peaks(vector, x + vector))
        peaks, sizes, shares = self._layout.peaks(vector, x + vector, vector * self._allowed)
        return Correction(vector, peaks, sizes, float(shares.max()))

    def error(self, correction: Correction) -> float:
        return self.scales.error(correction.peaks, correction.sizes)

    def weights(self, sizes: Array) -> Array:
        """1 over the scale of each owned unknown."""
        return np.asarray((1 / self.scales.of(sizes))[self._layout.group])

    def euclidean(self, vector: Array, sizes: Array) -> float:
        weighted = vector * self.weights(sizes)
        return float(np.sqrt(total(self._layout.comm, np.array([np.vdot(weighted, weighted)]))[0]))

    def defect(self, x: Array, residual: Array) -> float:
        """What an iterate's residual adds to the defect of the balance."""
        return self._slab.tau * float(total(self._layout.comm, np.array([np.vdot(x, residual)]))[0])

    def sample_noise(self, x: Array) -> Array:
        """Push a residual of round-off size through the linear solver, once."""
        if self.scales.noise is None:
            assert self._linear.jacobian is not None
            residual = self._slab.round_off(x, self._linear.jacobian)
            response = self._layout.peaks(self._linear.solve(residual))[0]
            self.scales.noise = np.nan_to_num(response, posinf=0.0)
        return self.scales.noise

    def is_round_off(self, x: Array, correction: Correction) -> bool:
        self.sample_noise(x)
        return self.scales.is_round_off(correction.peaks, correction.sizes)

    def is_negligible(self, correction: Correction, level: float) -> bool:
        return self.scales.is_negligible(correction.peaks, correction.sizes, level)
