"""The nonlinear iteration on one slab: kept factors first, damped Newton if those fail."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.solver import LinearSolver
from ebm_dolfinx.nonlinear import convergence
from ebm_dolfinx.nonlinear.anderson import Anderson
from ebm_dolfinx.nonlinear.closure import closing_length
from ebm_dolfinx.nonlinear.norm import Correction, CorrectionNorm
from ebm_dolfinx.slab.failure import SlabFailure

#: The most corrections that a verdict looks back on.
_MEMORY = 4
#: With cheap factors and a rate below this, Anderson mixing costs more than it gains.
_UNMIXED_RATE = 0.02
#: After a damped Newton step, the next tries to be this much bolder.
_BOLDER = 4.0
#: Newton's method has failed when its steps must be cut to less than this share.
_LEAST_SHARE = 1e-4
#: A step of share s must shrink the correction by s times this: half of what a linear model does.
_DESCENT = 0.25
#: The correction at a trial point is only compared, so a Krylov solve to this accuracy will do.
_TRIAL_RTOL = 1e-2
#: Newton's rate is extrapolated only below this error, where it has become quadratic.
_QUADRATIC = 1e-7
#: A correction below this share of the largest size that a field has had is its round-off.
_PAST_ROUND_OFF = 1e-14
#: If a term loses digits, no step may help; below this share of that size, any iterate will do.
_LOST_DIGITS = 1e-9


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
        fell_short: Whether `chord` stalled above the error that the caller allows.
    """

    def __init__(
        self,
        linear: LinearSolver,
        norm: CorrectionNorm,
        anderson: Anderson,
        evaluate: Callable[[Array], Array | None],
        advance: Callable[[], None],
        goal: convergence.Goal,
    ):
        self._linear, self._norm, self._scales, self._anderson = linear, norm, norm.scales, anderson
        self._evaluate, self._advance, self._goal = evaluate, advance, goal

    def chord(self, start: Iterate, sizes: Array, fresh: bool) -> tuple[Iterate, bool]:
        """Iterate with the Jacobian at hand. Returns the best iterate, and whether it is solved.

        Args:
            sizes: A guess at the size of each group of x.
            fresh: Whether the Jacobian was taken at `start`, so that renewing it gains nothing.
        """
        norm, scales, (x, residual) = self._norm, self._scales, start
        cheap = self._linear.factors_are_cheap
        patience = convergence.CHEAP_FACTORS if cheap else convergence.COSTLY_FACTORS
        patience = convergence.FRESH_FACTORS if fresh else patience
        peaks: list[Array] = []
        shares: list[float] = []
        best, best_peaks, self.fell_short = start, None, False
        while True:
            step = norm.measure(x, -self._linear.solve(residual, scales.of(sizes)))
            self.correction, sizes = step, step.sizes
            if not np.add.reduce(sizes) < np.inf:
                return best, False
            peaks, shares = [*peaks, step.peaks][-_MEMORY:], [*shares, step.share][-_MEMORY:]
            errors = [scales.error(each, sizes) for each in peaks]
            had_noise = scales.noise is not None
            if self._goal.is_solved(errors, shares) or (
                convergence.has_stalled(errors)
                and scales.may_be_noise(step.peaks, sizes)
                and norm.is_round_off(x, step)
            ):
                self._advance()
                self.fell_short = not convergence.is_converged(shares, 1.0)
                return Iterate(x + step.vector, residual), True
            if len(errors) == 1 or (scales.noise is not None and not had_noise):
                self._anderson.restart(norm.weights(sizes))
                errors = [scales.error(each, sizes) for each in peaks]
            if best_peaks is None or errors[-1] < scales.error(best_peaks, sizes):
                best, best_peaks = Iterate(x, residual), step.peaks
            is_enough = self._goal.is_enough(errors, shares)
            if not is_enough and convergence.is_too_slow(errors, patience):
                return best, False
            if is_enough or (
                cheap and (len(errors) == 1 or errors[-1] < _UNMIXED_RATE * errors[-2])
            ):
                moved = x + step.vector
            else:
                moved = self._anderson.next(x, step.vector)
            if (new_residual := self._evaluate(moved)) is None:
                return best, False
            self._advance()
            if is_enough:
                closed = self._closed(Iterate(x, residual), Iterate(moved, new_residual), step)
                if closed is not None:
                    return Iterate(closed, new_residual), True
            x, residual = moved, new_residual

    def damped_newton(self, start: Iterate, sizes: Array) -> Array:
        """Newton's method, damped so that each correction is smaller than the last.

        The size of the residual is no guide: it depends on the units, and for a p-Laplacian with
        p < 2 it lets a vanishing gradient flip its sign for ever.
        """
        norm, scales, linear, (x, residual) = self._norm, self._scales, self._linear, start
        share = 1.0
        while True:
            linear.renew(x, true=True)
            if scales.noise is not None:
                scales.noise = None
                norm.sample_noise(x)
            step = norm.measure(x, linear.newton_correction(x, residual, scales.of(sizes)))
            if not np.isfinite(step.sizes).all():
                raise SlabFailure("the Newton correction is NaN or infinite")
            sizes = np.maximum(step.sizes, step.peaks)
            if norm.error(step) <= self._goal.tolerance:
                return x + step.vector
            share = min(1.0, _BOLDER * share)
            while (trial := self._try(x, step, share, sizes)) is None:
                if norm.is_round_off(x, step) or norm.is_negligible(step, _PAST_ROUND_OFF):
                    return x + step.vector / 2
                share /= 2
                if share < _LEAST_SHARE:
                    if norm.is_negligible(step, _LOST_DIGITS):
                        return x
                    raise SlabFailure("no damping of Newton's method brings it closer")
            (x, residual), following = trial
            self._advance()
            errors = [norm.error(step), norm.error(following)]
            is_quadratic = share == 1 and errors[0] < _QUADRATIC
            if is_quadratic and convergence.is_converged(errors, self._goal.tolerance):
                return x + following.vector

    def _closed(self, before: Iterate, after: Iterate, step: Correction) -> Array | None:
        """The point along the last correction at which the balance closes, if one is near."""
        norm = self._norm

        def defect(length: float) -> float:
            x = before.x + length * step.vector
            residual = self._evaluate(x)
            return np.nan if residual is None else norm.defect(x, residual)

        reach = max(1.0, 1 / step.share) if step.share else 1.0
        ends = norm.defect(*before), norm.defect(*after)
        length = closing_length(defect, *ends, self._goal.defect, reach)
        return None if length is None else before.x + length * step.vector

    def _try(
        self, x: Array, step: Correction, share: float, sizes: Array
    ) -> tuple[Iterate, Correction] | None:
        norm, moved = self._norm, x + share * step.vector
        residual = self._evaluate(moved)
        if residual is None:
            return None
        following = -self._linear.solve(residual, self._scales.of(sizes), _TRIAL_RTOL)
        limit = (1 - _DESCENT * share) * norm.euclidean(step.vector, sizes)
        if not norm.euclidean(following, sizes) <= limit:
            return None
        return Iterate(moved, residual), norm.measure(moved, following)
