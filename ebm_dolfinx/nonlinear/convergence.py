"""When a slab counts as solved, and when an iteration is given up. It needs no mesh.

The error is judged on corrections, group by group, since a residual's norm depends on the units.
But a Jacobian that is far too large makes any correction small. So the residual must confirm them:
each group of it is compared with its own past.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._compiled.step import has_fallen, masked
from ebm_dolfinx._compiled.vectors import greatest
from ebm_dolfinx._types import NOISE_MARGIN, TINY, Array, Indices

#: The default for the error left in x, relative to x: what the balance needs to be round-off.
TOLERANCE = 2e-14
#: If a term loses digits, no step may help. An iteration that makes no more headway below this
#: fraction of a field's size has likely found what can be found.
LOST_DIGITS = 1e-9
#: A better rate than this is luck, and is not extrapolated.
BEST_RATE = 1e-4
#: Above this rate an iteration has stalled, and says little of the error that is left.
STALLED_RATE = 0.5
#: Corrections that have grown this much beyond their least are diverging.
_DIVERGENCE = 4.0
#: A change of rate below this fraction of state / tau cannot alter the state's last digits.
_STATE_FRACTION = 0.01
#: A field within this factor of its own round-off is measured against that round-off.
_NOISE_SCALE = 1e12
#: Round-off above this fraction of every field is a sign of a singular or far-off Jacobian.
_SANE_NOISE = 1e-6
#: A field that is nothing but round-off has corrections above this fraction of its own size.
_ALL_NOISE = 0.2
#: An iterate this much larger than the result and than all of the run's past was far off.
_FAR_OFF = 1e3

Ledger = Callable[[Array], float]


class Patience(NamedTuple):
    """An iteration must gain `rate` at each correction, on average over `span` of them."""

    rate: float
    span: int


#: An old LU factorisation that is cheap to renew must gain a digit at once.
CHEAP_FACTORS = Patience(0.1, 1)
#: A costly one is kept while Anderson mixing about halves the error.
COSTLY_FACTORS = Patience(0.55, 3)
#: After a fresh one only Newton's method is left, which is far dearer.
FRESH_FACTORS = Patience(0.7, 3)


def is_converged(errors: Sequence[float], tolerance: float) -> bool:
    """Whether the error that is left after the last of these corrections is within tolerance."""
    if errors[-1] <= tolerance:
        return True
    if len(errors) == 1 or not all(errors[-3:-1]):
        return False
    rate = max(BEST_RATE, errors[-1] / errors[-2], len(errors) > 2 and errors[-2] / errors[-3])
    return rate < STALLED_RATE and errors[-1] * rate / (1 - rate) <= tolerance


def has_stalled(errors: Sequence[float]) -> bool:
    return len(errors) > 1 and errors[-1] > STALLED_RATE * errors[-2]


def is_too_slow(errors: Sequence[float], patience: Patience) -> bool:
    if errors[-1] > _DIVERGENCE * min(errors):
        return True
    rate, span = patience
    return len(errors) > span and errors[-1] >= rate**span * errors[-span - 1]


def is_falling(residuals: Array, noise: Array) -> bool:
    """Whether each group (columns) of the last residual (rows) has fallen, or is round-off."""
    return has_fallen(residuals, STALLED_RATE, NOISE_MARGIN * noise + TINY)


class Goal(NamedTuple):
    """When to stop, given the last corrections' `errors` relative to x.

    Their `weighted` sizes are relative to the error that the step controller allows, or 0.

    Attributes:
        tolerance: The error of a slab that is solved to the end.
        loose: An error at which it may stop early; 0 if there is none.
        may_stop_early: Whether stopping early would leave the model's constraints intact.
        defect: The balance of a slab that stops early is closed to this.
        ledger: Gives the defect of an x, up to a constant, if that costs less than its residual.
    """

    tolerance: float = TOLERANCE
    loose: float = 0.0
    may_stop_early: bool = False
    defect: float = 0.0
    ledger: Ledger | None = None

    def is_solved(self, errors: Sequence[float], weighted: Sequence[float]) -> bool:
        """An entry that is tiny beside its field may need more digits than the field does."""
        return is_converged(errors, self.tolerance) and (
            is_converged(weighted, 1.0) or has_stalled(weighted)
        )

    def is_enough(self, errors: Sequence[float], weighted: Sequence[Sequence[float]]) -> bool:
        """Only from the second correction on: the first is what meets the linear equations.

        Each group (columns) has its own rate. A multiplier's guess may be far off and then mended
        at once, which says nothing of the others.
        """
        if not self.may_stop_early or len(errors) < 2:
            return False
        return is_converged(errors, self.loose) or (
            any(weighted[-1]) and all(is_converged(own, 1.0) for own in zip(*weighted[-3:]))
        )


class Scales:
    """What the peaks of a correction are measured against on one slab, for each group.

    Args:
        state, history: The peaks of the slab's start, and of the whole run so far.
        differential: The groups whose unknown is a rate.

    Attributes:
        floor: What is added to the peaks of x, so that a field at rest has a scale.
        noise: How far round-off in the residual moves x; None until it has been sampled.
    """

    def __init__(self, state: Array, history: Array, differential: Indices, tau: float):
        self._past = history, differential, tau
        self.floor = masked(state, _STATE_FRACTION / tau, differential, TINY)
        self.noise: Array | None = None

    @property
    def _history(self) -> Array:
        history, differential, tau = self._past
        return np.where(differential, history / tau, history)

    def of(self, sizes: Array) -> Array:
        """The peaks of x, raised where a field is so small that it is mostly round-off."""
        scales = sizes + self.floor
        return scales if self.noise is None else scales + _NOISE_SCALE * self.noise

    def error(self, peaks: Array, sizes: Array) -> float:
        return greatest(peaks / self.of(sizes))

    def is_round_off(self, peaks: Array, sizes: Array) -> bool:
        """Whether a correction that has stopped shrinking is as small as it can get."""
        assert self.noise is not None
        return self.is_within(peaks, sizes, self.noise) and self._is_sane_noise(peaks, sizes)

    def is_within(self, peaks: Array, sizes: Array, noise: Array) -> bool:
        return bool((peaks <= TOLERANCE * (sizes + self.floor) + NOISE_MARGIN * noise).all())

    def may_be_noise(self, peaks: Array, sizes: Array) -> bool:
        """Whether round-off is worth sampling: as the limit of all fields, or as all of one."""
        return self.error(peaks, sizes) > _ALL_NOISE or self._is_sane_noise(peaks, sizes)

    def _is_sane_noise(self, peaks: Array, sizes: Array) -> bool:
        whole = sizes + self.floor / _STATE_FRACTION
        sane = (peaks <= _SANE_NOISE * whole)[whole > 2 * TINY / _STATE_FRACTION]
        return bool(sane.any() or not sane.size)

    def is_negligible(self, peaks: Array, sizes: Array, level: float) -> bool:
        """Whether it is below `level` times the largest size that each field has ever had."""
        noise = 0.0 if self.noise is None else NOISE_MARGIN * self.noise
        return bool((peaks <= level * (sizes + self._history) + TINY + noise).all())

    def is_far_off(self, former: Array, sizes: Array) -> bool:
        """Whether what was found at an iterate with the `former` peaks says nothing at `sizes`.

        A Jacobian or a noise from far out is huge, and would make any correction look final.
        """
        if not any(a > _FAR_OFF * b for a, b in zip(former.tolist(), sizes.tolist())):
            return False
        known = sizes + self._history
        return bool(((former > _FAR_OFF * known) & (known > 0)).any())

    def is_noisy(self, sizes: Array) -> bool:
        """Whether round-off, not the tolerance, limits some field."""
        return self.noise is not None and bool((_NOISE_SCALE * self.noise > sizes).any())
