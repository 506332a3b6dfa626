"""Arrays that are a rule for computing one entry, so that a chain of array operations becomes one loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from xinv._contract import Kind, Limits, Shape
from xinv._kernels.cpu.rolled.statements import Define, Fill, Product, Reduce, Statement
from xinv._kernels.graph import Scalar
from xinv._kernels.namespace import Namespace, Tracer, promoted
from xinv._kernels.scalars import Pair

Index: TypeAlias = tuple[Scalar, ...]


class Reader(Protocol):
    """What a rule may ask of the loop nest that it is computed in."""

    def entry(self, array: Deferred, index: Index) -> Scalar: ...

    def gather(self, array: Deferred, index: Index, axis: int, place: Scalar) -> Scalar: ...

    def size(self, value: int) -> Scalar: ...

    def constant(self, value: float) -> Scalar: ...


class Deferred(Tracer):
    """An expression has a ``rule`` for its entries, and a view can ``locate`` them in its first source.

    With neither, the array is memory that a statement fills.
    """

    def __init__(self, xp: DeferredNamespace, shape: Shape, dtype: Kind, sources: Sequence[Deferred] = ()) -> None:
        super().__init__(xp, shape, dtype)
        self.sources, self.rank = sources, sum(size > 1 for size in shape)
        self.rule: Callable[[Reader, Index], Scalar] | None = None
        self.locate: Callable[[Reader, Index], Index] | None = None
        self.is_free = False  # computing an entry again costs no more than loading it
        self.gathers = False  # the first source is read at places that are not known in advance

    @property
    def base(self) -> Deferred:
        return self.sources[0].base if self.locate else self

    def view(self, shape: Shape, locate: Callable[[Reader, Index], Index], *keys: Deferred) -> Deferred:
        view = Deferred(self.xp, shape, self.dtype, (self, *keys))
        view.locate = lambda reader, index: _broadcast(locate(reader, index), self.shape)
        view.is_free = view.rank >= self.rank or self.base.rule is None or self.base.is_constant
        self.xp.block.append(Define(view))
        return view

    @property
    def is_constant(self) -> bool:
        return self.is_free and not self.sources

    def __getitem__(self, key: Any) -> Deferred:
        """A traced key must be the same for all members, as a loop's counter is."""
        keys = list(key) if isinstance(key, tuple) else [key]
        rest = [slice(None)] * (self.ndim - sum(k is not None and k is not ... for k in keys))
        gap = next((i for i, k in enumerate(keys) if k is ...), len(keys))
        keys[gap : gap + 1] = rest
        shape: list[int] = []
        picks: list[tuple[int | None, Any]] = []  # for each own axis: the view's axis, and where it starts
        for k in keys:
            if k is None:
                shape.append(1)
            elif isinstance(k, slice):
                taken = range(self.shape[len(picks)])[k]
                assert taken.step == 1
                picks.append((len(shape), taken.start))
                shape.append(len(taken))
            else:
                picks.append((None, k if isinstance(k, Deferred) else k % self.shape[len(picks)]))

        def locate(reader: Reader, index: Index) -> Index:
            g, places = self.xp.graph, []
            for (axis, start), size in zip(picks, self.shape, strict=True):
                if isinstance(start, Deferred):
                    places.append(g.apply("position", reader.entry(start, ()), reader.size(size)))
                else:
                    places.append(g.add(reader.size(start), 0 if axis is None else index[axis]))
            return tuple(places)

        return self.view(tuple(shape), locate, *(k for k in keys if isinstance(k, Deferred)))


def _broadcast(index: Index, shape: Shape) -> Index:
    return tuple(i if size > 1 else 0 for i, size in zip(index[len(index) - len(shape) :], shape, strict=True))


class DeferredNamespace(Namespace):
    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self.preamble: list[Statement] = []
        self.block: list[Statement] = []
        self._ranges: dict[int, Deferred] = {}

    def memory(self, shape: Shape, dtype: Kind) -> Deferred:
        return Deferred(self, shape, dtype)

    def expression(
        self, shape: Shape, dtype: Kind, rule: Callable[[Reader, Index], Scalar], *sources: Deferred
    ) -> Deferred:
        array = Deferred(self, shape, dtype, sources)
        array.rule, array.is_free = rule, not sources
        self.block.append(Define(array))
        return array

    def full(self, shape: Shape, scalar: Scalar, dtype: Kind) -> Deferred:
        if isinstance(scalar, complex):
            return self.expression(shape, dtype, lambda *_: Pair(scalar.real, scalar.imag))
        # The graph simplifies with these. Any other number may depend on the order, so it goes in the table.
        if not math.isfinite(scalar) or abs(scalar) in (0, 1) or scalar == self.limits.min_exponent:
            return self.expression(shape, dtype, lambda *_: scalar)
        return self.expression(shape, dtype, lambda reader, _: reader.constant(scalar))

    def map(self, op: Callable[..., Scalar], dtype: Kind | None, *operands: Any) -> Deferred:
        arrays = [self.lift(x) for x in operands]

        def rule(reader: Reader, index: Index) -> Scalar:
            return op(*(reader.entry(x, _broadcast(index, x.shape)) for x in arrays))

        shape = np.broadcast_shapes(*(x.shape for x in arrays))
        array = self.expression(shape, dtype or promoted(arrays), rule, *arrays)
        costly = op == self.arithmetic.abs and arrays[0].dtype == "value"
        array.is_free = len(arrays) == 1 and not costly and op in self.cheap
        return array

    def reduce(self, op: Callable[..., Scalar], neutral: Scalar, x: Any, axis: Any, keepdims: Any = False) -> Deferred:
        axes = {a % x.ndim for a in ((axis,) if isinstance(axis, int) else axis)}
        result = self.memory(tuple(1 if a in axes else size for a, size in enumerate(x.shape)), x.dtype)
        if result.shape == x.shape:
            result = x
        else:
            self.block.append(Reduce(result, x, op, neutral))
        return result if keepdims else result[tuple(0 if a in axes else slice(None) for a in range(x.ndim))]

    def argmax(self, x: Deferred, axis: int) -> Deferred:
        assert axis == -1
        is_largest = x >= self.max(x, axis=-1, keepdims=True)
        return self.min(self.where(is_largest, self.arange(x.shape[-1]), x.shape[-1] - 1), axis=-1)

    def take_along_axis(self, x: Deferred, indices: Deferred, axis: int) -> Deferred:
        def rule(reader: Reader, index: Index) -> Scalar:
            return reader.gather(x, _broadcast(index, x.shape), axis % x.ndim, reader.entry(indices, index))

        array = self.expression(indices.shape, x.dtype, rule, x, indices)
        array.gathers = True
        return array

    def matmul(self, a: Deferred, b: Deferred) -> Deferred:
        if 1 in (*a.shape[-2:], b.shape[-1]):
            return super().matmul(a, b)
        dtype, batch = promoted((a, b)), np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (x if x.dtype == dtype else self.astype(x, dtype) for x in (a, b))
        result = self.memory((*batch, a.shape[-2], b.shape[-1]), dtype)
        self.block.append(Product(result, self.broadcast_to(a, (*batch, *a.shape[-2:])), b))
        return result

    def arange(self, n: int, device: None = None) -> Deferred:
        if n not in self._ranges:
            counting = self.expression((n,), "index", lambda _, index: self.graph.apply("number", index[0]))
            self._ranges[n] = self.memory((n,), "index")
            self.preamble.append(Fill(self._ranges[n], counting))
        return self._ranges[n]

    def broadcast_to(self, x: Deferred, shape: Shape) -> Deferred:
        return x if x.shape == shape else x.view(shape, lambda _, index: index)

    def matrix_transpose(self, x: Deferred) -> Deferred:
        return x.view((*x.shape[:-2], x.shape[-1], x.shape[-2]), lambda _, index: (*index[:-2], index[-1], index[-2]))

    def flip(self, x: Deferred, axis: int) -> Deferred:
        def locate(reader: Reader, index: Index) -> Index:
            flipped = list(index)
            flipped[axis] = self.graph.sub(reader.size(x.shape[axis] - 1), index[axis])
            return tuple(flipped)

        return x.view(x.shape, locate)

    def concat(self, arrays: Sequence[Deferred], axis: int) -> Deferred:
        shape, start = list(arrays[0].shape), 0
        shape[axis] = sum(x.shape[axis] for x in arrays)
        result = self.memory(tuple(shape), promoted(arrays))
        for x in arrays:
            if x.shape[axis]:
                self.block.append(Fill(result, x, axis % x.ndim, start))
            start += x.shape[axis]
        return result
