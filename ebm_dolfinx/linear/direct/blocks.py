"""A rank's share of a matrix, by the blocks of its layout."""

import copy
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import anywhere, total_of
from ebm_dolfinx._types import Matrix
from ebm_dolfinx.linear.direct.scaling import coupled_blocks
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal import kernels
from ebm_dolfinx.slab.sparse import pasted, submatrix


class Blocks:
    """Each is cut out when it is first needed, and numbers its owned unknowns before its ghosts.

    Attributes:
        coupled: For each pair of blocks, whether the matrix is not zero there on some rank.
    """

    def __init__(self, matrix: Matrix, unknowns: Unknowns):
        """Collective."""
        self._matrix, self._layout = matrix, unknowns.layout
        self.coupled = coupled_blocks(matrix, unknowns)
        self._known: dict[tuple[int, int], Matrix] = {}

    def __getitem__(self, place: tuple[int, int]) -> Matrix:
        if place not in self._known:
            self._known[place] = submatrix(self._matrix, *map(self._layout.indices, place))
        return self._known[place]

    def held_by(self, row: int) -> list[int]:
        return list(map(int, np.flatnonzero(self.coupled[row])))

    def entries(self) -> float:
        """Of all ranks. Collective."""
        own = sum(self[i, j].nnz for i, j in np.argwhere(self.coupled).tolist())
        return total_of(self._layout.comm, float(own))

    def without(self, row: int, column: int, lifts: Mapping[int, Matrix | complex]) -> "Blocks":
        """What is left if `row` gives `column` as minus these lifts of other blocks. Collective.

        The block row `column` takes the place of `row`.
        """
        rest = copy.copy(self)
        rest.coupled, rest._known = np.zeros_like(self.coupled), {}
        for i in range(len(self.coupled)):
            own = {j: self[i, j] for j in self.held_by(i) if i != row}
            if (factor := own.pop(column, None)) is not None:
                for j, lift in lifts.items():
                    added = factor @ -lift if sp.issparse(lift) else factor * -lift
                    own[j] = own[j] + added if j in own else added
                    if not anywhere(self._layout.comm, own[j].data.any()):
                        del own[j]
            place = row if i == column else i
            rest.coupled[place, list(own)] = True
            rest._known |= {(place, j): kernels.indexed(block) for j, block in own.items()}
        return rest

    def row(self, parts: Mapping[int, Matrix]) -> Matrix:
        """These blocks side by side, in the layout's columns."""
        rows = np.arange(next(iter(parts.values())).shape[0])
        placed = [(rows, self._layout.indices(j), part) for j, part in parts.items()]
        return pasted((len(rows), self._layout.local_size), placed, self._matrix.dtype)

    def column(self, parts: Mapping[int, Matrix], width: int) -> Matrix:
        """These blocks on top of each other, in the layout's rows."""
        placed = [(self._layout.indices(i), np.arange(width), part) for i, part in parts.items()]
        return pasted((self._layout.local_size, width), placed, self._matrix.dtype)

    def joined(self) -> Matrix:
        at, pairs = self._layout.indices, np.argwhere(self.coupled).tolist()
        placed = [(at(i), at(j), self[i, j]) for i, j in pairs]
        return pasted(self._matrix.shape, placed, self._matrix.dtype)
