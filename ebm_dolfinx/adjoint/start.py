"""The derivative of the check of the start, which moves it onto the constraints and finds z3.

That is the limit of very short implicit Euler steps, so these are taken again and differentiated
like any slabs. A model with no constraints on its state needs them only for z3.
"""

from contextlib import closing, suppress

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array
from ebm_dolfinx.adjoint.backward import Backward
from ebm_dolfinx.adjoint.derivatives import Derivatives
from ebm_dolfinx.adjoint.equations import J
from ebm_dolfinx.adjoint.transposed import TransposedSlab, TransposedSolver
from ebm_dolfinx.nonlinear.solver import Attempt
from ebm_dolfinx.slab.boundary import fit_data
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.scheme import implicit_euler
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.instant import Instant
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.stepping.solution import Polynomial
from ebm_dolfinx.system.protocol import System

#: The state just after the start, from the ends of the three steps.
_EXTRAPOLATION = 0.0, 3.0, -2.0


class CheckedStart:
    """For a run whose start was checked, from its first slab. All methods are collective."""

    def __init__(
        self, system: System, first: Polynomial, settings: Settings, derivatives: Derivatives
    ):
        self._system, self._first, self._derivatives = system, first, derivatives
        self._settings, self._slab = settings, Slab(system, implicit_euler(), Statistics())
        prefixes = settings.prefix + "start_", settings.prefix + "spatial_"
        self._solvers = start.Solvers(
            self._slab, settings.petsc_options, prefixes, settings.iterative
        )

    def backward(self, by_state: Array, statistics: Statistics) -> Array:
        """From the owned derivative by the checked state to that by the given one."""
        layout = self._system.layout
        direct = by_state * layout.differential[: layout.size]
        if self._has_constraints():
            self._require_unmoved()
            direct = 0 * by_state
        if not layout.peaks(by_state - direct).any():
            return direct
        stored, slab = self._steps(), TransposedSlab(self._system, implicit_euler(), statistics)
        carried = 0 * by_state
        with closing(TransposedSolver(slab, self._settings, is_start=True)) as solver:
            backward = Backward(slab, solver, self._derivatives)
            for step, weight in reversed(list(zip(stored, _EXTRAPOLATION))):
                slab.load(step)
                carried = backward.step(carried + weight * (by_state - direct), {}, {})
        return direct + carried

    def _has_constraints(self) -> bool:
        """Whether the equations of the instant leave x open, by the tests of `start.examine`."""
        system, layout, first = self._system, self._system.layout, self._first
        guess = start.at_rest(system, first.start, 1)
        if layout.dimension and layout.global_size > start._SMALL:
            instant = Instant(self._slab, first.start, first.t, guess[0])
            if instant.is_singular or instant.solve() is not None:
                return instant.is_singular
        with closing(self._solvers.for_euler(False)) as solver, suppress(SlabFailure):
            start._euler(solver, first.start, guess, first.t, 0.0, first.tau)
            return False
        return True

    def _require_unmoved(self) -> None:
        """The length of a move is not stored. It matters only where the direction varies."""
        if not (self._settings.project_start or self._system.projects_start):
            return
        self._slab.begin(self._first.t, self._first.tau, self._first.start)
        parts = [(own, affine) for own in self._derivatives.equations for affine in (True, False)]
        if self._slab.has_nonlinear_constraints or any(
            own.holds_parameters(J, affine) for own, affine in parts
        ):
            raise EBMError(
                "This run may have projected its initial condition onto the constraints, which is "
                "not differentiated where they are nonlinear in j or j contains a parameter of "
                "`wrt`. Solve the full model from a consistent initial condition, such as the one "
                "that this run found, without project_start=True."
            )

    def _steps(self) -> list[Polynomial]:
        system, t, state = self._system, self._first.t, self._first.start
        step, steps = start._short_step(t, start._STEPS[-1] * self._first.tau), []
        with closing(self._solvers.for_euler(True)) as solver:
            slab, x = solver.slab, start.at_rest(system, state, 1)
            for _ in _EXTRAPOLATION:
                slab.begin(t, step, state, fit_data(system, slab.scheme, t, step, state)[0])
                solver.note_start(slab.layout.peaks(state)[0])
                try:
                    x = solver.solve(Attempt([x]))
                except SlabFailure as failure:
                    raise EBMError(
                        "The consistency check of the initial condition cannot be differentiated: "
                        f"{failure.reason}. Solve from a consistent one with check_start=False."
                    ) from None
                local = slab.layout.with_ghosts(x)
                steps.append(Polynomial(t, t + step, step, state, local, slab.scheme))
                t, state = t + step, slab.end_state(local)
        return steps
