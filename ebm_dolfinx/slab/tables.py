"""Legendre polynomials on [0, 1], orthonormal, and the small tables made from them.

A slab's unknown x has k Legendre coefficients. Its state is z(s) = z(0) + tau * integral of x.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._types import Array

MAX_DEGREE = 10
#: So many numbers at each of a few nodes cost little more than the call that finds them.
_FEW = 10_000


def polynomials(count: int, nodes: Array) -> Array:
    """The first `count` polynomials (columns) at the nodes (rows)."""
    return np.asarray(
        legendre.legvander(2 * nodes - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)
    )


@functools.cache
def integration(k: int) -> Array:
    """Maps k coefficients to the k + 1 of the integral from 0."""
    matrix, i = np.zeros((k + 1, k)), np.arange(1, k + 1)
    matrix[0, 0] = 0.5
    matrix[i, i - 1] = 0.5 / np.sqrt(4 * i**2 - 1)
    matrix[i[:-1] - 1, i[:-1]] = -matrix[i[:-1], i[:-1] - 1]
    return matrix


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule with the tables that lead to its nodes and back.

    Attributes:
        value, integral: Map coefficients to x, and to its integral, at the nodes.
        moments: Maps values at the nodes to coefficients.
    """

    nodes: Array
    weights: Array
    value: Array
    integral: Array
    moments: Array

    @functools.cached_property
    def reaches_an_end(self) -> bool:
        return bool(self.nodes[0] == 0 or self.nodes[-1] == 1)


def rule_at(k: int, nodes: Array, weights: Array) -> Rule:
    value = polynomials(k, nodes)
    integral = polynomials(k + 1, nodes) @ integration(k)
    return Rule(nodes, weights, value, integral, np.ascontiguousarray(value.T * weights))


@functools.cache
def gauss(k: int, points: int) -> Rule:
    nodes, weights = legendre.leggauss(points)
    return rule_at(k, (nodes + 1) / 2, weights / 2)


@functools.cache
def radau(k: int) -> Rule:
    """k nodes, the last of which is 1."""
    series = np.append(np.zeros(k - 1), [-1.0, 1.0])
    nodes = np.sort(legendre.legroots(series).real)
    nodes -= legendre.legval(nodes, series) / legendre.legval(nodes, legendre.legder(series))
    nodes = np.append((nodes[:-1] + 1) / 2, 1.0)
    return rule_at(k, nodes, np.linalg.solve(polynomials(k, nodes).T, np.eye(k)[0]))


@functools.cache
def lobatto(k: int, points: int) -> Rule:
    inner = scipy.special.roots_jacobi(points - 2, 1, 1)[0]
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    weights = 1 / (points * (points - 1) * scipy.special.eval_legendre(points - 1, nodes) ** 2)
    return rule_at(k, (nodes + 1) / 2, weights)


@functools.lru_cache(maxsize=256)
def damped(rule: Rule, share: float) -> Rule:
    """The rule that takes this share of an integral by Radau's nodes, and the rest by its own."""
    k = len(rule.moments)
    if share in (0, 1):
        return radau(k) if share else rule
    weights = np.append((1 - share) * rule.weights, share * radau(k).weights)
    return rule_at(k, np.append(rule.nodes, radau(k).nodes), weights)


@functools.cache
def ends(k: int, count: int = 2) -> Rule:
    """The start, and then the end."""
    return rule_at(k, np.array([0.0, 1.0])[:count], np.full(count, 1 / count))


def panels(k: int, gap: float, size: int) -> Iterator[Rule]:
    """A composite Gauss rule whose nodes are at most `gap` apart, in pieces that fit the memory.

    Args:
        size: How many numbers the caller finds at each node, on all ranks together.
    """
    rule = gauss(k, k + 1)
    count, together = max(1, math.ceil(np.diff(rule.nodes).max() / gap)), _FEW // size + 1
    for first in range(0, count, together):
        yield rule if count == 1 else _panels(k, count, first, min(first + together, count))


@functools.lru_cache(maxsize=256)
def _panels(k: int, count: int, first: int, end: int) -> Rule:
    rule, starts = gauss(k, k + 1), np.arange(first, end)
    nodes, weights = np.add.outer(starts, rule.nodes), np.tile(rule.weights, len(starts))
    return rule_at(k, nodes.ravel() / count, weights / count)


@functools.cache
def differentiation(k: int, points: int) -> Array:
    """Maps values at 0, at the Gauss nodes and at 1 to the k coefficients of the derivative."""
    rule = gauss(k, points)
    scale = np.sqrt(2 * np.arange(k) + 1)
    slopes = 2 * legendre.legval(2 * rule.nodes - 1, legendre.legder(np.diag(scale)))
    first, last = ends(k).value
    return np.column_stack([-first, -slopes * rule.weights, last])


@functools.lru_cache(maxsize=64)
def extrapolation(k: int, count: int, ratio: float) -> tuple[Array, Array]:
    """Maps from `count` coefficients to the next slab, which is `ratio` times as long.

    Those of the first kind give its k coefficients, and the others its end. The first of each
    repeats the slab. Each further one takes one more term of the Taylor series at the end.
    """
    maps = combined(ratio ** _powers(count), _partial_sums(k, count)).reshape(-1, k + 1, count)
    return maps[:, :k], maps[:, k]


def restriction(k: int, count: int, ratio: float) -> Array:
    """The map to the same polynomial on a slab from the same start."""
    return np.asarray(_taylor_terms(count, 0.0)[:k].dot(ratio ** _powers(count)))


@functools.cache
def _partial_sums(k: int, count: int) -> Array:
    """A row for each power of the ratio, and a column for each entry of `extrapolation`."""
    sums = _taylor_terms(count, 1.0)[:k] * np.tri(count + 1, count, -1)[:, None, None]
    sums[0, :, :, 0] = np.eye(k, count)
    at_end = np.einsum("i,tijp->tjp", ends(k).value[1], sums)
    return np.concatenate([sums, at_end[:, None]], axis=1).reshape(-1, count).T.copy()


@functools.cache
def _powers(count: int) -> Array:
    return np.arange(float(count))


@functools.cache
def _taylor_terms(k: int, node: float) -> Array:
    """Of the series at this node, along the last axis."""
    rule, series = gauss(k, k), np.diag(np.sqrt(2 * np.arange(k) + 1))
    slopes = [legendre.legval(2 * node - 1, legendre.legder(series, m, 2)) for m in range(k)]
    powers = [rule.moments @ rule.nodes**m / math.factorial(m) for m in range(k)]
    return np.einsum("mi,mj->ijm", powers, slopes, order="C")
