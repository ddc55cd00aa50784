"""Elements such as H(curl) and H(div), whose kernels see each cell's own orientation."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from ebm_dolfinx._compiled.vectors import csr_product
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms import identity
from ebm_dolfinx.forms.cell_loop import Field


class Orientation:
    """A sparse map from vectors to the values on each cell. DOLFINx would turn them cell by cell.

    Args:
        places: Where the space's local unknowns lie in vectors of this `size`.

    Attributes:
        field: How a cell loop finds the values on the cells.
    """

    def __init__(self, space: fem.FunctionSpace, places: Indices, size: int):
        topology, count = space.mesh.topology, len(space.dofmap.list)
        topology.create_entity_permutations()
        dofs = places[identity.cell_dofs(space, np.arange(count))].astype(np.int32)
        width = dofs.shape[1]
        codes = topology.get_cell_permutation_info()[:count]
        _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
        turns = identity.reorient(space, examples, np.tile(np.eye(width), (len(examples), 1, 1)))
        rows = sp.csr_array(turns.reshape(-1, width))[
            np.add.outer(width * kinds, range(width)).ravel()
        ]
        columns = dofs[np.repeat(np.arange(count), np.diff(rows.indptr[::width])), rows.indices]
        entries = rows.data, columns, rows.indptr.astype(np.int32)
        self._matrix = sp.csr_array(entries, (dofs.size, size))
        own = np.arange(dofs.size, dtype=np.int32).reshape(dofs.shape)
        self.field = Field(own, 1, stride=dofs.size, owned=dofs.size)

    def on_cells(self, vectors: Array) -> Array:
        """For each row."""
        matrix = self._matrix
        return csr_product(matrix.indptr, matrix.indices, matrix.data, vectors)

    def assembled(self, tensors: Array) -> Array:
        """Vectors from rows of element vectors."""
        return np.asarray(tensors @ self._matrix)
