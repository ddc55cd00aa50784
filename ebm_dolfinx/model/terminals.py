"""The Functions and Constants in a user's UFL: views of fields, and values of other types."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._parallel import anywhere
from ebm_dolfinx.forms import symbolic
from ebm_dolfinx.forms.workspace import Workspace
from ebm_dolfinx.system.protocol import System

DOUBLE_MESH = "Create the mesh with dtype=np.float64, and its Functions likewise."


def memory_of(value: Any) -> Any:
    """The object that holds the values of a Function or a Constant, wrapped or not."""
    value = getattr(value, "_cpp_object", value)
    return getattr(value, "x", value)


def owner_of(value: Any, functions: Iterable[Any]) -> Any:
    """The one of these whose memory `value` shares, or None."""
    return next((f for f in functions if memory_of(f) is memory_of(value)), None)


def require_own_inputs(reader: System, owner: System) -> None:
    """Refuse an array input of one system that is a view of the other's state. Collective."""
    inputs = [parameter for parameter in reader.parameters() if isinstance(parameter, np.ndarray)]
    state = [*owner.arrays(), *(clock.value for clock in owner.clocks())]
    shared = any(np.shares_memory(u, array) for u in inputs for array in state)
    if anywhere(max(reader.layout.comm, owner.layout.comm, key=lambda comm: comm.size), shared):
        raise EBMError(
            "The input of a port is an array that shares the memory of a field or of `t`, so it "
            "would lag a step. Give a UFL expression or a function of time, couple models through "
            "`interconnect`, or give a `.copy()` for a fixed value."
        )


def resolved(given: Any, workspace: Workspace) -> Any:
    """A form or an expression in which each dependence on an unknown shows, and all is float64."""
    mapping, unknowns = {}, [*workspace.fields, *workspace.slots]
    for terminal in symbolic.in_order(symbolic.terminals(given) - {*unknowns, *workspace.rows}):
        if not isinstance(terminal, fem.Function | fem.Constant):
            raise EBMError(
                f"'{terminal}' is a bare UFL symbol, which has no values. Use a fem.Function or a "
                "fem.Constant."
            )
        if terminal.dtype.kind == "c":
            raise EBMError(f"'{terminal}' holds {terminal.dtype}. Models are real: use float64.")
        if isinstance(terminal, fem.Constant):
            if terminal.dtype != np.float64:
                mapping[terminal] = workspace.double(terminal)
        elif terminal.dtype != np.float64:
            raise EBMError(f"'{terminal}' holds {terminal.dtype}, not float64. {DOUBLE_MESH}")
        elif (owner := owner_of(terminal, unknowns)) is not None:
            mapping[terminal] = part_of(owner, owner, terminal)
    if not mapping:
        return given
    return (symbolic.replaced if isinstance(given, ufl.Form) else ufl.replace)(given, mapping)


def part_of(whole: Any, field: fem.Function, view: fem.Function) -> Any:
    """The components of `whole` that `view` is of `field`."""
    space = field.function_space
    if not space.contains(view.function_space):
        raise EBMError(
            f"'{view}' shares the memory of the field '{field}', but is on another space, so the "
            f"model cannot follow it. Write '{field}' itself, or use a copy for a fixed value."
        )
    for index in view.function_space.component():
        element = space.ufl_element()
        if element.is_mixed:
            first = sum(space.sub(i).value_size for i in range(index))
        elif element.is_symmetric:
            # Basix stores the lower triangle, row by row.
            rows, columns = np.tril_indices(space.value_shape[0])
            first = int(rows[index] * space.value_shape[0] + columns[index])
        else:
            first = index * space.sub(index).value_size
        space = space.sub(index)
        whole = symbolic.components(whole, first, space.value_shape)
    return whole
