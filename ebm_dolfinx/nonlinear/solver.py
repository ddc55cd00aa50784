"""Solves each slab: with the LU factorisation at hand, with a new one, or by Newton's method."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, Array
from ebm_dolfinx.nonlinear import convergence
from ebm_dolfinx.nonlinear.anderson import Anderson
from ebm_dolfinx.nonlinear.chord import Outcome, chord
from ebm_dolfinx.nonlinear.convergence import TOLERANCE, Goal, Ledger, Scales
from ebm_dolfinx.nonlinear.lean import lean_chord
from ebm_dolfinx.nonlinear.lost_digits import LostDigits, Sample
from ebm_dolfinx.nonlinear.newton import newton
from ebm_dolfinx.nonlinear.noise import KeptNoise
from ebm_dolfinx.nonlinear.norm import Allowed, Iterate, Norm
from ebm_dolfinx.nonlinear.renewal import Renewal
from ebm_dolfinx.nonlinear.snes import Snes
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure

#: How often the factorisation is renewed within a slab before Newton's method takes over.
_RENEWALS = 4
#: Below this many unknowns an iteration is all overhead, and so is closing the balance.
_TINY_MODEL = 50
#: An exact factorisation for a step this close needs two or three iterations: less than a new one.
_NEARLY = 1e-4
#: An iteration makes and frees about so many vectors. glibc learns from blocks of up to 32 MB.
_TEMPORARIES, _MOST_LEARNT = 24, 4_000_000


def _keep_freed_memory(size: int) -> None:
    """glibc keeps twice the largest block ever freed. The rest is faulted in again and again."""
    np.empty(min(_TEMPORARIES * size, _MOST_LEARNT))


@dataclass(eq=False, slots=True)
class Attempt:
    """One solve of one slab: what is asked, and then what was found. Flags agree on all ranks.

    Attributes:
        guesses: The first whose residual is finite is used.
        allowed: The error that may be left in x.
        balance: Gives the energy to whose round-off an early stop is closed, and `Goal.ledger`.
        repeats: Whether the slab was just solved, so that it says nothing of the Jacobian's age.
        verifies: Whether to take a new Jacobian and no short cut.
        may_give_up: Whether to fail if a new, costly factorisation does not help.
        shuns_newton: Whether to fail also where cheap ones do not help. It implies `may_give_up`.
        left: The error of x, if the iteration has stalled above what is `allowed`.
        is_noisy: Whether round-off, not the tolerance, limited the solve.
        needed_newton: Whether the chord method failed.
        was_regular: Whether the Jacobian was, at first. Then the model is not to blame for it.
    """

    guesses: Sequence[Array]
    allowed: Allowed | None = None
    balance: Callable[[], tuple[float, Ledger | None]] = lambda: (0.0, None)
    repeats: bool = False
    verifies: bool = False
    may_give_up: bool = False
    shuns_newton: bool = False

    left: Array | None = None
    is_noisy: bool = False
    needed_newton: bool = False
    was_regular: bool = False


class SlabSolver:
    """Solves the slab that `slab.begin` has set. All methods are collective.

    Attributes:
        history: The largest size that each group of the state has had.
    """

    def __init__(
        self,
        slab: Slab,
        petsc_options: Mapping[str, Any],
        prefixes: tuple[str, str],
        iterative: bool,
        solves_to_the_end: bool = False,
    ):
        self.slab, layout = slab, slab.layout
        self.snes = Snes(slab, petsc_options, prefixes, iterative, solves_to_the_end)
        self.linear = self.snes.linear
        self.history, self._residual_noise = np.zeros((2, len(layout.group_names)))
        self._anderson = Anderson(layout.comm, slab.k * layout.size)
        _keep_freed_memory(slab.k * layout.local_size)
        self._renewal, self._noise = Renewal(), KeptNoise(layout.differential_groups)
        self._lost_digits, self._has_lost_digits = LostDigits(slab, self.linear), False
        self._is_noisy = self._was_limited_by_noise = self._one_solve_is_enough = False

    def note_start(self, sizes: Array) -> None:
        """Take in the peaks of the state that the coming slabs start from."""
        self._state_sizes, self.history = sizes, np.maximum(self.history, sizes)

    def solve(self, attempt: Attempt) -> Array:
        """The slab's x, or `SlabFailure`."""
        slab, linear = self.slab, self.linear
        attempt.guesses = [slab.constrained(x) for x in attempt.guesses]
        if linear.follow_scheme(attempt.allowed is not None and self.snes.is_own):
            self._renewal.discard()
        # A fixed step of such a slab is one solve, so what it asks of mass matrices counts.
        is_hinted = slab.k == 1 and slab.is_linear and attempt.allowed is None
        if is_hinted := is_hinted and self.snes.is_own and linear.is_plain:
            linear.expect(slab.start)
        try:
            x = self.snes.solve(attempt.guesses[0], lambda stol: self._iterate(attempt, stol))
        except SlabFailure as failure:
            self._renewal.discard()
            self._residual_noise[:] = 0.0
            self._noise.forget()
            if failure.singular and attempt.was_regular:
                raise SlabFailure(
                    "the iteration reached a state at which the Jacobian is singular, as at an "
                    "infinite slope or the edge of the domain of H"
                ) from None
            raise
        finally:
            if is_hinted:
                linear.expect(None)
        # Some of PETSc's methods take no Jacobian, but the error estimate needs one.
        if not self.snes.is_own and (linear.jacobian is None or linear.jacobian.tau != slab.tau):
            with self.snes.user_options():
                linear.renew(x)
        return x

    def memory(self) -> tuple[dict[str, Any], list[Array]]:
        """Plain data and owned vectors from which `recall` makes the same factorisation again."""
        memory: dict[str, Any] = {"is_rough": self.linear.whole.is_rough}
        if self._renewal.tau is None or (self.is_direct and not self._shares_factors):
            return memory, []
        t, start, x = self._linearised_at
        memory |= {"t": t, "tau": self._renewal.tau, "age": self._renewal.memory()}
        memory |= {"is_noisy": self._is_noisy, "noise": self._noise.memory()}
        return memory, [start[: self.slab.layout.size], *x]

    def recall(self, memory: dict[str, Any], vectors: list[Array]) -> None:
        self.linear.whole.is_rough = memory.get("is_rough", False)
        if not vectors:
            return
        self.slab.begin(memory["t"], memory["tau"], self.slab.layout.with_ghosts(vectors[0]))
        self.linear.follow_scheme(self.snes.is_own)
        with self.snes.user_options(), np.errstate(all="ignore"), suppress(SlabFailure):
            self._renew(np.array(vectors[1:]))
            self._renewal.recall(memory["age"])
        self._is_noisy = memory["is_noisy"]
        self._noise.recall(memory.get("noise", [[], []]))

    def noise(self, x: Array) -> Array:
        """How far round-off moves each owned unknown of the x that was just found."""
        layout, norm = self.slab.layout, self._norm(None)
        is_separate = layout.separate_groups & layout.differential_groups
        with self.snes.user_options():
            # An entry on its own needs more samples than the peak of a field does.
            seeds = range(math.ceil(NOISE_MARGIN / self.slab.k) if is_separate.any() else 1)
            own = np.array([norm.response_to_noise(x, seed) for seed in seeds]).max(axis=0)
            if (lost := self._lost_digits.sample(x)) is not None:
                own += np.abs(lost.response).max(axis=0)
        return np.where(is_separate[layout.group], own, layout.peaks(own)[0][layout.group])

    def lost_digits(self, x: Array) -> Sample | None:
        """The round-off within the terms, at the x that was just found."""
        with self.snes.user_options():
            return self._lost_digits.sample(x)

    @property
    def is_direct(self) -> bool:
        """Whether one solve gives the slab, whatever the guess."""
        return self.slab.is_linear and self.linear.is_exact

    def close(self) -> None:
        self.snes.close()

    def _iterate(self, attempt: Attempt, stol: float) -> Array:
        snes, linear = self.snes, self.linear
        start = first = self._first_iterate(attempt.guesses)
        snes.count_iteration()
        fresh = attempt.verifies or self._needs_renewal(attempt)
        if fresh and not self._factors_match:
            self._renew(start.x)
        attempt.was_regular, attempt.is_noisy = not self.slab.is_linear, self._is_noisy
        if self._one_solve_is_enough and self._factors_match and not attempt.verifies:
            # If round-off gains on the tolerance, the step changes and is judged anew.
            attempt.is_noisy = self._was_limited_by_noise
            snes.count_iteration()
            return start.x - linear.solve(start.residual)

        goal = self._goal(attempt, stol)
        norm = self._norm(attempt.allowed, goal.may_stop_early)
        known = self._noise.near(self.slab.tau, self._state_sizes) if goal.may_stop_early else None
        norm.scales.noise, known_residual = known, self._residual_noise.copy()
        # A start from nothing has no round-off yet.
        if self._is_noisy and self._state_sizes.any():
            norm.sample_noise(start.x)
        for renewals in range(_RENEWALS):
            before = snes.iterations
            ahead: list[tuple[Array, Array]] = []
            if (found := lean_chord(snes, norm, goal, start, ahead)) is None:
                sizes, patience = self.slab.layout.peaks(first.x)[0], self._patience(fresh)
                found = chord(snes, norm, self._anderson, goal, patience, start, sizes, ahead)
            if found.is_solved and not self._was_far_off(norm, start, fresh, found):
                if not attempt.repeats:
                    self._review(snes.iterations - before, norm, found)
                if norm.scales.noise is not known and norm.scales.noise is not None:
                    self._noise.note(self.slab.tau, self._state_sizes, norm.scales.noise)
                attempt.is_noisy = self._is_noisy and norm.is_limited_by_noise()
                self._was_limited_by_noise = attempt.is_noisy
                # Corrections that have stalled may still add up to several times the last.
                attempt.left = NOISE_MARGIN * found.last.vector if found.fell_short else None
                return found.best.x
            # A stall is blamed on old factors, until lost digits have once been its cause.
            may_be_lost = not found.is_solved and (fresh or self._has_lost_digits)
            if may_be_lost and norm.is_lost_in_a_term(found.last):
                attempt.is_noisy = self._has_lost_digits = True
                return found.last.moved
            is_stuck = found.best.x is start.x
            is_costly = attempt.may_give_up and not linear.factors_are_cheap
            if fresh and is_costly and not found.is_solved and (renewals or is_stuck):
                raise SlabFailure("the iteration is too slow")
            if fresh and is_stuck:
                break
            start = self._first_iterate([found.best.x]) if found.is_solved else found.best
            # Samples from this slab's iterates may be far off. Earlier ones get one more try.
            norm.scales.noise = None if fresh else known
            fresh, self._residual_noise[:] = True, 0.0 if fresh else known_residual
            self._renew(start.x)
        if attempt.shuns_newton:
            raise SlabFailure("the iteration is too slow")
        # Newton's method leaves a factorisation that may not suit the next slab.
        self._renewal.discard()
        attempt.needed_newton = linear.whole.is_rough = True
        return newton(snes, norm, goal.tolerance, start, self.slab.layout.peaks(first.x)[0])

    def _goal(self, attempt: Attempt, stol: float) -> Goal:
        slab, linear = self.slab, self.linear
        if attempt.verifies or (stol <= TOLERANCE and attempt.allowed is None):
            return Goal(min(stol, TOLERANCE))
        # With the true Jacobian at hand, two more iterations cost less than closing the balance.
        gains = stol > TOLERANCE or not (
            linear.factors_are_cheap and slab.layout.global_size < _TINY_MODEL
        )
        may_stop = gains and linear.keeps_linear_equations
        if not (may_stop and slab.may_stop_early(linear.meets_stiffest_modes)):
            return Goal(min(stol, TOLERANCE), stol)
        stored, ledger = attempt.balance()
        return Goal(min(stol, TOLERANCE), stol, True, EPSILON * stored, ledger)

    def _patience(self, fresh: bool) -> convergence.Patience:
        if fresh:
            return convergence.FRESH_FACTORS
        cheap = self.linear.factors_are_cheap
        return convergence.CHEAP_FACTORS if cheap else convergence.COSTLY_FACTORS

    def _was_far_off(self, norm: Norm, start: Iterate, fresh: bool, found: Outcome) -> bool:
        """Whether the result was judged by a Jacobian or a noise from an iterate far from it."""
        if norm.scales.noise is None and (self.slab.is_linear or not fresh):
            return False
        return norm.scales.is_far_off(self.slab.layout.peaks(start.x)[0], found.last.sizes)

    def _norm(self, allowed: Allowed | None, stops_early: bool = False) -> Norm:
        slab = self.slab
        differential = slab.layout.differential_groups
        scales = Scales(self._state_sizes, self.history, differential, slab.time_scale)
        weights, share, coming = allowed or (None, 0.0, None)
        if coming is not None and stops_early:
            scales.floor += np.where(differential, coming / slab.time_scale, coming)
        parts = slab, self.linear, self._lost_digits, scales
        return Norm(*parts, weights, self._residual_noise, share * stops_early)

    def _first_iterate(self, guesses: Sequence[Array]) -> Iterate:
        for x in guesses:
            if (residual := self.snes.evaluate(x)) is not None:
                return Iterate(x, residual)
        raise SlabFailure(
            "the residual is NaN or infinite, so an input or the state is outside its domain"
        )

    @property
    def _factors_match(self) -> bool:
        """Whether the slab is linear, and the factorisation is that of its matrices and step."""
        return self.linear.has_the_matrices and self._renewal.tau == self.slab.tau

    def _needs_renewal(self, attempt: Attempt) -> bool:
        slab, linear = self.slab, self.linear
        if attempt.repeats:
            return self._renewal.tau is None
        if slab.is_linear and linear.solves_exactly:
            if not linear.has_the_matrices:
                return True
            if math.isclose(self._renewal.tau or math.nan, slab.tau, rel_tol=_NEARLY):
                return False
            if not self._may_borrow_factors(attempt):
                return True
        kind = linear.factors_are_cheap, linear.adapts
        return self._renewal.is_due(slab.tau, linear.price, *kind)

    @property
    def _shares_factors(self) -> bool:
        """Among a linear model's steps. Without losses, exact solves keep quadratic invariants."""
        return bool(self.slab.operators.losses) and not self.linear.factors_are_cheap

    def _may_borrow_factors(self, attempt: Attempt) -> bool:
        """Whether a linear slab may stop early, so that the factors of another step will do."""
        if attempt.allowed is None or not self._shares_factors:
            return False
        return self.linear.keeps_linear_equations and self.slab.may_stop_early(meets_motion=False)

    def _renew(self, x: Array) -> None:
        self._renewal.discard()
        self.linear.renew(x)
        self._renewal.renewed(self.slab.tau)
        if self.is_direct:
            # Their own step takes one solve, so any more are the cost of borrowing them.
            self._renewal.record(1)
        self._one_solve_is_enough = False
        self._linearised_at = self.slab.t, self.slab.start, x

    def _review(self, iterations: int, norm: Norm, found: Outcome) -> None:
        last = found.last
        if not self._factors_match:
            self._renewal.record(iterations)
        # If the second correction of a linear slab is round-off, the first was exact.
        self._one_solve_is_enough = False
        if self._factors_match and self.linear.is_exact and iterations in (2, 3):
            second = norm.error(last) if iterations == 2 else found.before_last
            self._one_solve_is_enough = second <= NOISE_MARGIN * TOLERANCE or (
                iterations == 2 and norm.is_round_off(found.best.x, last)
            )
        self._is_noisy = norm.scales.is_noisy(last.sizes)
