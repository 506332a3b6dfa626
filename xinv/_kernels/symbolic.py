"""The part of the array API that the methods use, on arrays of graph scalars."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from xinv._contract import Kind, Shape
from xinv._kernels.graph import Node, Scalar, choices
from xinv._kernels.scalars import Arithmetic, Pair, parts

# In order of promotion. A dtype here is a kind; "value" is complex.
_KINDS: tuple[Kind, ...] = ("flag", "index", "real", "value")


def _boxed(scalars: Any) -> np.ndarray:
    if isinstance(scalars, np.ndarray):
        return scalars
    box = np.empty((), object)
    box[()] = scalars
    return box


def _operator(name: str, swap: bool = False) -> Callable[..., Symbolic]:
    def method(self: Symbolic, *others: Any) -> Symbolic:
        operands = (self, *others)
        return getattr(self.xp, name)(*(operands[::-1] if swap else operands))

    return method


class Symbolic:
    device = None

    def __init__(self, xp: Namespace, scalars: Any, dtype: Kind) -> None:
        self.xp, self.scalars, self.dtype = xp, _boxed(scalars), dtype
        self.shape: Shape = self.scalars.shape
        self.ndim = len(self.shape)

    def rearranged(self, scalars: Any) -> Symbolic:
        return Symbolic(self.xp, scalars, self.dtype)

    def __getitem__(self, key: Any) -> Symbolic:
        return self.rearranged(self.scalars[key])

    @property
    def mT(self) -> Symbolic:
        return self.rearranged(self.scalars.mT)

    def __bool__(self) -> bool:
        raise TypeError("a method must not branch on values")

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swap=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swap=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swap=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swap=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swap=True)
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __and__, __or__ = _operator("logical_and"), _operator("logical_or")
    __neg__, __invert__ = _operator("negative"), _operator("logical_not")


class Namespace:
    bool: Kind = "flag"

    def __init__(self, arithmetic: Arithmetic) -> None:
        self._arithmetic = m = arithmetic
        self._graph = g = arithmetic.graph

        def each(op: Any, dtype: Kind | None = None) -> Callable[..., Symbolic]:
            return partial(self._map, partial(g.apply, op) if isinstance(op, str) else op, dtype)

        def over(op: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Symbolic]:
            return partial(self._reduce, partial(reduce, op), None)

        self.add, self.subtract, self.multiply, self.divide = map(each, (m.add, m.sub, m.mul, m.div))
        self.negative, self.conj, self.maximum, self.minimum = map(each, (m.neg, m.conj, g.max, "min"))
        self.sqrt, self.floor, self.round, self.log = map(each, ("sqrt", "floor", "round", "log"))
        self.exponent, self.power = each("exponent"), each(g.power)
        self.logical_and, self.logical_or, self.logical_not = map(each, (g.and_, g.or_, g.not_))
        self.less, self.less_equal, self.equal = each("lt", "flag"), each("le", "flag"), each(m.eq, "flag")
        self.not_equal = each(lambda a, b: g.not_(m.eq(a, b)), "flag")
        self.isnan, self.isfinite = each(lambda a: g.not_(m.eq(a, a)), "flag"), each(m.isfinite, "flag")
        self.real, self.imag = each(lambda a: parts(a)[0], "real"), each(lambda a: parts(a)[1], "real")
        self.abs, self.where = each(m.abs, "real"), each(m.select)
        self.sum, self.prod, self.max = over(m.add), over(m.mul), over(g.max)
        self.min, self.all, self.any = over(partial(g.apply, "min")), over(g.and_), over(g.or_)
        self.argmax = partial(self._reduce, self._argmax, "index")

    def _lift(self, x: Any) -> Symbolic:
        if isinstance(x, Symbolic):
            return x
        if isinstance(x, complex):
            return Symbolic(self, Pair(x.real, x.imag), "value")
        if isinstance(x, bool):
            return Symbolic(self, x, "flag")
        return Symbolic(self, float(x), "index" if isinstance(x, int) else "real")

    def _map(self, op: Callable[..., Scalar], dtype: Kind | None, *operands: Any) -> Symbolic:
        arrays = [self._lift(x) for x in operands]
        scalars = np.frompyfunc(op, len(arrays), 1)(*(x.scalars for x in arrays))
        return Symbolic(self, scalars, dtype or _promoted(arrays))

    def _reduce(
        self, op: Callable[..., Scalar], dtype: Kind | None, x: Symbolic, axis: Any, keepdims: Any = False
    ) -> Symbolic:
        axes = (axis,) if isinstance(axis, int) else axis
        moved = np.moveaxis(x.scalars, axes, range(-len(axes), 0))
        result = np.empty(moved.shape[: -len(axes)], object)
        for index in np.ndindex(result.shape):
            result[index] = op(list(moved[(*index, ...)].flat))
        return Symbolic(self, np.expand_dims(result, axes) if keepdims else result, dtype or x.dtype)

    def _argmax(self, values: list[Scalar]) -> Scalar:
        g = self._graph
        (place, best), *rest = [(float(i), x) for i, x in enumerate(values) if x != -math.inf]
        for i, x in rest:
            place, best = g.select(g.apply("lt", best, x), i, place), g.max(x, best)
        return place

    def take_along_axis(self, x: Symbolic, indices: Symbolic, axis: int) -> Symbolic:
        lines, places = np.moveaxis(x.scalars, axis, -1), np.moveaxis(indices.scalars, axis, -1)
        result = np.empty(places.shape, object)
        for index, place in np.ndenumerate(places):
            line = lines[index[:-1]]
            first, *rest = sorted(choices(place) or map(float, range(len(line))))
            value = line[int(first)]
            for choice in rest:
                value = self._arithmetic.select(self._graph.eq(place, choice), line[int(choice)], value)
            result[index] = value
        return x.rearranged(np.moveaxis(result, -1, axis))

    def take(self, x: Symbolic, indices: Symbolic, axis: int) -> Symbolic:
        return x.rearranged(np.take(x.scalars, indices.scalars.astype(int), axis))

    def matmul(self, a: Symbolic, b: Symbolic) -> Symbolic:
        return self.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)

    def arange(self, n: int, device: None = None) -> Symbolic:
        return Symbolic(self, np.arange(float(n)).astype(object), "index")

    def full_like(self, x: Symbolic, value: float, dtype: Kind | None = None) -> Symbolic:
        dtype = dtype or x.dtype
        return Symbolic(self, np.full(x.shape, bool(value) if dtype == "flag" else float(value), object), dtype)

    def zeros_like(self, x: Symbolic, dtype: Kind | None = None) -> Symbolic:
        return self.full_like(x, 0, dtype)

    def ones_like(self, x: Symbolic, dtype: Kind | None = None) -> Symbolic:
        return self.full_like(x, 1, dtype)

    def astype(self, x: Symbolic, dtype: Kind) -> Symbolic:
        return Symbolic(self, (self.where(x, 1, 0) if x.dtype == "flag" else x).scalars, dtype)

    def isdtype(self, dtype: Kind, kind: str) -> Any:
        return {"complex floating": "value"}[kind] == dtype

    def broadcast_to(self, x: Symbolic, shape: Shape) -> Symbolic:
        return x.rearranged(np.broadcast_to(x.scalars, shape))

    def reshape(self, x: Symbolic, shape: Shape) -> Symbolic:
        return x.rearranged(x.scalars.reshape(shape))

    def matrix_transpose(self, x: Symbolic) -> Symbolic:
        return x.mT

    def flip(self, x: Symbolic, axis: int) -> Symbolic:
        return x.rearranged(np.flip(x.scalars, axis))

    def concat(self, arrays: Sequence[Symbolic], axis: int) -> Symbolic:
        return Symbolic(self, np.concatenate([x.scalars for x in arrays], axis), _promoted(arrays))


def _promoted(arrays: Sequence[Symbolic]) -> Kind:
    return max((x.dtype for x in arrays), key=_KINDS.index)


def flatten(x: Symbolic, as_complex: bool) -> list[Scalar]:
    """The real scalars of ``x`` in memory order."""
    return [part for entry in x.scalars.flat for part in (parts(entry) if as_complex else (entry,))]


def unflatten(xp: Namespace, scalars: Sequence[Node], shape: Shape, dtype: Kind) -> Symbolic:
    entries = np.empty(math.prod(shape), object)
    entries[:] = list(map(Pair, scalars[::2], scalars[1::2])) if dtype == "value" else scalars
    return Symbolic(xp, entries.reshape(shape), dtype)
