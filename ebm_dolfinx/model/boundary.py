"""Dirichlet data as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._parallel import anywhere, shared_errors
from ebm_dolfinx._types import Array
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.arithmetic import as_written
from ebm_dolfinx.forms.boundary_data import BoundaryData
from ebm_dolfinx.forms.compiler import Compiler
from ebm_dolfinx.forms.interpolation import Data, interpolant
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.model.expressions import as_expression, holds_ufl
from ebm_dolfinx.model.periodic.original import are_facets_of_original
from ebm_dolfinx.model.port import checked_jumps
from ebm_dolfinx.model.terminals import memory_of, owner_of, resolved
from ebm_dolfinx.system.protocol import CHANGES


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Values of a field on some facets. Their power enters the ledger as a port.

    Args:
        value: A number, an array, a UFL expression in x and `t`, or a Python function of
            `(x, t)` as for `Function.interpolate`, which may also give one value for all
            points. None prescribes only `effort`.
        facets: Indices of this rank's facets, as from `mesh.locate_entities_boundary`.
        sub: The component or sub-space: `sub=1` for `V.sub(1)`, `(0, 1)` for `V.sub(0).sub(1)`.
        effort: For a z2 field, the values of its effort, in the same forms as `value`. By
            default they follow from `value`.
        name: The port's name. The default is "<field>_boundary".
        jumps: Times at which the data is not smooth. `solve` ends a slab at each.
    """

    value: Any
    facets: Any
    _: KW_ONLY
    sub: int | tuple[int, ...] = ()
    effort: Any = None
    name: str | None = None
    jumps: Sequence[float] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "jumps", checked_jumps(self.jumps))
        if self.name is not None and not isinstance(self.name, str):
            raise EBMError(f"The name of Dirichlet data must be a string, but got {self.name!r}.")
        if self.name == CHANGES:
            raise EBMError(f"The ledger reserves the name '{CHANGES}'. Give the data another.")


def boundary_data(bcs: object, workspace: Workspace, compiler: Compiler) -> list[BoundaryData]:
    """Check `bcs` and locate its degrees of freedom. Collective."""
    if not isinstance(bcs, Mapping):
        raise EBMError("`bcs` must map each field to its conditions, as in {u: bc} or {u: [a, b]}.")
    data = []
    for field, conditions in bcs.items():
        if (
            field not in workspace.block
            and (whole := owner_of(field, workspace.fields)) is not None
        ):
            raise EBMError(f"`bcs` names a view of '{whole}'. Name the field, and pass `sub=`.")
        if field not in workspace.block:
            raise EBMError(f"`bcs` names '{field}', which is not among z1, z2 and z3.")
        for condition in conditions if isinstance(conditions, Sequence) else [conditions]:
            if isinstance(condition, fem.DirichletBC):
                data.append(_from_dolfinx(condition, field, workspace))
            elif isinstance(condition, Dirichlet):
                data.append(_from_facets(condition, field, workspace, compiler))
            else:
                raise EBMError(
                    f"A condition on '{field}' must be a fem.DirichletBC or a Dirichlet, but got "
                    f"{type(condition).__name__}."
                )
    return data


def _from_dolfinx(bc: fem.DirichletBC, field: fem.Function, workspace: Workspace) -> BoundaryData:
    if not field.function_space._cpp_object.contains(bc._cpp_object.function_space):
        raise EBMError(
            f"A DirichletBC on '{field}' belongs to another function space. Build it on "
            f"{field}.function_space or on one of its sub-spaces."
        )
    dofs, owned = bc.dof_indices()
    dofs, scratch = dofs[:owned].copy(), np.zeros_like(field.x.array)

    def values(t: float) -> Array:
        bc.set(scratch)
        return np.asarray(scratch[dofs])

    # A field's own values at the same dofs say "stay as you are", which is steady data.
    owner = owner_of(bc.g, workspace.fields)
    if owner is not None and (
        owner is not field or anywhere(workspace.layout.comm, not _maps_to_itself(bc, field))
    ):
        raise _depends_on_a_field(field)
    is_time = workspace.clock is not None and memory_of(bc.g) is memory_of(workspace.clock)
    name, parameters = (
        f"{workspace.names[field]}_boundary",
        [] if is_time or owner is not None else [bc.g],
    )
    return BoundaryData(field, name, dofs, values, steady=not is_time, parameters=parameters)


def _maps_to_itself(bc: fem.DirichletBC, field: fem.Function) -> bool:
    array = field.x.array
    kept, numbers = array.copy(), np.arange(len(array), dtype=np.float64)
    array[:] = numbers
    bc.set(numbers)
    same = np.array_equal(array, numbers)
    array[:] = kept
    return same


def _depends_on_a_field(field: fem.Function) -> EBMError:
    return EBMError(
        f"Dirichlet data for '{field}' depends on a field of the model. Write such a condition as "
        "a constraint in j, or as a Port; for the field's present values, give a `.copy()`."
    )


def _from_facets(
    condition: Dirichlet, field: fem.Function, workspace: Workspace, compiler: Compiler
) -> BoundaryData:
    if condition.effort is not None and field not in workspace.rate:
        raise EBMError(f"`effort=` is for z2 fields, and '{field}' is not one. Give `value` alone.")
    if condition.value is None and condition.effort is None:
        raise EBMError(f"A Dirichlet condition on '{field}' has neither a value nor an effort.")
    space, dofs, source_dofs = _locate(condition, field, compiler)
    owned = dofs < workspace.layout.blocks[workspace.block[field]].size
    target = field.copy() if space is field.function_space else fem.Function(space, name=field.name)
    steady, terminals = True, set()

    def data(value: Any) -> Data | None:
        nonlocal steady
        if value is None:
            return None
        source = _source(value, field, space, workspace)
        if isinstance(source, ufl.core.expr.Expr):
            terminals.update(symbolic.terminals(source))
        else:
            steady = False
        return interpolant(source, target, source_dofs[owned], compiler)

    value, effort = data(condition.value), data(condition.effort)
    name = condition.name or f"{workspace.names[field]}_boundary"
    steady &= workspace.clock not in terminals
    parameters = symbolic.in_order(terminals - {workspace.clock})
    return BoundaryData(
        field, name, dofs[owned], value, effort, steady, condition.jumps, parameters
    )


def _locate(condition: Dirichlet, field: fem.Function, compiler: Compiler) -> tuple[Any, Any, Any]:
    """The space of the data, and the dofs on the facets in the field's space and in that one."""
    space = field.function_space
    for index in np.atleast_1d(condition.sub).tolist():
        if not isinstance(index, int) or not 0 <= index < space.num_sub_spaces:
            raise EBMError(f"'{field}' has no sub-space {condition.sub}. Correct `sub`.")
        space = space.sub(index)
    topology = space.mesh.topology
    dim = topology.dim - 1
    topology.create_connectivity(dim, topology.dim)
    facets, index_map = np.asarray(condition.facets), topology.index_map(dim)
    with shared_errors(compiler.comm):
        count = index_map.size_local + index_map.num_ghosts
        if facets.size and (
            facets.dtype.kind not in "iu" or facets.min() < 0 or facets.max() >= count
        ):
            raise EBMError(
                f"The facets of a Dirichlet condition on '{field}' must be facet indices of its "
                "mesh, as from `mesh.locate_entities_boundary` or `tags.find`."
            )
    if are_facets_of_original(compiler.comm, space.mesh, facets):
        warn(
            f"The facets of a Dirichlet condition on '{field}' seem to be numbered as on the mesh "
            "that `periodic_mesh` was given: on the periodic one, some lie inside. Locate them on "
            "the periodic mesh, or carry their tags over as docs/periodic.md shows."
        )
    data_space = space if space is field.function_space else space.collapse()[0]
    dofs, source_dofs = fem.locate_dofs_topological((space, data_space), dim, facets.ravel())
    if not anywhere(compiler.comm, len(dofs)):
        raise EBMError(
            f"A Dirichlet condition on '{field}' touches no degree of freedom. Check the facets; "
            "on a discontinuous or lumped space, impose the data weakly through a Port."
        )
    return data_space, dofs, source_dofs


def _source(value: Any, field: fem.Function, space: fem.FunctionSpace, workspace: Workspace) -> Any:
    shape = tuple(space.value_shape)
    if holds_ufl(value):
        value = resolved(as_expression(f"Dirichlet data for '{field}'", value), workspace)
        value = as_written(value)
    else:
        if callable(value):
            if space.ufl_element().is_mixed:
                raise EBMError(f"'{field}' is mixed: give Python data for one `sub` at a time.")
            return value
        try:
            array = np.asarray(value).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise EBMError(
                f"Dirichlet data for '{field}' must be a real number or array, a UFL expression "
                f"or a function of (x, t), but got {value!r:.80}."
            ) from None
        value = fem.Constant(space.mesh, np.full(shape, array) if array.ndim == 0 else array)
    if value.ufl_shape != shape:
        raise EBMError(
            f"Dirichlet data for '{field}' has shape {value.ufl_shape}, but must have {shape}. "
            "Use `sub=` to prescribe one component."
        )
    if extract_type(value, (ufl.Argument, ufl.classes.GeometricFacetQuantity)):
        raise EBMError(
            f"Dirichlet data for '{field}' holds a test function or a quantity of facets, such as "
            "the normal, which has no value at a node. Write it in terms of x, or use a Port."
        )
    if not symbolic.terminals(value).isdisjoint(workspace.fields):
        raise _depends_on_a_field(field)
    return value
