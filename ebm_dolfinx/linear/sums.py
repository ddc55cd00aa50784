"""Makes an inexact correction keep the linear invariants, so that its iteration may stop early."""

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import TINY, Array
from ebm_dolfinx.slab.conservation import Conservation
from ebm_dolfinx.slab.jacobian import Jacobian
from ebm_dolfinx.system.layout import Layout

_LEAST = np.finfo(float).smallest_subnormal


def are_all_known(layout: Layout) -> bool:
    """A field in H(div) or H(curl) may have an invariant in each cell, as div B. Collective."""
    blocks = (block for block in layout.blocks if block.kind != "effort" and not block.separate)
    spaces = [space for block in blocks if block.spaces for space in block.spaces()]
    return all(space.is_nodal for space in spaces)


def with_exact_sums(
    jacobian: Jacobian, conservation: Conservation, rhs: Array, solution: Array, sizes: Array
) -> Array:
    """The solution, moved along the invariants' gradients until their equations hold. Collective.

    Args:
        jacobian: One that is frozen over the slab.
        sizes: Of each group of unknowns, by which the move is shared among them.
    """
    layout, count = jacobian.layout, len(jacobian.matrix)
    sums, moves = conservation.rows[:, : layout.size], conservation.rates
    # The miss is made up where the correction is. An even move would swamp the tail of a front.
    for weights in sizes[layout.group], np.abs(solution).max(axis=0) + TINY:
        moves = moves * weights
        moves /= np.maximum(layout.peaks(*moves).max(axis=1, keepdims=True), _LEAST)
    if jacobian.constraints is not None:
        moves[:, jacobian.constraints.fixed] = 0.0
    images = [jacobian.spatial_product(m, moves) for m in (jacobian.by_effort, jacobian.by_state)]
    table = total(layout.comm, np.vstack([*images, rhs - jacobian.apply(solution)]) @ sums.T)
    by_effort, by_state, misses = np.split(table, [len(sums), 2 * len(sums)])
    matrix = np.kron(np.eye(count), by_effort.T)
    matrix += np.kron(jacobian.tau * jacobian.matrix, by_state.T)
    try:
        lengths = np.linalg.solve(matrix, misses.ravel()).reshape(misses.shape)
    except np.linalg.LinAlgError:
        # The chord method then gives way to Newton's, which does not stop early.
        lengths = np.full(misses.shape, np.nan)
    return np.asarray(solution + lengths @ moves)
