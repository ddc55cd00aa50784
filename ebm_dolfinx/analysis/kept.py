"""What implicit Euler steps would lose: named invariants, and curved constraints on the state."""

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, Array
from ebm_dolfinx.analysis.frozen import FrozenSlab
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.terms import multipliers

#: The rule along a step: exact for a constraint of degree 16.
_POINTS = 8
#: Newton's method for the move onto the invariants halves a far distance in each iteration.
_MOST_ITERATIONS = 40
#: A linear sum that a step has changed by less than this fraction of its terms is conserved.
_CONSERVED = 1e-9


class Kept:
    """The values at a first local state. All methods are collective.

    Attributes:
        drift: This rank's share of how far the last step has left the curved constraints.
    """

    def __init__(self, slab: FrozenSlab, state: Array):
        self._slab, self._layout, layout = slab, slab.layout, slab.layout
        self._invariants = list(slab.system.invariants().values())
        self._targets = self._values(state)
        self._multipliers = multipliers(layout, slab.operators, state, slab.now)
        self.drift = np.zeros((1, layout.local_size))
        self._is_free = layout.differential[: layout.size].copy()
        if slab.constraints is not None:
            self._is_free[slab.constraints.fixed] = False
        sums = [layout.summed(row) for row in slab.system.component_sums()]
        self._sums = np.vstack([slab.conservation.rates, *sums])

    def pull_back(self) -> None:
        """Have the step that was just begun undo the last one's drift off the constraints."""
        if self._multipliers.are_nonlinear:
            self._slab.add_load(self.drift / self._slab.tau)

    def restored(self, end: Array, local: Array, sizes: Array) -> tuple[Array, Array]:
        """The end of the step with the local x, moved onto the invariants, and its drift.

        Args:
            sizes: For each owned unknown, the measure of its move.
        """
        slab, drift = self._slab, np.zeros_like(self.drift)
        if self._invariants:
            end = self._onto_invariants(end, sizes * self._is_free)
        if self._multipliers.are_nonlinear:
            # A constraint on the rates holds for the state if its mean over the step is zero.
            for sign, rule in (1, tables.radau(1)), (-1, tables.gauss(1, _POINTS)):
                for term in slab.operators.j.terms:
                    mean = rule.moments @ term.values(slab.points(rule, local))
                    drift += sign * slab.tau * self._multipliers.mask * mean
        return end, drift

    def _onto_invariants(self, state: Array, weights: Array) -> Array:
        layout, size = self._layout, self._layout.size
        before, after = self._slab.start[:size], state[:size]
        shares = self._sums @ (after - before), abs(self._sums) @ (abs(after) + abs(before))
        changes, terms = total(layout.comm, np.array(shares))
        sums = self._sums[abs(changes) <= _CONSERVED * terms]
        for _ in range(_MOST_ITERATIONS):
            gradients = layout.summed(np.array([i.gradient(state) for i in self._invariants]))
            misses = self._values(state) - self._targets
            terms = total(layout.comm, abs(gradients) @ (weights + abs(state[:size])))
            if (abs(misses) <= NOISE_MARGIN * EPSILON * (terms + abs(self._targets))).all():
                return state
            rows = np.vstack([gradients, sums]) * weights
            gram = total(layout.comm, rows @ rows.T)
            if not np.isfinite(gram).all():
                break
            norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            wanted = np.append(misses, np.zeros(len(sums))) / norms
            factors = np.linalg.lstsq(gram / np.outer(norms, norms), wanted)[0] / norms
            state = state - layout.with_ghosts(weights * (factors @ rows))
        raise SlabFailure("the named invariants cannot be kept")

    def _values(self, state: Array) -> Array:
        return total(self._layout.comm, np.array([i.value(state) for i in self._invariants]))
