"""The cells that hold given points. Its tolerances are fractions of a cell, in any units."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, Array, Indices

#: A point this far outside a cell is on its border.
_BORDER = 1e-9
#: A curved mesh misses the boundary that it stands for, so a point may be this far outside it.
_CURVED_BORDER = 1e-3
#: A curved cell may bulge this far out of the box around its nodes.
_BULGE = 0.25
#: Newton's method needs a handful of steps from the middle of a valid cell that holds the point.
_MOST_STEPS = 20
#: Among cells that share a point, the first in this direction is taken. No mesh is aligned with it.
_DIRECTION = np.array([1.0, np.pi / 7, np.e / 11])


class Location(NamedTuple):
    """The points that this rank alone evaluates, their owned cells, and their places in those."""

    indices: Indices
    cells: Indices
    reference: Array


def cell_sizes(mesh: Mesh) -> Array:
    """The diagonal of the box around each owned cell."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: _owned_cells(mesh)]]
    return np.asarray(np.linalg.norm(np.ptp(nodes, axis=1), axis=1))


def locate(comm: MPI.Comm, mesh: Mesh, points: Array) -> tuple[Location, Indices]:
    """For n x 3 points that all ranks share; with the indices of those outside. Collective.

    The choice among cells does not depend on the number of ranks.
    """
    is_curved, sizes = mesh.ufl_domain().ufl_coordinate_element().degree > 1, cell_sizes(mesh)
    rounding = NOISE_MARGIN * EPSILON * np.abs(mesh.geometry.x).max(initial=0.0)
    padding = (_BULGE if is_curved else _BORDER) * sizes.max(initial=0.0) + rounding
    owned = np.arange(len(sizes), dtype=np.int32)
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=owned)
    indices, cells = np.zeros((2, 0), dtype=np.int32)
    if len(owned):
        near = geometry.compute_collisions_points(tree, points)
        indices, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    middles = nodes.mean(axis=1)
    scale = sizes[cells, None]
    reference, outside = _pulled_back(
        mesh, (nodes - middles[:, None]) / scale[:, None], (points[indices] - middles) / scale
    )
    outside[outside <= _BORDER + rounding / sizes[cells]] = 0.0
    chosen = np.flatnonzero(outside <= _CURVED_BORDER * is_curved)
    unique = comm.rank + comm.size * np.arange(len(cells), dtype=float)
    for key in outside, middles @ _DIRECTION, unique:
        least = np.full(len(points), np.inf)
        np.minimum.at(least, indices[chosen], key[chosen])
        comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        chosen = chosen[key[chosen] == least[indices[chosen]]]
    location = Location(indices[chosen], cells[chosen], reference[chosen])
    return location, np.flatnonzero(np.isinf(least))


def _owned_cells(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def _pulled_back(mesh: Mesh, nodes: Array, points: Array) -> tuple[Array, Array]:
    """Reference coordinates, and how far outside its cell each point is.

    DOLFINx's own pull-back takes one cell at a time, and raises for a point far outside it.
    """
    element, cell = mesh.ufl_domain().ufl_coordinate_element().basix_element, mesh.basix_cell()
    corners = basix.geometry(cell)
    reference = np.tile(corners.mean(axis=0), (len(points), 1))
    if not len(points):
        return reference, np.zeros(0)
    for _ in range(_MOST_STEPS):
        table = np.einsum("dpn,pnx->pxd", element.tabulate(1, reference)[..., 0], nodes)
        miss = points - table[..., 0]
        step = np.einsum("pdx,px->pd", np.linalg.pinv(table[..., 1:]), miss)
        before, reference = reference, np.clip(reference + step, -1.0, 2.0)
        if np.abs(reference - before).max() <= NOISE_MARGIN * EPSILON:
            break
    normals = basix.cell.facet_outward_normals(cell)
    offsets = (normals * corners[[facet[0] for facet in basix.topology(cell)[-2]]]).sum(axis=1)
    beyond = (reference @ normals.T - offsets).max(axis=1)
    return reference, np.maximum(beyond, np.linalg.norm(miss, axis=1))
