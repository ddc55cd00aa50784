"""The fields of a run, slab by slab."""

import bisect
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.scheme import Scheme
from ebm_dolfinx.system.protocol import System

#: A time may lie outside a solution by this share of t, but never by more than a sliver of it.
_ROUNDING, _MOST_SLACK = 1e-12, 1e-6


@dataclass(eq=False, slots=True)
class Polynomial:
    """The solution on one slab, in local vectors.

    Attributes:
        scheme: That which it solves; None if no time passes in it.
        altered_by: What else, besides that scheme, has changed it or its start.
        exact_start: Whether the algebraic entries of `start` hold the values at t itself.
        conditions: In a stored run, the parameters with which it was solved.
    """

    t: float
    end: float
    tau: float
    start: Array
    x: Array
    scheme: Scheme | None = None
    altered_by: tuple[str, ...] = ()
    exact_start: bool = False
    conditions: Any = None

    def at(self, system: System, t: float, effort: bool = False) -> Array:
        """The state at t, or x."""
        node = 1.0 if t >= self.end else max(0.0, (t - self.t) / self.tau)
        return self.at_fraction(system, node, effort)

    def at_fraction(self, system: System, node: float, effort: bool = False) -> Array:
        rule = _rule_at(len(self.x), node)
        value = rule.value[0] @ self.x
        if effort:
            return np.asarray(value)
        if node == 0:
            return np.where(system.layout.differential | self.exact_start, self.start, value)
        change = self.x[0] if node == 1 else rule.integral[0] @ self.x
        return np.where(system.layout.differential, self.start + self.tau * change, value)


@functools.lru_cache(maxsize=256)
def _rule_at(k: int, node: float) -> tables.Rule:
    """The search for events reads every slab at the same nodes."""
    return tables.rule_at(k, np.array([node]), np.ones(1))


class Stage(NamedTuple):
    """Slabs of one system that follow each other."""

    system: System
    slabs: list[Polynomial]


def holding(stages: Sequence[Stage], field: Field) -> Sequence[Stage]:
    """Those that have this field. If none has, the last, whose system then says what is wrong."""

    def is_it(own: Field) -> bool:
        return own is field or (isinstance(own, str) and isinstance(field, str) and own == field)

    return [s for s in stages if any(map(is_it, s.system.fields().values()))] or stages[-1:]


def fields_at(stages: Sequence[Stage], field: Field, t: Any, effort: bool, what: str) -> Any:
    """A field at one time, or at each of several. Between two slabs, the earlier one holds."""
    times = np.asarray(t)
    if times.dtype.kind not in "iuf" or times.ndim > 1:
        raise EBMError(f"`t` must be a time or a sequence of times, but got {t!r}.")
    spans, values = [(slabs[0].t, slabs[-1].end) for _, slabs in stages], []
    first, last = spans[0][0], spans[-1][1]
    # A time of a narrower type stands for the double that it is nearest to.
    precision = np.finfo(times.dtype).eps if times.dtype.kind == "f" else 0.0
    slack = max(_ROUNDING, float(precision)) * max(abs(first), abs(last))
    slack = min(slack, _MOST_SLACK * (last - first) + 4 * math.ulp(last))
    for time in np.atleast_1d(times).astype(float).tolist():
        covering = (s for s, (a, b) in zip(stages, spans) if a - slack <= time <= b + slack)
        if (stage := next(covering, None)) is None:
            gaps = " but for stages without this field" * (first < time < last)
            raise EBMError(
                f"t = {time:g} is outside {what}, which covers [{first:g}, {last:g}]{gaps}."
            )
        system, slabs = stage
        index = bisect.bisect_left(slabs, time - 4 * math.ulp(time), key=lambda slab: slab.end)
        slab = slabs[min(index, len(slabs) - 1)]
        values.append(system.extract(field, slab.at(system, time, effort), effort))
    if times.ndim == 0:
        return values[0]
    return np.array(values) if isinstance(field, str) else values
