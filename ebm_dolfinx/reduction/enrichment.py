"""Modes that no snapshot shows, but that a reduced model needs.

A linear invariant needs the test function that gives it. A multiplier needs, for each of its
modes, the *supremizer*: the mode of the constrained field that answers it most strongly. Snapshots
that satisfy the constraint are orthogonal to all of those.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ebm_dolfinx._parallel import anywhere, total, total_of
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.equations import Equations
from ebm_dolfinx.reduction.multipliers import multiplier_modes
from ebm_dolfinx.reduction.space import Space
from ebm_dolfinx.reduction.variation import LUMPED
from ebm_dolfinx.system.conditions import keeping_time
from ebm_dolfinx.system.protocol import System

#: A vector that is this near to the span, relative to its size, lies in it.
_IN_SPAN = 1e-10
#: A sum of equations below this share of its terms is round-off.
_CANCELLED = 1e-11
#: An unreduced multiplier gets a supremizer only if the basis holds less than this share of it.
_ANSWERED = 1e-2


def extended(basis: Basis, added: Array) -> Basis:
    """The basis with further owned vectors that are orthonormal, and orthogonal to it."""
    modes = np.vstack([basis._vectors[:, : basis._space.size], added])
    return Basis(basis._space, modes, basis.singular_values)


def empty_basis(full: System, block: int) -> Basis:
    for field in full.fields().values():
        labelled, found = find_block(full, field)
        if found == block:
            space = Space(labelled, "L2")
            return Basis(space, np.zeros((0, space.size)), np.zeros(0))
    raise LookupError(block)


def find_block(full: System, field: Any, effort: bool = False) -> tuple[Any, int]:
    """A Function or vector like the field, and the block of the field or of its effort."""
    layout = full.layout
    labels = np.zeros(layout.local_size)
    for i in range(len(layout.blocks)):
        labels[layout.indices(i)] = i
    labelled = full.extract(field, labels, effort)
    values = labelled if isinstance(labelled, np.ndarray) else labelled.x.array
    return labelled, int(max(layout.comm.allgather(values.max(initial=0))))


def additions(full: System, bases: Mapping[int, Basis]) -> dict[int, Array]:
    """For some blocks, the owned vectors that `extended` takes. Collective."""
    with keeping_time(full), np.errstate(all="ignore"):
        enrichment = _Enrichment(full, bases)
        enrichment.keep_invariants()
        enrichment.answer_multipliers()
    added = {
        block: basis._vectors[len(bases.get(block, ())) :, : basis._space.size].copy()
        for block, basis in enrichment.bases.items()
    }
    return {block: vectors for block, vectors in added.items() if len(vectors)}


class _Enrichment:
    def __init__(self, full: System, bases: Mapping[int, Basis]):
        self._full, self._layout, self.bases = full, full.layout, dict(bases)
        self._equations, self._given = Equations(full), bases
        self._sizes = full.layout.sizes_by_rank.sum(axis=0)
        kinds = [block.kind for block in full.layout.blocks]
        own, efforts = ([i for i, k in enumerate(kinds) if k == kind] for kind in ("z2", "effort"))
        self._partner = dict(zip(own + efforts, efforts + own))

    def keep_invariants(self) -> None:
        """Find the sums of equations that hold nothing but rates and inputs."""
        layout, equations = self._layout, self._equations
        tests = list(self._constants())
        if not tests:
            return
        sums, gross = [], np.zeros(len(tests))
        for sample in range(len(tests) + 3):
            values = equations.without_rates(sample)
            sums.append([values[rows].sum() for rows in tests])
            gross += [np.abs(values[rows]).sum() for rows in tests]
        table = total(layout.comm, np.array([*sums, gross], float))
        if not np.isfinite(table).all():
            return
        scale = np.where(table[-1] > 0, table[-1], 1.0)
        _, values, mixtures = layout.comm.bcast(np.linalg.svd((table[1:-1] - table[0]) / scale))
        for mixture in mixtures[values < _CANCELLED]:
            test = np.zeros(layout.size)
            for weight, size, rows in zip(mixture, scale, tests):
                test[rows] = weight / size if abs(weight) > _CANCELLED**0.5 else 0.0
            invariant = equations.product(equations.by_effort.T, test[None])
            invariant *= layout.differential[: layout.size]
            if anywhere(layout.comm, invariant.any()):
                self._add_everywhere(test[None])
                # With this mode, the projection of the start keeps the invariant too.
                self._add_everywhere(invariant, is_force=True)

    def answer_multipliers(self) -> None:
        layout, equations = self._layout, self._equations
        is_multiplier = equations.multipliers()
        blocks = [
            i
            for i, own in enumerate(layout.owned)
            if anywhere(layout.comm, is_multiplier[own].any())
        ]
        may_jump = self._full.constraints is not None and not self._full.constraints.steady
        for block in blocks:
            if self._sizes[block] > LUMPED and (may_jump or block not in self.bases):
                self._add_multiplier_modes(block, is_multiplier)
        # A gauge adds a mode to the pressure, so the unreduced ones come first.
        for block in sorted(blocks, key=self.bases.__contains__):
            own, matrix = layout.owned[block], equations.coupling()
            if block in self.bases:
                modes = self._spread(block, self.bases[block]._vectors) * is_multiplier
                if anywhere(layout.comm, (equations.is_free & ~is_multiplier)[own].any()):
                    self._add(block, modes[:, own])
                forces = equations.product(matrix, modes) * ~is_multiplier
                terms = equations.product(abs(matrix), np.abs(modes)) * ~is_multiplier
                self._add_everywhere(forces[self._are_new(forces, terms)], is_force=True)
            elif self._sizes[block] <= LUMPED:
                counts = layout.sizes_by_rank[:, block]
                units = np.eye(counts.sum())[:, counts[: layout.comm.rank].sum() :]
                forces = equations.product(matrix, self._spread(block, units) * is_multiplier)
                self._add_everywhere(
                    forces, is_force=True, if_unanswered=set(self.bases) - set(blocks)
                )

    def _are_new(self, forces: Array, terms: Array) -> Indices:
        """Which forces differ from all sums of those before by more than their terms' round-off.

        A uniform pressure between closed walls exerts none, and its supremizer would be noise.
        """
        layout, comm = self._layout, self._layout.comm
        largest = layout.peaks(terms)[0][layout.group]
        weights = self._equations.is_free / np.where(largest > 0, largest, np.inf)
        least = _CANCELLED**2 * total(comm, ((weights * terms) ** 2).sum(axis=1))
        known, is_new = forces[:0], np.zeros(len(forces), dtype=bool)
        for i, force in enumerate(weights * forces):
            for _ in range(2):
                force = force - total(comm, known @ force) @ known
            if (square := total_of(comm, force @ force)) > least[i]:
                known, is_new[i] = np.vstack([known, force / np.sqrt(square)]), True
        return is_new

    def _add_multiplier_modes(self, block: int, is_multiplier: Indices) -> None:
        """If only reduced fields could answer a multiplier, a basis for it, or what its own lacks.

        No snapshot shows the impulse with which it meets a jump of Dirichlet data.
        """
        layout, equations = self._layout, self._equations
        own = layout.owned[block]
        noise = np.random.default_rng(0).uniform(1, 2, (1, layout.blocks[block].size))
        force = equations.product(equations.coupling(), self._spread(block, noise))[0]
        touched = [
            i for i, rows in enumerate(layout.owned) if anywhere(layout.comm, force[rows].any())
        ]
        reduced = [i for i in touched if i in self._given]
        if (
            not reduced
            or any(self._sizes[i] > LUMPED for i in touched if i not in self._given)
            or anywhere(layout.comm, (equations.is_free & ~is_multiplier)[own].any())
            or layout.blocks[block].name not in self._full.fields()
        ):
            return
        if block in self.bases:
            if block not in reduced:
                space = self.bases[block]._space
                self._add(
                    block, multiplier_modes(equations, self._given, reduced, block, space, True)
                )
            return
        basis = empty_basis(self._full, block)
        if basis._space.comm.size == layout.comm.size:
            modes = multiplier_modes(equations, self.bases, reduced, block, basis._space)
            self.bases[block] = basis
            self._add(block, modes if len(modes) else noise)

    def _constants(self) -> Iterator[Indices]:
        """The rows of each component of each field, unless Dirichlet data replaces some."""
        layout = self._layout
        for group, index in enumerate(layout.block_of_group):
            block, rows = layout.blocks[index], np.flatnonzero(layout.group == group)
            width = block.width if block.parts is None and block.width <= LUMPED else 1
            for own in (rows[i::width] for i in range(width) if block.kind != "z2"):
                if not anywhere(layout.comm, not self._equations.is_free[own].all()):
                    yield own

    def _spread(self, block: int, vectors: Array) -> Array:
        """Owned vectors of the layout, from vectors of one block."""
        spread = np.zeros((len(vectors), self._layout.size))
        spread[:, self._layout.owned[block]] = vectors[:, : self._layout.blocks[block].size]
        return spread

    def _add_everywhere(
        self, vectors: Array, is_force: bool = False, if_unanswered: Collection[int] = ()
    ) -> None:
        for block, basis in list(self.bases.items()):
            own, space = self._layout.owned[block], basis._space
            is_free = self._equations.is_free[own]
            parts = vectors[:, own] * is_free
            if not anywhere(space.comm, parts.any()):
                continue
            modes = space.represent(parts, is_free) if is_force else parts
            if block in if_unanswered:
                answers = total(space.comm, parts @ basis._vectors[:, : space.size].T)
                squares = total(space.comm, (parts * modes).sum(axis=1))
                if not len(modes := modes[(answers**2).sum(axis=1) < _ANSWERED**2 * squares]):
                    continue
            self._add(block, modes)

    def _add(self, block: int, vectors: Array) -> None:
        """A z2 field and its effort must keep equal numbers of modes."""
        pair = {block, self._partner.get(block, block)}
        own = self.bases[block]
        if own._space.parts_of(own._vectors, own._duals) is not None:
            vectors = np.array([row * part for row in vectors for part in own._space.parts])
        for vector in vectors:
            rests = {i: _rest(self.bases[i], vector) for i in sorted(pair)}
            if all(len(rest) for rest in rests.values()):
                made: dict[Basis, Basis] = {}
                for i, rest in rests.items():
                    if self.bases[i] not in made:
                        made[self.bases[i]] = extended(self.bases[i], rest)
                    self.bases[i] = made[self.bases[i]]


def _rest(basis: Basis, vector: Array) -> Array:
    """One row with what the basis lacks of an owned vector, of norm 1; or none."""
    space, sizes = basis._space, []
    for _ in range(3):
        sizes.append(np.sqrt(abs(total_of(space.comm, vector @ space.dual(vector)))))
        if not sizes[-1] > _IN_SPAN * sizes[0]:
            return np.zeros((0, space.size))
        unit = vector / sizes[-1]
        vector = vector - total(space.comm, basis._duals @ vector) @ basis._vectors[:, : space.size]
    return np.asarray(unit[None])
