"""The error of a reduced run, from the full equations linearised along it.

The reduced slab leaves a residual in the full equations. That drives their linearisation, which
is stepped by nearly the midpoint rule on a matrix of spatial size.
"""

import dataclasses
import functools
import math

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.factorization import Factorization, direct_methods
from ebm_dolfinx.linear.preconditioner import pins_of
from ebm_dolfinx.reduction.variation import Quantities
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.jacobian import Jacobian
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.system.protocol import System

#: Weights of the end of a substep: nearly the midpoint rule, and one that suits varying steps.
_EVEN, _UNEVEN = 0.51, 0.7
#: A slab is cut into substeps once it moves a field by this share of its variation, until that
#: falls below the second: each turn takes a factorisation.
_LONG, _SHORT = 0.1, 0.03
_PREFIX = "ebm_indicator_"


class LinearisedError:
    """Methods are collective, and vectors are owned ones of the full layout.

    Args:
        renewal: A nonlinear model is linearised anew after this many slabs, or once a field has
            moved by this share of its variation.

    Attributes:
        error: The full state less the reduced one.
        is_free: The unknowns of z1 and z2 that no Dirichlet data fixes.
    """

    def __init__(self, system: System, renewal: tuple[int, float]):
        self._system, self._full, self._renewal = system, system.unreduced(), renewal
        self._layout = layout = self._full.layout
        self.error, self.is_free = np.zeros(layout.size), layout.differential[: layout.size].copy()
        if self._full.constraints is not None:
            self.is_free[self._full.constraints.fixed] = False
        self._slab: Slab | None = None
        self._solver: Factorization | None = None
        self._jacobian: Jacobian | None = None
        self._age, self._last_span, self._is_long = 0, 0.0, True
        #: The state at which the equations were linearised.
        self._point = 0.0 * self.error

    def carry(self, advance: Advance, variations: Array) -> tuple[Array, Array]:
        """The reduced values and their errors: the state at the slab's end, and the rest's mean.

        Args:
            variations: That of each quantity so far.

        Raises:
            SlabFailure: If the full equations are singular.
        """
        if self._slab is None:
            self._full.begin_run()
            self._slab = Slab(self._full, advance.scheme, Statistics())
        slab, size, span = self._slab, self._layout.size, advance.tau
        has_changed = slab.update()
        slab.use(advance.scheme)
        start, x = self._expanded(advance)
        self._x = x = x[:, :size]
        slab.begin(advance.t, span, start)
        moments, is_state = slab.residual(x), self._layout.differential[:size]
        middle, quantities = start[:size] + span / 2 * x[0], Quantities.of(self._layout)
        moves = quantities.norms(span * np.linalg.norm(x, axis=0), middle - self._point)
        motion, drift = moves[:, quantities.is_state]
        scales = variations[quantities.is_state]
        self._is_long = is_long = (motion > (_SHORT if self._is_long else _LONG) * scales).any()
        count, (most_age, most_drift) = len(x) if is_long else 1, self._renewal
        step, is_old = span / count, self._age >= most_age or (drift > most_drift * scales).any()
        if (
            self._jacobian is None
            or has_changed
            or (is_old and not slab.is_linear)
            or not 0.5 <= self._jacobian.tau / step <= (_UNEVEN if is_long else 1.0)
        ):
            is_even = is_long or math.isclose(span, self._last_span, rel_tol=0.01)
            self._linearise(slab, x, (_EVEN if is_even else _UNEVEN) * step)
            self._point = middle
        assert self._jacobian is not None and self._solver is not None
        change, jacobian = np.zeros(size), self._jacobian
        for residual in _means(len(x), count) @ moments:
            force = jacobian.spatial_product(jacobian.by_state, self.error[None])
            rate = -self._solver.solve(residual + force)[0]
            self.error += step * np.where(self.is_free, rate, 0.0)
            change += rate / count
        self._age, self._last_span = self._age + 1, span
        values = np.where(is_state, start[:size] + span * x[0], x[0])
        return values, np.where(is_state, self.error, change)

    def round_off(self) -> Array:
        """A sample of what round-off alone adds to the errors of the last slab."""
        assert self._slab is not None and self._jacobian is not None and self._solver is not None
        noise = self._solver.solve(self._slab.round_off(self._x, self._jacobian)[:1])[0]
        return np.where(self._layout.differential[: len(noise)], self._slab.tau, 1.0) * noise

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._slab = self._solver = self._jacobian = None

    def _linearise(self, slab: Slab, x: Array, weight: float) -> None:
        if self._solver is None:
            methods = direct_methods(self._layout, 1, _PREFIX, exact=True)
            self._solver = Factorization(self._layout, 1, pins_of(slab), methods, _PREFIX)
        jacobian = dataclasses.replace(slab.jacobian(x, frozen=True), tau=weight)
        self._jacobian, self._age = None, 0
        self._solver.factor(jacobian.pieces(np.eye(1)), weight)
        self._jacobian = jacobian

    def _expanded(self, advance: Advance) -> tuple[Array, Array]:
        """The slab's local start and x in the full layout."""
        system, k = self._system, len(advance.x)
        if not system.is_curved:
            rows = system.expand(np.vstack([advance.start, advance.x]))
            return rows[0], rows[1:]
        rule = tables.gauss(k, k + 2)
        inner = advance.start + advance.tau * rule.integral @ advance.x
        inner = np.where(system.layout.differential, inner, rule.value @ advance.x)
        path = np.array([system.expand(state) for state in (advance.start, *inner, advance.end)])
        rates = tables.differentiation(k, k + 2) @ (path - path[0]) / advance.tau
        return path[0], np.where(self._layout.differential, rates, rule.moments @ path[1:-1])


@functools.cache
def _means(k: int, count: int) -> Array:
    """Maps k moments on a slab to the means over each of `count` equal parts of it."""
    ends = tables.rule_at(k, np.arange(count + 1) / count, np.ones(count + 1)).integral
    return np.asarray(count * np.diff(ends, axis=0))
