"""Scales for the groups of a matrix that undo the units of the fields."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ebm_dolfinx._types import Array

#: Each sweep halves the logarithm of the imbalance between blocks.
_GROUP_SWEEPS = 8
#: Scales that leave a pivot block below this would make a regular matrix look singular.
_WEAK_PIVOT = 1e-3


def group_scales(sizes: Array) -> tuple[Array, Array]:
    """Scales that bring the blocks near 1, with a result that is the same in any units.

    A least-squares fit of the logarithms (Curtis and Reid) is followed by sweeps that make the
    largest block of each row and column 1.
    """
    count = len(sizes)
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    i, j = np.nonzero(sizes)
    design = np.hstack([np.eye(count)[i], np.eye(count)[j]])
    rows, columns = np.exp(np.linalg.lstsq(design, -np.log(sizes[i, j]))[0]).reshape(2, count)
    for _ in range(_GROUP_SWEEPS):
        scaled = sizes * np.outer(rows, columns)
        peaks = np.array([scaled.max(axis=1), scaled.max(axis=0)])
        rows, columns = np.array([rows, columns]) / np.sqrt(np.where(peaks > 0, peaks, 1.0))
    return _with_strong_pivots(sizes, rows, columns)


def _with_strong_pivots(sizes: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """A negligible block, as of a state near zero, drags the fit off those that carry the matrix.

    Then the blocks with the largest product become 1, and no other exceeds that (Olschowka and
    Neumaier).
    """
    scaled = sizes * np.outer(rows, columns)
    if not (scaled[sizes > 0] < _WEAK_PIVOT).any():
        return rows, columns
    logs = np.log(scaled, out=np.full(scaled.shape, -np.inf), where=scaled > 0)
    try:
        order = linear_sum_assignment(logs, maximize=True)[1]
    except ValueError:
        return rows, columns
    pivots = logs[:, order].diagonal()
    if pivots.min() >= np.log(_WEAK_PIVOT):
        return rows, columns
    beside, shifts = logs[:, order] - pivots[:, None], np.zeros(len(order))
    for _ in order:
        shifts = (beside + shifts).max(axis=1)
    columns = columns.copy()
    columns[order] *= np.exp(shifts)
    return rows * np.exp(-pivots - shifts), columns
