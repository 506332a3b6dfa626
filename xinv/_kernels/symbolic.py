"""Arrays that hold a graph scalar for each entry, so that tracing unrolls everything."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xinv._contract import Kind, Shape
from xinv._kernels.graph import Node, Scalar, choices
from xinv._kernels.namespace import Namespace, Tracer, promoted
from xinv._kernels.scalars import Pair, parts


def _boxed(scalars: Any) -> np.ndarray:
    if isinstance(scalars, np.ndarray):
        return scalars
    box = np.empty((), object)
    box[()] = scalars
    return box


class Symbolic(Tracer):
    def __init__(self, xp: SymbolicNamespace, scalars: Any, dtype: Kind) -> None:
        self.scalars = _boxed(scalars)
        super().__init__(xp, self.scalars.shape, dtype)

    def rearranged(self, scalars: Any) -> Symbolic:
        return Symbolic(self.xp, scalars, self.dtype)

    def __getitem__(self, key: Any) -> Symbolic:
        return self.rearranged(self.scalars[key])


class SymbolicNamespace(Namespace):
    def full(self, shape: Shape, scalar: Scalar, dtype: Kind) -> Symbolic:
        scalar = Pair(scalar.real, scalar.imag) if isinstance(scalar, complex) else scalar
        return Symbolic(self, np.full(shape, scalar, object), dtype)

    def map(self, op: Callable[..., Scalar], dtype: Kind | None, *operands: Any) -> Symbolic:
        arrays = [self.lift(x) for x in operands]
        scalars = np.frompyfunc(op, len(arrays), 1)(*(x.scalars for x in arrays))
        return Symbolic(self, scalars, dtype or promoted(arrays))

    def reduce(self, op: Callable[..., Scalar], neutral: Scalar, x: Any, axis: Any, keepdims: Any = False) -> Symbolic:
        result = _along(functools.partial(functools.reduce, op), x, axis)
        return x.rearranged(np.expand_dims(result, axis) if keepdims else result)

    def argmax(self, x: Symbolic, axis: int) -> Symbolic:
        return Symbolic(self, _along(self._place_of_largest, x, axis), "index")

    def _place_of_largest(self, values: list[Scalar]) -> Scalar:
        g = self.graph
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
                value = self.arithmetic.select(self.graph.eq(place, choice), line[int(choice)], value)
            result[index] = value
        return x.rearranged(np.moveaxis(result, -1, axis))

    def arange(self, n: int, device: None = None) -> Symbolic:
        return Symbolic(self, np.arange(float(n)).astype(object), "index")

    def broadcast_to(self, x: Symbolic, shape: Shape) -> Symbolic:
        return x.rearranged(np.broadcast_to(x.scalars, shape))

    def matrix_transpose(self, x: Symbolic) -> Symbolic:
        return x.rearranged(x.scalars.mT)

    def flip(self, x: Symbolic, axis: int) -> Symbolic:
        return x.rearranged(np.flip(x.scalars, axis))

    def concat(self, arrays: Sequence[Symbolic], axis: int) -> Symbolic:
        return Symbolic(self, np.concatenate([x.scalars for x in arrays], axis), promoted(arrays))


def _along(op: Callable[[list[Scalar]], Scalar], x: Symbolic, axis: Any) -> np.ndarray:
    axes = (axis,) if isinstance(axis, int) else axis
    moved = np.moveaxis(x.scalars, axes, range(-len(axes), 0))
    result = np.empty(moved.shape[: -len(axes)], object)
    for index in np.ndindex(result.shape):
        result[index] = op(list(moved[(*index, ...)].flat))
    return result


def flatten(x: Symbolic, as_complex: bool) -> list[Scalar]:
    """The real scalars of ``x`` in memory order."""
    return [part for entry in x.scalars.flat for part in (parts(entry) if as_complex else (entry,))]


def unflatten(xp: SymbolicNamespace, scalars: Sequence[Node], shape: Shape, dtype: Kind) -> Symbolic:
    entries = np.empty(math.prod(shape), object)
    entries[:] = list(map(Pair, scalars[::2], scalars[1::2])) if dtype == "value" else scalars
    return Symbolic(xp, entries.reshape(shape), dtype)
