"""Dirichlet data and inputs that jump where a step begins."""

from collections.abc import Callable

import numpy as np

from ebm_dolfinx._parallel import anywhere, largest, total_of
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.ledger import energy_of
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.slab.terms import multipliers
from ebm_dolfinx.stepping.start import Start
from ebm_dolfinx.system.protocol import Points, System

#: A change below this share of its field is left to the ramp of the next slab.
_LEAST_SHARE = 1e-7
#: Smooth data changes alike on both sides of t; a jump is this much larger than the change beside.
_ABRUPT = 100.0


def jumps_of_data(
    system: System, t: float, span: float, state: Array, is_start: bool
) -> dict[str, Array]:
    """For each piece of data that jumps at t, the local change of the state. Collective.

    It compares the data on the two sides of t, so what the user has changed is no jump.
    """
    constraints, layout = system.constraints, system.layout
    if constraints is None or constraints.steady:
        return {}
    margin = inward(t, span)
    before, after = constraints.values(np.array([t if is_start else t - margin, t + margin]))
    change = np.zeros(layout.size)
    change[constraints.fixed] = (after - before) * layout.differential[constraints.fixed]
    peaks, sizes = layout.peaks(change, state)
    if not (peaks > _LEAST_SHARE * sizes).any():
        return {}
    beside = constraints.values(np.array([t + 3 * margin]))[0] - after
    least = _LEAST_SHARE * sizes[layout.group[constraints.fixed]] + _ABRUPT * np.abs(beside)
    counts = np.bincount(
        constraints.ports, np.abs(change[constraints.fixed]) > least, len(constraints.names)
    )
    jumps = {}
    for port in np.flatnonzero(largest(layout.comm, counts.astype(float))).tolist():
        jump, own = np.zeros(layout.size), constraints.fixed[constraints.ports == port]
        jump[own] = change[own]
        jumps[constraints.names[port]] = layout.with_ghosts(jump)
    return jumps


class InputJumps:
    """The state must jump with an input that enters a constraint, as the load on a soil does."""

    def __init__(self, slab: Slab):
        self._slab = slab
        self._kinds: tuple[Indices, Indices] | None = None
        #: The owned rows in which an input has jumped and left the state alone.
        self._harmless = np.zeros(slab.layout.size, bool)

    def follow(
        self, t: float, span: float, state: Array, energy: float, projected: Callable[[], Start]
    ) -> tuple[Start, dict[str, float]] | None:
        """The start just after t, and what each port has supplied; None if the state stays.

        The supplies are those of a steep ramp. Collective.

        Args:
            projected: Gives the state on the constraints just after t, which is dear.
        """
        slab, layout, margin = self._slab, self._slab.layout, inward(t, span)
        ports, kinds = slab.operators.ports, {block.kind for block in layout.blocks}
        if kinds.isdisjoint(("z1", "z3")) or not any(port.jumps for port in ports.values()):
            return None
        thrice = np.tile(state, (3, 1))
        points = Points(thrice, thrice * ~layout.differential, t + margin * np.array([-1, 1, 3]))
        loads = {name: layout.summed(port.operator.values(points)) for name, port in ports.items()}
        is_z1, is_multiplier = self._kinds_of_rows(state, t)
        may_bind = (is_z1 | is_multiplier) & ~self._harmless
        if slab.constraints is not None:
            may_bind[slab.constraints.dropped] = False
        rows, cause = np.zeros(layout.size, bool), None
        for name, (before, after, beside) in loads.items():
            least = _LEAST_SHARE * np.abs(after) + _ABRUPT * np.abs(beside - after)
            own = may_bind & (np.abs(after - before) > least)
            if anywhere(layout.comm, own.any()):
                rows, cause = rows | own, name
        if cause is None:
            return None
        found = projected()
        move = ((found.state - state) * layout.differential)[: layout.size]
        # What the state is off a constraint that the input does not enter is no jump.
        counts = anywhere(layout.comm, (rows & is_multiplier).any()) | rows
        moves, sizes = layout.peaks(move * counts, state)
        if not (moves > _LEAST_SHARE * sizes).any():
            self._harmless |= rows
            return None
        supplies = {
            name: total_of(layout.comm, (before + after) @ (move * is_z1) / 2)
            for name, (before, after, _) in loads.items()
        }
        change = energy_of(slab.system, found.state, t) - energy
        supplies[cause] += change - sum(supplies.values())
        return found, supplies

    def _kinds_of_rows(self, state: Array, t: float) -> tuple[Indices, Indices]:
        layout = self._slab.layout
        if self._kinds is None:
            masks = layout.mask("z1"), multipliers(layout, self._slab.operators, state, t).mask
            self._kinds = masks[0][: layout.size], masks[1][: layout.size]
        return self._kinds
