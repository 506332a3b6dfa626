"""Forward mode: from the graph of a step, that of the changes of its results. It is linear in the changes.

Where an inner call has failed, factors that are not finite enter as zeros. So such a member, once it is masked
out, adds no NaN to a gradient, while whatever the function falls back on for it keeps its derivative.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from xinv._contract import Toolkit
from xinv._kernels.frontend.standard import Trace, Traced, xp
from xinv._kernels.frontend.standard.primitives import new
from xinv._kernels.ir.graph import Block, Node
from xinv._kernels.ir.kinds import dtype_of, is_inexact

# Beyond this many entries, nothing that is shared gets a twin for each member.
LARGEST_SHARE = 256
_LINEAR = ("neg", "conj", "real", "imag", "convert", "view", "arrange", "concat", "select", "index")
_FLAT = ("floor", "ceil", "trunc", "round", "floor_divide")


def _share(is_larger: Traced, is_tied: Traced, like: Traced) -> Traced:
    return xp.where(is_larger, 1, xp.where(is_tied, 0.5, xp.zeros_like(like)))


# For each operand, the slope from the result and the operands.
_SLOPES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "mul": (lambda y, a, b: b, lambda y, a, b: a),
    "div": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "sqrt": (lambda y, x: 0.5 / y,),
    "exp": (lambda y, x: y,),
    "expm1": (lambda y, x: xp.exp(x),),
    "log": (lambda y, x: 1 / x,),
    "log1p": (lambda y, x: 1 / (1 + x),),
    "log2": (lambda y, x: 1 / (x * math.log(2)),),
    "log10": (lambda y, x: 1 / (x * math.log(10)),),
    "sin": (lambda y, x: xp.cos(x),),
    "cos": (lambda y, x: -xp.sin(x),),
    "tan": (lambda y, x: 1 + y * y,),
    "asin": (lambda y, x: 1 / xp.sqrt((1 - x) * (1 + x)),),
    "acos": (lambda y, x: -1 / xp.sqrt((1 - x) * (1 + x)),),
    "atan": (lambda y, x: 1 / (1 + x * x),),
    "sinh": (lambda y, x: xp.cosh(x),),
    "cosh": (lambda y, x: xp.sinh(x),),
    "tanh": (lambda y, x: (1 - y) * (1 + y),),
    "asinh": (lambda y, x: 1 / xp.cosh(y),),
    "acosh": (lambda y, x: 1 / (xp.sqrt(x - 1) * xp.sqrt(x + 1)),),
    "atanh": (lambda y, x: 1 / ((1 - x) * (1 + x)),),
    "pow": (
        lambda y, a, b: b * a ** xp.where((b == 0) & (a == 0), 1, b - 1),
        lambda y, a, b: y * xp.log(xp.where(a == 0, 1, a)),
    ),
    "atan2": (
        lambda y, a, b: b / xp.hypot(a, b) / xp.hypot(a, b),
        lambda y, a, b: -a / xp.hypot(a, b) / xp.hypot(a, b),
    ),
    "hypot": (lambda y, a, b: a / xp.where(y == 0, 1, y), lambda y, a, b: b / xp.where(y == 0, 1, y)),
    "copysign": (lambda y, a, b: xp.where(xp.signbit(a) == xp.signbit(b), 1, -xp.ones_like(a)), None),
    "nextafter": (lambda y, a, b: xp.ones_like(a), None),
    "remainder": (lambda y, a, b: xp.ones_like(a), lambda y, a, b: -(a // b)),
    "maximum": (lambda y, a, b: _share(a > b, a == b, y), lambda y, a, b: _share(b > a, a == b, y)),
    "minimum": (lambda y, a, b: _share(a < b, a == b, y), lambda y, a, b: _share(b < a, a == b, y)),
}


def _has_succeeded(call: Node) -> Traced:
    """By its flag; or without one, by its results. A determinant of 0 counts as a failure, as its logarithm does."""
    flags = [Traced(x) for x in call.outputs[-1:] if x.kind == "flag"] or [xp.isfinite(Traced(x)) for x in call.outputs]
    flags += [Traced(call.outputs[0]) != 0] * call.attribute.operation.name.startswith("det")
    return reduce(xp.logical_and, map(xp.all, flags))


class _Linearization:
    """A method with the name of an op takes a node and the changes of its arguments, of which some may be None."""

    def __init__(self, graph: Block, tk: Toolkit) -> None:
        self._tk, flags = tk, [_has_succeeded(node) for node in graph.nodes if node.op == "call"]
        self._is_sound = reduce(xp.logical_and, flags) if flags else None

    def unless_spoiled(self, value: Traced, x: Traced) -> Traced:
        return x if self._is_sound is None else xp.where(self._is_sound | xp.isfinite(value), x, 0)

    def _factor(self, x: Traced) -> Traced:
        node = x.node
        is_finite = (
            node.op in ("constant", "table") and np.isfinite(getattr(node.attribute, "values", node.attribute)).all()
        )
        if is_finite or self._is_sound is None:
            return x
        # A large factor may be shared, and must not become one for each member.
        return xp.where(xp.isfinite(x), x, 0) if x.size > LARGEST_SHARE else self.unless_spoiled(x, x)

    def changes(self, node: Node, given: list[Any]) -> Sequence[Traced | None]:
        if node.op == "call":
            return self._call(node, *given)
        if node.op in _FLAT or not is_inexact(node.kind):
            return [None]
        change = getattr(self, f"_{node.op}", self._same if node.op in _LINEAR else self._by_slopes)(node, *given)
        return [None if change is None else xp.broadcast_to(change, node.shape)]

    def _or_zeros(self, node: Node, changes: Sequence[Any]) -> tuple[Traced, ...]:
        """Flags and indices stand for themselves."""
        pairs = zip(map(Traced, node.args), changes, strict=True)
        return tuple(dx if dx is not None else xp.zeros_like(x) if x.dtype.kind in "fc" else x for x, dx in pairs)

    def _same(self, node: Node, *changes: Any) -> Traced:
        return new(node.op, self._or_zeros(node, changes), Traced(node).shape, dtype_of(node.kind), node.attribute)

    def _by_slopes(self, node: Node, *changes: Any) -> Traced | None:
        values, pairs = list(map(Traced, (node, *node.args))), zip(_SLOPES[node.op], changes, strict=True)
        terms = [self._factor(slope(*values)) * dx for slope, dx in pairs if slope and dx is not None]
        return reduce(xp.add, terms) if terms else None

    def _add(self, node: Node, da: Any, db: Any) -> Traced:
        return db if da is None else da if db is None else da + db

    def _round_to_half(self, node: Node, dx: Traced) -> Traced:
        return dx

    def _sub(self, node: Node, da: Any, db: Any) -> Traced:
        return -db if da is None else da if db is None else da - db

    def _abs(self, node: Node, dx: Traced) -> Traced:
        return xp.real(self._factor(xp.conj(xp.sign(Traced(node.args[0])))) * dx)

    def _matmul(self, node: Node, da: Any, db: Any) -> Traced:
        a, b = (self._factor(Traced(x)) for x in node.args)
        return self._add(node, None if da is None else da @ b, None if db is None else a @ db)

    def _reduce(self, node: Node, dx: Traced) -> Traced:
        x, (op, axis, length) = Traced(node.args[0]), node.attribute
        if op == "add":
            return xp.sum(dx, axis)
        if op == "mul":  # with no division, so a zero does no harm
            others = xp.where(np.eye(length, dtype=bool), 1, xp.moveaxis(x, axis, -1)[..., None, :])
            weights = xp.moveaxis(xp.prod(others, axis=-1), -1, axis)
        else:
            hits = xp.astype(x == xp.expand_dims(Traced(node), axis), x.dtype)
            weights = hits / xp.sum(hits, axis, keepdims=True)
        return xp.sum(self._factor(weights) * dx, axis)

    def _call(self, node: Node, *changes: Any) -> Sequence[Traced | None]:
        operation = node.attribute.operation
        if all(dx is None for dx, field in zip(changes, operation.operands, strict=False) if field.kind == "value"):
            return [None] * len(node.outputs)
        operands, results = (tuple(map(Traced, side)) for side in (node.args, node.outputs))
        found = operation.rules().forward(self._tk, operands, results, self._or_zeros(node, changes))
        return [None if dx is None else xp.astype(dx, x.dtype) for dx, x in zip(found, results, strict=True)]


def linearize(graph: Block, moving: Sequence[int], tk: Toolkit, is_narrow: bool) -> tuple[Block, tuple[int, ...]]:
    """The new graph takes the operands, and then the changes of the ``moving`` ones.

    With it come the numbers of the results that change. ``tk`` records the calls that the closed forms make.
    """
    with Trace(is_narrow).active() as trace:
        trace.block.parameters, trace.block.nodes = graph.parameters, list(graph.nodes)
        moved = [graph.parameters[number] for number in moving]
        changes: dict[Node, Any] = {x: Traced(trace.operand(x.shape, x.kind)) for x in moved}
        state = _Linearization(graph, tk)
        for node in graph.nodes:
            given = [changes.get(x) for x in node.args]
            if any(dx is not None for dx in given):
                changes.update(zip(node.outputs or [node], state.changes(node, given), strict=True))
        changed = {number: x for number, x in enumerate(graph.results) if changes.get(x) is not None}
        return trace.graph([state.unless_spoiled(Traced(x), changes[x]).node for x in changed.values()]), tuple(changed)
