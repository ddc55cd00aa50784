"""One piece of Dirichlet data, and the boundary values of an effort that follow from it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from ebm_dolfinx._parallel import anywhere, largest
from ebm_dolfinx._types import Array, Indices
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.arithmetic import with_limits_at_zero
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.interpolation import Data, interpolant
from ebm_dolfinx.forms.meshes import matching_cells
from ebm_dolfinx.forms.watch import Watch
from ebm_dolfinx.forms.workspace import Workspace

#: Sizes of the trial states. Either sign, and large ones, reach the branches of a piecewise H.
_TRIAL_SCALES = (1.0, -1.0, 100.0, -100.0)
#: Efforts that differ by less than this share of their size differ by round-off.
_SAME_EFFORT = 1e-10


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """Values of a field, of its effort, or of both, at some of its owned degrees of freedom.

    Attributes:
        parameters: The Functions and Constants that it reads.
    """

    field: fem.Function
    name: str
    dofs: Indices
    value: Data | None
    effort: Data | None = None
    steady: bool = True
    jumps: Sequence[float] = ()
    parameters: Collection[Any] = ()

    def positions(self, workspace: Workspace) -> tuple[Indices, Indices]:
        """Where the values and the efforts are in the layout."""
        blocks = workspace.block[self.field], workspace.effort_block[self.field]
        own, effort = (workspace.layout.owned[block].start + self.dofs for block in blocks)
        return own, effort


def load_state(workspace: Workspace, owned: Array) -> None:
    local = workspace.layout.with_ghosts(owned)
    workspace.load(workspace.state.values(), local, local)


class BoundaryEffort:
    """The derivative of H's density by a z2 field, where an item of the data prescribes it.

    Attributes:
        values: Evaluates it on the loaded state. None if H has no such term.
        has_derivatives: Whether H holds the field's gradient.
    """

    def __init__(
        self,
        item: BoundaryData,
        data: Sequence[BoundaryData],
        energy: ufl.Form,
        workspace: Workspace,
        compiler: Compiler,
    ):
        self._workspace, self.positions = workspace, item.positions(workspace)[1]
        self._data = [(d.positions(workspace)[0], d.value, d.steady) for d in data if d.value]
        state = workspace.state[item.field]
        density, self.has_derivatives = _pointwise_effort(energy, state, compiler)
        self.values: Data | None = None
        self._watch, self._follows = None, density is not None
        self._zeros: list[bool] | None = None
        if density is not None:
            self.values = interpolant(density, item.field.copy(), item.dofs, compiler, partial=True)
            if not _is_own_value_alone(density, state, workspace):
                self._watch = Watch(symbolic.terminals(density), workspace)

    def follows(self) -> bool:
        """Whether the data fixes it, at the present values of the parameters. Collective.

        That may rest on a zero: m / rho is 0 on a wall at rest, whatever rho is there.
        """
        if self._watch is not None:
            changed = self._watch.changes(constants_only=False) != set()
            moving = [not steady or value(0.0).any() for _, value, steady in self._data]
            zeros = (largest(self._workspace.layout.comm, np.array(moving, float)) == 0).tolist()
            if changed or zeros != self._zeros:
                self._zeros = zeros
                self._follows = not any(self._sees_interior(zeros, s) for s in _TRIAL_SCALES)
        return self._follows

    def _sees_interior(self, zeros: list[bool], scale: float) -> bool:
        assert self.values is not None
        layout = self._workspace.layout
        # Two trial states that agree on the boundary, and a third that gives the effort's size.
        trials = scale * np.random.default_rng(layout.comm.rank).uniform(0.1, 0.4, (3, layout.size))
        for (own, _, _), zero in zip(self._data, zeros):
            trials[:2, own] = 0.0 if zero else trials[0, own]
        results = []
        for trial in trials:
            load_state(self._workspace, trial)
            results.append(np.nan_to_num(self.values(0.0), posinf=0.0, neginf=0.0))
        limit = _SAME_EFFORT * np.abs(results).max(initial=0.0)
        return anywhere(layout.comm, (np.abs(results[0] - results[1]) > limit).any())


def _is_own_value_alone(density: Any, state: fem.Function, workspace: Workspace) -> bool:
    """Whether the form itself shows that the value at a node gives the effort there."""
    element = state.ufl_element()
    return bool(
        not state.ufl_shape
        and not element.is_quadrature
        and element.basix_element.interpolation_is_identity
        and symbolic.terminals(density) & set(workspace.slots) <= {state}
        and not extract_type(density, ufl.classes.Grad)
    )


def _pointwise_effort(
    energy: ufl.Form, state: fem.Function, compiler: Compiler
) -> tuple[Any, bool]:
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
        part = with_limits_at_zero(expand_derivatives(ufl.diff(shielded, value)))
        if isinstance(part, ufl.classes.Zero):
            continue
        part = _within(integral, ufl.replace(part, {value: state}), space.mesh, compiler)
        if part is not None:
            density = part if density is None else density + part
    return density, has_derivatives


def _within(integral: Any, expression: Any, mesh: Any, compiler: Compiler) -> Any:
    """The expression on the cells of the integral, and zero on the other cells of the mesh.

    None if the integral is over a surface, which adds nothing to the density.
    """
    region, domain = integral.subdomain_id(), integral.ufl_domain()
    if region == "everywhere" and domain == mesh.ufl_domain():
        return expression
    indicator = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    own = np.arange(len(indicator.x.array), dtype=np.int32)
    cells = matching_cells(
        compiler.comm, mesh._cpp_object, domain.ufl_cargo(), own, compiler.entity_maps
    )
    if cells is None:
        return None
    inside, tags = cells >= 0, integral.subdomain_data()
    if region != "everywhere":
        inside = np.isin(cells, dict(tags)[region] if isinstance(tags, list) else tags.find(region))
    indicator.x.array[indicator.function_space.dofmap.list[inside, 0]] = 1.0
    indicator.x.scatter_forward()
    return ufl.conditional(ufl.gt(indicator, 0.5), expression, ufl.zero(*expression.ufl_shape))
