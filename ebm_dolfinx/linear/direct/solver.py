"""From the pieces of a Jacobian to solves with it."""

from typing import Any

import numpy as np

from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear.assembly import Pins, index_arrays
from ebm_dolfinx.linear.direct.backend import Backend, Factors
from ebm_dolfinx.linear.direct.elimination import Elimination, Eliminations, Hint
from ebm_dolfinx.linear.direct.scaling import survey
from ebm_dolfinx.linear.direct.unknowns import Unknowns
from ebm_dolfinx.linear.frontal import kernels
from ebm_dolfinx.linear.frontal.factors import Work
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.slab.sparse import Pattern, are_equal
from ebm_dolfinx.system.layout import Layout


class DirectSolver:
    """Solves with a matrix on `copies` copies of a layout. All methods are collective.

    If `is_complex`, there is one copy, and vectors have a real and an imaginary row.

    Attributes:
        undetermined: The groups that the zero blocks of the last matrix alone leave undetermined.
        removed: The steps that took fields out of it.
    """

    def __init__(self, layout: Layout, copies: int, pins: Pins, is_complex: bool = False):
        self._layout, self._pins, self._type = layout, pins, complex if is_complex else float
        self._unknowns = unknowns = Unknowns(layout, copies)
        self._row_of, self._column_of = _places(layout, pins)
        self._active = np.tile(self._column_of >= 0, copies)
        moved = np.flatnonzero(self._row_of >= 0)
        for table in unknowns.labels, unknowns.groups:
            for rows in table[0].reshape(copies, layout.local_size):
                rows[self._row_of[moved]] = rows[moved]
        moved = moved[(self._row_of[moved] != moved) & (moved < layout.size)]
        self._moved = self._row_of[moved], moved
        self._is_square = not anywhere(layout.comm, (self._row_of < -1).any())
        self._indices: list[Indices] = []
        self._pattern: Pattern | None = None
        self._factors, self._eliminations = Factors(unknowns), Eliminations(unknowns)
        count, owned = len(layout.group_names), unknowns.owned[self._active[unknowns.owned]]
        members = [np.bincount(groups[owned], minlength=count) for groups in unknowns.groups]
        self._members = total(layout.comm, np.array(members, float))
        self.undetermined: Indices = np.zeros(count, bool)
        self.removed: list[Elimination] = []

    @property
    def work(self) -> Work | None:
        """A mass matrix adds to each solve, but is not factorised again."""
        masses = [step.mass.work for step in self.removed if step.mass]
        if (own := self._factors.work) is None:
            return None
        more = sum(work.entries for work in masses if work is not None)
        return Work(own.products, own.entries + (2 if self._type is complex else 1) * more)

    @property
    def is_frontal(self) -> bool:
        return self._factors.is_frontal

    def factor(
        self, pieces: list[Piece], by: Backend, single: bool, eliminates: bool
    ) -> Array | None:
        """The error of a test solve, in units that suit each field; None without factors."""
        kinds = "dz" if self._type is complex else "ds" if single else "d"
        entries = sum(piece.values.size for piece in pieces)
        self.removed = []
        if not (self._is_square and kernels.are_available(self._layout.comm, kinds, entries)):
            return None
        unknowns, matrix = self._unknowns, self._assembled(pieces)
        blocks = survey(matrix, unknowns)
        self.undetermined = blocks.undetermined(*self._members)
        if self.undetermined.any() or not blocks.is_finite:
            return None
        rest, active = matrix, self._active
        if eliminates:
            rest, active = self._eliminations.reduce(matrix, active, by, blocks.sizes != 0)
            self.removed = self._eliminations.steps
        else:
            self._eliminations.close()
        left = survey(rest, unknowns) if self.removed else blocks
        if not self._factors.factor(rest, active, left, by, single):
            return None
        scale = blocks.scales.at(*unknowns.labels)[1]
        x = scale * unknowns.probe * self._active
        with np.errstate(all="ignore"):
            error = self._solve(unknowns.summed(matrix @ x)[None], Hint())[0] - x[unknowns.owned]
            error = abs(error) / scale[unknowns.owned]
        return np.asarray(error).reshape(unknowns.copies, self._layout.size)

    def solve(self, rhs: Array, hint: Hint) -> Array:
        """Maps one owned vector for each copy to the same; or several, if there is one copy."""
        (dropped, fixed), given = self._pins, rhs
        if len(self._moved[0]):
            rhs = rhs.copy()
            rhs[:, self._moved[0]] = given[:, self._moved[1]]
        if self._type is complex:
            joined = np.empty(rhs.shape[1], complex)
            joined.real, joined.imag = rhs
            (joined,) = self._solve(joined[None], Hint())
            solution = np.array([joined.real, joined.imag])
        else:
            rows = rhs.reshape(len(rhs) // self._unknowns.copies, len(self._unknowns.owned))
            solution = self._solve(rows, hint).reshape(rhs.shape)
        if len(fixed):
            solution[:, fixed] = given[:, dropped]
        return solution

    def close(self) -> None:
        self._factors.close()
        self._eliminations.close()

    def _solve(self, rhs: Any, hint: Hint) -> Any:
        if not self.removed:
            return self._factors.solve(rhs)
        rhs = rhs.copy()
        parts = [step.down(rhs, hint) for step in self.removed]
        x = self._factors.solve(rhs)
        for step, part in zip(reversed(self.removed), reversed(parts)):
            step.up(x, part)
        return x

    def _assembled(self, pieces: list[Piece]) -> Matrix:
        indices = index_arrays(pieces)
        if self._pattern is None or not are_equal(indices, self._indices):
            first = self._layout.local_size * np.arange(self._unknowns.copies)[:, None]
            row_of, column_of = (
                np.where(places < 0, -1, places + first).astype(np.int32)
                for places in (self._row_of, self._column_of)
            )
            lists = [
                (piece.rows, piece.columns, row_of[i], column_of[j])
                for piece in pieces
                for i, j in zip(*piece.copies)
            ]
            self._pattern = Pattern(self._unknowns.size, lists)
        self._indices = indices
        return self._pattern.filled([row for p in pieces for row in p.values], self._type)


def _places(layout: Layout, pins: Pins) -> tuple[Indices, Indices]:
    """The place in the matrix of each local row and column, or -1 if it is pinned. Collective.

    Where data replaces the row of another unknown, the fixed unknown's row moves there. It gets
    -2 on a rank that does not hold that other unknown.
    """
    dropped, fixed = pins
    numbers = layout.offset + np.arange(layout.size, dtype=float)
    targets = np.array([numbers, numbers, numbers])
    targets[0, dropped] = targets[1, fixed] = -1
    targets[0, fixed[~np.isin(fixed, dropped)]] = numbers[dropped[~np.isin(dropped, fixed)]]
    rows, columns, own = layout.with_ghosts(targets)
    places = np.where([rows >= 0, columns >= 0], np.arange(layout.local_size), -1)
    moved = np.flatnonzero((rows >= 0) & (rows != own))
    if len(moved):
        order = np.argsort(own)
        found = order.take(np.searchsorted(own, rows[moved], sorter=order), mode="clip")
        places[0, moved] = np.where(own[found] == rows[moved], found, -2)
    return places[0], places[1]
