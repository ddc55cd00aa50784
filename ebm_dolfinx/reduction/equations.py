"""The full equations near the present state, to read off what depends on what."""

import functools

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.slab.terms import generic_point
from ebm_dolfinx.system.protocol import Points, System, matrix_of

#: Samples lie within this share of the state, and so in the domain of H.
_BESIDE = 1e-3


class Equations:
    """The ports are left out. Methods are collective, and take and give owned vectors.

    Attributes:
        is_free: Which unknowns the Dirichlet data leaves alone.
    """

    def __init__(self, full: System):
        self.layout, self.operators = full.layout, full.operators()
        self.is_free = np.ones(full.layout.size, dtype=bool)
        if full.constraints is not None:
            self.is_free[full.constraints.fixed] = self.is_free[full.constraints.dropped] = False
        self.state = np.nan_to_num(full.read())
        self.t = next((float(clock.value) for clock in full.clocks()), 0.0)
        own = self.operators
        self._signed = [(1.0, own.gradient), (-1.0, own.coupling), (-1.0, own.j), (1.0, own.r)]

    def without_rates(self, seed: int) -> Array:
        """The residual at a random point where all rates are zero."""
        layout = self.layout
        smooth = np.random.default_rng(seed).uniform(0, 1, len(layout.group_names))[layout.group]
        rough = np.random.default_rng([seed, layout.comm.rank]).uniform(0, 1, layout.size)
        size = _BESIDE * np.where(self.state == 0, 1.0, self.state) * self.is_free
        state = layout.with_ghosts(self.state + size * (smooth + rough))[None]
        points = Points(state, state * ~layout.differential, np.array([self.t]))
        return layout.summed(np.sum([sign * op.values(points)[0] for sign, op in self._signed], 0))

    @functools.cached_property
    def by_effort(self) -> Matrix:
        return self._slope(by_state=False)

    @functools.cached_property
    def by_state(self) -> Matrix:
        return self._slope(by_state=True)

    def coupling(self) -> Matrix:
        """How each unknown acts on each equation, as a state or as an effort."""
        return self.by_effort + self.by_state

    def product(self, matrix: Matrix, vectors: Array) -> Array:
        return self.layout.summed((matrix @ self.layout.with_ghosts(vectors).T).T)

    def multipliers(self) -> Indices:
        """Which free unknowns of z1 and z3 are absent from their own equations."""
        found = self.layout.mask("z1", "z3")[: self.layout.size] & self.is_free

        def absent(matrix: Matrix | None) -> Indices | bool:
            return matrix is None or self.layout.summed(abs(matrix.diagonal())) == 0

        for _, operator in self._signed:
            found &= absent(operator.by_state) & absent(operator.by_effort)
        if anywhere(self.layout.comm, found.any()):
            found &= absent(self.by_state) & absent(self.by_effort)
        return found

    def _slope(self, by_state: bool) -> Matrix:
        size = self.layout.local_size
        point = generic_point(self.layout, self.layout.with_ghosts(self.state), self.t)
        result = sp.csr_array((size, size))
        for sign, operator in self._signed:
            slopes = [s for term in operator.terms for s in term.slopes(point)]
            varying = matrix_of([s for s in slopes if s.by_state == by_state], size)
            for matrix in operator.by_state if by_state else operator.by_effort, varying:
                result = result if matrix is None else result + sign * sp.csr_array(matrix)
        np.nan_to_num(result.data, copy=False, posinf=0.0, neginf=0.0)
        return result
