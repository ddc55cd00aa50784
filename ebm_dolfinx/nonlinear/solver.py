"""The SNES that solves each slab."""

from collections.abc import Mapping
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._types import TINY, Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.callbacks import Callbacks, poison
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.anderson import Anderson
from ebm_dolfinx.nonlinear.convergence import TOLERANCE, Scales
from ebm_dolfinx.nonlinear.iteration import Iterate, Iteration
from ebm_dolfinx.nonlinear.norm import Correction, CorrectionNorm
from ebm_dolfinx.nonlinear.renewal import Renewal
from ebm_dolfinx.nonlinear.report import Report
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure

_Reason = PETSc.SNES.ConvergedReason


#: The default for `snes_max_it`: enough for damped Newton at the kinks of a p-Laplacian.
_MAX_ITERATIONS = 150
#: `snes_rtol` and `snes_stol` for PETSc's own methods, which cannot tell round-off from a stall.
_FOREIGN_TOLERANCES = 1e-15, 1e-12
#: How often factors are renewed within a slab before Newton's method takes over.
_RENEWALS = 4
#: If the second correction of a linear slab is this small, the first was exact.
_PROOF_OF_EXACTNESS = 10 * TOLERANCE


class Solved(NamedTuple):
    x: Array
    report: Report


class _UserTolerance(Exception):
    """The residual has met the user's `snes_rtol` or `snes_atol`."""


class SlabSolver:
    """Solves the slab that `slab.begin` has set. All methods are collective.

    The SNES has type "python" and runs `Iteration`, unless the user's options name another type.

    Attributes:
        history: The largest size that each group of the state has had.
    """

    def __init__(
        self,
        slab: Slab,
        petsc_options: Mapping[str, Any],
        prefix: str,
        spatial_prefix: str,
        iterative: bool,
    ):
        self.slab, self._options, self._prefix = slab, dict(petsc_options), prefix
        self._options_prefix = spatial_prefix.removesuffix("spatial_")
        layout = slab.layout
        self.history = np.zeros(len(layout.group_names))
        self._shape = (slab.k, layout.size)
        self._callbacks = callbacks = Callbacks()
        self._anderson = Anderson(layout.comm, slab.k * layout.size)
        self._affine: Any = None
        self._renewal = Renewal()
        self._is_noisy = self._one_solve_is_enough = False
        PETSc.garbage_cleanup(layout.comm)
        self.snes = snes = PETSc.SNES().create(layout.comm)
        snes.setOptionsPrefix(prefix or None)
        with self.user_options():
            self._is_own = not options.is_set(prefix, "snes_type")
            if self._is_own:
                snes.setType("python")
                snes.setPythonContext(
                    SimpleNamespace(solve=callbacks.wrap(self._iterate, _give_up))
                )
            self.linear = LinearSolver(slab, snes.ksp, callbacks, spatial_prefix, iterative)
            self._x, self._f = self.linear.shell.createVecs()
            self._trial = self._x.duplicate()
            snes.setFunction(callbacks.wrap(self._function, poison), self._f)
            snes.setJacobian(callbacks.wrap(self._jacobian), self.linear.shell)
            rtol, stol = (0.0, TOLERANCE) if self._is_own else _FOREIGN_TOLERANCES
            snes.setTolerances(rtol=rtol, atol=TINY, stol=stol, max_it=_MAX_ITERATIONS)
            snes.setMaxFunctionEvaluations(2**31 - 1)
            snes.setFromOptions()

    def solve(
        self, guess: Array, fallback: Array, state_sizes: Array, verify: bool = False
    ) -> Solved:
        """The slab's x and what it cost, or `SlabFailure`.

        Args:
            fallback: A guess that is poor but safe, such as a state at rest.
            state_sizes: The peaks of the slab's start.
            verify: Whether to take a new Jacobian and no short cut.
        """
        self._guesses = [self.slab.constrained(x.copy()) for x in (guess, fallback)]
        self._state_sizes, self._verify = state_sizes, verify
        self._x.array_w[:] = self._guesses[0].ravel()
        with self.user_options(), np.errstate(all="ignore"):
            self.snes.solve(None, self._x)
        self.slab.statistics.counts["iterations"] += self.snes.its
        self._callbacks.reraise()
        if self.snes.reason < 0:
            names = {value: name for name, value in vars(_Reason).items() if name.isupper()}
            raise SlabFailure(f"SNES stopped with {names[self.snes.reason]}")
        report = Report(self.snes.its, self.linear.factors_are_cheap, self._is_noisy)
        return Solved(np.array(self._x.array_r).reshape(self._shape), report)

    def noise(self, x: Array) -> Array:
        """For each group, how far round-off moves the x that was just found."""
        with self.user_options():
            return self._new_norm().sample_noise(x)

    @property
    def is_direct(self) -> bool:
        """Whether one solve gives the slab, whatever the guess."""
        return self.slab.is_linear and self.linear.is_exact

    def user_options(self) -> Any:
        return (
            options.defaults(self._options_prefix, self._options)
            if self._options
            else nullcontext()
        )

    def close(self) -> None:
        self.snes.destroy()
        self.linear.close()
        for vector in (self._x, self._f, self._trial):
            vector.destroy()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self.slab.residual(x.array_r.reshape(self._shape)).ravel()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.linear.renew(x.array_r.reshape(self._shape), true=True)
        if (assembled := self.linear.assembled) is not None:
            snes.setJacobian(self._callbacks.wrap(self._jacobian), assembled, assembled)

    def _iterate(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        self._rtol, self._atol, stol, self._max_it = snes.getTolerances()
        self._iterations = -1
        snes.setConvergedReason(_Reason.CONVERGED_ITERATING)
        try:
            solution, reason = self._find_solution(stol), _Reason.CONVERGED_SNORM_RELATIVE
        except _UserTolerance:
            solution, reason = self._trial.array_r, _Reason.CONVERGED_FNORM_RELATIVE
        except SlabFailure:
            self._renewal.discard()
            raise
        x.array_w[:] = solution.ravel()
        snes.setConvergedReason(reason)

    def _find_solution(self, tolerance: float) -> Array:
        slab, linear = self.slab, self.linear
        start = self._first_iterate(self._guesses)
        self._advance()
        fresh = self._verify or self._needs_renewal()
        if fresh and not self._factors_match:
            self._renew(start.x)
        if self._one_solve_is_enough and self._factors_match and not self._verify:
            self._advance()
            return start.x - linear.solve(start.residual)

        norm = self._new_norm()
        if self._is_noisy:
            norm.sample_noise(start.x)
        iteration = Iteration(
            linear, norm, self._anderson, self._evaluate, self._advance, tolerance
        )
        sizes = slab.layout.peaks(start.x)[0]
        for _ in range(_RENEWALS):
            counted_from = self._iterations
            best, solved = iteration.chord(start, sizes, fresh)
            if solved:
                self._review(self._iterations - counted_from, norm, best.x, iteration.correction)
                return best.x
            if fresh and best is start:
                break
            start, fresh, norm.scales.noise = best, True, None
            self._renew(start.x)
        # Newton's method leaves factors that may not suit the next slab.
        self._renewal.discard()
        try:
            return iteration.damped_newton(best, sizes)
        except SlabFailure:
            if self._iterations >= self._max_it:
                raise
            norm.scales.noise = None
            return iteration.damped_newton(self._first_iterate(self._guesses[1:]), sizes)

    def _new_norm(self) -> CorrectionNorm:
        slab = self.slab
        differential = slab.layout.differential_groups
        scales = Scales(self._state_sizes, self.history, differential, slab.time_scale)
        return CorrectionNorm(slab, self.linear, scales)

    def _first_iterate(self, guesses: list[Array]) -> Iterate:
        for x in guesses:
            if (residual := self._evaluate(x)) is not None:
                return Iterate(x, residual)
        raise SlabFailure(
            "the residual is NaN or infinite, so an input or the state is outside its domain"
        )

    def _evaluate(self, x: Array) -> Array | None:
        self._trial.array_w[:] = x.ravel()
        self.snes.computeFunction(self._trial, self._f)
        self._callbacks.reraise()
        self._norm = self._f.norm()
        return np.array(self._f.array_r).reshape(self._shape) if self._norm < np.inf else None

    def _advance(self) -> None:
        self._iterations += 1
        snes, count = self.snes, self._iterations
        if count > self._max_it:
            raise SlabFailure(f"it did not converge in {self._max_it} iterations (snes_max_it)")
        snes.setIterationNumber(count)
        snes.setFunctionNorm(self._norm)
        snes.logConvergenceHistory(self._norm)
        snes.monitor(count, self._norm)
        if count == 0:
            self._first_norm = self._norm
        if self._norm < self._rtol * self._first_norm or TINY < self._atol > self._norm:
            raise _UserTolerance

    @property
    def _factors_match(self) -> bool:
        """Whether the slab is linear, and the factors are those of its matrices and step."""
        slab = self.slab
        return slab.is_linear and self._affine is slab.affine and self._renewal.tau == slab.tau

    def _needs_renewal(self) -> bool:
        linear = self.linear
        if self.slab.is_linear and linear.solves_exactly:
            return not self._factors_match
        return self._renewal.is_due(self.slab.tau, linear.price, linear.factors_are_cheap)

    def _renew(self, x: Array) -> None:
        self._renewal.discard()
        self.linear.renew(x)
        self._renewal.renewed(self.slab.tau)
        self._affine, self._one_solve_is_enough = self.slab.affine, False

    def _review(self, iterations: int, norm: CorrectionNorm, x: Array, last: Correction) -> None:
        if not self._factors_match:
            self._renewal.record(iterations)
        self._one_solve_is_enough = (
            self.slab.is_linear
            and self.linear.is_exact
            and iterations == 2
            and (norm.error(last) <= _PROOF_OF_EXACTNESS or norm.is_round_off(x, last))
        )
        self._is_noisy = norm.scales.is_noisy(last.sizes)


def _give_up(snes: PETSc.SNES, *arguments: Any) -> None:
    snes.setConvergedReason(_Reason.DIVERGED_INNER)
