"""Analysis of UFL functionals: terminals, polynomial degrees and additive parts."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives, extract_type

from ebm_dolfinx.forms.arithmetic import as_written, with_limits_at_zero
from ebm_dolfinx.forms.quadrature import with_fixed_quadrature

#: Nodes that are linear in all their expression operands together.
_LINEAR = (
    nodes.Sum,
    nodes.ListTensor,
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.Grad,
    nodes.Restricted,
    nodes.Variable,
    nodes.Conj,
    nodes.Real,
    nodes.CellAvg,
    nodes.FacetAvg,
)
_LABELS = (nodes.MultiIndex, nodes.Label)

EMPTY = ufl.Form([])


def terminals(form: Any) -> set[Any]:
    """The Functions and Constants in a form or an expression."""
    return set(extract_type(form, (nodes.Coefficient, nodes.Constant)))


def in_order(terminals: Iterable[Any]) -> list[Any]:
    """Constants and then Functions, in the same order on every rank."""
    return sorted(terminals, key=lambda t: (isinstance(t, nodes.Coefficient), t.count()))


def domain_of(terminal: Any) -> Any:
    if isinstance(terminal, nodes.Constant):
        return terminal.ufl_domain()
    return ufl.domain.extract_unique_domain(terminal)


def components(expression: Any, first: int, shape: Iterable[int]) -> Any:
    """A tensor of this shape, from an expression's flattened components from `first` on."""
    shape = tuple(shape)
    indices = list(np.ndindex(expression.ufl_shape))[first : first + math.prod(shape)]
    flat = np.empty(len(indices), dtype=object)
    for i, index in enumerate(indices):
        flat[i] = expression[index]
    return ufl.as_tensor(flat.reshape(shape).tolist()) if shape else flat[0]


def map_integrands(form: ufl.Form, function: Callable[[Any], Any]) -> ufl.Form:
    """Apply `function` to each integrand, and drop those that become None or zero."""
    mapped = [(integral, function(integral.integrand())) for integral in form.integrals()]
    return ufl.Form(
        [
            integral.reconstruct(integrand=new)
            for integral, new in mapped
            if new is not None and not isinstance(new, nodes.Zero)
        ]
    )


def expanded(form: ufl.Form) -> ufl.Form:
    """The form in index notation, with derivatives only of terminals."""
    return map_integrands(form, expand_derivatives)


def prepared(form: ufl.Form) -> ufl.Form:
    """A user's form, expanded, with its quadrature rules and its arithmetic as it was written."""
    return expanded(map_integrands(with_fixed_quadrature(form), as_written))


def replaced(form: ufl.Form, mapping: Mapping[Any, Any]) -> ufl.Form:
    return map_integrands(form, lambda integrand: ufl.replace(integrand, mapping))


def derivative(form: ufl.Form, coefficient: Any, direction: Any) -> ufl.Form:
    """The directional derivative, without the integrals in which it vanishes."""
    present = map_integrands(form, lambda f: f if coefficient in terminals(f) else None)
    if present.empty():
        return EMPTY
    result = expanded(ufl.derivative(present, coefficient, direction))
    return map_integrands(result, lambda f: f if extract_type(f, type(direction)) else None)


def time_derivative(form: ufl.Form, clock: Any) -> ufl.Form:
    """The derivative by a Constant, under the same rules."""
    if clock not in terminals(form):
        return EMPTY
    t = ufl.variable(clock)
    rate = expanded(map_integrands(replaced(form, {clock: t}), lambda f: ufl.diff(f, t)))
    return map_integrands(rate, with_limits_at_zero)


class Degree:
    """The polynomial degree of expanded expressions, given the degrees of some terminals."""

    def __init__(self, of_terminals: Mapping[Any, float]):
        self._known: dict[Any, float] = dict(of_terminals)

    def of_form(self, form: ufl.Form) -> float:
        return max((self(integral.integrand()) for integral in form.integrals()), default=0)

    def __call__(self, expression: Any) -> float:
        if expression not in self._known:
            self._known[expression] = self._compute(expression)
        return self._known[expression]

    def _compute(self, expression: Any) -> float:
        degrees = [self(operand) for operand in expression.ufl_operands]
        if not any(degrees):
            return 0
        if isinstance(expression, nodes.Product):
            return sum(degrees)
        if isinstance(expression, nodes.Power):
            base, exponent = expression.ufl_operands
            power = float(exponent) if isinstance(exponent, nodes.RealValue) else -1.0
            return self(base) * power if power > 0 and power.is_integer() else math.inf
        return max(degrees) if self.linear_operands(expression) else math.inf

    def linear_operands(self, expression: Any) -> list[int]:
        """The operands in which the node is linear, provided that the others have degree 0."""
        operands = expression.ufl_operands
        if isinstance(expression, _LINEAR):
            return [i for i, operand in enumerate(operands) if not isinstance(operand, _LABELS)]
        if isinstance(expression, nodes.Division) and self(operands[1]) == 0:
            return [0]
        if isinstance(expression, nodes.Conditional) and self(operands[0]) == 0:
            return [1, 2]
        if isinstance(expression, nodes.Product):
            return [i for i in (0, 1) if self(operands[1 - i]) == 0][:1]
        return []

    def vanishes_at_zero(self, form: ufl.Form) -> bool:
        """Whether a form of degree at most 1 is linear rather than merely affine."""

        def vanishes(expression: Any) -> bool:
            if self(expression) == 0:
                return isinstance(expression, nodes.Zero)
            if expression._ufl_is_terminal_:
                return True
            linear = self.linear_operands(expression)
            return bool(linear) and all(vanishes(expression.ufl_operands[i]) for i in linear)

        return all(vanishes(integral.integrand()) for integral in form.integrals())

    def split(self, form: ufl.Form, limit: int) -> tuple[ufl.Form, ufl.Form]:
        """The terms of degree at most `limit`, and the others.

        Products of unknowns are never multiplied out: that would bring in cancellation.
        """

        def part(expression: Any, low: bool) -> Any:
            if self(expression) <= limit:
                return expression if low else None
            linear = self.linear_operands(expression)
            if not linear:
                return None if low else expression
            operands = list(expression.ufl_operands)
            parts = {i: part(operands[i], low) for i in linear}
            if all(piece is None or isinstance(piece, nodes.Zero) for piece in parts.values()):
                return None
            for i, piece in parts.items():
                operands[i] = zero_like(operands[i]) if piece is None else piece
            if isinstance(expression, nodes.Variable):
                return operands[0]
            return expression._ufl_expr_reconstruct_(*operands)

        return (
            map_integrands(form, lambda integrand: part(integrand, low=True)),
            map_integrands(form, lambda integrand: part(integrand, low=False)),
        )


def zero_like(expression: Any) -> Any:
    return nodes.Zero(
        expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions
    )


def is_linear(form: ufl.Form, variables: Collection[Any]) -> bool:
    """Whether an expanded form is linear in these terminals taken together."""
    degree = Degree(dict.fromkeys(variables, 1))
    return degree.of_form(form) <= 1 and degree.vanishes_at_zero(form)
