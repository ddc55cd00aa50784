"""Keys for cells, facets and degrees of freedom that are the same on any number of ranks.

They are hashes of coordinates, so they need no numbering of the mesh, and they differ for another
mesh. Stored files depend on every constant here: changing one needs a new format version.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ebm_dolfinx._parallel import largest, private
from ebm_dolfinx._types import Array, Indices

Keys = Indices


def mix(keys: Keys) -> Keys:
    """The finaliser of the SplitMix64 generator."""
    keys = np.asarray(keys, dtype=np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def bounding_box(mesh: Any) -> Array:
    """The least and the greatest coordinates. Collective."""
    x = mesh.geometry.x
    box = largest(private(mesh.comm), np.array([-x, x]).max(axis=1, initial=-np.inf))
    return box * [[-1], [1]]


def vertex_keys(mesh: Any) -> Keys:
    """A row for each local cell, with the keys of its vertices. Collective."""
    low, high = bounding_box(mesh)
    # An odd scale keeps the coordinates of regular meshes away from the rounding boundaries.
    cells = np.rint((mesh.geometry.x - low) * (1234567891.37 / (high - low).max()))
    keys = np.zeros(len(cells), dtype=np.uint64)
    for coordinate in cells.T:
        keys = mix(keys + coordinate.astype(np.uint64))
    vertices = len(basix.geometry(mesh.basix_cell()))
    return np.asarray(keys[mesh.geometry.dofmaps[0][:, :vertices]])


def dof_keys(space: fem.FunctionSpace) -> tuple[Keys, Keys]:
    """For the owned cells: a key each, and a key for each of its unrolled dofs. Collective."""
    topology = space.mesh.topology
    vertices = vertex_keys(space.mesh)[: topology.index_map(topology.dim).size_local]
    cells = mix(vertices.sum(axis=1))
    return cells, mix(cells[:, None] + _codes(space.ufl_element(), vertices))


def _codes(element: Any, vertices: Keys) -> Keys:
    """Tells a cell's dofs apart, by their positions if they are values at points."""
    if element.is_mixed:
        parts = [_codes(sub, vertices) for sub in element.sub_elements]
        return np.hstack([mix(part + np.uint64(i)) for i, part in enumerate(parts)])
    if element.sub_elements:
        scalar = _codes(element.sub_elements[0], vertices)
        codes = mix(scalar[:, :, None] + np.arange(element.block_size, dtype=np.uint64))
        return codes.reshape(len(vertices), element.dim)
    if element.is_real:
        return np.zeros((len(vertices), 1), dtype=np.uint64)
    if not element.is_quadrature and element.basix_element.interpolation_is_identity:
        linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
        weights = linear.tabulate(0, element.basix_element.points)[0, :, :, 0]
        return np.asarray(
            vertices @ np.rint(1000003.14159 * weights.T).astype(np.int64).astype(np.uint64)
        )
    # Moments depend on the order of the cell's vertices, so that is part of the key.
    ordered = vertices @ mix(np.arange(vertices.shape[1]))
    return mix(ordered[:, None] + np.arange(element.dim, dtype=np.uint64))


def cell_dofs(space: fem.FunctionSpace, cells: Indices) -> Indices:
    """The unrolled local dofs of each cell."""
    width, nodes = space.dofmap.bs, space.dofmap.list[cells]
    return np.asarray(
        (nodes[:, :, None] * width + np.arange(width)).reshape(len(cells), nodes.shape[1] * width)
    )


def reorient(space: fem.FunctionSpace, cells: Indices, values: Array, back: bool = False) -> Array:
    """Take values of shape (cells, dofs, n) to each cell's own orientation, or back.

    Only elements such as H(div) and H(curl) change. Call `create_entity_permutations` first.
    """
    if not space.element.needs_dof_transformations or not values.size:
        return values
    if space.ufl_element().is_mixed:
        # DOLFINx transforms only the parts of a mixed element.
        parts = [space.sub(i) for i in range(space.num_sub_spaces)]
        pieces = np.split(values, np.cumsum([V.element.space_dimension for V in parts])[:-1], 1)
        return np.hstack([reorient(V, cells, piece, back) for V, piece in zip(parts, pieces)])
    flat = values.flatten()
    permutations = space.mesh.topology.get_cell_permutation_info()[cells]
    apply = space.element.Tt_inv_apply if back else space.element.Tt_apply
    apply(flat, permutations, space.ufl_element().block_size * values.shape[2])
    return flat.reshape(values.shape)
