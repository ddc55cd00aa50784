"""The choice of the step size."""

import math
from dataclasses import dataclass

import numpy as np

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.nonlinear.solver import SlabSolver
from ebm_dolfinx.slab.equations import EPSILON
from ebm_dolfinx.stepping.estimate import Estimate

#: The step changes by powers of this factor, so that round-off, and with it the number of
#: ranks, has no say in the steps that a run takes.
_RUNG = 2**0.25


@dataclass
class Controller:
    """Accepts or rejects slabs, and proposes the next step.

    Attributes:
        atol: None makes `rtol` relative to the largest size that each field has had.
        proposal: The next step; 0 until the first has been chosen.
        glimpsed: The size of each group in rejected slabs, which gives a scale to a field that
            grows from zero.
        rejections: How many slabs in a row were rejected.
        short_steps: How many accepted slabs in a row were too short to get anywhere.
    """

    rtol: float
    atol: float | None
    min_step: float
    max_step: float
    glimpsed: Array
    proposal: float = 0.0
    rejections: int = 0
    short_steps: int = 0

    def choose_first(self, span: float, sizes: Array, rates: Array, differential: Indices) -> None:
        """A step over which no field changes by more than a small share."""
        moving = differential & (sizes > 0) & (rates > 0)
        time_scale = np.min(sizes[moving] / rates[moving], initial=np.inf)
        wanted = min(0.1 * span, max(0.1 * time_scale, 1e-9 * span))
        self.proposal = span * _RUNG ** math.floor(math.log(wanted / span, _RUNG))

    def step_within(self, span: float) -> float:
        """The next step: `span` is divided evenly, so that the same factors serve throughout."""
        wanted = min(max(self.proposal, self.min_step), self.max_step)
        return span / max(1, math.ceil(span / wanted - 1e-6))

    def judge(
        self, solver: SlabSolver, x: Array, sizes: Array, data_error: Array | None, first: bool
    ) -> bool:
        """Whether to accept the slab just solved, over which the state has these peaks."""
        slab = solver.slab
        with slab.statistics.phases["error_estimate"], solver.user_options():
            estimate = Estimate(solver, x, first)
            tolerances = self._tolerances(solver, x, sizes)
            data = 0.0
            if data_error is not None:
                data = float((slab.layout.peaks(data_error)[0] / tolerances).max())
            costly = solver.linear.preconditioner.price > 3
            error = max(estimate.error(tolerances, 0.03), data)
            # Stale factors must not sway the verdict, or a resumed run would take other steps.
            verdicts = {self._verdict(error * margin, slab.k, costly) for margin in (0.85, 1.15)}
            if len(verdicts) > 1 and not solver.linear.is_exact:
                error = max(estimate.error(tolerances, 1e-7), data)
        accepted, rungs = self._verdict(error, slab.k, costly)
        if accepted:
            # A step that was cut short to land on a time says nothing against a longer one.
            longer = self.proposal if rungs >= 0 and not self.rejections else 0.0
            self.proposal, self.rejections = max(slab.tau * _RUNG**rungs, longer), 0
        else:
            self.glimpsed = np.maximum(self.glimpsed, 0.01 * sizes)
            self.reject(slab.tau, rungs)
        return accepted

    def reject(self, tau: float, rungs: int = -8) -> None:
        self.proposal = tau * _RUNG**rungs
        self.rejections += 1

    def is_stuck(self, t: float, elapsed: float, tau: float) -> bool:
        """Whether, after a slab of length tau, the steps have become too short to go on."""
        if self.rejections == 0:
            self.short_steps = self.short_steps + 1 if tau < 1e-9 * elapsed else 0
        at_limit = self.rejections > 0 and tau <= 1.001 * self.min_step
        unresolvable = self.proposal < 64 * EPSILON * abs(t)
        return at_limit or unresolvable or self.rejections > 40 or self.short_steps > 2000

    def _tolerances(self, solver: SlabSolver, x: Array, sizes: Array) -> Array:
        scale = np.maximum(sizes, solver.history) if self.atol is None else sizes
        growing = sizes > 1.5 * solver.history
        scale = np.maximum(scale, self.glimpsed * (growing | (self.atol is None)))
        tolerances = (self.atol or 0.0) + max(self.rtol, 20 * EPSILON) * scale + 1e-280
        if solver.is_noisy or self.rejections > 1:
            tolerances += 100 * solver.slab.tau * solver.noise(x)
        return np.asarray(tolerances)

    def _verdict(self, error: float, k: int, costly: bool) -> tuple[bool, int]:
        order = min(2 * k, k + 2)
        rungs = math.floor(math.log(0.5 / min(max(error, 1e-30), 1e30), _RUNG) / order)
        if error > 1:
            return False, max(-13, min(rungs, -1 if self.rejections < 2 else -8))
        # A small change would gain less than the new factorisation costs.
        if (self.rejections and rungs > 0) or (costly and rungs <= 1 and error < 0.8):
            return True, 0
        return True, min(rungs, 9)
