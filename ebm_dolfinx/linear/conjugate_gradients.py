"""Solves with a mass matrix that is needed too seldom to repay its factors."""

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear import parts
from ebm_dolfinx.system.layout import Layout

#: On a mass matrix CG gains this much in so many iterations. Other blocks are given up then.
FIRST_GAIN, _FIRST_ITERATIONS = 1e-2, 30
#: At that rate this many reach round-off.
_MOST_ITERATIONS = 250


class ConjugateGradients:
    """For a square block of a local matrix, scaled by its diagonal. All methods are collective.

    Args:
        is_used: The rows and columns to keep, of a block that may turn out to be no mass matrix.

    Attributes:
        iterations: Of all solves so far.
    """

    def __init__(
        self,
        layout: Layout,
        matrix: Matrix,
        pair: tuple[parts.Part, parts.Part],
        is_used: Indices | None = None,
    ):
        rows, columns = pair
        is_all = all(np.array_equal(part.local, np.arange(layout.local_size)) for part in pair)
        block = matrix.copy() if is_all else matrix[rows.local][:, columns.local]
        block = parts.owned_rows(layout.comm, block, rows, columns)
        block.eliminate_zeros()
        diagonal = block.diagonal(columns.first)
        kept = (diagonal != 0) & (True if is_used is None else is_used)
        self._column_scale = kept / np.sqrt(np.where(kept, abs(diagonal), 1.0))
        self._row_scale = self._column_scale * np.sign(diagonal)
        self._mat = parts.petsc_matrix(layout.comm, block, columns.size)
        self._x, self._b = self._mat.createVecs()
        self._x.array_w[:], self._b.array_w[:] = self._column_scale, self._row_scale
        self._mat.diagonalScale(self._b, self._x)
        self._ksp = PETSc.KSP().create(layout.comm)
        self._ksp.setOperators(self._mat)
        self._ksp.setType("cg")
        self._ksp.pc.setType("none")
        self._trial = [] if is_used is None else [(FIRST_GAIN, _FIRST_ITERATIONS)]
        self.iterations = 0

    def solve(self, rhs: Array, rtol: float) -> tuple[Array, bool]:
        """The owned solution, and whether it has converged."""
        ksp, self._b.array_w[:] = self._ksp, self._row_scale * rhs
        for i, (gain, limit) in enumerate([*self._trial, (rtol, _MOST_ITERATIONS)]):
            ksp.setTolerances(rtol=gain, atol=0.0, max_it=limit)
            ksp.setInitialGuessNonzero(i > 0)
            ksp.solve(self._b, self._x)
            self.iterations += ksp.its
            if not (is_solved := ksp.reason > 0 or self._b.norm() == 0):
                break
        return self._column_scale * self._x.array_r, is_solved

    def close(self) -> None:
        for item in (self._ksp, self._mat, self._x, self._b):
            item.destroy()
