"""Solves with one stage's matrix, B + h C, where the preconditioner is only a cycle."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.callbacks import Callbacks
from ebm_dolfinx.linear.preconditioner import Preconditioner
from ebm_dolfinx.linear.progress import Progress
from ebm_dolfinx.linear.sizes import Sizes
from ebm_dolfinx.slab.equations import Slab

#: The error estimate subtracts two solves, and would take what they leave for ringing.
STAGE_RTOL = 1e-3


class StageSolver:
    """GMRES, which takes a k-th of the cycles that the slab's would. All methods are collective."""

    def __init__(self, slab: Slab, callbacks: Callbacks, group_sizes: Sizes, max_it: int):
        self._slab, self._group_sizes, layout = slab, group_sizes, slab.layout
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
        ksp.setTolerances(rtol=STAGE_RTOL, atol=0.0, max_it=max_it)
        ksp.addConvergenceTest(Progress().test)

    def solve(self, preconditioner: Preconditioner, rhs: Array, sizes: Array) -> Array:
        """For an owned vector, weighted by the size of each group. NaN if it fails."""
        assert preconditioner.shift is not None and preconditioner.jacobian is not None
        slab, ksp, cycle = self._slab, self._ksp, preconditioner.solve_stage
        self._stage, self._cycle = preconditioner.jacobian.stage(preconditioner.shift), cycle
        with slab.statistics.phases["linear_solve"]:
            sizes = self._group_sizes.filled(sizes, rhs[None], self._stage, cycle, iterative=True)
            self._sizes, self._rhs.array_w[:] = sizes[slab.layout.group], rhs
            ksp.solve(self._rhs, self._solution)
        # The matrices must be free to go before their successors are made.
        del self._stage, self._cycle
        self._callbacks.reraise()
        slab.statistics.counts["krylov_iterations"] += ksp.its
        return np.asarray(self._solution.array_r * (self._sizes if ksp.reason > 0 else np.nan))

    def close(self) -> None:
        for petsc_object in (self._ksp, self._shell, self._rhs, self._solution):
            petsc_object.destroy()

    def _mult(self, mat: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._stage.apply(x.array_r[None] * self._sizes)[0]

    def _apply(self, pc: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._cycle(x.array_r[None])[0] / self._sizes
