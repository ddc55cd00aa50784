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
from ebm_dolfinx.stepping.estimate import rings
from ebm_dolfinx.stepping.trial import Trial

#: Damping the flows alone helps if it removes this fraction of the ringing. On waves with feedback
#: it removes up to a quarter, and on stiff reactions mostly all.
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

    def begins_damping(self, x: Array, fast: Array, weights: Array) -> bool:
        """Whether the slab rings, and is to be solved again with damping."""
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

    def error(self, x: Array, fast: Array, weights: Array) -> float:
        """Of a slab that `begins_damping` has let pass, in tolerances; or 0 if it is below 1.

        The estimate takes all ringing for inherited. But a term that turns stiff, as friction does
        at rest, makes ringing of what was motion.
        """
        trial, slab = self._trial, self._trial.slab
        error = self._size / (_SUDDEN * (1 + self.last))
        if error <= 1 or slab.scheme.damping or trial.restarted or slab.system.bounds:
            return 0.0
        is_new = slab.may_hide_features and rings(slab, trial.solver.linear, x, fast, weights)
        return error if is_new else 0.0

    def accept(self) -> None:
        self.last = self._size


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
