"""Dirichlet data of a UFL model, as constraints on its unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, shared_errors
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import Constraints

Data = Callable[[float], Array]


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """Values of a field, of its effort, or of both, at some of its owned degrees of freedom."""

    field: fem.Function
    name: str
    dofs: Indices
    value: Data | None
    effort: Data | None = None
    steady: bool = True
    jumps: Sequence[float] = ()


class _Interpolant:
    """A UFL expression, or a Python function of x and t, at some degrees of freedom."""

    def __init__(self, source: Any, target: fem.Function, dofs: Indices, compiler: Compiler):
        self._source, self._target, self._dofs = source, target, dofs
        space = target.function_space
        nodes = dofs // space.dofmap.bs
        self._cells = np.flatnonzero(np.isin(space.dofmap.list, nodes).any(axis=1)).astype(np.int32)
        self._expression = None
        if isinstance(source, ufl.core.expr.Expr):
            self._expression = fem.Expression(
                source,
                space.element.interpolation_points,
                comm=compiler.comm,
                form_compiler_options=dict(compiler.form_compiler_options),
                jit_options=compiler.jit_options,
            )
        space.mesh.topology.create_entity_permutations()

    def __call__(self, t: float) -> Array:
        if len(self._cells):
            self._target.interpolate(
                self._expression or (lambda x: self._source(x, t)), self._cells
            )
        return np.asarray(self._target.x.array[self._dofs])


class Boundary:
    """Evaluates all the data of a model. Where two overlap, the later one holds."""

    def __init__(
        self,
        data: Sequence[BoundaryData],
        energy: ufl.Form,
        workspace: Workspace,
        compiler: Compiler,
    ):
        self._data, self._workspace, self._layout = data, workspace, workspace.layout
        self._derived: list[tuple[Indices, Callable[[float], Array]]] = []
        names = list(dict.fromkeys(item.name for item in data))
        port = np.full(self._layout.size, -1)
        dropped = np.arange(self._layout.size)
        for item in data:
            own, effort = self._positions(item)
            if item.value is not None:
                port[own] = names.index(item.name)
            if item.field in workspace.rate:
                if item.effort is not None or self._derive_effort(item, energy, compiler):
                    port[effort], dropped[own] = names.index(item.name), own
                else:
                    # The effort stays free, so the data replaces the equation of motion.
                    port[effort], dropped[own] = -1, effort
        self._fixed = np.flatnonzero(port >= 0)
        self._dropped, self._ports, self._names = dropped[self._fixed], port[self._fixed], names
        self._is_steady = all(item.steady for item in data)
        self._scratch = np.zeros(self._layout.size)

    def constraints(self) -> Constraints:
        derive = self._derive if self._derived else None
        jumps = tuple(sorted({jump for item in self._data for jump in item.jumps}))
        return Constraints(
            self._fixed,
            self._dropped,
            self._ports,
            self._names,
            self._values,
            derive,
            jumps,
            self._is_steady,
        )

    def _values(self, times: Array) -> Array:
        distinct = times[:1] if self._is_steady else times
        table = np.zeros((len(distinct), len(self._fixed)))
        for item in self._data:
            for positions, values in self._stated(distinct, item):
                inside = np.isin(positions, self._fixed, kind="table")
                table[:, np.searchsorted(self._fixed, positions[inside])] = values[:, inside]
        if self._derived:
            table = self._derive(distinct, table)
        return np.repeat(table, len(times) // len(distinct), axis=0)

    def _derive(self, times: Array, table: Array) -> Array:
        table, vector = table.copy(), self._scratch
        for t, row in zip(times, table):
            vector[self._fixed] = row
            self._workspace.set_time(t)
            self._load(vector)
            for positions, effort in self._derived:
                vector[positions] = effort(t)
            row[:] = vector[self._fixed]
        return table

    def _positions(self, item: BoundaryData) -> tuple[Indices, Indices]:
        own, effort = self._workspace.block[item.field], self._workspace.effort_block[item.field]
        starts = self._layout.owned[own].start, self._layout.owned[effort].start
        return starts[0] + item.dofs, starts[1] + item.dofs

    def _stated(self, times: Array, item: BoundaryData) -> list[tuple[Indices, Array]]:
        pairs = []
        with shared_errors(self._layout.comm):
            for positions, data in zip(self._positions(item), (item.value, item.effort)):
                if data is None:
                    continue
                values = np.empty((len(times), len(positions)))
                for q, t in enumerate(times.tolist()):
                    self._workspace.set_time(t)
                    values[q] = values[0] if item.steady and q else data(t)
                    if not np.isfinite(values[q]).all():
                        raise EBMError(
                            f"The Dirichlet data '{item.name}' is NaN or infinite at t = {t:g}. "
                            "Make it finite over the whole run."
                        )
                pairs.append((positions, values))
        return pairs

    def _load(self, vector: Array) -> None:
        local = self._layout.with_ghosts(vector)
        self._workspace.load(self._workspace.state.values(), local, local)

    def _derive_effort(self, item: BoundaryData, energy: ufl.Form, compiler: Compiler) -> bool:
        """Find the boundary values of a z2 field's effort. False if the data does not fix them."""
        state = self._workspace.state[item.field]
        density, has_derivatives = _pointwise_effort(energy, state)
        positions = self._positions(item)[1]
        if density is not None:
            effort = interpolant(density, item.field.copy(), item.dofs, compiler)
            if not self._depends_on_interior(item, effort):
                self._derived.append((positions, effort))
                return True
        return density is None or has_derivatives

    def _depends_on_interior(self, item: BoundaryData, effort: Data) -> bool:
        comm = self._layout.comm
        # Two trial states that agree on the boundary, and a third that gives the effort's size.
        trials = np.random.default_rng(comm.rank).uniform(0.1, 0.4, (3, self._layout.size))
        for other in self._data:
            if other.value is not None:
                own = self._positions(other)[0]
                zero = other.steady and not anywhere(comm, other.value(0.0).any())
                trials[:2, own] = 0.0 if zero else trials[0, own]
        results = []
        for trial in trials:
            self._load(trial)
            results.append(np.nan_to_num(effort(0.0)))
        difference = np.abs(results[0] - results[1])
        return anywhere(comm, (difference > 1e-10 * np.abs(results).max(initial=0.0)).any())


def _pointwise_effort(energy: ufl.Form, state: fem.Function) -> tuple[Any, bool]:
    """The derivative of H's density by the field's value, and whether H has its gradient."""
    space = state.function_space
    value = ufl.variable(ufl.Coefficient(space))
    density, has_derivatives = None, False
    for integral in energy.integrals():
        integrand = integral.integrand()
        if integral.integral_type() != "cell" or state not in symbolic.terminals(integrand):
            continue
        gradients = [
            g for g in extract_type(integrand, ufl.classes.Grad) if state in g.ufl_operands
        ]
        has_derivatives |= bool(gradients)
        # Gradients map to themselves, which shields the field inside them.
        shielded = ufl.replace(integrand, {state: value, **{g: g for g in gradients}})
        part = expand_derivatives(ufl.diff(shielded, value))
        if isinstance(part, ufl.classes.Zero):
            continue
        part = _indicator(integral, space.mesh) * ufl.replace(part, {value: state})
        density = part if density is None else density + part
    return density, has_derivatives


def _indicator(integral: Any, mesh: Any) -> Any:
    if integral.subdomain_id() == "everywhere":
        return 1
    indicator = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    tags = integral.subdomain_data()
    indicator.x.array[tags.indices[np.isin(tags.values, integral.subdomain_id())]] = 1.0
    indicator.x.scatter_forward()
    return indicator


def interpolant(source: Any, target: fem.Function, dofs: Indices, compiler: Compiler) -> Data:
    """Evaluates `source` at some dofs of the scratch Function `target`. Collective to create.

    DOLFINx fills a mixed space one part at a time.
    """
    space = target.function_space
    if not space.ufl_element().is_mixed:
        return _Interpolant(source, target, dofs, compiler)
    parts, first = [], 0
    for i in range(space.num_sub_spaces):
        sub_space, (parents,) = space.sub(i).collapse()
        shape = sub_space.value_shape
        flat = [source[first + c] for c in range(sub_space.value_size)]
        first += len(flat)
        piece = ufl.as_tensor(np.array(flat, object).reshape(shape).tolist()) if shape else flat[0]
        inverse = np.full(len(target.x.array), -1)
        inverse[parents] = np.arange(len(parents))
        inside = inverse[dofs] >= 0
        if anywhere(compiler.comm, inside.any()) and not isinstance(piece, ufl.classes.Zero):
            sub_dofs = inverse[dofs[inside]]
            parts.append((inside, interpolant(piece, fem.Function(sub_space), sub_dofs, compiler)))

    def values(t: float) -> Array:
        result = np.zeros(len(dofs))
        for inside, part in parts:
            result[inside] = part(t)
        return result

    return values
