"""Sorts the members of a batch into groups that share one matrix."""

from __future__ import annotations

import math
from typing import Any

from xinv._contract import Array, Shape
from xinv._methods.sharing import common_batch


class Grouping:
    """The batch axes along which the matrix differs come first, and the others become one axis after them."""

    def __init__(self, xp: Any, own: Shape, *others: Shape) -> None:
        self._xp, self._batch = xp, common_batch(own, *others)
        self._order = sorted(range(len(own)), key=lambda axis: own[axis] == 1)
        self._outer = tuple(size for size in own if size != 1) or (1,)
        self._members = math.prod(self._batch) // math.prod(self._outer)

    def shared(self, a: Array, rank: int) -> Array:
        """One member of this rank for each group."""
        return self._xp.reshape(a, (*self._outer, *a.shape[a.ndim - rank :]))

    def grouped(self, x: Array, rank: int) -> Array:
        core = x.shape[x.ndim - rank :]
        x = x if x.shape == (*self._batch, *core) else self._xp.broadcast_to(x, (*self._batch, *core))
        return self._xp.reshape(self._permuted(x, self._order), (*self._outer, self._members, *core))

    def ungrouped(self, x: Array) -> Array:
        """In C order."""
        xp, core = self._xp, x.shape[len(self._outer) + 1 :]
        if self._order != sorted(self._order):
            x = xp.reshape(x, (*(self._batch[axis] for axis in self._order), *core))
            x = xp.reshape(self._permuted(x, [self._order.index(axis) for axis in sorted(self._order)]), (-1,))
        return xp.reshape(x, (*self._batch, *core))

    def _permuted(self, x: Array, order: list[int]) -> Array:
        return x if order == sorted(order) else self._xp.permute_dims(x, (*order, *range(len(order), x.ndim)))
