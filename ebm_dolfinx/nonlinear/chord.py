"""The iteration with a Jacobian that is kept: the chord method, with Anderson mixing."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ebm_dolfinx._compiled.vectors import greatest, is_finite
from ebm_dolfinx._types import Array
from ebm_dolfinx.nonlinear import convergence
from ebm_dolfinx.nonlinear.anderson import Anderson
from ebm_dolfinx.nonlinear.closure import closing_length
from ebm_dolfinx.nonlinear.convergence import Goal, Patience
from ebm_dolfinx.nonlinear.norm import Correction, Iterate, Norm

#: With a cheap factorisation and a rate below this, Anderson mixing costs more than it gains.
UNMIXED_RATE = 0.02


class Equations(Protocol):
    """The slab as the SNES sees it. Both methods are collective."""

    def evaluate(self, x: Array) -> Array | None:
        """The residual, or None if it is not finite."""

    def count_iteration(self) -> None:
        """It raises when there have been too many."""


class Outcome(NamedTuple):
    """The best iterate, and the last correction.

    Attributes:
        fell_short: Whether it is solved to round-off, but not to the error that the caller allows.
        before_last: The relative size of the correction before the last, if it is solved.
    """

    best: Iterate
    last: Correction
    is_solved: bool = False
    fell_short: bool = False
    before_last: float = np.inf


def chord(
    equations: Equations,
    norm: Norm,
    anderson: Anderson,
    goal: Goal,
    patience: Patience,
    start: Iterate,
    sizes: Array,
    ahead: list[tuple[Array, Array]],
) -> Outcome:
    """Iterate until the goal is met or the patience is spent. Collective.

    Args:
        sizes: A guess at the size of each group of x.
        ahead: The first iterates and their residuals, as far as they are known. It is used up.
    """
    linear, scales, (x, residual) = norm.linear, norm.scales, start
    peaks: list[Array] = []
    weighted: list[float] = []
    by_group: list[Sequence[float]] = []
    residuals, best, best_peaks, scale = [residual], start, None, scales.of(sizes)
    while True:
        step = norm.measure(x, linear.correction(residual, scale, goal.may_stop_early))
        if not is_finite(sizes := step.sizes):
            return Outcome(best, step)
        peaks, scale = [*peaks[-3:], step.peaks], scales.of(sizes)
        weighted.append(step.weighted)
        by_group.append(step.by_group)
        errors, had_noise = [greatest(each / scale) for each in peaks], scales.noise is not None
        is_solved = goal.is_solved(errors, weighted) or (
            convergence.has_stalled(errors)
            and scales.may_be_noise(step.peaks, sizes)
            and norm.is_round_off(x, step)
        )
        if is_solved and norm.confirms(x, residuals):
            equations.count_iteration()
            before = errors[-2] if len(errors) > 1 else np.inf
            fell_short = not convergence.is_converged(weighted, 1.0)
            return Outcome(Iterate(step.moved, residual), step, True, fell_short, before)
        # A sample that leaves the scales as they were is no reason to forget the iterates.
        if len(errors) == 1 or (not had_noise and scales.is_noisy(sizes)):
            scale = scales.of(sizes)
            anderson.restart(norm.weights(sizes))
            errors = [greatest(each / scale) for each in peaks]
        if best_peaks is None or errors[-1] < greatest(best_peaks / scale):
            best, best_peaks = Iterate(x, residual), step.peaks
        is_enough = goal.is_enough(errors, by_group) and norm.confirms(x, residuals)
        if not is_enough and convergence.is_too_slow(errors, patience):
            return Outcome(best, step)
        if is_enough and goal.ledger is not None:
            if (closed := _closed_by_ledger(norm, goal, x, residual, step)) is not None:
                equations.count_iteration()
                return Outcome(Iterate(closed, residual), step, True)
            is_enough = False
        is_fast = len(errors) == 1 or errors[-1] < UNMIXED_RATE * errors[-2]
        new_residual: Array | None
        if ahead:
            moved, new_residual = ahead.pop(0)
        else:
            is_plain = is_enough or (linear.factors_are_cheap and is_fast)
            moved = step.moved if is_plain else anderson.next(step.moved, step.vector)
            new_residual = equations.evaluate(moved)
        if new_residual is None:
            return Outcome(best, step)
        equations.count_iteration()
        if is_enough:
            ends = Iterate(x, residual), Iterate(moved, new_residual)
            if (closed := _closed(equations, norm, goal, ends, step)) is not None:
                return Outcome(Iterate(closed, new_residual), step, True)
        x, residual, residuals = moved, new_residual, [*residuals[-2:], new_residual]


def _closed(
    equations: Equations, norm: Norm, goal: Goal, ends: tuple[Iterate, Iterate], step: Correction
) -> Array | None:
    """The point along the last correction at which the balance closes, if one is near."""

    def power(length: float) -> float:
        x = ends[0].x + length * step.vector
        residual = equations.evaluate(x)
        return np.nan if residual is None else norm.power(x, residual)

    before, after = (norm.power(*end) for end in ends)
    length = closing_length(power, before, after, goal.defect / norm.slab.tau, _reach(step))
    return None if length is None else ends[0].x + length * step.vector


def _closed_by_ledger(
    norm: Norm, goal: Goal, x: Array, residual: Array, step: Correction
) -> Array | None:
    """The same with no further residual. The ledger gives only the change, so it hides no fault."""
    ledger = goal.ledger
    assert ledger is not None
    before, booked = norm.slab.tau * norm.power(x, residual), ledger(x)

    def defect(length: float) -> float:
        return before + (ledger(x + length * step.vector) - booked)

    # Trying the last length costs nothing, since its entry is the one that is booked.
    length = closing_length(defect, before, defect(1.0), goal.defect, _reach(step), may_trust=False)
    return None if length is None else x + length * step.vector


def _reach(step: Correction) -> float:
    return max(1.0, 1 / step.weighted) if step.weighted else 1.0
