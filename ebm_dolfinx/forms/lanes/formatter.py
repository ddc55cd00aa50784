"""FFCx's syntax tree of a kernel, written as C on the vectors of lanes.h.

What is the same in all cells (tables, indices, Constants and what follows from them alone) stays
scalar, and FFCx's own formatter writes it.
"""

import math
from collections.abc import Iterator
from typing import Any

import ffcx.codegeneration.lnodes as nodes
import numpy as np
from ffcx.codegeneration.C.formatter import Formatter, math_table

#: Up to this exponent, repeated products lose no more than a few units in the last place.
_LARGEST_POWER = 8
#: Loops that run at most this many statements are unrolled, so that the points of a cheap rule
#: hide each other's latency. More only slow the compiler.
_UNROLLED_STATEMENTS = 600
#: The kernel's arguments that differ between points in time.
_OF_A_POINT = frozenset({"A", "w", "c"})


class LaneFormatter:
    """Writes one kernel. It raises NotImplementedError for what it cannot put into lanes.

    Attributes:
        stack: The number of vectors in the arrays that it has declared.
    """

    def __init__(self, kernel: Any):
        self._kernel, self._scalar = kernel, Formatter(np.float64)
        self._varying = {"A", "w", "coordinate_dofs"}
        self._assigned = _assigned(kernel)
        self.stack = 0

    def parts(self) -> tuple[str, str]:
        """The code that serves all points in time, such as the geometry, and that for each."""
        shared, each, of_a_point = [], [], set(_OF_A_POINT)
        for statement in _flattened(self._kernel):
            if of_a_point.isdisjoint(_names(statement)):
                shared.append(self._statement(statement))
            else:
                each.append(self._statement(statement))
                of_a_point |= _assigned(statement) | _declared(statement)
        return "".join(shared), "".join(each)

    def _statement(self, node: Any) -> str:
        match node:
            case nodes.Comment():
                return ""
            case nodes.StatementList():
                return "".join(map(self._statement, node.statements))
            case nodes.Section():
                declarations = "".join(map(self._statement, node.declarations))
                return f"{declarations}{{\n{''.join(map(self._statement, node.statements))}}}\n"
            case nodes.ForRange():
                return self._loop(node)
            case nodes.ArrayDecl():
                return self._array(node)
            case nodes.VariableDecl():
                return self._variable(node)
            case nodes.Statement():
                return self._assignment(node.expr)
        raise NotImplementedError(type(node).__name__)

    def _loop(self, node: Any) -> str:
        index, begin, end = map(self._scalar, (node.index, node.begin, node.end))
        body, count = self._statement(node.body), int(end) - int(begin)
        hint = f"#pragma GCC unroll {count if _runs(node) <= _UNROLLED_STATEMENTS else 1}\n"
        return f"{hint}for (int {index} = {begin}; {index} < {end}; ++{index}) {{\n{body}}}\n"

    def _array(self, node: Any) -> str:
        if node.const:
            return str(self._scalar(node))
        if node.values is not None and np.any(node.values):
            raise NotImplementedError("an array with initial values")
        self._varying.add(node.symbol.name)
        self.stack += math.prod(node.sizes)
        return f"vector {node.symbol.name}{''.join(f'[{n}]' for n in node.sizes)} = {{0}};\n"

    def _variable(self, node: Any) -> str:
        name, kind = node.symbol.name, node.symbol.dtype
        if name not in self._assigned and not self._varies(node.value):
            self._varying.discard(name)
            return str(self._scalar(node))
        if kind == nodes.DataType.INT and isinstance(node.value, nodes.Div | nodes.MathFunction):
            raise NotImplementedError("a value that C would round to an integer")
        self._varying.add(name)
        if kind == nodes.DataType.BOOL:
            return f"mask {name} = {self._mask(node.value)};\n"
        return f"vector {name} = {self._vector(node.value)};\n"

    def _assignment(self, node: Any) -> str:
        target, value = self._scalar(node.lhs), node.rhs
        # Only the sums over basis functions are fused. The user's own formula is rounded as it is
        # in scalar code, where a * b - a * b is zero and its root is a number.
        if isinstance(node, nodes.AssignAdd) and isinstance(value, nodes.Mul | nodes.Product):
            *others, last = _children(value)
            if others:
                first = self._vector(nodes.Product(others))
                return f"{target} = multiply_add({first}, {self._vector(last)}, {target});\n"
        return f"{target} {node.op} {self._vector(value)};\n"

    def _varies(self, node: Any) -> bool:
        return not self._varying.isdisjoint(_names(node))

    def _vector(self, node: Any) -> str:
        if not self._varies(node):
            return f"spread({self._scalar(node)})"
        match node:
            case nodes.Symbol() | nodes.ArrayAccess():
                return str(self._scalar(node))
            case nodes.Neg():
                return f"(-{self._vector(node.arg)})"
            case nodes.ArithmeticBinOp() | nodes.NaryOp():
                return f"({f' {node.op} '.join(map(self._vector, _children(node)))})"
            case nodes.Conditional():
                branches = f"{self._vector(node.true)}, {self._vector(node.false)}"
                return f"choose({self._mask(node.condition)}, {branches})"
            case nodes.MathFunction():
                return self._function(node)
        raise NotImplementedError(type(node).__name__)

    def _mask(self, node: Any) -> str:
        if not self._varies(node):
            return f"spread_condition({self._scalar(node)})"
        match node:
            case nodes.Symbol():
                return str(node.name)
            case nodes.Not():
                return f"(~{self._mask(node.arg)})"
            case nodes.And():
                return f"({self._mask(node.lhs)} & {self._mask(node.rhs)})"
            case nodes.Or():
                return f"({self._mask(node.lhs)} | {self._mask(node.rhs)})"
            case nodes.EQ() | nodes.NE() | nodes.LT() | nodes.LE() | nodes.GT() | nodes.GE():
                return f"(mask)({self._vector(node.lhs)} {node.op} {self._vector(node.rhs)})"
        raise NotImplementedError(type(node).__name__)

    def _function(self, node: Any) -> str:
        arguments = [self._vector(argument) for argument in node.args]
        last = node.args[-1]
        if node.function == "power" and isinstance(last, nodes.LiteralInt | nodes.LiteralFloat):
            count = abs(last.value)
            if count in range(1, _LARGEST_POWER + 1):
                product = f"({' * '.join(arguments[:1] * int(count))})"
                return product if last.value > 0 else f"(1.0 / {product})"
        name = math_table["float64"].get(node.function, node.function)
        return f"lanes_{name}({', '.join(arguments)})"


def _children(node: Any) -> list[Any]:
    match node:
        case nodes.StatementList():
            return list(node.statements)
        case nodes.Section():
            return [*node.declarations, *node.statements]
        case nodes.ForRange():
            return [node.body]
        case nodes.VariableDecl():
            return [node.symbol, node.value]
        case nodes.ArrayDecl():
            return [node.symbol]
        case nodes.ArrayAccess():
            return [node.array, *node.indices]
        case nodes.BinOp():
            return [node.lhs, node.rhs]
        case nodes.NaryOp() | nodes.MathFunction():
            return list(node.args)
        case nodes.PrefixUnaryOp():
            return [node.arg]
        case nodes.Conditional():
            return [node.condition, node.true, node.false]
        case nodes.Comment() | nodes.LExprTerminal() | nodes.MultiIndex():
            return []
        case nodes.Statement():
            return [node.expr]
    raise NotImplementedError(type(node).__name__)


def _walk(node: Any) -> Iterator[Any]:
    waiting = [node]
    while waiting:
        yield waiting[-1]
        waiting += _children(waiting.pop())


def _runs(node: Any) -> int:
    """How many statements it executes."""
    if isinstance(node, nodes.ForRange):
        return int(node.end.value - node.begin.value) * _runs(node.body)
    if isinstance(node, nodes.StatementList | nodes.Section):
        return sum(map(_runs, _children(node)))
    return 1


def _flattened(node: Any) -> list[Any]:
    if not isinstance(node, nodes.StatementList):
        return [node]
    return [inner for statement in node.statements for inner in _flattened(statement)]


def _names(node: Any) -> set[str]:
    return {part.name for part in _walk(node) if isinstance(part, nodes.Symbol)}


def _declared(node: Any) -> set[str]:
    return {part.symbol.name for part in _walk(node) if isinstance(part, nodes.Declaration)}


def _assigned(node: Any) -> set[str]:
    targets = (part.lhs for part in _walk(node) if isinstance(part, nodes.AssignOp))
    return {getattr(target, "array", target).name for target in targets}
