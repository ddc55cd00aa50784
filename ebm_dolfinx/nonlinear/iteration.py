"""The nonlinear iteration on one slab: kept factors first, damped Newton if those fail."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear.anderson import Anderson
from ebm_dolfinx.nonlinear.convergence import Correction, Yardstick
from ebm_dolfinx.slab.failure import SlabFailure

NOT_FINITE = "the residual is NaN or infinite, so an input or the state is outside its domain"


class Iterate(NamedTuple):
    x: Array
    residual: Array


class Iteration:
    """One attempt at one slab. All methods are collective.

    Args:
        evaluate: Gives the residual at x, or None if it is not finite.
        advance: Counts an iteration. It raises when there have been too many.

    Attributes:
        correction: The last one that `chord` made.
    """

    def __init__(
        self,
        linear: LinearSolver,
        yardstick: Yardstick,
        anderson: Anderson,
        evaluate: Callable[[Array], Array | None],
        advance: Callable[[], None],
        tolerance: float,
        group: Indices,
    ):
        self._linear, self._yardstick, self._anderson = linear, yardstick, anderson
        self._evaluate, self._advance = evaluate, advance
        self._tolerance, self._group = tolerance, group

    def chord(self, start: Iterate, sizes: Array, fresh: bool) -> tuple[Iterate, bool]:
        """Iterate with the Jacobian at hand. Returns the best iterate, and whether it is solved.

        Args:
            sizes: A guess at the size of each group of x.
            fresh: Whether the Jacobian was taken at `start`, so that renewing it gains nothing.
        """
        yardstick, (x, residual) = self._yardstick, start
        corrections: list[Correction] = []
        best, best_correction = start, None
        cheap = self._linear.preconditioner.factors_are_cheap
        while True:
            correction = self.correction = yardstick.measure(
                x, -self._linear.solve(residual, yardstick.scales(sizes))
            )
            sizes = correction.sizes
            if not np.isfinite(sizes).all():
                return best, False
            corrections = [*corrections[-3:], correction._replace(vector=sizes)]
            errors = [yardstick.error(c, sizes) for c in corrections]
            if self._is_converged(errors):
                self._advance()
                return Iterate(x + correction.vector, residual), True
            if len(errors) > 1 and errors[-1] > 0.5 * errors[-2]:
                had_noise = yardstick.noise is not None
                if yardstick.is_round_off(x, correction):
                    self._advance()
                    return Iterate(x + correction.vector, residual), True
                if not had_noise:
                    self._anderson.restart(1 / yardstick.scales(sizes)[self._group])
                    errors = [yardstick.error(c, sizes) for c in corrections]
            if best_correction is None or errors[-1] < yardstick.error(best_correction, sizes):
                best, best_correction = Iterate(x, residual), corrections[-1]
            if _is_too_slow(errors, 0.1 if cheap and not fresh else 0.7 if fresh else 0.55):
                return best, False
            if len(errors) == 1:
                self._anderson.restart(1 / yardstick.scales(sizes)[self._group])
            if cheap and (len(errors) == 1 or errors[-1] < 0.02 * errors[-2]):
                x = x + correction.vector
            else:
                x = self._anderson.next(x, correction.vector)
            new_residual = self._evaluate(x)
            if new_residual is None:
                return best, False
            residual = new_residual
            self._advance()

    def damped_newton(self, start: Iterate, sizes: Array) -> Array:
        """Newton's method, damped so that each correction is smaller than the last.

        The size of the residual is no guide: it depends on the units, and for a p-Laplacian with
        p < 2 it lets a vanishing gradient flip its sign for ever.
        """
        yardstick, linear, (x, residual) = self._yardstick, self._linear, start
        damping = 1.0
        while True:
            linear.renew(x, true=True)
            yardstick.noise = None if yardstick.noise is None else self._fresh_noise(x)
            step = yardstick.measure(
                x, linear.newton_correction(x, residual, yardstick.scales(sizes))
            )
            if not np.isfinite(step.sizes).all():
                raise SlabFailure("the Newton correction is NaN or infinite")
            sizes = np.maximum(step.sizes, step.peaks)
            if yardstick.error(step) <= self._tolerance:
                return x + step.vector
            damping = min(1.0, 4 * damping)
            while (trial := self._try(x, step, damping, sizes)) is None:
                if yardstick.is_round_off(x, step) or yardstick.is_negligible(step, 1e-14):
                    return x + step.vector / 2
                damping /= 2
                if damping < 1e-4:
                    if yardstick.is_negligible(step, 1e-9):
                        return x
                    raise SlabFailure("no damping of Newton's method brings it closer")
            (x, residual), following = trial
            self._advance()
            errors = [yardstick.error(step), yardstick.error(following)]
            if damping == 1 and errors[0] < 1e-7 and self._is_converged(errors):
                return x + following.vector

    def _try(
        self, x: Array, step: Correction, damping: float, sizes: Array
    ) -> tuple[Iterate, Correction] | None:
        yardstick, moved = self._yardstick, x + damping * step.vector
        residual = self._evaluate(moved)
        if residual is None:
            return None
        following = -self._linear.solve(residual, yardstick.scales(sizes), 1e-2)
        limit = (1 - damping / 4) * yardstick.norm(step.vector, sizes)
        if not yardstick.norm(following, sizes) <= limit:
            return None
        return Iterate(moved, residual), yardstick.measure(moved, following)

    def _fresh_noise(self, x: Array) -> Array:
        self._yardstick.noise = None
        return self._yardstick.find_noise(x)

    def _is_converged(self, errors: list[float]) -> bool:
        """Whether the error that is left after the last correction is within the tolerance."""
        if errors[-1] <= self._tolerance * (0.1 if len(errors) == 1 else 1.0):
            return True
        if len(errors) == 1 or not all(errors[-3:-1]):
            return False
        rate = max(1e-4, *(new / old for old, new in zip(errors[-3:], errors[-3:][1:])))
        return rate < 0.5 and errors[-1] * rate / (1 - rate) <= self._tolerance


def _is_too_slow(errors: list[float], rate: float) -> bool:
    if len(errors) > 1 and errors[-1] > 4 * min(errors):
        return True
    needed = 2 if rate < 0.5 else 4
    return len(errors) >= needed and errors[-1] > math.pow(rate, needed - 1) * errors[-needed]
