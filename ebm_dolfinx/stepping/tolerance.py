"""The error that an adaptive step may leave in each field."""

from dataclasses import dataclass

import numpy as np

from ebm_dolfinx._types import EPSILON, TINY, Array

#: No error below this share of a field can be told from round-off.
_LEAST_RTOL = 20 * EPSILON
#: A rejected slab may be far off, so only this share of a field's size in it is believed.
_CREDIT = 0.01
#: A field that exceeds its past by this factor within one slab is growing from nothing.
_GROWTH = 1.5


@dataclass
class Tolerance:
    """Turns the sizes of the groups into their tolerances.

    Attributes:
        atol: None makes `rtol` relative to the largest size that each field has had.
        foreseen: The size of each group in rejected slabs, which gives a scale to a field that
            grows from zero.
    """

    rtol: float
    atol: float | None
    foreseen: Array

    def of(self, sizes: Array, history: Array) -> Array:
        scale = np.maximum(sizes, history) if self.atol is None else sizes
        growing = sizes > _GROWTH * history
        scale = np.maximum(scale, self.foreseen * (growing | (self.atol is None)))
        return np.asarray((self.atol or 0.0) + max(self.rtol, _LEAST_RTOL) * scale + TINY)

    def foresee(self, sizes: Array) -> None:
        self.foreseen = np.maximum(self.foreseen, _CREDIT * sizes)
