"""The error of a slab from events at its bounds, which its residual cannot show.

| event within the slab | what the slab does | its error |
|---|---|---|
| an unknown reaches a bound | straightens its path | the reaction's work on the difference |
| a reaction begins to pull | holds on | the pull's work over the field's size |
| a mass is held as it moves | lets its momentum ring | the energy in the ringing |
| a free unknown crosses and returns | nothing | how far it crosses |

Works count as fractions of what all forces do over the tolerances, so that no unit matters.
"""

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import NOISE_MARGIN, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.bounded import BoundedSlab
from ebm_dolfinx.stepping.trial import Trial

#: An error that outlasts so many rejections, which cut the step a hundredfold, is an impact's jump.
_SHORTENED = 6


class Events:
    """All methods are collective.

    Args:
        rtol: The tolerance, relative to a field's size.

    Attributes:
        work: The most that the forces of an accepted slab have done over the tolerances.
    """

    def __init__(self, trial: Trial, slab: BoundedSlab, rtol: float):
        self._trial, self._slab, self._rtol = trial, slab, rtol
        self.work = self._lasting_work = self._last_size = 0.0

    def accept(self) -> None:
        self.work = max(self.work, self._lasting_work)

    def error(
        self, smooth: float, x: Array, fast: Array, weights: Array, spacing: float, rejections: int
    ) -> float:
        """The whole error, as a fraction of the tolerance.

        Args:
            smooth, fast: That from the residual, and its stiff part within the slab.
            weights: 1 over the tolerance of each owned unknown of the state, and else 0.
            spacing: The reactions are sampled at most this far apart.
        """
        trial, slab, layout = self._trial, self._slab, self._slab.layout
        crossing = layout.weighted_peak(slab.excursions(x), weights)
        if not slab.is_active:
            self._lasting_work = 0.0
            return float(max(smooth, crossing))
        local = layout.with_ghosts(x)
        allowed = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        forces = np.abs(slab.reactions(local)[0])
        # A bound that was moved into the state makes a kink that no shorter step would resolve.
        missed = slab.tau * np.abs(x[0] - trial.last_rates) * (slab.side * x[0] >= 0)
        pulls, gradient = self._pulls(local, spacing) / self._rtol, np.abs(trial.gradient())
        ringing = slab.has_inertia * gradient @ np.abs(fast * (weights > 0))
        works = forces @ missed, pulls @ allowed, ringing, forces @ allowed, gradient @ allowed
        kink, pull, ringing, held, stored = total(layout.comm, np.array(works)).tolist()
        # The force of an impact has no limit, and says nothing of later slabs.
        self._lasting_work = stored if slab.has_inertia else held + stored
        work = max(self.work, held + stored, self._rtol * pull) or np.inf
        size, before = max(smooth, crossing, (pull + ringing) / work), self._last_size
        self._last_size = size
        if slab.has_inertia and rejections >= _SHORTENED and size > before / 2:
            size = 0.0
        elif slab.has_inertia and kink and not trial.restarted:
            # An impact is a jump at any step. It is located once the step's motion is allowed.
            rates = np.where(slab.side, trial.last_rates, trial.lasting_rates)
            size = min(size, slab.tau * layout.weighted_peak(rates, weights) or size)
        return float(max(size, kink / work))

    def _pulls(self, local: Array, spacing: float) -> Array:
        """The mean over the slab of the part of each reaction that has the wrong sign."""
        slab, jacobian = self._slab, self._trial.solver.linear.jacobian
        assert jacobian is not None
        noise = NOISE_MARGIN**2 * slab.reaction_round_off(local[:, : slab.layout.size], jacobian)

        def pulls(rule: tables.Rule) -> Array:
            return np.asarray(slab.side * slab.reactions_at(slab.points(rule, local)) - noise)

        first, last = pulls(tables.ends(slab.k))
        # The triangle of a pull at one end. A held mass rings, which shows alike at both.
        turns = ((last > 0) != (first > 0)) & ((last > 0) | (local[0, : len(last)] == 0))
        squares, spans = np.maximum(first, last) ** 2, 2 * np.abs(last - first)
        mean = np.divide(squares, spans, out=np.zeros_like(last), where=turns)
        if spacing < slab.tau:
            panels = tables.panels(slab.k, spacing / slab.tau, slab.layout.global_size)
            between = sum(rule.weights @ np.maximum(pulls(rule), 0.0) for rule in panels)
            mean = np.maximum(mean, between)
        return np.asarray(np.nan_to_num(mean) * (slab.limits[0] < slab.limits[1]))
