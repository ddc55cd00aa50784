"""A kernel between two sparse maps, in one call of C. On small systems NumPy's calls cost more."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ebm_dolfinx._compiled.step import sampled
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms.kernel_loop import Loops


class SparseMap(NamedTuple):
    """Adds `factors` times the entries `sources` of one vector to the `targets` of another."""

    targets: Indices
    sources: Indices
    factors: Array

    @classmethod
    def of(cls, matrix: Array, sources: Indices, targets: Indices) -> "SparseMap":
        """From a matrix with a row for each source and a column for each target."""
        rows, columns = np.nonzero(matrix)
        return cls(targets[columns], sources[rows], matrix[rows, columns])

    @classmethod
    def joined(cls, maps: Sequence["SparseMap"]) -> "SparseMap":
        empty = cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        return cls(*map(np.concatenate, zip(empty, *maps)))


def projection(weights: Array, bases: Sequence[Array]) -> SparseMap:
    """From the element tensors of all entities to their weighted sum in the modes of `bases`."""
    parts = []
    for entity, weight in enumerate(weights):
        targets, sources, factors = np.array([0]), np.array([entity]), np.array([weight])
        for basis in bases:
            dofs, modes = np.nonzero(basis[entity])
            targets = np.add.outer(targets * basis.shape[2], modes).ravel()
            sources = np.add.outer(sources * basis.shape[1], dofs).ravel()
            factors = np.outer(factors, basis[entity, dofs, modes]).ravel()
        parts.append(SparseMap(targets, sources, factors))
    return SparseMap.joined(parts)


class FusedKernel:
    """The arguments of `sample` in kernel_loop.c.

    Args:
        entities: A `packed`, with room for as many points as each call has.
        fixed: The coefficients where all unknowns are zero.
    """

    def __init__(
        self,
        loops: Loops,
        entities: Any,
        fixed: Array,
        by_state: SparseMap,
        by_effort: SparseMap,
        to_result: SparseMap,
    ):
        self._pointer = loops.ffi.from_buffer
        self._kept: list[Any] = [entities]
        maps = [self._described(*entries) for entries in (by_state, by_effort, to_result)]
        self._plan = loops.ffi.new("fused *", [entities, self._held("double[]", fixed), *maps])
        self._addresses = [
            int(loops.ffi.cast("uintptr_t", p)) for p in (loops.lib.sample, self._plan)
        ]

    def added_to(self, base: Array, state: Array, effort: Array) -> Array:
        """All three have a row for each point."""
        function, plan = self._addresses
        return sampled(function, plan, state, effort, base)

    def _described(self, targets: Indices, sources: Indices, factors: Array) -> list[Any]:
        indices = (self._held("int32_t[]", a.astype(np.int32)) for a in (targets, sources))
        return [len(factors), *indices, self._held("double[]", factors)]

    def _held(self, kind: str, array: Any) -> Any:
        self._kept.append(self._pointer(kind, np.ascontiguousarray(array)))
        return self._kept[-1]
