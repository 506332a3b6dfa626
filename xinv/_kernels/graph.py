"""A graph of scalar operations, simplified as it is built.

A scalar is a Python constant or a node. Nodes are real numbers or flags; small integers are real numbers.
Control flow is limited to blocks whose outcome for a member does not depend on whether its neighbours
enter them, so a kernel may decide for a whole vector at once.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

Scalar: TypeAlias = Any  # Node | float | bool

_FLAG_OPS = {"lt", "le", "eq", "and", "or", "not", "has_sign"}
CONTROL_OPS = {"when", "repeat", "continue_if", "end"}
_CONSTANT_FORMS: dict[str, Callable[..., float | bool]] = {
    "neg": operator.neg,
    "abs": abs,
    "sqrt": math.sqrt,
    "floor": lambda x: float(math.floor(x)),
    "round": lambda x: float(round(x)),
    "log": math.log,
    "power": lambda x: 2.0**x,
    "lt": operator.lt,
    "le": operator.le,
    "max": max,
    "min": min,
}


class Node:
    """``op`` applied to ``args``. ``choices`` lists the values it can take, where they are few and known."""

    __slots__ = ("args", "choices", "is_flag", "op")

    def __init__(self, op: str, args: tuple[Any, ...], is_flag: bool) -> None:
        self.op, self.args, self.is_flag = op, args, is_flag
        self.choices: frozenset[float] | None = None


def is_flag(x: Scalar) -> bool:
    return x.is_flag if isinstance(x, Node) else isinstance(x, bool)


def choices(x: Scalar) -> frozenset[float] | None:
    return x.choices if isinstance(x, Node) else frozenset([x])


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], Node] = {}
        self._rare_depth = 0

    def append(self, op: str, *args: Any, flag: bool = False) -> Node:
        node = Node(op, args, flag)
        self.nodes.append(node)
        return node

    def apply(self, op: str, *args: Scalar) -> Scalar:
        if op in _CONSTANT_FORMS and not any(isinstance(x, Node) for x in args):
            return _CONSTANT_FORMS[op](*args)
        if self._rare_depth:
            args = tuple(self._reloaded(x) for x in args)
        return self._node(op, *args)

    def _node(self, op: str, *args: Scalar) -> Node:
        key = (op, *args)
        if key not in self._known:
            self._known[key] = self.append(op, *args, flag=op in _FLAG_OPS)
        return self._known[key]

    def _reloaded(self, x: Scalar) -> Scalar:
        """A rare block reads operands again, so that the common path need not keep them."""
        return self._node("input", *x.args) if isinstance(x, Node) and x.op == "input" else x

    @contextmanager
    def block(self, op: str, argument: Any) -> Iterator[None]:
        """Nodes made inside a block may never be computed, so none is reused after it."""
        outside = dict(self._known)
        self.append(op, argument)
        self._rare_depth += op == "when"
        yield
        self._rare_depth -= op == "when"
        self.append("end")
        self._known = outside

    def variable(self, initial: Scalar) -> Node:
        variable = self.append("variable", flag=is_flag(initial))
        self.assign(variable, initial)
        return variable

    def assign(self, variable: Node, value: Scalar) -> None:
        self.append("assign", variable, value)

    def read(self, variable: Node) -> Node:
        return self.append("read", variable, flag=variable.is_flag)

    def add(self, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(a, Node) and not isinstance(b, Node):
            return a + b
        return b if a == 0 else a if b == 0 else self.apply("add", a, b)

    def sub(self, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(a, Node) and not isinstance(b, Node):
            return a - b
        # 0 − b is not −b: that would put negative zeros into results.
        return a if b == 0 else self.apply("sub", a, b)

    def neg(self, a: Scalar) -> Scalar:
        return a.args[0] if isinstance(a, Node) and a.op == "neg" else self.apply("neg", a)

    def mul(self, a: Scalar, b: Scalar) -> Scalar:
        """A constant zero is structural: it stays zero even against a NaN."""
        if isinstance(a, Node):
            a, b = (a, b) if isinstance(b, Node) else (b, a)
        elif not isinstance(b, Node):
            return a * b
        return abs(a) if a == 0 else b if a == 1 else self.neg(b) if a == -1 else self.apply("mul", a, b)

    def div(self, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(b, Node) and b != 0 and not isinstance(a, Node):
            return a / b
        return a if a == 0 or b == 1 else self.apply("div", a, b)

    def abs(self, a: Scalar) -> Scalar:
        if isinstance(a, Node) and a.op in ("abs", "neg"):
            return self.abs(a.args[0])
        return self.apply("abs", a)

    def max(self, a: Scalar, b: Scalar) -> Scalar:
        return b if a == -math.inf else a if b == -math.inf else self.apply("max", a, b)

    def power(self, exponent: Scalar) -> Scalar:
        """The scale that brings a size near 1 can be had from its bits, without the exponent as a number."""
        match exponent:
            case Node(op="max", args=(Node(op="neg", args=(Node(op="exponent", args=(size,)),)), float(lowest))):
                return self.apply("unit_scale", self.apply("min", size, 2.0**-lowest))
        return self.apply("power", exponent)

    def eq(self, a: Scalar, b: Scalar) -> Scalar:
        if is_flag(a):
            return self.select(a, b, self.not_(b))
        if not isinstance(a, Node):
            return self.eq(b, a) if isinstance(b, Node) else a == b
        if not isinstance(b, Node) and a.choices is not None:
            if b not in a.choices:
                return False
            if len(a.choices) == 2 and not all(isinstance(x, Node) for x in a.args[1:]):
                return self.select(a.args[0], self.eq(a.args[1], b), self.eq(a.args[2], b))
        return self.apply("eq", a, b)

    def not_(self, a: Scalar) -> Scalar:
        if not isinstance(a, Node):
            return not a
        return a.args[0] if a.op == "not" else self.apply("not", a)

    def and_(self, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(a, Node):
            return b if a else False
        return self.apply("and", a, b) if isinstance(b, Node) else self.and_(b, a)

    def or_(self, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(a, Node):
            return True if a else b
        return self.apply("or", a, b) if isinstance(b, Node) else self.or_(b, a)

    def select(self, flag: Scalar, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(flag, Node):
            return a if flag else b
        if a is b or a == b:
            return a
        if flag.op == "not":
            return self.select(flag.args[0], b, a)
        if is_flag(a):
            return self.or_(self.and_(flag, a), self.and_(self.not_(flag), b))
        if flag.op == "lt" and flag.args in ((b, a), (a, b)) and choices(a) is None:
            return self.apply("max" if flag.args[1] is a else "min", a, b)
        a, b = (self._given(x, flag, side) for x, side in ((a, 1), (b, 2)))
        node = self.apply("select", flag, a, b)
        left, right = choices(a), choices(b)
        if left is not None and right is not None:
            node.choices = left | right
        return node

    @staticmethod
    def _given(x: Scalar, flag: Node, side: int) -> Scalar:
        return x.args[side] if isinstance(x, Node) and x.op == "select" and x.args[0] is flag else x
