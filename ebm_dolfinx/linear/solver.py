"""Newton corrections: the SNES's KSP, and what it is given to work with."""

import functools
from typing import Any

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._errors import warn
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import options, sums
from ebm_dolfinx.linear.assembly import Assembly
from ebm_dolfinx.linear.callbacks import Callbacks
from ebm_dolfinx.linear.capacity import factors_fit, factors_pay
from ebm_dolfinx.linear.preconditioner import Preconditioner, pins_of, takes_whole_slab
from ebm_dolfinx.linear.progress import Progress
from ebm_dolfinx.linear.sizes import Sizes
from ebm_dolfinx.linear.splitting import stage_mode
from ebm_dolfinx.linear.stage import StageSolver
from ebm_dolfinx.linear.whole import WholeSlab
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import CompactJacobian, Jacobian

#: The Jacobian of a chord step is stale by about this much, so a closer solve gains nothing.
_CHORD_RTOL = 0.05
#: Newton's method converges about as fast with corrections of this accuracy as with exact ones.
_NEWTON_RTOL = 1e-4
#: The user's preconditioner may be weak, and then only a close solve says that the error is small.
_ASSEMBLED_RTOL = 1e-10
#: Our preconditioners converge within this many Krylov iterations or not at all; others may not.
_MAX_ITERATIONS, _MAX_ASSEMBLED_ITERATIONS = 100, 10000
#: Multigrid may need more, and is stopped long before if it gets nowhere.
_MAX_MULTIGRID_ITERATIONS = 500
#: Factors that pass the test solve to this accuracy leave only round-off in a linear slab.
_EXACT = 1e-9
#: Factors that are worse than this need a Krylov method around them to give a Newton correction.
_NEEDS_KRYLOV = 1e-3
#: A slab with exact factors costs so many iterations, with its error estimate and its ledger.
_LINEAR_SLAB_PRICE, _SLAB_PRICE = 2.5, 6.0


class LinearSolver:
    """Keeps a Jacobian and its preconditioner until told to renew them. Collective.

    The KSP sees unknowns divided by their field's size, so that its norms mean the same in any
    units. If the user names a `pc_type`, it gets the assembled slab matrix instead.

    Attributes:
        may_factorise: Whether factors, if they fit the memory, take over where multigrid fails.
        is_watched: Whether the user may look at the KSP, which must then make every solve.
    """

    def __init__(
        self,
        slab: Slab,
        ksp: PETSc.KSP,
        callbacks: Callbacks,
        spatial: str,
        iterative: bool,
        single: bool = False,
    ):
        self.slab, self._ksp, self._callbacks = slab, ksp, callbacks
        self._single, self.is_watched = single, True
        self._spatial_prefix, self.iterative = spatial, iterative
        prefix, layout = ksp.getOptionsPrefix() or "", slab.layout
        self._chooses_type = not options.is_set(prefix, "ksp_type")
        self._chooses_rtol = not options.is_set(prefix, "ksp_rtol")
        self._has_own_cycles = not options.is_set(spatial, "pc_type")
        self.may_factorise = self._has_own_cycles and not options.is_set(prefix, "ksp_max_it")
        self.jacobian: Jacobian | None = None
        self._affine: Any = None
        self._last_resort: Preconditioner | None
        self._assembly = None
        if options.is_set(prefix, "pc_type"):
            self._assembly = Assembly(layout, slab.k, pins_of(slab), interleaved=False)
        self.whole = WholeSlab(slab, self.is_plain)
        self._make_preconditioner()
        self._sizes: Array | float = 1.0
        self._group_sizes = Sizes(slab)
        self._shape = (slab.k, layout.size)

        sizes = [(slab.k * layout.size, None)] * 2
        self.shell = PETSc.Mat().createPython(sizes, callbacks.context(mult=self._mult), ksp.comm)
        self.shell.setUp()
        self._rhs, self._solution = self.shell.createVecs()
        if self._assembly is None:
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(callbacks.context(apply=self._apply))
        ksp.setOperators(self.shell)
        ksp.setType("gmres")
        limit = _MAX_ITERATIONS if self._assembly is None else _MAX_ASSEMBLED_ITERATIONS
        self._progress = Progress()
        if iterative and self._assembly is None:
            limit = _MAX_MULTIGRID_ITERATIONS
            if not options.is_set(prefix, "ksp_max_it"):
                ksp.addConvergenceTest(self._progress.test)
        ksp.setTolerances(rtol=_ASSEMBLED_RTOL, atol=0.0, max_it=limit)
        self._is_lean = self.is_plain and self.factors_are_cheap and slab.system.comm.size == 1

    @property
    def has_a_stage(self) -> bool:
        """Whether the preconditioner solves with one real matrix of spatial size."""
        is_own = self._assembly is None and self._chooses_type
        return is_own and self.preconditioner.shift is not None

    @property
    def is_plain(self) -> bool:
        """Whether a correction is our own factors applied once, with no Krylov method around."""
        return self._assembly is None and self._chooses_type and not self.iterative

    @property
    def has_users_solver(self) -> bool:
        """Whether the options name a Krylov method or a preconditioner."""
        return self._assembly is not None or not (self._chooses_type and self._has_own_cycles)

    @property
    def price(self) -> float:
        """Roughly how many iterations a factorisation costs."""
        return self.preconditioner.price

    @property
    def price_of_a_step(self) -> float:
        """Roughly how many slabs a new length of the step costs, on any number of ranks.

        Multigrid's set-up costs less than one, and a nonlinear model renews cheap factors anyway.
        """
        is_linear = self.slab.is_linear
        is_free = self.adapts or self.iterative or (self.factors_are_cheap and not is_linear)
        slab_price = _LINEAR_SLAB_PRICE if is_linear else _SLAB_PRICE
        return 0.0 if is_free else self.preconditioner.first_price / slab_price

    @property
    def factors_are_cheap(self) -> bool:
        return self.preconditioner.factors_are_cheap

    @property
    def is_small(self) -> bool:
        """Whether a solve costs so little that no check need be spared."""
        return not self.iterative and self.whole.is_small

    @property
    def adapts(self) -> bool:
        """Whether the factors serve a step near their own about as well."""
        return self.is_plain and self.preconditioner.adapts

    @property
    def has_the_matrices(self) -> bool:
        """Whether the slab is linear, and its matrices are those of the Jacobian."""
        return self.slab.is_linear and self._affine is self.slab.affine

    @property
    def solves_exactly(self) -> bool:
        """Whether the factors are those of the Jacobian itself, not of a splitting near it."""
        return self.preconditioner.exact

    @property
    def is_exact(self) -> bool:
        """Whether a correction solves a linear slab to round-off."""
        return self._assembly is None and self.preconditioner.accuracy < _EXACT

    @property
    def dense_inverse(self) -> Array | None:
        """The matrix that gives a correction, if it is cheap and this rank alone applies it."""
        return self.preconditioner.inverse if self._is_lean and not self.is_watched else None

    @property
    def assembled(self) -> PETSc.Mat | None:
        """The slab matrix, if the user's preconditioner needs one."""
        return None if self._assembly is None else self._assembly.mat

    @property
    def keeps_linear_equations(self) -> bool:
        """Whether one `correction` meets equations such as that of mass to round-off."""
        if self.iterative and self._assembly is None and self._chooses_type:
            slab = self.slab
            return self._knows_the_sums and not slab.has_multipliers and not slab.system.bounds
        return self.is_plain and self.preconditioner.solves_to_round_off

    @property
    def meets_stiffest_modes(self) -> bool:
        """Whether it also meets linear equations of the state alone."""
        preconditioner = self.preconditioner
        is_current = self.jacobian is not None and self.jacobian.tau == self.slab.tau
        return self.adapts or (preconditioner.exact and is_current)

    @functools.cached_property
    def _knows_the_sums(self) -> bool:
        return sums.are_all_known(self.slab.layout)

    @functools.cached_property
    def stage_solver(self) -> StageSolver:
        limit = _MAX_MULTIGRID_ITERATIONS
        return StageSolver(self.slab, self._callbacks, self._group_sizes, limit)

    def follow_scheme(self, has_tolerance: bool = False) -> bool:
        """True if the slab's damping, or what is asked of it, has left no factors for it.

        Args:
            has_tolerance: Whether the iteration may leave an error, as at adaptive steps.
        """
        if self.whole.changes(has_tolerance):
            self._close_preconditioners()
            self._make_preconditioner()
            return True
        if self.slab.scheme.matrix is self._matrix:
            return False
        if self.adapts and self._last_resort is None:
            self._take_matrix()
            return False
        if self._usual.whole and takes_whole_slab(self.slab):
            # Its pattern and its scales, which cost more than its factors, serve any scheme.
            self.jacobian = None
            self._take_matrix()
        else:
            self._close_preconditioners()
            self._make_preconditioner()
        return True

    def expect(self, state: Array | None) -> None:
        """As `Preconditioner.expect`."""
        self._usual.expect(state)

    def renew(self, x: Array, true: bool = False) -> None:
        """Linearise at x. Unless `true`, the Jacobian may be frozen over the slab."""
        if not true:
            self.preconditioner = self._usual
        whole = self.preconditioner.whole or self._assembly is not None
        # Two Jacobians at once would set the peak of the memory.
        self.jacobian = None
        self.preconditioner.jacobian = None
        jacobian = self._linearised(x, frozen=not (true or whole))
        if self._assembly is not None:
            self.slab.statistics.counts["factorizations"] += 1
            self._ksp.setOperators(self._assembly.sparse(jacobian.pieces(jacobian.matrix)))
        elif whole:
            self.whole.note(jacobian)
            self.preconditioner.set_up(jacobian)
        else:
            try:
                frozen = self._linearised(x, frozen=True) if true else jacobian
                self.preconditioner.set_up(frozen)
            except SlabFailure as failure:
                if not (self.iterative and self._has_own_cycles):
                    raise
                self._turn_to_factors(failure.reason)
                return self.renew(x, true)
        self.jacobian, self._affine = jacobian, self.slab.affine

    def solve(self, rhs: Array, sizes: Array | None = None, rtol: float | None = None) -> Array:
        """The Jacobian's inverse times `rhs`: to `rtol`, or else as the preconditioner gives it.

        Args:
            sizes: The size of each group of unknowns, by which `rtol` weighs them.
        """
        ksp, preconditioner = self._ksp, self.preconditioner
        if rtol is None and self.iterative:
            rtol = _CHORD_RTOL
        if self._assembly is not None:
            rtol = _ASSEMBLED_RTOL
        elif preconditioner.exact and self.jacobian is preconditioner.jacobian:
            rtol = rtol if preconditioner.accuracy > _NEEDS_KRYLOV else None
        if rtol is None and self.is_plain and not self.is_watched:
            # The KSP would only copy the vectors to and fro.
            with self.slab.statistics.phases["linear_solve"]:
                return preconditioner.apply(rhs)
        if self._chooses_type:
            ksp.setType("preonly" if rtol is None else "gmres")
        if self._chooses_rtol and (rtol is not None or not self._chooses_type):
            ksp.setTolerances(rtol=rtol or _CHORD_RTOL)
        krylov = rtol is not None or not self._chooses_type
        if krylov and sizes is not None and self._assembly is None:
            assert self.jacobian is not None
            solver = self.jacobian, preconditioner.apply, self.iterative
            self._sizes = self._group_sizes.filled(sizes, rhs, *solver)[self.slab.layout.group]
        with self.slab.statistics.phases["linear_solve"]:
            self._rhs.array_w[:] = rhs.ravel()
            ksp.solve(self._rhs, self._solution)
            self._callbacks.reraise()
            solution = self._solution.array_r.reshape(self._shape) * self._sizes
        self._sizes = 1.0
        if krylov:
            self.slab.statistics.counts["krylov_iterations"] += ksp.its
        if ksp.reason < 0:
            # What a failed solve leaves may be small, and must not pass for convergence.
            solution[:] = np.nan
        return np.asarray(solution)

    def correction(self, residual: Array, sizes: Array, may_be_last: bool) -> Array:
        """That of the chord method. If it `may_be_last`, it keeps the linear invariants."""
        # Each restart of GMRES costs a cycle and a residual, and here the Jacobian is not stale.
        is_newtons = self.iterative and self.has_the_matrices and not may_be_last
        rtol = _NEWTON_RTOL if is_newtons else None
        solution, conservation = self.solve(residual, sizes, rtol), self.slab.conservation
        if may_be_last and self.iterative and conservation:
            assert self.jacobian is not None
            sizes = sizes + self.slab.layout.peaks(solution)[0]
            solution = sums.with_exact_sums(self.jacobian, conservation, residual, solution, sizes)
        return -solution

    def newton_correction(self, x: Array, residual: Array, sizes: Array) -> Array:
        """With the true Jacobian. If Krylov fails on it, the whole slab is factorised."""
        solution = self.solve(residual, sizes, _NEWTON_RTOL)
        if self._ksp.reason < 0 and not self.preconditioner.whole and self._assembly is None:
            if self.iterative:
                self._turn_to_factors(self._progress.complaint(self._ksp))
                self.renew(x, true=True)
                return self.newton_correction(x, residual, sizes)
            if self._last_resort is None:
                self._last_resort = Preconditioner(self.slab, self._spatial_prefix, whole=True)
            self.preconditioner = self._last_resort
            self.renew(x, true=True)
            solution = self.solve(residual, sizes, _NEWTON_RTOL)
        return -solution

    def reconsider(self, gain: float) -> None:
        """A slab has failed, and steps could be `gain` times as long if none did."""
        has_stalled = self.iterative and self._ksp.reason < 0 and self._assembly is None
        may_gain = has_stalled and self.may_factorise and gain > 1
        if may_gain and factors_pay(self.slab.system, self.slab.k, gain):
            self._turn_to_factors(self._progress.complaint(self._ksp))

    def uncancelled(self, sizes: Array) -> Array:
        """The size of each group's response, if groups had these sizes all over the mesh."""
        assert self.jacobian is not None
        apply = self.preconditioner.apply if self._assembly is None else self.solve
        return self._group_sizes.uncancelled(sizes, self.jacobian, apply)

    def close(self) -> None:
        self._close_preconditioners()
        if self._assembly is not None:
            self._assembly.close()
        if "stage_solver" in vars(self):
            self.stage_solver.close()
        for petsc_object in (self.shell, self._rhs, self._solution):
            petsc_object.destroy()

    def _linearised(self, x: Array, frozen: bool) -> Jacobian:
        jacobian = self.slab.jacobian(x, frozen)
        return CompactJacobian.of(jacobian) if self.iterative else jacobian

    def _turn_to_factors(self, reason: str) -> None:
        """For good, since multigrid would only fail again. Or `SlabFailure`."""
        cure = "give the Model a `preconditioner` form or choose one with 'spatial_' options"
        if not self.may_factorise:
            raise SlabFailure(f"{reason}; {cure}, or pass iterative=False")
        if not factors_fit(self.slab.system, self.slab.k):
            raise SlabFailure(f"{reason}, and an LU factorisation would not fit in memory; {cure}")
        self._close_preconditioners()
        self.iterative = False
        self._make_preconditioner()
        warn(f"Switching to LU factorisation, since {reason}. To avoid that, {cure}.")

    def _make_preconditioner(self) -> None:
        slab, iterative = self.slab, self.iterative
        whole = self.is_small and not self.whole.is_split
        self._usual = Preconditioner(
            slab, self._spatial_prefix, whole=whole, iterative=iterative, single=self._single
        )
        self._last_resort = None
        self.preconditioner, self.jacobian = self._usual, None
        self._take_matrix()

    def _take_matrix(self) -> None:
        self._matrix = self.slab.scheme.matrix
        self.stage_mode = stage_mode(self._matrix)

    def _close_preconditioners(self) -> None:
        for preconditioner in (self._usual, self._last_resort):
            if preconditioner is not None:
                preconditioner.close()

    def _mult(self, mat: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.jacobian is not None
        scaled = x.array_r.reshape(self._shape) * self._sizes
        y.array_w[:] = self.jacobian.apply(scaled, self.slab.tau).ravel()

    def _apply(self, pc: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        correction = self.preconditioner.apply(x.array_r.reshape(self._shape))
        y.array_w[:] = (correction / self._sizes).ravel()
