"""The peaks of the inputs, which a slab's polynomial may fail to reach."""

import numpy as np

from ebm_dolfinx._compiled.vectors import combined, greatest
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import TINY, Array
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.system.protocol import Points, Term

#: Samples are at most this share of the slab apart, which is closer than its own points.
_GAP = 0.2


class LoadPeaks:
    """The loads are the terms that change with time while the state is held. Collective.

    Attributes:
        sizes: The largest that each owned row has had in an attempt; None before the first.
    """

    def __init__(self, slab: Slab):
        self._slab = slab
        self.sizes: Array | None = None

    def missed(self, x: Array, spacing: float) -> tuple[float, float]:
        """How far they leave the range that the slab sees, and how far they turn back.

        Both are shares of their size. The first is at most the second: 0 for a jump or a tail.
        """
        slab, layout, k = self._slab, self._slab.layout, self._slab.k
        if not (terms := self._candidates()):
            return 0.0, 0.0
        mean = layout.with_ghosts(x[:1])
        ends = self._values(terms, tables.ends(k), mean)
        # Other terms than plain loads are dear, and most hold no time.
        are_timed = [
            not term.degree or anywhere(layout.comm, (first != last).any())
            for (_, term), (first, last) in zip(terms, ends)
        ]
        if not (terms := [term for term, is_timed in zip(terms, are_timed) if is_timed]):
            return 0.0, 0.0
        first, last = self._owned([own for own, is_timed in zip(ends, are_timed) if is_timed])
        high, low, latest = np.maximum(first, last), np.minimum(first, last), first
        fit, travel = np.zeros((k, layout.size)), np.zeros(layout.size)
        for rule in tables.panels(k, min(spacing / slab.tau, _GAP), layout.global_size):
            loads = self._owned(self._values(terms, rule, mean))
            fit = combined(rule.moments, loads, 1.0, fit)
            high, low = np.maximum(high, loads.max(axis=0)), np.minimum(low, loads.min(axis=0))
            travel += np.abs(loads[0] - latest) + np.abs(loads[1:] - loads[:-1]).sum(axis=0)
            latest = loads[-1]
        back = (travel + np.abs(last - latest) - np.abs(last - first)) / 2
        seen = combined(tables.gauss(k, 2 * k).value, fit)
        beyond = np.maximum(high - seen.max(axis=0), seen.min(axis=0) - low)
        self.sizes = np.fmax(np.maximum(high, -low), TINY if self.sizes is None else self.sizes)
        # The entries of a lumped field may have unlike units.
        is_separate = layout.separate_groups[layout.group]
        sizes = np.where(is_separate, self.sizes, layout.peaks(self.sizes)[0][layout.group])
        missed, turned = layout.peaks(np.clip(beyond, 0.0, back), back, weights=1 / sizes)
        return greatest(missed), greatest(turned)

    def _candidates(self) -> list[tuple[float, Term]]:
        operators, has_a_clock = self._slab.operators, bool(self._slab.system.clocks())
        ports = [port.operator for port in operators.ports.values()]
        return [
            (sign, term)
            for sign, operator in ((1.0, operators.gradient), *operators.flows())
            if has_a_clock or operator in ports
            for term in operator.terms
        ]

    def _values(self, terms: list[tuple[float, Term]], rule: tables.Rule, x: Array) -> list[Array]:
        slab, count = self._slab, len(rule.nodes)
        points = Points(slab.start[None].repeat(count, 0), x.repeat(count, 0), slab.times(rule))
        return [sign * term.values(points) for sign, term in terms]

    def _owned(self, values: list[Array]) -> Array:
        """Their sum. A term that is not defined at the held state tells nothing."""
        rows = self._slab.owned_rows(sum(values[1:], values[0]))
        return np.where(np.isfinite(rows), rows, 0.0)
