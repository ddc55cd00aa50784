"""The derivatives of a UFL system's Dirichlet data: the transpose of `slab/boundary.py`."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ebm_dolfinx._compiled.step import instants
from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array, Indices, Matrix
from ebm_dolfinx.adjoint.components import Component
from ebm_dolfinx.adjoint.parameters import Parameters, array_of
from ebm_dolfinx.adjoint.tangents import Tangent, directional, incidence
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.boundary_data import _TRIAL_SCALES, BoundaryData, load_state
from ebm_dolfinx.forms.interpolation import _Interpolant
from ebm_dolfinx.model.terminals import owner_of
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.equations import Slab
from ebm_dolfinx.slab.scheme import inward


class _Link(NamedTuple):
    """How some prescribed values depend on one parameter or work Function.

    Attributes:
        positions: Of the values, in the layout.
        holds: Whether no later data replaces each.
        transposed: Gives the transposed derivative, at the present time and loaded state.
    """

    source: Any
    positions: Indices
    holds: Indices
    transposed: Callable[[], Matrix]
    is_steady: bool


class DirichletData:
    """It is false if no parameter stands in the data. All methods are collective."""

    def __init__(self, component: Component, parameters: Parameters):
        self._component, self._parameters, self._system = component, parameters, component.system
        workspace, boundary = self._system.workspace, self._system.boundary
        self._workspace, self._layout = workspace, workspace.layout
        #: The constraints for which it was made.
        self.constraints = self._system.constraints
        self._derived = {} if boundary is None else boundary._table.derived
        stated = [
            (item, positions, data)
            for item in (() if boundary is None else boundary.data)
            for positions, data in zip(item.positions(workspace), (item.value, item.effort))
            if data is not None
        ]
        derived = [(item, e.positions, e.values) for item, e in self._derived.items()]
        holder = np.full(self._layout.size, -1)
        for i, (_, positions, _) in enumerate([*stated, *derived]):
            holder[positions] = i
        self._stated: list[_Link] = []
        self._efforts: list[_Link] = []
        self._moved: set[BoundaryData] = set()
        sources = [*parameters.all, *parameters.starts]
        for i, (item, positions, data) in enumerate(stated):
            links = list(self._links(data, positions, holder[positions] == i, sources, item.steady))
            self._stated += links
            self._moved |= {item} if links and data is item.value else set()
        states = [f for f, slot in workspace.slots.items() if slot.by_state and self._stated]
        for i, (_, positions, data) in enumerate(derived, len(stated)):
            holds = holder[positions] == i
            self._efforts += self._links(data, positions, holds, [*parameters.all, *states], False)
        self._matrices: dict[int, Matrix] = {}

    def __bool__(self) -> bool:
        return bool(self._stated or self._efforts)

    def begin(self) -> None:
        """Take up the present parameters."""
        self._matrices = {}
        for item, effort in self._derived.items():
            if effort._zeros is None or not self._moved:
                continue
            items = (data for data in self._system.boundary.data if data.value)
            zeros = [zero and data not in self._moved for data, zero in zip(items, effort._zeros)]
            if any(effort._sees_interior(zeros, scale) for scale in _TRIAL_SCALES):
                raise EBMError(
                    f"The effort of '{item.field}' follows from the Dirichlet data '{item.name}' "
                    "only while that is zero, so the run has no derivative by the data. State "
                    "Dirichlet(..., effort=...)."
                )

    def add_start(self, t: float, by_start: Array) -> None:
        """Given the derivative by the local start of the whole, whose fixed values are data."""
        self._add_stated(np.array([t]), self._component.expand(by_start)[None])

    def add_slab(self, slab: Slab, x: Array, by_x: Array) -> Array:
        """Given the local derivative by the prescribed coefficients, this rank's by the start."""
        layout, expand, k, tau = self._layout, self._component.expand, slab.k, slab.tau
        by_x, differential = expand(by_x)[:, : layout.size], layout.differential[: layout.size]
        damping, margin = slab.scheme.energy_damping, inward(slab.t, tau)
        projection = tables.damped(tables.gauss(k, k + 2), damping)

        def times(nodes: Array) -> Array:
            nodes = nodes * (not self.constraints.steady)
            return instants(nodes, slab.t, tau, margin)

        by_inner = projection.moments.T @ (by_x * ~differential)
        self._add_stated(times(projection.nodes), by_inner)
        by_states = np.zeros_like(by_inner)
        if self._efforts:
            states = expand(slab.points(projection, x).state)[:, : layout.size]
            by_states = self._add_efforts(times(projection.nodes), states, by_inner)
        by_rates = by_x * differential + tau * projection.integral.T @ by_states
        by_values = tables.differentiation(k, k + 2).T @ by_rates / tau
        by_values[0] += by_rates[0] / tau
        self._add_stated(times(np.r_[0.0, tables.gauss(k, k + 2).nodes, 1.0]), by_values)
        by_start = np.zeros(layout.local_size)
        by_start[: layout.size] = by_states.sum(axis=0) - by_rates[0] / tau
        return self._component.restrict(by_start)

    def _add_stated(self, times: Array, by_values: Array) -> None:
        for i, link in enumerate(self._stated):
            rows = by_values[:, link.positions] * link.holds
            if link.is_steady:
                if i not in self._matrices:
                    self._matrices[i] = link.transposed()
                self._add(link.source, self._matrices[i] @ rows.sum(axis=0))
            elif rows.any():
                for t, row in zip(times.tolist(), rows):
                    self._workspace.set_time(t)
                    self._add(link.source, link.transposed() @ row)

    def _add_efforts(self, times: Array, states: Array, by_efforts: Array) -> Array:
        """Gives the owned derivatives by the states."""
        layout, slots = self._layout, self._workspace.slots
        by_states, is_fixed = np.zeros((len(times), layout.local_size)), np.zeros(layout.size)
        is_fixed[self.constraints.fixed] = 1.0
        for t, state, by_effort, by_state in zip(times.tolist(), states, by_efforts, by_states):
            self._workspace.set_time(t)
            load_state(self._workspace, state)
            for link in self._efforts:
                share = link.transposed() @ (by_effort[link.positions] * link.holds)
                if link.source in slots:
                    by_state[layout.indices(slots[link.source].block)] += share
                else:
                    self._add(link.source, share)
        return np.asarray(layout.summed(by_states) * is_fixed)

    def _add(self, parameter: Any, share: Array) -> None:
        self._parameters.add(parameter, share, self._layout.comm)

    def _links(
        self, data: Any, positions: Indices, holds: Indices, sources: list[Any], is_steady: bool
    ) -> Iterator[_Link]:
        if isinstance(data, _Interpolant):
            for source, transposed in self._of_expression(data, sources):
                yield _Link(source, positions, holds, transposed, is_steady)
            return
        held = inspect.getclosurevars(data).nonlocals
        if "bc" not in held:
            for inside, part in held["parts"]:
                yield from self._links(part, positions[inside], holds[inside], sources, is_steady)
        elif (source := owner_of(held["bc"].g, sources)) is not None:
            matrix = _selection(data, array_of(source))
            yield _Link(source, positions, holds, lambda: matrix, True)

    def _of_expression(
        self, data: _Interpolant, sources: list[Any]
    ) -> Iterator[tuple[Any, Callable[[], Matrix]]]:
        if data._expression is None:
            return
        expression, space = data._expression.ufl_expression, data._target.function_space
        for terminal in symbolic.in_order(symbolic.terminals(expression)):
            source = self._source_of(terminal, data, sources)
            if source is None or not (found := directional(expression, terminal, space.mesh)):
                continue
            own = _Interpolant(found[0], data._target, data._dofs, self._system.compiler, False)
            reads = sp.csr_array(incidence(space, data._cells).T)[data._dofs]
            tangent = Tangent(found[1], functools.partial(own, 0.0), reads, data._cells)
            yield source, functools.partial(_updated, data, tangent)

    def _source_of(self, terminal: Any, data: _Interpolant, sources: list[Any]) -> Any:
        """The one of these that a terminal is, or is a copy of."""
        original = next(
            (f for copy, f, _, _ in data._copies._functions if copy is terminal), terminal
        )
        if (source := owner_of(original, sources)) is not None:
            if source is not terminal:
                raise EBMError(
                    f"The Dirichlet data reads '{source}' through a view, from another mesh or at "
                    "quadrature points, which is not differentiated. Give the data a Function of "
                    "its own on the field's mesh."
                )
            return source
        memory = array_of(terminal)
        memory = next(
            (a for copy, a in data._copies._arrays if np.shares_memory(copy, memory)), memory
        )
        doubles = self._workspace.doubles
        lumped = (s for s in sources if not hasattr(s, "x") or s.ufl_element().is_real)
        return next(
            (s for s in lumped if np.shares_memory(array_of(doubles.get(s, s)), memory)), None
        )


def _updated(data: _Interpolant, tangent: Tangent) -> Matrix:
    if len(data._cells):
        data._copies.update()
    return tangent.transposed()


def _selection(values: Callable[[float], Array], memory: Array) -> Matrix:
    """The transposed derivative of a DirichletBC, which copies entries of this memory."""
    kept = memory.copy()
    memory[:] = np.arange(len(memory))
    rows = values(0.0).astype(np.int64)
    memory[:] = kept
    return sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(kept), len(rows)))
