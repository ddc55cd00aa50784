"""Finds the boundary facets that lie a period apart, and pairs their vertices."""

import itertools
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, largest, route, shared_errors
from ebm_dolfinx._types import Array, Indices

#: Points this close, in units of the shortest cell, are one: mesh files often keep few digits.
_COINCIDENT = 1e-5
#: Coordinates carry up to this many roundings from the mesh's construction.
_ROUNDINGS = 16
#: Normals with a greater product, an angle below 25 degrees, point the same way.
_PARALLEL = 0.9


class _Facets(NamedTuple):
    """Boundary facets, a row each.

    Attributes:
        vertices: Their global numbers.
        nodes: The coordinates of all geometry nodes, the vertices first.
        normal: Outward, of unit length.
        depth: How far the middle of the facet's cell lies behind it.
    """

    vertices: Indices
    nodes: Array
    middle: Array
    normal: Array
    depth: Array

    def subset(self, rows: Indices) -> "_Facets":
        return _Facets(*(column[rows] for column in self))


def paired_vertices(
    comm: MPI.Comm, mesh: Mesh, vertices: Indices, shifts: Array
) -> tuple[Indices, float]:
    """Pairs of vertices that become one, and the distance within which points do. Collective.

    Args:
        vertices: The global numbers of those of each owned cell.
    """
    facets = _boundary(mesh, vertices)
    extent, nearest = largest(
        comm, np.array([abs(facets.nodes).max(initial=0), -facets.depth.min(initial=np.inf)])
    )
    rounding = _ROUNDINGS * float(np.finfo(mesh.geometry.x.dtype).eps) * extent
    tolerance = max(-_COINCIDENT * nearest, rounding)
    periods = _periods(shifts, tolerance)
    is_paired, is_used = np.zeros(len(facets.depth), bool), np.zeros(len(shifts), bool)
    pairs = [np.zeros((0, 2), np.int64)]
    for period, terms in periods:
        rows, images = _arrivals(comm, facets, period, np.full(len(is_paired), tolerance))
        with shared_errors(comm):
            pairs.append(_pairs(facets.subset(rows), images, period, tolerance))
        is_paired[rows] = True
        is_used |= terms & anywhere(comm, len(rows))
    if not is_used.all():
        x = mesh.geometry.x[:, : mesh.geometry.dim].astype(float)
        widths = largest(comm, np.array([x, -x]).max(axis=1, initial=-np.inf)).sum(axis=0)
        raise EBMError(
            f"The sides of the mesh do not match: no boundary facet lies the shift "
            f"{as_text(shifts[~is_used][0])} from another. A shift must lead from one side to the "
            f"opposite one, and both must be meshed alike. The mesh measures {as_text(widths)}."
        )
    for period, _ in periods:
        _refuse_near_misses(comm, facets.subset(np.flatnonzero(~is_paired)), period)
    return np.vstack(pairs), tolerance


def as_text(point: Array) -> str:
    return "[" + ", ".join(f"{coordinate + 0:.10g}" for coordinate in point) + "]"


def cells_at_facets(mesh: Mesh) -> tuple[Indices, Indices]:
    """For each facet of each owned cell, the cells that have it: here, and on all ranks."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    by_cell = topology.connectivity(dim, dim - 1).array
    by_cell = by_cell.reshape(-1, len(basix.topology(mesh.basix_cell())[-2]))
    by_cell = by_cell[: topology.index_map(dim).size_local]
    # On intervals without ghosts, DOLFINx takes the cuts between ranks for boundary.
    counts = la.vector(topology.index_map(dim - 1))
    counts.array[:] = here = np.bincount(by_cell.ravel(), minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return here[by_cell], counts.array[by_cell].astype(int)


def _boundary(mesh: Mesh, vertices: Indices) -> _Facets:
    dim, corners = mesh.topology.dim, np.array(basix.topology(mesh.basix_cell())[-2])
    cells, places = np.nonzero(cells_at_facets(mesh)[1] == 1)
    layout = mesh.geometry.cmaps[0].create_dof_layout()
    closures = np.array([layout.entity_closure_dofs(dim - 1, i) for i in range(len(corners))])
    closures[:, : corners.shape[1]] = corners
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim].astype(float)
    nodes = x[np.arange(len(cells))[:, None], closures[places]]
    middle = nodes[:, : corners.shape[1]].mean(axis=1)
    tangents = np.linalg.svd(nodes[:, : corners.shape[1]] - middle[:, None])[2][:, : dim - 1]
    outward = middle - x[:, : vertices.shape[1]].mean(axis=1)
    outward -= np.einsum("fti,ftj,fj->fi", tangents, tangents, outward)
    depth = np.linalg.norm(outward, axis=1)
    numbers = vertices[cells[:, None], corners[places]]
    return _Facets(numbers, nodes, middle, outward / depth[:, None], depth)


def _periods(shifts: Array, tolerance: float) -> list[tuple[Array, Any]]:
    """The sums and differences of shifts, and which shifts each holds.

    The sides of a hexagon, or of bricks in a wall, also meet by such a sum.
    """
    periods: list[tuple[Array, Any]] = []
    choices = itertools.product((1, 0, -1), repeat=len(shifts))
    for signs in np.array(sorted(choices, key=np.count_nonzero)):
        period = signs @ shifts
        known = [terms for other, terms in periods if abs(other - period).max() <= tolerance]
        if known:
            known[0] |= signs != 0
        elif abs(period).max() > tolerance:
            periods.append((period, signs != 0))
    return periods


def _arrivals(
    comm: MPI.Comm, facets: _Facets, period: Array, reach: Array
) -> tuple[Indices, _Facets]:
    """Moves all ranks' facets by `period`, and finds those within `reach` of one here.

    Returns:
        For each such meeting, the row of this rank's facet, and the moved one.
    """
    moved = facets._replace(nodes=facets.nodes + period, middle=facets.middle + period)
    low = (facets.middle - reach[:, None]).min(axis=0, initial=np.inf)
    high = (facets.middle + reach[:, None]).max(axis=0, initial=-np.inf)
    inside = [
        np.flatnonzero(((moved.middle >= box[0]) & (moved.middle <= box[1])).all(axis=1))
        for box in comm.allgather((low, high))
    ]
    send = route(comm, np.repeat(np.arange(comm.size), [len(rows) for rows in inside]))
    images = _Facets(*map(send, moved.subset(np.concatenate(inside))))
    near = KDTree(images.middle).query_ball_point(facets.middle, reach)
    rows = np.repeat(np.arange(len(near)), [len(found) for found in near])
    return rows, images.subset(np.fromiter(itertools.chain(*near), int))


def _pairs(facets: _Facets, images: _Facets, period: Array, tolerance: float) -> Indices:
    """The vertices that meet, of facets whose middles do."""
    overlaps = (facets.normal * images.normal).sum(axis=1) > _PARALLEL
    if overlaps.any():
        raise EBMError(
            f"The mesh overlaps its copy at the shift {as_text(period)}, as at "
            f"{as_text(facets.middle[overlaps][0])}. A shift must be a whole period, which leads "
            "from one side to the opposite one."
        )
    distances = np.linalg.norm(facets.nodes[:, :, None] - images.nodes[:, None], axis=3)
    _refuse(facets.middle[(distances.min(axis=2) > tolerance).any(axis=1)], period)
    count = facets.vertices.shape[1]
    partners = np.take_along_axis(images.vertices, distances[:, :count, :count].argmin(axis=2), 1)
    return np.column_stack([facets.vertices.ravel(), partners.ravel()])


def _refuse_near_misses(comm: MPI.Comm, unpaired: _Facets, period: Array) -> None:
    """Facets that face each other but did not pair would silently become a wall."""
    radii = np.linalg.norm(unpaired.nodes - unpaired.middle[:, None], axis=2).max(axis=1)
    rows, images = _arrivals(comm, unpaired, period, radii)
    facets = unpaired.subset(rows)
    are_opposed = (facets.normal * images.normal).sum(axis=1) < -_PARALLEL
    # The two faces of a thin plate are opposed too, but back to back.
    in_front = ((images.middle - facets.middle) * facets.normal).sum(axis=1) > -facets.depth
    with shared_errors(comm):
        _refuse(facets.middle[are_opposed & in_front], period)


def _refuse(middles: Array, period: Array) -> None:
    if len(middles):
        raise EBMError(
            f"The sides of the mesh do not match: the facet at {as_text(middles[0])} has no exact "
            f"copy at {as_text(middles[0] - period)}. Check the shift, and mesh opposite sides "
            "alike, with the same nodes and diagonals, as Gmsh's `setPeriodic` does."
        )
