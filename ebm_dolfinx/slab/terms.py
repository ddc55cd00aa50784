"""Parts of an operator that a damped scheme must integrate by a rule of their own."""

from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Operators, Points, Slope, Term

#: Slopes are probed this far beside the state, where none vanishes by chance.
_BESIDE = 1e-3


class WithoutMultipliers:
    """A term of j with the multipliers set to zero and their rows dropped. It is still skew."""

    def __init__(self, term: Term, is_multiplier: Indices):
        self._term, self._kept, self.degree = term, ~is_multiplier, term.degree

    def values(self, points: Points) -> Array:
        return np.asarray(self._kept * self._term.values(self._masked(points)))

    def slopes(self, points: Points) -> list[Slope]:
        kept = self._kept
        return [
            slope._replace(values=slope.values * (kept[slope.rows] & kept[slope.columns]))
            for slope in self._term.slopes(self._masked(points))
        ]

    def _masked(self, points: Points) -> Points:
        return points._replace(effort=points.effort * self._kept)


def generic_point(layout: Layout, state: Array, t: float) -> Points:
    """A point near the state at which to read off what depends on what. Collective."""
    random = layout.with_ghosts(np.random.default_rng(0).uniform(0.5, 1, (2, layout.size)))
    beside = state + _BESIDE * random * np.where(state == 0, 1.0, state)
    return Points(beside[:1], beside[1:], np.array([t]))


class Multipliers(NamedTuple):
    """The local z3 unknowns that their own equations do not hold, and flags for all ranks.

    Attributes:
        are_nonlinear, are_fed: Whether a term of j, or one of a port, has slopes in their rows.
    """

    mask: Indices
    exist: bool = False
    are_nonlinear: bool = False
    are_fed: bool = False


def multipliers(layout: Layout, operators: Operators, state: Array, t: float) -> Multipliers:
    """Collective."""
    if not any(block.kind == "z3" for block in layout.blocks):
        return Multipliers(layout.mask())
    is_z3, points = layout.mask("z3"), generic_point(layout, state, t)
    holds_itself, is_nonlinear, is_fed = np.zeros((3, layout.local_size))
    ports = [port.operator for port in operators.ports.values()]
    for _, operator in operators.flows():
        if operator.by_effort is not None:
            holds_itself += abs(operator.by_effort.diagonal())
        for term in operator.terms:
            for by_state, rows, columns, values in term.slopes(points):
                present = values[0] != 0
                is_nonlinear[rows[present]] += operator is operators.j
                # The input may happen to be zero now, so its slopes count wherever they stand.
                is_fed[rows] += any(operator is port for port in ports)
                holds_itself[rows[present & (rows == columns)]] += not by_state
    mask = is_z3 & (layout.with_ghosts(layout.summed(holds_itself)) == 0)
    found = mask, is_nonlinear[mask], is_fed[mask]
    return Multipliers(mask, *(anywhere(layout.comm, each.any()) for each in found))
