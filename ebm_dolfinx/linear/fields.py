"""A spatial matrix as blocks between fields, and the fields that can be taken out of it."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.linear import parts
from ebm_dolfinx.linear.direct.mass import quotient
from ebm_dolfinx.system.layout import Layout, Space

#: Lumped blocks up to this size are solved for exactly, at one cycle for each of their unknowns.
_LUMPED = 100
#: A block counts as another times a diagonal if that misses less than this share of its products.
_ALIKE = 0.5
#: Block smoothers store a node's unknowns densely, which wastes too much on wider nodes.
_WIDEST_NODE = 12


@dataclass(eq=False)
class Field:
    """Unknowns that one cycle solves for.

    Attributes:
        block: Its block of the layout.
        node_width: If it joins several fields on the same nodes, its unknowns per node; else 0.
    """

    name: str
    block: int
    part: parts.Part
    space: Space | None
    node_width: int = 0

    @property
    def width(self) -> int:
        return 1 if self.space is None else self.space.width


def fields_of(layout: Layout) -> tuple[list[Field], parts.Part]:
    """The fields, and all lumped unknowns. Collective."""
    fields, lumped = [], [np.zeros(0, dtype=np.intp)]
    names = iter(layout.group_names)
    for i, (block, owned) in enumerate(zip(layout.blocks, layout.owned)):
        places = np.arange(owned.start, owned.stop)
        own_names = list(itertools.islice(names, block.part_count))
        spaces = [] if block.spaces is None or block.separate else block.spaces()
        if spaces and spaces[0].ranks == layout.comm.size:
            for name, space in zip(own_names, spaces):
                fields.append(Field(name, i, parts.part_of(layout, places[space.places]), space))
        elif layout.sizes_by_rank[:, i].sum() <= _LUMPED:
            lumped.append(places)
        else:
            fields.append(Field(block.name, i, parts.part_of(layout, places), None))
    return fields, parts.part_of(layout, np.concatenate(lumped))


class FieldBlocks:
    """This rank's shares of the blocks that are not zero. All methods are collective.

    Args:
        is_free: For each local unknown, whether it has a row and a column.
    """

    def __init__(self, layout: Layout, fields: list[Field], matrix: Matrix, is_free: Indices):
        self._layout, self.fields, self._is_free = layout, list(fields), is_free
        self.of: dict[tuple[Field, Field], Matrix] = {}
        for row in fields:
            rows = matrix[row.part.local]
            for column in fields:
                self._add(row, column, rows[:, column.part.local])

    def removable(self) -> tuple[Field, dict[Field, Matrix]] | None:
        """A field whose row is P (x + the sum of X y) over other fields y, and each sparse X."""
        kinds = [block.kind for block in self._layout.blocks]
        for field in sorted(self.fields, key=lambda field: kinds[field.block] != "z2"):
            others = [other for other in self.fields if other is not field]
            others = [other for other in others if (field, other) in self.of]
            if others and (field, field) in self.of:
                found = (self._lift(field, other) for other in others)
                lifts = list(itertools.takewhile(lambda lift: lift is not None, found))
                if len(lifts) == len(others):
                    return field, dict(zip(others, lifts))
        return None

    def remove(self, field: Field, lifts: dict[Field, Matrix]) -> None:
        """Leave the Schur complement."""
        self.fields.remove(field)
        for row, (column, lift) in itertools.product(self.fields, lifts.items()):
            if (row, field) in self.of:
                self._add(row, column, self.of[row, field] @ -lift)
        self.of = {pair: block for pair, block in self.of.items() if field not in pair}

    def join_nodes(self) -> None:
        """Make one of fields that share a space and act on each other, as c and w of a mixture."""
        for first in list(self.fields):
            if first not in self.fields or (first.space is not None and not first.space.is_nodal):
                continue
            members = [first]
            for member in members:
                members += [f for f in self.fields if f not in members and self._pair(member, f)]
            if len(members) > 1 and len(members) * first.width <= _WIDEST_NODE:
                self._join(sorted(members, key=self.fields.index))

    def owned_rows(self, row: Field, column: Field) -> Matrix:
        """The block, summed over the ranks."""
        if (row, column) not in self.of:
            return sp.csr_array((row.part.size, column.part.bounds[-1]))
        return parts.owned_rows(self._layout.comm, self.of[row, column], row.part, column.part)

    def _pair(self, a: Field, b: Field) -> bool:
        is_alike = a.part.is_like(b.part) and a.width == b.width and not b.node_width
        return is_alike and (a, b) in self.of and (b, a) in self.of

    def _join(self, members: list[Field]) -> None:
        first, layout = members[0], self._layout
        nodes = [member.part.owned.reshape(-1, first.width) for member in members]
        part = parts.part_of(layout, np.hstack(nodes).ravel())
        name = " and ".join(member.name for member in members)
        joined = Field(name, first.block, part, None, len(members) * first.width)
        identity = sp.eye_array(layout.local_size, format="csr")[part.local]
        into = {member: identity[:, member.part.local] for member in members}
        self.fields = [joined if f is first else f for f in self.fields if f not in members[1:]]
        for row, column in [pair for pair in self.of if not into.keys().isdisjoint(pair)]:
            block = self.of.pop((row, column))
            if row in into:
                row, block = joined, into[row] @ block
            if column in into:
                column, block = joined, block @ into[column].T
            self._add(row, column, sp.csr_array(block))

    def _add(self, row: Field, column: Field, block: Matrix) -> None:
        if anywhere(self._layout.comm, block.data.any()):
            pair = row, column
            self.of[pair] = self.of[pair] + block if pair in self.of else block

    def _lift(self, field: Field, other: Field) -> Matrix | None:
        layout, part = self._layout, field.part
        pivot, block = self.of[field, field], self.of[field, other]
        summed = functools.partial(parts.summed, layout, part)
        diagonal = summed(pivot.diagonal())
        if anywhere(layout.comm, ((diagonal == 0) & self._is_free[part.local]).any()):
            return None
        if not part.is_like(other.part):
            # Only into H(curl) or a nodal scalar. No cycle here suits what others are left with.
            space = other.space
            suits = space is not None and (space.has_curl or (space.is_nodal and space.width == 1))
            return quotient(layout.comm, pivot, block) if suits else None
        weights = (diagonal != 0) / np.where(diagonal == 0, 1.0, diagonal)
        ratio: Array = weights * summed(block.diagonal())
        for probe in np.ones(len(ratio)), np.cos(part.numbers.astype(float) ** 2):
            probe = probe * (ratio != 0)
            image, guess = (weights * summed(v) for v in (block @ probe, pivot @ (ratio * probe)))
            sums = [abs(vector[: part.size]).sum() for vector in (image - guess, image)]
            missed, whole = total(layout.comm, np.array(sums))
            if not missed < _ALIKE * whole * self._kept(field, other, ratio, probe):
                return None
        return sp.diags_array(ratio, format="csr")

    def _kept(self, field: Field, other: Field, ratio: Array, probe: Array) -> float:
        """The share of what the lift takes from the other's row that its Schur complement keeps.

        Between fields in a stiff exchange that is tiny, and what the lift misses must be smaller.
        """
        if (other, field) not in self.of or (other, other) not in self.of:
            return 1.0
        layout, part = self._layout, other.part
        taken = parts.summed(layout, part, self.of[other, field] @ (ratio * probe))
        left = parts.summed(layout, part, self.of[other, other] @ probe) - taken
        kept, whole = total(layout.comm, np.abs([left, taken])[:, : part.size].sum(axis=1))
        return float(kept / whole) if kept < whole else 1.0
