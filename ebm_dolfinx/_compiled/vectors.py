"""Maxima, sums and tables of vectors, each in one pass. Their twins are in vectors.c."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.twins import twinned
from ebm_dolfinx._types import Array, Indices


@twinned
def greatest(values: Array, /) -> float:
    """The largest entry; infinite if there is a NaN, and 0 if none is positive."""
    value = float(np.max(values, initial=0.0))
    return value if value == value else np.inf


@twinned
def is_finite(values: Array, /) -> bool:
    return bool(np.isfinite(values).all())


@twinned
def is_zero(values: Array, /) -> bool:
    return not values.any()


@twinned
def inner(first: Array, second: Array, /) -> float:
    """The sum of the products of all their entries."""
    return float(np.vdot(first, second))


@twinned
def group_peaks(runs: Indices, count: int, weights: Array | None, /, *vectors: Array) -> Array:
    """The largest magnitude in each of `count` groups (columns) of each argument (rows).

    Args:
        runs: The start, the end and the group of each stretch of entries. They follow each other.
        weights: A factor for each entry.
    """
    peaks = np.zeros((len(vectors), count))
    for own, vector in zip(peaks, vectors if len(runs) else ()):
        rows = np.atleast_2d(vector)[:, : runs[-1, 1]]
        by_entry = np.abs(rows if weights is None else rows * weights).max(axis=0, initial=0.0)
        np.maximum.at(own, runs[:, 2], np.maximum.reduceat(by_entry, runs[:, 0]))
    return peaks


@twinned
def combined(table: Array, rows: Array, factor: float = 1.0, base: Array | None = None, /) -> Array:
    """`factor * table @ rows`, plus a `base` of one row or of all. A flat table gives one row."""
    sums = (factor * table) @ rows
    return sums if base is None else sums + base


@twinned
def selected(rows: Array, places: Indices, /) -> Array:
    """These columns."""
    return rows.take(places, axis=1)


@twinned
def scattered(rows: Array, places: Indices, width: int, /) -> Array:
    """Rows of zeros with these in some of their columns."""
    table = np.zeros((len(rows), width))
    table[:, places] = rows
    return table


@twinned
def csr_product(starts: Indices, columns: Indices, values: Array, vectors: Array, /) -> Array:
    """A matrix in compressed rows with 32-bit indices, times each row of `vectors`."""
    matrix = sp.csr_array((values, columns, starts), (len(starts) - 1, vectors.shape[1]))
    return np.ascontiguousarray((matrix @ vectors.T).T)


@twinned
def tabulated(
    function: Callable[..., Any], shape: tuple[int, ...], fit: Callable[..., Array], /, *lists: Any
) -> Array:
    """A flat row of the function's values for each set of arguments, one from each of the lists.

    Args:
        fit: Is given a value and its arguments. It makes doubles of this shape of it, or raises.
    """
    table = np.empty((len(lists[0]), int(np.prod(shape))))
    for row, arguments in zip(table, zip(*lists)):
        row[:] = fit(function(*arguments), *arguments).ravel()
    return table
