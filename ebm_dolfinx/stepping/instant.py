"""The equations of one instant, B x = -F(z), solved field by field with no factorisation.

B is skew plus semidefinite, so its null vectors W are also those from the left, and the state's
constraints are W' F(z) = 0. Their derivative fixes the rest of x wherever the Hessian of H is
regular on W. Then no further constraint is hidden, and any one x that solves the equations proves
the state consistent.
"""

import functools
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear import parts
from ebm_dolfinx.linear.conjugate_gradients import ConjugateGradients
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.sparse import magnitudes
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Points, Slope, matrix_of

#: A residual below this share of its terms is round-off. It must be so small because a smooth
#: violation shows in a stiffness matrix's rows only times the square of the mesh width.
_ROUND_OFF = 2e-13
#: The accuracy of solves whose results are tested against constraints, or kept as z3.
_CLOSE = 1e-14
#: That of solves that only give rates, and the residual that they may leave.
_ROUGH, _ROUGH_RESIDUAL = 1e-8, 1e-6


class Instant:
    """The equations at t, linearised at the owned `guess`. All methods are collective.

    Attributes:
        is_singular: Whether the pattern of B's blocks leaves it too few pivots.
    """

    def __init__(self, slab: Slab, state: Array, t: float, guess: Array):
        self._slab, self._state, self._t, self._guess = slab, state, t, guess
        self._layout = layout = slab.layout
        points, by_effort = self._points(guess), slab.affine.by_effort
        slopes = [
            slope._replace(values=sign * np.nan_to_num(slope.values, posinf=0.0, neginf=0.0))
            for sign, operator in slab.operators.flows()
            for term in operator.terms
            if term.degree
            for slope in term.slopes(points)
        ]
        self._b = self._plus(by_effort, [slope for slope in slopes if not slope.by_state])
        self._state_slopes = [slope for slope in slopes if slope.by_state]
        self._has_row, self._is_free = np.ones((2, layout.size), dtype=bool)
        if slab.constraints is not None:
            self._has_row[slab.constraints.dropped] = self._is_free[slab.constraints.fixed] = False
        count = len(layout.group_names)
        self._parts = [
            parts.part_of(layout, np.flatnonzero(layout.group == i)) for i in range(count)
        ]
        self._kinds = [layout.blocks[block].kind for block in layout.block_of_group]
        self._holds = self._count_rows()
        self.is_singular = self._lacks_pivots()

    def solve(self) -> Array | None:
        """An owned x that solves the equations, or None if none was found."""
        layout, x = self._layout, self._guess.copy()
        pivots = list(self._pivots())
        is_careful = self.is_singular or "z3" in self._kinds or len(pivots) < len(self._parts)
        first = residual = self.residual(x)
        if anywhere(layout.comm, not np.isfinite(first).all()):
            return None
        for row, column in pivots:
            step = self._pivot_solve(row, column, residual, _CLOSE if is_careful else _ROUGH)
            if step is None:
                return None
            x -= step
            residual = residual - self._has_row * layout.summed(self._b @ layout.with_ghosts(step))
        if self.is_singular and not self.is_stiff_everywhere:
            return None
        terms = magnitudes(self._b, layout.with_ghosts(x))
        terms += magnitudes(
            self._c if self.is_singular else self._slab.affine.by_state, self._state
        )
        left, *sizes = layout.peaks(self.residual(x), first, self._has_row * layout.summed(terms))
        limit = (_ROUND_OFF if is_careful else _ROUGH_RESIDUAL) * np.max(sizes, axis=0)
        return x if (left <= limit).all() else None

    def residual(self, x: Array) -> Array:
        return np.asarray(self._slab.pointwise(self._points(x))[0])

    @functools.cached_property
    def is_stiff_everywhere(self) -> bool:
        """Whether H has curvature in each unknown of the state, unlike a multiplier in it."""
        layout = self._layout
        is_flat = layout.summed(self._c.diagonal()) == 0
        is_state = layout.differential[: layout.size] & self._is_free
        return not anywhere(layout.comm, (is_flat & is_state).any())

    @functools.cached_property
    def _c(self) -> Matrix:
        """The derivative by the state."""
        points, terms = self._points(self._guess), self._slab.operators.gradient.terms
        slopes = [slope for term in terms for slope in term.slopes(points)]
        return self._plus(self._slab.affine.by_state, slopes + self._state_slopes)

    def _points(self, x: Array) -> Points:
        return Points(self._state[None], self._layout.with_ghosts(x)[None], np.array([self._t]))

    def _plus(self, matrix: Matrix, slopes: list[Slope]) -> Matrix:
        matrix = sp.csr_array(matrix)
        return matrix + matrix_of(slopes, self._layout.local_size) if slopes else matrix

    def _count_rows(self) -> Indices:
        """For each block of B, how many of its rows hold a free unknown."""
        layout, count = self._layout, len(self._parts)
        weights = np.random.default_rng(0).uniform(1, 2, layout.size) * self._is_free
        probes = layout.with_ghosts(weights * (layout.group == np.arange(count)[:, None]))
        images = layout.summed(np.array([abs(self._b @ probe) for probe in probes]))
        rows = [np.bincount(layout.group, (image > 0) & self._has_row, count) for image in images]
        return total(layout.comm, np.array(rows, float).ravel()).reshape(count, count).T.astype(int)

    def _lacks_pivots(self) -> bool:
        """Rows must be matched with unknowns that they hold: a flow through the blocks."""
        layout, count = self._layout, len(self._parts)
        own = [np.bincount(layout.group, mask, count) for mask in (self._has_row, self._is_free)]
        rows, columns = total(layout.comm, np.concatenate(own).astype(float)).reshape(2, count)
        network = np.zeros((2 * count + 2,) * 2, dtype=np.int32)
        network[-2, :count], network[count:-2, -1] = rows, columns
        network[:count, count:-2] = self._holds
        flow = maximum_flow(sp.csr_array(network), 2 * count, 2 * count + 1).flow_value
        return bool(flow < rows.sum())

    def _pivots(self) -> Iterator[tuple[int, int]]:
        """Square blocks, in an order in which no solve disturbs the rows before it."""
        holds, last = self._holds > 0, list[tuple[int, int]]()
        pairs = [
            (i, j) for i, j in np.argwhere(holds).tolist() if self._parts[i].is_like(self._parts[j])
        ]
        # The rows and columns of z2 are known to hold mass matrices.
        pairs.sort(key=lambda pair: "z2" not in (self._kinds[pair[0]], self._kinds[pair[1]]))
        while pairs := [pair for pair in pairs if holds[pair]]:
            if alone := [(i, j) for i, j in pairs if holds[i].sum() == 1]:
                yield alone[0]
            elif alone := [(i, j) for i, j in pairs if holds[:, j].sum() == 1]:
                last.append(alone[0])
            else:
                break
            holds[alone[0][0]] = holds[:, alone[0][1]] = False
        yield from reversed(last)

    def _pivot_solve(self, row: int, column: int, residual: Array, rtol: float) -> Array | None:
        """The change of one field that meets a block of rows, if CG finds it quickly."""
        layout, rows, columns = self._layout, self._parts[row], self._parts[column]
        step = np.zeros(layout.size)
        if not anywhere(layout.comm, residual[rows.owned].any()):
            return step
        is_used = self._has_row[rows.owned] & self._is_free[columns.owned]
        step[columns.owned], is_solved = mass_solve(
            layout, self._b, (rows, columns), residual[rows.owned], rtol, is_used
        )
        return step if is_solved else None


def mass_solve(
    layout: Layout,
    matrix: Matrix,
    pair: tuple[parts.Part, parts.Part],
    rhs: Array,
    rtol: float = _CLOSE,
    is_used: Indices | None = None,
) -> tuple[Array, bool]:
    """One solve by `ConjugateGradients`, and whether it converged. Collective."""
    with closing(ConjugateGradients(layout, matrix, pair, is_used)) as solver:
        return solver.solve(rhs, rtol)
