"""The part of a slab's equations that is the same at all times and states."""

from collections.abc import Iterable

import scipy.sparse as sp

from ebm_dolfinx._types import Matrix
from ebm_dolfinx.slab.conservation import Conservation
from ebm_dolfinx.system.protocol import Operator, Slope, System

#: Up to this many unknowns, dense matrices multiply faster than sparse ones.
_DENSE_SIZE = 100


class Affine:
    """The sum of all operators' matrices. Collective."""

    def __init__(self, signed: list[tuple[float, Operator]], system: System):
        size = system.layout.local_size
        self.conservation = Conservation(system.layout, system.constraints, signed)
        self.sources = [m for _, op in signed for m in (op.by_state, op.by_effort)]
        self.slopes: list[Slope] = []
        self.is_dense = size <= _DENSE_SIZE
        self.by_state = self._sum(((sign, op.by_state) for sign, op in signed), size, True)
        self.by_effort = self._sum(((sign, op.by_effort) for sign, op in signed), size, False)

    def _sum(self, signed: Iterable[tuple[float, Matrix]], size: int, by_state: bool) -> Matrix:
        terms = [sp.csr_array(m if sign == 1 else sign * m) for sign, m in signed if m is not None]
        matrix = sum(terms[1:], terms[0]) if terms else sp.csr_array((size, size))
        entries = matrix.tocoo(copy=False)
        self.slopes.append(Slope(by_state, entries.row, entries.col, entries.data[None]))
        return matrix.toarray("F") if self.is_dense else matrix
