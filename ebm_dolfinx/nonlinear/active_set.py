"""The primal-dual active set method around the solver of a slab.

An unknown that crosses a bound becomes active, and one whose reaction pulls is released. Each set
is solved roughly, and the one that stays is solved to the end.
"""

import dataclasses
from typing import Any

import numpy as np

from ebm_dolfinx._parallel import anywhere, total_of
from ebm_dolfinx._types import NOISE_MARGIN, Array
from ebm_dolfinx.nonlinear.convergence import Goal
from ebm_dolfinx.nonlinear.solver import Attempt, SlabSolver
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.bounded import BoundedSlab, Crossed
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import DegreeTooHigh, SlabFailure

#: A solve to this relative error finds all changes of the set but a few at its edge.
_ROUGH = 1e-3
#: An unknown that has been released this often is in a cycle.
_MOST_RELEASES = 8


class ActiveSetSolver(SlabSolver):
    """All methods are collective."""

    slab: BoundedSlab

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self._is_rough = False
        self._factored_for, self._releases = self.slab.side != 0, np.zeros(self.slab.layout.size)

    def solve(self, attempt: Attempt) -> Array:
        slab, failed_at = self.slab, self.snes.outside_at
        if not attempt.repeats:
            slab.activate(slab.crossings(attempt.guesses[0], -NOISE_MARGIN))
            self._releases = np.zeros(slab.layout.size)
        slab.watches, self.snes.outside_at = True, -np.inf
        try:
            return self._settle(attempt)
        except SlabFailure as failure:
            # A polynomial may leave the bounds between its ends, which a straight line cannot.
            # But that needs far shorter steps, so half the step is tried first.
            if slab.k > 1 and self.snes.outside_at > -np.inf and not attempt.shuns_newton:
                raise DegreeTooHigh(failure.reason) from None
            raise
        finally:
            slab.watches, self._is_rough = False, False
            self.snes.outside_at = max(self.snes.outside_at, failed_at)

    def recall(self, memory: dict[str, Any], vectors: list[Array]) -> None:
        if vectors:
            slab, x = self.slab, np.array(vectors[1:])
            slab.begin(memory["t"], memory["tau"], slab.layout.with_ghosts(vectors[0]))
            slab.activate(slab.crossings(x, 0.0))
        super().recall(memory, vectors)

    def _settle(self, attempt: Attempt) -> Array:
        slab, guesses, noise = self.slab, attempt.guesses, None
        is_rough, may_release_all = not attempt.repeats and self._has_new_set(), True
        has_crossed = False
        while True:
            inner = dataclasses.replace(attempt, guesses=guesses)
            if is_rough:
                inner.allowed, inner.repeats = None, True
            if self._has_new_set():
                self._renewal.discard()
            self._is_rough = is_rough
            try:
                x = super().solve(inner)
            except Crossed as crossed:
                # Wild iterates cross at a few more nodes each time, for a factorisation each.
                if has_crossed and attempt.may_give_up:
                    raise SlabFailure("the iteration leaves the domain of a term") from None
                slab.activate(np.where(slab.side, slab.side, slab.crossings(crossed.x)))
                is_rough = has_crossed = True
                continue
            except SlabFailure as failure:
                # With all of a conserved field at its bounds, nothing fixes its potential.
                if not (failure.singular and slab.is_active and may_release_all):
                    raise
                slab.activate(np.zeros_like(slab.side))
                may_release_all = False
                continue
            attempt.needed_newton |= inner.needed_newton
            side, reactions = np.where(slab.side, slab.side, slab.crossings(x)), 0 * x
            if slab.is_active:
                reactions = slab.reactions(slab.layout.with_ghosts(x))
                assert self.linear.jacobian is not None
                noise = slab.reaction_round_off(x, self.linear.jacobian) if noise is None else noise
                side = self._released(side, reactions, noise)
            has_changed = anywhere(slab.layout.comm, (side != slab.side).any())
            if not (has_changed or is_rough):
                break
            slab.activate(side)
            # After a close solve only a few unknowns at the edge are in doubt.
            guesses, is_rough = [x, *attempt.guesses], has_changed
        if noise is not None and slab.k > 1:
            self._require_lawful(x, reactions, noise)
        attempt.left, attempt.is_noisy = inner.left, inner.is_noisy
        x[0] = np.clip(x[0], *slab.limits)
        return x

    def _released(self, side: Array, reactions: Array, noise: Array) -> Array:
        """The set without the unknowns that their bound would have to pull.

        Above degree 1, an unknown may cross its bound when free, and yet be pulled on average when
        active. It does reach the bound within the slab then, and its reaction changes sign there.
        So it stays once it has come back.
        """
        slab = self.slab
        at_end = tables.ends(slab.k).value[1]
        pull = slab.side * (reactions[0] + slab.scheme.damping * at_end[1:] @ reactions[1:])
        swing = (1 + slab.scheme.damping) * at_end[1:] @ np.abs(reactions[1:])
        doubt = NOISE_MARGIN ** (1 + self._releases) * noise + (self._releases > 0) * swing
        is_released = (pull > doubt) & (slab.limits[0] < slab.limits[1])
        self._releases += is_released
        if anywhere(slab.layout.comm, (self._releases > _MOST_RELEASES).any()):
            kind = DegreeTooHigh if slab.k > 1 else SlabFailure
            raise kind("the set of active bounds does not converge")
        return np.where(is_released, 0, side).astype(np.int8)

    def _require_lawful(self, x: Array, reactions: Array, noise: Array) -> None:
        """At degree 1 the complementarity is exact, and neither of these faults can occur."""
        slab = self.slab
        moves = np.maximum(slab.side * x[0], 0.0)
        gain = moves @ (slab.side * reactions[0] - NOISE_MARGIN * noise)
        if total_of(slab.layout.comm, gain) > 0:
            raise DegreeTooHigh("the reactions of the bounds would add energy")
        if slab.has_inertia and slab.k % 2 == 0 and slab.scheme.damping < 1:
            # An even degree does not turn the momentum of a held mass round. It pushes and pulls.
            pulls = slab.side * (tables.ends(slab.k).value @ reactions) > NOISE_MARGIN**2 * noise
            if anywhere(slab.layout.comm, pulls.any()):
                raise DegreeTooHigh("an even degree cannot reflect an impact")

    def _has_new_set(self) -> bool:
        return anywhere(self.slab.layout.comm, (self._factored_for != (self.slab.side != 0)).any())

    def _renew(self, x: Array) -> None:
        self._factored_for = self.slab.side != 0
        super()._renew(x)

    def _goal(self, attempt: Attempt, stol: float) -> Goal:
        return Goal(_ROUGH) if self._is_rough else super()._goal(attempt, stol)


def solver_for(slab: Slab, *arguments: Any) -> SlabSolver:
    """With the arguments of `SlabSolver`."""
    return (ActiveSetSolver if isinstance(slab, BoundedSlab) else SlabSolver)(slab, *arguments)
