"""Solves with one assembled matrix, by the fastest method that proves accurate on it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._errors import warn
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.assembly import Assembly, Pins, node_width
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.system.layout import Layout


class Method(NamedTuple):
    """One way to solve.

    Attributes:
        options: PETSc options, or None for a dense inverse.
        accuracy: The error that a test solve may have; None for no test.
        blocked: Whether to store the matrix by nodes (BAIJ).
        sweeps: Rounds of scaling single rows and columns.
        prepare: Does what options cannot, before each set-up of the preconditioner.
        notice: A warning to give on falling back to this method.
        needs_diagonal: Whether a zero on the diagonal rules it out. GAMG would crash on one.
    """

    options: Mapping[str, Any] | None
    accuracy: float | None
    blocked: bool = False
    sweeps: int = 0
    prepare: Callable[[PETSc.PC, PETSc.Mat], None] | None = None
    notice: str = ""
    needs_diagonal: bool = False


def is_dense(layout: Layout, copies: int) -> bool:
    """Whether a dense inverse is the fastest."""
    limit = 1000 if layout.dimension == 0 else 130
    return not layout.sizes_by_rank[1:].any() and copies * layout.global_size <= limit


def direct_methods(layout: Layout, copies: int, prefix: str, exact: bool) -> list[Method]:
    """Candidates in order of speed. The last ones pivot.

    Args:
        exact: Whether solves must be accurate, rather than good enough to iterate with.
    """
    if options.is_set(prefix, "ksp_type", "pc_type", "pc_factor_mat_solver_type"):
        return [Method({"ksp_type": "preonly", "pc_type": "lu"}, None)]
    serial, size = layout.comm.size == 1, copies * layout.global_size
    if is_dense(layout, copies):
        return [Method(None, 1e-6), Method(None, 1e-3, sweeps=12)]
    methods, lu = [], {"ksp_type": "preonly", "pc_type": "lu"}
    # PETSc's own factors are the quickest to apply, but slow to make where the fill is heavy.
    if serial and (layout.dimension <= 2 or size <= 5000) and (node_width(layout) or size <= 5000):
        ordering = {"pc_factor_mat_ordering_type": "nd"}
        methods.append(Method(lu | ordering, 1e-7, blocked=True))
    if not (serial or exact) and layout.dimension == 2 and node_width(layout):
        # Within a short step, influence reaches few cells. Each rank can then factorise its own
        # part with a margin, and needs no coarse problem.
        schwarz = {"ksp_type": "preonly", "pc_type": "asm", "sub_pc_type": "lu"}
        schwarz["sub_pc_factor_mat_ordering_type"] = "nd"
        for overlap in (12, 32):
            if layout.sizes_by_rank.sum(axis=1).min() >= 40 * overlap**2:
                methods.append(Method(schwarz | {"pc_asm_overlap": overlap}, 3e-2, blocked=True))
    for package in ("mumps", "superlu_dist", "superlu", "umfpack"):
        if PETSc.Sys.hasExternalPackage("suitesparse" if package == "umfpack" else package):
            pivoting: dict[str, Any] = lu | {"pc_factor_mat_solver_type": package}
            if package == "mumps":
                pivoting["mat_mumps_icntl_14"] = 50
            roomy = pivoting | {"mat_mumps_icntl_14": 400} if package == "mumps" else pivoting
            return [*methods, Method(pivoting, 1e-6), Method(roomy, 1e-3, sweeps=12)]
    return [*methods, Method({"ksp_type": "preonly", "pc_type": "redundant"}, 1e-3, sweeps=12)]


def _has_zero_on_diagonal(mat: PETSc.Mat) -> bool:
    diagonal = mat.getDiagonal()
    diagonal.abs()
    least = diagonal.min()[1]
    diagonal.destroy()
    return bool(least == 0)


class Factorization:
    """Holds the factors, or the multigrid hierarchy, of one matrix. All methods are collective.

    Attributes:
        accuracy: The relative error of the test solve.
    """

    def __init__(self, layout: Layout, copies: int, pins: Pins, methods: list[Method], prefix: str):
        self._layout, self._methods, self._prefix = layout, methods, prefix
        self._assembly = Assembly(layout, copies, pins, interleaved=True)
        self._method, self._scaled_for = 0, 0.0
        self.accuracy = 1.0
        self._inverse = np.zeros((0, 0))
        self._ksp: PETSc.KSP | None = None
        self._source: PETSc.Mat | None = None
        self._blocked: PETSc.Mat | None = None
        self._vectors: list[PETSc.Vec] = []
        self._probe = np.random.default_rng(layout.comm.rank).uniform(
            0.5, 1.5, copies * layout.size
        )
        self._probe[1::3] *= -1

    def factor(self, pieces: list[Piece], tau: float) -> None:
        first = self._method
        for index in range(first, len(self._methods)):
            method = self._methods[index]
            if index != first:
                self._close_solver()
            if index != first or method.sweeps or not 0.25 <= self._scaled_for / tau <= 4:
                self._assembly.equilibrate(pieces, method.sweeps)
                self._scaled_for = tau
            error = self._set_up(method, pieces)
            if method.accuracy is None or self.accuracy <= method.accuracy:
                if method.notice and index != first:
                    warn(method.notice)
                self._method = index
                size = self._layout.size
                self._row_scale = self._assembly.row_scale[:size]
                self._column_scale = self._assembly.column_scale[:size]
                return
        self._close_solver()
        self._scaled_for = 0.0
        raise SlabFailure(self._diagnosis(pieces, error), singular=True)

    def solve(self, rhs: Array) -> Array:
        """Maps one owned vector for each copy to the same."""
        position = self._assembly.position
        ordered = np.empty(position.size)
        ordered[position] = rhs * self._row_scale
        return np.asarray(self._solve_scaled(ordered)[position] * self._column_scale)

    def close(self) -> None:
        self._close_solver()
        self._assembly.close()

    def _solve_scaled(self, rhs: Array) -> Array:
        if self._ksp is None:
            return np.asarray(self._inverse @ rhs)
        b, x = self._vectors
        b.array_w[:] = rhs
        self._ksp.solve(b, x)
        return np.asarray(x.array_r)

    def _set_up(self, method: Method, pieces: list[Piece]) -> Array:
        """Factorise, and return the error of a test solve."""
        if method.options is None:
            matrix = self._assembly.dense(pieces)
            try:
                self._inverse = np.linalg.inv(matrix)
            except np.linalg.LinAlgError:
                self._inverse = np.linalg.pinv(np.nan_to_num(matrix))
            rhs = matrix @ self._probe
        else:
            mat = self._assembly.sparse(pieces)
            if method.needs_diagonal and _has_zero_on_diagonal(mat):
                self.accuracy = np.inf
                return self._probe
            with options.defaults(self._prefix, method.options):
                self._set_up_ksp(mat, method)
            if method.accuracy is None:
                return self._probe
            b, x = self._vectors
            x.array_w[:] = self._probe
            mat.mult(x, b)
            rhs = b.array_r.copy()
        error = (self._solve_scaled(rhs) - self._probe)[self._assembly.position]
        self.accuracy = float(np.nan_to_num(self._layout.peaks(error), nan=np.inf).max())
        return np.asarray(error)

    def _set_up_ksp(self, mat: PETSc.Mat, method: Method) -> None:
        if mat is not self._source:
            self._close_solver()
        if method.blocked and self._assembly.block_size > 1:
            self._blocked = mat.convert("baij", self._blocked or PETSc.Mat())
        if self._ksp is None:
            self._source, self._vectors = mat, list(mat.createVecs())
            self._ksp = PETSc.KSP().create(mat.comm)
            self._ksp.setOptionsPrefix(self._prefix)
            self._ksp.setOperators(self._blocked or mat)
            self._ksp.setFromOptions()
            if self._ksp.pc.getType() == "fieldsplit":
                self._name_splits(self._ksp.pc)
        if method.prepare is not None:
            method.prepare(self._ksp.pc, mat)
        self._ksp.setUp()
        self._ksp.pc.setUpOnBlocks()

    def _name_splits(self, pc: PETSc.PC) -> None:
        offset = self._assembly.copies * self._layout.offset
        for i, owned in enumerate(self._layout.owned):
            numbers = np.sort(self._assembly.position[:, owned].ravel() + offset)
            split = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=pc.comm)
            pc.setFieldSplitIS((str(i), split))
            split.destroy()

    def _diagnosis(self, pieces: list[Piece], error: Array) -> str:
        """The error of a test solve with a singular matrix lies along its null vectors."""
        peaks = self._layout.peaks(error)[0]
        if not np.isfinite(peaks).all() and self._layout.global_size:
            peaks = self._layout.peaks(self._null_vector(pieces))[0]
        names = [n for n, peak in zip(self._layout.group_names, peaks) if peak > 0.1 * peaks.max()]
        return f"the equations are singular: they do not determine {' and '.join(names) or 'x'}"

    def _null_vector(self, pieces: list[Piece]) -> Array:
        # The factorisation met an exact zero, so shift the matrix off it.
        method = self._methods[-1]
        mat = self._assembly.sparse(pieces)
        mat.shift(1e-11)
        with options.defaults(self._prefix, method.options or {"pc_type": "svd"}):
            self._set_up_ksp(mat, method)
        vector = np.nan_to_num(self._solve_scaled(self._probe))[self._assembly.position]
        self._close_solver()
        return np.asarray(vector)

    def _close_solver(self) -> None:
        for item in (self._ksp, self._blocked, *self._vectors):
            if item is not None:
                item.destroy()
        self._ksp = self._blocked = self._source = None
        self._vectors = []
