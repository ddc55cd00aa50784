"""The factors of one sparse matrix, made and spread over the ranks by PETSc, as a rule by MUMPS."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._parallel import anywhere, first_number, largest
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal.factors import NoMemory, Work
from ebm_dolfinx.slab.sparse import are_equal

#: MUMPS's spare memory for pivots that wait, in percent. Each is tried if the last was too little.
_SPARE = 20, 100, 500
#: Its INFOG(1) if that was too little, and if the system refused it memory or ICNTL(23) did.
_NEEDS_SPARE, _REFUSED = (-8, -9, -11, -14, -15, -17, -20), (-5, -7, -13, -19)
#: PETSC_ERR_MEM.
_PETSC_REFUSED = 55
#: The matrix comes scaled. Nested dissection by METIS, unlike SCOTCH's, is the same in each run.
_MUMPS = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 5, "mat_mumps_icntl_8": 0}


def require_memory(ksp: PETSc.KSP) -> None:
    """Raise `NoMemory` if that is why MUMPS has failed. All ranks hold the same code."""
    if _mumps_code(ksp) in _REFUSED:
        raise NoMemory


def _mumps_code(ksp: PETSc.KSP) -> int:
    is_mumps = ksp.pc.getType() in ("lu", "cholesky") and ksp.pc.getFactorSolverType() == "mumps"
    return int(ksp.pc.getFactorMatrix().getMumpsInfog(1)) if is_mumps else 0


class PetscFactors:
    """All methods are collective.

    PETSc's numbers are real. So K + i L becomes [[K, -L], [-L, -K]], which is symmetric if K and L
    are, with the two parts of an unknown side by side.

    Args:
        settings: PETSc's options, where the user has given none under `prefix`.
        apart: Whether the unknowns of a node may be uncoupled, as in a vector's mass matrix.

    Attributes:
        work: None unless the package counts it.
    """

    def __init__(self, unknowns: Unknowns, prefix: str, settings: Mapping[str, Any], apart: bool):
        self._unknowns, self._comm, self._apart = unknowns, unknowns.layout.comm, apart
        self._prefix, self._settings = prefix, settings
        self._objects, self._solver = ExitStack(), ExitStack()
        self._pattern: list[Any] = []
        self._ksp: Any = None
        self._spare = 0
        self.work: Work | None = None

    def factor(self, matrix: Matrix, active: Indices, scales: Array, is_symmetric: bool) -> bool:
        """False if the matrix is singular. Raises `NoMemory`."""
        name = "pc_factor_mat_solver_type"
        package = PETSc.Options(self._prefix or None).getString(name, self._settings.get(name, ""))
        self._is_mumps = package == "mumps"
        self._is_halved = is_symmetric and self._is_mumps
        pattern = [matrix.indptr, matrix.indices, active, np.array(self._is_halved)]
        try:
            if anywhere(self._comm, not are_equal(pattern, self._pattern)):
                self._create(matrix, active)
            self._pattern = pattern
            self._row_scale, self._column_scale = scales[:, self._unknowns.owned[self._places]]
            if self._is_empty:
                self.work = Work(0.0, 0.0)
                return True
            self._mat.setValuesCOO(self._values(matrix, scales))
            return self._factorised()
        except PETSc.Error as error:
            if error.ierr != _PETSC_REFUSED:
                raise
            raise NoMemory from error

    def solve(self, rhs: Any) -> Any:
        """Maps rows of owned vectors to others, with zeros where they are not active."""
        solution = np.zeros_like(rhs)
        if self._is_empty:
            return solution
        given = np.ascontiguousarray((rhs[:, self._places] * self._row_scale).conj()).view(float)
        if len(rhs) == 1:
            self._b.array_w[:] = given[0]
            self._ksp.solve(self._b, self._x)
            found = self._x.array_r[None]
        else:
            found = self._solved_together(given)
        solution[:, self._places] = found.view(rhs.dtype) * self._column_scale
        return solution

    def close(self) -> None:
        self._close_solver()
        self._objects.close()
        self._pattern = []

    def _solved_together(self, given: Array) -> Array:
        sizes = self._b.getSizes(), (PETSc.DECIDE, len(given))
        with ExitStack() as held:
            b, x = (PETSc.Mat().createDense(sizes, comm=self._comm) for _ in range(2))
            held.callback(b.destroy)
            held.callback(x.destroy)
            b.getDenseArray()[:] = given.T
            b.assemble()
            self._ksp.matSolve(b, x)
            return np.array(x.getDenseArray(readonly=True).T, order="C")

    def _create(self, matrix: Matrix, active: Indices) -> None:
        self.close()
        unknowns, parts = self._unknowns, 2 if matrix.dtype == complex else 1
        places = np.flatnonzero(active[unknowns.owned])
        self._places = places[np.argsort(unknowns.nodes[unknowns.owned[places]], stable=True)]
        self._is_empty = not anywhere(self._comm, len(places))
        if self._is_empty:
            return
        own = first_number(self._comm, len(places)) + np.arange(len(places))
        numbers = np.full(len(unknowns.owned), -1.0)
        numbers[self._places] = own
        numbers = unknowns.with_ghosts(numbers).astype(PETSc.IntType)
        i, j = np.repeat(numbers, np.diff(matrix.indptr)), numbers[matrix.indices]
        self._kept = i <= j if self._is_halved else slice(None)
        # Factorisations need every diagonal entry to exist, if only as a zero.
        i, j = (np.append(index[self._kept], own).astype(PETSc.IntType) for index in (i, j))
        if parts == 2:
            i = np.concatenate([2 * i, 2 * i, 2 * i + 1, 2 * i + 1])
            j = np.concatenate([2 * j, 2 * j + 1, 2 * j, 2 * j + 1])
        self._mat = PETSc.Mat().create(self._comm)
        self._mat.setSizes([(parts * len(places), None)] * 2, parts * self._node_width())
        self._mat.setType("aij")
        self._mat.setPreallocationCOO(np.where((i > j) & self._is_halved, -1, i), j)
        self._x, self._b = self._mat.createVecs()
        for item in (self._mat, self._x, self._b):
            self._objects.callback(item.destroy)

    def _node_width(self) -> int:
        """The unknowns at a node, if all have as many. MUMPS then orders the nodes."""
        nodes = self._unknowns.nodes[self._unknowns.owned[self._places]]
        widths = np.unique(nodes, return_counts=True)[1].astype(float)
        extremes = np.array([widths.max(initial=1), -widths.min(initial=len(nodes) or np.inf)])
        most, least = abs(largest(self._comm, extremes))
        return int(most) if most == least and not self._apart else 1

    def _values(self, matrix: Matrix, scales: Array) -> Array:
        values = matrix.data * np.repeat(scales[0], np.diff(matrix.indptr))
        values *= scales[1, matrix.indices]
        values = np.append(values[self._kept], np.zeros(len(self._places)))
        if matrix.dtype != complex:
            return np.asarray(values)
        return np.concatenate([values.real, -values.imag, -values.imag, -values.real])

    def _factorised(self) -> bool:
        while True:
            spare = {"mat_mumps_icntl_14": _SPARE[self._spare]}
            settings = {**self._settings, **(_MUMPS | spare if self._is_mumps else {})}
            with options.defaults(self._prefix, settings):
                if self._ksp is None:
                    self._create_solver()
                self._ksp.setUp()
            if not anywhere(self._comm, self._ksp.pc.getFailedReason()):
                break
            try:
                require_memory(self._ksp)
                if _mumps_code(self._ksp) not in _NEEDS_SPARE or self._spare + 1 == len(_SPARE):
                    return False
            finally:
                self._close_solver()
            self._spare += 1
        if self._is_mumps:
            factors = self._ksp.pc.getFactorMatrix()
            # A negative count is in millions. A solve reads a symmetric factor twice.
            entries = max(count := factors.getMumpsInfog(29), -1e6 * count) * (1 + self._is_halved)
            self.work = Work(factors.getMumpsRinfog(3) / 2, float(entries))
        return True

    def _create_solver(self) -> None:
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        self._solver.callback(ksp.destroy)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._mat)
        # With MUMPS that is L D L^T, which pivots: the LU factorisation of a symmetric matrix.
        kind = {"pc_type": "cholesky" if self._is_halved else "lu"}
        with options.overriding(self._prefix, kind):
            ksp.setFromOptions()

    def _close_solver(self) -> None:
        self._solver.close()
        self._ksp = None
