"""Formulas of the step that take NumPy many calls. Their twins are in step.c."""

from ctypes import CFUNCTYPE, c_int, c_void_p

import numpy as np

from ebm_dolfinx._compiled.twins import twinned
from ebm_dolfinx._types import Array, Indices

SAMPLE = CFUNCTYPE(None, c_void_p, c_void_p, c_void_p, c_int, c_void_p, c_int)


@twinned
def end_state(x: Array, tau: float, start: Array, at_end: Array, is_rate: Indices, /) -> Array:
    """The start plus the mean rates times tau, and the polynomial's end for the other entries."""
    return np.where(is_rate, tau * x[0] + start, at_end @ x)


@twinned
def has_fallen(rows: Array, rate: float, least: Array, /) -> bool:
    """Whether the last row is within `least` of `rate` times the greatest of those before."""
    return bool((rows[-1] <= rate * rows[:-1].max(axis=0, initial=0.0) + least).all())


@twinned
def closest(peaks: Array, least: float, /) -> int:
    """Which of the rows after the first has the least sum, relative to the first plus `least`."""
    return int(np.fmin((peaks[1:] / (peaks[0] + least)).sum(axis=1), np.inf).argmin())


@twinned
def least_squares(gram: Array, ridge: float, least: float, /) -> Array | None:
    """The weights of m vectors (columns) that best give some others (rows); None if singular.

    Args:
        gram: The products of the m vectors with themselves, and then with the others.
        ridge, least: The share of the diagonal, and the number, that are added to it.
    """
    count = len(gram)
    try:
        normal = gram[:, :count] + np.diag(ridge * gram.diagonal() + least)
        return np.linalg.solve(normal, gram[:, count:]).T
    except np.linalg.LinAlgError:
        return None


@twinned
def dense_moments(
    by_state: Array, by_effort: Array, table: Array, tau: float, fixed: Array, x: Array, /
) -> Array:
    """The affine part of a slab's residual. The two matrices are given transposed."""
    return np.asarray((tau * table) @ (x @ by_state) + x @ by_effort + fixed)


@twinned
def resting(state: Array, is_rate: Indices, k: int, size: int, /) -> Array:
    """The owned x that keeps a local state as it is."""
    x = np.zeros((k, size))
    x[0] = np.where(is_rate, 0.0, state)[:size]
    return x


@twinned
def stage_solve(inverse: Array, left: Array, right: Array, rhs: Array, /) -> Array:
    """A dense slab's solve for each `rhs` times the weights `right`, combined by `left`."""
    blocks = inverse.reshape(len(left), rhs.shape[-1], len(right), rhs.shape[-1])
    return np.asarray(rhs @ np.einsum("a,aibj,b->ji", left, blocks, right))


@twinned
def entry_product(
    rows: Indices, columns: Indices, values: Array, x: Array, base: Array, /
) -> Array:
    """A matrix of loose entries times each row of x, plus `base`."""
    sums = [np.bincount(rows, values.ravel() * own[columns], base.shape[1]) for own in x]
    return np.asarray(base + sums)


@twinned
def larger_magnitude(first: Array, weight: float, second: Array, other: float, /) -> Array:
    """Of two vectors, each times its weight."""
    return np.asarray(np.maximum(weight * np.abs(first), other * np.abs(second)))


@twinned
def instants(nodes: Array, t: float, tau: float, margin: float, /) -> Array:
    """The times of a slab's nodes, at least `margin` inside it."""
    return np.asarray(t + np.minimum(np.maximum(tau * nodes, margin), tau - margin))


@twinned
def masked(values: Array, factor: float, flags: Indices, plus: float, /) -> Array:
    """The values times a factor where the flags hold, and else zero, `plus` a number."""
    return np.where(flags[: len(values)], factor * values, 0.0) + plus


@twinned
def raise_peaks(peaks: Array, places: Indices, values: Array, /) -> Array:
    """The magnitudes of the values at these places. Lower `peaks` there are raised to them."""
    sizes = np.abs(values[places])
    peaks[places] = np.maximum(peaks[places], sizes)
    return np.asarray(sizes)


@twinned
def scaled_products(rows: Array, count: int, sizes: Array, group: Indices, /) -> Array:
    """Of the first `count` rows with all, each entry divided by the size of its group."""
    scaled = rows / sizes[group]
    return np.asarray(scaled[:count] @ scaled.T)


@twinned
def summed_at(places: Indices, scales: Array, size: int, /, *tables: Array) -> Array:
    """The entries of all tables times their scales, summed by place. Places from `size` on drop."""
    values = np.concatenate(tables, axis=None) * scales
    return np.bincount(places, values, size)[:size].astype(float)


@twinned
def sampled(function: int, plan: int, state: Array, effort: Array, base: Array, /) -> Array:
    """`base` plus what `sample` of kernel_loop.c adds, given its address and that of its plan."""
    state, effort = np.ascontiguousarray(state, float), np.ascontiguousarray(effort, float)
    sums = np.array(base, float, order="C")
    given = state.ctypes.data, effort.ctypes.data, state.shape[1]
    SAMPLE(function)(plan, *given, sums.ctypes.data, sums.shape[1])
    return sums
