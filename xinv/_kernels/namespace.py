"""The part of the array API that the methods use, as far as both tracers define it alike."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from xinv._contract import Array, Kind, Limits, Shape, Toolkit
from xinv._kernels.graph import Graph, Scalar
from xinv._kernels.scalars import Arithmetic, parts

# In order of promotion. A dtype here is a kind; "value" is complex.
_KINDS: tuple[Kind, ...] = ("flag", "index", "real", "value")


def _operator(name: str, swap: bool = False) -> Callable[..., Any]:
    def method(self: Tracer, *others: Any) -> Any:
        operands = (self, *others)
        return getattr(self.xp, name)(*(operands[::-1] if swap else operands))

    return method


def _same(x: Scalar) -> Scalar:
    return x


def _real(x: Scalar) -> Scalar:
    return parts(x)[0]


def _imaginary(x: Scalar) -> Scalar:
    return parts(x)[1]


class Tracer:
    """An array without values."""

    device = None

    def __init__(self, xp: Any, shape: Shape, dtype: Kind) -> None:
        self.xp, self.shape, self.ndim, self.dtype = xp, shape, len(shape), dtype

    @property
    def mT(self) -> Any:
        return self.xp.matrix_transpose(self)

    def __bool__(self) -> bool:
        raise TypeError("a method must not branch on values")

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swap=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swap=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swap=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swap=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swap=True)
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __and__, __or__ = _operator("logical_and"), _operator("logical_or")
    __neg__, __invert__ = _operator("negative"), _operator("logical_not")
    __hash__ = object.__hash__


class Namespace(ABC):
    """Says what each function does to scalars. A subclass says how that spreads over an array."""

    bool: Kind = "flag"

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.graph = g = Graph()
        self.arithmetic = m = Arithmetic(g, limits)

        def each(op: Any, dtype: Kind | None = None) -> Callable[..., Any]:
            return partial(self.map, partial(g.apply, op) if isinstance(op, str) else op, dtype)

        def over(op: Callable[[Scalar, Scalar], Scalar], neutral: Scalar) -> Callable[..., Any]:
            return partial(self.reduce, op, neutral)

        self.add, self.subtract, self.multiply, self.divide = map(each, (m.add, m.sub, m.mul, m.div))
        self.negative, self.conj, self.maximum, self.minimum = map(each, (m.neg, m.conj, g.max, "min"))
        self.sqrt, self.floor, self.round, self.log = map(each, ("sqrt", "floor", "round", "log"))
        self.exponent, self.power = each("exponent"), each(g.power)
        self.logical_and, self.logical_or, self.logical_not = map(each, (g.and_, g.or_, g.not_))
        self.less, self.less_equal, self.equal = each("lt", "flag"), each("le", "flag"), each(m.eq, "flag")
        self.not_equal = each(lambda a, b: g.not_(m.eq(a, b)), "flag")
        self.isnan, self.isfinite = each(lambda a: g.not_(m.eq(a, a)), "flag"), each(m.isfinite, "flag")
        self.real, self.imag = each(_real, "real"), each(_imaginary, "real")
        self.abs, self.where = each(m.abs, "real"), each(m.select)
        self.sum, self.prod = over(m.add, 0.0), over(m.mul, 1.0)
        self.max, self.min = over(g.max, -math.inf), over(partial(g.apply, "min"), math.inf)
        self.all, self.any = over(g.and_, True), over(g.or_, False)
        self.cheap = (_same, _real, _imaginary, m.abs, m.conj, g.not_)

    @abstractmethod
    def map(self, op: Callable[..., Scalar], dtype: Kind | None, *operands: Any) -> Any:
        """Apply ``op`` entry by entry. Without a dtype, that of the operands is promoted."""

    @abstractmethod
    def reduce(self, op: Callable[..., Scalar], neutral: Scalar, x: Any, axis: Any, keepdims: Any = False) -> Any: ...

    @abstractmethod
    def full(self, shape: Shape, scalar: Scalar, dtype: Kind) -> Any: ...

    def lift(self, x: Any) -> Any:
        if isinstance(x, Tracer):
            return x
        if isinstance(x, complex):
            return self.full((), x, "value")
        if isinstance(x, bool):
            return self.full((), x, "flag")
        return self.full((), float(x), "index" if isinstance(x, int) else "real")

    def full_like(self, x: Tracer, value: float, dtype: Kind | None = None) -> Any:
        dtype = dtype or x.dtype
        return self.full(x.shape, bool(value) if dtype == "flag" else float(value), dtype)

    def zeros_like(self, x: Tracer, dtype: Kind | None = None) -> Any:
        return self.full_like(x, 0, dtype)

    def ones_like(self, x: Tracer, dtype: Kind | None = None) -> Any:
        return self.full_like(x, 1, dtype)

    def astype(self, x: Tracer, dtype: Kind) -> Any:
        return self.map(_same, dtype, self.where(x, 1, 0) if x.dtype == "flag" else x)

    def isdtype(self, dtype: Kind, kind: str) -> Any:
        return {"complex floating": "value"}[kind] == dtype

    def matmul(self, a: Any, b: Any) -> Any:
        return self.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


class TracingToolkit(Toolkit):
    has_library = False

    def limits(self, x: Array) -> Limits:
        return self.xp.limits

    def exponent(self, x: Array) -> Array:
        return self.xp.exponent(x)

    def power(self, exponent: Array) -> Array:
        return self.xp.power(exponent)

    def any_of(self, mask: Array) -> Array:
        return self.xp.any(mask, axis=tuple(range(mask.ndim))) if mask.ndim else mask


def promoted(arrays: Sequence[Tracer]) -> Kind:
    return max((x.dtype for x in arrays), key=_KINDS.index)
