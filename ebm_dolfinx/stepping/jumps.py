"""Dirichlet data that jumps where a step begins."""

import numpy as np

from ebm_dolfinx._parallel import largest
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.system.protocol import System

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
