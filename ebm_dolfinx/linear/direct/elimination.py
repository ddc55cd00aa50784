"""Fields that need no part in the coupled factors.

A block row M (a + X b) = f with a sparse X gives a = M^-1 f - X b, which leaves the other rows as
sparse as they were. X is a number for the velocity of a wave and for the rate of a z2 field with
a quadratic energy, and the discrete curl for Maxwell's B. Such a field costs one solve with M.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.vectors import is_zero
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear.direct.backend import Backend
from ebm_dolfinx.linear.direct.blocks import Blocks
from ebm_dolfinx.linear.direct.mass import Mass, masses_of, multiple, quotient
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal import kernels
from ebm_dolfinx.slab.sparse import product

#: On fewer unknowns, the calls that an elimination adds cost more than the fill that it saves.
_FEWEST = 2000
#: A field with a smaller share of the unknowns adds too little fill to be worth them.
_SHARE = 0.05


class Hint(NamedTuple):
    """What is known of a right-hand side.

    Attributes:
        state: The start of a slab. At degree 1, f is often M times one of its fields.
        refines: Whether the solve only refines an earlier one, and need not be close.
    """

    state: Array | None = None
    refines: bool = False


class Elimination:
    """Removes the block `column` by the block row `row`. All methods are collective.

    If the two differ, the rows of `column` take the place of those of `row`.
    """

    def __init__(self, unknowns: Unknowns, row: int, column: int):
        self._unknowns, self._layout, self.row, self.column = unknowns, unknowns.layout, row, column
        self._quotients: dict[int, Matrix] = {}
        self._multiples: dict[int, Any] = {}
        self.mass: Mass | None = None
        self._sources = [
            i
            for i, block in enumerate(self._layout.blocks)
            if block.kind in ("z1", "z2") and unknowns.space(i) == unknowns.space(column)
        ]

    def reduce(self, blocks: Blocks, active: Indices, by: Backend) -> Blocks | None:
        """The Schur complement, or None if the row is not of the kind or that would not pay."""
        layout = self._layout
        members, replaced = layout.indices(self.column), layout.indices(self.row)
        if anywhere(layout.comm, (active[members] != active[replaced]).any()):
            return None
        mass, lifts = blocks[self.row, self.column], {}
        self._ratios: dict[int, Any] = {}
        self._others = [i for i in blocks.held_by(self.row) if i != self.column]
        for other in self._others:
            if (lift := self._lift(mass, blocks[self.row, other], other, active)) is None:
                return None
            lifts[other] = lift
        plain = {i: c for i, c in self._ratios.items() if active[layout.indices(i)].all()}
        reduced = blocks.without(self.row, self.column, lifts | plain)
        if reduced.entries() > blocks.entries() or not self._find_mass(mass, active[members], by):
            return None
        if len(self._ratios) < len(self._others):
            self._ratios = {}
            owned = layout.blocks[self.column].size
            self._lifts = kernels.indexed(blocks.row(lifts)[:owned])
        self._couple(blocks, mass, active)
        return reduced

    def down(self, rhs: Any, hint: Hint) -> Any:
        """Turns owned right-hand sides (rows) into those of the reduced matrix. Returns M^-1 f."""
        assert self.mass is not None
        owned = self._layout.owned
        given = rhs[:, owned[self.row]].copy()
        solved = None if hint.state is None else self._from_state(given, hint.state)
        if solved is None:
            solved = self.mass.solve(given, hint.refines)
        solved *= 1 / self._ratio
        if self.row != self.column:
            rhs[:, owned[self.row]] = rhs[:, owned[self.column]]
        for block, ratio in self._multiples.items():
            rhs[:, owned[block]] -= ratio * given
        if self._coupling is not None:
            local = self.mass.unknowns.with_ghosts(solved)
            rhs -= self._unknowns.summed(product(self._coupling, local))
        return solved

    def up(self, x: Any, solved: Any) -> None:
        """Completes the owned solutions of the reduced matrix."""
        for other, ratio in self._ratios.items():
            solved -= ratio * x[:, self._layout.owned[other]]
        if self._others and not self._ratios:
            solved -= product(self._lifts, self._unknowns.with_ghosts(x))
        x[:, self._layout.owned[self.column]] = solved

    def close(self) -> None:
        if self.mass is not None:
            self.mass.release()
        self.mass = None

    def _from_state(self, given: Array, state: Array) -> Array | None:
        """M^-1 f, if that is a multiple of a field. One that has failed is not tried again."""
        assert self.mass is not None
        if self._sources and not anywhere(self._layout.comm, not is_zero(given)):
            return np.zeros_like(given)
        while self._sources:
            found = self.mass.solved_by(state[self._layout.owned[self._sources[-1]]], given)
            if found is not None:
                return found
            self._sources.pop()
        return None

    def _lift(self, mass: Matrix, block: Matrix, other: int, active: Indices) -> Matrix | None:
        """The X with M X = block."""
        unknowns, layout = self._unknowns, self._layout
        columns, members = layout.indices(other), layout.indices(self.column)
        if unknowns.space(other) == unknowns.space(self.column):
            probe, same = unknowns.probe[columns], active[columns]
            ratio = multiple(layout.comm, block, probe, mass @ (same * probe))
            if ratio is not None and not anywhere(layout.comm, (same > active[members]).any()):
                self._ratios[other] = ratio
                return sp.diags_array(ratio * same, format="csr")
        for is_new in (False, True) if other in self._quotients else (True,):
            known = quotient(layout.comm, mass, block) if is_new else self._quotients[other]
            if known is None:
                break
            # Through the owners' rows, which are those that `up` will use.
            lifted = np.zeros(unknowns.size, known.dtype)
            lifted[members] = known @ unknowns.probe[columns]
            image = mass @ unknowns.with_ghosts(lifted[: layout.size])[members]
            if (ratio := multiple(layout.comm, block, unknowns.probe[columns], image)) is not None:
                self._quotients[other] = known
                return ratio * known
        return None

    def _find_mass(self, matrix: Matrix, active: Indices, by: Backend) -> bool:
        masses = masses_of(self._layout)
        mass, ratio = masses.find(self._unknowns, self.column, matrix, by)
        # A field that stands alone adds no fill to the others, so only known factors help it.
        if mass is None and (self._others or self.row != self.column):
            self.close()
            mass = masses.add(self._unknowns, self.column, matrix, active, by)
            ratio = None if mass is None else mass.ratio(matrix)
        if mass is not None:
            mass.users += 1
        self.close()
        self.mass = mass
        self._ratio: Any = ratio
        return self.mass is not None

    def _couple(self, blocks: Blocks, mass: Matrix, active: Indices) -> None:
        """Where the column is a multiple of M too, other rows just take that multiple of f."""
        unknowns, layout = self._unknowns, self._layout
        probe = unknowns.probe[layout.indices(self.column)]
        self._coupling, self._multiples = None, {}
        column = {
            self.row if row == self.column else row: blocks[row, self.column]
            for row in np.flatnonzero(blocks.coupled[:, self.column]).tolist()
            if row != self.row
        }
        for block, part in column.items():
            ratio = None
            if unknowns.space(block) == unknowns.space(self.column):
                image = active[layout.indices(block)] * (mass @ probe)
                ratio = multiple(layout.comm, part, probe, image)
            if ratio is None:
                self._coupling, self._multiples = blocks.column(column, len(probe)), {}
                return
            self._multiples[block] = ratio


class Eliminations:
    """Finds the fields to remove, one after the other. All methods are collective.

    Attributes:
        steps: Those that the last matrix allowed.
    """

    def __init__(self, unknowns: Unknowns):
        self._unknowns, layout = unknowns, unknowns.layout
        sizes = layout.sizes_by_rank.sum(axis=0)
        # A banded or dense matrix has no fill to save.
        pays = unknowns.copies == 1 and layout.dimension > 1 and layout.global_size >= _FEWEST
        self._is_large = pays & (sizes >= _SHARE * layout.global_size) & (len(sizes) > 1)
        #: By the steps before it and the blocks that its row holds; None where one has failed.
        self._tried: dict[Any, Elimination | None] = {}
        self.steps: list[Elimination] = []
        #: The coupled groups of a matrix that allowed none. A failure is final, so no other will.
        self._in_vain = b""

    def reduce(
        self, matrix: Matrix, active: Indices, by: Backend, coupled: Indices
    ) -> tuple[Matrix, Indices]:
        """What is left to factorise, and its active unknowns, given which groups are `coupled`."""
        self.steps = []
        if not self._is_large.any() or coupled.tobytes() == self._in_vain:
            return matrix, active
        blocks = Blocks(matrix, self._unknowns)
        while (reduced := self._next(blocks, active, by)) is not None:
            blocks, active = reduced, active.copy()
            active[self._unknowns.layout.indices(self.steps[-1].column)] = False
        if not self.steps:
            self._in_vain = coupled.tobytes()
        return blocks.joined() if self.steps else matrix, active

    def close(self) -> None:
        for step in self._tried.values():
            if step is not None:
                step.close()

    def _next(self, blocks: Blocks, active: Indices, by: Backend) -> Blocks | None:
        space = self._unknowns.space
        path = tuple((step.row, step.column) for step in self.steps)
        for row in np.flatnonzero(self._is_large).tolist():
            held = tuple(blocks.held_by(row))
            # At an instant, with a step of zero, a row may hold one other field and no more.
            is_swap = len(held) == 1 and space(held[0]) == space(row)
            if not (row in held or is_swap):
                continue
            key = path, row, held
            new = Elimination(self._unknowns, row, held[0] if is_swap else row)
            if (step := self._tried.setdefault(key, new)) is None:
                continue
            if (reduced := step.reduce(blocks, active, by)) is not None:
                self.steps.append(step)
                return reduced
            step.close()
            self._tried[key] = None
        return None
