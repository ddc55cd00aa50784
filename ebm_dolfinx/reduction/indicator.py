"""How far a reduced run is from the run that the full model would have made.

The reduced slab leaves a residual in the full equations. That drives their linearisation, which
is stepped by the midpoint rule on a matrix of spatial size. A hyper-reduced model on a large mesh
does without, as long as a few rows of the residual show nothing that training has not seen.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.factorization import Factorization, direct_methods
from ebm_dolfinx.linear.preconditioner import pins_of
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.jacobian import Jacobian
from ebm_dolfinx.slab.scheme import Scheme
from ebm_dolfinx.slab.statistics import Statistics
from ebm_dolfinx.stepping.follower import Advance
from ebm_dolfinx.stepping.settings import Settings
from ebm_dolfinx.system.protocol import Points, System

#: Half of the 10% that no run may be off in silence, since this is only an estimate.
_ALARM = 0.05
#: z3 is estimated less well, from its mean over each slab, so it is given no such margin.
_Z3_ALARM = 0.1
#: A start that loses this share to the projection is reported at once.
_LOST_START = 0.5
#: A projection changes a field by less than this many times its size, unless others leak into it.
_LEAK = 2.0
#: A run from rest is judged only after this many slabs, or at its end: at first all is error.
_SETTLED = 50
#: A field below this share of the largest one is taken for round-off.
_NEGLIGIBLE = 1e-10
#: A field with at most this many unknowns is lumped.
LUMPED = 12
#: Up to this many unknowns, a check on the whole mesh costs no more than a few reduced steps.
_SMALL_MESH = 5000
#: On a larger mesh, after as many slabs, one in this many is checked.
_STRIDE = 4
#: A nonlinear model is linearised anew after this many checks.
_RENEWAL = 4
#: Weights of the end of an interval: nearly the midpoint rule, and one that suits varying steps.
_EVEN, _UNEVEN = 0.51, 0.7
#: Spot checks vouch for a run up to this multiple of the residual and of the span of training.
_MOST_RESIDUAL, _MOST_SPAN = 3.0, 1.5
#: They vouch for no error above this, which leaves a margin of 10 to a run that must not be silent.
_MOST_VOUCHED = 0.01
#: The cubature's error does not fall with the residual, so at least this share of it is assumed.
_LEAST_RESIDUAL = 0.3
_PREFIX = "ebm_indicator_"


def indicator_for(system: System, settings: Settings) -> "ErrorIndicator | None":
    """None for a system with no reduced part. Collective."""
    if system.unreduced() is system:
        return None
    has_multipliers = any(block.kind == "z3" for block in system.layout.blocks)
    return ErrorIndicator(system, settings.project_start and has_multipliers)


class ErrorIndicator:
    """Follows one run of a system with reduced parts. Methods are collective.

    Args:
        trusts_start: Whether the full model, too, might move the start far.
    """

    def __init__(self, system: System, trusts_start: bool):
        self._system, self._full, self._trusts_start = system, system.unreduced(), trusts_start
        self._layout = layout = self._full.layout
        self._is_free = layout.differential[: layout.size].copy()
        if self._full.constraints is not None:
            self._is_free[self._full.constraints.fixed] = False
        blocks = [layout.blocks[block] for block in layout.block_of_group]
        # A lumped multiplier, such as a gauge, is often zero but for round-off.
        is_z3 = [
            b.kind == "z3" and n > LUMPED
            for b, n in zip(blocks, layout.sizes_by_rank.sum(axis=0)[layout.block_of_group])
        ]
        self._alarms = np.where(
            layout.differential_groups, _ALARM, np.where(is_z3, _Z3_ALARM, np.inf)
        )
        self._slab: Slab | None = None
        self._solver: Factorization | None = None
        self._jacobian: Jacobian | None = None
        self.forget()

    def forget(self) -> None:
        self._error = np.zeros(self._layout.size)
        #: For each group, the largest norms of the error and of the field so far.
        self._peaks = np.zeros((2, len(self._layout.group_names)))
        self._vouched = self._lost = self._elapsed = self._unchecked = self._last_span = 0.0
        self._count = self._age = 0
        self._is_vouched_for, self._has_warned, self._has_failed = True, False, False

    @property
    def value(self) -> float:
        """The largest error of a z1 or z2 field so far, over that field's largest size."""
        if self._has_failed:
            return math.nan
        shares = self._shares(*self._peaks)[self._layout.differential_groups]
        return self._vouched + float(shares.max(initial=0.0))

    def take_fields(self, state: Array) -> None:
        """The user's fields have just been projected onto this state."""
        if self._trusts_start and not self._count:
            return
        given = self._full.read()
        lost = np.where(self._is_free, given - self._system.expand(state)[: len(given)], 0.0)
        self._error += lost
        error, size, loss = self._norms(self._error, given, lost) * self._layout.differential_groups
        self._peaks = np.maximum(self._peaks, [error, size])
        # A part of a mixed field may gain from the others. Only the run can tell if that matters.
        loss[loss > _LEAK * size] = 0.0
        self._lost = max(self._lost, self._shares(loss, size).max(initial=0.0))

    def follow(self, advances: Sequence[Advance]) -> None:
        stride = 1 if self._layout.global_size <= _SMALL_MESH else _STRIDE
        for advance in advances:
            scheme = advance.scheme
            self._count += 1
            self._elapsed += advance.tau
            self._unchecked += advance.tau
            if not self._has_failed and (self._count <= stride or self._count % stride == 0):
                self._is_vouched_for = self._is_vouched_for and self._spot_check(advance, scheme)
                if not self._is_vouched_for:
                    try:
                        self._check(advance, scheme, self._unchecked)
                    except SlabFailure:
                        self._has_failed = True
                self._unchecked = 0.0

    def complaint(self, final: bool) -> str:
        """At most one for each run."""
        if self._has_warned or not self._count:
            return ""
        shares = self._shares(*self._peaks)
        if self._lost > _LOST_START:
            message = (
                f"The bases cannot hold the values that the fields were given: {self._lost:.0%} "
                "is lost in the projection. Add snapshots of a run from there."
            )
        elif self._has_failed:
            message = (
                "The error of this reduced run is unknown, since the full equations are singular "
                "along it. Compare it with a run of the full model."
            )
        elif (final or self._count >= _SETTLED) and (shares > self._alarms).any():
            worst = (shares / self._alarms).argmax()
            message = (
                "The reduced model has left what it was trained for: "
                f"'{self._layout.group_names[worst]}' is off by about {shares[worst]:.0%} of its "
                "size. Train on runs like this one, or take more modes."
            )
            if any(block.kind == "z2" for block in self._layout.blocks):
                message += " The effort of a z2 field may need `test_bases` of its own."
        else:
            return ""
        self._has_warned = True
        return message

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._slab = self._solver = self._jacobian = None

    def _spot_check(self, advance: Advance, scheme: Scheme) -> bool:
        rule = scheme.flow_rule
        states = advance.start + advance.tau * rule.integral @ advance.x
        points = Points(states, rule.value @ advance.x, advance.t + advance.tau * rule.nodes)
        found = self._system.spot_check(points, rule.weights)
        if found is None:
            return False
        error = found.error * max(found.residual, _LEAST_RESIDUAL)
        if not (
            found.residual <= _MOST_RESIDUAL
            and self._elapsed <= _MOST_SPAN * found.span
            and error + self._lost <= _MOST_VOUCHED
        ):
            return False
        self._vouched = max(self._vouched, error)
        return True

    def _check(self, advance: Advance, scheme: Scheme, span: float) -> None:
        """Carry the error over `span`, with the residual of this slab."""
        if self._slab is None:
            self._full.begin_run()
            self._slab = Slab(self._full, scheme, Statistics())
        slab, size = self._slab, self._layout.size
        has_changed = slab.update()
        slab.use(scheme)
        start, x = self._expanded(advance)
        slab.begin(advance.t, advance.tau, start)
        residual = slab.residual(x[:, :size])[:1]
        is_old = has_changed or (self._age >= _RENEWAL and not slab.is_linear)
        if self._jacobian is None or is_old or not 0.5 <= self._jacobian.tau / span <= 1:
            is_even = self._jacobian is None or math.isclose(span, self._last_span, rel_tol=0.01)
            self._linearise(slab, x[:, :size], (_EVEN if is_even else _UNEVEN) * span)
        assert self._jacobian is not None and self._solver is not None
        residual += self._jacobian.spatial_product(self._jacobian.by_state, self._error[None])
        change, differential = -self._solver.solve(residual)[0], self._layout.differential
        self._error += span * np.where(self._is_free, change, 0.0)
        self._age, self._last_span = self._age + 1, span
        norms = self._norms(
            np.where(differential[:size], self._error, change),
            np.where(differential, start + advance.tau * x[0], x[0])[:size],
        )
        self._peaks = np.maximum(self._peaks, np.nan_to_num(norms, nan=np.finfo(float).max))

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

    def _norms(self, *vectors: Array) -> Array:
        """Those of each group (columns) of each owned vector (rows)."""
        layout, count = self._layout, len(self._layout.group_names)
        squares = [np.bincount(layout.group, vector**2, count) for vector in vectors]
        return np.sqrt(total(layout.comm, np.array(squares, float)))

    def _shares(self, errors: Array, sizes: Array) -> Array:
        counts = np.maximum(sizes, errors) > _NEGLIGIBLE * sizes[np.isfinite(self._alarms)].max(
            initial=0.0
        )
        # No error counts for more than all of the field.
        return np.divide(errors, np.maximum(errors, sizes), out=np.zeros(len(sizes)), where=counts)
