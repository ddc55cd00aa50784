"""The slab's Jacobian, kept as spatial matrices and small tables in time."""

import copy
import functools
import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._parallel import total_of
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.slab.sparse import Pattern, are_equal, kernels, product
from ebm_dolfinx.slab.tables import Rule
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Constraints, Slope, matrix_of

#: For each layout and kind of slope, the index arrays that were last summed, and their pattern.
_patterns: weakref.WeakKeyDictionary[Layout, dict[bool, tuple[list[Indices], Pattern]]]
_patterns = weakref.WeakKeyDictionary()


class Part(NamedTuple):
    """A spatial derivative at each node of a rule, or, without one, for the whole slab."""

    slope: Slope
    rule: Rule | None


class Piece(NamedTuple):
    """Entries of a matrix on m copies of the layout.

    `values[c, n]` stands in row `rows[n]` of copy `copies[0][c]`, and likewise for its column.
    """

    rows: Indices
    columns: Indices
    copies: tuple[Indices, ...]
    values: Array


@functools.lru_cache(maxsize=256)
def _weights(
    rule: Rule | None, by_state: bool, entries: bytes, dtype: np.dtype, count: int
) -> tuple[tuple[Indices, ...], Array]:
    """The copies that a part couples, and its weights at each point. `entries` are those of A."""
    if rule is None:
        table = np.frombuffer(entries, dtype).reshape(count, -1) if by_state else np.eye(count)
        return np.nonzero(table), table[np.nonzero(table)][:, None]
    trial, copies = rule.integral if by_state else rule.value, np.divmod(np.arange(count**2), count)
    return copies, rule.moments[copies[0]] * trial.T[copies[1]]


@dataclass(eq=False)
class Jacobian:
    """I (x) B + tau A (x) C, plus the parts that vary over the slab."""

    layout: Layout
    constraints: Constraints | None
    matrix: Array
    tau: float
    parts: list[Part]

    @functools.cached_property
    def by_effort(self) -> Matrix:
        """B."""
        return self._steady(by_state=False)

    @functools.cached_property
    def by_state(self) -> Matrix:
        """C."""
        return self._steady(by_state=True)

    @property
    def entries(self) -> float:
        """Those of its spatial matrices, on all ranks. Collective."""
        return total_of(self.layout.comm, float(sum(len(slope.rows) for slope, _ in self.parts)))

    def share(self, by_effort: Matrix, by_state: Matrix) -> None:
        """Each of the affine matrices is B or C itself, unless another part adds to it."""
        kinds = [slope.by_state for slope, rule in self.parts if rule is None]
        if kinds.count(False) == 1:
            self.by_effort = by_effort
        if kinds.count(True) == 1:
            self.by_state = by_state

    def apply(self, x: Array, tau: float | None = None) -> Array:
        """The product with owned coefficients, for its own step or for another. Collective."""
        free, tau = x.copy(), self.tau if tau is None else tau
        if self.constraints is not None:
            free[:, self.constraints.fixed] = 0.0
        local = self.layout.with_ghosts(free)
        result = product(self.by_effort, local)
        result += (tau * self.matrix) @ product(self.by_state, local)
        for by_state, rule, matrices in self._varying:
            at_nodes = (tau * rule.integral if by_state else rule.value) @ local
            # SciPy gives a scalar for a matrix of one row.
            images = [m @ v for m, v in zip(matrices, at_nodes)]
            result += rule.moments @ np.reshape(images, at_nodes.shape)
        result = self.layout.summed(result)
        if self.constraints is not None:
            result[:, self.constraints.dropped] = x[:, self.constraints.fixed]
        return result

    def stage(self, shift: float) -> "Jacobian":
        """B + shift tau C, of one that is frozen over the slab. It shares the matrices."""
        stage = copy.copy(self)
        stage.matrix = np.array([[shift]])
        return stage

    def spatial_product(self, matrix: Matrix, x: Array) -> Array:
        """B or C times owned vectors that vanish where they are prescribed. Collective."""
        result = self.layout.summed(product(matrix, self.layout.with_ghosts(x)))
        if self.constraints is not None:
            result[:, self.constraints.dropped] = 0.0
        return result

    def pieces(self, matrix: Array) -> list[Piece]:
        """The entries, with `matrix` in place of A. Varying parts need A itself."""
        pieces, key = [], (matrix.tobytes(), matrix.dtype, len(matrix))
        is_complex = matrix.dtype == complex
        for slope, rule in self.parts:
            copies, weights = _weights(rule, slope.by_state, *key)
            factor = self.tau if slope.by_state else 1.0
            if weights.size == 1 and factor * weights.item() == 1:
                values = slope.values
            elif is_complex:
                values = (factor * weights) * slope.values
            else:
                values = combined(weights, slope.values, factor)
            pieces.append(Piece(slope.rows, slope.columns, copies, values))
        return pieces

    def _steady(self, by_state: bool) -> Matrix:
        slopes = [s for s, rule in self.parts if rule is None and s.by_state == by_state]
        size = self.layout.local_size
        if not slopes or kernels(sum(len(slope.rows) for slope in slopes)) is None:
            return matrix_of(slopes, size)
        rows, columns = [s.rows for s in slopes], [s.columns for s in slopes]
        known = _patterns.setdefault(self.layout, {})
        if by_state not in known or not are_equal(known[by_state][0], rows + columns):
            same = np.arange(size, dtype=np.int32)
            lists = [(*indices, same, same) for indices in zip(rows, columns)]
            pattern = Pattern(size, lists)
        else:
            pattern = known[by_state][1]
        # These very arrays will come again, and are then known without a look at them.
        known[by_state] = rows + columns, pattern
        return pattern.filled([slope.values[0] for slope in slopes])

    @functools.cached_property
    def _varying(self) -> list[tuple[bool, Rule, list[Matrix]]]:
        shape = (self.layout.local_size,) * 2
        return [
            (s.by_state, rule, [sp.coo_array((v, (s.rows, s.columns)), shape) for v in s.values])
            for s, rule in self.parts
            if rule is not None
        ]


class CompactJacobian(Jacobian):
    """Sums B and C without zeros, and keeps no table of places: memory counts for more here."""

    @classmethod
    def of(cls, other: Jacobian) -> "CompactJacobian":
        return cls(other.layout, other.constraints, other.matrix, other.tau, other.parts)

    def _steady(self, by_state: bool) -> Matrix:
        size = self.layout.local_size
        terms: list[Matrix] = []
        for slope, rule in self.parts:
            if rule is not None or slope.by_state != by_state:
                continue
            if (slope.rows[1:] < slope.rows[:-1]).any():
                terms.append(matrix_of([slope], size))
                continue
            start = np.searchsorted(slope.rows, np.arange(size + 1, dtype=slope.rows.dtype))
            entries = slope.values[0], slope.columns, start.astype(slope.columns.dtype)
            terms.append(sp.csr_array(entries, (size, size)))
        return sum(terms[1:], terms[0])
