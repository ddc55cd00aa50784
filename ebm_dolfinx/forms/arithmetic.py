"""UFL rewritten so that compiled code gives the value of the formula, and of its derivatives.

FFCx computes with C's integers where UFL holds Python's, and UFL's rules of differentiation give
inf / inf or 0 * inf where the derivative is an ordinary number. Each rewriting is an identity on
each of its branches, so it can be differentiated any number of times.
"""

import math
import sys
from typing import Any, NamedTuple

import ufl
from ufl import classes as nodes
from ufl import conditional
from ufl.algorithms import extract_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ebm_dolfinx._errors import EBMError

#: Beyond this, exp(-x) is far below the round-off of 1, and a high power of exp(x) still finite.
_LARGE = 40.0
#: Below this, exp is zero.
_UNDERFLOW = -746.0
_ZERO, _ONE = ufl.as_ufl(0.0), ufl.as_ufl(1.0)
_INDEXING = (nodes.Indexed, nodes.IndexSum, nodes.ComponentTensor)
_EXPONENTIALS = (nodes.Exp, nodes.Cosh, nodes.Sinh)


class _Value(NamedTuple):
    """An expression, and if it grows exponentially also as `mantissa * exp(exponent)`.

    Attributes:
        is_tamed: Whether it may be finite though a part of it overflows.
    """

    plain: Any
    mantissa: Any = None
    exponent: Any = None
    is_tamed: bool = False

    @property
    def parts(self) -> tuple[Any, Any]:
        return (self.plain, _ZERO) if self.exponent is None else (self.mantissa, self.exponent)


def as_written(expression: Any) -> Any:
    """The user's expression, ready to be differentiated and compiled.

    UFL estimates a higher degree for the result, so fix the quadrature rule first.
    """
    return map_expr_dag(_rewritten, expression, compress=False).plain


def with_limits_at_zero(expression: Any) -> Any:
    """An expanded expression in which a zero over a root of zero is zero, as sign(0) is.

    The derivative of |g|**p by a vector g is such a quotient. The result is not for
    differentiation: it would hide an infinite slope.
    """

    def shifted(node: Any, *operands: Any) -> Any:
        if isinstance(node, nodes.Division):
            operands = operands[0], _nonzero_divisor(operands[1])
        elif isinstance(node, nodes.Power) and _holds_function(operands[0]):
            base, power = operands
            if (number := _number(power)) is None:
                is_root = ufl.And(power < 0, power > -1)
                base = conditional(is_root, _nonzero(base), base)
            elif -1 < number < 0:
                base = _nonzero(base)
            elif number < 0:
                base = _nonzero_divisor(base)
            operands = base, power
        return _rebuilt(node, *operands)

    if not extract_type(expression, (nodes.Division, nodes.Power)):
        return expression
    return map_expr_dag(shifted, expression)


def _nonzero_divisor(divisor: Any) -> Any:
    if isinstance(divisor, nodes.Product):
        return _rebuilt(divisor, *map(_nonzero_divisor, divisor.ufl_operands))
    if isinstance(divisor, nodes.Abs) or _is_root(divisor):
        return _nonzero(divisor) if _holds_function(divisor) else divisor
    return divisor


def _nonzero(value: Any) -> Any:
    return conditional(ufl.eq(value, 0), sys.float_info.min, value)


def _rewritten(node: Any, *values: _Value) -> _Value:
    if isinstance(node, nodes.IntValue):
        return _Value(ufl.as_ufl(float(node)))
    operands = [value.plain for value in values]
    if isinstance(node, nodes.Power) and isinstance(node.ufl_operands[1], nodes.IntValue):
        operands[1] = node.ufl_operands[1]
    if isinstance(node, nodes.BesselFunction):
        operands[0] = _bessel_order(node)
    if isinstance(node, nodes.Ln | nodes.Atan) and values[0].exponent is not None:
        return _Value(_of_exponential(node, values[0]))
    plain = _with_finite_slopes(node, *operands)
    if (scaled := _scaled(node, values, operands)) is None:
        return _Value(plain)
    mantissa, exponent, is_tamed = scaled
    if is_tamed:
        plain = _exp(exponent) * mantissa
    return _Value(plain, mantissa, exponent, is_tamed)


def _with_finite_slopes(node: Any, *operands: Any) -> Any:
    """UFL differentiates a conditional branch by branch, so a flat one hides the other's NaN."""
    match node, operands:
        case nodes.Tanh(), (x,):
            return conditional(_is_large(x), _sign(x), ufl.tanh(x))
        case nodes.Exp(), (x,) if _may_be_infinite(x):
            return _exp(x)
        case nodes.MaxValue() | nodes.MinValue(), (a, b):
            is_first = a > b if isinstance(node, nodes.MaxValue) else a < b
            # As in C, a number is preferred to NaN.
            is_first = ufl.Or(is_first, ufl.ne(b, b)) if _number(b) is None else is_first
            return conditional(is_first, a, b)
        case nodes.Product(), (nodes.Abs() | nodes.Sqrt() as a, b) if a == b:
            return _power(a, ufl.as_ufl(2))
        case nodes.Power(), (base, power):
            return _power(base, power)
        case nodes.Sqrt(), (x,) if _is_clamped(x):
            return conditional(ufl.eq(x, 0), 0, ufl.sqrt(x))
    return _rebuilt(node, *operands)


def _power(base: Any, power: Any) -> Any:
    """UFL's derivatives of |x| and of a root fail at zero, even where a power smooths them."""
    number = _number(power)
    if isinstance(base, nodes.Sqrt) and number is not None and number % 2 == 0:
        return _power(base.ufl_operands[0], ufl.as_ufl(int(number) // 2))
    result = nodes.Power(base, power)
    if isinstance(base, nodes.Abs):
        if number is None:
            return conditional(ufl.eq(power, 2), base.ufl_operands[0] ** 2, result)
        if number % 2 == 0:
            return nodes.Power(base.ufl_operands[0], power)
    if (number is None or _is_root(result)) and _is_clamped(base):
        return conditional(ufl.And(ufl.eq(base, 0), ufl.gt(power, 0)), 0, result)
    return result


def _scaled(node: Any, values: Any, operands: Any) -> tuple[Any, Any, bool] | None:
    """The mantissa, the exponent and `is_tamed`, or None if nothing in it is exponential."""
    if isinstance(node, nodes.Exp):
        return _ONE, operands[0], False
    if isinstance(node, nodes.Cosh | nodes.Sinh):
        (x,) = operands
        half = 0.5 if isinstance(node, nodes.Cosh) else 0.5 * _sign(x)
        is_large = _is_large(x)
        mantissa = conditional(is_large, half, _rebuilt(node, x))
        return mantissa, conditional(is_large, _sign(x) * x, 0), False
    if isinstance(node, nodes.Power) and (base := _number(operands[0])) is not None and base > 0:
        return _ONE, math.log(base) * operands[1], False
    if all(value.exponent is None for value in values):
        return None
    is_tamed = any(value.is_tamed for value in values)
    (a, s), (b, t) = values[0].parts, values[-1].parts
    if isinstance(node, _INDEXING):
        return _rebuilt(node, a, b), s, is_tamed
    if isinstance(node, nodes.Product):
        return nodes.Product(a, b), s + t, is_tamed
    if isinstance(node, nodes.Division):
        return nodes.Division(a, b), s - t, is_tamed or values[1].exponent is not None
    if isinstance(node, nodes.Sqrt):
        return _with_finite_slopes(node, a), s / 2, True
    if isinstance(node, nodes.Power) and values[0].exponent is not None:
        power = operands[1]
        return _power(a, power), power * s, is_tamed or not (_number(power) or 0) >= 1
    if isinstance(node, nodes.Sum) and not is_tamed:
        is_first = ufl.gt(s, t)
        ratio = _exp(conditional(is_first, t - s, s - t))
        mantissa = conditional(is_first, 1.0, ratio) * a + conditional(is_first, ratio, 1.0) * b
        return mantissa, conditional(is_first, s, t), False
    return None


def _of_exponential(node: Any, value: _Value) -> Any:
    mantissa, exponent = value.parts
    if isinstance(node, nodes.Ln):
        return ufl.ln(mantissa) + exponent
    far = _sign(mantissa) * math.pi / 2 - ufl.atan(_exp(-exponent) / mantissa)
    is_far = ufl.And(ufl.gt(exponent, _LARGE), ufl.ne(mantissa, 0))
    return conditional(is_far, far, ufl.atan(value.plain))


def _bessel_order(node: Any) -> Any:
    order = node.ufl_operands[0]
    if not isinstance(node, nodes.BesselJ | nodes.BesselY) or not float(order).is_integer():
        raise EBMError(
            f"FFCx cannot compile {node}: it has only bessel_J and bessel_Y of whole orders. "
            "Write a series, or interpolate a coefficient Function from scipy.special."
        )
    return order


def _exp(x: Any) -> Any:
    return ufl.exp(x) if _number(x) is not None else conditional(x < _UNDERFLOW, 0, ufl.exp(x))


def _is_large(x: Any) -> Any:
    return ufl.Or(ufl.gt(x, _LARGE), ufl.lt(x, -_LARGE))


def _sign(x: Any) -> Any:
    return conditional(ufl.lt(x, 0), -1.0, 1.0)


def _number(node: Any) -> float | None:
    is_number = isinstance(node, nodes.RealValue | nodes.Zero) and not node.ufl_free_indices
    return float(node) if is_number and not node.ufl_shape else None


def _is_root(node: Any) -> bool:
    """Whether it is a power whose first or second derivative is infinite at zero."""
    if not isinstance(node, nodes.Power):
        return isinstance(node, nodes.Sqrt)
    number = _number(node.ufl_operands[1])
    return number is not None and 0 < number < 2 and number != 1


def _is_clamped(node: Any) -> bool:
    """Whether it is zero on a whole range of its arguments, as max(x, 0) and x + |x| are."""
    operands = node.ufl_operands
    if isinstance(node, nodes.Conditional):
        return any(isinstance(x, nodes.Zero) or _is_clamped(x) for x in operands[1:])
    if isinstance(node, nodes.Sum):
        a, b = map(_without_factor, operands)
        brackets = (
            isinstance(x, nodes.Abs) and x.ufl_operands[0] == y for x, y in ((a, b), (b, a))
        )
        return any(brackets) or all(map(_is_clamped, operands))
    if isinstance(node, nodes.Product):
        return any(map(_is_clamped, operands))
    is_passed_on = isinstance(node, nodes.Division | nodes.Power | nodes.Abs | nodes.Variable)
    return is_passed_on and _is_clamped(operands[0])


def _without_factor(node: Any) -> Any:
    has_factor = isinstance(node, nodes.Product) and _number(node.ufl_operands[0]) is not None
    return node.ufl_operands[1] if has_factor else node


def _may_be_infinite(x: Any) -> bool:
    divisors = (quotient.ufl_operands[1] for quotient in extract_type(x, nodes.Division))
    return bool(extract_type(x, _EXPONENTIALS)) or any(map(_holds_function, divisors))


def _holds_function(expression: Any) -> bool:
    return bool(extract_type(expression, nodes.Coefficient))


def _rebuilt(node: Any, *operands: Any) -> Any:
    return MultiFunction.reuse_if_untouched(None, node, *operands)
