"""The linear map from reduced coordinates to a full system's unknowns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._parallel import anywhere, total
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.forms.sampling import compact
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.pod import Decomposition
from ebm_dolfinx.system.layout import Block, Layout, shared_block
from ebm_dolfinx.system.protocol import Operator, Points, Slope, System, Term, matrix_of


class Part(NamedTuple):
    """One block of the reduced layout, and what it stands for in the full one.

    Attributes:
        source: The full block.
        places: The local unknowns of the full layout that it sets, owned ones first.
        modes: Their values for each coordinate; None if they are the coordinates themselves.
        duals: Maps the full block's owned values, less its other parts, to the coordinates.
    """

    block: Block
    source: int
    places: Indices
    modes: Array | None = None
    duals: Array | None = None


def parts_of(system: System, bases: Mapping[int, Basis], splits: bool = True) -> list[Part]:
    """Dirichlet unknowns stay as they are, and lift the data; the modes vanish there.

    Args:
        splits: Whether a mixed field with modes for each part becomes a block for each, so that
            the solver judges each in its own unit.
    """
    layout, parts = system.layout, []
    is_boundary = np.zeros(layout.size)
    if system.constraints is not None:
        is_boundary[system.constraints.fixed] = is_boundary[system.constraints.dropped] = 1.0
        pair = [layout.mask(kind)[: layout.size] for kind in ("z2", "effort")]
        is_boundary[pair[0]] = is_boundary[pair[1]] = np.maximum(*(is_boundary[m] for m in pair))
    is_boundary = layout.with_ghosts(is_boundary)
    groups = layout.with_ghosts(layout.group.astype(float))
    split = _parts_of_modes(layout, bases) if splits else {}
    for i, block in enumerate(layout.blocks):
        places = layout.indices(i)
        if i not in bases:
            parts.append(Part(block, i, places))
            continue
        for n, group in enumerate(
            np.flatnonzero(layout.block_of_group == i) if i in split else [0]
        ):
            basis, on_boundary, name = bases[i], is_boundary[places] > 0, block.name
            modes, duals = basis._vectors, basis._duals
            if i in split:
                modes, duals, name = modes[split[i] == n], duals[split[i] == n], f"{name}[{n}]"
                on_boundary &= groups[places] == group
            if anywhere(layout.comm, on_boundary.any()):
                parts.append(_boundary_part(layout, i, name, places[on_boundary]))
                if len(modes):
                    modes, duals = orthonormalized(basis, modes * ~on_boundary)
            if len(modes):
                reduced = shared_block(layout.comm, name, block.kind, len(modes))
                parts.append(Part(reduced, i, places, modes, duals))
    return parts


def _parts_of_modes(layout: Layout, bases: Mapping[int, Basis]) -> dict[int, Indices]:
    """For mixed blocks whose modes each lie on one part, that part."""
    found = {i: own._space.parts_of(own._vectors, own._duals) for i, own in sorted(bases.items())}
    split = {i: labels for i, labels in found.items() if labels is not None}
    kinds = [block.kind for block in layout.blocks]
    for pair in zip(*([i for i, k in enumerate(kinds) if k == kind] for kind in ("z2", "effort"))):
        own, effort = (sorted(split.get(i, ())) for i in pair)
        if own != effort:
            split = {i: labels for i, labels in split.items() if i not in pair}
    return split


def orthonormalized(basis: Basis, vectors: Array) -> tuple[Array, Array]:
    """Local modes and owned duals for the span of vectors of about unit size."""
    space, decomposition = basis._space, Decomposition(basis._space)
    for vector in vectors:
        decomposition.add(vector[: space.size])
    modes, values = decomposition.modes()
    modes = modes[values > 1e-10]
    if len(modes) == len(vectors):
        # Equal singular values leave their vectors to round-off, and the cubature would follow it.
        modes = Decomposition(space, vectors[:, : space.size]).held()[0]
    return space.layout.with_ghosts(modes), space.dual(modes)


def _boundary_part(layout: Layout, source: int, name: str, places: Indices) -> Part:
    owned, numbers = places[places < layout.size], np.zeros(layout.size)
    counts = layout.comm.allgather(len(owned))
    numbers[owned] = np.arange(len(owned)) + sum(counts[: layout.comm.rank])
    ghosts = layout.with_ghosts(numbers)[places[len(owned) :]].astype(np.int64)
    block = Block(f"{name} on the boundary", layout.blocks[source].kind, len(owned), ghosts)
    return Part(block, source, places)


class Prolongation:
    """Phi, where a full vector is Phi times a reduced one, and an operator becomes Phi^T F Phi."""

    def __init__(self, full: Layout, parts: Sequence[Part], layout: Layout):
        self.full, self.parts, self.layout = full, parts, layout
        self.coordinates = [layout.indices(i) for i in range(len(parts))]
        self._places = [compact(part.places) for part in parts]

    def expand(self, reduced: Array) -> Array:
        """Local vectors to local vectors."""
        full = np.zeros((*reduced.shape[:-1], self.full.local_size))
        for part, coordinates, places in zip(self.parts, self.coordinates, self._places):
            values = reduced[..., coordinates]
            full[..., places] += values if part.modes is None else values @ part.modes
        return full

    def restrict(self, full: Array) -> Array:
        """The transpose, for a rank's share of residuals."""
        reduced = np.empty((*full.shape[:-1], self.layout.local_size))
        for part, coordinates, places in zip(self.parts, self.coordinates, self._places):
            values = full[..., places]
            reduced[..., coordinates] = values if part.modes is None else values @ part.modes.T
        return reduced

    def project(self, owned: Array) -> Array:
        """The owned coordinates of the best approximation of a full vector. Collective."""
        rest, reduced = owned.copy(), np.zeros(self.layout.local_size)
        for i, (part, coordinates) in enumerate(zip(self.parts, self.coordinates)):
            count = int((part.places < self.full.size).sum())
            places = part.places[:count]
            if part.modes is None or part.duals is None:
                reduced[coordinates[:count]], rest[places] = rest[places], 0.0
            else:
                reduced[coordinates] = total(self.full.comm, part.duals @ rest[places])
                if any(later.source == part.source for later in self.parts[i + 1 :]):
                    rest[places] -= reduced[coordinates] @ part.modes[:, :count]
        return reduced[: self.layout.size]

    def slopes(self, slope: Slope) -> Iterator[Slope]:
        """A full slope's blocks between each pair of parts. Collective."""
        present = np.zeros((2, len(self.parts)))
        positions = [self._positions(part) for part in self.parts]
        for i, position in enumerate(positions):
            present[:, i] = [(position[index] >= 0).any() for index in (slope.rows, slope.columns)]
        rows, columns = (np.flatnonzero(side).tolist() for side in total(self.full.comm, present))
        for i in rows:
            for n in columns:
                row, column = positions[i][slope.rows], positions[n][slope.columns]
                inside = (row >= 0) & (column >= 0)
                block = Slope(slope.by_state, row[inside], column[inside], slope.values[:, inside])
                yield self._projected(block, i, n)

    def matrix(self, matrix: Matrix | None) -> Matrix | None:
        if matrix is None:
            return None
        entries = sp.coo_array(matrix)
        slopes = self.slopes(Slope(False, entries.row, entries.col, entries.data[None]))
        return matrix_of(list(slopes), self.layout.local_size)

    def columns(self, columns: Matrix) -> Array:
        return self.restrict(columns.toarray() if sp.issparse(columns) else columns)

    def affine_part(self, operator: Operator) -> Operator:
        load = None if operator.load is None else self.restrict(operator.load)
        return Operator(self.matrix(operator.by_state), self.matrix(operator.by_effort), load)

    def _positions(self, part: Part) -> Indices:
        positions = np.full(self.full.local_size, -1)
        positions[part.places] = np.arange(len(part.places))
        return positions

    def _projected(self, block: Slope, i: int, n: int) -> Slope:
        by_state, rows, columns, values = block
        tests, trials = self.parts[i].modes, self.parts[n].modes
        row_numbers, column_numbers = self.coordinates[i], self.coordinates[n]
        if tests is None and trials is None:
            return Slope(by_state, row_numbers[rows], column_numbers[columns], values)
        # On an unreduced side, only the unknowns that have entries enter the dense block.
        if tests is None:
            used, rows = np.unique(rows, return_inverse=True)
            row_numbers = row_numbers[used]
        if trials is None:
            used, columns = np.unique(columns, return_inverse=True)
            column_numbers = column_numbers[used]
        shape = (
            len(row_numbers) if tests is None else tests.shape[1],
            len(column_numbers) if trials is None else trials.shape[1],
        )
        dense = np.empty((len(values), len(row_numbers) * len(column_numbers)))
        for target, entries in zip(dense, values):
            matrix = sp.coo_array((entries, (rows, columns)), shape)
            matrix = (
                matrix if trials is None else (matrix @ trials.T).reshape(shape[0], len(trials))
            )
            target[:] = np.ravel(matrix if tests is None else tests @ matrix)
        pattern = (
            np.repeat(row_numbers, len(column_numbers)),
            np.tile(column_numbers, len(row_numbers)),
        )
        return Slope(by_state, *pattern, dense)


class ProjectedTerm:
    def __init__(self, term: Term, prolongation: Prolongation):
        self._term, self._map, self.degree = term, prolongation, term.degree

    def values(self, points: Points) -> Array:
        return self._map.restrict(self._term.values(self._expanded(points)))

    def slopes(self, points: Points) -> list[Slope]:
        slopes = self._term.slopes(self._expanded(points))
        return [block for slope in slopes for block in self._map.slopes(slope)]

    def _expanded(self, points: Points) -> Points:
        return Points(self._map.expand(points.state), self._map.expand(points.effort), points.times)
