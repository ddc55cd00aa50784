"""Solves of spatial size with the factors at hand, which turn residuals into errors of the state.

All functions are collective. `weights` are 1 over the size of a change that matters, for each owned
unknown.
"""

import numpy as np

from ebm_dolfinx._compiled.step import entry_product, masked, stage_solve
from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.sizes import NO_SIZE
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.linear.stage import STAGE_RTOL


def shift(linear: LinearSolver) -> float:
    """The share of the step that `response` and `slow_part` work with."""
    if linear.adapts:
        return linear.stage_mode.mean
    return (linear.has_a_stage and linear.preconditioner.shift) or linear.stage_mode.value


def response(linear: LinearSolver, residual: Array, weights: Array) -> Array:
    """The change of the state that each residual causes: h (B + h C)^-1, h = shift * tau."""
    return np.asarray(shift(linear) * linear.slab.tau * _solved(linear, residual, weights))


def slow_part(linear: LinearSolver, change: Array, weights: Array) -> Array:
    """A change of the state without its stiff modes: (B + h C)^-1 B."""
    rates = masked(change, 1.0, linear.slab.layout.differential, 0.0)
    return _solved(linear, _times_b(linear, rates), weights / linear.slab.tau)


def _solved(linear: LinearSolver, rhs: Array, weights: Array) -> Array:
    """If need be, as the slab's solve along an eigenvector of A."""
    slab, mode = linear.slab, linear.stage_mode
    if (inverse := linear.dense_inverse) is not None:
        return stage_solve(inverse, mode.dual, mode.vector, rhs)
    if linear.has_a_stage and not linear.iterative:
        with slab.statistics.phases["linear_solve"]:
            return linear.preconditioner.solve_stage(rhs)
    if rhs.ndim > 1:
        return np.array([_solved(linear, row, weights) for row in rhs])
    sizes = rtol = None
    if linear.iterative:
        largest = slab.tau * slab.layout.peaks(weights)[0]
        sizes, rtol = 1 / np.maximum(largest, NO_SIZE), STAGE_RTOL
        if linear.has_a_stage:
            return linear.stage_solver.solve(linear.preconditioner, rhs, sizes)
    return combined(mode.dual, linear.solve(np.outer(mode.vector, rhs), sizes, rtol))


def _times_b(linear: LinearSolver, rates: Array) -> Array:
    """B, or its mean over the slab, times an owned vector."""
    jacobian = linear.jacobian
    assert jacobian is not None
    if not linear.slab.affine.is_dense and all(rule is None for _, rule in jacobian.parts):
        return np.asarray(jacobian.spatial_product(jacobian.by_effort, rates[None])[0])
    layout, local = jacobian.layout, jacobian.layout.with_ghosts(rates[None])
    result = np.zeros(local.shape)
    for (by_state, rows, columns, values), rule in jacobian.parts:
        if not by_state:
            mean = values if rule is None else combined(rule.weights, values)
            result = entry_product(rows, columns, mean, local, result)
    result = layout.summed(result[0])
    if jacobian.constraints is not None:
        result[jacobian.constraints.dropped] = 0.0
    return result
