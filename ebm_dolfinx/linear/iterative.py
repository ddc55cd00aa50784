"""An approximate inverse of B + h C whose cost grows as the mesh does.

Fields that hang on others by a mass matrix are taken out first. The rest are solved in turn, each
by a cycle on an estimate of its Schur complement. Lumped unknowns border the whole.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import anywhere, largest, total, total_of
from ebm_dolfinx._types import Array, Matrix
from ebm_dolfinx.linear import parts
from ebm_dolfinx.linear.assembly import Pins
from ebm_dolfinx.linear.cycles import Cycles, Map
from ebm_dolfinx.linear.fields import Field, FieldBlocks, fields_of
from ebm_dolfinx.linear.units import Entries, Scales, Units, entry_scales, group_scales
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.system.layout import Layout

#: A row that sums to less than this share of its diagonal has no mass term, only round-off.
_NO_MASS = 1e-9
#: A sum below this share of its terms is zero, but for round-off.
_CANCELLED = 1e-11
#: Some nodes of higher elements have no mass of their own, and get this share of their neighbours'.
_SHARED_MASS = 0.5
#: Where mass is all of a diagonal, this share still counts as stiffness, to keep it from zero.
_LEAST_STIFFNESS = 1e-3


class _Step(NamedTuple):
    """A field's solve, what it then takes from later rows, and what later fields take from it."""

    field: Field
    solve: Map
    below: dict[Field, Map]
    beside: dict[Field, Map]
    is_removed: bool


class _Weights(NamedTuple):
    """1 over the mass and the stiffness on a field's diagonal; None for one that it lacks."""

    mass: Array | None
    stiffness: Array | None


class Iterative:
    """Stands in for a `Factorization`. All methods are collective."""

    #: A cycle is no solve, and its cost is not counted.
    accuracy, work = 1.0, None
    uses_users_form = True

    def __init__(self, layout: Layout, pins: Pins, prefix: str):
        self._layout, self._prefix = layout, prefix
        self._dropped, self._fixed = pins
        self._fields, self._lumped = fields_of(layout)
        self._cycles = Cycles(layout.comm, bool(self._lumped.bounds[-1]), layout.dimension)
        swaps = self._dropped != self._fixed
        marks = np.zeros((3, layout.size))
        marks[0, self._fixed] = marks[1, self._fixed[swaps]] = marks[2, self._dropped[swaps]] = 1
        fixed, sources, targets = layout.with_ghosts(marks) > 0
        self._is_free = ~fixed
        # The row of a fixed unknown may outlive it, and then takes the place of the dropped one.
        self._rows = np.arange(layout.local_size)
        self._rows[targets] = np.flatnonzero(sources)
        units = Units(layout)
        self._groups = units.groups[units.labels]
        self._steps: list[_Step] = []

    def set_up(self, by_effort: Matrix, by_state: Matrix, step: float) -> None:
        self.close()
        layout, matrix = self._layout, by_effort + step * by_state
        if (self._rows != np.arange(layout.local_size)).any():
            matrix = matrix[self._rows]
        is_kept = np.repeat(self._is_free, np.diff(matrix.indptr)) & self._is_free[matrix.indices]
        matrix.data[~is_kept] = 0.0
        matrix.eliminate_zeros()
        if anywhere(layout.comm, not np.isfinite(matrix.data).all()):
            raise SlabFailure("the Jacobian is NaN or infinite")
        self._undo_units(matrix)
        border = matrix[self._lumped.local], matrix[:, self._lumped.local]
        blocks = FieldBlocks(layout, self._fields, matrix, self._is_free)
        del matrix, is_kept
        while (found := blocks.removable()) is not None:
            self._remove(blocks, *found)
        blocks.join_nodes()
        self._split(blocks)
        self._set_up_border(*border)

    def solve(self, rhs: Array) -> Array:
        """Maps one row, an owned vector, to the same."""
        layout, size = self._layout, self._layout.size
        moved = rhs[0, self._rows[:size]] * self._row_scale[:size]
        x = self._solve_fields(moved)
        if self._lumped.bounds[-1]:
            left = np.zeros(self._lumped.bounds[-1])
            left[self._lumped.numbers] = -(self._border @ layout.with_ghosts(x))
            left[self._lumped.numbers[: self._lumped.size]] += moved[self._lumped.owned]
            x += (self._inverse @ total(layout.comm, left)) @ self._responses
        x *= self._column_scale[:size]
        x[self._fixed] = rhs[0, self._dropped]
        return x[None]

    def close(self) -> None:
        self._steps = []
        self._cycles.close()

    def _undo_units(self, matrix: Matrix) -> None:
        """In place. Each group gets one scale, so that a constant stays a constant."""
        layout, count = self._layout, len(self._layout.group_names)
        rows, columns = self._groups[self._rows], self._groups
        of_row, of_column = (sp.eye_array(count, format="csr")[g] for g in (rows, columns))
        sums = (of_row.T @ (abs(matrix) @ of_column)).toarray()
        table = total(layout.comm, np.vstack([sums, np.bincount(layout.group, minlength=count)]))
        scales = group_scales(table[:-1] / np.maximum(table[-1], 1)[:, None])
        self._row_scale, self._column_scale = scales.at(rows, columns) * self._is_free
        matrix.data *= np.repeat(self._row_scale, np.diff(matrix.indptr))
        matrix.data *= self._column_scale[matrix.indices]

    def _solve_fields(self, rhs: Array) -> Array:
        rhs, x = rhs.copy(), np.zeros_like(rhs)
        for step in self._steps:
            values = x[step.field.part.owned] = step.solve(rhs[step.field.part.owned])
            for field, product in step.below.items():
                rhs[field.part.owned] -= product(values)
        for step in reversed(self._steps):
            if terms := [product(x[f.part.owned]) for f, product in step.beside.items()]:
                change = np.sum(terms, axis=0)
                x[step.field.part.owned] -= change if step.is_removed else step.solve(change)
        return x

    def _remove(self, blocks: FieldBlocks, field: Field, lifts: dict[Field, Matrix]) -> None:
        prefix = f"{self._prefix}fieldsplit_{field.block}_"
        solve, _ = self._inverse_of(blocks.owned_rows(field, field), field, prefix, closely=True)
        del blocks.of[field, field]
        beside = {}
        for other, lift in lifts.items():
            rows = parts.with_global_columns(lift[: field.part.size], other.part)
            beside[other] = self._cycles.product(rows, other.part.size)
        below = {
            other: self._cycles.product(blocks.owned_rows(other, field), field.part.size)
            for other in blocks.fields
            if other is not field and (other, field) in blocks.of
        }
        self._steps.append(_Step(field, solve, below, beside, True))
        blocks.remove(field, lifts)

    def _split(self, blocks: FieldBlocks) -> None:
        """Large fields lead, and multipliers come last."""
        fields = sorted(blocks.fields, key=lambda f: ((f, f) not in blocks.of, -f.part.bounds[-1]))
        weights: dict[Field, _Weights] = {}
        for i, field in enumerate(fields):
            later = fields[i + 1 :]
            prefix = self._prefix + f"fieldsplit_{field.block}_" * (len(fields) > 1)
            matrices = self._schur_complements(blocks, field, weights)
            level = self._level(blocks, field, weights) if len(matrices) == 1 else []
            blocks.of.pop((field, field), None)
            leads = any((f, field) in blocks.of and (field, f) in blocks.of for f in later)
            if field.node_width:
                is_free = self._is_free[field.part.owned]
                arguments = matrices[0], field.part, field.node_width, is_free, prefix
                solves, is_mass = [self._cycles.nodal_inverse(*arguments)], False
            else:
                found = [self._inverse_of(matrix, field, prefix) for matrix in matrices]
                solves, is_mass = [solve for solve, _ in found], all(flag for _, flag in found)
            if leads:
                weights[field] = self._weights(matrices[-1], field, is_mass)
            del matrices
            below, beside = {}, {}
            for f in later:
                if (f, field) in blocks.of:
                    below[f] = self._cycles.product(blocks.owned_rows(f, field), field.part.size)
                if (field, f) in blocks.of:
                    beside[f] = self._cycles.product(blocks.owned_rows(field, f), f.part.size)
            self._steps.append(_Step(field, _sum_of(solves + level), below, beside, False))

    def _schur_complements(
        self, blocks: FieldBlocks, field: Field, weights: dict[Field, _Weights]
    ) -> list[Matrix]:
        """Matrices whose inverses add up to that of the field's, after Cahouet and Chabard.

        Through the mass of a velocity, a pressure sees a Laplacian. Through its stiffness it sees
        a mass matrix, for which a diagonal will do.
        """
        if self.uses_users_form and (given := self._given(field)) is not None:
            return [given]
        matrices, first = [blocks.owned_rows(field, field)], field.part.first
        for leader, (mass, stiffness) in weights.items():
            if (field, leader) not in blocks.of or (leader, field) not in blocks.of:
                continue
            left, right = blocks.owned_rows(field, leader), blocks.owned_rows(leader, field)
            terms = []
            for weight in (w for w in (mass, stiffness) if w is not None):
                weighted = parts.scaled(right, -weight, None)
                term = parts.matrix_product(self._layout.comm, left, weighted, field.part.size)
                if weight is stiffness:
                    term = parts.diagonal_at(term.diagonal(first), first, term.shape[1])
                terms.append(term)
            matrices = [matrices[0] + terms[0], matrices[-1] + terms[-1]][
                : max(len(matrices), len(terms))
            ]
        return matrices

    def _level(
        self, blocks: FieldBlocks, field: Field, weights: dict[Field, _Weights]
    ) -> list[Map]:
        """A solve for the constant, if closed walls keep a stiff field from feeling it."""
        layout, part = self._layout, field.part
        stiff = [f for f, w in weights.items() if w.mass is None and (f, field) in blocks.of]
        if not stiff or (field, field) not in blocks.of:
            return []
        is_free = self._is_free[part.local] * 1.0
        for leader in stiff:
            block = blocks.of[leader, field]
            sums = (parts.summed(layout, leader.part, m @ is_free) for m in (block, abs(block)))
            net, gross = largest(layout.comm, np.array([abs(s).max(initial=0) for s in sums]))
            if net > _CANCELLED * gross:
                return []
        own = blocks.of[field, field].data
        net, gross = total(layout.comm, np.array([own.sum(), abs(own).sum()]))
        if abs(net) <= _CANCELLED * gross:
            return []
        ones = is_free[: part.size]
        return [lambda rhs: ones * (total_of(layout.comm, ones @ rhs) / net)]

    def _given(self, field: Field) -> Matrix | None:
        """The field's block of the user's form."""
        layout, assemble = self._layout, self._layout.blocks[field.block].preconditioner
        if field.space is None or assemble is None or (matrix := assemble()) is None:
            return None
        places = np.searchsorted(layout.indices(field.block), field.part.local)
        scales = self._row_scale[field.part.local], self._column_scale[field.part.local]
        block = parts.scaled(matrix[places][:, places], *scales)
        if not anywhere(layout.comm, block.nnz):
            return None
        return parts.owned_rows(layout.comm, block, field.part, field.part)

    def _weights(self, rows: Matrix, field: Field, is_mass: bool) -> _Weights:
        diagonal = rows.diagonal(field.part.first)
        sign, size = np.sign(diagonal), np.where(diagonal == 0, 1.0, abs(diagonal))
        if is_mass:
            return _Weights(sign / size, None)
        if field.space is None or not field.space.is_nodal:
            return _Weights(None, sign / size)
        # Stiffness does not act on a constant, so the rows' sums are the mass.
        mass = abs(rows.sum(axis=1))
        is_massless = (mass < _NO_MASS * size) & (diagonal != 0)
        counts = np.array([is_massless.sum(), np.count_nonzero(diagonal)], float)
        massless, all_rows = total(self._layout.comm, counts)
        if massless > all_rows / 2:
            return _Weights(None, sign / size)
        first, last = field.part.first, field.part.first + field.part.size
        near = abs(rows[:, first:last])
        mean = (near @ mass) / np.where(diagonal == 0, 1.0, near.sum(axis=1))
        mass = np.max([mass, _SHARED_MASS * mean, _NO_MASS * size], axis=0)
        return _Weights(sign / mass, sign / np.maximum(size - mass, _LEAST_STIFFNESS * size))

    def _inverse_of(
        self, rows: Matrix, field: Field, prefix: str, closely: bool = False
    ) -> tuple[Map, bool]:
        is_free = self._is_free[field.part.owned]
        if anywhere(self._layout.comm, (is_free & (rows.diagonal(field.part.first) == 0)).any()):
            raise SlabFailure(f"multigrid finds no diagonal to work with for {field.name}")
        return self._cycles.inverse(rows, field.part, field.space, is_free, prefix, closely)

    def _set_up_border(self, rows: Matrix, columns: Matrix) -> None:
        """The fields' response to each lumped unknown, and the dense Schur complement."""
        layout, lumped, count = self._layout, self._lumped, int(self._lumped.bounds[-1])
        self._border, self._responses = rows, np.zeros((count, layout.size))
        if not count:
            return
        schur = np.zeros((count, count))
        for i, response in enumerate(self._responses):
            unit = (lumped.numbers == i) * 1.0
            response[:] = -self._solve_fields(layout.summed(columns @ unit))
            response[lumped.owned] = unit[: lumped.size]
            schur[lumped.numbers, i] = rows @ layout.with_ghosts(response)
        own = lumped.numbers[: lumped.size]
        schur[own, own] += ~self._is_free[lumped.owned]
        schur, labels = total(layout.comm, schur), np.arange(count)
        scales = entry_scales(Entries(*sp.find(abs(schur))), Scales(*np.zeros((3, count), int)))
        by_row, by_column = scales.at(labels, labels)
        try:
            inverse = np.linalg.inv(by_row[:, None] * schur * by_column)
            self._inverse = by_column[:, None] * inverse * by_row
        except np.linalg.LinAlgError:
            raise SlabFailure("the equations of the lumped unknowns are singular") from None


def _sum_of(maps: list[Map]) -> Map:
    return maps[0] if len(maps) == 1 else lambda rhs: np.sum([each(rhs) for each in maps], axis=0)
