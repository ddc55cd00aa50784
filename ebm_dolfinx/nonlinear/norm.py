"""Measures the corrections and the residuals on one slab."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._compiled.vectors import greatest, inner, is_finite
from ebm_dolfinx._parallel import total_of
from ebm_dolfinx._types import NOISE_MARGIN, TINY, Array
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.convergence import LOST_DIGITS, Scales, is_falling
from ebm_dolfinx.nonlinear.lost_digits import LostDigits
from ebm_dolfinx.slab.equations import Slab


class Iterate(NamedTuple):
    x: Array
    residual: Array


class Allowed(NamedTuple):
    """The error that an iteration may leave.

    Attributes:
        weights: 1 over that in each owned unknown.
        share: This share of a field's own x is always allowed, since the field may have no past.
        coming: For each group that is foreseen to grow far beyond its past, a size; else 0.
    """

    weights: Array
    share: float
    coming: Array | None = None


class Correction(NamedTuple):
    """A Newton correction, the corrected x, and the peak of either in each group.

    Attributes:
        weighted: Its largest entry, relative to the error that the caller allows.
        by_group: The same for each group, if the caller allows any.
    """

    vector: Array
    moved: Array
    peaks: Array
    sizes: Array
    weighted: float = 0.0
    by_group: Sequence[float] = ()


@dataclass(eq=False)
class Norm:
    """Brings vectors to the numbers that `Scales` judges. All methods are collective.

    Attributes:
        allowed: 1 over the error that may be left in each owned unknown, if the caller has one.
        share: As in `Allowed`, or 0.
        residual_noise: The round-off in each group of the residual, as last sampled. It is updated
            in place, to serve the next slabs too.
    """

    slab: Slab
    linear: LinearSolver
    lost_digits: LostDigits
    scales: Scales
    allowed: Array | None
    residual_noise: Array
    share: float = 0.0

    def measure(self, x: Array, vector: Array) -> Correction:
        layout, moved = self.slab.layout, x + vector
        if self.allowed is None:
            found = layout.peaks(vector, moved)
            return Correction(vector, moved, found[0], found[1])
        found = layout.peaks(vector, moved, vector * self.allowed)
        peaks, weighted = found[0], found[2]
        if self.share:
            # The entries of a lumped field have a tolerance each.
            own = np.fmin(weighted, peaks / (self.share * found[1] + TINY))
            weighted = np.where(layout.separate_groups & layout.differential_groups, weighted, own)
        if self.scales.noise is not None:
            # A multiplier that is zero has nothing but its round-off to be measured against.
            weighted *= layout.differential_groups | (peaks > NOISE_MARGIN * self.scales.noise)
        return Correction(vector, moved, peaks, found[1], greatest(weighted), weighted.tolist())

    def is_limited_by_noise(self) -> bool:
        """Whether the round-off that was sampled reaches the error that the state is allowed."""
        layout, noise = self.slab.layout, self.scales.noise
        if noise is None or self.allowed is None:
            return False
        relative = NOISE_MARGIN * noise * layout.peaks(self.allowed)[0]
        return bool((relative > 1)[layout.differential_groups].any())

    def error(self, correction: Correction) -> float:
        return self.scales.error(correction.peaks, correction.sizes)

    def weights(self, sizes: Array) -> Array:
        """1 over the scale of each owned unknown."""
        return np.asarray((1 / self.scales.of(sizes))[self.slab.layout.group])

    def euclidean(self, vector: Array, sizes: Array) -> float:
        weighted = vector * self.weights(sizes)
        return float(np.sqrt(self.power(weighted, weighted)))

    def power(self, x: Array, residual: Array) -> float:
        """Row i pairs with unknown i, so this has one unit whatever the fields' are."""
        return total_of(self.slab.layout.comm, inner(x, residual))

    def confirms(self, x: Array, residuals: Sequence[Array]) -> bool:
        """Whether the last of these residuals, which is that of x, bears out small corrections."""
        peaks = self.slab.layout.peaks(*residuals)
        if is_falling(peaks, self.residual_noise):
            return True
        self.residual_noise[:] = np.nan_to_num(self.slab.layout.peaks(self._round_off(x))[0])
        return is_falling(peaks, self.residual_noise)

    def response_to_noise(self, x: Array, seed: int = 0) -> Array:
        """How far a residual of round-off size moves each owned unknown."""
        response = self.linear.solve(self._round_off(x, seed))
        return np.nan_to_num(np.abs(response).max(axis=0), posinf=0.0)

    def sample_noise(self, x: Array) -> Array:
        """The same for each group, once."""
        if self.scales.noise is None:
            self.scales.noise = self.slab.layout.peaks(self.response_to_noise(x))[0]
        return self.scales.noise

    def is_round_off(self, x: Array, correction: Correction) -> bool:
        self.sample_noise(x)
        return self.scales.is_round_off(correction.peaks, correction.sizes)

    def is_lost_in_a_term(self, correction: Correction) -> bool:
        """Whether digits that a term loses explain a correction, and the residual after it."""
        slab, x, peaks = self.slab, correction.moved, self.slab.layout.peaks
        if not is_finite(correction.sizes):
            return False
        if (lost := self.lost_digits.sample(x, self.error(correction) < LOST_DIGITS)) is None:
            return False
        noise = peaks(lost.response)[0] + self.sample_noise(x)
        if not self.scales.is_within(correction.peaks, correction.sizes, noise):
            return False
        # At a wild iterate the round-off is huge too, but the residual is far beyond it.
        change = slab.residual(x + lost.response) - lost.residual
        left, spread, *noises = peaks(lost.residual, change, lost.error, self._round_off(x))
        # Corrections are inexact, so their noise spreads to the equations that lose nothing.
        return bool((left <= NOISE_MARGIN * (sum(noises) + spread * ~lost.groups)).all())

    def _round_off(self, x: Array, seed: int = 0) -> Array:
        assert self.linear.jacobian is not None
        return self.slab.round_off(x, self.linear.jacobian, seed)
