"""The equations of one time slab.

The unknown x holds k Legendre coefficients, a row each, of every entry of the system's layout.
The residual holds the same k moments of the system's equation.
"""

import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.step import dense_moments, end_state, entry_product, instants
from ebm_dolfinx._compiled.vectors import combined, inner, is_finite, is_zero
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import EPSILON, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.affine import Affine
from ebm_dolfinx.slab.conservation import Conservation
from ebm_dolfinx.slab.jacobian import Jacobian, Part, product
from ebm_dolfinx.slab.scheme import Scheme, aliasing, inward
from ebm_dolfinx.slab.sparse import magnitudes
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.slab.tables import Rule
from ebm_dolfinx.slab.terms import Multipliers, WithoutMultipliers, multipliers
from ebm_dolfinx.system.protocol import Operator, Operators, Points, Slope, System, Term

#: A relative move off a singular point that keeps half the digits of the slope beside it.
_WIGGLE = 1e-8
#: The size given to an entry that is exactly zero, so that it moves too.
_WIGGLE_FLOOR = 1e-20
#: A solve misses a linear invariant by its round-off times the stiffness times the correction.
#: Beyond this stiffness, the last correction of an early stop is too large for that.
_STIFF = 1e6

#: A term that reads the unknowns, with its sign and its rule.
_Varying = tuple[float, Term, Rule]


class Slab:
    """The residual and Jacobian on [t, t + tau]. All methods are collective.

    Attributes:
        start: The local state at t.
        prescribed: The coefficients of the unknowns that constraints fix.
        affine: Replaced by a new object when a matrix of the model changes.
        may_hide_features: Whether a term is no polynomial, so that it may do anything between two
            points.
    """

    # Without slots, Python looks up each attribute of so large an object in a dictionary.
    __slots__ = (
        "_fixed_part", "_flows", "_forcing", "_gradients", "_is_weighed", "_known_multipliers",
        "_known_terms", "_load", "_spared", "_summed_loads", "_times", "_was_driven", "affine",
        "conservation", "constraints", "data_gaps", "forcing", "is_linear", "k", "layout",
        "may_hide_features", "operators", "prescribed", "scheme", "start", "statistics", "system",
        "t", "t_end", "tau", "time_scale",
    )  # fmt: skip

    conservation: Conservation
    _load: Array
    _forcing: list[tuple[float, Term]]

    def __init__(self, system: System, scheme: Scheme, statistics: Statistics):
        self.system, self.layout, self.constraints = system, system.layout, system.constraints
        self.scheme, self.statistics = scheme, statistics
        self.k = scheme.k
        self._was_driven = False
        self._known_multipliers: Multipliers | None = None
        self._adopt(system.operators(), None)

    @property
    def is_smooth_but_for_loads(self) -> bool:
        """Whether all terms that read the unknowns are polynomials of them alone."""
        ports = (port.operator for port in self.operators.ports.values())
        is_modulated = any(term.degree for port in ports for term in port.terms)
        return not (self.may_hide_features or is_modulated or self.system.clocks())

    def update(self) -> bool:
        """Take up the model's present parameters. True if they have changed."""
        operators = self.system.operators()
        if operators is self.operators:
            return False
        self._adopt(operators, self.affine)
        return True

    def use(self, scheme: Scheme) -> None:
        """Change the rules or the damping. Call `begin` afterwards, unless only s_Pi changed."""
        self.scheme = scheme
        #: The gradient's matrix, if the scheme damps all others.
        self._spared = self.operators.gradient.by_state if scheme.spares_energy else None
        self._known_terms: list[_Varying] | None = None
        self.is_linear = not self.has_nonlinear_terms and self._spared is None

    def begin(self, t: float, tau: float, start: Array, prescribed: Array | None = None) -> None:
        self.t, self.tau, self.start, self.prescribed = t, tau, start, prescribed
        #: The time that the end is reported at, which may differ from t + tau by a rounding.
        self.t_end = t + tau
        #: As `Fit.gaps`.
        self.data_gaps: Array | None = None
        #: The time over which rates count; a slab of length 0 is given one.
        self.time_scale = tau
        self._times: dict[Rule, Array] = {}
        # What does not depend on x is summed once, so its round-off cannot disturb the iteration.
        fixed = np.zeros((self.k, self.layout.local_size))
        fixed[0] = self._load
        self.forcing: dict[Term, Array] = {}
        if self._forcing:
            rule = self.scheme.flow_rule
            points = self._without_unknowns(rule)
            for sign, term in self._forcing:
                self.forcing[term] = moments = combined(rule.moments, term.values(points))
                fixed = fixed + moments if sign > 0 else fixed - moments
        self._fixed_part, self._is_weighed = fixed, False
        if self.conservation:
            self._summed_loads = 0.0 if is_zero(fixed) else fixed @ self.conservation.rows.T
        fixed[0] += product(self.affine.by_state, start[None])[0]

    def constrained(self, x: Array) -> Array:
        """A copy with the prescribed values, or x itself if there are none."""
        if self.constraints is not None:
            x = x.copy()
            x[:, self.constraints.fixed] = self.prescribed
        return x

    def add_load(self, moments: Array) -> None:
        """Add local moments to the gradient of H, on this slab alone."""
        self._fixed_part += moments
        if self.conservation:
            self._summed_loads = self._summed_loads + moments @ self.conservation.rows.T

    def times(self, rule: Rule) -> Array:
        if rule not in self._times:
            margin = inward(self.t, self.tau) if rule.reaches_an_end else -math.inf
            self._times[rule] = instants(rule.nodes, self.t, self.tau, margin)
        return self._times[rule]

    def points(self, rule: Rule, local: Array, with_efforts: bool = True) -> Points:
        """The gradient of H reads no efforts, so it can do without them."""
        state = combined(rule.integral, local, self.tau, self.start)
        effort = combined(rule.value, local) if with_efforts else state
        return Points(state, effort, self.times(rule))

    def end_state(self, local: Array) -> Array:
        at_end = tables.ends(self.k).value[1]
        return end_state(local, self.tau, self.start, at_end, self.layout.differential)

    def residual(self, x: Array) -> Array:
        with self.statistics.phases["residual"]:
            self.statistics.counts["residuals"] += 1
            return self.owned_rows(self.imbalance(self.layout.with_ghosts(x)))

    def imbalance(self, local: Array) -> Array:
        """This rank's share of the residual, with the reactions in the constrained rows."""
        affine, is_at_zero = self.affine, is_zero(local)
        if affine.is_dense:
            matrices = affine.by_state.T, affine.by_effort.T, self.scheme.matrix
            moments = dense_moments(*matrices, self.tau, self._fixed_part, local)
        elif not is_at_zero:
            by_state, by_effort = product(affine.by_state, local), product(affine.by_effort, local)
            moments = combined(self.scheme.matrix, by_state, self.tau, by_effort)
            moments += self._fixed_part
        else:
            moments = self._fixed_part.copy()
        if self._spared is not None:
            moments += self.tau * self.scheme.sparing.moments @ product(self._spared, local[-1:])
        if self.conservation:
            self._is_weighed = self._is_weighed or self.conservation.weigh(local, self.start)
            self.conservation.correct(moments, None if is_at_zero else local, self._summed_loads)
        points: dict[Rule, Points] = {}
        for sign, term, rule in self._varying_terms():
            if rule not in points:
                points[rule] = self.points(rule, local, with_efforts=bool(self._flows))
            moments = combined(rule.moments, term.values(points[rule]), sign, moments)
        return moments

    def work(self, operator: Operator, local: Array, rule: Rule | None = None) -> float:
        """This rank's share of the time integral of <operator, x>. Collective."""
        rule = rule or self.scheme.flow_rule
        work = 0.0 if operator.load is None else operator.load @ local[0]
        if operator.by_effort is not None:
            moments = product(operator.by_effort, local)
            if self.conservation:
                self.conservation.correct_loss(operator, moments)
            work += inner(local, moments)
        if operator.by_state is not None:
            state = combined(self.scheme.matrix, local, self.tau)
            state[0] += self.start
            work += inner(local, product(operator.by_state, state))
        for term in operator.terms:
            if term in self.forcing:
                moments = self.forcing[term]
            else:
                moments = combined(rule.moments, term.values(self.points(rule, local)))
            work += inner(local, moments)
        return self.tau * float(work)

    def damping_loss(self, local: Array) -> float:
        """This rank's share of the work that the gradient does beyond the change of H."""
        scheme, gradient, loss = self.scheme, self.operators.gradient, 0.0
        if not scheme.energy_damping:
            return 0.0
        if gradient.by_state is not None:
            last = local[-1:]
            loss += aliasing(self.k) * self.tau * inner(last, product(gradient.by_state, last))
        for sign, rule in ((1, tables.radau(self.k)), (-1, scheme.projection)) * bool(
            gradient.terms
        ):
            points = self.points(rule, local, with_efforts=False)
            for term in gradient.terms:
                loss += sign * inner(local, rule.moments @ term.values(points))
        return scheme.energy_damping * self.tau * float(loss)

    def pointwise(self, points: Points) -> Array:
        """The owned residual of the system's own equation at these points."""
        values = product(self.affine.by_state, points.state)
        values += product(self.affine.by_effort, points.effort)
        if self.conservation:
            self.conservation.correct(values, points.effort)
        values += self._load
        for sign, term in [*self._forcing, *self._gradients, *self._flows]:
            (np.add if sign > 0 else np.subtract)(values, term.values(points), out=values)
        return self.owned_rows(values)

    def loads(self, rule: Rule, weights: Array) -> Array:
        """The part of `pointwise` that depends on time alone, summed over the nodes of a rule."""
        points = self._without_unknowns(rule)
        values = np.zeros((len(weights), self.layout.local_size))
        for sign, term in self._forcing:
            values = combined(weights, term.values(points), sign, values)
        return self.owned_rows(values)

    def jacobian(self, x: Array, frozen: bool) -> Jacobian:
        """The derivative of the residual; if `frozen`, with each term taken at the slab's mean."""
        with self.statistics.phases["jacobian"]:
            self.statistics.counts["jacobians"] += 1
            local = self.layout.with_ghosts(x)
            parts = [Part(slope, None) for slope in self.affine.slopes]
            for sign, term, rule in self._varying_terms():
                points = self.points(rule, local)
                if frozen:
                    points = Points(*((rule.weights @ values)[None] for values in points))
                for slope in self._finite_slopes(term, points):
                    signed = slope if sign == 1 else Slope(*slope[:3], sign * slope.values)
                    parts.append(Part(signed, None if frozen else rule))
            if self._spared is not None and not frozen:
                entries = sp.coo_array(self._spared)
                slope = Slope(True, entries.row, entries.col, entries.data[None])
                parts.append(Part(slope, self.scheme.sparing))
            found = Jacobian(self.layout, self.constraints, self.scheme.matrix, self.tau, parts)
            if not self.affine.is_dense:
                found.share(self.affine.by_effort, self.affine.by_state)
            return found

    def round_off(self, x: Array, jacobian: Jacobian, seed: int = 0, loads: bool = True) -> Array:
        """A random sample of the round-off in the residual.

        A product with a matrix errs by a share of its terms' sizes. A kernel errs as if its
        arguments were rounded, which a stiff term itself then undoes. Without `loads`, the sample
        vanishes with the state.
        """
        layout, rng = self.layout, np.random.default_rng([seed, self.layout.comm.rank])
        effort = np.abs(layout.with_ghosts(x)).max(axis=0)
        state = np.abs(self.start) + self.tau * effort
        sizes = magnitudes(self.affine.by_state, state) + magnitudes(self.affine.by_effort, effort)
        if loads:
            sizes += np.abs(self._load) + sum(np.abs(m).max(axis=0) for m in self.forcing.values())
        noise = rng.standard_normal((self.k, layout.local_size)) * sizes
        noise = layout.summed(noise)
        if self.conservation:
            self.conservation.remove(noise)
        of_terms = np.zeros((self.k, layout.local_size))
        rounding = layout.with_ghosts(rng.standard_normal(x.shape))
        for slope, _ in jacobian.parts[len(self.affine.slopes) :]:
            errors = rounding * (state if slope.by_state else effort)
            entries = slope.rows, slope.columns, slope.values[len(slope.values) // 2]
            of_terms = entry_product(*entries, errors, of_terms)
        noise = EPSILON * (noise + layout.summed(of_terms))
        if self.constraints is not None:
            noise[:, self.constraints.dropped] = 0.0
        return noise

    def owned_rows(self, local: Array) -> Array:
        """Summed over the ranks, and without the equations that data replaces."""
        rows = self.layout.summed(local)
        if self.constraints is not None:
            rows[:, self.constraints.dropped] = 0.0
        return rows

    def _without_unknowns(self, rule: Rule) -> Points:
        unread = np.zeros((len(rule.nodes), self.layout.local_size))
        return Points(unread, unread, self.times(rule))

    def _finite_slopes(self, term: Term, points: Points) -> list[Slope]:
        slopes = term.slopes(points)
        if anywhere(self.layout.comm, not all(is_finite(s.values) for s in slopes)):
            # Powers and norms often give 0 / 0 at a state that is exactly zero or constant.
            wiggle = _WIGGLE * np.cos(np.arange(self.layout.local_size) ** 2.0)
            moved = [
                a + wiggle * (np.abs(a) + _WIGGLE_FLOOR) for a in (points.state, points.effort)
            ]
            slopes = term.slopes(Points(moved[0], moved[1], points.times))
            for slope in slopes:
                np.nan_to_num(slope.values, copy=False, posinf=0.0, neginf=0.0)
        return slopes

    def _varying_terms(self) -> list[_Varying]:
        if self._known_terms is None:
            self._known_terms = list(self._terms_with_rules())
        return self._known_terms

    def _terms_with_rules(self) -> Iterable[_Varying]:
        scheme = self.scheme
        for sign, term in self._gradients:
            yield sign, term, scheme.gradient_rule
        for sign, term in self._flows:
            if scheme.damping and term in self.operators.j.terms and self.has_nonlinear_constraints:
                # Only an exact rule makes a constraint on the rates hold for the state.
                rest = WithoutMultipliers(term, self._multipliers.mask)
                yield sign, term, scheme.quadrature
                yield sign * scheme.damping, rest, tables.radau(self.k)
                yield -sign * scheme.damping, rest, scheme.quadrature
            else:
                yield sign, term, scheme.flow_rule

    @property
    def has_nonlinear_terms(self) -> bool:
        return bool(self._gradients or self._flows)

    @property
    def has_multipliers(self) -> bool:
        return self._multipliers.exist

    @property
    def has_nonlinear_constraints(self) -> bool:
        return self._multipliers.are_nonlinear

    def may_stop_early(self, meets_motion: bool) -> bool:
        """Whether every iterate keeps the constraints, as it does if they are linear.

        Args:
            meets_motion: Whether one correction meets a constraint that moves, too.
        """
        if self.has_nonlinear_constraints or self._multipliers.are_fed:
            return False
        if self._multipliers.exist:
            # Later guesses inherit the motion of a constraint, so it counts for good.
            self._was_driven = self._was_driven or self._drives_a_constraint()
        is_met = meets_motion or not self._was_driven
        return is_met and self.tau * self.conservation.stiffness <= _STIFF

    def _drives_a_constraint(self) -> bool:
        """Whether boundary data moves, or an input may enter the equation of a multiplier."""
        ports = [port.operator for port in self.operators.ports.values()]
        reads_the_state = any(
            op.by_state is not None or op.by_effort is not None or any(t.degree for t in op.terms)
            for op in ports
        )
        loads = [self._load, *self.forcing.values()]
        enters = any(load[..., self._multipliers.mask].any() for load in loads)
        moves = self.constraints is not None and not self.constraints.steady
        return anywhere(self.layout.comm, moves or reads_the_state or enters)

    @property
    def _multipliers(self) -> Multipliers:
        # A cached property would have to be deleted, which slows the reading of every attribute.
        if self._known_multipliers is None:
            self._known_multipliers = multipliers(self.layout, self.operators, self.start, self.t)
        return self._known_multipliers

    def _adopt(self, operators: Operators, affine: Affine | None) -> None:
        self.operators, gradient = operators, operators.gradient
        self._known_multipliers = None
        signed = [(1.0, gradient), *operators.flows()]
        matrices = [m for _, op in signed for m in (op.by_state, op.by_effort)]
        if affine is None or any(old is not new for old, new in zip(affine.sources, matrices)):
            affine = Affine(signed, self.system)
        self.affine: Affine = affine
        self.conservation = affine.conservation
        self._load = np.zeros(self.layout.local_size)
        for sign, operator in signed:
            if operator.load is not None:
                self._load += sign * operator.load
        flows = [(sign, term) for sign, operator in signed[1:] for term in operator.terms]
        self._gradients = [(1.0, term) for term in gradient.terms]
        self._flows = [(sign, term) for sign, term in flows if term.degree > 0]
        self._forcing = [(sign, term) for sign, term in flows if term.degree == 0]
        self.may_hide_features = any(t.degree == np.inf for _, t in self._gradients + self._flows)
        self.use(self.scheme)
