"""A few rows of the full residual, at a cost that does not grow with the mesh."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.forms.form_operator import FormTerm
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.sampling import Cubature, Modes, Sampler, Sum
from ebm_dolfinx.reduction.prolongation import Prolongation
from ebm_dolfinx.system.protocol import Operators, Points, SpotCheck
from ebm_dolfinx.system.signal import SignalTerm

#: This many rows of each block give the size of a residual that is spread out to about a third.
_ROWS = 48
#: A residual below this share of its terms is round-off.
_ROUND_OFF = 1e-9


class Yardstick(NamedTuple):
    """The largest residual of each block, the largest error and the longest span of some runs."""

    residuals: list[float]
    error: float
    span: float


class Spots:
    """Rows picked at random. Every rank can evaluate all of them.

    Attributes:
        size: How many there are.
        seen: The largest residual of each block so far.
        yardstick: From runs whose error is known.
    """

    def __init__(self, full: FormSystem, prolongation: Prolongation, is_needed: bool):
        layout, self._map = full.layout, prolongation
        comm, rng = layout.comm, np.random.default_rng(layout.comm.rank)
        is_free, labels = np.ones(layout.size, dtype=bool), np.zeros(layout.size)
        if full.constraints is not None:
            is_free[full.constraints.dropped] = False
        blocks: list[int] = []
        for block, owned in enumerate(layout.owned if is_needed else ()):
            free = owned.start + np.flatnonzero(is_free[owned])
            counts = np.array(comm.allgather(len(free)))
            counts = np.minimum(counts, -(-_ROWS * counts // max(counts.sum(), 1)))
            numbers = len(blocks) + counts[: comm.rank].sum() + np.arange(counts[comm.rank])
            labels[rng.choice(free, len(numbers), replace=False)] = 1 + numbers
            blocks += [block] * counts.sum()
        labels = layout.with_ghosts(labels).astype(np.intp)
        self.size, self._blocks, places = len(blocks), np.array(blocks, int), labels.nonzero()[0]
        shape = self.size, layout.local_size
        self.tests = sp.csr_array((np.ones(len(places)), (labels[places] - 1, places)), shape)
        self.seen = np.zeros(len(layout.blocks))
        self.yardstick: Yardstick | None = None
        self._sums: dict[int, list[Sum]] = {}

    def rows_of(self, matrix: Matrix) -> Array:
        """This rank's share of a full matrix in these rows, on the coordinates."""
        rows = sp.csc_array(self.tests @ matrix)
        result = np.zeros((self.size, self._map.layout.size))
        for part, coordinates in zip(self._map.parts, self._map.coordinates):
            if self.size and part.modes is not None:
                result[:, coordinates] = rows[:, part.places] @ part.modes.T
        return result

    def prepare(self, sampler: Sampler, terms: Sequence[FormTerm]) -> None:
        """Find the entities that add to these rows. Collective."""
        layout, self._sums = self._map.full, {}
        for term in terms if self.size else ():
            sums = self._sums[id(term.vectors)] = []
            for row, form in term.vectors:
                own = np.flatnonzero(self._blocks == row)
                if not len(own):
                    continue
                tests = Modes(own, self.tests[own][:, layout.indices(row)].toarray())
                marks, keys = tests.vectors.sum(axis=0)[None], []
                for entities in sampler.integrals(form):
                    space = entities.piece.form.arguments()[0].ufl_function_space()
                    touches = entities.restrict(space, marks).any(axis=(1, 2))
                    keys += layout.comm.allgather(sampler.keys(entities)[touches])
                rule = np.unique(np.concatenate(keys))
                extended = copy.copy(sampler)
                extended.modes = [*sampler.modes, tests]
                kernels = extended.kernels(form, [-1], Cubature(rule, np.ones(len(rule))))
                sums += [Sum(kernel, own) for kernel in kernels]

    def check(self, stacked: Operators, points: Points, weights: Array) -> SpotCheck | None:
        """`stacked` has these rows below those of the coordinates."""
        residual, gross = np.zeros((2, self.size))
        state, effort, rows = weights @ points.state, weights @ points.effort, -self.size
        for sign, operator in (1.0, stacked.gradient), *stacked.flows():
            pairs = (operator.by_state, state), (operator.by_effort, effort)
            parts = [matrix[rows:] @ vector for matrix, vector in pairs if matrix is not None]
            parts += [] if operator.load is None else [operator.load[rows:]]
            for term in operator.terms:
                if isinstance(term, SignalTerm):
                    values = term.values(points)[:, rows:]
                else:
                    assert isinstance(term, FormTerm)
                    values = np.zeros((len(weights), self.size))
                    for part in self._sums[id(term.vectors)]:
                        part.add_to(values, points, term.inputs)
                parts.append(weights @ values)
            residual, gross = residual + sign * sum(parts), gross + sum(map(abs, parts))
        count = len(self.seen)
        squares = np.bincount(self._blocks, residual**2 + (_ROUND_OFF * gross) ** 2, count)
        sizes = np.sqrt(squares / np.maximum(np.bincount(self._blocks, minlength=count), 1))
        self.seen = np.maximum(self.seen, sizes)
        if self.yardstick is None:
            return None
        known, error, span = self.yardstick
        return SpotCheck(float((sizes / (np.array(known) + 1e-300)).max()), error, span)
