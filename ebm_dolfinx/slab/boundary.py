"""Dirichlet data as polynomials in time."""

import math
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._compiled.step import instants, resting
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.scheme import Scheme, inward
from ebm_dolfinx.system.protocol import System


class Fit(NamedTuple):
    """The coefficients of the fixed unknowns, and an owned vector of their errors, if any.

    Attributes:
        gaps: For either end of the slab, an owned vector of what their polynomials lack of the
            data, or of its rate. None if the data is steady.
    """

    coefficients: Array | None = None
    error: Array | None = None
    gaps: Array | None = None


_NO_DATA = Fit()


def fit_data(
    system: System, scheme: Scheme, t: float, tau: float, start: Array, spacing: float = math.inf
) -> Fit:
    """Project the data's rate for z1 and z2, and its value otherwise. Collective.

    A projected rate makes the state exact at the slab's end, and loses no order within it.

    Args:
        spacing: The data is compared with its polynomial at times at most this far apart.
    """
    constraints, k = system.constraints, scheme.k
    if constraints is None:
        return _NO_DATA
    differential, first = system.layout.differential[constraints.fixed], start[constraints.fixed]
    if constraints.steady:
        (values,) = constraints.values(np.array([t + inward(t, tau)]))
        if not anywhere(system.layout.comm, (differential & (values != first)).any()):
            return Fit(resting(values, differential, k, len(values)))
    rule = tables.gauss(k + 1, k + 2)
    # Efforts must be damped on the boundary as they are inside.
    projection = tables.damped(tables.gauss(k, k + 2), scheme.energy_damping)
    further = projection.nodes if scheme.energy_damping else np.zeros(0)
    nodes, margin = np.concatenate([[0.0], rule.nodes, [1.0], further]), inward(t, tau)
    times = instants(nodes, t, tau, margin)
    values = constraints.values(times)
    # Differences from the first value make the rate of steady data exactly zero.
    changes = values[: k + 4] - values[0]
    rates = tables.differentiation(k, k + 2) @ changes / tau
    # Data that the user has changed between steps is reached by a ramp.
    rates[0] += (values[0] - first) / tau
    error = np.zeros(system.layout.size)
    polynomial = rule.moments @ changes[1:-1]
    misfit = np.abs(tables.ends(k + 1).value @ polynomial - changes[[0, -1]]).max(axis=0)
    if k * spacing < tau and not constraints.steady:
        for panel in tables.panels(k + 1, spacing / tau, system.layout.global_size):
            between = constraints.values(t + tau * panel.nodes) - values[0]
            misfit = np.maximum(misfit, np.abs(panel.value @ polynomial - between).max(axis=0))
    error[constraints.fixed] = misfit
    projected = slice(k + 4, None) if len(further) else slice(1, k + 3)
    inner = values[projected]
    if constraints.derive and anywhere(system.layout.comm, (rates * differential).any()):
        # An effort taken from the data itself, not from its polynomial, costs even k an order.
        states = first + tau * projection.integral @ rates
        inner = constraints.derive(times[projected], np.where(differential, states, inner))
    moments = projection.moments @ (inner - inner[0])
    moments[0] += inner[0]
    gaps = None if constraints.steady else np.zeros((2, system.layout.size))
    if gaps is not None:
        of_rates = tables.ends(k + 2).value[:, k:] @ tables.differentiation(k + 2, k + 2)[k:]
        of_values = values[[0, k + 3]] - tables.ends(k).value @ moments
        gaps[:, constraints.fixed] = np.where(differential, of_rates @ changes / tau, of_values)
    return Fit(np.where(differential, rates, moments), error, gaps)
