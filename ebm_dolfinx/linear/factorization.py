"""Solves with one assembled matrix, by the fastest method that proves accurate on it."""

import contextlib
import functools
import itertools

from petsc4py import PETSc

import numpy as np
from scipy.linalg.lapack import dgesv

from ebm_dolfinx._compiled.vectors import greatest
from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.assembly import Assembly, Pins
from ebm_dolfinx.linear.direct.backend import Backend
from ebm_dolfinx.linear.direct.elimination import Hint
from ebm_dolfinx.linear.direct.petsc_factors import require_memory
from ebm_dolfinx.linear.direct.solver import DirectSolver
from ebm_dolfinx.linear.frontal.factors import NoMemory, Work
from ebm_dolfinx.linear.methods import Method, direct_methods, has_pivoting_lu
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.system.layout import Layout

__all__ = ["Factorization", "Method", "direct_methods"]

#: Scales still suit a matrix whose step is within this factor of theirs.
_RESCALE = 4.0
#: New ones cost as much as many small dense inverses. Those keep theirs up to this factor, as long
#: as the test solve errs by less than this.
_RESCALE_DENSE, _ROUND_OFF = 1e3, 1e-12
#: Single precision and elimination may fail on very short or long steps only, as at the start of
#: an adaptive run. They get another try once the step has changed by this factor...
_RETRY = 10.0
#: ...and after so many matrices, twice as many and so on, since one wild iterate fails them too.
_FIRST_WAIT = 4
#: A field is named as undetermined if it has this share of a null vector's largest entry.
_NULL_SHARE = 0.1
#: Moves a scaled matrix off an exact zero pivot, and leaves its null vectors by far the weakest.
_NULL_SHIFT = 1e-11


def _as_real(piece: Piece) -> Piece:
    """A complex piece on two copies: the real and the imaginary part."""
    if piece.values.dtype != complex:
        return piece._replace(copies=(np.arange(2),) * 2, values=piece.values[[0, 0]])
    real, imaginary = piece.values[0].real, piece.values[0].imag
    values = np.array([real, -imaginary, imaginary, real])
    return piece._replace(copies=np.divmod(np.arange(4), 2), values=values)


_identity = functools.lru_cache(maxsize=1)(np.eye)


def _inverse_of(matrix: Array) -> Array:
    """Row by row. By columns, an iteration's rate could be the condition squared times epsilon."""
    if not matrix.size:
        return matrix
    *_, transposed, is_singular = dgesv(matrix.T, _identity(len(matrix)))
    return np.linalg.pinv(np.nan_to_num(matrix)) if is_singular else transposed.T


def _is_near(earlier: float, tau: float, factor: float) -> bool:
    return tau / factor <= earlier <= tau * factor


def _singular(names: str) -> SlabFailure:
    return SlabFailure(f"the equations are singular: they do not determine {names}", singular=True)


class Factorization:
    """Holds the factors, or the user's solver, for one matrix. All methods are collective.

    Args:
        is_complex: Whether the pieces are those of a complex matrix. Its two `copies` are then the
            real and the imaginary part.

    Attributes:
        accuracy: The relative error of the test solve.
        inverse: The inverse itself, if the matrix is dense.
        hint: For the next solve. Those after one with a state refine it.
    """

    def __init__(
        self,
        layout: Layout,
        copies: int,
        pins: Pins,
        methods: list[Method],
        prefix: str,
        *,
        is_complex: bool = False,
    ):
        self._layout, self._methods, self._prefix = layout, methods, prefix
        self._copies, self._pins, self._is_complex = copies, pins, is_complex
        self._direct: DirectSolver | None = None
        self._method, self._scaled_for, self._chosen_for = 0, np.nan, np.nan
        self._waited = 0
        self.accuracy, self.hint = 1.0, Hint()
        self._is_dense = methods[0].options is None and not methods[0].reduces
        self.inverse: Array | None = None
        self._ksp: PETSc.KSP | None = None
        self._source: PETSc.Mat | None = None
        self._vectors: list[PETSc.Vec] = []

    @property
    def work(self) -> Work | None:
        """The cost of the factors, if it can be counted."""
        return None if self._direct is None else self._direct.work

    @property
    def is_frontal(self) -> bool:
        """Whether the factors are our own."""
        return self._direct is not None and self._direct.is_frontal

    @property
    def may_bundle(self) -> bool:
        """Whether the first method that it tries `bundles`."""
        return self._methods[0].reduces or self._is_dense

    @property
    def bundles(self) -> bool:
        """Whether `solve` takes several vectors for one real copy, in one pass over the factors."""
        return self._direct is not None or self._is_dense

    def factor(self, pieces: list[Piece], tau: float) -> None:
        """Raises `SlabFailure` if the matrix is singular, and `EBMError` for lack of memory."""
        try:
            self._factor(pieces, tau)
        except (NoMemory, MemoryError) as error:
            # NumPy's error has reached this rank alone.
            if isinstance(error, MemoryError) and self._layout.comm.size > 1:
                raise
            self.close()
            raise EBMError(
                f"There is not enough memory to factorise a matrix of {self._layout.global_size:,} "
                "unknowns. Pass iterative=True, or give the job more memory or more nodes."
            ) from error

    def _factor(self, pieces: list[Piece], tau: float) -> None:
        first, self._waited = self._method, self._waited + 1 if self._method else 0
        has_waited = self._waited >= _FIRST_WAIT and self._waited.bit_count() == 1
        # A dense inverse costs less than the scales of the next method, and keeps the last ones.
        if self._is_dense or has_waited or not _is_near(self._chosen_for, tau, _RETRY):
            first = 0
        for index in range(first, len(self._methods)):
            method = self._methods[index]
            if index != first:
                self._close_solver()
                self._scaled_for = np.nan
            if not method.reduces:
                self._close_direct()
                error = self._scale_and_set_up(method, self._real(pieces), tau)
            elif index == first or not self._would_repeat(self._methods[index - 1], method):
                error = self._set_up_direct(method, pieces)
            if method.accuracy is None or self.accuracy <= method.accuracy:
                if index != first:
                    self._chosen_for = tau
                self._method = index
                return
        self._close_solver()
        self._scaled_for = np.nan
        raise self._failure(self._real(pieces), error)

    def solve(self, rhs: Array) -> Array:
        """Maps one owned vector for each copy to the same."""
        if self._direct is not None:
            hint = self.hint
            if hint.state is not None:
                self.hint = Hint(refines=True)
            return self._direct.solve(rhs, hint)
        assembly, size = self._assembly, self._layout.size
        if self.inverse is not None:
            rows = rhs.reshape(len(rhs) // self._copies, len(self.inverse))
            return np.asarray(rows.dot(self.inverse.T)).reshape(rhs.shape)
        ordered = np.empty(assembly.position.size)
        ordered[assembly.position] = rhs * assembly.row_scale[:size]
        return self._solve_scaled(ordered)[assembly.position] * assembly.column_scale[:size]

    def close(self) -> None:
        self._close_solver()
        self._close_direct()
        if "_assembly" in vars(self):
            self._assembly.close()

    @functools.cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self._layout, self._copies, self._pins, interleaved=not self._is_dense)

    @functools.cached_property
    def _probe(self) -> Array:
        rng = np.random.default_rng(self._layout.comm.rank)
        probe = rng.uniform(0.5, 1.5, self._copies * self._layout.size)
        probe[1::3] *= -1
        return probe

    def _real(self, pieces: list[Piece]) -> list[Piece]:
        return [_as_real(piece) for piece in pieces] if self._is_complex else pieces

    def _set_up_direct(self, method: Method, pieces: list[Piece]) -> Array:
        if self._direct is None:
            copies = 1 if self._is_complex else self._copies
            self._direct = DirectSolver(self._layout, copies, self._pins, self._is_complex)
        backend = Backend(method.frontal, method.options, self._prefix, self.hint.state is not None)
        error = self._direct.factor(pieces, backend, method.single, method.eliminates)
        if self._direct.undetermined.any():
            raise _singular(self._names(self._direct.undetermined))
        if error is None:
            self.accuracy = np.inf
            return np.full((1, self._layout.size), np.inf)
        return self._judged(error)

    def _would_repeat(self, failed: Method, method: Method) -> bool:
        """Whether the two differ only in what the last matrix made no use of."""
        assert self._direct is not None
        is_alike = (failed.frontal, failed.single) == (method.frontal, method.single)
        removes_alike = method.eliminates or not self._direct.removed
        return removes_alike and (is_alike or not self._direct.is_frontal)

    def _judged(self, error: Array) -> Array:
        self.accuracy = greatest(self._layout.peaks(error))
        return error

    def _solve_scaled(self, rhs: Array) -> Array:
        assert self._ksp is not None
        b, x = self._vectors
        b.array_w[:] = rhs
        self._ksp.solve(b, x)
        return np.asarray(x.array_r)

    def _scale_and_set_up(self, method: Method, pieces: list[Piece], tau: float) -> Array:
        are_fresh = _is_near(self._scaled_for, tau, _RESCALE)
        reach = _RESCALE_DENSE if self._is_dense else _RESCALE
        if _is_near(self._scaled_for, tau, reach) and not method.sweeps:
            error = self._set_up(method, pieces)
            if are_fresh or self.accuracy < _ROUND_OFF:
                return error
        self._assembly.equilibrate(pieces, method.sweeps)
        self._scaled_for = tau
        return self._set_up(method, pieces)

    def _set_up(self, method: Method, pieces: list[Piece]) -> Array:
        """Factorise, and return the error of a test solve."""
        if method.options is None:
            matrix = self._assembly.dense(pieces)
            inverse = _inverse_of(matrix)
            self.inverse = self._assembly.unscaled(inverse)
            error = inverse.dot(matrix.dot(self._probe)) - self._probe
            return self._judged(error[self._assembly.position])
        mat = self._assembly.sparse(pieces)
        with options.defaults(self._prefix, method.options):
            self._set_up_ksp(mat)
        if method.accuracy is None:
            self._require_set_up()
            return self._probe
        b, x = self._vectors
        x.array_w[:] = self._probe
        mat.mult(x, b)
        rhs = b.array_r.copy()
        return self._judged((self._solve_scaled(rhs) - self._probe)[self._assembly.position])

    def _set_up_ksp(self, mat: PETSc.Mat) -> None:
        if mat is not self._source:
            self._close_solver()
        if self._ksp is None:
            self._source, self._vectors = mat, list(mat.createVecs())
            self._ksp = PETSc.KSP().create(mat.comm)
            self._ksp.setOptionsPrefix(self._prefix)
            self._ksp.setOperators(mat)
            self._ksp.setFromOptions()
            if self._ksp.pc.getType() == "fieldsplit":
                self._name_splits(self._ksp.pc)
        self._ksp.setUp()
        self._ksp.pc.setUpOnBlocks()
        require_memory(self._ksp)

    def _require_set_up(self) -> None:
        """MUMPS would answer a solve with factors that failed by an error of its own."""
        assert self._ksp is not None
        if anywhere(self._layout.comm, self._ksp.pc.getFailedReason()):
            self._close_solver()
            raise SlabFailure(
                f"the solver that the '{self._prefix}' options chose could not be set up: the "
                "equations are singular, or it lacks pivoting or work space",
                singular=True,
            )

    def _name_splits(self, pc: PETSc.PC) -> None:
        offset = self._assembly.copies * self._layout.offset
        for i, owned in enumerate(self._layout.owned):
            numbers = np.sort(self._assembly.position[:, owned].ravel() + offset)
            split = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=pc.comm)
            pc.setFieldSplitIS((str(i), split))
            split.destroy()

    def _failure(self, pieces: list[Piece], error: Array) -> SlabFailure:
        """The error of a test solve with a singular matrix lies along its null vectors."""
        peaks = self._layout.peaks(error)[0]
        if not np.isfinite(peaks).all() and self._layout.global_size:
            # LAPACK refuses a matrix that has overflowed, which leaves the fields unnamed.
            with contextlib.suppress(PETSc.Error):
                peaks = self._layout.peaks(self._null_vector(pieces))[0]
        names = self._names(peaks > _NULL_SHARE * peaks.max())
        if self._methods[-1].options is None or has_pivoting_lu(self._layout.comm):
            return _singular(names)
        return SlabFailure(
            f"the equations could not be solved for {names}, and this PETSc has no LU with "
            "pivoting to try; install one with MUMPS or SuperLU_DIST, or check the model",
            singular=True,
        )

    def _names(self, chosen: Indices) -> str:
        return " and ".join(itertools.compress(self._layout.group_names, chosen)) or "x"

    def _null_vector(self, pieces: list[Piece]) -> Array:
        # The factorisation met an exact zero, so shift the matrix off it.
        method = self._methods[-1]
        mat = self._assembly.sparse(pieces)
        mat.shift(_NULL_SHIFT)
        with options.defaults(self._prefix, method.options or {"pc_type": "svd"}):
            self._set_up_ksp(mat)
        vector = np.nan_to_num(self._solve_scaled(self._probe))[self._assembly.position]
        self._close_solver()
        return np.asarray(vector)

    def _close_direct(self) -> None:
        if self._direct is not None:
            self._direct.close()
        self._direct = None

    def _close_solver(self) -> None:
        for item in (self._ksp, *self._vectors):
            if item is not None:
                item.destroy()
        self._ksp = self._source = None
        self._vectors = []
