"""Notices fixed steps that ring, or that are plainly too long. It costs two peaks a look."""

from collections import deque

import numpy as np

from ebm_dolfinx._compiled.step import masked
from ebm_dolfinx._compiled.vectors import combined, greatest
from ebm_dolfinx._types import NOISE_MARGIN, TINY, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.trial import Trial

#: Kinks of this fraction of a field's swing spoil it. Those of a start from noise stay just below.
_PLAIN = 0.5
#: Smaller ones count if they have grown by this factor in the run, as in an instability.
_GROWN, _GROWTH = 0.1, 10.0
#: They must last over this many joints: a rough start or a switched input makes one or two.
_JOINTS = 3
#: A field that swings by less than this fraction of its size is at rest.
_LEAST_SWING = 1e-4
#: Kinks that stay below this fraction of the swing over so many joints show a resolved run.
_CALM, _SETTLED = 1e-3, 32
#: Of such a run only one joint in this many is measured, which keeps small models fast.
_STRIDE = 4


class Resolution:
    """Measures the kink of z1 and z2 where two slabs meet. Collective.

    A resolved solution has next to none. A mode that the steps cannot follow is a Legendre
    polynomial of degree k on each slab, and its kink tells its amplitude. That is compared with
    the field's swing about the middle of its first values, so that an offset hides nothing.
    """

    def __init__(self, trial: Trial):
        self._trial, self._layout, k = trial, trial.slab.layout, trial.slab.k
        self._first_slope, self._last_slope = tables.ends(k).value / (2 * k * (k + 1))
        self._to_mean = tables.integration(k)[0]
        self._kinks: deque[Array] = deque(maxlen=_JOINTS)
        self._joints: deque[Array] = deque(maxlen=_JOINTS)
        self._last: Advance | None = None
        self._has_warned, self._calm_joints = False, 0
        self._swing = np.zeros(len(self._layout.group_names))
        self._calmest = np.full(len(self._swing), np.inf)

    def complaint(self, advance: Advance, needed_newton: bool) -> str | None:
        """Take in the slab that was solved last, before it is accepted. It complains once.

        Args:
            needed_newton: Whether the chord method failed on it, so that it may be a spurious root.
        """
        before, self._last = self._last, advance
        self._calm_joints = 0 if needed_newton or self._trial.restarted else self._calm_joints + 1
        if self._has_warned or (self._calm_joints > _SETTLED and self._calm_joints % _STRIDE):
            return None
        if (kink := self._kink(before, advance)) is None:
            return None
        layout, solver = self._layout, self._trial.solver
        self._kinks.append(kink)
        if len(self._kinks) < _JOINTS:
            return None
        swing = np.maximum(self._swing, _LEAST_SWING * solver.history + TINY)
        if greatest(kink / swing) <= _CALM:
            # Beside `_GROWN`, that is as calm as no kink at all.
            self._calmest.fill(0.0)
            return None
        self._calm_joints = 0
        lasting = np.minimum.reduce(self._kinks) / swing
        # The L-stable scheme has no spurious roots that ring.
        is_suspect = needed_newton and self._trial.slab.scheme.damping < 1
        recent, calmest = kink / swing if is_suspect else lasting, self._calmest
        self._calmest = np.minimum(calmest, lasting)
        if recent.max() <= _GROWN:
            return None
        if not is_suspect:
            recent *= self._ringing() / swing > _GROWN * lasting
        ringing = recent * ((lasting > _PLAIN) | (recent > np.maximum(_GROWN, _GROWTH * calmest)))
        if ringing.any():
            # A field that has come to rest has no swing but its ringing, so its size decides.
            drift = layout.peaks(self._mean - self._first_mean)[0]
            ringing *= (drift > _GROWN * ringing * swing) | (
                ringing * swing > _GROWN * solver.history
            )
        if ringing.any():
            # Round-off may ring as it likes, and adds up from step to step.
            noise = advance.tau * layout.peaks(solver.noise(advance.x[:, : layout.size]))[0]
            ringing *= ringing * swing > NOISE_MARGIN**3 * noise
        if not ringing.any():
            return None
        self._has_warned = True
        cure = "Take shorter steps, or pass `rtol` to have them chosen."
        if self._trial.slab.scheme.damping < 1:
            cure += " If the fast motion is stiff and of no interest, pass damping=1."
        return (
            f"The steps do not resolve '{layout.group_names[int(ringing.argmax())]}': near "
            f"t = {advance.t:g} it rings from step to step, by {ringing.max():.0%} of its "
            f"amplitude. The balance holds, but the state may be far off. {cure}"
        )

    def _kink(self, before: Advance | None, advance: Advance) -> Array | None:
        """The amplitude in each group, or None if the slab has no smooth past."""
        layout = self._layout
        x = advance.x[:, : layout.size]
        first = combined(self._first_slope, x)
        # Ringing adds nothing to the state's mean over a slab.
        self._mean = combined(self._to_mean, x, advance.tau, advance.start[: layout.size])
        if before is None:
            self._middle, self._first_mean = self._middle_of(advance.start), self._mean
            self._swing = layout.peaks(advance.start[: layout.size] - self._middle)[0]
            joint = 0 * first
        else:
            joint = combined(self._last_slope, before.x[:, : layout.size], -1.0, first)
        kink, swing = layout.peaks(joint, self._mean - self._middle)
        self._swing = np.maximum(self._swing, swing)
        if before is None or self._trial.restarted:
            self._kinks.clear()
            return None
        tau = min(before.tau, advance.tau)
        self._joints.append(tau * joint)
        return masked(kink, tau, layout.differential_groups, 0.0)

    def _ringing(self) -> Array:
        """What lasts in the same unknown with the signs of a stiff mode, unlike a front's kinks."""
        joints = np.array(self._joints)
        joints[1::2] *= (-1) ** self._trial.slab.k
        lasting = np.maximum(np.maximum(joints.min(axis=0), -joints.max(axis=0)), 0.0)
        return np.asarray(self._layout.peaks(lasting)[0] * self._layout.differential_groups)

    def _middle_of(self, state: Array) -> Array:
        """For each owned unknown, the middle of its group's values; its own if it is separate."""
        layout = self._layout
        middle = (np.add(*layout.bounds(state)) / 2)[layout.group]
        return np.where(layout.separate_groups[layout.group], state[: layout.size], middle)
