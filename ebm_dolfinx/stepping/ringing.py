"""Stiff modes that an undamped slab reflects: when to damp them, and when to reject the slab."""

import copy
import dataclasses
import math

import numpy as np

from ebm_dolfinx._parallel import total, total_of
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import filters
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.stepping.damping import LOOK_EVERY, Damping, Kind
from ebm_dolfinx.stepping.estimate import at_the_ends, rings
from ebm_dolfinx.stepping.trial import Trial

#: Damping helps if it removes this fraction of the ringing. That of the flows alone removes up to a
#: quarter on waves with feedback, and on stiff reactions mostly all.
_HELPS = 0.5
#: Ringing that grows by this factor from one slab to the next is no longer that of the one before.
_SUDDEN = 16.0


class Ringing:
    """All methods are collective. They take the `fast` error and the weights of an estimate.

    Attributes:
        looked_at, last: The size of that error at the last look, and in the last accepted slab.
    """

    def __init__(self, trial: Trial, damping: Damping | None):
        self._trial, self._damping = trial, damping
        self.looked_at = self.last = self._size = 0.0

    def review(self, x: Array, fast: Array, weights: Array, error: float) -> tuple[float, bool]:
        """The error with what ringing adds, and whether to solve again with another damping."""
        damping, left = self._damping, self._left_by_damping(x, weights)
        if damping is not None and damping.is_beginning and left > (1 - _HELPS) * self.looked_at:
            damping.lower_to(damping.harmless)
            return error, True
        if (error := max(error, left)) > 1:
            return error, False
        if self._begins_damping(x, fast, weights):
            return error, True
        return max(error, self._new_ringing(x, fast, weights)), False

    def accept(self) -> None:
        self.last = self._size

    def _left_by_damping(self, x: Array, weights: Array) -> float:
        """Nonlinear constraints keep their exact rule, so Radau's does not meet them at its end."""
        slab, linear = self._trial.slab, self._trial.solver.linear
        if not (slab.scheme.energy_damping == 1 and slab.has_nonlinear_constraints):
            return 0.0
        residual = slab.pointwise(at_the_ends(slab, x, 2))[1]
        return slab.layout.weighted_peak(filters.response(linear, residual, weights), weights)

    def _begins_damping(self, x: Array, fast: Array, weights: Array) -> bool:
        """Whether the slab rings, and damping may remove that."""
        damping, slab, linear = self._damping, self._trial.slab, self._trial.solver.linear
        self._size = size = slab.layout.weighted_peak(fast, weights)
        if damping is None or damping.kind != Kind.NONE or damping.is_waiting:
            return False
        if damping.age % LOOK_EVERY and size <= LOOK_EVERY * self.looked_at:
            return False
        self.looked_at = size
        if not rings(slab, linear, x, fast, weights):
            return False
        is_in_flows = _rings_through_flows(slab, linear, x, fast, weights)
        damping.harmless = Kind.FLOWS if is_in_flows else Kind.NONE
        may_take = slab.operators.losses and _loss_if_damped(slab, x) >= 0
        damping.begin(Kind.ALL if may_take else damping.harmless)
        return damping.kind != Kind.NONE

    def _new_ringing(self, x: Array, fast: Array, weights: Array) -> float:
        """In tolerances; or 0 if it is below 1.

        The estimate takes all ringing for inherited. But a term that turns stiff, as friction does
        at rest, makes ringing of what was motion.
        """
        trial, slab = self._trial, self._trial.slab
        error = self._size / (_SUDDEN * (1 + self.last))
        if error <= 1 or slab.scheme.damping or trial.restarted or slab.system.bounds:
            return 0.0
        is_new = slab.may_hide_features and rings(slab, trial.solver.linear, x, fast, weights)
        return error if is_new else 0.0


def _damped(slab: Slab, spares_energy: bool) -> Slab:
    damped = copy.copy(slab)
    damped.use(dataclasses.replace(slab.scheme, damping=1.0, spares_energy=spares_energy))
    return damped


def _loss_if_damped(slab: Slab, x: Array) -> float:
    """What Radau's rule would book for an undamped x: it foretells the sign at no solve."""
    part = _damped(slab, False).damping_loss(slab.layout.with_ghosts(x))
    return total_of(slab.layout.comm, part)


def _rings_through_flows(
    slab: Slab, linear: LinearSolver, x: Array, fast: Array, weights: Array
) -> bool:
    """Whether damping the flows alone would move an undamped x along its ringing."""
    change = _damped(slab, True).residual(x) - slab.residual(x)
    # With this factor the move is all of the ringing, if only the flows make that stiff.
    move = math.sqrt(2 * slab.k - 1) * filters.response(linear, change[-1], weights)
    move, ringing = move * weights, fast * weights
    along, square = total(slab.layout.comm, np.array([move @ ringing, ringing @ ringing]))
    return bool(abs(along) > _HELPS * square)
