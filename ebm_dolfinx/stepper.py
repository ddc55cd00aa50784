"""Time stepping, one slab at a time."""

import math
from collections.abc import Mapping
from typing import Any, Self

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.capacity import prefers_multigrid
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.model.observables import observers
from ebm_dolfinx.reduction.indicator import indicator_for
from ebm_dolfinx.stepping.run import Run
from ebm_dolfinx.stepping.settings import Settings, real_number, require_positive
from ebm_dolfinx.stepping.solution import Solution, Step


class Stepper:
    """The loop inside `solve`. Creating it, stepping and closing it are collective.

    Between steps you may change the fields, and any Constant or Function in the forms. Use it
    in a `with` block, or call `close`, to free its PETSc objects at once.

    Args:
        model: The model. Its fields hold the initial condition, and the state after each step.
        t0: The start time. The default is the value of the model's `t`, or else 0.
        degree: The polynomial degree k in time, from 1 to 10. Odd degrees suit constraints best.
        damping: From 0, the paper's scheme of order 2k at the nodes, to 1, which is L-stable and
            of order 2k - 1. The energy that it removes is recorded as the loss "damping". By
            default fixed steps are undamped, and adaptive ones are damped only while they ring, at
            a loss of at most 1% of r's.
        rtol, atol: With either, steps adapt. The error that a step leaves in each z1 and z2
            field is kept below `atol + rtol * size`. Without `atol`, `size` is the largest
            magnitude that the field has had; with it, the present one, and for a lumped or matrix
            field that of each entry. `atol` may be a dict with a value for each field.
        first_step, min_step, max_step: Limits for adaptive steps.
        quadrature_points: Gauss points for j, r and g; at least k. The default is at least k + 1.
        projection_points: Gauss points for the gradient of H. The default is exact for a
            polynomial H, and otherwise rises, up to 96, until the defect is round-off.
        store: Whether to keep the whole trajectory in the solution.
        observe: UFL functionals of the fields, probes, or Python functions of no argument that
            give a number, by name. Their values at each time are in `observed`.
        check_start: Whether to check the initial condition against the model's constraints, and
            compute a consistent z3. That costs up to one LU factorisation, or several if there are
            hidden constraints.
        project_start: Whether to project the initial condition onto the constraints and the
            Dirichlet data, however far it is from them.
        iterative: Whether to use a Krylov method with a multigrid preconditioner in place of LU
            factorisation. By default it is used if LU is estimated to be slower or not to fit in
            memory.
        petsc_options: Options for the SNES and its KSP. Those that begin with "spatial_" go to
            the solver of spatial size. The command line overrides them.
        petsc_options_prefix: A prefix for all these options in PETSc's database.
    """

    @single_threaded
    def __init__(
        self,
        model: BaseModel,
        *,
        t0: float | None = None,
        degree: int = 3,
        damping: float | None = None,
        rtol: float | None = None,
        atol: float | Mapping[Any, Any] | None = None,
        first_step: float | None = None,
        min_step: float | None = None,
        max_step: float | None = None,
        quadrature_points: int | None = None,
        projection_points: int | None = None,
        store: bool = False,
        observe: Mapping[str, Any] | None = None,
        check_start: bool = True,
        project_start: bool = False,
        iterative: bool | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ):
        system = system_of(model)
        settings = Settings(
            degree,
            damping,
            rtol,
            atol,
            first_step,
            min_step,
            max_step,
            quadrature_points,
            projection_points,
            store,
            check_start,
            project_start,
            bool(iterative),
            petsc_options or {},
            petsc_options_prefix or "",
        )
        if iterative is None:
            by_time = not options.concern_solves(settings.prefix, settings.petsc_options)
            settings.iterative = prefers_multigrid(
                system, settings.degree, settings.adaptive, by_time
            )
        if t0 is None:
            t0 = next((float(clock.value) for clock in system.clocks()), 0.0)
        if not math.isfinite(real_number(t0)):
            raise EBMError(f"The start time must be a finite number, but is {t0!r}.")
        self._run = Run(system, settings, float(t0), observers(observe, system), indicator_for)
        self._run.observe = dict(observe or {})

    @property
    def t(self) -> float:
        """The time of the current state."""
        return self._run.t

    @property
    def solver(self) -> Any:
        """The `PETSc.SNES` that solves each slab."""
        return self._run.integrator.solver.snes.exposed()

    @property
    def solution(self) -> Solution:
        """The run so far. Collective."""
        return self._run.solution()

    @single_threaded
    def step(self, dt: float) -> Step:
        """Take one time step: of length `dt`, or at most that if steps adapt or an input jumps.

        Raises:
            ConvergenceError: If the slab cannot be solved. The stepper stays as it was, and can
                be asked for a shorter step.
        """
        dt = require_positive("dt", dt)
        if self._run.t + dt == self._run.t:
            raise EBMError(f"dt = {dt:g} is too small to change t = {self._run.t:g}.")
        return self._run.step_towards(self._run.t + dt)

    @single_threaded
    def close(self) -> None:
        """Bring the fields up to date and free the PETSc objects. `solution` stays available."""
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
