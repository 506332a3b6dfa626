"""Real and complex entries in terms of operations on real scalars.

Compiled and tuned loops both compute through this class, and so round alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from xinv._contract import Limits
from xinv._kernels.ir.graph import ZERO

Entry: TypeAlias = Any  # a scalar, or a Pair of them


class Pair(NamedTuple):
    real: Any
    imag: Any


def parts(x: Entry, count: int = 2) -> tuple[Any, ...]:
    return (x if isinstance(x, Pair) else (x, ZERO))[:count]


def joined(scalars: Iterable[Any]) -> Entry:
    real, *imaginary = scalars
    return Pair(real, *imaginary) if imaginary else real


def partwise(op: Callable[..., Any], *args: Entry) -> Entry:
    if Pair not in map(type, args):
        return op(*args)
    return Pair(*map(op, *map(parts, args)))


class Arithmetic:
    """``op(name, *scalars)`` writes one operation. Those that have no method here are applied part by part."""

    def __init__(self, op: Callable[..., Any], limits: Limits) -> None:
        self.op, self.limits = op, limits

    def apply(self, name: str, *args: Entry) -> Entry:
        method = getattr(self, name, None)
        return method(*args) if method else partwise(partial(self.op, name), *args)

    def copy(self, a: Entry) -> Entry:
        return a

    def real(self, a: Entry) -> Any:
        return parts(a)[0]

    def imag(self, a: Entry) -> Any:
        return parts(a)[1]

    def conj(self, a: Entry) -> Entry:
        return Pair(a.real, self.op("neg", a.imag)) if isinstance(a, Pair) else a

    def mul(self, a: Entry, b: Entry) -> Entry:
        op = self.op
        if not isinstance(b, Pair):
            return partwise(lambda x: op("mul", x, b), a)
        if not isinstance(a, Pair):
            return self.mul(b, a)
        (p, q), (r, s) = a, b
        return Pair(op("fma", op("neg", q), s, op("mul", p, r)), op("fma", q, r, op("mul", p, s)))

    def fma(self, a: Entry, b: Entry, c: Entry) -> Entry:
        """``c + a * b``."""
        op = self.op
        if Pair not in map(type, (a, b, c)):
            return op("fma", a, b, c)
        (p, q), (r, s), (x, y) = map(parts, (a, b, c))
        return Pair(op("fma", op("neg", q), s, op("fma", p, r, x)), op("fma", q, r, op("fma", p, s, y)))

    def fnma(self, a: Entry, b: Entry, c: Entry) -> Entry:
        """``c − a * b``."""
        return self.fma(self.apply("neg", a), b, c)

    def div(self, a: Entry, b: Entry) -> Entry:
        return self.dividing_by(b)(a)

    def dividing_by(self, b: Entry) -> Callable[[Entry], Entry]:
        op = self.op
        if not isinstance(b, Pair):
            return partial(partwise, lambda x: op("div", x, b))
        # Near 1, the squared modulus cannot leave the range.
        scale = op("unit_scale", op("min", self.magnitude(b), 2.0**-self.limits.min_exponent))
        unit = self.mul(b, scale)
        reciprocal = self.mul(self.conj(unit), op("div", 1.0, self._square(unit)))
        return lambda a: self.mul(self.mul(a, reciprocal), scale)

    def magnitude(self, a: Entry) -> Any:
        op = self.op
        return op("max", op("abs", a.real), op("abs", a.imag)) if isinstance(a, Pair) else op("abs", a)

    def abs(self, a: Entry) -> Any:
        op = self.op
        if not isinstance(a, Pair) or a.imag is ZERO:
            return op("abs", parts(a)[0])
        # Two fixed scales cover the range, and cost less than finding the exponent.
        size, step = self.magnitude(a), self.limits.max_exponent * 3 // 4
        large, small = op("lt", 2.0 ** (step // 2), size), op("lt", size, 2.0 ** -(step // 2))
        down = op("select", large, 2.0**-step, op("select", small, 2.0**step, 1.0))
        up = op("select", large, 2.0**step, op("select", small, 2.0**-step, 1.0))
        return op("mul", op("sqrt", self._square(self.mul(a, down))), up)

    def _square(self, a: Pair) -> Any:
        return self.op("fma", a.imag, a.imag, self.op("mul", a.real, a.real))

    def eq(self, a: Entry, b: Entry) -> Any:
        return self._both(partwise(partial(self.op, "eq"), a, b))

    def isfinite(self, a: Entry) -> Any:
        return self._both(partwise(lambda x: self.op("lt", self.op("abs", x), math.inf), a))

    def _both(self, flags: Entry) -> Any:
        return self.op("and", *flags) if isinstance(flags, Pair) else flags

    def select(self, flag: Any, a: Entry, b: Entry) -> Entry:
        return partwise(partial(self.op, "select", flag), a, b)
