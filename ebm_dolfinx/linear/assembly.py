"""Local entries turned into one matrix: numbering, constraints and scaling."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from ebm_dolfinx._compiled.step import summed_at
from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.linear.units import Entries, Units, power_of_two
from ebm_dolfinx.slab.jacobian import Piece
from ebm_dolfinx.slab.sparse import are_equal
from ebm_dolfinx.system.layout import Layout

#: Rows and columns that are replaced by a one where they meet.
Pins = tuple[Indices, Indices]
#: Block matrices store a node's unknowns densely, which wastes too much on wider nodes.
_WIDEST_NODE = 12


def node_width(layout: Layout) -> int:
    """The unknowns per node if all blocks have the same nodes, else 0."""
    widths = np.array([block.width for block in layout.blocks])
    nodes = layout.sizes_by_rank // widths
    are_shared = (nodes == nodes[:, :1]).all()
    return int(widths.sum()) if are_shared and widths.sum() <= _WIDEST_NODE else 0


def index_arrays(pieces: list[Piece]) -> list[Indices]:
    """All that decides the pattern of their matrix."""
    return [array for p in pieces for array in (p.rows, p.columns, *p.copies)]


class Assembly:
    """A matrix on `copies` copies of a layout.

    If `interleaved`, all unknowns of a node are neighbours: block factorisations are then fast,
    and can pivot within a node. Otherwise the copies follow each other on each rank.

    Attributes:
        position: For each copy and owned unknown, its place on this rank.
    """

    def __init__(self, layout: Layout, copies: int, pins: Pins, interleaved: bool):
        self.layout, self.copies, self._pins = layout, copies, pins
        order, self.block_size = np.arange(layout.size), 1
        width = node_width(layout)
        if interleaved and width:
            first = 0
            for block, owned in zip(layout.blocks, layout.owned):
                node, component = np.divmod(np.arange(block.size), block.width)
                order[owned] = node * width + first + component
                first += block.width
        copy = np.arange(copies)[:, None]
        self.position = order * copies + copy if interleaved else order + copy * layout.size
        if interleaved:
            self.block_size = max(width, 1) * copies
        numbers = layout.with_ghosts(self.position + float(copies * layout.offset))
        self._row_numbers = numbers.astype(PETSc.IntType)
        self._column_numbers = self._row_numbers.copy()
        # PETSc ignores negative numbers.
        for table, pinned in zip((self._row_numbers, self._column_numbers), pins):
            flags = np.zeros(layout.size)
            flags[pinned] = 1.0
            table[:, layout.with_ghosts(flags) > 0] = -1
        self._pin_numbers = [numbers[:, pinned].astype(PETSc.IntType).ravel() for pinned in pins]
        self._units = Units(layout)
        self._pattern: list[Indices] = []
        self._flat: Indices | None = None
        #: The scale of each entry of `dense`, until the pattern or the scales change.
        self._entry_scales: Array | None = None
        self.mat: PETSc.Mat | None = None
        self.row_scale = self.column_scale = np.ones(layout.local_size)

    def equilibrate(self, pieces: list[Piece], sweeps: int) -> None:
        """Choose scales that undo the fields' units, then balance single rows and columns."""
        layout, units, count = self.layout, self._units, len(self.layout.group_names)
        labels, group = units.labels, units.groups[units.labels]
        entries = [(p.rows, p.columns, np.abs(p.values).max(axis=0, initial=0)) for p in pieces]
        sums = sum(np.bincount(group[r] * count + group[c], v, count**2) for r, c, v in entries)
        members = np.bincount(layout.group, minlength=count)
        table = total(layout.comm, np.append(sums, members).astype(float)).reshape(-1, count)
        labelled = None
        if units.has_entries:
            r, c, v = map(np.concatenate, zip(*entries))
            labelled = Entries(labels[r], labels[c], v)
        scales = units.scales(table[:-1] / np.maximum(table[-1], 1)[:, None], labelled)
        rows, columns = scales.at(labels, labels)
        for _ in range(sweeps):
            sizes = np.zeros((2, layout.local_size))
            for r, c, v in entries:
                scaled = v * rows[r] * columns[c]
                sizes += [np.bincount(index, scaled, layout.local_size) for index in (r, c)]
            sizes = layout.with_ghosts(layout.summed(sizes))
            rows, columns = np.array([rows, columns]) / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        self.row_scale, self.column_scale = power_of_two(rows), power_of_two(columns)
        self._entry_scales = None

    def dense(self, pieces: list[Piece]) -> Array:
        """The scaled matrix of a layout that rank 0 owns."""
        size = self.copies * self.layout.global_size
        if self._pattern_changed(pieces) or self._flat is None:
            rows, columns = self._numbers(pieces)
            is_pinned = (rows < 0) | (columns < 0)
            self._flat = np.where(is_pinned, size**2, rows * size + columns).astype(np.int64)
            self._entry_scales = None
        if self._entry_scales is None:
            ones = [piece._replace(values=np.ones(piece.values.shape)) for piece in pieces]
            self._entry_scales = self._values(ones)
            self._added_ones = np.ones(len(self._pin_numbers[0]) + self.position.size)
            both = self.column_scale, self.row_scale
            self._inverse_scales = np.outer(
                *(np.tile(s[: self.layout.size], self.copies) for s in both)
            )
        values = [piece.values for piece in pieces]
        entries = summed_at(self._flat, self._entry_scales, size**2, *values, self._added_ones)
        mine = slice(self.position.size)
        return total(self.layout.comm, entries).reshape(size, size)[mine, mine]

    def unscaled(self, inverse: Array) -> Array:
        """From the inverse of `dense`, unless `interleaved`, that of the matrix itself."""
        return np.asarray(inverse * self._inverse_scales)

    def sparse(self, pieces: list[Piece]) -> PETSc.Mat:
        """The scaled matrix. It is the same object as last time if the pattern is."""
        if self._pattern_changed(pieces) or self.mat is None:
            self.close()
            self.mat = PETSc.Mat().create(self.layout.comm)
            self.mat.setSizes([(self.position.size, None)] * 2, self.block_size)
            self.mat.setType("aij")
            self.mat.setPreallocationCOO(*self._numbers(pieces))
        self.mat.setValuesCOO(self._values(pieces))
        return self.mat

    def close(self) -> None:
        if self.mat is not None:
            self.mat.destroy()
            self.mat = None

    def _numbers(self, pieces: list[Piece]) -> tuple[Any, Any]:
        # Factorisations need every diagonal entry to exist, if only as a zero.
        diagonal = self.position.ravel().astype(PETSc.IntType) + self.copies * self.layout.offset
        rows = [self._row_numbers[c][p.rows] for p in pieces for c in p.copies[0]]
        columns = [self._column_numbers[c][p.columns] for p in pieces for c in p.copies[1]]
        return (
            np.concatenate([*rows, self._pin_numbers[0], diagonal]),
            np.concatenate([*columns, self._pin_numbers[1], diagonal]),
        )

    def _values(self, pieces: list[Piece]) -> Array:
        scaled = [
            (p.values * (self.row_scale[p.rows] * self.column_scale[p.columns])).ravel()
            for p in pieces
        ]
        ones, zeros = np.ones(len(self._pin_numbers[0])), np.zeros(self.position.size)
        return np.concatenate([*scaled, ones, zeros])

    def _pattern_changed(self, pieces: list[Piece]) -> bool:
        pattern = index_arrays(pieces)
        same, self._pattern = are_equal(pattern, self._pattern), pattern
        return anywhere(self.layout.comm, not same)
