"""An approximate inverse of the slab's Jacobian."""

import numpy as np

from ebm_dolfinx._compiled.vectors import combined
from ebm_dolfinx._types import Array
from ebm_dolfinx.linear import options
from ebm_dolfinx.linear.assembly import Pins
from ebm_dolfinx.linear.direct.elimination import Hint
from ebm_dolfinx.linear.factorization import Factorization
from ebm_dolfinx.linear.iterative import Iterative
from ebm_dolfinx.linear.methods import Method, direct_methods, is_dense
from ebm_dolfinx.linear.splitting import Splitting, is_wave, second_pass, split
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.jacobian import Jacobian

#: The price, in iterations, up to which factors are renewed freely.
_CHEAP = 3.0
#: Factors in double precision pass the test solve to this accuracy; single or inexact ones do not.
_ROUND_OFF = 1e-8
#: The price of a multigrid hierarchy, whose set-up grows with the mesh as a cycle does.
_MULTIGRID_PRICE = 4.0

# The model behind the price. Its unit is the time to stream one number of the factors.
#: BLAS makes this many products in that time.
_PRODUCTS_PER_UNIT = 4.0
#: Moving, inverting and storing fronts, for each number that a solve reads.
_FRONT_COST = 12.0
#: Streaming a number of single precision.
_SINGLE_COST = 0.6
#: Assembling, summing and scaling one entry of the Jacobian.
_JACOBIAN_COST = 150.0
#: One stage's share of a residual and of an iteration's products, for each such entry.
_RESIDUAL_COST = 8.0


def pins_of(slab: Slab) -> Pins:
    if slab.constraints is None:
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    return slab.constraints.dropped, slab.constraints.fixed


def takes_whole_slab(slab: Slab) -> bool:
    """Of a small one. The stages of a linear slab part exactly, which pays unless it is dense."""
    return is_dense(slab.layout, slab.k) or not slab.is_linear


class Preconditioner:
    """Solves with I (x) B + tau A (x) C stage by stage, or with the whole Jacobian at once.

    Args:
        single: Whether steps are fixed and solved to the end, so that factors that are not `exact`
            may have single precision.

    Attributes:
        whole: Whether it factorises the true Jacobian, rather than matrices of spatial size.
        adapts: Whether it takes two passes, which follow the slab's present step and scheme.
        price: Roughly how many iterations a factorisation costs, with its Jacobian.
        first_price: A guess at that from the size alone, which the number of ranks does not change.
        shift: The number s for which `solve_stage` solves with B + s tau C, or None.
    """

    def __init__(
        self, slab: Slab, prefix: str, *, whole: bool, iterative: bool = False, single: bool = False
    ):
        layout, k, matrix = slab.layout, slab.k, slab.scheme.matrix
        self.whole = whole and takes_whole_slab(slab)
        # A linear model keeps its factors as long as its step, so exact ones repay their cost.
        pays = slab.is_linear or is_wave(layout, slab.operators, single)
        self.exact = not iterative and (whole or k == 1 or pays)
        self._statistics, self._counts_price = slab.statistics, not (whole or iterative)
        if self.whole:
            self._splitting = Splitting(np.eye(k), matrix, np.eye(k), [slice(0, k)])
        else:
            self._splitting = split(matrix, self.exact)
        self._factors: list[Factorization | Iterative] = []
        self._tables: list[Array] = []
        self.shift: float | None = None
        self.jacobian: Jacobian | None = None
        for block in self._splitting.blocks if self.exact else self._splitting.blocks[:1]:
            table, copies = self._splitting.triangle[block, block], block.stop - block.start
            is_pair = copies == 2 and not self.whole
            factor: Factorization | Iterative
            if iterative and not options.is_set(prefix, "pc_type"):
                factor = Iterative(layout, pins_of(slab), prefix)
            else:
                methods = direct_methods(layout, copies, prefix, self.exact or not single)
                methods = [Method({"ksp_type": "preonly"}, None)] if iterative else methods
                factor = Factorization(
                    layout, copies, pins_of(slab), methods, prefix, is_complex=is_pair
                )
            self._factors.append(factor)
            self._tables.append(table[:1, :1] + 1j * table[1, 0] if is_pair else table)
            if copies == 1 and not self.whole:
                self.shift, self._stage = float(table[0, 0]), factor
        self._slab, first = slab, self._factors[0]
        self.adapts = isinstance(first, Factorization) and first.may_bundle and not self.exact
        if self._counts_price:
            # Until there are factors to count: how nested dissection grows with the mesh.
            self.price = _CHEAP + layout.global_size ** (layout.dimension / 6) / 6
        else:
            self.price = _MULTIGRID_PRICE if iterative else _CHEAP
        self.first_price = self.price

    @property
    def factors_are_cheap(self) -> bool:
        """Whether new factors cost no more than a few iterations, so that none need be spared."""
        return self.price <= _CHEAP

    @property
    def accuracy(self) -> float:
        """The relative error of a solve with the Jacobian that was factorised."""
        return max(factor.accuracy for factor in self._factors) if self.exact else 1.0

    @property
    def solves_to_round_off(self) -> bool:
        """Whether each spatial solve is exact, whatever the splitting."""
        return all(factor.accuracy < _ROUND_OFF for factor in self._factors)

    @property
    def inverse(self) -> Array | None:
        """That of the whole Jacobian, if it is dense."""
        factor = self._factors[0]
        return factor.inverse if self.whole and isinstance(factor, Factorization) else None

    def ignore_users_form(self) -> None:
        """For steps far shorter than those that it was written for."""
        for factor in self._factors:
            if isinstance(factor, Iterative):
                factor.uses_users_form = False

    def expect(self, state: Array | None) -> None:
        """The next solve is a linear slab's of degree 1 from this state. None ends that."""
        if isinstance(factor := self._factors[0], Factorization):
            factor.hint = Hint(state)

    def set_up(self, jacobian: Jacobian) -> None:
        with self._statistics.phases["factorization"]:
            self._statistics.counts["factorizations"] += 1
            self.jacobian = jacobian
            for table, factor in zip(
                [jacobian.matrix] if self.whole else self._tables, self._factors
            ):
                if isinstance(factor, Iterative):
                    factor.set_up(
                        jacobian.by_effort, jacobian.by_state, table.item() * jacobian.tau
                    )
                else:
                    factor.factor(jacobian.pieces(table), jacobian.tau)
            # A linear model's result would otherwise depend on the fill, and so on the ranks.
            if self._counts_price and not self._slab.is_linear:
                self._count_price(jacobian)

    def apply(self, residual: Array) -> Array:
        forward, triangle, backward, blocks = self._splitting
        if len(blocks) == 1 and (self.whole or len(residual) == 1):
            return self._factors[0].solve(residual)
        jacobian = self.jacobian
        assert jacobian is not None
        if self.adapts:
            first, shifted = self.solve_stage(residual), triangle[0, 0] * jacobian.tau
            mixed = combined(second_pass(self._slab.scheme.inverse, shifted, self._slab.tau), first)
            first -= self.solve_stage(jacobian.spatial_product(jacobian.by_state, mixed))
            return first
        stages = combined(forward, residual)
        for i, block in enumerate(blocks):
            if block.start:
                earlier = (jacobian.tau * triangle[block, : block.start]) @ stages[: block.start]
                stages[block] -= jacobian.spatial_product(jacobian.by_state, earlier)
            stages[block] = self._factors[i if self.exact else 0].solve(stages[block])
        return combined(backward, stages)

    def solve_stage(self, vectors: Array) -> Array:
        """One owned vector, or rows of them, solved with B + shift tau C. Collective."""
        rows, stage = np.atleast_2d(vectors), self._stage
        if len(rows) == 1 or (isinstance(stage, Factorization) and stage.bundles):
            return stage.solve(rows).reshape(vectors.shape)
        return np.concatenate([stage.solve(row[None]) for row in rows])

    def close(self) -> None:
        for factor in self._factors:
            factor.close()

    def _count_price(self, jacobian: Jacobian) -> None:
        works = [factor.work for factor in self._factors if factor.work is not None]
        if len(works) < len(self._factors):
            return
        products, numbers = np.sum(works, axis=0)
        entries, k = jacobian.entries, len(jacobian.matrix)
        renewal = products / _PRODUCTS_PER_UNIT + _FRONT_COST * numbers + _JACOBIAN_COST * entries
        solves = 1 if self.exact else k * (1 if self.solves_to_round_off else _SINGLE_COST)
        iteration = solves * numbers + k * _RESIDUAL_COST * entries
        # Rounded up, so that the slightly different fill on other ranks seldom changes a decision.
        self.price = max(float(np.ceil(renewal / max(iteration, 1.0))), _CHEAP + 1)
