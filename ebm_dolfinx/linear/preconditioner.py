"""An approximate inverse of the slab's Jacobian."""

import numpy as np

from ebm_dolfinx._types import Array
from ebm_dolfinx.linear.assembly import Pins
from ebm_dolfinx.linear.factorization import Factorization, direct_methods, is_dense
from ebm_dolfinx.linear.multigrid import multigrid_methods
from ebm_dolfinx.linear.splitting import Splitting, split
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.jacobian import Jacobian
from ebm_dolfinx.system.layout import Layout

#: The price, in iterations, up to which factors are renewed freely.
_CHEAP = 3.0


def pins_of(slab: Slab) -> Pins:
    if slab.constraints is None:
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    return slab.constraints.dropped, slab.constraints.fixed


def is_small(layout: Layout, k: int) -> bool:
    """Whether factorising the whole slab costs no more than a few iterations."""
    return k * layout.global_size <= {0: 1000, 1: 20000}.get(layout.dimension, 2000)


class Preconditioner:
    """Solves with I (x) B + tau A (x) C stage by stage, or with the whole Jacobian at once.

    Attributes:
        whole: Whether it factorises the true Jacobian, rather than matrices of spatial size.
        price: Roughly how many iterations a factorisation costs.
    """

    def __init__(self, slab: Slab, prefix: str, *, whole: bool, iterative: bool = False):
        layout, k, matrix = slab.layout, slab.k, slab.scheme.matrix
        self.whole = whole and (is_dense(layout, k) or not slab.is_linear)
        # A linear model keeps its factors for good, so exact ones repay their higher cost.
        self.exact = not iterative and (whole or slab.is_linear or k == 1)
        self._statistics = slab.statistics
        if self.whole:
            self._splitting = Splitting(np.eye(k), matrix, np.eye(k), [slice(0, k)])
        else:
            self._splitting = split(matrix, self.exact)
        self._factors: list[Factorization] = []
        for block in self._splitting.blocks if self.exact else self._splitting.blocks[:1]:
            copies = block.stop - block.start
            if iterative:
                methods = multigrid_methods(layout, prefix)
            else:
                methods = direct_methods(layout, copies, prefix, whole or slab.is_linear)
            self._factors.append(Factorization(layout, copies, pins_of(slab), methods, prefix))
        self.price = _CHEAP if whole else 3 + layout.global_size ** (layout.dimension / 6) / 6
        if iterative:
            self.price = 4.0

    @property
    def factors_are_cheap(self) -> bool:
        """Whether new factors cost no more than a few iterations, so that none need be spared."""
        return self.price <= _CHEAP

    @property
    def accuracy(self) -> float:
        """The relative error of a solve with the Jacobian that was factorised."""
        return max(factor.accuracy for factor in self._factors) if self.exact else 1.0

    def set_up(self, jacobian: Jacobian) -> None:
        with self._statistics.phases["factorization"]:
            self._statistics.counts["factorizations"] += 1
            self.jacobian = jacobian
            for block, factor in zip(self._splitting.blocks, self._factors):
                pieces = jacobian.pieces(self._splitting.triangle[block, block])
                factor.factor(pieces, jacobian.tau or 1.0)

    def apply(self, residual: Array) -> Array:
        forward, triangle, backward, blocks = self._splitting
        if len(blocks) == 1 and (self.whole or len(residual) == 1):
            return self._factors[0].solve(residual)
        stages, jacobian = forward @ residual, self.jacobian
        for i, block in enumerate(blocks):
            if block.start:
                earlier = (jacobian.tau * triangle[block, : block.start]) @ stages[: block.start]
                stages[block] -= jacobian.spatial_product(jacobian.by_state, earlier)
            stages[block] = self._factors[i if self.exact else 0].solve(stages[block])
        return backward @ stages

    def close(self) -> None:
        for factor in self._factors:
            factor.close()
