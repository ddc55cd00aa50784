"""Keeps the defect at round-off: chooses the numbers of Gauss points, and finds what is amiss."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.ledger import Entry, account
from ebm_dolfinx.system.protocol import Operators, System

#: The most Gauss points. An H that needs more is not smooth.
MAX_POINTS = 96
#: The points rise by this factor when they are too few, and fall by it after quiet slabs.
_MORE_POINTS, _QUIET_SLABS = 1.5, 10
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
#: A fault waits for worse ones for this many slabs, so that a short run gives one warning.
_GRACE = 100


def exact_points(k: int, degree: float) -> int | None:
    """How many Gauss points integrate a term of this degree times a test function exactly."""
    return None if (degree + 1) * k > 2 * MAX_POINTS else math.ceil((degree + 1) * k / 2)


def default_projection_points(system: System, k: int) -> int | None:
    """None if H is not a polynomial, or depends on t."""
    degree = max((term.degree for term in system.operators().gradient.terms), default=1)
    return None if system.energy_reads_time else exact_points(k, degree)


def default_quadrature_points(operators: Operators, k: int) -> int:
    degrees = [term.degree for _, operator in operators.flows() for term in operator.terms]
    return max([k + 1, *(min(exact_points(k, degree) or 2 * k, 4 * k) for degree in degrees)])


class Fault(NamedTuple):
    defect: float
    t: float
    cause: str


class Faults:
    """The slabs whose balance is off. The worst is reported early, and again at the end."""

    def __init__(self) -> None:
        self.worst: Fault | None = None
        self._told: Fault | None = None
        self._count = self._waited = 0

    def add(self, fault: Fault) -> None:
        self.worst, self._count = max(fault, self.worst or fault), self._count + 1

    def complaint(self, patient: bool, final: bool = False) -> str | None:
        """To be asked after each step, and at the end."""
        worst = self.worst
        if worst is None or worst is self._told:
            return None
        self._waited += 1
        if not final and (self._told is not None or (patient and self._waited <= _GRACE)):
            return None
        self._told = worst
        among = f", the worst of {self._count}{'' if final else ' so far'}" * (self._count > 1)
        return (
            f"The energy balance is off by {worst.defect:.1e} on the slab from t = {worst.t:g}"
            f"{among}: {worst.cause}. See `Solution.defect`."
        )


class Auditor:
    """Writes each slab's ledger entry, and has the slab solved again if that mends the balance.

    A defect has three possible causes besides round-off: too few points for the gradient of H,
    a residual that is not quite zero, and a j that is not skew.

    Attributes:
        accepts_unsolved: Whether the user's tolerances may leave a slab unsolved.
    """

    def __init__(self, slab: Slab, automatic: bool):
        self._slab, self._automatic = slab, automatic
        self._least = self.points
        self._quiet_slabs = 0
        self._round_off = _LEAST_ROUND_OFF
        self._cancellation = self._largest_flow = self._measured_tau = 0.0
        self.faults, self.accepts_unsolved = Faults(), False

    @property
    def points(self) -> int:
        return len(self._slab.scheme.projection.nodes)

    def raise_points(self, count: int) -> None:
        if self._automatic:
            self.use_points(max(self.points, min(count, MAX_POINTS)))

    def forget_excuses(self) -> None:
        """The state or the model has changed, and with it the size of round-off."""
        self._cancellation = 0.0

    def settle(
        self, x: Array, energy: float, solve_again: Callable[[Array, bool], Array]
    ) -> tuple[Array, Array, Entry]:
        """The slab's local x, its end state and its entry, given H at its start. Collective.

        This is the last check of every slab. It raises `SlabFailure` for one that is not solved.
        """
        slab, verified = self._slab, False
        if slab.tau < self._measured_tau / 2:
            self.forget_excuses()
        while True:
            local = slab.layout.with_ghosts(x)
            end = slab.end_state(local)
            entry = account(slab, local, end)
            defect, flow = abs(entry.defect(energy)), entry.flow(energy)
            if not math.isfinite(defect):
                if not self._can_raise_points:
                    raise SlabFailure("it ends outside the domain of H, where H is NaN or infinite")
                # Points nearer the end let the iteration feel the edge of the domain.
                self.raise_points(MAX_POINTS)
                x = solve_again(x / 2, False)
                continue
            size = max(abs(energy), abs(entry.energy)) + _FLOW_WEIGHT * flow
            if defect <= self._round_off * size + self._cancellation:
                break
            unsolved = abs(self._sum(slab.tau * np.vdot(x, slab.residual(x))))
            is_unsolved = not unsolved <= defect / 2 and not self.accepts_unsolved
            if is_unsolved and not verified and defect > _PLAIN * size:
                x, verified = solve_again(x, True), True
                continue
            quadrature = self._quadrature_error(local)
            lacks_points = quadrature > defect / 4 and self._can_raise_points
            cancellation = self._measure_cancellation(local)
            if (
                quadrature <= cancellation
                if lacks_points
                else defect <= _SAMPLE_MARGIN * cancellation
            ):
                self._cancellation = cancellation
                break
            if lacks_points:
                self.raise_points(math.ceil(_MORE_POINTS * self.points))
                x = solve_again(x, False)
                continue
            if is_unsolved and not verified and defect > _SOLVED * flow:
                x, verified = solve_again(x, True), True
                continue
            if quadrature <= defect / 4 and size > 0:
                self._round_off = max(self._round_off, min(2 * defect / size, _MOST_ROUND_OFF))
            excused = _REPORTED_FLOW * max(flow, self._largest_flow) + _REPORTED_SIZE * size
            if defect > excused + _REPORT_MARGIN * cancellation:
                if is_unsolved and defect > math.sqrt(_PLAIN) * size:
                    raise SlabFailure("the iteration stopped at a state that does not solve it")
                self.faults.add(
                    Fault(defect, slab.t, self._cause(local, defect, quadrature, unsolved))
                )
            break
        self._largest_flow = max(self._largest_flow, flow)
        self._relax()
        return local, end, entry

    @property
    def _can_raise_points(self) -> bool:
        return self._automatic and self.points < MAX_POINTS

    def use_points(self, count: int) -> None:
        slab, self._quiet_slabs = self._slab, 0
        if count != self.points:
            slab.use(dataclasses.replace(slab.scheme, projection=tables.gauss(slab.k, count)))

    def _relax(self) -> None:
        counts = self._slab.statistics.counts
        counts["projection_points"] = max(counts["projection_points"], self.points)
        self._quiet_slabs += 1
        if self._automatic and self._quiet_slabs >= _QUIET_SLABS:
            self.use_points(max(self._least, math.floor(self.points / _MORE_POINTS)))

    def _quadrature_error(self, local: Array) -> float:
        slab, gradient = self._slab, self._slab.operators.gradient
        if not gradient.terms:
            return 0.0
        finer = tables.gauss(slab.k, max(2 * self.points, 2 * slab.k) + 1)
        coarse = slab.work(gradient, local, slab.scheme.projection)
        return abs(self._sum(slab.work(gradient, local, finer) - coarse))

    def _cause(self, local: Array, defect: float, quadrature: float, unsolved: float) -> str:
        if quadrature > defect / 4 and self._automatic:
            return f"{MAX_POINTS} projection points, the most, are too few. Take shorter steps"
        if quadrature > defect / 4:
            return f"projection_points={self.points} is too few. Raise it or leave it out"
        if abs(self._sum(self._slab.work(self._slab.operators.j, local))) > defect / 2:
            return "j is not skew on this state. Correct j"
        if unsolved > defect / 2:
            return "the slab is not solved closely enough. Leave out loose SNES tolerances"
        return "H is not smooth, does not match its gradient, or loses digits. Rewrite H"

    def _measure_cancellation(self, local: Array) -> float:
        """The round-off from large terms that cancel, in H or in the equations."""
        slab, self._measured_tau = self._slab, self._slab.tau
        x = local[:, : slab.layout.size]
        noise = slab.round_off(x, slab.jacobian(x, frozen=True))
        work = math.sqrt(self._sum(np.sum((slab.tau * x * noise) ** 2)))
        points = slab.points(tables.ends(slab.k), local)
        terms = slab.operators.gradient.values(points) * points.state
        stored = self._sum(np.abs(slab.layout.summed(terms)).sum())
        return float(np.nan_to_num(2 * (work + EPSILON * stored), posinf=0.0))

    def _sum(self, share: float) -> float:
        return float(total(self._slab.layout.comm, np.array([share]))[0])
