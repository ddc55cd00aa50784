"""Builds the periodic mesh. Each cell stays on its rank, under its number."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
from dolfinx import common, cpp
from dolfinx.mesh import Geometry, Mesh, create_geometry

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, private, route, shared_errors
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.model.periodic.original import PeriodicMesh
from ebm_dolfinx.model.periodic.sides import as_text, cells_at_facets, paired_vertices

#: No cell that tiles space has more pairs of opposite faces.
_MOST_SHIFTS = 7
#: An edge and its copy differ by the errors of two ends, each over up to three seams.
_EDGE_ERRORS = 6


@single_threaded
def periodic_mesh(mesh: Mesh, shifts: Any) -> Mesh:
    """A copy of the mesh on which points a shift apart are one. Collective.

    Every function space on it is periodic. The joined sides become interior facets, and `ds`
    covers the others. Cells keep their coordinates, ranks and local numbers, so the mesh's tags
    serve in measures on the copy. Facets get new numbers. A marker, as of `locate_entities`, sees
    a vertex of the seam at only one of its places, so it must be periodic too.

    Args:
        mesh: Of intervals, triangles, quadrilaterals, tetrahedra or hexahedra, which may be
            curved. Opposite sides must be meshed alike, with three or more cells between them.
        shifts: For each periodic direction, the vector from one side to the opposite one, as in
            `[[2, 0], [0, 1]]`.
    """
    if not isinstance(mesh, Mesh):
        raise EBMError(f"`mesh` must be a DOLFINx mesh, but got {mesh!r:.80}.")
    comm, topology = private(mesh.comm), mesh.topology
    if topology.cell_name() in ("point", "prism", "pyramid"):
        raise EBMError(
            f"A mesh of {topology.cell_name()}s cannot be made periodic. Use simplices, "
            "quadrilaterals or hexahedra."
        )
    shifts = _checked(comm, shifts, mesh.geometry.dim)
    cell_map, vertex_map = topology.index_map(topology.dim), topology.index_map(0)
    local = topology.connectivity(topology.dim, 0).array
    corners = len(basix.geometry(mesh.basix_cell()))
    vertices = vertex_map.local_to_global(local).reshape(-1, corners)[: cell_map.size_local]

    pairs, tolerance = paired_vertices(comm, mesh, vertices, shifts)
    labels, on_seam = _merged(comm, vertex_map, pairs)
    lookup = _Lookup(comm, vertex_map, vertices)
    vertices = lookup(labels)
    _refuse_ambiguous_edges(comm, mesh, vertices, lookup(on_seam), tolerance)

    ghosts = _Lookup(comm, cell_map, _extended(cell_map, _neighbours(comm, mesh, vertices)))
    origins = _origins(comm, mesh)
    joined = cpp.mesh.create_topology(
        mesh.comm,
        [topology.cell_type],
        [np.vstack([vertices, ghosts(vertices)]).ravel().tolist()],
        [np.append(origins, ghosts(origins)).tolist()],
        [ghosts.owners.tolist()],
        np.unique(vertices).tolist(),
        1,
    )
    raw = type(mesh._cpp_object)(mesh.comm, joined, _geometry(comm, mesh, ghosts)._cpp_object)
    return PeriodicMesh(raw, mesh)


def _checked(comm: MPI.Comm, given: Any, dim: int) -> Array:
    with shared_errors(comm):
        try:
            shifts = np.atleast_2d(given)
            if shifts.dtype.kind not in "iuf" or shifts.ndim != 2 or len(shifts) > _MOST_SHIFTS:
                raise ValueError
            # DOLFINx pads its points to three coordinates.
            if shifts.shape[1] not in (dim, 3) or shifts[:, dim:].any():
                raise ValueError
            if not (len(shifts) and np.isfinite(shifts).all() and shifts.any(axis=1).all()):
                raise ValueError
        except ValueError:
            raise EBMError(
                f"`shifts` must list a nonzero vector of length {dim} for each periodic direction, "
                f"as in {np.eye(dim).tolist()}, but got {given!r:.80}."
            ) from None
    vectors = shifts[:, :dim].astype(float)
    if anywhere(comm, not np.array_equal(vectors, comm.bcast(vectors))):
        raise EBMError(
            "`shifts` differs between the ranks. If it comes from the mesh's coordinates, take "
            "their extremes over all ranks."
        )
    return vectors


class _Lookup:
    """Reads rows of tables that are spread over the ranks as an index map says. Collective."""

    def __init__(self, comm: MPI.Comm, index_map: Any, numbers: Indices):
        first, last = index_map.local_range
        self.numbers = numbers
        self.owners = np.searchsorted(comm.allgather(last), numbers.ravel(), side="right")
        self.send = route(comm, self.owners)
        self.asked = self.send(numbers.ravel()) - first

    def __call__(self, table: Any) -> Any:
        rows = self.send(table[self.asked], back=True)
        return rows.reshape(*self.numbers.shape, *table.shape[1:])


def _merged(comm: MPI.Comm, vertex_map: Any, pairs: Indices) -> tuple[Indices, Indices]:
    """For each owned vertex: the least number of those joined to it, and whether there are any."""
    labels, ends = np.arange(*vertex_map.local_range), _Lookup(comm, vertex_map, pairs)
    # A corner reaches some of its copies only through others.
    while anywhere(comm, np.diff(found := ends(labels)).any()):
        np.minimum.at(labels, ends.asked, ends.send(found[:, ::-1].ravel()))
    return labels, np.bincount(ends.asked, minlength=len(labels))


def _refuse_ambiguous_edges(
    comm: MPI.Comm, mesh: Mesh, vertices: Indices, on_seam: Indices, tolerance: float
) -> None:
    """DOLFINx knows an edge only by its two vertices, so these must not be those of another."""
    edges = np.array(basix.topology(mesh.basix_cell())[1])
    cells, places = np.nonzero(on_seam[:, edges].any(axis=2))
    ends = cells[:, None], edges[places]
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][ends], : mesh.geometry.dim].astype(float)
    spans = (x[:, 1] - x[:, 0]) * np.sign(np.diff(vertices[ends]))
    numbers = np.sort(vertices[ends])
    send = route(comm, numbers[:, 0] % comm.size)
    numbers, spans, middles = send(numbers), send(spans), send(x.mean(axis=1))
    _, first, edge = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    differs = (abs(spans - spans[first[edge.ravel()]]) > _EDGE_ERRORS * tolerance).any(axis=1)
    faults = middles[differs | (numbers[:, 0] == numbers[:, 1])]
    with shared_errors(comm):
        if len(faults):
            raise EBMError(
                f"The mesh has too few cells across a period, as at {as_text(faults[0])}: its "
                "edges could not be told apart. Use at least three in each periodic direction."
            )


def _neighbours(comm: MPI.Comm, mesh: Mesh, vertices: Indices) -> Indices:
    """Global numbers of cells, among them all of other ranks that share a facet with one here."""
    topology, dim = mesh.topology, mesh.topology.dim
    corners = np.array(basix.topology(mesh.basix_cell())[-2])
    here, everywhere = cells_at_facets(mesh)
    cells, places = np.nonzero((everywhere == 1) | (here < everywhere))
    facets = np.sort(vertices[cells[:, None], corners[places]])
    send = route(comm, facets[:, 0] % comm.size)
    facet = np.unique(send(facets), axis=0, return_inverse=True)[1].ravel()
    numbers = send(cells + topology.index_map(dim).local_range[0])
    ranks, count = send(np.full(len(cells), comm.rank)), len(facet)
    incidence = scipy.sparse.csr_array((np.ones(count), (facet, np.arange(count))), (count, count))
    askers, others = (incidence.T @ incidence).nonzero()
    return np.asarray(route(comm, ranks[askers])(numbers[others]))


def _extended(index_map: Any, needed: Indices) -> Indices:
    """The map's ghosts, and after them those of the global numbers `needed` that it lacks."""
    first, last = index_map.local_range
    foreign = needed[(needed < first) | (needed >= last)]
    return np.append(index_map.ghosts, np.setdiff1d(foreign, index_map.ghosts))


def _origins(comm: MPI.Comm, mesh: Mesh) -> Indices:
    """The owned cells' places in the mesh's input. A submesh has none."""
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    try:
        origins = mesh.topology.original_cell_index[: cell_map.size_local]
    except RuntimeError:
        origins = np.zeros(0, np.int64)
    is_missing = anywhere(comm, len(origins) < cell_map.size_local)
    return np.arange(*cell_map.local_range) if is_missing else origins


def _geometry(comm: MPI.Comm, mesh: Mesh, ghost_cells: _Lookup) -> Geometry:
    """The mesh's own, with the nodes of the ghost cells beyond the seam."""
    old, node_map = mesh.geometry, mesh.geometry.index_map()
    owned = old.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    needed = ghost_cells(node_map.local_to_global(owned.ravel()).reshape(owned.shape))
    ghosts = _Lookup(comm, node_map, _extended(node_map, needed))
    count, owners = node_map.size_local, ghosts.owners.astype(np.int32)
    index_map = common.IndexMap(mesh.comm, count, ghosts.numbers, owners, tag=1)
    beyond = index_map.global_to_local(needed.ravel()).reshape(needed.shape)
    x, inputs = old.x[:count, : old.dim], old.input_global_indices[:count]
    return create_geometry(
        index_map,
        np.vstack([owned, beyond]),
        old.cmaps[0],
        np.vstack([x, ghosts(x)]),
        np.append(inputs, ghosts(inputs)),
    )
