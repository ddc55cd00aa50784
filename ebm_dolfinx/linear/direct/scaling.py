"""Scales that make pivots comparable, and the matrix symmetric where signs can."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal import kernels
from ebm_dolfinx.linear.units import Entries, Scales, power_of_two

#: Assembly leaves a symmetric form asymmetric by less than this share of a row.
_ROUND_OFF = 1e-14
#: A run meets only a few patterns of blocks, so what follows from each is kept.
_PATTERNS = 32


class Survey(NamedTuple):
    """What the blocks of a matrix show, by group.

    Attributes:
        sizes: The mean sum of magnitudes in a row of each block.
        signs: For the rows. If any make the matrix symmetric, these do.
        scales: For each label, to undo the units.
    """

    sizes: Array
    signs: Array
    scales: Scales

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.sizes).all())

    def undetermined(self, rows: Indices, columns: Indices) -> Indices:
        """The groups with more unknowns than equations to go round, given how many each has."""
        counts = (tuple(each.tolist()) for each in (rows, columns))
        return _unmatched((self.sizes != 0).tobytes(), *counts)


@functools.lru_cache(maxsize=_PATTERNS)
def _unmatched(pattern: bytes, *counts: tuple[float, ...]) -> Indices:
    rows, columns = np.array(counts)
    count = len(rows)
    is_block = np.frombuffer(pattern, bool).reshape(count, count)
    if (is_block.diagonal() | (columns == 0)).all() and (rows == columns).all():
        return np.zeros(count, bool)
    # A flow from a source through columns and rows to a sink matches as many as can be.
    capacity = np.zeros((2 * count + 2,) * 2, np.int32)
    capacity[-2, :count], capacity[count:-2, -1] = columns, rows
    capacity[:count, count:-2] = is_block.T * (columns[:, None] + 1)
    flow = csgraph.maximum_flow(sp.csr_array(capacity), 2 * count, 2 * count + 1).flow
    spare = sp.csr_array(capacity - flow.toarray() > 0)
    reached = csgraph.breadth_first_order(spare, 2 * count, return_predecessors=False)
    return np.isin(np.arange(count), reached) & (columns > 0)


def survey(matrix: Matrix, unknowns: Unknowns) -> Survey:
    """Collective."""
    count = len(unknowns.layout.group_names)
    sums = np.zeros((2 * count + 1, count))
    _call("sum_blocks", matrix, unknowns.groups, unknowns.probe, count, sums)
    sums[-1] = np.bincount(unknowns.groups[0, unknowns.owned], minlength=count)
    sums, units, entries = total(unknowns.layout.comm, sums), unknowns.units, None
    sizes, products = sums[:count] / np.maximum(sums[-1], 1)[:, None], sums[count:-1]
    if units.has_entries:
        rows, columns = unknowns.labels
        labels = np.repeat(rows, np.diff(matrix.indptr)), columns[matrix.indices]
        entries = Entries(*labels, abs(matrix.data))
    signs = (products > 0).astype(np.int8) - (products < 0)
    return Survey(sizes, _signs((signs * signs.T).tobytes(), count), units.scales(sizes, entries))


def coupled_blocks(matrix: Matrix, unknowns: Unknowns) -> Indices:
    """For each pair of the layout's blocks, whether the matrix is not zero there. Collective."""
    layout, count = unknowns.layout, len(unknowns.layout.blocks)
    labels, sums = np.empty((2, unknowns.size), np.int32), np.zeros((2, count, count))
    for i in range(count):
        labels[:, layout.owned[i]] = labels[:, layout.ghosted[i]] = i
    _call("sum_blocks", matrix, labels, unknowns.probe, count, sums)
    return np.asarray(total(layout.comm, sums[0]) != 0)


def balanced(matrix: Matrix, unknowns: Unknowns, blocks: Survey) -> tuple[Array, bool]:
    """Scales for the rows and the columns, and whether the result is symmetric. Collective."""
    scales = blocks.scales.symmetric.at(*unknowns.labels)
    scales[0] *= blocks.signs[unknowns.groups[0]]
    sums, asymmetry = _line_sums(matrix, unknowns, scales)
    sums[:] = sums.mean(axis=0)
    is_symmetric = not anywhere(unknowns.layout.comm, (abs(asymmetry) > _ROUND_OFF * sums).any())
    if not is_symmetric:
        scales = blocks.scales.at(*unknowns.labels)
        sums, _ = _line_sums(matrix, unknowns, scales)
    # Cells and coefficients may differ widely in size within a field.
    sums = np.array([unknowns.with_ghosts(unknowns.summed(line)) for line in sums])
    return scales / power_of_two(np.sqrt(np.where(sums > 0, sums, 1.0))), is_symmetric


def _line_sums(matrix: Matrix, unknowns: Unknowns, scales: Array) -> tuple[Array, Any]:
    sums, asymmetry = np.zeros_like(scales), np.zeros(unknowns.size, matrix.dtype)
    _call("sum_lines", matrix, scales, unknowns.probe, sums, asymmetry)
    return sums, asymmetry


def _call(name: str, matrix: Matrix, *arguments: Any) -> None:
    arrays = matrix.indptr, matrix.indices, matrix.data
    kernels.numeric(kernels.kind_of(matrix)).call(name, matrix.shape[0], *arrays, *arguments)


@functools.lru_cache(maxsize=_PATTERNS)
def _signs(pattern: bytes, count: int) -> Array:
    """r couples two fields symmetrically and j skewly, so signs are the only scales to look for."""
    relative, signs = np.frombuffer(pattern, np.int8).reshape(count, count), np.zeros(count)
    while not signs.all():
        links: Indices = np.argwhere(np.outer(signs, signs == 0) * relative)
        if len(links):
            known, new = links[0]
            signs[new] = signs[known] * relative[known, new]
        else:
            signs[np.argmin(signs != 0)] = 1.0
    return signs
