"""A form as a sum of terms that are each a number, given by Constants, times a form without."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes as nodes
from ufl.utils.stacks import StackDict

from ebm_dolfinx.forms import symbolic

#: Each term is assembled and projected by itself, which does not pay for more than this many.
_MOST_TERMS = 32
#: The highest power of a sum that is multiplied out: a quadratic energy needs no more.
_SQUARE = 2
_ONE = ufl.as_ufl(1)
_NUMBERS = (nodes.Constant, nodes.ConstantValue, nodes.MultiIndex, nodes.Label)

#: For each factor, what it multiplies.
Terms = dict[Any, Any]


class _Inseparable(Exception):
    """A Constant stands inside a function of the position, say."""


def separated(form: ufl.Form) -> dict[Any, ufl.Form] | None:
    """For each factor, the part of an expanded form that it multiplies. None if there is no way."""
    parts: dict[Any, list[Any]] = {}
    separator = _Separator(form.constants())
    try:
        for integral in form.integrals():
            for factor, part in separator(integral.integrand()).items():
                if not isinstance(part, nodes.Zero):
                    parts.setdefault(factor, []).append(integral.reconstruct(integrand=part))
    except _Inseparable:
        return None
    return {factor: ufl.Form(integrals) for factor, integrals in parts.items()}


def values_of(factors: Sequence[Any], constants: Sequence[Any]) -> list[float]:
    mapping, values = {constant: constant.value[()] for constant in constants}, []
    for factor in factors:
        try:
            with np.errstate(all="ignore"):
                values.append(float(factor.evaluate((), mapping, (), StackDict())))
        except (ArithmeticError, ValueError):
            values.append(math.nan)
    return values


class _Separator:
    def __init__(self, constants: Sequence[Any]):
        self._degree = symbolic.Degree(dict.fromkeys(constants, 1))
        self._known: dict[Any, Terms] = {}

    def __call__(self, expression: Any) -> Terms:
        if expression not in self._known:
            self._known[expression] = self._compute(expression)
            if len(self._known[expression]) > _MOST_TERMS:
                raise _Inseparable
        return self._known[expression]

    def _compute(self, expression: Any) -> Terms:
        operands, shape = expression.ufl_operands, expression.ufl_shape
        if not self._degree(expression):
            return {_ONE: expression}
        if not shape and not expression.ufl_free_indices and _is_number(expression):
            return {expression: _ONE}
        if isinstance(expression, nodes.Constant):
            units = np.eye(math.prod(shape)).reshape(-1, *shape)
            pairs = zip(np.ndindex(shape), units)
            return {expression[index]: ufl.as_tensor(unit.tolist()) for index, unit in pairs}
        if isinstance(expression, nodes.Variable):
            return self(operands[0])
        if isinstance(expression, nodes.Product):
            return _product(*map(self, operands))
        if isinstance(expression, nodes.Power) and operands[1] == ufl.as_ufl(_SQUARE):
            return _product(self(operands[0]), self(operands[0]))
        if isinstance(expression, nodes.Division) and len(self(operands[1])) == 1:
            ((below, rest),) = self(operands[1]).items()
            return {f / below: nodes.Division(part, rest) for f, part in self(operands[0]).items()}
        linear = {i: self(operands[i]) for i in self._degree.linear_operands(expression)}
        if not linear:
            raise _Inseparable
        return {
            factor: expression._ufl_expr_reconstruct_(
                *(
                    linear[i].get(factor, symbolic.zero_like(operand)) if i in linear else operand
                    for i, operand in enumerate(operands)
                )
            )
            for terms in linear.values()
            for factor in terms
        }


def _is_number(expression: Any) -> bool:
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return all(isinstance(terminal, _NUMBERS) for terminal in terminals)


def _product(first: Terms, second: Terms) -> Terms:
    terms: Terms = {}
    for f, a in first.items():
        for g, b in second.items():
            factor, part = f * g, nodes.Product(a, b)
            terms[factor] = nodes.Sum(terms[factor], part) if factor in terms else part
    return terms
