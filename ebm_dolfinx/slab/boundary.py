"""Dirichlet data as polynomials in time."""

from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.system.protocol import System


class Fit(NamedTuple):
    """The coefficients of the fixed unknowns, and an owned vector of their errors."""

    coefficients: Array | None
    error: Array | None


def fit_data(system: System, k: int, t: float, tau: float, start: Array) -> Fit:
    """Project the data's rate for z1 and z2, and its value otherwise. Collective.

    A projected rate makes the state exact at the slab's end, and loses no order within it.
    """
    constraints = system.constraints
    if constraints is None:
        return Fit(None, None)
    rule, differential = tables.gauss(k + 1, k + 2), system.layout.differential[constraints.fixed]
    times = t + tau * np.concatenate([[0.0], rule.nodes, [1.0]])
    values, first = constraints.values(times), start[constraints.fixed]
    # Differences from the first value make the rate of steady data exactly zero.
    changes = values - values[0]
    rates = tables.differentiation(k, k + 2) @ changes / tau
    # Data that the user has changed between steps is reached by a ramp.
    rates[0] += (values[0] - first) / tau
    error = np.zeros(system.layout.size)
    misfit = tables.ends(k + 1).value @ rule.moments @ changes[1:-1] - changes[[0, -1]]
    error[constraints.fixed] = np.abs(misfit).max(axis=0)
    inner = values[1:-1]
    if constraints.derive and anywhere(system.layout.comm, (rates * differential).any()):
        # An effort taken from the data itself, not from its polynomial, costs even k an order.
        states = first + tau * tables.gauss(k, k + 2).integral @ rates
        inner = constraints.derive(times[1:-1], np.where(differential, states, inner))
    projection = rule.moments[:k] @ (inner - inner[0])
    projection[0] += inner[0]
    return Fit(np.where(differential, rates, projection), error)
