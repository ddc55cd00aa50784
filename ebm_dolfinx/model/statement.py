"""The user's UFL, checked and rewritten in terms of the work Functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._parallel import shared_errors
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.form_port import PortForms
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.model.expressions import ByField, as_expression, describe, form_from, holds_ufl
from ebm_dolfinx.model.port import Port
from ebm_dolfinx.model.regions import with_checked_regions
from ebm_dolfinx.model.terminals import DOUBLE_MESH, owner_of, resolved
from ebm_dolfinx.system.signal import Signal

FormOf = Callable[[Any, Any], Any]


class Statement(NamedTuple):
    """The arguments of a `Model`."""

    energy: ufl.Form
    z1: list[fem.Function]
    z2: list[fem.Function]
    z3: list[fem.Function]
    j: FormOf | None
    losses: dict[str, FormOf]
    ports: dict[str, Port]
    bcs: Mapping[fem.Function, Any]
    t: fem.Constant | None
    entity_maps: list[Any]
    invariants: dict[str, ufl.Form]
    preconditioner: FormOf | None = None
    bounds: Mapping[fem.Function, Any] = {}
    rate_bounds: Mapping[fem.Function, Any] = {}


def checked_fields(**kinds: Any) -> list[list[fem.Function]]:
    """z1, z2 and z3 as lists of distinct Functions."""
    lists = []
    seen: dict[fem.Function, str] = {}
    for kind, given in kinds.items():
        fields = [] if given is None else list(given) if isinstance(given, Sequence) else [given]
        for field in fields:
            if not isinstance(field, fem.Function):
                raise EBMError(
                    f"{kind} must be a fem.Function or a sequence of them, but holds a "
                    f"{type(field).__name__}."
                )
            if field.function_space.component():
                raise EBMError(
                    f"'{field}' is a view of part of a Function. Give the whole Function as a "
                    "field and use ufl.split, or give each part a space of its own."
                )
            if field.dtype != np.float64:
                raise EBMError(
                    f"'{field}' holds {field.dtype}. Fields must hold float64. {DOUBLE_MESH}"
                )
            if field in seen:
                raise EBMError(
                    f"The field '{field}' is given twice, in {seen[field]} and in {kind}. "
                    "List each field once."
                )
            if (other := owner_of(field, seen)) is not None:
                raise EBMError(
                    f"The fields '{other}' and '{field}' share their memory. Give each its own, "
                    "as with `.copy()`."
                )
            seen[field] = kind
        lists.append(fields)
    if not lists[0] and not lists[1]:
        raise EBMError("The model has no field that stores energy. Give one as z1 or z2.")
    return lists


def energy_form(energy: Any, workspace: Workspace) -> ufl.Form:
    require_functional("`energy`", energy)
    energy = resolved(energy, workspace)
    present = symbolic.terminals(energy)
    for field, block in workspace.block.items():
        if field in present and workspace.layout.blocks[block].kind == "z3":
            raise EBMError(
                f"The energy depends on '{field}', which is in z3. A field that stores energy "
                "belongs in z1 or z2."
            )
    if present.isdisjoint(workspace.fields):
        raise EBMError(
            "The energy depends on none of the fields. Write it with the very Functions that are "
            "given as z1 and z2."
        )
    return _prepared(energy, workspace, warn)


def checked_functionals(argument: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise EBMError(f"`{argument}` must map names to functionals, as in {{'mass': u * dx}}.")
    return dict(given)


def require_functional(label: str, form: Any) -> None:
    if not isinstance(form, ufl.Form) or form.empty() or form.arguments():
        raise EBMError(
            f"{label} must be a UFL functional of the fields, such as u**2 / 2 * dx, with no "
            f"test or trial function, but got {describe(form)}."
        )


def invariant_form(name: str, form: Any, workspace: Workspace) -> ufl.Form:
    require_functional(f"The invariant '{name}'", form)
    form = resolved(form, workspace)
    present, blocks = symbolic.terminals(form), workspace.layout.blocks
    kinds = {blocks[block].kind for field, block in workspace.block.items() if field in present}
    if not kinds or "z3" in kinds or workspace.clock in present:
        raise EBMError(
            f"The invariant '{name}' must depend on z1 or z2, and on neither z3 nor t. To record "
            "a functional without conserving it, pass it to `solve` in `observe`."
        )
    return _prepared(form, workspace, warn)


def operator_form(name: str, operator: FormOf | None, workspace: Workspace) -> ufl.Form:
    """j or r."""
    if operator is None:
        return symbolic.EMPTY
    return _tested(name, operator, "e", ByField(workspace.effort), workspace)


def port_forms(name: str, port: Port, workspace: Workspace) -> PortForms:
    label = f"g of port '{name}'"
    drive: Signal | ufl.Form
    doubts: list[str] = []
    if holds_ufl(port.u):
        u = as_expression(f"The input of port '{name}'", port.u)
        drive, shape = _tested(label, port.g, "u", u, workspace, doubts.append), u.ufl_shape
    else:
        start = 0.0 if workspace.clock is None else float(workspace.clock.value)
        drive = Signal(workspace.layout.comm, name, port.u, start)
        shape = drive.shape
    amplitude = fem.Constant(workspace.mesh, np.zeros(shape))
    uniform = _tested(label, port.g, "u", amplitude, workspace, doubts.append)
    if not symbolic.is_linear(uniform, [amplitude]):
        raise EBMError(f"{label} is not linear in u. Move the nonlinearity into u itself.")
    doubt = f"In {label}: {doubts[0]}" if doubts else ""
    # A port without an input changes nothing until it is joined.
    if doubt and not (isinstance(port.u, int | float) and port.u == 0):
        warn(doubt)
    return PortForms(amplitude, uniform, drive, port.jumps, doubt)


def require_equations(forms: Sequence[ufl.Form], energy: ufl.Form, workspace: Workspace) -> None:
    present = symbolic.terminals(energy).union(*map(symbolic.terminals, forms))
    for field in workspace.fields:
        in_energy = workspace.state[field] in symbolic.terminals(energy)
        if not in_energy and workspace.test[field] not in present and field not in workspace.rate:
            raise EBMError(
                f"The field '{field}' has no equation: it is not in the energy, and phi[{field}] "
                "is in none of j, r and g. Use it, or take it out of the model."
            )


def _tested(
    name: str,
    function: Any,
    first: str,
    argument: Any,
    workspace: Workspace,
    report: Callable[[str], None] = warn,
) -> ufl.Form:
    with shared_errors(workspace.layout.comm):
        form = form_from(name, function, first, argument, ByField(workspace.test))
    form = _prepared(resolved(form, workspace), workspace, report)
    if not symbolic.is_linear(form, workspace.rows):
        raise EBMError(f"{name} is not linear in phi. Each term must hold phi exactly once.")
    return form


def _prepared(form: ufl.Form, workspace: Workspace, report: Callable[[str], None]) -> ufl.Form:
    form = with_checked_regions(form, workspace.layout.comm, report)
    return symbolic.replaced(symbolic.prepared(form), workspace.state)


def gauged(
    j: FormOf | None, nullspace: Mapping[Any, Any], multipliers: Mapping[Any, Any]
) -> FormOf:
    """j with skew terms that keep each field's effort orthogonal to its null vectors."""

    def with_multipliers(e: Any, phi: Any) -> ufl.Form:
        form = symbolic.EMPTY if j is None else form_from("j", j, "e", e, phi)
        for field, vectors in nullspace.items():
            multiplier, dx = multipliers[field], ufl.dx(domain=field.function_space.mesh)
            for i, vector in enumerate(vectors):
                form += e[multiplier][i] * ufl.inner(vector, phi[field]) * dx
                form -= phi[multiplier][i] * ufl.inner(vector, e[field]) * dx
        return form

    return with_multipliers


def checked_nullspace(nullspace: Any, fields: Sequence[fem.Function]) -> dict[Any, list[Any]]:
    if not isinstance(nullspace, Mapping) or not set(nullspace) <= set(fields):
        raise EBMError("`nullspace` must map fields of the model to null vectors, as in {p: 1.0}.")
    vectors = {
        field: [
            as_expression("A null vector", v)
            for v in (given if isinstance(given, list) else [given])
        ]
        for field, given in nullspace.items()
    }
    for field in vectors:
        if not vectors[field]:
            raise EBMError(f"`nullspace` has no vector for '{field}'. Give one, or leave it out.")
        if any(vector.ufl_shape != field.ufl_shape for vector in vectors[field]):
            raise EBMError(
                f"A null vector of '{field}' must have its shape, {field.ufl_shape}. For part of "
                "a mixed field, pad it with zeros in ufl.as_vector."
            )
    return vectors
