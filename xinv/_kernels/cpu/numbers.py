"""Real and complex vectors for the kernels that are written by hand, so that they read like the algorithm."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from xinv._contract import Limits
from xinv._kernels.cpu.ir import ELEMENTS, Function, Pointer, Type, Value
from xinv._kernels.signature import Signature

# Rows in a register tile.
TILE = 4


class Format(NamedTuple):
    real_dtype: str
    is_complex: bool
    limits: Limits
    vector_bits: int

    @classmethod
    def of(cls, signature: Signature, vector_bits: int) -> Format:
        return cls(signature.real_dtype, signature.is_complex, signature.limits, vector_bits)

    @property
    def real(self) -> Type:
        return Type(ELEMENTS[self.real_dtype])

    @property
    def lanes(self) -> int:
        return self.vector_bits // self.real.bits

    @property
    def planes(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def block(self) -> int:
        """A whole number both of vectors and of tiles."""
        return max(TILE, self.lanes)


class Number:
    """A real or complex scalar, or a vector of them."""

    def __init__(self, *parts: Value) -> None:
        self.parts = parts

    @staticmethod
    def stack(scalars: list[Number]) -> Number:
        return Number(*(Value.stack(parts) for parts in zip(*(x.parts for x in scalars), strict=True)))

    def map(self, op: Callable[..., Value], *others: Number) -> Number:
        return Number(*map(op, self.parts, *(other.parts for other in others)))

    def __add__(self, other: Number) -> Number:
        return self.map(Value.__add__, other)

    def __sub__(self, other: Number) -> Number:
        return self.map(Value.__sub__, other)

    def __neg__(self) -> Number:
        return self.map(Value.__neg__)

    def __mul__(self, other: Any) -> Number:
        if not isinstance(other, Number) or len(other.parts) == 1:
            factor = other.parts[0] if isinstance(other, Number) else other
            return self.map(lambda x: x * factor)
        (p, q), (r, s) = self.parts, other.parts
        return Number(p * r - q * s, p * s + q * r)

    def plus_product(self, a: Number, b: Number) -> Number:
        """``self + a * b``, written so that every product fuses."""
        if len(self.parts) == 1:
            return self + a * b
        (x, y), (p, q), (r, s) = self.parts, a.parts, b.parts
        return Number(x + p * r - q * s, y + p * s + q * r)

    def conjugate(self) -> Number:
        return Number(self.parts[0], *(-x for x in self.parts[1:]))

    def only_where(self, mask: Value) -> Number:
        return self.map(lambda x: mask.choose(x, 0.0))

    def splat(self, lanes: int) -> Number:
        return self.map(lambda x: x.splat(lanes))

    def magnitude(self) -> Value:
        return abs(self.parts[0]) if len(self.parts) == 1 else abs(self.parts[0]).max(abs(self.parts[1]))

    def square(self) -> Value:
        return self.parts[0] * self.parts[0] + self.parts[1] * self.parts[1]


class SumOfProducts:
    """A running sum in registers, which starts at zero."""

    def __init__(self, f: Function, vector: Type, planes: int) -> None:
        self._slots = [f.variable(f.constant(vector, 0)) for _ in range(planes)]

    def load(self) -> Number:
        return Number(*(slot.load() for slot in self._slots))

    def add(self, a: Number, b: Number) -> None:
        for slot, part in zip(self._slots, self.load().plus_product(a, b).parts, strict=True):
            slot.store(part)


class Cursor:
    """A place in scratch memory. Imaginary parts lie a fixed distance after the real ones."""

    def __init__(self, pointer: Pointer, plane: Any, planes: int) -> None:
        self.pointer, self._plane, self._planes = pointer, plane, planes

    def __add__(self, offset: Any) -> Cursor:
        return Cursor(self.pointer + offset, self._plane, self._planes)

    def each_plane(self) -> list[Pointer]:
        return [self.pointer, self.pointer + self._plane] if self._planes == 2 else [self.pointer]

    def load(self, lanes: int = 0) -> Number:
        return Number(*(pointer.load(lanes) for pointer in self.each_plane()))

    def __getitem__(self, offset: Any) -> Number:
        return (self + offset).load()

    def __setitem__(self, offset: Any, number: Number) -> None:
        for pointer, part in zip((self + offset).each_plane(), number.parts, strict=True):
            pointer.store(part)


class Numerics:
    """Constants, and arithmetic that depends on the range of the format."""

    def __init__(self, f: Function, form: Format) -> None:
        self.f, self.form, self.lanes, self.limits = f, form, form.lanes, form.limits

    def real(self, x: float, lanes: int = 0) -> Value:
        return self.f.constant(Type(self.form.real.element, lanes), x)

    def number(self, x: float, lanes: int = 0) -> Number:
        return Number(*(self.real(part, lanes) for part in (x, 0.0)[: self.form.planes]))

    def accumulate(self, pointer: Pointer, op: Callable[[Value, Value], Value], x: Value) -> None:
        # LLVM would turn a maximum in memory into a masked store, which is very slow on AMD processors.
        in_memory = bool(x.type.lanes and not pointer.element.lanes)
        pointer.store(op(x, pointer.load(x.type.lanes * in_memory, volatile=in_memory)))

    def shrinking(self, size: Value) -> Value:
        """The exponent that brings ``size`` near 1."""
        return (-size.exponent()).max(self.limits.min_exponent)

    def unit_scale(self, size: Value) -> Value:
        """Two to that exponent."""
        return size.min(2.0**-self.limits.min_exponent).unit_scale()

    def times_power(self, x: Number, exponent: Value) -> Number:
        for _ in range(3):
            part = exponent.max(self.limits.min_exponent).min(-self.limits.min_exponent)
            x, exponent = x * part.power(), exponent - part
        return x

    def modulus(self, x: Number) -> Value:
        if not self.form.is_complex:
            return x.magnitude()
        exponent = self.shrinking(x.magnitude())
        return (x * exponent.power()).square().intrinsic("sqrt") * (-exponent).max(self.limits.min_exponent).power()

    def reciprocal(self, x: Number) -> Number:
        if not self.form.is_complex:
            return Number(1.0 / x.parts[0])
        scale = self.unit_scale(x.magnitude())
        return (x * scale).conjugate() * (1.0 / (x * scale).square()) * scale

    def plain_modulus(self, x: Number) -> Value:
        """For entries that are at most near 1, and do not matter if they are tiny."""
        return x.square().intrinsic("sqrt") if self.form.is_complex else x.magnitude()

    def phase(self, x: Number) -> Number:
        """``x / |x|``, and 1 at zero."""
        size = self.modulus(x)
        return x.map(lambda part, one: size.equals(0.0).choose(one, part / size), self.number(1.0, size.type.lanes))

    def divisor(self, pivot: Number) -> tuple[Value, Number]:
        """Two factors that divide by the pivot, or give zero. A subnormal pivot's reciprocal would overflow."""
        size = pivot.magnitude()
        raise_by = (size < 2.0**self.limits.min_exponent).choose(2.0**self.limits.digits * 4, size.like(1.0))
        return raise_by, self.reciprocal(pivot * raise_by).only_where(size > 0.0)

    def reciprocal_of_condition(self, condition: Value) -> Value:
        return (condition > 0.0).choose(1.0 / condition, 0.0)

    def is_near_range_end(self, bound: Value, top: Value) -> Value:
        """Whether an inverse below ``bound`` may overflow, or that of a matrix with exponent ``top`` underflow."""
        highest = self.limits.max_exponent
        return (bound >= 2.0 ** (highest - 1)) | (top > highest - self.limits.digits - 8)

    def split_product(self, x: Number, y: Number) -> tuple[Number, Value]:
        """``x * y * 2**shift`` near 1, and that shift."""
        x_shift, y_shift = self.shrinking(x.magnitude()), self.shrinking(y.magnitude())
        return (y * y_shift.power()) * (x * x_shift.power()), x_shift + y_shift

    def tidy_mantissa(self, mantissa: Number, finite: Value) -> Number:
        """Of a determinant: without the sign of a zero, and NaN for a matrix that is not finite."""
        return mantissa.only_where(~mantissa.magnitude().equals(0.0)).map(lambda x: finite.choose(x, math.nan))

    def phase_and_logarithm(self, mantissa: Number, exponent: Value) -> tuple[Number, Value]:
        size = self.modulus(mantissa)
        phase = mantissa.map(lambda x: x / size).only_where(~size.equals(0.0))
        return phase, size.intrinsic("log") + exponent * math.log(2)

    def probe(self, i: Value) -> Number:
        """Entry i of the column from which ``solve`` estimates rcond."""
        turns = 7.0 * (i.cast("sitofp", self.form.real) + 0.577).intrinsic("sqrt")
        return self.number(1.0) * (turns - turns.intrinsic("floor") + 1.0)

    def side_exponent(self, x: Number, row_factor: Value) -> Value:
        """The exponent of an entry of a right-hand side once its row is scaled."""
        size = x.magnitude()
        return (size > 0.0).choose(-self.shrinking(size) + row_factor.exponent(), -math.inf)

    def add_error_terms(self, sums: list[Pointer], r: Number, y: Number, row_weight: Value, scale: Value) -> None:
        """Count an entry of the residual and of the solution towards four norms, balanced and not."""
        error, size = self.modulus(r), self.modulus(y)
        for total, term in zip(sums, (error, size, error * row_weight, size * scale.min(2.0**32)), strict=True):
            self.accumulate(total, Value.__add__, term)

    def backward_error(self, sums: list[Pointer], norm: Value, original_norm: Value) -> Value:
        """The larger of the errors for the balanced and the original system, in units of the rounding error."""
        error, size, original_error, original_size = (total.load() for total in sums)
        ratio = (error / (size * norm)).max(original_error / (original_size * original_norm))
        return (size > 0.0).choose(ratio * (2 / self.limits.eps), error)
