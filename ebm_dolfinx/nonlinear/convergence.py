"""When a slab counts as solved: field by field, relative to that field's size."""

from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.slab.equations import Slab

#: The default for the error left in x, relative to x.
TOLERANCE = 2e-14


class Correction(NamedTuple):
    """A Newton correction, its peak in each group, and the peaks of the corrected x."""

    vector: Array
    peaks: Array
    sizes: Array


class Yardstick:
    """Measures the corrections on one slab. Collective.

    Attributes:
        noise: For each group, how far round-off in the residual moves x; None until needed.
    """

    def __init__(self, slab: Slab, linear: LinearSolver, state_sizes: Array, history: Array):
        """`state_sizes` are the peaks of the slab's start, and `history` those of the whole run."""
        self._slab, self._linear, self._layout = slab, linear, slab.layout
        per_time = np.where(self._layout.differential_groups, 1 / slab.time_scale, 0.0)
        # A change of rate that cannot alter the state's last digit does not matter.
        self._floor = 0.01 * state_sizes * per_time + 1e-280
        self._history = history * np.where(self._layout.differential_groups, per_time, 1.0)
        self.noise: Array | None = None

    def measure(self, x: Array, vector: Array) -> Correction:
        peaks, sizes = self._layout.peaks(vector, x + vector)
        return Correction(vector, peaks, sizes)

    def scales(self, sizes: Array) -> Array:
        """The sizes, raised where a field is so small that it is mostly round-off."""
        scales = sizes + self._floor
        return scales if self.noise is None else scales + 1e12 * self.noise

    def error(self, correction: Correction, sizes: Array | None = None) -> float:
        scales = self.scales(correction.sizes if sizes is None else sizes)
        error = float((correction.peaks / scales).max())
        return error if error == error else np.inf

    def norm(self, vector: Array, sizes: Array) -> float:
        weighted = vector / self.scales(sizes)[self._layout.group]
        return float(np.sqrt(total(self._layout.comm, np.array([np.vdot(weighted, weighted)]))[0]))

    def find_noise(self, x: Array) -> Array:
        """Push a residual of round-off size through the linear solver."""
        if self.noise is None:
            assert self._linear.jacobian is not None
            residual = self._slab.round_off(x, self._linear.jacobian)
            response = self._layout.peaks(self._linear.solve(residual))[0]
            self.noise = np.nan_to_num(response, posinf=0.0)
        return self.noise

    def is_round_off(self, x: Array, correction: Correction) -> bool:
        """Whether a correction that has stopped shrinking is as small as it can get."""
        bound = TOLERANCE * (correction.sizes + self._floor) + 8 * self.find_noise(x)
        # Noise as large as every field is a sign of a singular or wildly wrong Jacobian.
        sizes = correction.sizes + 100 * self._floor
        sane = (correction.peaks <= 1e-6 * sizes)[sizes > 1e-270]
        return bool((correction.peaks <= bound).all() and (sane.any() or not sane.size))

    def is_negligible(self, correction: Correction, level: float) -> bool:
        """Whether it is below `level` times the largest size that each field has ever had."""
        bound = level * (correction.sizes + self._history) + 1e-280
        return bool(
            (correction.peaks <= bound + 8 * (0 if self.noise is None else self.noise)).all()
        )
