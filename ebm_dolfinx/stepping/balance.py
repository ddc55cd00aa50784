"""The last check of every slab: keeps the defect at round-off, or says what is amiss.

Beyond round-off a defect has these causes, which are tried in turn:

| cause | test | remedy |
|---|---|---|
| the end is outside the domain of H | H is not finite | more points, nearer the end |
| a term loses digits | the work of its measured round-off | none |
| the slab is not solved | the residual's own work | a new Jacobian |
| too few points for the gradient | a finer rule's work | more points |
| a kink of H, or a jump in t | no rule is fine enough | reweight the gradient |
| a fault of the model or its options | none of the above | a warning that names it |
"""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ebm_dolfinx._parallel import total_of
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array
from ebm_dolfinx.nonlinear.closure import closing_length
from ebm_dolfinx.nonlinear.lost_digits import Sample
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.ledger import Entry, account, turnover
from ebm_dolfinx.slab.scheme import Scheme
from ebm_dolfinx.stepping.faults import Fault, Faults
from ebm_dolfinx.stepping.quadrature import MAX_POINTS, Projection
from ebm_dolfinx.system.protocol import DAMPING

#: Flows hold the error of the solve too, so they count this much more than H in the round-off.
_FLOW_WEIGHT = 20
#: Most terms lose a few digits within themselves. So a defect that has no remedy is reported only
#: above these fractions of the run's largest flow, and of H.
_REPORTED_FLOW, _REPORTED_SIZE = 1e-10, 1e-12
#: A slab whose residual causes a defect of this fraction of H and the flows is no solution at all.
_UNSOLVED = 1e-5
#: A cause explains a defect if it accounts for this fraction of it.
_EXPLAINED = 0.25
#: A slab that mislays more than this fraction of the energy that it turns over is too long.
_MISLAID = 0.02
#: The secant method on a kink's correction is done within this many solves, or never.
_MOST_SECANTS = 12
#: A slab may lie so many times their distance beyond two others, and their errors hardly grow.
_REACH = 2.0

_LOSES_DIGITS = (
    "H is not continuous or does not match its gradient, or a term loses digits, as F^T F - I does "
    "at a small strain. Rewrite it"
)

#: To the error that the slab was allowed, to round-off, or that with a new Jacobian.
Care = Literal["as before", "to the end", "verified"]


class Solved(NamedTuple):
    """How a slab was solved.

    Attributes:
        again: Solves it again from a guess.
        by_users_rule: Whether that has stopped the iteration.
        has_tolerance: Whether any x near its solution will do, if that meets its linear equations.
        lost_digits: Samples the round-off within its terms at an x.
    """

    again: Callable[[Array, Care], Array]
    by_users_rule: bool
    has_tolerance: Callable[[], bool]
    lost_digits: Callable[[Array], Sample | None]


class Booked(NamedTuple):
    """A slab's local x and end state, its entry, its signed defect, and the size of its terms.

    Attributes:
        flow: That of the entry.
        is_rough: Whether H has a kink or a jump within it.
    """

    x: Array
    end: Array
    entry: Entry
    defect: float
    flow: float
    size: float
    is_rough: bool
    scheme: Scheme


def book(slab: Slab, x: Array, energy: float, is_rough: bool = False) -> Booked:
    """For an owned x, given H at the start. Collective."""
    local = slab.layout.with_ghosts(x)
    end = slab.end_state(local)
    entry = account(slab, local, end, is_rough)
    flow = entry.flow(energy)
    size = max(abs(energy), abs(entry.energy)) + _FLOW_WEIGHT * flow
    return Booked(local, end, entry, entry.defect(energy), flow, size, is_rough, slab.scheme)


class RoundOff:
    """What the run has learnt of the ledger's round-off.

    Attributes:
        measured: That from terms which cancel. It holds until the step or the energy has halved.
        lost: The size of the last slab's defect, if it had no remedy. Nor has one like it.
    """

    def __init__(self) -> None:
        self.measured = self.lost = self.largest_flow = self._tau = self._size = 0.0

    def note(self, measured: float, tau: float, size: float) -> None:
        self.measured, self._tau, self._size = measured, tau, size

    def allowance(self, booked: Booked, tau: float) -> float:
        holds = 2 * tau >= self._tau and 2 * booked.size >= self._size
        return NOISE_MARGIN * (2 * EPSILON * booked.size + self.measured * holds) + TINY

    def unreported(self, booked: Booked) -> float:
        sizes = _REPORTED_FLOW * self.largest_flow + _REPORTED_SIZE * booked.size
        return sizes + NOISE_MARGIN**2 * self.measured


class Auditor:
    """Writes each slab's ledger entry. All methods are collective."""

    def __init__(self, slab: Slab, automatic: bool):
        self._slab, self.projection = slab, Projection(slab, automatic)
        self.round_off, self.faults = RoundOff(), Faults()

    def forget_round_off(self) -> None:
        """The state or the model has changed."""
        self.round_off.measured = self.round_off.lost = 0.0

    def settle(self, first: Booked, energy: float, solved: Solved) -> Booked:
        """The slab as it goes to the user, given H at its start. `SlabFailure` if it must not."""
        points = self.projection.points
        try:
            booked = _Audit(self, self._slab, first, energy, solved).result()
        except SlabFailure:
            self.projection.use(points)
            raise
        self.projection.relax()
        # A run from rest shows its flows only later.
        self.faults.forget_below(_REPORTED_FLOW * self.round_off.largest_flow)
        return booked


class _Audit:
    """Of one slab."""

    def __init__(self, auditor: Auditor, slab: Slab, booked: Booked, energy: float, solved: Solved):
        self._slab, self._energy, self._solved = slab, energy, solved
        self._projection, self._round_off = auditor.projection, auditor.round_off
        self._faults, self._booked = auditor.faults, booked

    def result(self) -> Booked:
        known, self._round_off.lost = self._round_off.lost, 0.0
        is_alike = known / NOISE_MARGIN**2 < abs(self._booked.defect) < NOISE_MARGIN * known
        if is_alike and self._is_above(self._allowed):
            self._blame_lost_digits(known)
        remedies = self._reenter, self._sample_terms, self._verify, self._refine, self._reweight
        for remedy in (*remedies, self._report):
            if self._round_off.lost or self._is_closed():
                break
            remedy()
        self._check_signs()
        self._round_off.largest_flow = max(self._round_off.largest_flow, self._booked.flow)
        return self._booked

    def _reenter(self) -> None:
        if not math.isfinite(self._booked.defect) and self._projection.can_rise:
            self._projection.rise(MAX_POINTS)
            self._redo(self._x / 2)
        if not math.isfinite(self._booked.defect):
            raise SlabFailure("it ends outside the domain of H, where H is NaN or infinite")

    def _sample_terms(self) -> None:
        if (lost := self._solved.lost_digits(self._x)) is not None:
            work = self._work_of(lost.error)
            if not self._is_above(NOISE_MARGIN * work):
                self._blame_lost_digits(work)

    def _blame_lost_digits(self, level: float) -> None:
        self._round_off.lost = level
        if self._is_reported():
            self._faults.add(Fault(abs(self._booked.defect), self._slab.t, _LOSES_DIGITS))

    def _verify(self) -> None:
        if not self._solved.by_users_rule and self._explains(self._unsolved()):
            self._redo(self._x, "verified")
            # A decay may end in the digits that a term loses, which are those of the run's past.
            level = _UNSOLVED * self._booked.size + EPSILON * self._round_off.largest_flow
            if self._explains(self._unsolved()) and self._is_above(level):
                raise SlabFailure("the iteration stopped at a state that does not solve it")

    def _refine(self) -> None:
        projection = self._projection
        while projection.can_rise and not self._is_closed():
            error = self._error_of_the_rule
            if not self._explains(error):
                return
            # No rule removes what the iteration has left, which must not pass for a kink.
            of_the_rule = self._booked.defect - self._unsolved()
            if not projection.would_mend(self._booked.x, of_the_rule, error, self._allowed):
                return
            projection.rise()
            self._redo(self._x, "as before")

    def _reweight(self) -> None:
        """Add as much of `kink_load` to the gradient as makes its work the change of H."""
        slab, projection = self._slab, self._projection
        if not projection.automatic or not (self._has_a_kink() or self._jumps_in_time()):
            return
        projection.meet_a_kink()
        self._booked = book(slab, self._x, self._energy, is_rough=True)
        if self._is_closed():
            return
        limit = _MISLAID * turnover(slab, self._booked.x)
        if self._is_above(limit):
            raise SlabFailure("it is too long for a kink of H", at_kink=True)
        load, amount, slope = projection.kink_load(self._booked.x), 0.0, -1.0
        has_tolerance, response = self._solved.has_tolerance(), np.zeros_like(self._x)
        for _ in range(_MOST_SECANTS):
            change, before, x = -self._booked.defect / slope, self._booked.defect, self._x
            slab.add_load(change * load)
            self._redo(x + change * response, "as before" if has_tolerance else "to the end")
            if has_tolerance and self._closes_between(x, before):
                return
            amount, slope = amount + change, (self._booked.defect - before) / change
            response = (self._x - x) / change
            has_stalled = self._is_above(abs(before) / 2)
            if self._is_closed() or (has_stalled and not self._is_reported()):
                return
            if not (slope and math.isfinite(slope) and abs(amount) <= limit / _MISLAID):
                break
        raise SlabFailure("its balance cannot be closed at a kink of H", at_kink=True)

    def _closes_between(self, earlier: Array, defect: float) -> bool:
        """On the line from an earlier x with this defect lie the slabs of other amounts, nearly."""
        move, tried = self._x - earlier, {1.0: self._booked}

        def defect_at(length: float) -> float:
            tried[length] = book(self._slab, earlier + length * move, self._energy, is_rough=True)
            return tried[length].defect

        ends = defect, self._booked.defect
        length = closing_length(
            defect_at, *ends, self._allowed / NOISE_MARGIN, _REACH, may_trust=False
        )
        if length is None or abs(tried[length].defect) > self._allowed:
            return False
        self._booked = tried[length]
        return True

    def _report(self) -> None:
        slab, projection, defect = self._slab, self._projection, abs(self._booked.defect)
        flow = min(self._booked.flow, abs(self._energy))
        self._round_off.largest_flow = max(self._round_off.largest_flow, flow)
        if not self._is_reported():
            # The next slabs need not look for its cause again.
            self._round_off.note(max(self._noise, defect / 2), slab.tau, self._booked.size)
            return
        if not projection.automatic and self._explains(self._error_of_the_rule):
            cause = f"projection_points={projection.points} is too few. Raise it or leave it out"
        elif self._explains(self._sum(slab.work(slab.operators.j, self._booked.x))):
            cause = "j is not skew on this state. Correct j"
        elif self._explains(self._unsolved()):
            cause = "the slab is not solved closely enough. Leave out loose SNES tolerances"
        else:
            self._blame_lost_digits(defect)
            return
        self._faults.add(Fault(defect, slab.t, cause))

    def _check_signs(self) -> None:
        slab, booked = self._slab, self._booked
        if min(booked.entry.dissipated_by.values()) >= 0:
            return
        for name in slab.system.checked_losses:
            loss = booked.entry.dissipated_by[name]
            if -loss > self._round_off.unreported(booked) and -loss > NOISE_MARGIN**2 * self._noise:
                self._faults.add_negative(name, loss, slab.t)
        # Where H is not a convex quadratic, damping may add as much as the error of a step.
        gain = -max(booked.entry.dissipated_by[DAMPING], booked.entry.dissipated)
        if gain > self._round_off.unreported(booked) and gain > _MISLAID * turnover(slab, booked.x):
            at_kink = self._projection.has_met_a_kink
            raise SlabFailure("the damping would add energy", at_kink=at_kink)

    def _has_a_kink(self) -> bool:
        """At a kink any two rules may happen to err alike, but not three."""
        others = (
            self._projection.error(self._booked.x, n) for n in (MAX_POINTS // 2, MAX_POINTS - 1)
        )
        return self._explains(self._error_of_the_rule) or any(map(self._explains, others))

    def _jumps_in_time(self) -> bool:
        """Whether H, at a fixed state, changes by more than its derivative by t shows."""
        slab, system, end = self._slab, self._slab.system, self._booked.end
        if not system.energy_reads_time:
            return False
        change = system.energy(end, slab.t_end) - system.energy(end, slab.t)
        rule = tables.gauss(slab.k, MAX_POINTS // 4)
        rates = [system.energy_rate(end, t) for t in slab.times(rule).tolist()]
        missed = self._sum(change - slab.tau * float(rule.weights @ rates))
        return abs(missed) > _REPORTED_SIZE * self._booked.size

    def _is_closed(self) -> bool:
        if not math.isfinite(self._booked.defect):
            return False
        return not self._is_above(self._allowed) or not self._is_above(NOISE_MARGIN * self._noise)

    def _is_reported(self) -> bool:
        return self._is_above(self._round_off.unreported(self._booked))

    def _is_above(self, level: float) -> bool:
        return not abs(self._booked.defect) <= level

    def _explains(self, amount: float) -> bool:
        return not abs(amount) <= _EXPLAINED * abs(self._booked.defect)

    @property
    def _allowed(self) -> float:
        return self._round_off.allowance(self._booked, self._slab.tau)

    @property
    def _x(self) -> Array:
        return self._booked.x[:, : self._slab.layout.size]

    @functools.cached_property
    def _noise(self) -> float:
        """The round-off from large terms that cancel, in the equations or in H."""
        slab, x = self._slab, self._x
        work = self._work_of(slab.round_off(x, slab.jacobian(x, frozen=True)))
        ends = slab.points(tables.ends(slab.k), self._booked.x)
        terms = slab.layout.summed(slab.operators.gradient.values(ends) * ends.state)
        stored = self._sum(np.nan_to_num(np.abs(terms), posinf=0.0).sum())
        measured = float(np.nan_to_num(work + EPSILON * stored, posinf=0.0))
        self._round_off.note(measured, slab.tau, self._booked.size)
        return measured

    @functools.cached_property
    def _error_of_the_rule(self) -> float:
        return self._projection.error(self._booked.x)

    def _work_of(self, noise: Array) -> float:
        """The defect that this round-off in the residual leaves, if its signs are random."""
        return math.sqrt(self._sum(np.sum((self._slab.tau * self._x * noise) ** 2)))

    def _unsolved(self) -> float:
        return self._sum(self._slab.tau * np.vdot(self._x, self._slab.residual(self._x)))

    def _redo(self, guess: Array, care: Care = "to the end") -> None:
        x = self._solved.again(guess, care)
        self._booked = book(self._slab, x, self._energy, self._booked.is_rough)
        vars(self).pop("_error_of_the_rule", None)
        if care == "verified":
            vars(self).pop("_noise", None)

    def _sum(self, part: float) -> float:
        return total_of(self._slab.layout.comm, part)
