"""The cells or facets of one integral of a compiled form, and the data that its kernel reads."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms import identity

_KINDS = fem.IntegralType


class Piece(NamedTuple):
    """Integrals over one mesh.

    Attributes:
        coefficients: In the order in which the kernels read them.
        options, jit_options: All that FFCx and the C compiler were given.
    """

    form: ufl.Form
    compiled: fem.Form
    coefficients: list[fem.Function]
    mesh: Any
    options: dict[str, Any]
    jit_options: dict[str, Any]


class Entities:
    """This rank's entities of one integral. An interior facet has two sides, the others one.

    Attributes:
        cells, facets: For each entity and side, the cell and the facet's number in it.
        address: The kernel's.
    """

    def __init__(self, piece: Piece, kind: Any, index: int, entity_maps: Sequence[Any]):
        if kind not in (_KINDS.cell, _KINDS.exterior_facet, _KINDS.interior_facet):
            raise EBMError(f"Nonlinear {kind.name} integrals cannot be hyper-reduced.")
        self.piece, self._kind, self._entity_maps = piece, kind, entity_maps
        self._mesh, compiled = piece.mesh, piece.compiled
        integral = compiled.ufcx_form.form_integrals[
            compiled.ufcx_form.form_integral_offsets[kind.value] + index
        ]
        self.address = int(compiled.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        self._is_oriented = bool(integral.needs_facet_permutations)
        entities = np.asarray(compiled._cpp_object.domains(kind, index), dtype=np.int32)
        if kind == _KINDS.cell:
            self.cells = entities.reshape(-1, 1)
            self.facets = np.zeros_like(self.cells)
        else:
            pairs = entities.reshape(-1, 2 if kind == _KINDS.interior_facet else 1, 2)
            self.cells, self.facets = pairs[:, :, 0], pairs[:, :, 1]

    def __len__(self) -> int:
        return len(self.cells)

    def subset(self, chosen: Indices) -> "Entities":
        subset = copy.copy(self)
        subset.cells, subset.facets = self.cells[chosen], self.facets[chosen]
        return subset

    def keys(self) -> identity.Keys:
        """The same for a cell or facet in every form and on any number of ranks. Collective."""
        vertices = identity.vertex_keys(self._mesh)[self.cells]
        if self._kind == _KINDS.cell:
            return identity.mix(vertices[:, 0].sum(axis=1))
        corners = np.array(basix.topology(self._mesh.basix_cell())[-2])[self.facets]
        # On the seam of a periodic mesh the two sides differ, and either may come first.
        sides = np.take_along_axis(vertices, corners, axis=2).sum(axis=2)
        return identity.mix(sides.min(axis=1) + np.uint64(1))

    def geometry(self) -> tuple[Array, Indices, Indices]:
        """The coordinates, facet numbers and facet permutations, a row for each entity."""
        geometry = self._mesh.geometry
        coordinates = geometry.x[self.rows_of(geometry.dofmaps[0])]
        return coordinates.reshape(len(self), 3 * coordinates.shape[1]), *self.sides()

    def rows_of(self, dofmap: Indices) -> Indices:
        """A row for each entity, with the nodes of one side after those of the other."""
        return dofmap[self.cells].reshape(len(self), self.cells.shape[1] * dofmap.shape[1])

    def sides(self) -> tuple[Indices, Indices]:
        """The facet numbers and facet permutations, two for each entity. Collective."""
        mesh, (count, sides) = self._mesh, self.cells.shape
        facets, permutations = np.zeros((count, 2), np.intc), np.zeros((count, 2), np.uint8)
        facets[:, :sides] = self.facets
        if self._is_oriented and self._kind != _KINDS.cell:
            mesh.topology.create_entity_permutations()
            if count:
                per_cell = len(basix.topology(mesh.basix_cell())[-2])
                table = mesh.topology.get_facet_permutations().reshape(-1, per_cell)
                permutations[:, :sides] = table[self.cells, self.facets]
        return facets, permutations

    def restrict(self, space: fem.FunctionSpace, vectors: Array) -> Array:
        """Function arrays, one a row, as the kernel reads them: (entity, dof, row)."""
        cells = self._cells_in(space.mesh).ravel()
        # The other side of an interface lies outside a submesh.
        values = (
            vectors.T[identity.cell_dofs(space, np.maximum(cells, 0))] * (cells >= 0)[:, None, None]
        )
        values = identity.reorient(space, np.maximum(cells, 0), values)
        return values.reshape(len(self), self.cells.shape[1] * values.shape[1], len(vectors))

    def _cells_in(self, mesh: Any) -> Indices:
        own = self._mesh.topology
        if mesh.topology._cpp_object is own._cpp_object or not len(self):
            return self.cells
        entities = self.cells
        if mesh.topology.dim < own.dim:
            by_cell = own.connectivity(own.dim, own.dim - 1)
            entities = by_cell.array[by_cell.offsets[self.cells] + self.facets]
        for entity_map in self._entity_maps:
            ends = entity_map._cpp_object.topology, entity_map._cpp_object.sub_topology
            for inverse in (True, False):
                if (
                    ends[not inverse] is own._cpp_object
                    and ends[inverse] is mesh.topology._cpp_object
                ):
                    mapped = entity_map.sub_topology_to_topology(entities.ravel(), inverse)
                    return np.asarray(mapped).reshape(entities.shape)
        raise EBMError("A form spans two meshes that no entity map joins. Pass `entity_maps`.")


def integrals(pieces: Sequence[Piece], entity_maps: Sequence[Any]) -> Iterator[Entities]:
    for piece in pieces:
        offsets = piece.compiled.ufcx_form.form_integral_offsets
        for kind in _KINDS:
            for index in range(offsets[kind.value + 1] - offsets[kind.value]):
                yield Entities(piece, kind, index, entity_maps)
