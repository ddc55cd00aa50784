"""The last check of every slab: keeps the defect at round-off, or finds what is amiss."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, TINY, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.ledger import Entry, account
from ebm_dolfinx.stepping.faults import Fault, Faults
from ebm_dolfinx.stepping.quadrature import MAX_POINTS, Projection
from ebm_dolfinx.system.protocol import DAMPING, TIME, Points

#: The round-off of the ledger, relative to its terms: as first assumed, and the most it may be.
_LEAST_ROUND_OFF, _MOST_ROUND_OFF = 16 * EPSILON, 1e-13
#: Flows hold the error of the solve too, so they count this much more than H in that round-off.
_FLOW_WEIGHT = 20
#: The size of round-off from cancellation is one sample: a margin to pass, and one to report.
_SAMPLE_MARGIN, _REPORT_MARGIN = 4, 100
#: A defect is reported above the sum of these shares of the run's largest flow and of H.
_REPORTED_FLOW, _REPORTED_SIZE = 1e-10, 1e-12
#: Solving again cannot remove a defect below this share of the slab's flow.
_SOLVED = 1e-12
#: Above this share of H and the flows, no excuse is heard until a new Jacobian confirms the slab.
_PLAIN = 1e-9
#: If even then the residual causes a defect of this share, the slab is no solution at all.
_UNSOLVED = 1e-5
#: A cause explains a defect if it accounts for this share of it; estimates of quadrature are rough.
_BY_RESIDUAL, _BY_QUADRATURE = 0.5, 0.25
#: A slab that mislays more than this share of the stored energy is too long to be corrected.
_MILD = 1e-2
#: The secant method on a kink's correction is done within this many solves, or never.
_MOST_SECANTS = 12

#: Solves the slab again from a guess, and with a new Jacobian if told so.
Resolve = Callable[[Array, bool], Array]


class Booked(NamedTuple):
    """A slab's local x and end state, its entry, its signed defect, and the size of its terms."""

    x: Array
    end: Array
    entry: Entry
    defect: float
    size: float


def book(slab: Slab, x: Array, energy: float) -> Booked:
    """For an owned x, given H at the start. Collective."""
    local = slab.layout.with_ghosts(x)
    end = slab.end_state(local)
    entry = account(slab, local, end)
    size = max(abs(energy), abs(entry.energy)) + _FLOW_WEIGHT * entry.flow(energy)
    return Booked(local, end, entry, entry.defect(energy), size)


class Auditor:
    """Writes each slab's ledger entry, and has the slab solved again if that mends the balance.

    A defect has three possible causes besides round-off: too few points for the gradient of H,
    a residual that is not quite zero, and a j that is not skew. All methods are collective.

    Attributes:
        accepts_unsolved: Whether the user's tolerances may leave a slab unsolved.
    """

    def __init__(self, slab: Slab, automatic: bool):
        self._slab, self.projection = slab, Projection(slab, automatic)
        self._round_off = _LEAST_ROUND_OFF
        self._cancellation = self._largest_flow = self._measured_tau = 0.0
        self.faults, self.accepts_unsolved = Faults(), False

    def forget_excuses(self) -> None:
        """The state or the model has changed, and with it the size of round-off."""
        self._cancellation = 0.0

    def allowance(self, booked: Booked) -> float:
        """The defect that is plainly round-off."""
        return self._round_off * booked.size + _SAMPLE_MARGIN * self._cancellation + TINY

    def settle(self, x: Array, energy: float, solve_again: Resolve) -> Booked:
        """The slab as it goes to the user, given H at its start. `SlabFailure` if it must not."""
        slab, points = self._slab, self.projection.points
        if slab.tau < self._measured_tau / 2:
            self.forget_excuses()
        try:
            booked = self._mended(x, energy, solve_again)
            if self._damping_gives_energy(booked):
                raise SlabFailure(
                    "the damping would add energy", at_kink=self.projection.has_met_a_kink
                )
        except SlabFailure:
            self.projection.use(points)
            raise
        self._largest_flow = max(self._largest_flow, booked.entry.flow(energy))
        for name in slab.system.checked_losses:
            loss = booked.entry.dissipated_by[name]
            if -loss > _PLAIN * booked.size + self._cancellation and self._is_beyond_noise(
                booked, loss
            ):
                self.faults.add_negative(name, loss, slab.t)
        self.projection.relax()
        return booked

    def _mended(self, x: Array, energy: float, solve_again: Resolve) -> Booked:
        slab, projection, verified, looks_closely = self._slab, self.projection, False, False
        while True:
            booked = book(slab, x, energy)
            defect = abs(booked.defect)
            if not math.isfinite(defect):
                if not projection.can_rise:
                    raise SlabFailure("it ends outside the domain of H, where H is NaN or infinite")
                # Points nearer the end let the iteration feel the edge of the domain.
                projection.rise(MAX_POINTS)
                x = solve_again(x / 2, False)
                continue
            if defect <= self.allowance(booked):
                return booked
            unsolved = abs(self._sum(slab.tau * np.vdot(x, slab.residual(x))))
            is_unsolved = not unsolved <= _BY_RESIDUAL * defect and not self.accepts_unsolved
            if is_unsolved and not verified and defect > _PLAIN * booked.size:
                x, verified = solve_again(x, True), True
                continue
            error = projection.error(booked.x, (MAX_POINTS - 1) * looks_closely)
            lacks_points = abs(error) > _BY_QUADRATURE * defect and projection.automatic
            # A plain defect that quadrature explains is not worth a Jacobian to measure round-off.
            is_plain = lacks_points and defect > _PLAIN * booked.size and self._measured_tau > 0
            noise = self._cancellation if is_plain else self._measure_cancellation(booked.x)
            if abs(error) <= noise if lacks_points else defect <= _SAMPLE_MARGIN * noise:
                self._cancellation = noise
                return booked
            if lacks_points and not is_unsolved:
                if not projection.would_mend(
                    booked.x, booked.defect, error, self.allowance(booked)
                ):
                    return self._closed_at_kink(booked, error, energy, solve_again)
                projection.rise()
                x = solve_again(x, False)
            elif is_unsolved and not verified and defect > _SOLVED * booked.entry.flow(energy):
                x, verified = solve_again(x, True), True
            elif projection.automatic and not is_unsolved and not looks_closely:
                # At a kink two rules may err alike, as all even ones do in the slab's middle.
                looks_closely = True
            elif not is_unsolved and self._jumps_in_time(booked):
                return _with_time_work(booked)
            else:
                self._judge(booked, energy, noise, error, unsolved)
                return booked

    def _closed_at_kink(
        self, booked: Booked, error: float, energy: float, solve_again: Resolve
    ) -> Booked:
        """Add as much of `kink_load` to the gradient as makes its work the change of H."""
        slab, size = self._slab, self._slab.layout.size
        stored = self._stored(slab.start[None]) + abs(booked.entry.supplied)
        if max(abs(booked.defect), abs(error)) > _MILD * stored:
            raise SlabFailure("it is too long for a kink of H", at_kink=True)
        if slab.system.energy_reads_time:
            return _with_time_work(booked)
        load, amount, slope = self.projection.kink_load(booked.x), 0.0, -1.0
        for _ in range(_MOST_SECANTS):
            change, before = -booked.defect / slope, booked.defect
            slab.add_load(change * load)
            amount += change
            booked = book(slab, solve_again(booked.x[:, :size], False), energy)
            if abs(booked.defect) <= self.allowance(booked):
                return booked
            slope = (booked.defect - before) / change
            if not (slope and math.isfinite(slope) and abs(amount) <= stored):
                break
            has_stalled = abs(before) / 2 < abs(booked.defect) <= _PLAIN * booked.size
            noise = self._measure_cancellation(booked.x) if has_stalled else 0.0
            if has_stalled and abs(booked.defect) <= self._excused(booked, noise):
                return booked
        raise SlabFailure("its balance cannot be closed at a kink of H", at_kink=True)

    def _damping_gives_energy(self, booked: Booked) -> bool:
        """Where H is not a convex quadratic it may, but by no more than the error of a step."""
        gain = -max(booked.entry.dissipated_by[DAMPING], booked.entry.dissipated)
        if gain <= _PLAIN * booked.size + self._cancellation:
            return False
        return gain > _MILD * self._stored(
            self._slab.points(tables.ends(self._slab.k), booked.x)[0]
        )

    def _jumps_in_time(self, booked: Booked) -> bool:
        """Whether H, at a fixed state, changes by more than its derivative by t shows."""
        slab, system = self._slab, self._slab.system
        if not (system.energy_reads_time and self.projection.automatic):
            return False
        change = system.energy(booked.end, slab.t_end) - system.energy(booked.end, slab.t)
        rule = tables.gauss(slab.k, MAX_POINTS // 4)
        rates = [system.energy_rate(booked.end, t) for t in slab.times(rule).tolist()]
        missed = self._sum(change - slab.tau * float(rule.weights @ rates))
        return abs(missed) > _SOLVED * booked.size

    def _judge(
        self, booked: Booked, energy: float, noise: float, error: float, unsolved: float
    ) -> None:
        """Nothing mends this defect. Pass it as round-off, report it, or refuse the slab."""
        slab, defect = self._slab, abs(booked.defect)
        self._largest_flow = max(self._largest_flow, min(booked.entry.flow(energy), abs(energy)))
        lacks_points = abs(error) > _BY_QUADRATURE * defect
        if not lacks_points and booked.size > 0:
            self._round_off = max(self._round_off, min(2 * defect / booked.size, _MOST_ROUND_OFF))
        if defect <= self._excused(booked, noise):
            return
        is_unsolved = not unsolved <= _BY_RESIDUAL * defect
        if is_unsolved and not self.accepts_unsolved and defect > _UNSOLVED * booked.size:
            raise SlabFailure("the iteration stopped at a state that does not solve it")
        if lacks_points and not self.projection.automatic:
            cause = (
                f"projection_points={self.projection.points} is too few. Raise it or leave it out"
            )
        elif abs(self._sum(slab.work(slab.operators.j, booked.x))) > _BY_RESIDUAL * defect:
            cause = "j is not skew on this state. Correct j"
        elif is_unsolved:
            cause = "the slab is not solved closely enough. Leave out loose SNES tolerances"
        else:
            cause = "H is not continuous, does not match its gradient, or loses digits. Rewrite H"
        self.faults.add(Fault(defect, slab.t, cause))

    def _excused(self, booked: Booked, noise: float) -> float:
        sizes = _REPORTED_FLOW * self._largest_flow + _REPORTED_SIZE * booked.size
        return sizes + _REPORT_MARGIN * noise

    def _is_beyond_noise(self, booked: Booked, amount: float) -> bool:
        self._cancellation = self._measure_cancellation(booked.x)
        return abs(amount) > _REPORT_MARGIN * self._cancellation

    def _measure_cancellation(self, local: Array) -> float:
        """The round-off from large terms that cancel, in H or in the equations."""
        slab, self._measured_tau = self._slab, self._slab.tau
        x = local[:, : slab.layout.size]
        noise = slab.round_off(x, slab.jacobian(x, frozen=True))
        work = math.sqrt(self._sum(np.sum((slab.tau * x * noise) ** 2)))
        stored = self._stored(slab.points(tables.ends(slab.k), local).state)
        return float(np.nan_to_num(2 * (work + EPSILON * stored), posinf=0.0))

    def _stored(self, states: Array) -> float:
        """The size of H's terms at the slab's start, or at both ends, free of any constant."""
        slab = self._slab
        points = Points(states, states, slab.times(tables.ends(slab.k, len(states))))
        terms = np.nan_to_num(slab.operators.gradient.values(points) * states, posinf=0, neginf=0)
        return self._sum(np.abs(slab.layout.summed(terms)).sum())

    def _sum(self, share: float) -> float:
        return float(total(self._slab.layout.comm, np.array([share]))[0])


def _with_time_work(booked: Booked) -> Booked:
    """Where H is not smooth in t, no rule gives the work of its change: it is what remains."""
    booked.entry.supplied_by[TIME] += booked.defect
    return booked._replace(defect=0.0)
