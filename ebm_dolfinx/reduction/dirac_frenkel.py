"""A z1 system on a manifold: its equation is tested with the tangent vectors."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import largest, shared_errors, total, total_of
from ebm_dolfinx._types import Array, Field
from ebm_dolfinx.reduction.basis import Basis
from ebm_dolfinx.reduction.galerkin import ReducedSystem
from ebm_dolfinx.reduction.manifold import Manifold
from ebm_dolfinx.system.layout import Layout, shared_block
from ebm_dolfinx.system.protocol import (
    Operator,
    Operators,
    Points,
    PortOperator,
    Slope,
    System,
    matrix_of,
)


class Chart:
    """All fields' manifolds as one map to the full layout. Methods are collective."""

    def __init__(self, full: Layout, manifolds: list[Manifold], values: Array):
        self._full, self._manifolds = full, manifolds
        self.sizes = [len(start) for start in self._starts(values)]
        ends = np.cumsum(self.sizes)
        self._coordinates = [slice(end - size, end) for end, size in zip(ends, self.sizes)]

    def decode(self, c: Array) -> Array:
        """The local state."""
        owned = np.empty(self._full.size)
        with shared_errors(self._full.comm):
            for i, (manifold, own) in enumerate(zip(self._manifolds, self._coordinates)):
                owned[self._full.owned[i]] = self._owned(i, "decode", manifold.decode(c[own]), ())
        return self._full.with_ghosts(owned)

    def tangents(self, c: Array) -> Array:
        """A local vector for each coordinate."""
        owned = np.zeros((len(c), self._full.size))
        with shared_errors(self._full.comm):
            for i, (manifold, own) in enumerate(zip(self._manifolds, self._coordinates)):
                columns = self._owned(i, "jacobian", manifold.jacobian(c[own]), (self.sizes[i],))
                owned[own, self._full.owned[i]] = columns.T
        return self._full.with_ghosts(owned)

    def encode(self, values: Array, previous: Array | None) -> Array:
        """The nearest point, by Gauss-Newton from the manifolds' start or from `previous`."""
        size, comm = self._full.size, self._full.comm

        def distance(c: Array) -> float:
            misfit = self.decode(c)[:size] - values
            return float(np.nan_to_num(total_of(comm, misfit @ misfit), nan=np.inf))

        guesses = [np.concatenate(self._starts(values)), *([] if previous is None else [previous])]
        c = min(guesses, key=distance)
        for _ in range(100):
            tangents, misfit = self.tangents(c)[:, :size], values - self.decode(c)[:size]
            gram = total(comm, tangents @ np.column_stack([tangents.T, misfit]))
            norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            step = (
                np.linalg.lstsq(gram[:, :-1] / np.outer(norms, norms), gram[:, -1] / norms)[0]
                / norms
            )
            if np.linalg.norm(step * norms) <= 1e-13 * np.linalg.norm(c * norms):
                break
            # Close to the least distance, round-off hides that a step still lessens it.
            limit = distance(c) * (1 + 1e-13)
            share = next((s for s in 0.5 ** np.arange(20) if distance(c + s * step) <= limit), 0.0)
            if not share:
                break
            c = c + share * step
        return c

    def _starts(self, values: Array) -> list[Array]:
        with shared_errors(self._full.comm):
            starts = [
                m.start(values[owned]) if callable(m.start) else m.start
                for m, owned in zip(self._manifolds, self._full.owned)
            ]
        return [np.array(start, dtype=np.float64).ravel() for start in starts]

    def _owned(self, i: int, name: str, result: Any, columns: tuple[int, ...]) -> Array:
        block, values = self._full.blocks[i], np.asarray(result, dtype=np.float64)
        shapes = [(rows, *columns) for rows in (block.size + len(block.ghosts), block.size)]
        if values.shape not in shapes:
            raise EBMError(
                f"`{name}` of the manifold of '{block.name}' must give an array of shape "
                f"{shapes[0]}, but gave {values.shape}."
            )
        return values[: block.size]


class _ManifoldTerm:
    """D^T F(decode(c), D dc/dt), with D the decoder's Jacobian."""

    degree = math.inf

    def __init__(self, operator: Operator, chart: Chart):
        self._operator, self._chart = operator, chart

    def values(self, points: Points) -> Array:
        full, tangents = self._lifted(points)
        return np.array([d @ values for d, values in zip(tangents, self._operator.values(full))])

    def slopes(self, points: Points) -> list[Slope]:
        (full, tangents), operator = self._lifted(points), self._operator
        values, size = operator.values(full), full.state.shape[1]
        slopes = [slope for term in operator.terms for slope in term.slopes(full)]
        by_state, by_effort = [], []
        for q, (c, rate, d) in enumerate(zip(points.state, points.effort, tangents)):
            state_matrix, effort_matrix = (
                _sum(size, constant, matrix_of([s for s in slopes if s.by_state == which], size, q))
                for constant, which in ((operator.by_state, True), (operator.by_effort, False))
            )
            by_effort.append(d @ (effort_matrix @ d.T))
            by_state.append(d @ (state_matrix @ d.T))
            for i in range(len(c)):
                # The decoder's second derivative, which only the speed of the iteration needs.
                moved = c.copy()
                moved[i] += 1e-7 * (max(abs(c[i]), 1e-2 * np.abs(c).max()) or 1.0)
                bend = (self._chart.tangents(moved) - d) / (moved[i] - c[i])
                by_state[-1][:, i] += bend @ values[q] + d @ (effort_matrix @ (rate @ bend))
        count = points.state.shape[1]
        pattern = np.divmod(np.arange(count**2), count)
        return [
            Slope(which, *pattern, np.reshape(matrices, (len(tangents), -1)))
            for which, matrices in ((True, by_state), (False, by_effort))
        ]

    def _lifted(self, points: Points) -> tuple[Points, list[Array]]:
        tangents = [self._chart.tangents(c) for c in points.state]
        states = np.array([self._chart.decode(c) for c in points.state])
        rates = np.array([rate @ d for rate, d in zip(points.effort, tangents)])
        return Points(states, rates, points.times), tangents


def _sum(size: int, *matrices: Any) -> Any:
    return sum((matrix for matrix in matrices if matrix is not None), sp.csr_array((size, size)))


class ManifoldSystem(ReducedSystem):
    is_curved = True
    singular_advice = (
        "The manifold makes the reduced system singular there: its tangent vectors are not "
        "independent. Give it fewer coordinates."
    )

    def __init__(self, full: System, by_block: Mapping[int, Basis | Manifold]):
        super().__init__(full)
        blocks, comm = full.layout.blocks, full.layout.comm
        if any(block.kind != "z1" for block in blocks) or len(by_block) < len(blocks):
            raise EBMError(
                "A Manifold needs a model whose fields are all in z1, with a manifold or a basis "
                "for each. Use bases alone for other models."
            )
        manifolds = [_as_manifold(by_block[i]) for i in range(len(blocks))]
        self._chart = Chart(full.layout, manifolds, full.read())
        sizes = self._chart.sizes
        self.layout = Layout(
            comm, [shared_block(comm, b.name, "z1", n) for b, n in zip(blocks, sizes)], 0
        )
        self._source: Operators | None = None
        self._written: Array | None = None
        # Finding the start also checks the user's functions, while their mistakes are near.
        self.read()
        if full.constraints is not None:
            none = np.zeros(0, dtype=np.intp)
            self.constraints = dataclasses.replace(
                full.constraints,
                fixed=none,
                dropped=none,
                ports=none,
                values=_DataCheck(full, self._chart),
            )

    def lift(self, vector: Array) -> Array:
        return self._chart.decode(vector)

    def project(self, owned: Array) -> Array:
        return self._chart.encode(owned, self._written)[: self.layout.size]

    def write(self, state: Array) -> None:
        super().write(state)
        self._written = state

    def extract(self, field: Field, vector: Array, effort: bool = False) -> Any:
        if effort:
            raise EBMError("A model on a manifold gives its states, but not their rates.")
        return super().extract(field, vector)

    def operators(self) -> Operators:
        source = self.full.operators()
        if source is not self._source:
            ports = {name: self._port(port) for name, port in source.ports.items()}
            gradient, j = map(self._operator, (source.gradient, source.j))
            losses = {name: self._operator(loss) for name, loss in source.losses.items()}
            self._operators = Operators.of(gradient, Operator(), j, losses, ports)
            self._source = source
        return self._operators

    def _operator(self, operator: Operator) -> Operator:
        parts = operator.by_state, operator.by_effort, operator.load
        if not operator.terms and all(part is None for part in parts):
            return operator
        return Operator(terms=[_ManifoldTerm(operator, self._chart)])

    def _port(self, port: PortOperator) -> PortOperator:
        if isinstance(port.columns, list):
            columns = [Operator(terms=[term]) for term in port.columns]
        else:
            columns = [Operator(load=row) for row in sp.csr_array(port.columns).toarray()]
        terms: list[Any] = [_ManifoldTerm(column, self._chart) for column in columns]
        return dataclasses.replace(port, operator=self._operator(port.operator), columns=terms)


class _DataCheck:
    """Dirichlet data must be built into the manifold, so it fixes no coordinate."""

    def __init__(self, full: System, chart: Chart):
        assert full.constraints is not None
        self._constraints, self._comm = full.constraints, full.layout.comm
        c = chart.encode(full.read(), None)
        self._states = np.array([chart.decode(c), chart.decode(c + 0.01 * np.abs(c).max() + 1e-9)])

    def __call__(self, times: Array) -> Array:
        misfit = self._constraints.values(times)[:, None] - self._states[:, self._constraints.fixed]
        peaks = [np.abs(values).max(initial=0.0) for values in (misfit, self._states)]
        misfit_peak, size = largest(self._comm, np.array(peaks))
        if misfit_peak > 1e-8 * size:
            raise EBMError(
                "The manifold does not satisfy the Dirichlet data. It must take those values for "
                "all coordinates, so the data must be steady; for other data use a basis."
            )
        return np.zeros((len(times), 0))


def _as_manifold(given: Basis | Manifold) -> Manifold:
    if isinstance(given, Manifold):
        return given
    modes = given._vectors
    return Manifold(lambda c: c @ modes, lambda c: modes.T, np.zeros(len(modes)))
