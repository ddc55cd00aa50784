"""Solves with one stage's matrix, B + h C, where the preconditioner is only a cycle."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.callbacks import Callbacks
from ebm_dolfinx.linear.progress import Progress
from ebm_dolfinx.linear.sizes import Precondition
from ebm_dolfinx.slab.jacobian import Jacobian
from ebm_dolfinx.system.layout import Layout


class StageSolver:
    """GMRES, which takes a k-th of the cycles that the slab's would. All methods are collective."""

    def __init__(self, layout: Layout, callbacks: Callbacks, rtol: float, most_iterations: int):
        self._callbacks, sizes = callbacks, [(layout.size, None)] * 2
        context = callbacks.context(mult=self._mult)
        self._shell = PETSc.Mat().createPython(sizes, context, layout.comm)
        self._shell.setUp()
        self._rhs, self._solution = self._shell.createVecs()
        self._ksp = ksp = PETSc.KSP().create(layout.comm)
        ksp.setOperators(self._shell)
        ksp.setType("gmres")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(callbacks.context(apply=self._apply))
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=most_iterations)
        ksp.addConvergenceTest(Progress().test)

    @property
    def iterations(self) -> int:
        """Of the last solve."""
        return int(self._ksp.its)

    def solve(self, stage: Jacobian, precondition: Precondition, rhs: Array, sizes: Array) -> Array:
        """For an owned vector, weighted by the `sizes` of the unknowns. NaN if it fails."""
        self._stage, self._precondition, self._sizes = stage, precondition, sizes
        self._rhs.array_w[:] = rhs
        self._ksp.solve(self._rhs, self._solution)
        # They must be free to go before their successors are made.
        del self._stage, self._precondition
        self._callbacks.reraise()
        return np.asarray(self._solution.array_r * (sizes if self._ksp.reason > 0 else np.nan))

    def close(self) -> None:
        for petsc_object in (self._ksp, self._shell, self._rhs, self._solution):
            petsc_object.destroy()

    def _mult(self, mat: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._stage.apply(x.array_r[None] * self._sizes)[0]

    def _apply(self, pc: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._precondition(x.array_r[None])[0] / self._sizes
