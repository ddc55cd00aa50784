"""Powers of two for the rows and columns of a matrix that undo the units of its unknowns.

If a field, time or H is rescaled by a power of two, the scaled matrix stays the same to the last
bit. So does every pivot and every decision that is taken on it.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import lsqr

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.system.layout import Layout

#: Each sweep halves the logarithm of the imbalance, so these undo any that a double can hold.
_SWEEPS = 12
#: Entries far from any diagonal are fitted to those this many links away. A fit along a whole chain
#: could let the scales grow until they overflow.
_FIT_ITERATIONS = 50
#: Scales that leave a pivot below 2 to this power would make a regular matrix look singular.
_WEAK_PIVOT = -10


class Scales(NamedTuple):
    """Exponents of two.

    Attributes:
        offsets: Those of the rows less those of the columns in a scaling that keeps symmetry. They
            hold the unit of power, and agree between unknowns that are coupled.
    """

    rows: Indices
    columns: Indices
    offsets: Indices

    @property
    def symmetric(self) -> "Scales":
        columns = (self.rows + self.columns - self.offsets) // 2
        return Scales(columns + self.offsets, columns, self.offsets)

    def at(self, rows: Indices, columns: Indices) -> Array:
        """The factors for rows and for columns with these labels."""
        return np.array([np.ldexp(1.0, self.rows)[rows], np.ldexp(1.0, self.columns)[columns]])


class Entries(NamedTuple):
    """The magnitudes in a sparse matrix. SciPy would take longer to make one than we to use it."""

    rows: Indices
    columns: Indices
    sizes: Array

    def merged(self, count: int) -> "Entries":
        """One for each place among `count` rows and columns, row by row."""
        keys, places = np.unique(self.rows * np.int64(count) + self.columns, return_inverse=True)
        return Entries(*np.divmod(keys, count), np.bincount(places, self.sizes, len(keys)))


class Units:
    """Labels the unknowns by their unit: one for a group, but each lumped entry has its own.

    Creating it and `scales` are collective.

    Attributes:
        labels: For each local unknown. A group's label is its number.
        groups: The group of each label.
    """

    def __init__(self, layout: Layout):
        self._comm, self._count = layout.comm, len(layout.group_names)
        labels, groups = layout.group.astype(float), [np.arange(self._count)]
        has_lumped = any(block.separate for block in layout.blocks)
        for i, block in enumerate(layout.blocks):
            sizes = layout.sizes_by_rank[:, i]
            is_effort = has_lumped and block.kind == "effort" and block.spaces is None
            if (block.separate or is_effort) and sizes.sum() > 1:
                first = sum(map(len, groups)) + sizes[: layout.comm.rank].sum()
                labels[layout.owned[i]] = first + np.arange(block.size)
                groups.append(np.full(sizes.sum(), np.searchsorted(layout.block_of_group, i)))
        self.labels = layout.with_ghosts(labels).astype(np.int32)
        self.groups = np.concatenate(groups).astype(np.int32)

    @property
    def has_entries(self) -> bool:
        return len(self.groups) > self._count

    def scales(self, sizes: Array, entries: Entries | None = None) -> Scales:
        """For each label.

        Args:
            sizes: The mean sum of magnitudes in a row of each block between two groups.
            entries: If it `has_entries`, this rank's share of the matrix, by labels.
        """
        if entries is None:
            return group_scales(sizes)
        is_whole, count = np.ones(self._count, bool), len(self.groups)
        is_whole[self.groups[self._count :]] = False
        is_own = np.maximum(entries.rows, entries.columns) >= self._count
        shares = [Entries(*(array[is_own] for array in entries))]
        if self._comm.size > 1:
            shares = self._comm.allgather(shares[0].merged(count))
        i, j = np.nonzero(sizes * np.outer(is_whole, is_whole))
        table = Entries(*map(np.concatenate, zip(*shares, (i, j, sizes[i, j])))).merged(count)
        start = group_scales(sizes + sizes.T).symmetric
        return entry_scales(table, Scales(*(exponents[self.groups] for exponents in start)))


def power_of_two(values: Array) -> Array:
    """The nearest to each positive value."""
    return np.asarray(np.ldexp(1.0, np.frexp(values * np.sqrt(0.5))[1]))


def group_scales(sizes: Array) -> Scales:
    """Scales that bring the blocks near 1.

    A least-squares fit of the logarithms (Curtis and Reid) is followed by sweeps that make the
    largest block of each row and column 1. Only the sizes' exponents count, and those seldom change
    from one matrix to the next.
    """
    i, j = np.nonzero(np.isfinite(sizes) & (sizes > 0))
    exponents = np.frexp(sizes[i, j] * np.sqrt(0.5))[1]
    return _fitted(len(sizes), *(tuple(each.tolist()) for each in (i, j, exponents)))


@functools.lru_cache(maxsize=32)
def _fitted(count: int, *blocks: tuple[int, ...]) -> Scales:
    i, j, exponents = np.array(blocks, dtype=int)
    start, _ = _along_a_forest(2 * count, i, count + j, exponents)
    logs = (exponents + start[i] + start[count + j]).astype(float)
    design = np.hstack([np.eye(count)[i], np.eye(count)[j]])
    rows, columns = np.linalg.lstsq(design, -logs)[0].reshape(2, count)
    for _ in range(_SWEEPS):
        scaled = logs + rows[i] + columns[j]
        rows, columns = rows - _peaks(count, i, scaled) / 2, columns - _peaks(count, j, scaled) / 2
    rows, columns = start.reshape(2, count) + _with_strong_pivots(i, j, logs, rows, columns)
    return Scales(rows, columns, (rows - columns)[_along_a_forest(count, i, j, exponents)[1]])


def entry_scales(entries: Entries, start: Scales) -> Scales:
    """Scales for a sparse matrix of magnitudes whose unknowns may each have another unit.

    Row i pairs with unknown i, so a unit acts on both alike, and the diagonal tells it. A fit of
    rows and columns apart would take a flow along a chain for a growth of the units.

    Args:
        start: Symmetric scales that undo the units of whole fields.
    """
    count, is_entry = len(start.rows), np.isfinite(entries.sizes) & (entries.sizes > 0)
    i, j = entries.rows[is_entry], entries.columns[is_entry]
    mantissas, exponents = np.frexp(entries.sizes[is_entry])
    logs = np.log2(mantissas) + (exponents + start.rows[i] + start.columns[j])
    own, other, both = np.append(i, j), np.append(j, i), np.tile(logs, 2)
    shifts = np.full(count, np.nan)
    shifts[i[i == j]] = -logs[i == j] / 2
    for _ in range(_SWEEPS):
        reaches = np.flatnonzero(np.isnan(shifts)[own] & ~np.isnan(shifts)[other])
        if not len(reaches):
            break
        found = _peaks(count, own[reaches], both[reaches] + shifts[other[reaches]])
        shifts[own[reaches]] = -found[own[reaches]]
    if (is_far := np.isnan(shifts)[i] & np.isnan(shifts)[j]).any():
        ones = sp.eye_array(count, format="csr")
        fit = lsqr(ones[i[is_far]] + ones[j[is_far]], -logs[is_far], iter_lim=_FIT_ITERATIONS)[0]
        shifts = np.where(np.isnan(shifts), fit, shifts)
    shifts[np.isnan(shifts)] = 0.0
    for _ in range(_SWEEPS):
        peaks = _peaks(count, own, both + shifts[own] + shifts[other])
        if abs(peaks).max() < 1:
            break
        shifts -= peaks / 2
    rows, columns = _with_strong_pivots(i, j, logs, shifts, shifts)
    return Scales(start.rows + rows, start.columns + columns, start.offsets)


def _peaks(count: int, places: Indices, logs: Array) -> Array:
    """The largest at each place, or 0 if there is none."""
    peaks = np.full(count, -np.inf)
    np.maximum.at(peaks, places, logs)
    return np.where(peaks > -np.inf, peaks, 0.0)


def _along_a_forest(
    count: int, i: Indices, j: Indices, weights: Indices
) -> tuple[Indices, Indices]:
    """Whole numbers x with x[i] + x[j] + weights = 0 on a spanning forest, and each node's root.

    The forest depends on the pattern alone, so x follows a change of units exactly.
    """
    links: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for a, b, weight in zip(i.tolist(), j.tolist(), weights.tolist()):
        links[a].append((b, weight))
        links[b].append((a, weight))
    values, roots = [0] * count, [-1] * count
    for root in range(count):
        if roots[root] < 0:
            roots[root], tree = root, [root]
            for node in tree:
                for other, weight in links[node]:
                    if roots[other] < 0:
                        roots[other], values[other] = root, -weight - values[node]
                        tree.append(other)
    return np.array(values), np.array(roots)


def _with_strong_pivots(i: Indices, j: Indices, logs: Array, *scales: Array) -> Indices:
    """The exponents of the rows and the columns, rounded, and mended if they leave weak pivots.

    A negligible entry, as of a state near zero, drags the scales off those that carry the matrix.
    Then the entries with the largest product become 1, and no other exceeds that (Olschowka and
    Neumaier).
    """
    rounded = np.rint(scales).astype(int)
    logs, count = np.rint(logs + rounded[0, i] + rounded[1, j]), rounded.shape[1]
    if logs.min(initial=0) >= _WEAK_PIVOT:
        return rounded
    # What has been eliminated or pinned has no entries, and needs no pivot.
    empty = np.flatnonzero(np.bincount(np.append(i, j), minlength=count) == 0)
    i, j = (np.append(index, empty).astype(np.int32) for index in (i, j))
    logs = np.append(logs, np.zeros(len(empty)))
    costs, is_strong = logs.max() + 1 - logs, logs >= _WEAK_PIVOT
    strong = sp.csr_array((costs[is_strong], (i[is_strong], j[is_strong])), (count, count))
    whole = sp.csr_array((costs, (i, j)), (count, count))
    if csgraph.structural_rank(strong) == count or csgraph.structural_rank(whole) < count:
        return rounded
    order = csgraph.min_weight_full_bipartite_matching(whole)[1]
    pivots, shifts, row_of = np.zeros(count), np.zeros(count), np.argsort(order)
    pivots[i[order[i] == j]] = logs[order[i] == j]
    while ((raised := _peaks(count, i, logs - pivots[i] + shifts[row_of[j]])) > shifts).any():
        shifts = raised
    return np.asarray(rounded + np.array([-pivots - shifts, shifts[row_of]], int))
