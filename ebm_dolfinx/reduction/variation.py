"""How much each field varies in a run: the measure of a reduced model's errors.

It has the field's own unit, and no background changes it.
"""

import functools
import weakref
from collections.abc import Iterator

import numpy as np

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.system.layout import Layout

#: A field with at most this many unknowns is lumped.
LUMPED = 12
#: A pattern that hardly changes is a background too, so it counts for at most this many changes.
MOST_CHANGES = 2.0
#: But it counts for this fraction of itself, so that a run that stays at rest can be right.
_LEAST_PATTERN = 1e-3
#: A variation below this fraction of a field's own size is lost in the solvers' tolerances.
NEGLIGIBLE = 1e-10

_known: "weakref.WeakKeyDictionary[Layout, Quantities]" = weakref.WeakKeyDictionary()


def variation(size: Array, distance: Array, change: Array) -> Array:
    """From the largest norms of z, of z less the mean of its start, and of z less its start."""
    moved = np.minimum(distance, MOST_CHANGES * change)
    return np.maximum(np.maximum(moved, _LEAST_PATTERN * distance), NEGLIGIBLE * size)


class Quantities:
    """Unknowns with one unit: a field, a part of a mixed one, or an entry of a lumped one.

    Methods are collective, and take owned vectors.

    Attributes:
        labels: The quantity of each owned unknown.
        names, blocks, is_state: For each, its name, its block, and whether that is z1 or z2.
    """

    def __init__(self, layout: Layout):
        self._comm, self._blocks, self._owned = layout.comm, layout.blocks, layout.owned
        self.labels = np.zeros(layout.size, dtype=np.intp)
        self.names, blocks = list[str](), list[int]()
        for i, (block, owned) in enumerate(zip(layout.blocks, layout.owned)):
            counts = layout.sizes_by_rank[:, i]
            own, count = 0 if block.parts is None else block.parts, block.part_count
            if block.separate and block.spaces is not None and counts.sum() <= LUMPED:
                own, count = counts[: layout.comm.rank].sum() + np.arange(block.size), counts.sum()
            self.labels[owned] = len(blocks) + own
            self.names += [f"{block.name}[{n}]" if count > 1 else block.name for n in range(count)]
            blocks += [i] * count
        self.blocks = np.array(blocks)
        self.is_state = np.isin([layout.blocks[i].kind for i in blocks], ("z1", "z2"))

    @classmethod
    def of(cls, layout: Layout) -> "Quantities":
        if layout not in _known:
            _known[layout] = cls(layout)
        return _known[layout]

    def norms(self, *vectors: Array) -> Array:
        """Those of each quantity (columns) of each vector (rows)."""
        squares = [np.bincount(self.labels, vector**2, len(self.names)) for vector in vectors]
        return np.sqrt(total(self._comm, np.array(squares, float)))

    def means(self, vectors: Array) -> Array:
        """Rows in which each value at a node is replaced by the mean of its component."""
        components, counts = self._components
        sums = [np.bincount(components, vector, len(counts)) for vector in vectors]
        means = total(self._comm, np.array(sums, float)) / np.maximum(counts, 1)
        means[:, 0] = 0.0
        return np.asarray(means[:, components])

    def extents(self, vector: Array, start: Array, mean: Array) -> Array:
        """The arguments of `variation`. What is no state has no start to keep, so all changes."""
        norms = self.norms(vector, vector - mean, vector - start)
        norms[2] = np.where(self.is_state, norms[2], norms[1])
        return norms

    @functools.cached_property
    def _components(self) -> tuple[Indices, Array]:
        """The component of each owned unknown, or 0 if it is no nodal value; and their sizes."""
        components, count = np.zeros(len(self.labels), dtype=np.intp), 0
        for count, places in enumerate(self._places_of_components(), 1):
            components[places] = count
        return components, total(self._comm, np.bincount(components, None, count + 1).astype(float))

    def _places_of_components(self) -> Iterator[Indices]:
        for i, (block, owned) in enumerate(zip(self._blocks, self._owned)):
            if block.spaces is None or block.separate:
                yield from (self.labels == label for label in np.flatnonzero(self.blocks == i))
                continue
            for space in block.spaces():
                for component in range(space.width * space.is_nodal):
                    places = space.places[component :: space.width]
                    yield owned.start + places[places < block.size]
