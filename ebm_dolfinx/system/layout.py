"""Where each unknown sits in a vector, and which rank owns it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import common, la

from ebm_dolfinx._compiled.vectors import greatest, group_peaks
from ebm_dolfinx._parallel import largest, private
from ebm_dolfinx._types import Array, Indices, Matrix

Kind = Literal["z1", "z2", "z3", "effort"]


def _no_indices() -> Indices:
    return np.zeros(0, dtype=np.int64)


class Auxiliary(NamedTuple):
    """A map from a nodal space of this width: its owned rows, with global columns."""

    rows: Matrix
    owned_columns: int
    width: int


class Space(Protocol):
    """What multigrid needs to know of a group of unknowns.

    Attributes:
        places: The owned ones within their block, node by node, `width` to a node.
        ranks: How many ranks share its mesh.
        is_nodal, has_curl: Whether it holds values at points, and whether it lies in H(curl).
    """

    places: Indices
    width: int
    ranks: int
    is_nodal: bool
    has_curl: bool

    @property
    def rigid_motions(self) -> Array | None:
        """An owned row for each, if it could hold a displacement."""

    @property
    def auxiliary(self) -> tuple[Auxiliary, Auxiliary]:
        """In H(curl), the discrete gradient and the interpolation of vectors. Collective."""


@dataclass(frozen=True, eq=False)
class Block:
    """The unknowns of one field, or of the effort of a z2 field, on this rank.

    Attributes:
        size: How many this rank owns.
        ghosts: Global numbers, within the block, of those it reads but does not own.
        width: Unknowns per mesh node.
        parts: For a mixed space, the sub-space of each owned unknown.
        separate: Whether each unknown is a quantity of its own, as in a lumped or matrix field.
        spaces: Gives the space of each part, if the block has a mesh. Collective.
        preconditioner: Gives this rank's share of the user's matrix to build its multigrid on, in
            the block's own order, or None. Collective.
    """

    name: str
    kind: Kind
    size: int
    ghosts: Indices = field(default_factory=_no_indices)
    width: int = 1
    parts: Indices | None = None
    part_count: int = 1
    separate: bool = False
    spaces: Callable[[], list[Space]] | None = None
    preconditioner: Callable[[], Matrix | None] | None = None


def unique_names(names: Iterable[str]) -> list[str]:
    """The names, with a number after each repetition."""
    unique: list[str] = []
    for name in names:
        candidate, count = name, 1
        while candidate in unique:
            count += 1
            candidate = f"{name}_{count}"
        unique.append(candidate)
    return unique


def shared_block(comm: MPI.Comm, name: str, kind: Kind, size: int) -> Block:
    """A small block that rank 0 owns and every rank reads."""
    return Block(name, kind, size) if comm.rank == 0 else Block(name, kind, 0, np.arange(size))


class Layout:
    """Blocks laid end to end: all owned unknowns first, then all ghosts.

    A *group* is a set of unknowns with one physical unit: a block, or a part of a mixed one.
    Sizes and errors are always judged group by group.

    Attributes:
        neighbours: The ranks that own this rank's ghosts, and those that read its unknowns.
    """

    def __init__(self, comm: MPI.Comm, blocks: Sequence[Block], dimension: int = 2):
        """Collective. `dimension` tells how factors fill in: the mesh's, or 0 if all is dense."""
        self.comm = comm = private(comm)
        self.blocks = tuple(blocks)
        self.dimension = dimension
        sizes = np.array([block.size for block in blocks], dtype=np.int64)
        starts = np.concatenate([[0], np.cumsum(sizes)])
        self.size = int(starts[-1])
        ghost_starts = self.size + np.cumsum([0] + [len(block.ghosts) for block in blocks])
        self.local_size = int(ghost_starts[-1])
        self.owned = [slice(int(a), int(b)) for a, b in zip(starts, starts[1:])]
        self.ghosted = [slice(int(a), int(b)) for a, b in zip(ghost_starts, ghost_starts[1:])]

        self.sizes_by_rank = np.array(comm.allgather(sizes))
        self.global_size = int(self.sizes_by_rank.sum())
        self.offset = int(self.sizes_by_rank[: comm.rank].sum())
        self.neighbours: tuple[list[int], list[int]] = [], []
        self._index_map = self._create_index_map() if comm.size > 1 else None
        self._buffers: dict[int, Any] = {}
        self.differential = self.mask("z1", "z2")
        self._find_groups()

    def indices(self, block: int) -> Indices:
        """Positions of a block's owned and ghost unknowns, in the block's own order."""
        parts = self.owned[block], self.ghosted[block]
        return np.concatenate([np.arange(part.start, part.stop) for part in parts])

    def mask(self, *kinds: Kind) -> Indices:
        """Which local unknowns belong to blocks of these kinds."""
        mask = np.zeros(self.local_size, dtype=bool)
        for i, block in enumerate(self.blocks):
            mask[self.owned[i]] = mask[self.ghosted[i]] = block.kind in kinds
        return mask

    def with_ghosts(self, owned: Array) -> Array:
        """Extend one or several vectors by their ghost values. Collective."""
        if self._index_map is None:
            return owned
        vector, table = self._buffer(owned)
        table[self._shared] = np.atleast_2d(owned)[:, self._shared].T
        vector.scatter_forward()
        ghosts = table[self.size :].T.reshape(*owned.shape[:-1], self.local_size - self.size)
        return np.concatenate([owned, ghosts], axis=-1)

    def summed(self, local: Array) -> Array:
        """Add the ghost entries of one or several vectors to their owners'. Collective."""
        if self._index_map is None:
            return local
        vector, table = self._buffer(local)
        table[self._shared] = 0.0
        table[self.size :] = np.atleast_2d(local)[:, self.size :].T
        vector.scatter_reverse(la.InsertMode.add)
        owned = local[..., : self.size].copy()
        np.atleast_2d(owned)[:, self._shared] += table[self._shared].T
        return owned

    def peaks(self, *vectors: Array, weights: Array | None = None) -> Array:
        """The largest magnitude in each group (columns) of each argument (rows). Collective.

        Args:
            weights: A factor for each owned unknown.
        """
        return largest(self.comm, group_peaks(self._runs, len(self.group_names), weights, *vectors))

    def weighted_peak(self, vectors: Array, weights: Array) -> float:
        """The greatest of the weighted `peaks`; infinite if there is a NaN. Collective."""
        return greatest(self.peaks(vectors, weights=weights))

    def bounds(self, vector: Array) -> tuple[Array, Array]:
        """The least and the greatest value in each group. Collective."""
        found = np.full((2, len(self.group_names)), -np.inf)
        if self.size:
            starts, groups, values = self._runs[:, 0], self._runs[:, 2], vector[: self.size]
            np.maximum.at(found[0], groups, -np.minimum.reduceat(values, starts))
            np.maximum.at(found[1], groups, np.maximum.reduceat(values, starts))
        low, high = largest(self.comm, found)
        return -low, high

    def _find_groups(self) -> None:
        self.group_names: list[str] = []
        self.group = np.zeros(self.size, dtype=np.intp)
        kinds: list[Kind] = []
        for block, owned in zip(self.blocks, self.owned):
            self.group[owned] = len(kinds) + (0 if block.parts is None else block.parts)
            kinds += [block.kind] * block.part_count
            self.group_names += [
                block.name if block.part_count == 1 else f"{block.name}[{part}]"
                for part in range(block.part_count)
            ]
        self.differential_groups = np.isin(kinds, ("z1", "z2"))
        counts = [block.part_count for block in self.blocks]
        self.block_of_group = np.repeat(np.arange(len(counts)), counts)
        self.separate_groups = np.repeat([block.separate for block in self.blocks], counts)
        # The start, the end and the group of each stretch of owned unknowns of one group.
        edges = np.flatnonzero(np.diff(self.group, prepend=-1, append=-1))
        self._runs = np.column_stack([edges[:-1], edges[1:], self.group[edges[:-1]]])

    def _create_index_map(self) -> Any:
        sizes = self.sizes_by_rank
        first_in_block = np.cumsum(sizes, axis=0) - sizes
        first_in_layout = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        ghosts, owners = [], []
        for i, block in enumerate(self.blocks):
            owner = np.searchsorted(np.cumsum(sizes[:, i]), block.ghosts, side="right")
            ghosts.append(block.ghosts - first_in_block[owner, i] + first_in_layout[owner, i])
            owners.append(owner)
        index_map = common.IndexMap(
            self.comm,
            self.size,
            np.concatenate(ghosts).astype(np.int64),
            np.concatenate(owners).astype(np.int32),
            tag=1,
        )
        readers = la.vector(index_map)
        readers.array[self.size :] = 1.0
        readers.scatter_reverse(la.InsertMode.add)
        self._shared = np.flatnonzero(readers.array[: self.size])
        read = np.unique(index_map.owners).tolist()
        graph = MPI.Intracomm(self.comm).Create_dist_graph([self.comm.rank], [len(read)], read)
        self.neighbours = read, sorted(graph.Get_dist_neighbors()[0])
        graph.Free()
        return index_map

    def _buffer(self, vectors: Array) -> tuple[Any, Array]:
        # All rows travel in one message to each neighbour.
        count = 1 if vectors.ndim == 1 else len(vectors)
        if count not in self._buffers:
            self._buffers[count] = la.vector(self._index_map, count)
        vector = self._buffers[count]
        return vector, vector.array.reshape(-1, count)
