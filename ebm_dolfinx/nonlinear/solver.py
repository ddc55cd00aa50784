"""The SNES that solves each slab."""

import math
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, TINY, Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.callbacks import Callbacks, poison
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.anderson import Anderson
from ebm_dolfinx.nonlinear.convergence import TOLERANCE, Goal, Scales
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
#: A slab that stops early has its balance closed to this share of H, which is H's own round-off.
_CLOSED = 4 * EPSILON
#: Below this many unknowns an iteration is all overhead, and so is closing the balance.
_TINY_MODEL = 50
#: Exact factors of a step this close need two or three iterations, far less than new ones.
_NEARLY = 1e-4
#: Corrections that have stalled may still add up to this many times the last.
_STALLED_SUM = 10.0


class Solved(NamedTuple):
    """`left` estimates the error of x, if the iteration stalled above what the caller allowed."""

    x: Array
    report: Report
    left: Array | None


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
        solves_to_the_end: bool = False,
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
            kind = PETSc.Options(prefix or None).getString("snes_type", "")
        if kind.startswith("newtontr"):
            # A trust region needs the transpose, which only the assembled matrix has.
            self._options.setdefault(
                f"{prefix}pc_type".removeprefix(self._options_prefix), "redundant"
            )
        with self.user_options():
            self._is_own = not options.is_set(prefix, "snes_type", "snes_mf", "snes_mf_operator")
            if self._is_own:
                snes.setType("python")
                snes.setPythonContext(
                    SimpleNamespace(solve=callbacks.wrap(self._iterate, _give_up))
                )
            # Single precision costs an iteration nothing, unless it stops early.
            single = solves_to_the_end and self._is_own and not options.is_set(prefix, "snes_stol")
            self.linear = LinearSolver(slab, snes.ksp, callbacks, spatial_prefix, iterative, single)
            self.linear.is_watched = options.any_set(prefix, "snes_", "ksp_") or options.is_set(
                "", "log_view"
            )
            self._x, self._f = self.linear.shell.createVecs()
            self._trial = self._x.duplicate()
            snes.setFunction(callbacks.wrap(self._function, poison), self._f)
            snes.setJacobian(callbacks.wrap(self._jacobian), self.linear.shell)
            rtol, stol = (0.0, TOLERANCE) if self._is_own else _FOREIGN_TOLERANCES
            snes.setTolerances(rtol=rtol, atol=TINY, stol=stol, max_it=_MAX_ITERATIONS)
            snes.setMaxFunctionEvaluations(2**31 - 1)
            snes.setFromOptions()

    def exposed(self) -> PETSc.SNES:
        """The SNES for the user, whose monitors must then see every vector and every solve."""
        self.linear.is_watched = True
        return self.snes

    def note_start(self, sizes: Array, energy: float) -> None:
        """Take in the peaks of the state that the coming slabs start from, and its H."""
        self._state_sizes, self._energy = sizes, energy
        self.history = np.maximum(self.history, sizes)

    def solve(
        self,
        guess: Array,
        fallback: Array,
        *,
        weights: Array | None = None,
        verify: bool = False,
        hasty: bool = False,
    ) -> Solved:
        """The slab's x and what it cost, or `SlabFailure`.

        Args:
            fallback: A guess that is poor but safe, such as a state at rest.
            weights: 1 over the error that may be left in each owned unknown.
            verify: Whether to take a new Jacobian and no short cut.
            hasty: Whether to give up where costly factors fail, since a shorter slab is cheaper.
        """
        self._guesses = [self.slab.constrained(x.copy()) for x in (guess, fallback)]
        self._weights, self._verify, self._was_hard = weights, verify, False
        self._left: Array | None = None
        self._may_stop_early = False
        self._hasty = hasty and not self.linear.factors_are_cheap
        if self.linear.follow_scheme():
            self._renewal.discard()
        # A failure is ours to report, and PETSc would raise even while it still iterates.
        if self.linear.is_watched:
            self.snes.setErrorIfNotConverged(False)
            self.snes.ksp.setErrorIfNotConverged(False)
        self._x.array_w[:] = self._guesses[0].ravel()
        with self.user_options(), np.errstate(all="ignore"):
            try:
                self.snes.solve(None, self._x)
            except PETSc.Error as error:
                self._callbacks.reraise()
                raise EBMError(
                    f"PETSc cannot solve the slab with these options; change or drop them. {error}"
                ) from error
        self.slab.statistics.counts["iterations"] += self.snes.its
        self._callbacks.reraise()
        if self.snes.reason < 0:
            names = {value: name for name, value in vars(_Reason).items() if name.isupper()}
            raise SlabFailure(f"SNES stopped with {names[self.snes.reason]}")
        x = np.array(self._x.array_r).reshape(self._shape)
        if self.linear.jacobian is None or self.linear.jacobian.tau != self.slab.tau:
            self._renew_for_estimates(x)
        facts = self.linear.factors_are_cheap, self._is_noisy, self._was_hard, self._may_stop_early
        report = Report(self.snes.its, *facts)
        return Solved(x, report, self._left)

    def memory(self) -> tuple[dict[str, Any], list[Array]]:
        """Plain data and owned vectors from which `recall` makes the same factors again."""
        if self._renewal.tau is None or self.is_direct:
            return {}, []
        t, start, x = self._linearised_at
        memory = {"t": t, "tau": self._renewal.tau, "age": self._renewal.memory()}
        return memory | {"is_noisy": self._is_noisy}, [start[: self.slab.layout.size], *x]

    def recall(self, memory: dict[str, Any], vectors: list[Array]) -> None:
        if not vectors:
            return
        self.slab.begin(memory["t"], memory["tau"], self.slab.layout.with_ghosts(vectors[0]))
        self.linear.follow_scheme()
        with self.user_options(), np.errstate(all="ignore"), suppress(SlabFailure):
            self._renew(np.array(vectors[1:]))
            self._renewal.recall(memory["age"])
        self._is_noisy = memory["is_noisy"]

    def noise(self, x: Array) -> Array:
        """For each group, how far round-off moves the x that was just found."""
        with self.user_options():
            return self._new_norm().sample_noise(x)

    @property
    def has_users_limit(self) -> bool:
        """Whether the user has chosen the method, or how many iterations a slab may take."""
        return not self._is_own or self.snes.max_it != _MAX_ITERATIONS

    @property
    def stops_by_users_rule(self) -> bool:
        """Whether the last solve ended on a tolerance for the residual, or by another method."""
        return not self._is_own or self.snes.reason == _Reason.CONVERGED_FNORM_RELATIVE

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

    def _renew_for_estimates(self, x: Array) -> None:
        """Some of PETSc's methods take no Jacobian."""
        if not self._is_own:
            with self.user_options():
                self.linear.renew(x)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self.slab.residual(x.array_r.reshape(self._shape)).ravel()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.linear.renew(x.array_r.reshape(self._shape), true=True)
        by_differences = matrices[0].getType() == "mffd"
        if by_differences:
            matrices[0].assemble()
        if (assembled := self.linear.assembled) is not None:
            operator = matrices[0] if by_differences else assembled
            snes.setJacobian(self._callbacks.wrap(self._jacobian), operator, assembled)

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
        goal = self._goal(tolerance)
        self._may_stop_early = goal.may_stop_early
        iteration = Iteration(linear, norm, self._anderson, self._evaluate, self._advance, goal)
        sizes = slab.layout.peaks(start.x)[0]
        for attempt in range(_RENEWALS):
            counted_from = self._iterations
            best, solved = iteration.chord(start, sizes, fresh)
            if solved and self._was_judged_soundly(norm, start, fresh, iteration.correction):
                if iteration.fell_short:
                    self._left = _STALLED_SUM * iteration.correction.vector
                self._review(self._iterations - counted_from, norm, best.x, iteration.correction)
                return best.x
            if fresh and self._hasty and not solved and (attempt or best is start):
                self._renewal.discard()
                raise SlabFailure("the iteration is too slow")
            if fresh and best is start:
                break
            start = best = self._first_iterate([best.x]) if solved else best
            fresh, norm.scales.noise = True, None
            self._renew(start.x)
        # Newton's method leaves factors that may not suit the next slab.
        self._renewal.discard()
        self._was_hard = True
        return iteration.damped_newton(best, sizes)

    def _goal(self, stol: float) -> Goal:
        slab, linear = self.slab, self.linear
        if self._verify or (stol <= TOLERANCE and self._weights is None):
            return Goal(min(stol, TOLERANCE))
        # With the true Jacobian at hand, two more iterations cost less than closing the balance.
        gains = stol > TOLERANCE or not (
            linear.factors_are_cheap and slab.layout.global_size < _TINY_MODEL
        )
        may_stop = gains and linear.keeps_linear_equations and slab.may_stop_early
        return Goal(min(stol, TOLERANCE), stol, may_stop, _CLOSED * abs(self._energy))

    def _was_judged_soundly(
        self, norm: CorrectionNorm, start: Iterate, fresh: bool, last: Correction
    ) -> bool:
        """No Jacobian or noise from a wild iterate may vouch for the result."""
        if norm.scales.noise is None and (self.slab.is_linear or not fresh):
            return True
        return not norm.scales.is_wild(self.slab.layout.peaks(start.x)[0], last.sizes)

    def _new_norm(self) -> CorrectionNorm:
        slab = self.slab
        differential = slab.layout.differential_groups
        scales = Scales(self._state_sizes, self.history, differential, slab.time_scale)
        return CorrectionNorm(slab, self.linear, scales, self._weights)

    def _first_iterate(self, guesses: list[Array]) -> Iterate:
        for x in guesses:
            if (residual := self._evaluate(x)) is not None:
                return Iterate(x, residual)
        raise SlabFailure(
            "the residual is NaN or infinite, so an input or the state is outside its domain"
        )

    def _evaluate(self, x: Array) -> Array | None:
        if not self.linear.is_watched:
            residual = self.slab.residual(x)
            square = total(self.slab.layout.comm, np.array([np.vdot(residual, residual)]))[0]
            return residual if square < np.inf else None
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
        if not self.linear.is_watched:
            return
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
            is_near = math.isclose(self._renewal.tau or math.nan, self.slab.tau, rel_tol=_NEARLY)
            return not (is_near and self._affine is self.slab.affine)
        return self._renewal.is_due(self.slab.tau, linear.price, linear.factors_are_cheap)

    def _renew(self, x: Array) -> None:
        self._renewal.discard()
        self.linear.renew(x)
        self._renewal.renewed(self.slab.tau)
        self._affine, self._one_solve_is_enough = self.slab.affine, False
        self._linearised_at = self.slab.t, self.slab.start, x

    def _review(self, iterations: int, norm: CorrectionNorm, x: Array, last: Correction) -> None:
        if not self._factors_match:
            self._renewal.record(iterations)
        self._one_solve_is_enough = (
            self._factors_match
            and self.linear.is_exact
            and iterations == 2
            and (norm.error(last) <= _PROOF_OF_EXACTNESS or norm.is_round_off(x, last))
        )
        self._is_noisy = norm.scales.is_noisy(last.sizes)


def _give_up(snes: PETSc.SNES, *arguments: Any) -> None:
    snes.setConvergedReason(_Reason.DIVERGED_INNER)
