"""A sampled j, made exactly skew."""

import math

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.system.protocol import Operator, Points, Slope


class SkewTerm:
    """The terms of j, less d <j(e), e> / <d, e> with d = metric * e, on dense coordinates.

    A j may be skew only as a sum over all cells. The correction is no larger than the error of
    the cubature, and vanishes where the sampled j is skew already. The matrices of j stay
    outside, where the solver can judge their round-off.
    """

    def __init__(self, operator: Operator, metric: Array):
        self._affine = Operator(operator.by_state, operator.by_effort, operator.load)
        self._sampled, self._metric = Operator(terms=operator.terms), metric
        self.degree = max((term.degree for term in operator.terms), default=math.inf)

    def values(self, points: Points) -> Array:
        values = self._sampled.values(points)
        direction, share, _ = self._correction(points.effort, values + self._affine.values(points))
        return np.asarray(values - share * direction)

    def slopes(self, points: Points) -> list[Slope]:
        affine, (count, size) = self._affine, points.effort.shape
        matrices = np.zeros((2, count, size, size))
        for slope in (slope for term in self._sampled.terms for slope in term.slopes(points)):
            matrices[int(slope.by_state), :, slope.rows, slope.columns] += slope.values.T
        values = self._sampled.values(points) + affine.values(points)
        direction, share, inverse = self._correction(points.effort, values)
        gradients = np.einsum("qi,wqij->wqj", points.effort, matrices)
        for gradient, constant in zip(gradients, (affine.by_effort, affine.by_state)):
            gradient += 0.0 if constant is None else points.effort @ constant
        gradients[0] += values - 2 * share * direction
        matrices -= (inverse * direction)[:, :, None] * gradients[:, :, None, :]
        matrices[0] -= share[:, :, None] * np.diag(self._metric)
        pattern = np.divmod(np.arange(size**2), size)
        return [Slope(bool(i), *pattern, m.reshape(count, -1)) for i, m in enumerate(matrices)]

    def _correction(self, effort: Array, values: Array) -> tuple[Array, Array, Array]:
        direction = self._metric * effort
        square = (direction * effort).sum(axis=1, keepdims=True)
        inverse = 1 / np.where(square > 1e-290, square, np.inf)
        return direction, inverse * (values * effort).sum(axis=1, keepdims=True), inverse
