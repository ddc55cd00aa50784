"""The rows and columns of a rank's share of a matrix."""

import math
from typing import Any

import numpy as np

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Indices
from ebm_dolfinx.linear.units import Units
from ebm_dolfinx.system.layout import Layout


class Unknowns:
    """Several copies of a layout's local unknowns, laid end to end. All methods are collective.

    Attributes:
        owned: Where those of an owned vector, with its copies end to end, lie among them.
        labels, groups: The unit and the group of each row, and those of each column.
        nodes: Unknowns at one node of the mesh have the same number.
        alike: For each block, the first one on the same nodes.
        probe: Random numbers, of either sign and near 1 in size, on which the ranks agree.
    """

    def __init__(self, layout: Layout, copies: int = 1):
        self.layout, self.copies, self.size = layout, copies, copies * layout.local_size
        first = layout.local_size * np.arange(copies)[:, None]
        self.owned = (first + np.arange(layout.size)).ravel()
        self.units = Units(layout)
        self.labels = np.tile(self.units.labels, (2, copies))
        self.groups = self.units.groups[self.labels]
        probe = np.random.default_rng(layout.comm.rank).uniform(0.5, 1.5, len(self.owned))
        probe[1::3] *= -1
        self.probe = self.with_ghosts(probe)
        blocks = range(len(layout.blocks))
        self.alike = [next(j for j in blocks if _share_nodes(layout, i, j)) for i in blocks]
        nodes = np.zeros(layout.local_size, dtype=np.intp)
        for i, block in enumerate(layout.blocks):
            members = layout.indices(i)
            nodes[members] = layout.indices(self.alike[i])[
                np.arange(len(members)) // block.width * layout.blocks[self.alike[i]].width
            ]
        self.nodes: Indices = np.tile(nodes, copies)

    def space(self, block: int) -> tuple[int, int]:
        """The same for blocks whose unknowns correspond one to one."""
        return self.alike[block], self.layout.blocks[block].width

    def with_ghosts(self, owned: Any) -> Any:
        return self._exchange(self.layout.with_ghosts, owned)

    def summed(self, local: Any) -> Any:
        return self._exchange(self.layout.summed, local)

    def _exchange(self, exchange: Any, vector: Any) -> Any:
        if self.layout.comm.size == 1:
            return vector
        shape = vector.shape[:-1]
        rows = vector.reshape(math.prod(shape) * self.copies, vector.shape[-1] // self.copies)
        if vector.dtype != complex:
            rows = exchange(rows)
        else:
            real, imaginary = np.split(exchange(np.vstack([rows.real, rows.imag])), 2)
            rows = real + 1j * imaginary
        return rows.reshape(*shape, self.copies * rows.shape[1])


def _share_nodes(layout: Layout, i: int, j: int) -> bool:
    if i == j:
        return True
    one, other = layout.blocks[i], layout.blocks[j]
    if (layout.sizes_by_rank[:, i] * other.width != layout.sizes_by_rank[:, j] * one.width).any():
        return False
    ghosts = [block.ghosts[:: block.width] // block.width for block in (one, other)]
    return not anywhere(layout.comm, not np.array_equal(ghosts[0], ghosts[1]))
