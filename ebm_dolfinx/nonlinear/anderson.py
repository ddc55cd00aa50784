"""Anderson mixing, which speeds up an iteration with a stale or approximate Jacobian."""

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._compiled.step import least_squares
from ebm_dolfinx._compiled.vectors import combined, is_finite
from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array

#: How many iterates are combined. More cost memory, and old ones no longer fit the Jacobian.
_DEPTH = 8
#: Keeps the normal equations regular when the corrections are nearly parallel.
_RIDGE = 1e-10


class Anderson:
    """Combines the last few iterates so that the weighted correction is least."""

    def __init__(self, comm: MPI.Comm, size: int, depth: int = _DEPTH):
        self._comm, self._depth = comm, depth
        self._correction_changes = np.empty((depth, size))
        self._iterate_changes = np.empty((depth, size))
        self._gram = np.zeros((depth, depth))
        self.restart(np.ones(1))

    def restart(self, weights: Array) -> None:
        self._weights, self._count = weights, 0
        self._last: tuple[Array, Array] | None = None

    def next(self, moved: Array, correction: Array) -> Array:
        """The next iterate, given the last one `moved` by its correction. Collective."""
        plain, weighted = moved.ravel(), (correction * self._weights).ravel()
        last, self._last = self._last, (plain, weighted)
        if last is None:
            return moved
        slot, self._count = self._count % self._depth, self._count + 1
        used = min(self._count, self._depth)
        changes = self._correction_changes[:used]
        np.subtract(plain, last[0], out=self._iterate_changes[slot])
        np.subtract(weighted, last[1], out=changes[slot])
        column, rhs = total(self._comm, np.array([changes @ changes[slot], changes @ weighted]))
        self._gram[slot, :used] = self._gram[:used, slot] = column
        gram = np.concatenate([self._gram[:used, :used], rhs[:, None]], axis=1)
        mixture = least_squares(gram, _RIDGE, 0.0)
        if mixture is None or not is_finite(mixture):
            self._count = 0
            return moved
        return combined(mixture, self._iterate_changes[:used], -1.0, plain).reshape(moved.shape)
