"""Elementwise functions beyond arithmetic, in terms of operations on scalars. They follow NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from xinv._contract import DOUBLE
from xinv._kernels.ir.numbers import Arithmetic, Entry, Pair, parts

# The C library has these for real numbers, and with a "c" in front for complex ones.
IN_C_FOR_BOTH = ["exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "pow"]
IN_C_FOR_BOTH += ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]
IN_C_FOR_REALS = ["expm1", "log1p", "log2", "log10", "atan2", "hypot", "nextafter"]
# Their sum is log 2. The first has so few digits that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06


class Floats(Arithmetic):
    def apply(self, name: str, *args: Entry) -> Entry:
        if name in IN_C_FOR_BOTH and isinstance(args[0], Pair):
            scalars = [part for x in args for part in parts(x)]
            return Pair(*(self.op(f"c{name}.{part}", *scalars) for part in Pair._fields))
        return super().apply(name, *args)

    def _polynomial(self, coefficients: list[float], x: Any) -> Any:
        """The constant term comes first."""
        return reduce(lambda total, c: self.op("fma", total, x, c), coefficients[::-1])

    def exp(self, a: Any) -> Any:
        """This and the logarithm are series, good to a rounding or two: a call for each lane would take far longer."""
        op, limits = self.op, self.limits
        bound = (limits.max_exponent + limits.digits + 4) * math.log(2)
        x = op("min", op("max", a, -bound), bound)
        turns = op("round", op("mul", x, 1 / math.log(2)))
        rest = op("fma", turns, -_LN2_LOW, op("fma", turns, -_LN2_HIGH, x))
        series = self._polynomial([1 / math.factorial(k) for k in range(14 if limits is DOUBLE else 8)], rest)
        half = op("floor", op("mul", turns, 0.5))  # two factors reach both ends of the range
        scaled = op("mul", op("mul", series, op("power", half)), op("power", op("sub", turns, half)))
        return op("select", op("eq", a, a), scaled, a)

    def log(self, a: Any) -> Any:
        """With ``a = (1 + f) 2ᵉ`` and ``s = f / (2 + f)``, the logarithm of 1 + f is ``2 atanh(s)``."""
        op, limits = self.op, self.limits
        lift, is_small = limits.digits + 2.0, op("lt", a, 1.0)
        x = op("mul", a, op("select", is_small, 2.0**lift, 0.25))  # clear of both ends of the range
        exponent = op("exponent", op("mul", x, math.sqrt(2)))
        f = op("sub", op("mul", x, op("power", op("neg", exponent))), 1.0)
        s, exponent = op("div", f, op("add", f, 2.0)), op("add", exponent, op("select", is_small, -lift, 2.0))
        square = op("mul", s, s)
        series = self._polynomial([2 / (2 * k + 1) for k in range(1, 11 if limits is DOUBLE else 5)], square)
        small = op("fma", s, op("fma", square, series, op("neg", f)), op("mul", exponent, _LN2_LOW))
        result = op("fma", exponent, _LN2_HIGH, op("add", f, small))
        special = op("select", op("lt", a, 0.0), math.nan, op("select", op("eq", a, 0.0), -math.inf, a))
        return op("select", op("and", op("lt", 0.0, a), op("lt", a, math.inf)), result, special)

    def maximum(self, a: Any, b: Any) -> Any:
        """The fast form gives b if either is NaN."""
        return self.op("select", self.op("eq", a, a), self.op("max", a, b), a)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.op("select", self.op("eq", a, a), self.op("min", a, b), a)

    def round_to_half(self, a: Any) -> Any:
        op, half = self.op, np.finfo("float16")
        spacing = op("sub", op("max", op("exponent", op("abs", a)), float(half.minexp)), float(half.nmant))
        rounded = op("mul", op("round", op("mul", a, op("power", op("neg", spacing)))), op("power", spacing))
        return op("select", op("lt", float(half.max), op("abs", rounded)), op("copysign", math.inf, a), rounded)

    def signbit(self, a: Any) -> Any:
        return self.op("lt", self.op("copysign", 1.0, a), 0.0)

    def _is_past_floor(self, rest: Any, b: Any) -> Any:
        """Whether a quotient that is rounded towards zero lies above the exact one."""
        op = self.op
        return op("and", op("not", op("eq", rest, 0.0)), op("not", op("eq", op("lt", b, 0.0), op("lt", rest, 0.0))))

    def remainder(self, a: Any, b: Any) -> Any:
        op = self.op
        rest = op("fmod", a, b)
        return op("copysign", op("select", self._is_past_floor(rest, b), op("add", rest, b), rest), b)

    def floor_divide(self, a: Any, b: Any) -> Any:
        op = self.op
        rest, plain = op("fmod", a, b), op("div", a, b)
        nearly = op("div", op("sub", a, rest), b)
        nearly = op("select", self._is_past_floor(rest, b), op("sub", nearly, 1.0), nearly)
        whole = op("floor", nearly)
        whole = op("select", op("lt", 0.5, op("sub", nearly, whole)), op("add", whole, 1.0), whole)
        return op("select", op("eq", b, 0.0), plain, op("copysign", whole, plain))


class GpuFloats(Floats):
    """The fast forms drop a NaN on either side there."""

    def maximum(self, a: Any, b: Any) -> Any:
        return self.op("select", self.op("eq", b, b), super().maximum(a, b), b)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.op("select", self.op("eq", b, b), super().minimum(a, b), b)


class Integers(Arithmetic):
    """They wrap around. A divisor is never zero, and a shift is shorter than the word."""

    def __init__(self, op: Callable[..., Any], dtype: str) -> None:
        super().__init__(op, DOUBLE)
        self._is_signed, self._top_bit = dtype.startswith("int"), 1 << np.iinfo(dtype).bits - 1

    def _as_signed(self, a: Any) -> Any:
        """A number that compares as this one does."""
        return a if self._is_signed else self.op("bit_xor", a, self._top_bit)

    def lt(self, a: Any, b: Any) -> Any:
        return self.op("lt", self._as_signed(a), self._as_signed(b))

    def le(self, a: Any, b: Any) -> Any:
        return self.op("le", self._as_signed(a), self._as_signed(b))

    def maximum(self, a: Any, b: Any) -> Any:
        return self.op("select", self.lt(a, b), b, a)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.op("select", self.lt(a, b), a, b)

    def abs(self, a: Any) -> Any:
        return self.maximum(a, self.op("neg", a)) if self._is_signed else a

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.op("add", self.op("mul", a, b), c)

    def shift_right(self, a: Any, b: Any) -> Any:
        return self.op("shift_right" if self._is_signed else "unsigned_shift_right", a, b)

    def floor_divide(self, a: Any, b: Any) -> Any:
        op = self.op
        if not self._is_signed:
            return op("unsigned_quotient", a, b)
        negates = op("eq", b, -1)  # the processor would trap on the lowest number
        rounded = op("select", negates, op("neg", a), op("quotient", a, op("select", negates, 1, b)))
        is_above = op("and", op("not", op("eq", op("mul", rounded, b), a)), op("lt", op("bit_xor", a, b), 0))
        return op("select", is_above, op("sub", rounded, 1), rounded)

    def remainder(self, a: Any, b: Any) -> Any:
        return self.fnma(self.floor_divide(a, b), b, a)


def within(dtype: str, number: float) -> float:
    """A constant in a dtype. An infinity stands for the end of an integer's range."""
    if "int" not in dtype:
        return float(number)
    limits = np.iinfo(dtype)
    return {math.inf: limits.max, -math.inf: limits.min}.get(number, number)
