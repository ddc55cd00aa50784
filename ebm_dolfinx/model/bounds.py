"""The arguments `bounds` and `rate_bounds`, checked, and the density of a reaction."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere, shared_errors
from ebm_dolfinx._types import EPSILON, NOISE_MARGIN, Array
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.bounds import BOUNDS, Bounds
from ebm_dolfinx.system.layout import Layout
from ebm_dolfinx.system.protocol import System

#: A bound: its row in the table, its block, and what the user gave.
_Side = tuple[int, int, Any]


def field_bounds(bounds: Any, rate_bounds: Any, workspace: Workspace) -> Bounds | None:
    """Those of a UFL model. Collective."""
    layout, sides = workspace.layout, list[_Side]()
    with shared_errors(layout.comm):
        for row, field, given in _sides(bounds, rate_bounds):
            block = workspace.block.get(field) if isinstance(field, fem.Function) else None
            if block is None or layout.blocks[block].kind == "z3":
                raise EBMError(
                    f"'{field}' has bounds, but is not a z1 or z2 field of the model. Bound a "
                    "whole field that stores energy; to leave some parts free, give a Function "
                    "with infinite values there as the bound."
                )
            if not _is_nodal(field.function_space):
                raise EBMError(
                    f"'{field}' cannot have bounds, since the unknowns of its element are not "
                    "nodal values. Use a Lagrange, discontinuous Lagrange or quadrature element."
                )
            sides.append((row, block, _of_field(field, given, workspace)))
    clock = workspace.clock
    return _bounds(layout, sides, workspace.set_time, clock, float(clock.value) if clock else 0.0)


def vector_bounds(bounds: Any, rate_bounds: Any, layout: Layout) -> Bounds | None:
    """Those of a matrix model."""
    blocks = {b.name: i for i, b in enumerate(layout.blocks) if b.kind in ("z1", "z2")}
    sides = []
    for row, name, given in _sides(bounds, rate_bounds):
        if name not in blocks:
            raise EBMError(f"'{name}' has bounds, but only {list(blocks)} of this model can.")
        sides.append(
            (row, blocks[name], _numbers(name, given, (layout.blocks[blocks[name]].size,)))
        )
    return _bounds(layout, sides, lambda t: None, None, 0.0)


def require_compatible(system: System) -> None:
    """Of a system that has its bounds."""
    if system.bounds is None:
        return
    operators, data = system.operators(), system.constraints
    if BOUNDS in (*operators.losses, *operators.ports, *(data.names if data else ())):
        raise EBMError(
            f"The ledger records the work of bounds as '{BOUNDS}'. Give the loss, port or "
            "Dirichlet data of that name another."
        )
    if system.invariants():
        raise EBMError(
            "A model cannot have both bounds and named `invariants`, since the projection onto "
            "those could violate the bounds. Linear invariants, such as mass, hold without being "
            "named."
        )


def as_density(force: Any, measure: Any) -> None:
    """Divide nodal forces by the integrals of their basis functions, in place. Collective."""
    if not isinstance(force, fem.Function) or not isinstance(measure, ufl.Measure):
        raise EBMError("`measure` must be a UFL measure, such as ufl.ds, and the field a Function.")
    space, test = force.function_space, ufl.TestFunction(force.function_space)
    ones = ufl.as_tensor(np.ones(test.ufl_shape).tolist()) if test.ufl_shape else 1.0
    weights = fem.assemble_vector(fem.form(ufl.inner(ones, test) * measure))
    weights.scatter_reverse(la.InsertMode.add)
    weights.scatter_forward()
    values, sizes = force.x.array, weights.array
    has_size = sizes > NOISE_MARGIN**2 * EPSILON * sizes.max(initial=0.0)
    if anywhere(space.mesh.comm, values[~has_size].any()):
        raise EBMError(
            f"The bounds of '{force}' act on nodes whose basis functions have no positive integral "
            "over this measure. Pass the measure on which they act, or none for nodal forces."
        )
    values[has_size] /= sizes[has_size]


def _sides(bounds: Any, rate_bounds: Any) -> Iterator[tuple[int, Any, Any]]:
    for first, name, given in (0, "bounds", bounds), (2, "rate_bounds", rate_bounds):
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(
            isinstance(pair, tuple | list) and len(pair) == 2 for pair in given.values()
        ):
            raise EBMError(
                f"`{name}` must map fields to pairs (lower, upper), as {{c: (0, None)}}."
            )
        for field, pair in given.items():
            yield from ((first + i, field, b) for i, b in enumerate(pair) if b is not None)


def _is_nodal(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    if element.is_mixed:
        return all(_is_nodal(space.sub(i)) for i in range(space.num_sub_spaces))
    is_unmapped = element.pullback == ufl.identity_pullback
    return bool(element.is_real or (is_unmapped and space.element.interpolation_ident))


def _of_field(field: fem.Function, given: Any, workspace: Workspace) -> Any:
    space = field.function_space
    shape = field.ufl_shape if field.ufl_shape and space.value_size == space.dofmap.bs else ()
    if isinstance(given, fem.Function):
        other = given.function_space
        is_alike = other.mesh is space.mesh and other.ufl_element() == space.ufl_element()
        if not (is_alike and np.array_equal(other.dofmap.list, space.dofmap.list)):
            raise EBMError(
                f"A bound of '{field}' is in another space. Interpolate it into its own."
            )
        if given in workspace.block:
            raise EBMError(
                f"A bound of '{field}' is the field '{given}' of the model. Make the difference a "
                "field, and bound that; to keep a field from falling, use `rate_bounds`."
            )
        return given
    if isinstance(given, fem.Constant):
        _numbers(field, given.value, shape)
        return given
    return _numbers(field, given, shape)


def _numbers(field: Any, given: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(None if isinstance(given, ufl.core.expr.Expr) else given)
    if array.dtype.kind not in "iuf" or array.shape not in ((), shape):
        arrays = f", an array of shape {shape}" if shape else ""
        kinds = "" if isinstance(field, str) else ", a Constant or a Function of its space"
        raise EBMError(
            f"A bound of '{field}' must be None, a number{arrays}{kinds}, but got "
            f"{type(given).__name__} of shape {array.shape}."
        )
    return array


def _bounds(
    layout: Layout, sides: list[_Side], set_time: Callable[[float], None], clock: Any, now: float
) -> Bounds | None:
    if not sides:
        return None
    moves = any(given is clock for *_, given in sides)

    def fill(table: Array, t: float) -> None:
        if moves:
            set_time(t)
        for row, block, given in sides:
            values = table[row, layout.owned[block]]
            if isinstance(given, fem.Function):
                values[:] = given.x.array[: len(values)]
            else:
                numbers = np.ravel(given.value if isinstance(given, fem.Constant) else given)
                values.reshape(-1, len(numbers))[:] = numbers

    held = [b for *_, b in sides if b is not clock and (not isinstance(b, np.ndarray) or b.ndim)]
    bounds = Bounds(layout, fill, held)
    bounds.at(now)
    return bounds
