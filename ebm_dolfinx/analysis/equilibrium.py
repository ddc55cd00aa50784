"""Steady states, by pseudo-transient continuation.

Implicit Euler steps grow until they are Newton's method for the steady equations. Unlike that
method they keep every linear invariant, known or not, and have a regular matrix where those exist.
"""

import math
from contextlib import closing

import numpy as np

from ebm_dolfinx._errors import ConvergenceError, EBMError
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array
from ebm_dolfinx.analysis.frozen import PREFIXES, BoundedFrozenSlab, FrozenSlab, time_scale
from ebm_dolfinx.analysis.kept import Kept
from ebm_dolfinx.model.base import BaseModel, system_of
from ebm_dolfinx.nonlinear.active_set import solver_for
from ebm_dolfinx.nonlinear.solver import Attempt, SlabSolver
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.stepping import start
from ebm_dolfinx.stepping.copies import agreed
from ebm_dolfinx.system.conditions import keeping_time

#: The first step, in the model's time scales: long enough to reach an unstable state nearby.
_FIRST_STEP = 1e4
#: What still moves on a step of so many has no rest, or nears it slower than any low power does.
_LONGEST_STEP = 1e60
#: Steps grow by up to this factor, until each shrinks the change by as much. Longer ones would
#: only let round-off move the invariants.
_GROWTH = 100.0
#: A step that fails is cut by this factor.
_CUT = 8.0
#: The search ends after this many steps, or this many failures in a row.
_MOST_STEPS, _MOST_FAILURES = 300, 20
#: A change of more than this fraction of a field is motion, however large the round-off.
_MOTION = 1e-4
#: A change below this fraction that far longer steps do not raise is that of terms losing digits.
_LOST_DIGITS = 1e-9
#: Where to look for a nearer solution along a step. Near a fold, two lie close to its end.
_ALONG = np.append(np.arange(8) / 8, 1 - 8.0 ** -np.arange(2, 5))
_CURE = (
    "There is none if a net supply or force has nothing to balance it, or if an invariant keeps "
    "the model moving. Otherwise start nearer, as by raising the load in stages or by `solve`."
)


@single_threaded
def equilibrium(model: BaseModel) -> None:
    """Put the fields into a steady state near their present values. Collective.

    Inputs, Dirichlet data and H are those at the model's present time. Linear invariants, such as
    mass, and named ones keep their values, and bounds hold. The state may be unstable, which
    `linearize` tells.

    Args:
        model: A model of any kind.

    Raises:
        ConvergenceError: If none is found. The fields are then as they were.
    """
    system = system_of(model)
    if system.bounds is not None and system.invariants():
        raise EBMError(
            "`equilibrium` does not support bounds together with named invariants. Leave one out."
        )
    with keeping_time(system), np.errstate(all="ignore"):
        slab = FrozenSlab(system)
        state = slab.present_state()
        scale = time_scale(slab.derivatives(state))
        slab = slab if system.bounds is None else BoundedFrozenSlab(system)
        with closing(solver_for(slab, {}, PREFIXES, False)) as solver:
            state = agreed(system, lambda: _Search(slab, solver, state).result(scale))
    system.write(state)


class _Search:
    """All methods are collective."""

    def __init__(self, slab: FrozenSlab, solver: SlabSolver, state: Array):
        self._slab, self._solver, self._state, self._layout = slab, solver, state, slab.layout
        self._is_state = slab.layout.differential[: slab.layout.size]
        self._data, self._has_reached_data = np.zeros(0), True
        if slab.constraints is not None:
            self._data = slab.constraints.values(np.array([slab.now]))[0]
            differs = (self._data != state[slab.constraints.fixed]).any()
            self._has_reached_data = not anywhere(slab.layout.comm, differs)
        self._kept, self._history = Kept(slab, state), self._sizes(state)

    def result(self, scale: float) -> Array:
        """The local steady state, or `ConvergenceError`, given a time scale of the model."""
        tau, growth, ramp, failures = _FIRST_STEP * scale, _GROWTH, 1.0, 0
        last, quiet_at, quiet_change, moving = math.inf, math.inf, 0.0, ""
        is_rounding = False
        for _ in range(_MOST_STEPS):
            try:
                changes = self._step(tau, ramp)
            except SlabFailure as failure:
                if (failures := failures + 1) == _MOST_FAILURES:
                    if is_rounding:
                        return self._state
                    raise self._error(moving, failure) from None
                # A short step would leave the move of the boundary to the cells beside it.
                if self._has_reached_data or ramp < 1 / _GROWTH or failure.singular:
                    tau, growth, last = tau / _CUT, math.sqrt(2), math.inf
                ramp = ramp if self._has_reached_data or failure.singular else ramp / 4
                continue
            change, moving = changes.max(), self._layout.group_names[changes.argmax()]
            # A short step changes little wherever it starts.
            is_quiet = change <= _LOST_DIGITS and tau >= scale and self._has_reached_data
            if not is_quiet or change > _GROWTH * quiet_change:
                quiet_at, quiet_change = (tau, change) if is_quiet else (math.inf, 0.0)
            if is_quiet and (not change or tau >= _GROWTH**2 * quiet_at):
                return self._state
            # If no longer step can be solved, a rate that is a rounding of the model's is rest.
            is_rounding = bool(is_quiet and change <= EPSILON * tau / scale)
            # A step that is too long for double precision will be so again.
            failures *= self._slab.is_linear or is_rounding
            if change * _GROWTH > last or last == math.inf or not change:
                growth = min(growth**2, _GROWTH)
                if (tau := tau * growth) > _LONGEST_STEP * scale:
                    break
            last, ramp = change, min(2 * ramp, 1.0)
        raise self._error(moving, None)

    def _step(self, tau: float, ramp: float) -> Array:
        """Move on, this fraction of the way to the Dirichlet data. Gives each group's change.

        That is relative to the largest size it has had, and zero if it is round-off.
        """
        slab, solver, layout, state = self._slab, self._solver, self._layout, self._state
        prescribed = None
        if slab.constraints is not None:
            fixed = slab.constraints.fixed
            gap = ramp * (self._data - state[fixed])
            prescribed = np.where(self._is_state[fixed], gap / tau, state[fixed] + gap)[None]
        slab.begin(slab.now, tau, state, prescribed)
        self._kept.pull_back()
        solver.note_start(layout.peaks(state)[0])
        still = start.at_rest(slab.system, state, 1)
        rest = slab.constrained(still)
        is_pulled = not (self._has_reached_data or slab.is_linear)
        guesses = [self._following(still, rest), rest] if is_pulled else [rest]
        x = solver.solve(Attempt(guesses))
        if not np.isfinite(layout.peaks(tau * x)).all():
            raise SlabFailure("the state grows without bound")
        local = layout.with_ghosts(x)
        end = slab.end_state(local)
        present = self._sizes(end)
        history, noise = np.maximum(self._history, present), NOISE_MARGIN**2 * tau * solver.noise(x)
        # A velocity at rest is all round-off, so it has no size to compare with.
        noise = np.where(history <= noise, noise, np.minimum(noise, _MOTION * history))
        # What decays to zero has arrived once it is a rounding of what it was.
        noise += EPSILON * history * (present <= EPSILON * history)

        def changes(motion: Array) -> Array:
            return np.asarray(layout.peaks((motion > noise) * motion / (history + TINY))[0])

        motion = abs(tau * x[0]) * self._is_state
        change = changes(motion).max()
        way = abs(tau * (x - guesses[0])[0]) * self._is_state
        if not slab.is_linear and changes((1 - _ALONG[-1]) * way).any():
            self._require_nearest(guesses[0], x, self._is_state * tau / (history + TINY))
        restored, drift = self._kept.restored(end, local, history)
        move = abs(restored - end)[: layout.size]
        if changes(move).max() > max(change / 2, _MOTION):
            raise SlabFailure("the named invariants cannot be kept")
        self._state, self._history, self._kept.drift = restored, history, drift
        self._has_reached_data |= ramp == 1
        return changes(motion + move)

    def _following(self, still: Array, moved: Array) -> Array:
        """The x with which the interior follows a move of the boundary, to first order."""
        jacobian, linear = self._slab.jacobian(still, frozen=True), self._solver.linear
        matrix = jacobian.by_effort + jacobian.tau * jacobian.by_state
        with self._solver.snes.user_options():
            linear.renew(still)
            return moved - linear.solve(jacobian.spatial_product(matrix, moved - still))

    def _require_nearest(self, guess: Array, x: Array, weights: Array) -> None:
        """Along a step that leaps over a solution, the residual and the correction turn round.

        Either alone may also do so where the way to the solution is curved.
        """
        residuals = [np.nan_to_num(self._slab.residual(guess + a * (x - guess))) for a in _ALONG]

        def turns(vectors: list[Array], direction: Array) -> bool:
            terms = np.reshape(vectors, (len(_ALONG), x.size)) * direction
            sums, sizes = total(self._layout.comm, np.array([terms.sum(1), abs(terms).sum(1)]))
            return bool((sums < -_MOTION * sizes).any() and (sums > _MOTION * sizes).any())

        if turns(residuals, x - guess):
            with self._solver.snes.user_options():
                corrections = [weights * self._solver.linear.solve(each) for each in residuals]
            if turns(corrections, weights * (x - guess)):
                raise SlabFailure("each step overshoots a nearer steady state")

    def _sizes(self, state: Array) -> Array:
        """For each owned unknown: that of its field, or its own if it is a quantity apart."""
        layout = self._layout
        peaks = layout.peaks(state)[0][layout.group]
        return np.where(layout.separate_groups[layout.group], abs(state[: layout.size]), peaks)

    def _error(self, moving: str, failure: SlabFailure | None) -> ConvergenceError:
        reason, cure = f"'{moving}' keeps changing", _CURE
        if failure is not None and not (moving and failure.singular):
            reason = failure.reason
            cure = self._slab.system.singular_advice if failure.singular else _CURE
        message = f"No equilibrium was found: {reason}. {cure} The fields are as they were."
        return ConvergenceError(message, self._slab.now, reason)
