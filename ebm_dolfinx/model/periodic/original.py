"""Recognises tags and facets that belong to the mesh from which a periodic one was made."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh, exterior_facet_indices

from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Indices


class PeriodicMesh(Mesh):
    """What `periodic_mesh` returns.

    Attributes:
        original_boundary: The original's exterior facets, by its numbers.
    """

    def __init__(self, raw: Any, original: Mesh):
        domain = original.ufl_domain()
        super().__init__(raw, domain and ufl.Mesh(domain.ufl_coordinate_element()))
        self.name, self.original_boundary = original.name, _boundary(original)


def are_facets_of_original(comm: MPI.Comm, mesh: Mesh, facets: Indices) -> bool:
    """Whether these numbers are all on the original's boundary, but not on this one's. Collective.

    On a line, that happens by chance.
    """
    if not isinstance(mesh, PeriodicMesh) or mesh.topology.dim == 1:
        return False
    owned = facets[facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    fit_here = not anywhere(comm, not np.isin(owned, _boundary(mesh)).all())
    return not fit_here and not anywhere(comm, not np.isin(owned, mesh.original_boundary).all())


def closes_up(comm: MPI.Comm, original: Any, periodic: Any) -> bool:
    """Whether a C++ topology is another with some vertices made one. Collective.

    Integrals name their entities by cell, so the tags of the one then serve for the other.
    """
    old, new = (t.connectivity(t.dim, 0).array for t in (original, periodic))
    owned = [t.index_map(t.dim).size_local for t in (original, periodic)]
    fits = original.cell_type == periodic.cell_type and owned[0] == owned[1]
    fits &= periodic.index_map(0).size_global < original.index_map(0).size_global
    if fits := fits and len(old) <= len(new):
        image = np.zeros(old.max(initial=0) + 1, new.dtype)
        image[old] = new[: len(old)]
        fits = np.array_equal(image[old], new[: len(old)])
    return not anywhere(comm, not fits)


def _boundary(mesh: Mesh) -> Indices:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return np.asarray(exterior_facet_indices(mesh.topology))
