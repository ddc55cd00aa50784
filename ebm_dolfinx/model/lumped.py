"""Finite-dimensional fields."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, create_unit_interval

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.model.terminals import DOUBLE_MESH


def point_mesh() -> Mesh:
    """A mesh of one cell and measure 1, for models whose fields are all lumped.

    Each rank gets a whole copy, and solves such a model on its own.
    """
    return create_unit_interval(MPI.COMM_SELF, 1)


def lumped(mesh: Mesh, shape: int | tuple[int, ...] = (), name: str | None = None) -> fem.Function:
    """A field that is one number, vector or tensor over the whole mesh. Collective.

    Its values are in `.x.array`. Like any field it stands under an integral, so `q**2 * dx` is
    q^2 times the measure of the mesh.

    Args:
        mesh: The mesh of the model's other fields, or a `point_mesh`.
        shape: The length of a vector, or the shape of a tensor. The default is one number.
        name: The Function's name.
    """
    extents = np.atleast_1d(shape)
    if extents.size and (extents.dtype.kind not in "iu" or (extents < 1).any()):
        raise EBMError(f"`shape` must be a positive integer or a tuple of them, but got {shape}.")
    if mesh.geometry.x.dtype != np.float64:
        raise EBMError(f"The mesh holds {mesh.geometry.x.dtype}. {DOUBLE_MESH}")
    element = basix.ufl.real_element(mesh.basix_cell(), tuple(extents.tolist()))
    return fem.Function(fem.functionspace(mesh, element), name=name)
