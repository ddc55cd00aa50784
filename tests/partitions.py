"""Comparing fields on two equal meshes, which a partitioner need not split alike."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem


def sampled(field):
    """Values at some points in each cell, in the order of the cells as the mesh was given."""
    if not isinstance(field, fem.Function):
        return np.ravel(field)
    element, domain = field.ufl_element(), field.function_space.mesh
    if element.is_mixed:
        parts = range(element.num_sub_elements)
        return np.concatenate([sampled(field.sub(i).collapse()) for i in parts])
    if element.is_real:
        owned = field.x.array[: field.x.index_map.size_local * field.x.block_size]
        return np.concatenate(domain.comm.allgather(owned))
    count = domain.topology.index_map(domain.topology.dim).size_local
    nodes = domain.geometry.x[domain.geometry.dofmaps[0][:count]]
    weights = np.random.default_rng(0).dirichlet(np.full(nodes.shape[1], 0.5), 20)
    values = np.zeros((domain.topology.index_map(domain.topology.dim).size_global, len(weights)))
    values = np.repeat(values, field.function_space.value_size, axis=1)
    cells = np.repeat(np.arange(count, dtype=np.int32), len(weights))
    own = field.eval((weights @ nodes).reshape(-1, 3), cells)
    values[domain.topology.original_cell_index[:count]] = own.reshape(count, values.shape[1])
    domain.comm.Allreduce(MPI.IN_PLACE, values)
    return values.ravel()


def apart(first, second):
    return np.abs(sampled(first) - sampled(second)).max()
