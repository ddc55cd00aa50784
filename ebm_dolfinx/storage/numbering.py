"""An order of a function space's values that is the same on any number of ranks."""

from typing import Any

import numpy as np
from dolfinx import fem, la

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, first_number, private, route
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import identity
from ebm_dolfinx.forms.compiler import local_size
from ebm_dolfinx.storage.container import Rows, wrapped_sum


class Numbering:
    """Sorts the dofs by key, spread evenly over the ranks. All methods are collective.

    Each dof is represented by the cell with the least key among those that share it, and its
    value is taken in that cell's orientation.

    Attributes:
        description: What a file must have been written from.
    """

    def __init__(self, space: fem.FunctionSpace):
        self._space, self._comm = space, private(space.mesh.comm)
        comm = self._comm
        # DOLFINx cannot compute these on prisms, where only some elements would need them.
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()
        cell_keys, keys = identity.dof_keys(space)
        dofs = identity.cell_dofs(space, np.arange(len(cell_keys)))
        cells, self._places = self._represented(cell_keys, dofs)
        self._cells, self._cell_of = np.unique(cells, return_inverse=True)
        self._dofs, keys = dofs[self._cells], keys[cells, self._places]

        self._send = route(comm, ((keys >> np.uint64(32)) * comm.size >> np.uint64(32)).astype(int))
        received = self._send(keys)
        self._order = np.argsort(received)
        first, count = first_number(comm, len(received)), comm.allreduce(len(received))
        self.rows = Rows(first, len(received), count, comm.size == 1)
        if anywhere(comm, (np.diff(received[self._order]) == 0).any()):
            raise EBMError(
                "The mesh has cells that coincide, to 1e-9 of its size, so its fields cannot be "
                "stored. Remove the duplicates."
            )
        self.description: dict[str, Any] = {
            "size": self.rows.total,
            "keys": wrapped_sum(comm, received),
            "box": identity.bounding_box(space.mesh).ravel().tolist(),
        }

    def matches(self, description: dict[str, Any]) -> bool:
        own, box = self.description, np.array(self.description["box"])
        same = all(description.get(name) == own[name] for name in ("size", "keys"))
        return same and np.abs(box - description["box"]).max() <= 1e-9 * np.abs(box).max()

    def pack(self, vectors: Array) -> Array:
        """Maps Function arrays, one a row, to this rank's rows of the file, one a column."""
        values = identity.reorient(self._space, self._cells, vectors.T[self._dofs])
        return np.asarray(self._send(values[self._cell_of, self._places])[self._order])

    def unpack(self, rows: Array) -> Array:
        """The inverse of `pack`."""
        unsorted = np.empty_like(rows)
        unsorted[self._order] = rows
        values = np.zeros((*self._dofs.shape, rows.shape[1]))
        values[self._cell_of, self._places] = self._send(unsorted, back=True)
        values = identity.reorient(self._space, self._cells, values, back=True)
        dofmap, dofs = self._space.dofmap, self._dofs[self._cell_of, self._places]
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
        vectors = np.empty((rows.shape[1], local_size(self._space)))
        for target, column in zip(vectors, values[self._cell_of, self._places].T):
            vector.array[:] = 0.0
            vector.array[dofs] = column
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
            target[:] = vector.array
        return vectors

    def _represented(self, cell_keys: identity.Keys, dofs: identity.Keys) -> tuple[Any, Any]:
        """The cells, and the places in them, of the dofs that this rank's cells represent."""
        by_key = np.argsort(cell_keys)
        present, first = np.unique(dofs[by_key], return_index=True)
        cells, places = by_key[first // dofs.shape[1]], first % dofs.shape[1]
        # The dof's owner picks among the ranks that have it.
        index_map, width = self._space.dofmap.index_map, self._space.dofmap.index_map_bs
        nodes = (present // width).astype(np.int32)
        owners = np.append(np.full(index_map.size_local, self._comm.rank), index_map.owners)
        send = route(self._comm, owners[nodes].astype(int))
        numbers = send(index_map.local_to_global(nodes) * width + present % width)
        order = np.lexsort((send(cell_keys[cells]), numbers))
        wins = np.zeros(len(numbers), dtype=np.int8)
        wins[order[np.unique(numbers[order], return_index=True)[1]]] = 1
        chosen = send(wins, back=True) == 1
        return cells[chosen], places[chosen]


class Plain:
    """The same interface for an array that every rank holds whole."""

    def __init__(self, size: int):
        self.rows = Rows(0, size, size, True)
        self.description: dict[str, Any] = {"size": size}

    def matches(self, description: dict[str, Any]) -> bool:
        return description == self.description

    def pack(self, vectors: Array) -> Array:
        return vectors.T

    def unpack(self, rows: Array) -> Array:
        return rows.T.copy()


def numbering_of(space: fem.FunctionSpace | None, size: int) -> Numbering | Plain:
    return Plain(size) if space is None else Numbering(space)
