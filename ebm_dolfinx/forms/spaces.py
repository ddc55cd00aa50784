"""What multigrid needs to know of a function space, worked out when it first asks."""

import functools
import itertools
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.system.layout import Auxiliary, Space


def spaces_of(space: fem.FunctionSpace) -> list[Space]:
    """One for each part of a mixed space, or else one. Collective."""
    if not space.ufl_element().is_mixed:
        return [_Space(space, np.arange(_owned(space)))]
    collapsed = (space.sub(part).collapse() for part in range(space.num_sub_spaces))
    return [_Space(sub, np.ravel(places)[: _owned(sub)]) for sub, places in collapsed]


def _owned(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


class _Space:
    def __init__(self, space: fem.FunctionSpace, places: Indices):
        self._space, self.places, self.width = space, places, space.dofmap.index_map_bs
        element = space.ufl_element()
        mapping = None if element.is_mixed or element.is_real else element.map_type
        self.ranks = space.mesh.comm.size
        self.is_nodal = mapping == basix.MapType.identity
        self.has_curl = mapping == basix.MapType.covariantPiola and not element.discontinuous

    @functools.cached_property
    def rigid_motions(self) -> Array | None:
        space, width = self._space, self.width
        is_vector = space.value_shape == (space.mesh.geometry.dim,) and width > 1
        if not (is_vector and space.element.interpolation_ident):
            return None
        points = space.tabulate_dof_coordinates()[: len(self.places) // width]
        planes = list(itertools.combinations(range(width), 2))
        motions = np.zeros((width + len(planes), len(points), width))
        motions[:width] = np.eye(width)[:, None]
        for motion, (i, j) in zip(motions[width:], planes):
            motion[:, i], motion[:, j] = -points[:, j], points[:, i]
        return motions.reshape(len(motions), len(self.places))

    @functools.cached_property
    def auxiliary(self) -> tuple[Auxiliary, Auxiliary]:
        space, mesh = self._space, self._space.mesh
        degree = space.ufl_element().embedded_subdegree + 1
        potentials = fem.functionspace(mesh, ("Lagrange", degree))
        shape = (mesh.geometry.dim,)
        vectors = fem.functionspace(mesh, ("Lagrange", max(degree - 1, 1), shape))
        return (
            self._rows(fem.discrete_gradient(potentials, space), potentials),
            self._rows(fem.interpolation_matrix(vectors, space), vectors),
        )

    def _rows(self, matrix: Any, source: fem.FunctionSpace) -> Auxiliary:
        width, nodes = source.dofmap.index_map_bs, matrix.index_map(1)
        start = matrix.indptr[: len(self.places) + 1]
        columns = nodes.local_to_global(matrix.indices[: start[-1]].astype(np.int32))
        columns = (width * columns[:, None] + np.arange(width)).ravel()
        entries = matrix.data[: len(columns)].copy(), columns, width * start.astype(np.int64)
        rows = sp.csr_array(entries, (len(self.places), width * nodes.size_global))
        return Auxiliary(rows, _owned(source), width)
