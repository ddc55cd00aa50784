"""The transposed slab, in the form that the forward solvers take.

With P = diag(1, -1, 1, ...), A^T = P A P at any damping. So P J^T P is again I (x) B + tau A (x) C,
with B and C transposed, and the fixed unknowns and the dropped rows swapped.
"""

import dataclasses
import functools
import math

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.nonlinear.renewal import Renewal
from ebm_dolfinx.nonlinear.snes import Snes
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import Jacobian, Part
from ebm_dolfinx.slab.scheme import Scheme
from ebm_dolfinx.slab.sparse import product
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.slab.tables import Rule
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.stepping.solution import Polynomial
from ebm_dolfinx.stepping.tolerance import _COARSEST
from ebm_dolfinx.system.protocol import Operator, Slope, System

#: The relative error of an adjoint slab: well above round-off, and far below what differences show.
_TOLERANCE = 1e-10
#: Adaptive slabs are themselves solved only to a tenth of `rtol`, and their adjoints to this.
_FRACTION_OF_RTOL = 1e-2
#: One Krylov solve gains at most this, which factors in single precision still allow.
_GAIN = 1e-5
#: A solve that is not done after this many corrections of its true residual has stalled.
_MOST_ROUNDS = 8
#: A Krylov solve is followed by another if it misjudged the fields' proportions by this factor.
_MISJUDGED = 100.0


def _signs(k: int) -> Array:
    """The diagonal of P, as a column."""
    return np.asarray((-1.0) ** np.arange(k)[:, None])


@functools.lru_cache(maxsize=64)
def _transposed_rule(rule: Rule, by_state: bool) -> Rule:
    signs = _signs(len(rule.moments))
    trial, test = (signs * rule.moments).T, signs * (rule.integral if by_state else rule.value).T
    return Rule(rule.nodes, rule.weights, trial, trial, test)


def _transposed(part: Part) -> Part:
    (by_state, rows, columns, values), rule = part
    return Part(Slope(by_state, columns, rows, values), rule and _transposed_rule(rule, by_state))


class _TransposedJacobian(Jacobian):
    @functools.cached_property
    def _varying(self) -> list[tuple[bool, Rule, list[Matrix]]]:
        size = self.layout.local_size
        return [(s.by_state, rule, _matrices(s, size)) for s, rule in self.parts if rule]


def _matrices(slope: Slope, size: int) -> list[Matrix]:
    """One for each point. A form's slope comes row by row, so its transpose needs no sorting."""
    _, rows, columns, values = slope
    if (columns[1:] < columns[:-1]).any():
        return [sp.coo_array((v, (rows, columns)), (size, size)) for v in values]
    starts = np.searchsorted(columns, np.arange(size + 1, dtype=columns.dtype)).astype(rows.dtype)
    return [sp.csc_array((v, rows, starts), (size, size)) for v in values]


class TransposedSlab(Slab):
    """A stored slab whose `jacobian` is P J^T P. All methods are collective.

    A *derivative* here is a local array of k + 1 rows: by the coefficients x, and by the start.

    Attributes:
        x: The stored local coefficients.
    """

    def __init__(self, system: System, scheme: Scheme, statistics: Statistics):
        super().__init__(system, scheme, statistics)
        if (own := system.constraints) is not None:
            self.constraints = dataclasses.replace(own, fixed=own.dropped, dropped=own.fixed)
        steady = self.affine.by_effort, self.affine.by_state
        self._steady = [sp.csr_array(matrix.T) for matrix in steady]

    def load(self, stored: Polynomial) -> None:
        assert stored.scheme is not None
        self.use(stored.scheme)
        self.begin(stored.t, stored.tau, stored.start)
        self.t_end, self.x = stored.end, stored.x
        vars(self).pop("true_jacobian", None)

    @functools.cached_property
    def true_jacobian(self) -> Jacobian:
        forward = super().jacobian(self.x[:, : self.layout.size], frozen=False)
        parts = [_transposed(part) for part in forward.parts]
        found = _TransposedJacobian(self.layout, self.constraints, forward.matrix, self.tau, parts)
        found.by_effort, found.by_state = self._steady
        #: The forward rule of each part that varies.
        self._rules = [rule for _, rule in forward.parts if rule]
        return found

    def jacobian(self, x: Array, frozen: bool) -> Jacobian:
        """At the stored x. The frozen one is the true one's mean, which needs no assembly."""
        true = self.true_jacobian
        if not frozen or not self._rules:
            return true
        means = [
            Part(s._replace(values=(rule.weights @ s.values)[None]) if rule else s, None)
            for s, rule in true.parts
            if rule is not _transposed_rule(self.scheme.sparing, True)
        ]
        return Jacobian(self.layout, self.constraints, true.matrix, self.tau, means)

    def residual_derivative(self, test: Array) -> Array:
        """Of the residual's product with local coefficients, the dropped rows included."""
        varying = self.true_jacobian._varying
        by_effort, by_state = (product(matrix, test) for matrix in self._steady)
        derivative = np.vstack(
            [by_effort + self.tau * self.scheme.matrix.T @ by_state, by_state[0]]
        )
        for (is_state, _, matrices), rule in zip(varying, self._rules):
            at_points = np.array([m @ v for m, v in zip(matrices, rule.moments.T @ test)])
            derivative += self.from_points(rule, at_points, is_state)
            if rule is self.scheme.sparing:
                # That correction reads x alone.
                derivative[-1] -= at_points[0]
        return derivative

    def work_derivative(self, operator: Operator, exact: Rule, rule: Rule) -> Array:
        """Of the integral of <operator, x>: its matrices by `exact`, its terms by `rule`."""
        size, derivative = self.layout.local_size, np.zeros((self.k + 1, self.layout.local_size))
        points = self.points(exact, self.x)
        tests = exact.weights[:, None] * points.effort
        derivative[:-1] = exact.moments @ dataclasses.replace(operator, terms=()).values(points)
        for by_state, matrix in (True, operator.by_state), (False, operator.by_effort):
            if matrix is not None:
                derivative += self.from_points(exact, (matrix.T @ tests.T).T, by_state)
        points = self.points(rule, self.x)
        tests = rule.weights[:, None] * points.effort
        for term in operator.terms:
            derivative[:-1] += rule.moments @ term.values(points)
            for by_state, rows, columns, values in self._finite_slopes(term, points):
                at_points = [np.bincount(columns, v * t[rows], size) for v, t in zip(values, tests)]
                derivative += self.from_points(rule, np.array(at_points), by_state)
        return self.tau * derivative

    def from_points(self, rule: Rule, at_points: Array, by_state: bool) -> Array:
        """From derivatives by the state, or by x, at the nodes of a rule."""
        table = self.tau * rule.integral if by_state else rule.value
        return np.column_stack([table, np.full(len(table), float(by_state))]).T @ at_points


class TransposedSolver:
    """Keeps a factorisation from slab to slab by the forward rule. All methods are collective."""

    def __init__(self, slab: TransposedSlab, settings: Settings, is_start: bool = False):
        prefixes = settings.prefix + "adjoint_", settings.prefix + "spatial_"
        is_single = not (settings.adaptive or is_start)
        self._snes = Snes(slab, settings.petsc_options, prefixes, settings.iterative, is_single)
        self._slab, self._linear, self._renewal = slab, self._snes.linear, Renewal()
        rtol = 0.0 if is_start else min(settings.rtol or 0.0, _COARSEST)
        self._tolerance = max(_TOLERANCE, _FRACTION_OF_RTOL * rtol)
        self._sizes = np.zeros(len(slab.layout.group_names))
        if is_start:
            self._linear.preconditioner.ignore_users_form()

    def solve(self, rhs: Array) -> Array:
        """The owned solution of J^T y = rhs in the free columns. It is zero in the dropped rows."""
        slab = self._slab
        rhs = _signs(slab.k) * rhs
        if slab.constraints is not None:
            rhs[:, slab.constraints.dropped] = 0.0
        # The adjoint of a dissipative run may decay until its norms underflow.
        if not (size := slab.layout.peaks(rhs).max()):
            return rhs
        try:
            with self._snes.user_options():
                self._prepare()
                return np.asarray(size * _signs(slab.k) * self._refined(rhs / size))
        except SlabFailure as failure:
            raise EBMError(
                f"The adjoint of the slab from t = {slab.t:g} cannot be solved: {failure.reason}. "
                "The run may have no derivative there. Smooth the model, or take shorter steps."
            ) from None

    def close(self) -> None:
        self._snes.close()

    def _prepare(self) -> None:
        slab, linear, renewal = self._slab, self._linear, self._renewal
        if linear.follow_scheme():
            renewal.discard()
        if slab.is_linear and linear.jacobian is not None and linear.jacobian.tau == slab.tau:
            return
        linear.jacobian = None
        is_exact = linear.preconditioner.whole or (slab.is_linear and linear.solves_exactly)
        kind = linear.factors_are_cheap, linear.adapts
        if is_exact or renewal.is_due(slab.tau, linear.price, *kind):
            linear.renew(slab.x)
            renewal.renewed(slab.tau)
        if linear.jacobian is None or not slab.is_linear:
            linear.jacobian = slab.true_jacobian

    def _refined(self, rhs: Array) -> Array:
        slab, linear, counts = self._slab, self._linear, self._slab.statistics.counts
        solution, residual, before = np.zeros_like(rhs), rhs, counts["krylov_iterations"]
        # Equal gains, so that no solve goes further than needed.
        rtol = self._tolerance ** (1 / math.ceil(math.log(self._tolerance, _GAIN) - 1e-9))
        error, was_close = 1.0, False
        for _ in range(_MOST_ROUNDS):
            iterations, gain = counts["krylov_iterations"], rtol
            change = linear.solve(residual, self._sizes, rtol)
            if not np.isfinite(slab.layout.peaks(change)).all():
                self._renewal.discard()
                linear.renew(slab.x, true=True)
                change, gain = -linear.newton_correction(slab.x, residual, self._sizes), rtol**0.5
            elif counts["krylov_iterations"] == iterations:
                gain = linear.preconditioner.accuracy
            solution += change
            weighed_by = self._sizes
            changes, self._sizes = slab.layout.peaks(change, solution)
            if not np.isfinite(self._sizes).all():
                break
            # A field that is only round-off never settles, so the others speak for it.
            moved = self._sizes > 0
            error = gain * max(error, np.min(changes[moved] / self._sizes[moved], initial=1.0))
            is_close = error <= 2 * self._tolerance or not changes.any()
            if is_close and (was_close or _are_alike(weighed_by, self._sizes)):
                self._renewal.record(counts["krylov_iterations"] - before)
                return solution
            was_close = is_close
            assert linear.jacobian is not None
            residual = rhs - linear.jacobian.apply(solution)
        raise SlabFailure("its linear equations are singular, or not finite")


def _are_alike(assumed: Array, found: Array) -> bool:
    """Whether the Krylov method weighed the fields about in proportion to their sizes."""
    known = (assumed > 0) & (found > 0)
    ratios = found[known] / assumed[known]
    return bool(ratios.max(initial=0.0) <= _MISJUDGED * ratios.min(initial=np.inf))
