"""The PETSc SNES around a slab: the user's options and monitors, and PETSc's own methods."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._compiled.vectors import inner
from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import NOTHING, total_of
from ebm_dolfinx._types import NOISE_MARGIN, TINY, Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.callbacks import Callbacks, poison
from ebm_dolfinx.linear.methods import is_dense, pivoting_options
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.convergence import TOLERANCE
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure

_Reason = PETSc.SNES.ConvergedReason

#: The default for `snes_max_it`: enough for damped Newton at the kinks of a p-Laplacian.
_MAX_ITERATIONS = 150
#: `snes_rtol` and `snes_stol` for PETSc's own methods, which cannot tell round-off from a stall.
_FOREIGN_TOLERANCES = 1e-15, 1e-12


class _UserTolerance(Exception):
    """The residual has met the user's `snes_rtol` or `snes_atol`."""


class Snes:
    """It has type "python" and runs our method, unless the options name another. Collective.

    Attributes:
        iterations: Of the solve in progress.
        outside_at: The step in which a residual was last NaN or infinite.
    """

    def __init__(
        self,
        slab: Slab,
        petsc_options: Mapping[str, Any],
        prefixes: tuple[str, str],
        iterative: bool,
        solves_to_the_end: bool,
    ):
        self._slab, self._options, (prefix, spatial) = slab, dict(petsc_options), prefixes
        self._options_prefix = spatial.removesuffix("spatial_")
        self._shape = (slab.k, slab.layout.size)
        self.iterations, self.outside_at = 0, -np.inf
        self._callbacks = callbacks = Callbacks()
        PETSc.garbage_cleanup(slab.layout.comm)
        self.petsc = snes = PETSc.SNES().create(slab.layout.comm)
        snes.setOptionsPrefix(prefix or None)
        with self.user_options():
            kind = PETSc.Options(prefix or None).getString("snes_type", "")
        own = prefix.removeprefix(self._options_prefix)
        if kind.startswith("newtontr"):
            # A trust region needs the transpose, which only the assembled matrix has.
            self._options.setdefault(f"{own}pc_type", "redundant")
        with self.user_options():
            pivoting = pivoting_options(prefix, slab.layout.comm)
        self._options = {own + name: value for name, value in pivoting.items()} | self._options
        with self.user_options():
            self.is_own = not options.is_set(prefix, "snes_type", "snes_mf", "snes_mf_operator")
            if self.is_own:
                snes.setType("python")
                snes.setPythonContext(SimpleNamespace(solve=callbacks.wrap(self._run, _give_up)))
            # Single precision costs an iteration nothing, unless it stops early.
            single = solves_to_the_end and self.is_own and not options.is_set(prefix, "snes_stol")
            self.linear = LinearSolver(slab, snes.ksp, callbacks, spatial, iterative, single)
            self.linear.is_watched = options.any_set(prefix, "snes_", "ksp_") or options.is_set(
                "", "log_view"
            )
            self._x, self._f = self.linear.shell.createVecs()
            self._trial = self._x.duplicate()
            snes.setFunction(callbacks.wrap(self._function, poison), self._f)
            snes.setJacobian(callbacks.wrap(self._jacobian), self.linear.shell)
            rtol, stol = (0.0, TOLERANCE) if self.is_own else _FOREIGN_TOLERANCES
            snes.setTolerances(rtol=rtol, atol=TINY, stol=stol, max_it=_MAX_ITERATIONS)
            snes.setMaxFunctionEvaluations(2**31 - 1)
            snes.setFromOptions()
        self._is_dense = is_dense(slab.layout, slab.k)
        #: The last solution, if the SNES has not seen it.
        self._unseen: Array | None = None

    def exposed(self) -> PETSc.SNES:
        """For the user, whose monitors must then see every vector and every solve."""
        if self._unseen is not None and not self.linear.is_watched:
            self._x.array_w[:] = self._unseen.ravel()
            self.petsc.setSolution(self._x)
            self.petsc.setConvergedReason(_Reason.CONVERGED_SNORM_RELATIVE)
        self.linear.is_watched = True
        return self.petsc

    @property
    def has_users_limit(self) -> bool:
        """Whether the user has chosen the method, or how many iterations a slab may take."""
        return not self.is_own or self.petsc.max_it != _MAX_ITERATIONS

    @property
    def has_users_solver(self) -> bool:
        return not self.is_own or self.linear.has_users_solver

    @property
    def stops_by_users_rule(self) -> bool:
        """Whether the last solve ended on a tolerance for the residual, or by another method."""
        return not self.is_own or self.petsc.reason == _Reason.CONVERGED_FNORM_RELATIVE

    def user_options(self) -> Any:
        if not self._options:
            return NOTHING
        return options.defaults(self._options_prefix, self._options)

    def close(self) -> None:
        self.petsc.destroy()
        self.linear.close()
        for vector in (self._x, self._f, self._trial):
            vector.destroy()

    def solve(self, guess: Array, method: Callable[[float], Array]) -> Array:
        """The solution, or `SlabFailure`. Our `method` is given `snes_stol`."""
        snes, self._method = self.petsc, method
        is_brief = self._is_dense or (self._slab.is_linear and self.linear.is_exact)
        if is_brief and self.is_own and not self.linear.is_watched:
            return self._solve_alone()
        # A failure is ours to report, and PETSc would raise even while it still iterates.
        if self.linear.is_watched:
            snes.setErrorIfNotConverged(False)
            snes.ksp.setErrorIfNotConverged(False)
        self._x.array_w[:], self._unseen = guess.ravel(), None
        with self.user_options(), np.errstate(all="ignore"):
            try:
                snes.solve(None, self._x)
            except PETSc.Error as error:
                self._callbacks.reraise()
                raise EBMError(
                    f"PETSc cannot solve the slab with these options; change or drop them. {error}"
                ) from error
        self.iterations = snes.its
        self._slab.statistics.counts["iterations"] += snes.its
        self._callbacks.reraise()
        x = np.array(self._x.array_r).reshape(self._shape)
        if snes.reason < 0 and not self.is_own and self._is_at_round_off(x):
            snes.setConvergedReason(_Reason.CONVERGED_FNORM_ABS)
        if snes.reason < 0:
            names = {value: name for name, value in vars(_Reason).items() if name.isupper()}
            raise SlabFailure(f"SNES stopped with {names[snes.reason]}")
        return x

    def _is_at_round_off(self, x: Array) -> bool:
        """PETSc's tolerances are relative to x and the first residual, which vanish at rest."""
        slab, jacobian = self._slab, self.linear.jacobian
        if jacobian is None:
            return False
        left, noise = slab.layout.peaks(slab.residual(x), slab.round_off(x, jacobian))
        return bool(np.isfinite(noise).all() and (left <= NOISE_MARGIN * noise).all())

    def _solve_alone(self) -> Array:
        """The way through PETSc is long beside a few unknowns, or beside a single solve."""
        self.iterations, self._max_it, self._unseen = -1, _MAX_ITERATIONS, None
        self.petsc.setIterationNumber(0)
        try:
            with self.user_options():
                self._unseen = self._method(TOLERANCE)
            return self._unseen
        finally:
            self._slab.statistics.counts["iterations"] += self.petsc.its

    def evaluate(self, x: Array) -> Array | None:
        if (residual := self._finite_residual(x)) is None:
            self.outside_at = self._slab.statistics.counts["steps"]
        return residual

    def _finite_residual(self, x: Array) -> Array | None:
        if not self.linear.is_watched:
            residual = self._slab.residual(x)
            square = inner(residual, residual)
            return residual if total_of(self._slab.layout.comm, square) < np.inf else None
        self._trial.array_w[:] = x.ravel()
        self.petsc.computeFunction(self._trial, self._f)
        self._callbacks.reraise()
        self._norm = self._f.norm()
        return np.array(self._f.array_r).reshape(self._shape) if self._norm < np.inf else None

    @property
    def iterations_left(self) -> int:
        return self._max_it - self.iterations

    def count_iteration(self, more: int = 1) -> None:
        self.iterations += more
        snes, count = self.petsc, self.iterations
        if count > self._max_it:
            raise SlabFailure(f"it did not converge in {self._max_it} iterations (snes_max_it)")
        snes.setIterationNumber(count)
        if not self.linear.is_watched:
            return
        snes.setFunctionNorm(self._norm)
        snes.logConvergenceHistory(self._norm)
        snes.monitor(count, self._norm)
        if count == 0:
            self._first_norm = self._norm
        if self._norm < self._rtol * self._first_norm or TINY < self._atol > self._norm:
            raise _UserTolerance

    def _run(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        self._rtol, self._atol, stol, self._max_it = snes.getTolerances()
        self.iterations = -1
        snes.setConvergedReason(_Reason.CONVERGED_ITERATING)
        try:
            solution, reason = self._method(stol), _Reason.CONVERGED_SNORM_RELATIVE
        except _UserTolerance:
            solution, reason = self._trial.array_r, _Reason.CONVERGED_FNORM_RELATIVE
        x.array_w[:] = solution.ravel()
        snes.setConvergedReason(reason)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._slab.residual(x.array_r.reshape(self._shape)).ravel()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.linear.renew(x.array_r.reshape(self._shape), true=True)
        by_differences = matrices[0].getType() == "mffd"
        if by_differences:
            matrices[0].assemble()
        if (assembled := self.linear.assembled) is not None:
            operator = matrices[0] if by_differences else assembled
            snes.setJacobian(self._callbacks.wrap(self._jacobian), operator, assembled)


def _give_up(snes: PETSc.SNES, *arguments: Any) -> None:
    snes.setConvergedReason(_Reason.DIVERGED_INNER)
