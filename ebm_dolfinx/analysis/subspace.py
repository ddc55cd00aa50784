"""Invariant subspaces of T = (s E - A)^-1 E, whose eigenvalues are 1 / (s - lambda).

T acts on the free unknowns of z1 and z2 alone. So Dirichlet rows, z3 and the efforts add no
eigenvalue, and a constraint on the state adds zeros, which are the last to be found.
"""

from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.linalg

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.analysis.frozen import PREFIXES
from ebm_dolfinx.analysis.pencil import Pencil, Resolvent
from ebm_dolfinx.linear.callbacks import Callbacks

#: Krylov-Schur is given up after this many restarts. With a shift and inversion it needs a few.
_MOST_RESTARTS = 300
#: Its basis has at least this many vectors more than are wanted.
_SPARE_VECTORS = 20
#: A unit vector with less than this outside a converged subspace adds only that subspace's error.
_DEPENDENT = 1e-4
#: So a subspace is never accepted with a residual above this.
_ROUGHEST = 1e-6


def slepc() -> Any:
    """The module, or None if it is not installed."""
    try:
        from slepc4py import SLEPc  # type: ignore[import-not-found,import-untyped,unused-ignore]
    except ImportError:
        return None
    return SLEPc


class Subspace:
    """Grows by the eigenvalues of T that are largest among those it lacks. Collective.

    Attributes:
        sizes: Vectors are in units of these, so that their norm favours no field.
        basis: This rank's part of orthonormal rows.
        images: T times each, as a whole owned vector with z3 and the efforts.
    """

    def __init__(self, pencil: Pencil, resolvent: Resolvent):
        self._pencil, self._resolvent, self._comm = pencil, resolvent, pencil.layout.comm
        self._random = np.random.default_rng(self._comm.rank)
        self._type = complex if resolvent.is_complex else float
        self.sizes = pencil.sizes()[pencil.dynamic]
        self.basis = np.zeros((0, len(self.sizes)), self._type)
        self.images = np.zeros((0, pencil.layout.size), self._type)
        self._balance()

    def apply(self, vector: Any) -> Any:
        return self._resolvent.response(vector * self.sizes)[self._pencil.dynamic] / self.sizes

    def projected(self) -> Any:
        """T in the basis."""
        images = self.images[:, self._pencil.dynamic] / self.sizes
        return self._pencil.sum(self.basis.conj() @ images.T)

    def fill(self) -> None:
        """Become the whole space."""
        counts = self._comm.allgather(len(self.sizes))
        self.basis = np.eye(sum(counts), len(self.sizes), -sum(counts[: self._comm.rank]))
        self.images = np.array([self._resolvent.response(row) for row in self.basis * self.sizes])

    def search(self, count: int, tolerance: float) -> tuple[float, Any]:
        """Outside the subspace: the largest modulus, and rows that span `count` eigenvectors."""
        SLEPc, callbacks = slepc(), Callbacks()
        # PETSc's numbers are real. The real form of a complex T has each eigenvalue twice.
        parts = 2 if self._type is complex else 1
        with ExitStack() as objects:
            shape = [(parts * len(self.sizes), None)] * 2
            context = callbacks.context(mult=self._mult)
            shell = PETSc.Mat().createPython(shape, context, self._comm)
            shell.setUp()
            first, eps = shell.createVecRight(), SLEPc.EPS().create(self._comm)
            for item in shell, first, eps:
                objects.callback(item.destroy)
            # Two products take the constraints' infinite eigenvalues out of the first vector.
            guess = self._random.standard_normal(shape[0][0]).view(self._type)
            for _ in range(2):
                guess = self._outside(self.apply(guess))
                guess /= self._norm(guess) or 1.0
            if not self._norm(guess):
                return 0.0, self.basis[:0]
            first.array_w[:] = guess.view(float)
            eps.setOptionsPrefix(PREFIXES[0])
            eps.setOperators(shell)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setDimensions(parts * count, parts * count + max(parts * count, _SPARE_VECTORS))
            # The solves' round-off splits a multiple eigenvalue, and no search could resolve that.
            blur = min(self._resolvent.accuracy, _ROUGHEST)
            eps.setTolerances(max(tolerance, blur), _MOST_RESTARTS)
            eps.setInitialSpace([first])
            eps.setFromOptions()
            eps.solve()
            callbacks.reraise()
            if not (found := eps.getConverged()):
                raise EBMError(
                    "The eigenvalues did not converge: many lie about equally far from `near`. "
                    "Choose `near` closer to those that you want, or ask for fewer."
                )
            largest = max(abs(eps.getEigenvalue(i)) for i in range(found))
            vectors = eps.getInvariantSubspace()
            for vector in vectors:
                objects.callback(vector.destroy)
            return largest, np.array([vector.array_r for vector in vectors]).view(self._type)

    def extend(self, rows: Any) -> None:
        rows = self._outside(rows)
        # The second pass mends what the first has lost by squaring the condition number.
        for _ in range(2):
            gram = self._pencil.sum(rows.conj() @ rows.T)
            squares, vectors = self._comm.bcast(np.linalg.eigh(gram))
            kept = squares > _DEPENDENT**2
            rows = self._outside((vectors[:, kept] / np.sqrt(squares[kept])).T @ rows)
        self.basis = np.vstack([self.basis, rows])
        self.images = np.vstack([self.images, *map(self._resolvent.response, rows * self.sizes)])

    def _mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        vector = self._outside(np.array(x.array_r).view(self._type))
        y.array_w[:] = self._outside(self.apply(vector)).view(float)

    def _outside(self, rows: Any) -> Any:
        if not len(self.basis):
            return rows
        return rows - self._pencil.sum((rows.conj() @ self.basis.T).conj()) @ self.basis

    def _norm(self, vector: Any) -> float:
        return float(np.sqrt(self._pencil.sum(np.array([np.vdot(vector, vector).real]))[0]))

    def _balance(self) -> None:
        """The matrices compare fields on the scale of a cell, but the wanted modes are smooth."""
        layout = self._pencil.layout
        group, count = layout.group[self._pencil.dynamic], len(layout.group_names)

        def norms(vector: Any) -> Array:
            squares = np.bincount(group, abs(vector) ** 2, count).astype(float)
            return np.asarray(np.sqrt(self._pencil.sum(squares)))

        rough = self._random.standard_normal(len(group))
        if len(present := np.flatnonzero(norms(rough))) < 2:
            return
        smooth, gains = self.apply(rough), np.zeros((count, count))
        probe = np.where(norms(smooth)[group] > 0, smooth, rough)
        for i, norm in zip(present, norms(probe)[present]):
            gains[:, i] = norms(self.apply(probe * (group == i))) / norm
        scales = scipy.linalg.matrix_balance(gains, permute=False, separate=True)[1][0]
        self.sizes = self.sizes * scales[group]
