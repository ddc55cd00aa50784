"""A model written in UFL."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._threads import single_threaded
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.dirichlet import Boundary
from ebm_dolfinx.forms.form_system import FormSystem
from ebm_dolfinx.forms.given_blocks import give_blocks
from ebm_dolfinx.forms.invariants import FormInvariants
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.model import checks, statement
from ebm_dolfinx.model.base import BaseModel
from ebm_dolfinx.model.boundary import boundary_data
from ebm_dolfinx.model.bounds import field_bounds, require_compatible
from ebm_dolfinx.model.expressions import ByField
from ebm_dolfinx.model.losses import loss_label, named_losses
from ebm_dolfinx.model.lumped import lumped
from ebm_dolfinx.model.port import Port, checked_ports
from ebm_dolfinx.model.terminals import require_own_inputs, resolved
from ebm_dolfinx.model.untold_time import warn_of_named_time
from ebm_dolfinx.system.protocol import Operator

Fields: TypeAlias = fem.Function | Sequence[fem.Function] | None
#: How far later checks go back towards the first state, so that a density that round-off has
#: taken just below zero does not count as a negative r.
_BACK = 1e-3


class Model(BaseModel):
    """An energy-based model. Building one is collective, and compiles its forms.

    With the efforts e = (dz1/dt, dH/dz2, z3), its equations are

        (dH/dz1, dz2/dt, 0) = j(e) - r(e) + g(z) u.

    The fields carry the initial condition in and the current state out.

    Args:
        energy: The functional H of the z1 and z2 fields. If it holds `t`, the work of that
            change is recorded as the supply "time".
        z1, z2, z3: A Function or a sequence of Functions each.
        j: The conservative operator: maps `(e, phi)` to a form, where `e[f]` is the effort of
            field f and `phi[f]` its test function. Writing `f` itself makes it depend on the
            state. It must satisfy <j(e), e> = 0.
        r: The dissipative operator, likewise, with <r(e), e> >= 0. Or a mapping from names to
            such losses, which the ledger then records one by one.
        ports: The inputs, by name.
        bcs: For each field, a `fem.DirichletBC`, a `Dirichlet`, or a list of them.
        t: The Constant that stands for time in the forms. The solver sets it.
        nullspace: For a field whose effort the equations fix only up to some functions, those
            functions: a number, a UFL expression or a list of them. The effort is kept
            orthogonal to them, so `{p: 1.0}` gives a pressure of zero mean.
        invariants: Further functionals of z1 and z2 that the equations conserve, by name. Each
            step then keeps them to round-off.
        preconditioner: A form of `(e, phi)`, as r is. With `iterative=True`, multigrid for a
            field is built on its own block of this form, if it has one. Results do not change.
        check_structure: Whether to test j and r on random efforts, now and whenever a parameter
            in them has changed.
        entity_maps, jit_options, form_compiler_options: As for `fem.form`.
        bounds: For a z1 or z2 field, `(lower, upper)` for its nodal values at the end of each
            step. Each is None, a number, a Constant or a Function of its space. The reactions'
            work is the loss "bounds".
        rate_bounds: The same for its mean rate over each step. They must admit zero, and
            `(0, None)` makes the field irreversible.

    Raises:
        StructureError: If j is not skew or r can be negative.
    """

    _system: FormSystem

    @single_threaded
    def __init__(
        self,
        *,
        energy: ufl.Form,
        z1: Fields = None,
        z2: Fields = None,
        z3: Fields = None,
        j: statement.FormOf | None = None,
        r: statement.FormOf | Mapping[str, statement.FormOf] | None = None,
        ports: dict[str, Port] | None = None,
        bcs: Mapping[fem.Function, Any] | None = None,
        t: fem.Constant | None = None,
        nullspace: Mapping[fem.Function, Any] | None = None,
        invariants: Mapping[str, ufl.Form] | None = None,
        preconditioner: statement.FormOf | None = None,
        check_structure: bool = True,
        entity_maps: Sequence[Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        bounds: Mapping[fem.Function, tuple[Any, Any]] | None = None,
        rate_bounds: Mapping[fem.Function, tuple[Any, Any]] | None = None,
    ):
        z1, z2, z3 = statement.checked_fields(z1=z1, z2=z2, z3=z3)
        ports = checked_ports(ports)
        if t is not None and (not isinstance(t, fem.Constant) or t.ufl_shape):
            raise EBMError("`t` must be a scalar fem.Constant, as in fem.Constant(mesh, 0.0).")
        if t is not None and t.dtype != np.float64:
            raise EBMError(
                f"`t` holds {t.dtype}, which cannot tell the times within a step apart. Create it "
                "as fem.Constant(mesh, 0.0)."
            )
        if isinstance(entity_maps, EntityMap):
            entity_maps = [entity_maps]
        if nullspace is not None:
            vectors = statement.checked_nullspace(nullspace, [*z1, *z2, *z3])
            multipliers = {
                field: lumped(field.function_space.mesh, len(given), f"{field}_gauge")
                for field, given in vectors.items()
            }
            z3, j = [*z3, *multipliers.values()], statement.gauged(j, vectors, multipliers)
        self._statement = statement.Statement(
            energy,
            z1,
            z2,
            z3,
            j,
            named_losses(r),
            ports,
            bcs or {},
            t,
            list(entity_maps or ()),
            statement.checked_functionals("invariants", invariants or {}),
            preconditioner,
        )
        workspace = Workspace(z1, z2, z3, t)
        compiler = Compiler(workspace.layout.comm, jit_options, form_compiler_options, entity_maps)
        start = None if t is None else float(t.value)
        box = field_bounds(bounds, rate_bounds, workspace)
        self._statement = self._statement._replace(
            bounds=dict(bounds or {}), rate_bounds=dict(rate_bounds or {})
        )
        super().__init__(_compile(self._statement, workspace, compiler))
        self._system.bounds = box
        require_compatible(self._system)
        self._checked: tuple[bool, Collection[str]] = False, ()
        if check_structure:
            self._keep_checking(True, self._statement.losses)
        if start is not None:
            workspace.set_time(start)
        require_own_inputs(self._system, self._system)
        warn_of_named_time(self._system.parameters())

    def _keep_checking(self, with_j: bool, names: Collection[str], now: bool = True) -> None:
        """Test j and these losses whenever a parameter in them has changed."""
        self._checked = with_j, names
        system, stated, workspace = self._system, self._statement, self._system.workspace
        # The user's own r tells a z3 field read as a state from the same field read as an effort.
        effort, test = map(ByField, (workspace.effort, workspace.test))
        nonlinear = [stated.losses[name] for name in names if system.losses[name].terms]
        own = sum((r(effort, test) for r in nonlinear), symbolic.EMPTY)
        states = symbolic.terminals(resolved(own, workspace))
        anchored = [workspace.block[field] for field in stated.z3 if field in states]
        built = system.read()

        def check(j: Operator | None, losses: dict[str, Operator], quick: bool) -> None:
            losses = {name: loss for name, loss in losses.items() if name in names}
            state = (1 - _BACK) * system.read() + _BACK * built
            checks.check_structure(system, state, j if with_j else None, losses, anchored, quick)

        if now:
            check(system.operators().j, system.operators().losses, False)
        system.check, system.checked_losses = check, list(names)


def _compile(stated: statement.Statement, workspace: Workspace, compiler: Compiler) -> FormSystem:
    energy = statement.energy_form(stated.energy, workspace)
    j = statement.operator_form("j", stated.j, workspace)
    losses = {
        name: statement.operator_form(loss_label(name), loss, workspace)
        for name, loss in stated.losses.items()
    }
    ports = {name: statement.port_forms(name, p, workspace) for name, p in stated.ports.items()}
    statement.require_equations(
        [j, *losses.values(), *(p.uniform for p in ports.values())], energy, workspace
    )
    data = boundary_data(stated.bcs, workspace, compiler)
    for item in data:
        if item.name in ports:
            raise EBMError(f"A Port and Dirichlet data are both named '{item.name}'. Rename one.")

    if stated.preconditioner is not None:
        form = statement.operator_form("`preconditioner`", stated.preconditioner, workspace)
        give_blocks(form, workspace, compiler)
    system = FormSystem(workspace, compiler, energy, j, losses, ports)
    if stated.invariants:
        forms = {n: statement.invariant_form(n, f, workspace) for n, f in stated.invariants.items()}
        system.conserved = FormInvariants(forms, workspace, compiler)
    if data:
        system.boundary = Boundary(data, energy, workspace, compiler)
        system.constraints = system.boundary.constraints()
    return system
