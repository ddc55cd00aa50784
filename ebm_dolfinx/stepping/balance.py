"""Keeps the defect at round-off: chooses the numbers of Gauss points, and finds what is amiss."""

import math
from collections.abc import Callable

import numpy as np

from ebm_dolfinx._errors import warn
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import EPSILON, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.ledger import Entry, account
from ebm_dolfinx.system.protocol import Operators

MAX_POINTS = 96


def exact_points(k: int, degree: float) -> int | None:
    """How many Gauss points integrate a term of this degree times a test function exactly."""
    return None if (degree + 1) * k > 2 * MAX_POINTS else math.ceil((degree + 1) * k / 2)


def default_projection_points(operators: Operators, k: int) -> int | None:
    """None if H is not a polynomial."""
    return exact_points(k, max((term.degree for term in operators.gradient.terms), default=1))


def default_quadrature_points(operators: Operators, k: int) -> int:
    degrees = [term.degree for _, operator in operators.flows() for term in operator.terms]
    return max([k + 1, *(min(exact_points(k, degree) or 2 * k, 4 * k) for degree in degrees)])


class Auditor:
    """Writes each slab's ledger entry, and has the slab solved again if that mends the balance.

    A defect has three possible causes besides round-off: too few points for the gradient of H,
    a residual that is not quite zero, and a j that is not skew.
    """

    def __init__(self, slab: Slab, automatic: bool):
        self._slab, self._automatic = slab, automatic
        self._least = self.points
        self._quiet_steps = 0
        #: The round-off that evaluating the ledger has been seen to have, relative to its terms.
        self._round_off = 16 * EPSILON
        self._cancellation = self._largest_flow = 0.0
        self._has_warned = False

    @property
    def points(self) -> int:
        return len(self._slab.scheme.projection.nodes)

    @points.setter
    def points(self, count: int) -> None:
        slab = self._slab
        slab.scheme = slab.scheme._replace(projection=tables.gauss(slab.k, count))

    def raise_points(self, count: int) -> None:
        if self._automatic:
            self.points, self._quiet_steps = max(self.points, min(count, MAX_POINTS)), 0

    def settle(
        self, x: Array, energy: float, solve_again: Callable[[Array, bool], Array]
    ) -> tuple[Array, Array, Entry]:
        """The slab's local x, its end state and its entry, given H at its start. Collective."""
        slab, verified = self._slab, False
        while True:
            local = slab.layout.with_ghosts(x)
            end = slab.end_state(local)
            entry = account(slab, local, end)
            defect = abs(entry.defect(energy))
            flow = abs(entry.energy - energy) + abs(entry.dissipated)
            flow += sum(map(abs, entry.supplied_by.values()))
            self._largest_flow = max(self._largest_flow, flow if math.isfinite(flow) else 0.0)
            size = max(abs(energy), abs(entry.energy)) + 20 * flow
            if defect <= self._round_off * size + self._cancellation or not math.isfinite(defect):
                break
            if self._has_warned and not self._automatic:
                break
            quadrature = self._quadrature_error(local)
            if quadrature > defect / 4 and self._automatic and self.points < MAX_POINTS:
                if quadrature <= self._measure_cancellation(local):
                    break
                self.raise_points(math.ceil(1.5 * self.points))
                x = solve_again(x, False)
                continue
            unsolved = abs(self._sum(slab.tau * np.vdot(x, slab.residual(x))))
            if defect <= 4 * self._measure_cancellation(local):
                break
            if unsolved > defect / 2 and not verified and defect > 1e-12 * flow:
                x, verified = solve_again(x, True), True
                continue
            if quadrature <= defect / 4 and size > 0:
                self._round_off = max(self._round_off, min(2 * defect / size, 1e-13))
            if defect > 1e-10 * self._largest_flow + 1e-12 * size + 100 * self._cancellation:
                self._report(local, defect, quadrature, unsolved)
            break
        self._relax()
        return local, end, entry

    def _relax(self) -> None:
        counts = self._slab.statistics.counts
        counts["projection_points"] = max(counts["projection_points"], self.points)
        self._quiet_steps += 1
        if self._automatic and self._quiet_steps >= 10:
            self.points = max(self._least, math.floor(self.points / 1.5))
            self._quiet_steps = 0

    def _quadrature_error(self, local: Array) -> float:
        slab, gradient = self._slab, self._slab.operators.gradient
        if not gradient.terms:
            return 0.0
        finer = tables.gauss(slab.k, max(2 * self.points, 2 * slab.k) + 1)
        coarse = slab.work(gradient, local, slab.scheme.projection)
        return abs(self._sum(slab.work(gradient, local, finer) - coarse))

    def _report(self, local: Array, defect: float, quadrature: float, unsolved: float) -> None:
        slab = self._slab
        if self._has_warned:
            return
        skew = abs(self._sum(slab.work(slab.operators.j, local)))
        if quadrature > defect / 4 and self._automatic:
            cause = f"{MAX_POINTS} projection points, the most, are too few. Take shorter steps"
        elif quadrature > defect / 4:
            cause = f"projection_points={self.points} is too few. Raise it or leave it out"
        elif skew > defect / 2:
            cause = "j is not skew on this state. Correct j"
        elif unsolved > defect / 2:
            cause = "the slab is not solved closely enough. Leave out loose SNES tolerances"
        else:
            cause = "H is not smooth, does not match its gradient, or loses digits. Rewrite H"
        self._has_warned = True
        warn(
            f"The energy balance is off by {defect:.1e} on the slab from t = {slab.t:g}: {cause}. "
            "Later slabs are not reported; see `Solution.defect`."
        )

    def _measure_cancellation(self, local: Array) -> float:
        """The round-off from large terms that cancel, in H or in the equations."""
        slab = self._slab
        x = local[:, : slab.layout.size]
        noise = slab.round_off(x, slab.jacobian(x, frozen=True))
        work = math.sqrt(self._sum(np.sum((slab.tau * x * noise) ** 2)))
        points = slab.points(tables.ends(slab.k), local)
        terms = slab.operators.gradient.values(points) * points.state
        stored = self._sum(np.abs(slab.layout.summed(terms)).sum())
        self._cancellation = float(np.nan_to_num(2 * (work + EPSILON * stored), posinf=0.0))
        return self._cancellation

    def _sum(self, share: float) -> float:
        return float(total(self._slab.layout.comm, np.array([share]))[0])
