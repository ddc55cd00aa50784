"""One slab backwards: from the derivative by its end to those by its start and the parameters."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.adjoint.derivatives import Derivatives
from ebm_dolfinx.adjoint.equations import GRADIENT, J, Key
from ebm_dolfinx.adjoint.transposed import TransposedSlab, TransposedSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.scheme import inward
from ebm_dolfinx.slab.tables import Rule
from ebm_dolfinx.system.protocol import DAMPING, TIME, Operator, Points


class _Work(NamedTuple):
    """A weighted integral of <operator, x> in the ledger, by a rule with this much damping."""

    key: Key
    operator: Operator
    weight: float
    rule: Rule
    damping: float


def energy_derivative(
    slab: TransposedSlab, derivatives: Derivatives, points: Points, weights: Array
) -> Array:
    """Of the weighted H at each point: this rank's share by the state. Adds to the parameters'."""
    for equations in derivatives.equations:
        equations.add_energy(points, weights)
    return np.asarray(weights[:, None] * slab.operators.gradient.values(points))


class Backward:
    """All methods are collective, and work on what `slab` has loaded."""

    def __init__(self, slab: TransposedSlab, solver: TransposedSolver, derivatives: Derivatives):
        self._slab, self._solver, self._derivatives = slab, solver, derivatives

    def step(
        self, by_end: Array, supplies: Mapping[str, float], losses: Mapping[str, float]
    ) -> Array:
        """The owned derivative by the start, given that by the end and the ledger's weights."""
        slab, layout = self._slab, self._slab.layout
        differential = layout.differential[: layout.size]
        share = np.zeros((slab.k + 1, layout.local_size))
        share[0, : layout.size] = slab.tau * by_end * differential
        share[:-1, : layout.size] += np.outer(tables.ends(slab.k).value[1], by_end * ~differential)
        share[-1, : layout.size] = by_end * differential
        for key, operator, weight, rule, damping in self._works(supplies, losses):
            rules = self._exact(damping), tables.damped(rule, damping)
            share += weight * slab.work_derivative(operator, *rules)
            for affine, own in zip((True, False), rules):
                self._add_operator(key, affine, own, weight * slab.tau * slab.x)
        if supplies.get(TIME) and slab.system.energy_reads_time:
            share += self._time_work(supplies[TIME])
        test = self._boundary_work(supplies, share)

        adjoint = layout.with_ghosts(self._solver.solve(layout.summed(share[:-1])))
        share -= slab.residual_derivative(adjoint)
        self._add_residual(test - adjoint)
        if self._derivatives.data:
            by_prescribed = self.on_fixed(layout.summed(share[:-1]))
            for data in self._derivatives.data:
                share[-1] += data.add_slab(slab, slab.x, by_prescribed)
        return layout.summed(share[-1]) * differential

    def on_fixed(self, owned: Array) -> Array:
        """Local vectors with only the entries of the fixed unknowns."""
        constraints, kept = self._slab.system.constraints, np.zeros_like(owned)
        if constraints is not None:
            kept[..., constraints.fixed] = owned[..., constraints.fixed]
        return self._slab.layout.with_ghosts(kept)

    def _works(self, supplies: Mapping[str, float], losses: Mapping[str, float]) -> Iterator[_Work]:
        operators, scheme = self._slab.operators, self._slab.scheme
        flows = scheme.quadrature, scheme.damping
        for name, loss in operators.losses.items():
            if weight := losses.get(name):
                yield _Work(("loss", name), loss, weight, *flows)
        for name, port in operators.ports.items():
            if weight := supplies.get(name):
                yield _Work(("port", name), port.operator, weight, *flows)
        if weight := losses.get(DAMPING, 0.0) * scheme.energy_damping:
            yield _Work(GRADIENT, operators.gradient, weight, scheme.projection, 1.0)
            yield _Work(GRADIENT, operators.gradient, -weight, scheme.projection, 0.0)

    def _boundary_work(self, supplies: Mapping[str, float], share: Array) -> Array:
        """Add the derivative of reactions times efforts. Gives what it tests the residual with."""
        slab, layout, constraints = self._slab, self._slab.layout, self._slab.system.constraints
        if constraints is None or not any(map(supplies.get, constraints.names)):
            return np.zeros_like(slab.x)
        weights = np.zeros(layout.size)
        by_name = np.array([supplies.get(name, 0.0) for name in constraints.names])
        weights[constraints.dropped] = slab.tau * by_name[constraints.ports]
        share[:-1, : layout.size] += weights * layout.summed(slab.imbalance(slab.x))
        test = layout.with_ghosts(weights) * slab.x
        share += slab.residual_derivative(test)
        return np.asarray(test)

    def _time_work(self, weight: float) -> Array:
        """The derivative of `ledger.time_work`."""
        slab, rule, ends = self._slab, self._slab.scheme.projection, tables.ends(self._slab.k)
        points = slab.points(rule, slab.x)
        weights = weight * (slab.tau - 2 * inward(slab.t, slab.tau)) * rule.weights
        rates = [own.add_energy_rate(points, weights) for own in self._derivatives.equations]
        inner, signs = slab.points(ends, slab.x), weight * np.array([1.0, -1.0])
        outer = inner._replace(times=np.array([slab.t, slab.t_end]))
        jumps = energy_derivative(slab, self._derivatives, inner, signs)
        jumps += energy_derivative(slab, self._derivatives, outer, -signs)
        return slab.from_points(rule, np.sum(rates, axis=0), True) + slab.from_points(
            ends, jumps, True
        )

    def _add_residual(self, test: Array) -> None:
        """Add the derivative of the residual's product with local coefficients."""
        slab, scheme = self._slab, self._slab.scheme
        self._add_operator(GRADIENT, True, self._exact(scheme.energy_damping), test)
        self._add_operator(GRADIENT, False, scheme.gradient_rule, test)
        flows = [(("loss", name), 1.0) for name in slab.operators.losses]
        flows += [(("port", name), -1.0) for name in slab.operators.ports]
        is_split = bool(scheme.damping) and slab.has_nonlinear_constraints
        for key, sign in [(J, -1.0), *flows]:
            self._add_operator(key, True, self._exact(scheme.damping), sign * test)
            rule = scheme.quadrature if key == J and is_split else scheme.flow_rule
            self._add_operator(key, False, rule, sign * test)
        if is_split:
            # Only what is free of the multipliers is damped.
            kept, test = ~slab._multipliers.mask, scheme.damping * test
            self._add_operator(J, False, tables.radau(slab.k), -test, kept)
            self._add_operator(J, False, scheme.quadrature, test, kept)

    def _add_operator(
        self, key: Key, affine: bool, rule: Rule, test: Array, kept: Array | float = 1.0
    ) -> None:
        for equations in self._derivatives.equations:
            if equations.holds_parameters(key, affine):
                points = self._slab.points(rule, self._slab.x)
                points = points._replace(effort=kept * points.effort)
                equations.add_operator(key, affine, points, kept * (rule.moments.T @ test))

    def _exact(self, damping: float) -> Rule:
        """The least rule that gives the slab's tables for matrices."""
        return tables.damped(tables.gauss(self._slab.k, self._slab.k), damping)
