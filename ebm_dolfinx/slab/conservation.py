"""Linear invariants, such as mass, momentum and charge, however stiff the model.

Each comes from a sum of equations in which the matrices cancel but for the rates. In floating point
they cancel only to the round-off of their terms, which a long step multiplies by the stiffness. So
the sums are found once, and each product with the matrices is corrected to meet them exactly. No
row changes by more than its own round-off.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, TINY, Array, Indices
from ebm_dolfinx.slab.sparse import magnitudes
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import Constraints, Operator

#: A sum below this fraction of its terms is zero: assembly rounds each entry many times.
_CANCELLED = 100 * EPSILON
#: The search holds a dense row for each candidate. With this many numbers, each entry of a lumped
#: or matrix field may be one.
_MOST_NUMBERS = 10**6
#: The rows' round-off is weighed anew once that of a field has changed by this factor.
_STALE = 16.0
#: It is not even looked at while the fields' peaks stay within this factor.
_NEAR = 2.0


class _Sums(NamedTuple):
    """Owned columns of sums of rows, by x and then by the state, and the size of their terms."""

    values: Array
    sizes: Array


class Conservation:
    """The invariants of the sum of these operators' matrices. All methods are collective.

    Attributes:
        rows: For each invariant, the local weights of the equations in its sum.
        rates: What each sum leaves: the invariant's owned gradient.
        stiffness: The most by which terms in a sum have exceeded the invariant's own, per time.
    """

    def __init__(
        self,
        layout: Layout,
        constraints: Constraints | None,
        signed: list[tuple[float, Operator]],
    ):
        self._layout, self._operators = layout, [operator for _, operator in signed]
        candidates = _candidates(layout, constraints)
        values, sizes = np.zeros((2, len(candidates), 2 * layout.size))
        for sign, operator in signed * bool(len(candidates)):
            # One by one, so that a weak leak is not lost beside a stiff operator's round-off.
            part = self._sums(candidates, operator)
            values += sign * part.values
            sizes += part.sizes * (part.values != 0)
        is_rate = np.append(layout.differential[: layout.size], np.zeros(layout.size, bool))
        weights = _null_rows(layout.comm, values[:, ~is_rate], sizes[:, ~is_rate])
        weights = _simplest(layout.comm, weights, values[:, ~is_rate], sizes[:, ~is_rate])
        rates = (weights @ values * is_rate)[:, : layout.size]
        has_rates = total(layout.comm, np.abs(rates).sum(axis=1)) > 0
        self.rows, self.rates = weights[has_rates] @ candidates, rates[has_rates]
        self.stiffness, self._rate_sizes = 0.0, np.abs(self.rates)
        self._duals, self._weighed = np.zeros_like(self.rates), np.zeros(len(self.rows))
        self._peaks = np.full((2, len(layout.group_names)), np.nan)
        self._spared: dict[Operator, Indices] = {}
        parts = [self._sums(self.rows, op).sizes for op in self._operators * bool(self)]
        self._terms = sum(parts, np.zeros((len(self.rows), 2 * layout.size)))

    def __bool__(self) -> bool:
        return bool(len(self.rows))

    def correct(self, values: Array, x: Array | None, loads: Array | float = 0.0) -> None:
        """Mend local rows of products with the matrices, in place.

        Args:
            x: The local unknowns, a row for each of `values`; None if they are zero.
            loads: This rank's share of the sums of whatever else `values` holds.
        """
        size = self._layout.size
        misses = values @ self.rows.T - (0.0 if x is None else x[:, :size] @ self.rates.T) - loads
        values[:, :size] -= combined(total(self._layout.comm, misses), self._duals)

    def correct_loss(self, operator: Operator, values: Array) -> None:
        """The same for the products with one operator, in the sums in which it cancels alone."""
        if operator not in self._spared:
            left = np.abs(self._sums(self.rows, operator).values).sum(axis=1)
            self._spared[operator] = total(self._layout.comm, left) == 0
        if (spared := self._spared[operator]).any():
            misses = total(self._layout.comm, values @ self.rows.T)
            values[:, : self._layout.size] -= combined(misses * spared, self._duals)

    def remove(self, noise: Array) -> None:
        """Take out of an owned sample of round-off what `correct` would."""
        noise -= total(self._layout.comm, noise @ self.rows[:, : noise.shape[1]].T) @ self._duals

    def weigh(self, x: Array, state: Array) -> bool:
        """Share corrections among the rows by their round-off at this local x and state.

        False if that shows none, as at a first guess of zero.
        """
        layout, size = self._layout, self._layout.size
        peaks, last = layout.peaks(x, state), self._peaks
        if ((peaks <= _NEAR * last) & (last <= _NEAR * peaks)).all():
            return bool(self._weighed.all())
        self._peaks = peaks
        x, state = np.abs(x).max(axis=0), np.abs(state)
        terms = self._terms[:, :size] @ x[:size] + self._terms[:, size:] @ state[:size]
        terms, own = total(layout.comm, np.array([terms, self._rate_sizes @ state[:size]]))
        if not np.isfinite(terms).all():
            return False
        self.stiffness = float(np.max(terms[own > 0] / own[own > 0], initial=0.0))
        if ((terms <= _STALE * self._weighed) & (self._weighed <= _STALE * terms)).all():
            return bool(terms.all())
        noise = np.zeros(layout.local_size)
        for operator in self._operators:
            for matrix, argument in (operator.by_effort, x), (operator.by_state, state):
                if matrix is not None:
                    noise += magnitudes(matrix, argument)
        noise = layout.summed(noise)
        scaled = self.rows[:, :size] * noise / (terms[:, None] + TINY)
        inverse = np.linalg.pinv(total(layout.comm, scaled @ scaled.T), hermitian=True)
        self._duals, self._weighed = inverse @ scaled * noise / (terms[:, None] + TINY), terms
        return bool(terms.all())

    def _sums(self, rows: Array, operator: Operator) -> _Sums:
        """With zeros where the terms cancel."""
        layout = self._layout
        found = np.zeros((2, len(rows), 2, layout.size))
        for i, matrix in enumerate((operator.by_effort, operator.by_state)):
            if matrix is not None:
                found[0, :, i] = layout.summed(np.ascontiguousarray(rows @ matrix))
                sizes = magnitudes(matrix.T, rows.T).T
                found[1, :, i] = layout.summed(np.ascontiguousarray(sizes))
        values, sizes = found.reshape(2, len(rows), 2 * layout.size)
        return _Sums(values * (np.abs(values) > _CANCELLED * sizes), sizes)


def _candidates(layout: Layout, constraints: Constraints | None) -> Array:
    """Local rows of ones: for each component of a field on a mesh, or each separate entry."""
    labels, count = np.full(layout.size, -1), 0
    of_z2 = (block for block in layout.blocks if block.kind == "z2")
    for block, owned, sizes in zip(layout.blocks, layout.owned, layout.sizes_by_rank.T):
        own, size = labels[owned], int(sizes.sum())
        is_separate = (next(of_z2) if block.kind == "effort" else block).separate
        if block.kind == "z2":
            continue
        if is_separate and size * layout.global_size <= _MOST_NUMBERS:
            own[:] = count + sizes[: layout.comm.rank].sum() + np.arange(block.size)
            count += size
        elif block.parts is not None and block.spaces is not None:
            for space in block.spaces():
                own[space.places] = count + np.arange(len(space.places)) % space.width
                count += space.width
        # In H(curl) or H(div), equal unknowns make no constant field.
        elif is_separate or block.spaces is None or block.spaces()[0].is_nodal:
            width = 1 if is_separate else block.width
            own[:] = count + np.arange(block.size) % width
            count += width
    rows = (labels == np.arange(count)[:, None]).astype(float)
    if constraints is not None:
        rows = rows[total(layout.comm, rows[:, constraints.dropped].sum(axis=1)) == 0]
    return layout.with_ghosts(rows) if len(rows) else np.zeros((0, layout.local_size))


def _null_rows(comm: MPI.Comm, values: Array, sizes: Array) -> Array:
    """Combinations of rows that cancel in every column, by Gaussian elimination.

    Each number is judged against its own terms, so no unit of a row or a column matters.
    """
    weights, is_null = np.eye(len(values)), np.zeros(len(values), bool)
    for i in range(len(values)):
        kept = np.abs(values[i]) / (sizes[i] + TINY)
        is_null[i] = not anywhere(comm, (kept > _CANCELLED).any())
        if is_null[i]:
            continue
        root = comm.allreduce((kept.max(initial=0.0), comm.rank), op=MPI.MAXLOC)[1]
        column = values[i:, kept.argmax()] if comm.rank == root else np.zeros(len(values) - i)
        column = total(comm, column.copy())
        later = np.flatnonzero(column[1:]) + 1
        factors, later = (column[later] / column[0])[:, None], later + i
        values[later] -= factors * values[i]
        sizes[later] += np.abs(factors) * sizes[i] * (values[i] != 0)
        values[later] *= np.abs(values[later]) > _CANCELLED * sizes[later]
        weights[later] -= factors * weights[i]
    return np.asarray(weights[is_null])


def _simplest(comm: MPI.Comm, weights: Array, values: Array, sizes: Array) -> Array:
    """With half the digits where those cancel too: stiff rows blur a weight that is just 1 or 2."""
    mantissas, exponents = np.frexp(weights)
    short = np.ldexp(mantissas.astype(np.float32).astype(float), exponents)
    misses = np.abs(short @ values) > NOISE_MARGIN * EPSILON * (np.abs(short) @ sizes)
    fails = total(comm, misses.sum(axis=1).astype(float)) > 0
    return np.where(fails[:, None], weights, short)
