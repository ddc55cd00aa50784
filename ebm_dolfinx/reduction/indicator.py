"""How far a reduced run is from the run that the full model would have made.

Every slab is checked, as a rule on the whole mesh. A hyper-reduced model on a large mesh does
without, as long as a few rows of the residual show nothing that training has not seen.
"""

import math
from collections.abc import Sequence

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.reduction.linearised_error import LinearisedError
from ebm_dolfinx.reduction.sampled_system import SampledSystem
from ebm_dolfinx.reduction.spot_check import Spots
from ebm_dolfinx.reduction.variation import LUMPED, Quantities, variation
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.system.protocol import Points, System

#: Half of the 10% that no run may be off in silence, since this is only an estimate.
_ALARM = 0.05
#: z3 is estimated less well, from its mean over each slab, so it is given no such margin.
_Z3_ALARM = 0.1
#: A start that loses this share to the projection is reported at once.
_LOST_START = 0.5
#: A projection changes a field by less than this many times its size, unless others leak into it.
_LEAK = 2.0
#: A run from rest is judged only after this many slabs, or at its end: at first all is error.
_SETTLED = 50
#: A field that varies by less than this many times its round-off is at rest.
_ABOVE_ROUND_OFF = 1e5
#: Up to this many unknowns, a factorisation costs no more than a few reduced steps.
_SMALL_MESH = 5000
#: The `renewal` of `LinearisedError` on a small mesh, and on a larger one.
_RENEWALS = (4, 0.1), (16, 0.4)
#: Spot checks vouch for a run up to this multiple of the residual and of the span of training.
_MOST_RESIDUAL, _MOST_SPAN = 3.0, 1.5
#: They vouch for no error above this, which leaves a margin of 10 to a run that must not be silent.
_MOST_VOUCHED = 0.01
#: The cubature's error does not fall with the residual, so at least this share of it is assumed.
_LEAST_RESIDUAL = 0.3
_TINY = 1e-300


def indicator_for(system: System, settings: Settings) -> "ErrorIndicator | None":
    """None for a system with no reduced part. Collective."""
    if system.unreduced() is system:
        return None
    has_multipliers = any(block.kind == "z3" for block in system.layout.blocks)
    indicator = ErrorIndicator(system, settings.project_start and has_multipliers)
    if isinstance(system, SampledSystem) and system.on_run is not None:
        system.on_run(indicator, settings)
    return indicator


class ErrorIndicator:
    """Follows one run of a system with reduced parts. Methods are collective.

    Args:
        trusts_start: Whether the full model, too, might move the start far.

    Attributes:
        residuals: For each group, the largest residual that spot checks saw, and its integral.
    """

    def __init__(self, system: System, trusts_start: bool):
        self._system, self._full, self._trusts_start = system, system.unreduced(), trusts_start
        self._layout = layout = self._full.layout
        self._quantities = quantities = Quantities.of(layout)
        # A lumped multiplier, such as a gauge, is often zero but for the errors of the others.
        is_z3 = [
            layout.blocks[i].kind == "z3" and layout.sizes_by_rank[:, i].sum() > LUMPED
            for i in quantities.blocks
        ]
        self._alarms = np.where(quantities.is_state, _ALARM, np.where(is_z3, _Z3_ALARM, np.inf))
        self._whole = LinearisedError(system, _RENEWALS[layout.global_size > _SMALL_MESH])
        self.forget()

    def forget(self) -> None:
        count = len(self._quantities.names)
        self._whole.error[:] = 0.0
        #: For each quantity, the largest norms so far: of its error, of what projections lost, of
        #: its round-off, and those that give its variation.
        self._errors, self._losses, self._noise = np.zeros((3, count))
        self._extents = np.zeros((3, count))
        self.residuals = np.zeros((2, len(self._layout.group_names)))
        #: The start as the user gave it, in the coordinates, and with z3 and its means.
        self._given: Array | None = None
        self._first: Array | None = None
        self._origin: tuple[Array, Array] | None = None
        self._lost = self._elapsed = 0.0
        self._count = 0
        self._is_vouched_for, self._has_warned, self._has_failed = True, False, False

    @property
    def value(self) -> float:
        """The largest error of a z1 or z2 field so far, over that field's variation."""
        if self._has_failed:
            return math.nan
        return float(self._shares()[self._quantities.is_state].max()) if self._count else 0.0

    @property
    def variations(self) -> Array:
        """That of each quantity."""
        round_off = math.sqrt(self._count) * self._noise
        return np.maximum(variation(*self._extents), _ABOVE_ROUND_OFF * round_off)

    @property
    def worst(self) -> tuple[str, float]:
        """The name of the field that gives `value`, and the part of that which projections lost."""
        worst = int((self._shares() * self._quantities.is_state).argmax())
        return self._quantities.names[worst], self._losses[worst] / (self._errors[worst] + _TINY)

    def take_fields(self, state: Array) -> None:
        """The user's fields have just been projected onto this state."""
        if self._trusts_start and not self._count:
            return
        given, whole = self._full.read(), self._whole
        if not self._count:
            self._given, self._first, whole.error[:] = given, state, 0.0
            self._errors[:] = self._losses[:] = self._lost = 0.0
        lost = np.where(whole.is_free, given - self._system.expand(state)[: len(given)], 0.0)
        whole.error += lost
        size, loss = self._quantities.norms(given, lost) * self._quantities.is_state
        self._errors, self._losses = np.maximum([self._errors, self._losses], loss)
        # A part of a mixed field may gain from the others. Only the run can tell if that matters.
        shares = np.minimum(loss / (size + _TINY), 1.0)
        self._lost = max(self._lost, shares[loss <= _LEAK * size].max(initial=0.0))

    def follow(self, advances: Sequence[Advance]) -> None:
        system = self._system
        spots = system.usable_spots() if isinstance(system, SampledSystem) else None
        for advance in advances:
            self._count += 1
            self._elapsed += advance.tau
            if self._first is None:
                self._first = advance.start
            if spots is not None and (self._is_vouched_for or spots.is_learning):
                self._is_vouched_for = self._spot_check(spots, advance)
            else:
                self._is_vouched_for = False
            if not (self._is_vouched_for or self._has_failed):
                try:
                    self._check(advance)
                except SlabFailure:
                    self._has_failed = True

    def complaint(self, final: bool) -> str:
        """At most one for each run."""
        if self._has_warned or not self._count:
            return ""
        if self._lost > _LOST_START:
            message = (
                f"The bases cannot hold the values that the fields were given: {self._lost:.0%} "
                "is lost in the projection. Add snapshots of a run from there."
            )
        elif self._has_failed:
            message = (
                "The error of this reduced run is unknown, since the full equations are singular "
                "along it. Compare it with a run of the full model."
            )
        elif final or (self._count >= _SETTLED and not self._is_vouched_for):
            # What a projection lost may yet turn out small beside a motion that is still to come.
            shares = self._shares() * (final or self._errors * _ALARM > self._losses)
            if not (shares > self._alarms).any():
                return ""
            worst = int((shares / self._alarms).argmax())
            message = self._advice(worst, shares[worst])
        else:
            return ""
        self._has_warned = True
        return message

    def close(self) -> None:
        self._whole.close()

    def _advice(self, worst: int, share: float) -> str:
        message = (
            f"The reduced model has left its training range: '{self._quantities.names[worst]}'"
            f" is off by about {share:.0%} of its variation. Train on runs like this one, or take "
            "more modes."
        )
        if self._layout.blocks[self._quantities.blocks[worst]].part_count > 1:
            message += " If its parts differ in size, give `pod` per_part=True."
        if (self._quantities.is_state & (_ALARM * self._extents[0] > self._extents[1])).any():
            message += " For a field with a uniform background, give `pod` center=True."
        if any(block.kind == "z2" for block in self._layout.blocks):
            message += " The effort of a z2 field may need `test_bases` of its own."
        return message

    def _spot_check(self, spots: Spots, advance: Advance) -> bool:
        """Whether the slab is like those of training. If so, their error is scaled to this run."""
        rule = advance.scheme.flow_rule
        states = advance.start + advance.tau * rule.integral @ advance.x
        points = Points(states, rule.value @ advance.x, advance.t + advance.tau * rule.nodes)
        residuals, (peaks, integrals) = spots.residuals(points, rule.weights), self.residuals
        np.maximum(peaks, residuals, out=peaks)
        integrals += advance.tau * residuals
        if (known := spots.yardstick) is None:
            return False
        assert self._first is not None
        np.maximum(self._extents, spots.extents(advance.end, self._first), out=self._extents)
        ratios = self.residuals / np.add([known.residuals, known.integrals], _TINY)
        peak, integral = np.maximum.reduce(ratios, axis=1).tolist()
        # A run that varies less than those of training has a larger error for the same residual.
        # Errors and variations both grow with time, so an early slab is judged by their rates.
        variations, progress = self.variations + _TINY, min(self._elapsed / known.span, 1.0)
        weakness = float(np.maximum.reduce(known.variations / variations))
        error = known.error * max(max(peak * progress, integral) * weakness, _LEAST_RESIDUAL)
        lost = progress * float(np.maximum.reduce(self._losses / variations))
        if not (
            peak <= _MOST_RESIDUAL
            and integral <= _MOST_RESIDUAL * _MOST_SPAN
            and self._elapsed <= _MOST_SPAN * known.span
            and error + lost <= _MOST_VOUCHED
        ):
            return False
        np.maximum(self._errors, error * variations * self._quantities.is_state, out=self._errors)
        return True

    def _check(self, advance: Advance) -> None:
        quantities = self._quantities
        values, errors = self._whole.carry(advance, self.variations)
        estimate = values + errors
        if self._origin is None:
            start = self._given
            if start is None:
                assert self._first is not None
                start = self._system.expand(self._first)[: len(values)]
            start = np.where(self._layout.differential[: len(values)], start, estimate)
            self._origin = start, quantities.means(start[None])[0]
        found = np.vstack([quantities.norms(errors), quantities.extents(estimate, *self._origin)])
        found = np.nan_to_num(found, nan=np.finfo(float).max / 4, posinf=np.finfo(float).max / 4)
        self._errors = np.maximum(self._errors, found[0])
        self._extents = np.maximum(self._extents, found[1:])
        # Only a field that seems wrong can be one of round-off alone, so others spare the solve.
        if (self._shares() > self._alarms).any():
            noise = np.nan_to_num(quantities.norms(self._whole.round_off())[0], posinf=0.0)
            self._noise = np.maximum(self._noise, noise)

    def _shares(self) -> Array:
        """No error counts for more than all of the variation."""
        return np.asarray(self._errors / (np.maximum(self._errors, self.variations) + _TINY))
