"""A few rows of the full residual, at a cost that does not grow with the mesh."""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import total
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.forms.form_operator import FormTerm
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.sampling import Cubature, Modes, Sampler, Sum
from ebm_dolfinx.reduction.prolongation import Prolongation
from ebm_dolfinx.reduction.variation import Quantities
from ebm_dolfinx.system.protocol import Operator, Operators, Points
from ebm_dolfinx.system.signal import SignalTerm

#: This many rows of each group give the size of a residual that is spread out to about a third.
_ROWS = 48
#: A residual below this share of its terms is round-off.
_ROUND_OFF = 1e-9


class Yardstick(NamedTuple):
    """The largest values in some runs whose error is known.

    Attributes:
        residuals, integrals: For each group, the residual of a slab, and its integral in time.
        variations: That of each quantity.
    """

    residuals: list[float]
    integrals: list[float]
    variations: list[float]
    error: float
    span: float


class Spots:
    """Rows picked at random. Every rank can evaluate all of them.

    Where a field's equations need no kernel, each row is a sum with random signs, and all of its
    equations are in one of them. Then no residual is missed, however local it is.

    Attributes:
        size: How many there are.
        yardstick: From runs whose error is known.
        is_learning: Whether those runs are being made.
    """

    def __init__(self, full: FormSystem, prolongation: Prolongation, is_needed: bool):
        layout, self._map = full.layout, prolongation
        comm, rng = layout.comm, np.random.default_rng(layout.comm.rank)
        is_free, labels = np.ones(layout.size, dtype=bool), np.zeros(layout.size)
        if full.constraints is not None:
            is_free[full.constraints.dropped] = False
        with_kernels = {row for term in _form_terms(full.assembled) for row, _ in term.vectors}
        groups: list[int] = []
        for group, block in enumerate(layout.block_of_group if is_needed else ()):
            free = np.flatnonzero(is_free & (layout.group == group))
            counts = comm.allgather(len(free))
            first, count = sum(counts[: comm.rank]), sum(counts)
            if block in with_kernels or count <= _ROWS:
                drawn = np.random.default_rng(0).choice(count, min(count, _ROWS), replace=False)
                own = np.flatnonzero((first <= drawn) & (drawn < first + len(free)))
                labels[free[drawn[own] - first]] = 1 + len(groups) + own
            else:
                rows = 1 + len(groups) + rng.integers(_ROWS, size=len(free))
                labels[free] = rows * rng.choice([-1, 1], len(free))
            groups += [group] * min(count, _ROWS)
        labels = layout.with_ghosts(labels).astype(np.intp)
        self.size, self._groups, places = len(groups), np.array(groups, int), labels.nonzero()[0]
        entries = 1.0 * np.sign(labels[places]), (abs(labels[places]) - 1, places)
        self.tests = sp.csr_array(entries, (self.size, layout.local_size))
        members = self._groups == np.arange(len(layout.group_names))[:, None]
        self._averages = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
        self.yardstick: Yardstick | None = None
        self.is_learning = False
        self._sums: dict[int, list[Sum]] = {}
        if self.size:
            self._find_gram_matrices()

    def rows_of(self, matrix: Matrix) -> Array:
        """This rank's share of a full matrix in these rows, on the coordinates."""
        rows = sp.csc_array(self.tests @ matrix)
        result = np.zeros((self.size, self._map.layout.size))
        for part, coordinates in zip(self._map.parts, self._map.coordinates):
            if self.size and part.modes is not None:
                result[:, coordinates] = rows[:, part.places] @ part.modes.T
        return result

    def prepare(self, sampler: Sampler, stacked: Operators) -> None:
        """Find the entities that add to these rows. Collective."""
        layout, self._sums = self._map.full, {}
        for term in _form_terms(stacked) if self.size else ():
            sums = self._sums[id(term.vectors)] = []
            for row, form in term.vectors:
                own = np.flatnonzero(layout.block_of_group[self._groups] == row)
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

    def use(self, stacked: Operators) -> None:
        """`stacked` has these rows below those of the coordinates."""
        count, self._signed = self._map.layout.size, _signed(stacked)
        self._by_state, self._by_effort = np.zeros((2, self.size, count))
        self._load = np.zeros(self.size)
        for sign, operator in self._signed:
            own = operator.by_state, operator.by_effort, operator.load
            for target, part in zip((self._by_state, self._by_effort, self._load), own):
                target += 0.0 if part is None else sign * part[count:]

    def residuals(self, points: Points, weights: Array) -> Array:
        """The size in each group of the weighted mean of the residual at these points."""
        state, effort = weights @ points.state, weights @ points.effort
        parts = [self._by_state @ state, self._by_effort @ effort, self._load]
        for sign, operator in self._signed:
            for term in operator.terms:
                if isinstance(term, SignalTerm):
                    values = term.values(points)[:, -self.size :]
                else:
                    assert isinstance(term, FormTerm)
                    values = np.zeros((len(weights), self.size))
                    for part in self._sums[id(term.vectors)]:
                        values = part.added_to(values, points, term.inputs)
                parts.append(sign * weights @ values)
        squares = sum(parts) ** 2
        if self.is_learning:
            gross = abs(self._by_state) @ abs(state) + abs(self._by_effort) @ abs(effort)
            squares += (_ROUND_OFF * (gross + sum(map(abs, parts)))) ** 2
        return np.sqrt(self._averages @ squares)

    def extents(self, state: Array, start: Array) -> Array:
        """As `Quantities.extents` gives them for the fields with these coordinates."""
        change, pattern = state - start, self._of_patterns @ start
        moved = self._of_modes @ change @ change
        distance = moved + pattern @ (start + 2 * change)
        return np.sqrt(np.abs([self._of_modes @ state @ state, distance, moved]))

    def _find_gram_matrices(self) -> None:
        """For each quantity, the products of the modes, and of the modes less their means."""
        layout, count = self._map.full, self._map.layout.size
        quantities = Quantities.of(layout)
        grams = np.zeros((2, len(quantities.names), count, count))
        for block in np.unique(quantities.blocks[quantities.is_state]):
            pairs = zip(self._map.parts, self._map.coordinates)
            own = np.concatenate([numbers for part, numbers in pairs if part.source == block])
            modes = self._map.expand(np.eye(count)[own])[:, : layout.size]
            for gram in grams:
                for label in np.flatnonzero(quantities.blocks == block):
                    values = modes[:, quantities.labels == label]
                    gram[label][np.ix_(own, own)] = values @ values.T
                modes -= quantities.means(modes)
        self._of_modes, self._of_patterns = total(layout.comm, grams)


def _signed(operators: Operators) -> Sequence[tuple[float, Operator]]:
    return [(1.0, operators.gradient), *operators.flows()]


def _form_terms(operators: Operators) -> Iterator[FormTerm]:
    terms = (term for _, operator in _signed(operators) for term in operator.terms)
    return (term for term in terms if isinstance(term, FormTerm))
