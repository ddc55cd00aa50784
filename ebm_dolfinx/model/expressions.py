"""UFL from the user's functions and values, with errors that name the usual slips."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx.model.terminals import owner_of, part_of
from ebm_dolfinx.system.signal import is_refused_call


class ByField(dict[Any, Any]):
    """`e` or `phi`."""

    def __missing__(self, key: Any) -> Any:
        if isinstance(key, fem.Function) and (field := owner_of(key, self)) is not None:
            return part_of(self[field], field, key)
        raise EBMError(
            f"e or phi is indexed with '{key}', which is not a field of the model. Add it to z1, "
            f"z2 or z3, or use one of: {', '.join(map(str, self))}."
        )

    def __repr__(self) -> str:
        return ByField.__name__


def form_from(name: str, function: Any, first: str, argument: Any, phi: ByField) -> ufl.Form:
    """Call j, r or g, whose first argument goes by the name `first`."""
    if not callable(function) or isinstance(function, ufl.Form):
        raise EBMError(
            f"{name} must be a function of ({first}, phi) that gives a form, as in "
            f"`lambda {first}, phi: ... * dx`, but got {describe(function)}."
        )
    try:
        form = function(argument, phi)
    except (AttributeError, TypeError, ValueError) as error:
        if isinstance(error, AttributeError) and any(error.obj is test for test in phi.values()):
            raise EBMError(
                f"In {name}, phi[f] is a UFL symbol and has no `{error.name}`. Take its parts by "
                "index, or with ufl.split."
            ) from error
        if is_refused_call(error):
            raise EBMError(f"{name} must take the two arguments ({first}, phi): {error}.") from None
        if ByField.__name__ in str(error):
            raise EBMError(
                f"{name} uses e or phi as a whole. Index them with a field, as in e[u] * phi[u]."
            ) from error
        if isinstance(error, ValueError) and first == "u":
            raise EBMError(
                f"{name} failed on an input of shape {argument.ufl_shape}. Make g and u fit each "
                f"other: {error}"
            ) from error
        raise
    if isinstance(form, int | float) and form == 0:
        return ufl.Form([])
    if not isinstance(form, ufl.Form) or form.arguments():
        raise EBMError(
            f"{name} must give a UFL form, an integrand times a measure such as dx, with phi as "
            f"its only test function, but gave {describe(form)}."
        )
    return form


def holds_ufl(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_ufl, value))
    return isinstance(value, ufl.core.expr.Expr)


def as_expression(name: str, value: Any) -> Any:
    """A UFL expression from one, from a number, or from nested sequences of them."""
    try:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, ValueError) as error:
        raise EBMError(
            f"{name} must be a number, an array or a UFL expression, but got {describe(value)}."
        ) from error


def describe(value: Any) -> str:
    if isinstance(value, ufl.Form):
        return "an empty form" if value.empty() else f"a form of rank {len(value.arguments())}"
    return "an expression" if isinstance(value, ufl.core.expr.Expr) else type(value).__name__
