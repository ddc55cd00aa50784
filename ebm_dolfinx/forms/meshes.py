"""How the cells of two meshes correspond."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Indices


def numbered_alike(comm: MPI.Comm, first: Any, second: Any) -> bool:
    """Whether two C++ topologies have the same cells on each rank. Collective."""
    if first is second:
        return True
    cells = [topology.connectivity(topology.dim, 0).array for topology in (first, second)]
    return not anywhere(comm, first.cell_type != second.cell_type or not np.array_equal(*cells))


def matching_cells(
    comm: MPI.Comm, own: Any, other: Any, cells: Indices, entity_maps: Sequence[Any]
) -> Indices | None:
    """These cells of one C++ mesh in another, or -1; None if they are unrelated. Collective."""
    mapped = _along_maps(own.topology, other.topology, cells, entity_maps)
    if mapped is not None or not numbered_alike(comm, own.topology, other.topology):
        return mapped
    return None if anywhere(comm, not np.array_equal(own.geometry.x, other.geometry.x)) else cells


def _along_maps(own: Any, other: Any, cells: Indices, maps: Sequence[Any]) -> Indices | None:
    if own is other:
        return cells
    for entity_map in maps:
        ends = entity_map._cpp_object.sub_topology, entity_map._cpp_object.topology
        for inverse in (False, True):
            if ends[inverse] is own and ends[0].dim == ends[1].dim:
                mapped = np.full(len(cells), -1, dtype=np.int32)
                mapped[cells >= 0] = entity_map.sub_topology_to_topology(cells[cells >= 0], inverse)
                rest = [each for each in maps if each is not entity_map]
                if (found := _along_maps(ends[not inverse], other, mapped, rest)) is not None:
                    return found
    return None
