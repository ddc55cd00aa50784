"""The SNES that solves each slab, and the policy for keeping its factors."""

from collections.abc import Mapping
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.callbacks import Callbacks, poison
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.anderson import Anderson
from ebm_dolfinx.nonlinear.convergence import TOLERANCE, Correction, Yardstick
from ebm_dolfinx.nonlinear.iteration import NOT_FINITE, Iterate, Iteration
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure

_Reason = PETSc.SNES.ConvergedReason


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
        self._excess, self._fewest, self._noisy, self._trusted = 0.0, np.inf, False, False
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
            rtol, stol = (0.0, TOLERANCE) if self._is_own else (1e-15, 1e-12)
            snes.setTolerances(rtol=rtol, atol=1e-300, stol=stol, max_it=150)
            snes.setMaxFunctionEvaluations(10**9)
            snes.setFromOptions()

    def solve(
        self, guess: Array, fallback: Array, state_sizes: Array, verify: bool = False
    ) -> Array:
        """The slab's x, or `SlabFailure`.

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
        return np.array(self._x.array_r).reshape(self._shape)

    def noise(self, x: Array) -> Array:
        """For each group, how far round-off moves the x that was just found."""
        with self.user_options():
            yardstick = Yardstick(self.slab, self.linear, self._state_sizes, self.history)
            return yardstick.find_noise(x)

    @property
    def is_noisy(self) -> bool:
        """Whether round-off limited the last solve."""
        return self._noisy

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
            self._affine = None
            raise
        x.array_w[:] = solution.ravel()
        snes.setConvergedReason(reason)

    def _find_solution(self, tolerance: float) -> Array:
        slab, linear = self.slab, self.linear
        start = self._first_iterate(self._guesses)
        self._advance()
        fresh = self._verify or self._needs_renewal()
        if fresh and not (slab.is_linear and self._matches()):
            self._renew(start.x)
        if self._trusted and self._matches() and not self._verify:
            self._advance()
            return start.x - linear.solve(start.residual)

        yardstick = Yardstick(slab, linear, self._state_sizes, self.history)
        if self._noisy:
            yardstick.find_noise(start.x)
        iteration = Iteration(
            linear,
            yardstick,
            self._anderson,
            self._evaluate,
            self._advance,
            tolerance,
            slab.layout.group,
        )
        sizes = slab.layout.peaks(start.x)[0]
        for _ in range(4):
            counted_from = self._iterations
            best, solved = iteration.chord(start, sizes, fresh)
            if solved:
                count = self._iterations - counted_from
                self._review(count, yardstick, best.x, iteration.correction)
                return best.x
            if fresh and best is start:
                break
            start, fresh, yardstick.noise = best, True, None
            self._renew(start.x)
        # Newton's method leaves factors that may not suit the next slab.
        self._excess = np.inf
        try:
            return iteration.damped_newton(best, sizes)
        except SlabFailure:
            if self._iterations >= self._max_it:
                raise
            yardstick.noise = None
            return iteration.damped_newton(self._first_iterate(self._guesses[1:]), sizes)

    def _first_iterate(self, guesses: list[Array]) -> Iterate:
        for x in guesses:
            if (residual := self._evaluate(x)) is not None:
                return Iterate(x, residual)
        raise SlabFailure(NOT_FINITE)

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
        if self._norm < self._rtol * self._first_norm or 1e-300 < self._atol > self._norm:
            raise _UserTolerance

    def _matches(self) -> bool:
        """Whether the factors are those of the present matrices and step."""
        jacobian = self.linear.jacobian
        return (
            self._affine is self.slab.affine
            and jacobian is not None
            and jacobian.tau == self.slab.tau
        )

    def _needs_renewal(self) -> bool:
        jacobian, price = self.linear.jacobian, self.linear.preconditioner.price
        if jacobian is None or self._affine is None or self._excess > price:
            return True
        if self.slab.is_linear and self.linear.preconditioner.exact:
            return not self._matches()
        tolerated = 1.05 if price <= 3 else 1.3
        return not self._factored_tau / tolerated <= self.slab.tau <= self._factored_tau * tolerated

    def _renew(self, x: Array) -> None:
        self._affine = None
        self.linear.renew(x)
        self._affine, self._factored_tau = self.slab.affine, self.slab.tau
        self._excess, self._fewest, self._trusted = 0.0, np.inf, False

    def _review(self, iterations: int, yardstick: Yardstick, x: Array, last: Correction) -> None:
        """Factors are renewed once the iterations they have cost in excess would pay for it."""
        self._fewest = min(self._fewest, iterations)
        if not (self.slab.is_linear and self._matches()):
            self._excess += max(0, iterations - self._fewest - 0.5)
        # Once a second correction has proved the factors exact, one solve is enough.
        self._trusted = (
            self.slab.is_linear
            and self.linear.is_exact
            and iterations == 2
            and (yardstick.error(last) <= 10 * TOLERANCE or yardstick.is_round_off(x, last))
        )
        self._noisy = yardstick.noise is not None and bool(
            (yardstick.noise > 1e-12 * (self.slab.layout.peaks(x)[0])).any()
        )


def _give_up(snes: PETSc.SNES, *arguments: Any) -> None:
    snes.setConvergedReason(_Reason.DIVERGED_INNER)
