"""Real and complex arithmetic on the scalars of a graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from xinv._contract import Limits
from xinv._kernels.graph import Graph, Scalar


@dataclass(frozen=True, slots=True)
class Pair:
    """A complex number. Any other scalar is real, whatever the dtype of its array."""

    real: Scalar
    imag: Scalar


def parts(x: Scalar) -> tuple[Scalar, Scalar]:
    return (x.real, x.imag) if isinstance(x, Pair) else (x, 0.0)


class Arithmetic:
    def __init__(self, graph: Graph, limits: Limits) -> None:
        self.graph, self.limits = graph, limits

    def partwise(self, op: Callable[..., Scalar], *args: Scalar) -> Scalar:
        if not any(isinstance(x, Pair) for x in args):
            return op(*args)
        real, imag = zip(*map(parts, args), strict=True)
        return Pair(op(*real), op(*imag))

    def add(self, a: Scalar, b: Scalar) -> Scalar:
        return self.partwise(self.graph.add, a, b)

    def sub(self, a: Scalar, b: Scalar) -> Scalar:
        return self.partwise(self.graph.sub, a, b)

    def neg(self, a: Scalar) -> Scalar:
        return self.partwise(self.graph.neg, a)

    def conj(self, a: Scalar) -> Scalar:
        return Pair(a.real, self.graph.neg(a.imag)) if isinstance(a, Pair) else a

    def mul(self, a: Scalar, b: Scalar) -> Scalar:
        g = self.graph
        if not isinstance(a, Pair) and not isinstance(b, Pair):
            return g.mul(a, b)
        (p, q), (r, s) = parts(a), parts(b)
        return Pair(g.sub(g.mul(p, r), g.mul(q, s)), g.add(g.mul(p, s), g.mul(q, r)))

    def div(self, a: Scalar, b: Scalar) -> Scalar:
        g = self.graph
        if not isinstance(b, Pair):
            return self.partwise(lambda x: g.div(x, b), a)
        scale, unit, square = self._near_one(b)
        return self.mul(self.mul(a, self.mul(self.conj(unit), g.div(1.0, square))), scale)

    def abs(self, a: Scalar) -> Scalar:
        g = self.graph
        if not isinstance(a, Pair) or a.imag == 0:
            return g.abs(parts(a)[0])
        # Two fixed scales cover the range, and cost less than finding the exponent.
        size, step = g.max(g.abs(a.real), g.abs(a.imag)), self.limits.max_exponent * 3 // 4
        large, small = g.apply("lt", 2.0 ** (step // 2), size), g.apply("lt", size, 2.0 ** -(step // 2))
        down = g.select(large, 2.0**-step, g.select(small, 2.0**step, 1.0))
        up = g.select(large, 2.0**step, g.select(small, 2.0**-step, 1.0))
        return g.mul(g.apply("sqrt", self._square(self.mul(a, down))), up)

    def _near_one(self, a: Pair) -> tuple[Scalar, Scalar, Scalar]:
        """A power of two, ``a`` times it, and the squared modulus of that, which cannot leave the range."""
        g = self.graph
        exponent = g.apply("exponent", g.max(g.abs(a.real), g.abs(a.imag)))
        scale = g.power(g.max(g.neg(exponent), float(self.limits.min_exponent)))
        unit = self.mul(a, scale)
        return scale, unit, self._square(unit)

    def _square(self, a: Pair) -> Scalar:
        g = self.graph
        return g.add(g.mul(a.real, a.real), g.mul(a.imag, a.imag))

    def eq(self, a: Scalar, b: Scalar) -> Scalar:
        return self._both(self.partwise(self.graph.eq, a, b))

    def isfinite(self, a: Scalar) -> Scalar:
        return self._both(self.partwise(lambda x: self.graph.apply("lt", self.graph.abs(x), math.inf), a))

    def _both(self, flags: Scalar) -> Scalar:
        return self.graph.and_(flags.real, flags.imag) if isinstance(flags, Pair) else flags

    def select(self, flag: Scalar, a: Scalar, b: Scalar) -> Scalar:
        return self.partwise(lambda x, y: self.graph.select(flag, x, y), a, b)
