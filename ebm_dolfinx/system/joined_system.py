"""Several systems side by side, with a linear law between some of their ports."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Field, Indices, Matrix
from ebm_dolfinx.system.bounds import joined_bounds
from ebm_dolfinx.system.layout import Block, Layout, shared_block, unique_names
from ebm_dolfinx.system.protocol import (
    Constraints,
    Invariant,
    Operator,
    Operators,
    Points,
    PortOperator,
    Slope,
    Stored,
    System,
    Term,
    sum_of,
)

#: The name of the loss in a joint.
JOINT = "joint"


def uniquely_named(items: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    return dict(zip(unique_names(name for name, _ in items), (item for _, item in items)))


class Law(NamedTuple):
    """u = (j - r) y + constraint.T m and 0 = constraint y, with the ports' y end to end."""

    j: Array
    r: Array
    constraint: Array


class _Embedding(NamedTuple):
    """Where one system's local unknowns are. A system that each rank copies counts only once."""

    places: Indices
    size: int
    weight: float

    def vectors(self, values: Array) -> Array:
        result = np.zeros((*values.shape[:-1], self.size))
        result[..., self.places] = self.weight * values
        return result

    def matrix(self, matrix: Matrix | None, square: bool = True) -> Matrix | None:
        if matrix is None:
            return None
        entries = sp.coo_array(matrix)
        rows = self.places[entries.row] if square else entries.row
        shape = (self.size if square else entries.shape[0], self.size)
        return sp.csr_array((self.weight * entries.data, (rows, self.places[entries.col])), shape)

    def operator(self, operator: Operator) -> Operator:
        return Operator(
            self.matrix(operator.by_state),
            self.matrix(operator.by_effort),
            None if operator.load is None else self.vectors(operator.load),
            [_EmbeddedTerm(term, self) for term in operator.terms],
        )

    def invariant(self, own: Invariant) -> Invariant:
        return Invariant(
            lambda state: self.weight * own.value(state[self.places]),
            lambda state: self.vectors(own.gradient(state[self.places])),
        )

    def columns(self, columns: Matrix) -> Matrix:
        return self.matrix(columns, square=False)


class _EmbeddedTerm:
    def __init__(self, term: Term, embedding: _Embedding):
        self._term, self._embedding, self.degree = term, embedding, term.degree

    def values(self, points: Points) -> Array:
        return self._embedding.vectors(self._term.values(self._own(points)))

    def slopes(self, points: Points) -> list[Slope]:
        places, _, weight = self._embedding
        return [
            Slope(s.by_state, places[s.rows], places[s.columns], weight * s.values)
            for s in self._term.slopes(self._own(points))
        ]

    def _own(self, points: Points) -> Points:
        places = self._embedding.places
        return Points(points.state[:, places], points.effort[:, places], points.times)


class _OpenColumn:
    """A column of a g that varies, with its input as an unknown: g u, and -g.e in u's row."""

    def __init__(self, column: Term, unknown: int):
        self._column, self._unknown, self.degree = column, unknown, column.degree + 1

    def values(self, points: Points) -> Array:
        g = self._column.values(points)
        values = g * points.effort[:, [self._unknown]]
        values[:, self._unknown] -= (g * points.effort).sum(axis=1)
        return values

    def slopes(self, points: Points) -> list[Slope]:
        g, u = self._column.values(points), points.effort[:, [self._unknown]]
        every, same = np.arange(g.shape[1]), np.full(g.shape[1], self._unknown)
        slopes = [Slope(False, every, same, g), Slope(False, same, every, -g)]
        for by_state, rows, columns, values in self._column.slopes(points):
            own_row = np.full(len(rows), self._unknown)
            slopes.append(Slope(by_state, rows, columns, u * values))
            slopes.append(Slope(by_state, own_row, columns, -points.effort[:, rows] * values))
        return slopes


class JoinedSystem(System):
    """The joined ports' inputs and outputs become z3 unknowns, which keeps the matrices sparse."""

    def __init__(self, systems: Sequence[System], joined: Sequence[tuple[int, str]], law: Law):
        self._systems, self._joined, self._law = systems, joined, law
        self._comm = max((system.comm for system in systems), key=lambda comm: comm.size)
        comm = max((system.layout.comm for system in systems), key=lambda comm: comm.size)
        blocks = [_shared(b, comm, system) for system in systems for b in system.layout.blocks]
        names = unique_names(block.name for block in blocks)
        blocks = [dataclasses.replace(block, name=name) for block, name in zip(blocks, names)]
        self._first_own = len(blocks)
        sizes = [int(np.prod(systems[i].operators().ports[name].shape)) for i, name in joined]
        for role in ("input", "output"):
            for (_, name), size in zip(joined, sizes):
                blocks.append(shared_block(comm, f"the {role} of port {name}", "z3", size))
        if len(law.constraint):
            blocks.append(shared_block(comm, "the joint's multiplier", "z3", len(law.constraint)))
        self.layout = Layout(comm, blocks, max(system.layout.dimension for system in systems))
        self._own = [self.layout.indices(i) for i in range(self._first_own, len(blocks))]
        self._embeddings = list(self._embed())
        self.projects_start = any(system.projects_start for system in systems)
        self.energy_reads_time = any(system.energy_reads_time for system in systems)
        tested = [
            n in system.checked_losses for system in systems for n in system.operators().losses
        ]
        self.writes_lazily = all(system.writes_lazily for system in systems)
        self.is_curved = any(system.is_curved for system in systems)
        self._unreduced: JoinedSystem | None = None
        self._sources: list[Operators] = []
        self._own_constraints: list[Constraints | None] = []
        self.checked_losses = list(itertools.compress(self.operators().losses, tested))
        self._take_constraints()
        self.bounds = joined_bounds(self.layout, [(s.bounds, e.places) for s, e in self._pairs()])

    @property
    def comm(self) -> MPI.Comm:
        return self._comm

    def begin_run(self) -> None:
        for system in self._systems:
            system.begin_run()
        self._take_constraints()

    def look_for_edits(self) -> None:
        for system in self._systems:
            system.look_for_edits()

    def unreduced(self) -> "JoinedSystem":
        parts = [system.unreduced() for system in self._systems]
        if self._unreduced is None and parts != list(self._systems):
            self._unreduced = JoinedSystem(parts, self._joined, self._law)
        if self._unreduced is not None:
            self._unreduced._take_constraints()
        return self._unreduced or self

    def expand(self, vector: Array) -> Array:
        full = self._unreduced or self.unreduced()
        result = np.empty((*vector.shape[:-1], full.layout.local_size))
        for (system, own), target in zip(self._pairs(), full._embeddings):
            result[..., target.places] = system.expand(vector[..., own.places])
        result[..., np.concatenate(full._own)] = vector[..., np.concatenate(self._own)]
        return result

    def operators(self) -> Operators:
        sources = [system.operators() for system in self._systems]
        if sources != self._sources:
            self._sources, self._operators = sources, self._join_operators(sources)
        return self._operators

    def energy(self, state: Array, t: float = 0.0) -> float:
        return sum(e.weight * s.energy(state[e.places], t) for s, e in self._pairs())

    def energy_rate(self, state: Array, t: float) -> float:
        return sum(e.weight * s.energy_rate(state[e.places], t) for s, e in self._pairs())

    def invariants(self) -> dict[str, Invariant]:
        own = [(n, e.invariant(i)) for s, e in self._pairs() for n, i in s.invariants().items()]
        return dict(zip(unique_names(name for name, _ in own), (item for _, item in own)))

    def component_sums(self) -> Array:
        return np.vstack([e.vectors(system.component_sums()) for system, e in self._pairs()])

    def read(self) -> Array:
        return self._owned([system.read() for system in self._systems])

    def write(self, state: Array) -> None:
        for system, embedding in self._pairs():
            system.write(state[embedding.places])

    def extract(self, field: Field, vector: Array, effort: bool = False) -> Any:
        for name, own, system, embedding in self._named_fields():
            if (field == name) if isinstance(field, str) else (field is own):
                return system.extract(own, vector[embedding.places], effort)
        raise EBMError(f"'{field}' is not a field of this model, which has {list(self.fields())}.")

    def fields(self) -> dict[str, Field]:
        return {n: n if isinstance(own, str) else own for n, own, _, _ in self._named_fields()}

    def export(self, state: Array) -> list[Stored]:
        parts = [system.export(state[e.places]) for system, e in self._pairs()]
        return [*(part for own in parts for part in own), *super().export(state)[self._first_own :]]

    def restore(self, parts: Sequence[Array]) -> Array:
        vectors = []
        for system in self._systems:
            count = len(system.export(np.zeros(system.layout.local_size)))
            vectors.append(system.restore(parts[:count]))
            parts = parts[count:]
        state = self._owned(vectors)
        if self.layout.comm.rank == 0:
            state[np.concatenate(self._own)] = np.concatenate(parts)
        return state

    def fingerprint(self) -> bytes:
        return b"".join(system.fingerprint() for system in self._systems)

    def compiler_settings(self) -> tuple[Any, Any, list[Any]]:
        jits, options, maps = zip(*(system.compiler_settings() for system in self._systems))
        return jits[0] or jits[1], options[0] or options[1], [m for own in maps for m in own]

    def clocks(self) -> list[Any]:
        return [clock for system in self._systems for clock in system.clocks()]

    def parameters(self) -> list[Any]:
        return [parameter for system in self._systems for parameter in system.parameters()]

    def arrays(self) -> list[Array]:
        return [array for system in self._systems for array in system.arrays()]

    def _take_constraints(self) -> None:
        own = [system.constraints for system in self._systems]
        if own != self._own_constraints:
            self._own_constraints, self.constraints = own, self._join_constraints()

    def _pairs(self) -> list[tuple[System, _Embedding]]:
        return list(zip(self._systems, self._embeddings))

    def _named_fields(self) -> list[tuple[str, Field, System, _Embedding]]:
        entries = [(n, f, s, e) for s, e in self._pairs() for n, f in s.fields().items()]
        names = unique_names(entry[0] for entry in entries)
        return [(name, *entry[1:]) for name, entry in zip(names, entries)]

    def _owned(self, vectors: list[Array]) -> Array:
        state = np.zeros(self.layout.local_size)
        for vector, embedding in zip(vectors, self._embeddings):
            state[embedding.places[: len(vector)]] = vector
        return state[: self.layout.size]

    def _embed(self) -> Iterator[_Embedding]:
        first, layout = 0, self.layout
        for system in self._systems:
            places = np.empty(system.layout.local_size, dtype=np.intp)
            for i in range(len(system.layout.blocks)):
                places[system.layout.indices(i)] = layout.indices(first + i)
            first += len(system.layout.blocks)
            is_copy = system.layout.comm.size < layout.comm.size and layout.comm.rank > 0
            yield _Embedding(places, layout.local_size, 0.0 if is_copy else 1.0)

    def _join_operators(self, sources: list[Operators]) -> Operators:
        parts = [s.mapped(e.operator, e.columns) for s, e in zip(sources, self._embeddings)]
        gradient, coupling, j = (
            [getattr(part, name) for part in parts] for name in ("gradient", "coupling", "j")
        )
        losses = [item for part in parts for item in part.losses.items()]
        ports = {(i, name): p for i, part in enumerate(parts) for name, p in part.ports.items()}
        for key, unknowns in zip(self._joined, self._own):
            j.append(self._opened(ports[key], unknowns))
        (j_law, r_law, constraint), n = self._law, len(self._law.j)
        skew, symmetric = np.zeros((2, 2 * n + len(constraint), 2 * n + len(constraint)))
        skew[:n, n : 2 * n], skew[n : 2 * n, 2 * n :] = np.eye(n), constraint.T
        skew -= skew.T
        skew[n : 2 * n, n : 2 * n], symmetric[n : 2 * n, n : 2 * n] = j_law, r_law
        own = _Embedding(
            np.concatenate(self._own), self.layout.local_size, float(self.layout.comm.rank == 0)
        )
        j.append(Operator(by_effort=own.matrix(skew)))
        if r_law.any():
            losses.append((JOINT, Operator(by_effort=own.matrix(symmetric))))
        named = uniquely_named([(name, port) for (_, name), port in ports.items()])
        return Operators.of(
            sum_of(gradient), sum_of(coupling), sum_of(j), uniquely_named(losses), named
        )

    def _opened(self, port: PortOperator, unknowns: Indices) -> Operator:
        if isinstance(port.columns, list):
            return Operator(terms=[_OpenColumn(*pair) for pair in zip(port.columns, unknowns)])
        entries, size = sp.coo_array(port.columns), self.layout.local_size
        g = sp.csr_array((entries.data, (entries.col, unknowns[entries.row])), (size, size))
        return Operator(by_effort=g - g.T)

    def _join_constraints(self) -> Constraints | None:
        parts = [(s.constraints, e) for s, e in self._pairs() if s.constraints is not None]
        if not parts:
            return None
        ports = list(self.operators().ports)
        names = unique_names([*ports, *(name for c, _ in parts for name in c.names)])[len(ports) :]
        firsts = np.cumsum([0] + [len(c.names) for c, _ in parts])
        mine = np.concatenate([np.full(len(c.fixed), e.weight > 0) for c, e in parts])

        def derive(times: Array, rows: Array) -> Array:
            whole = np.zeros((len(times), len(mine)))
            whole[:, mine] = rows
            tables = np.split(whole, np.cumsum([len(c.fixed) for c, _ in parts]), axis=1)
            pairs = zip((c.derive for c, _ in parts), tables)
            return np.hstack([own(times, table) if own else table for own, table in pairs])[:, mine]

        return Constraints(
            np.concatenate([e.places[c.fixed] for c, e in parts])[mine],
            np.concatenate([e.places[c.dropped] for c, e in parts])[mine],
            np.concatenate([c.ports + first for (c, _), first in zip(parts, firsts)])[mine],
            names,
            lambda times: np.hstack([c.values(times) for c, _ in parts])[:, mine],
            derive if any(c.derive for c, _ in parts) else None,
            tuple(sorted({jump for c, _ in parts for jump in c.jumps})),
            all(c.steady for c, _ in parts),
        )


def _shared(block: Block, comm: MPI.Comm, system: System) -> Block:
    """The block as it is, unless each rank has a copy of it: then rank 0 owns it."""
    if system.layout.comm.size == comm.size or comm.rank == 0:
        return block
    parts = None if block.parts is None else block.parts[:0]
    return dataclasses.replace(block, size=0, ghosts=np.arange(block.size), parts=parts)
