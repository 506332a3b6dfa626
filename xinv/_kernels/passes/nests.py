"""The nests of loops that compute one stored node, with the nodes that are fused into them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from xinv._contract import DOUBLE, SINGLE, Kind
from xinv._kernels.ir.builder import Builder
from xinv._kernels.ir.functions import Floats, GpuFloats, Integers
from xinv._kernels.ir.graph import ZERO, Node
from xinv._kernels.ir.kinds import is_complex, scalar_type
from xinv._kernels.ir.loops import Access, Index, Region, Scalar, slope_of
from xinv._kernels.ir.numbers import Arithmetic, Entry, Pair, joined, parts, partwise
from xinv._kernels.ir.sizes import Size, Sizes, long_axes, product, total
from xinv._kernels.layouts import IN_ORDER_UP_TO, Layout

_NEUTRAL = {"add": ZERO, "dot": ZERO, "mul": 1.0, "max": -math.inf, "min": math.inf, "and": True, "or": False}
_NEUTRAL |= {"maximum": -math.inf, "minimum": math.inf}
_STRIP_ROWS, _TERMS_PER_FOLD = 16, 12
# Each term of a sum in order waits for the one before, so this many are taken side by side.
_SUMS_IN_ORDER = 4


def broadcast(index: Index, shape: Sizes) -> Index:
    return tuple(0 if size == 1 else i for i, size in zip(index[len(index) - len(shape) :], shape, strict=True))


class Nests:
    """A stored node has a region, or is a scalar."""

    def __init__(self, builder: Builder, layout: Layout) -> None:
        self.b, self.layout, self._floats = builder, layout, GpuFloats if layout.on_gpu else Floats
        self.arithmetic = self._floats(builder.op, builder.limits)
        self.regions: dict[Node, Region] = {}
        self.scalars: dict[Node, Entry] = {}
        self.in_step_loop = self.is_rare = False
        self._entries: dict[tuple[Node, Index], Entry] = {}

    def _arithmetic_of(self, kind: Kind) -> Arithmetic:
        if (type := scalar_type(kind)) in ("real", "flag"):
            return self.arithmetic

        def op(name: str, *args: Scalar) -> Scalar:
            return self.b.op(name, *(self.b.typed(type, x) for x in args))

        return Integers(op, type) if "int" in type else self._floats(op, SINGLE if type == "float32" else DOUBLE)

    def load(self, region: Region, index: Index, is_running_total: bool = False) -> Entry:
        return joined(self.b.load(Access(region, part, is_running_total), index) for part in range(region.parts))

    def store(self, region: Region, index: Index, entry: Entry) -> None:
        for part, scalar in enumerate(parts(entry, region.parts)):
            scalar = self.b.typed(scalar_type(region.kind), scalar)
            self.b.append("store", scalar, *index, attribute=Access(region, part))

    def scalar(self, node: Node) -> Entry:
        self._entries.clear()
        return self._entry(node, (0,) * len(node.shape))

    def _entry(self, node: Node, index: Index) -> Entry:
        if node in self.scalars:
            return self.scalars[node]
        key = node, (index := broadcast(index, node.shape))
        if key not in self._entries:
            entry = self.load(self.regions[node], index) if node in self.regions else self._compute(node, index)
            is_slice = node.op == "view" and node not in self.regions and node.kind != "flag"
            if is_slice and not (self.in_step_loop or self.layout.on_gpu):
                entry = self._without_neighbours(node, index, entry)
            self._entries[key] = Pair(*parts(entry)) if is_complex(node.kind) else entry
        return self._entries[key]

    def _without_neighbours(self, view: Node, index: Index, entry: Entry) -> Entry:
        """Lanes past the end of a slice hold other entries, with which arithmetic might be slow from underflow."""
        for pick, size in zip(view.attribute, view.args[0].shape, strict=True):
            if pick.axis is not None and slope_of(index[pick.axis]) and size not in (1, view.shape[pick.axis]):
                entry = self.arithmetic.select(
                    self.b.pure("inside", index[pick.axis], view.shape[pick.axis]), entry, 0.0
                )
        return entry

    def _compute(self, node: Node, index: Index) -> Entry:
        b = self.b
        if node.op == "constant":
            return self._constant(node.attribute, node.kind)
        if node.op == "iota":
            return b.counted(index[0])
        if node.op == "convert":
            return self._converted(self._entry(node.args[0], index), node.args[0].kind, node.kind)
        if node.op == "index":
            pairs = zip(node.args[1:], node.args[0].shape, strict=False)
            chosen = [b.pure("place", b.convert("real", self._entry(x, index)), size) for x, size in pairs]
            return self._entry(node.args[0], (*chosen, *index))
        if node.op == "view":
            return self._entry(node.args[0], self.in_source(node, index))
        if node.op == "gather":
            (source, places), axis = node.args, node.attribute
            place = b.pure("place", self._entry(places, index), source.shape[axis])
            return self._entry(source, (*index[:axis], place, *index[axis + 1 :]))
        arithmetic = self._arithmetic_of(node.args[node.op == "select"].kind)
        return arithmetic.apply(node.op, *(self._entry(x, index) for x in node.args))

    def _converted(self, x: Entry, source: Kind, target: Kind) -> Entry:
        type = scalar_type(target)
        x = partwise(lambda part: self.b.convert(type, self.b.typed(scalar_type(source), part)), x)
        return Pair(x, self.b.typed(type, 0.0)) if is_complex(target) and not is_complex(source) else x

    def _constant(self, x: Any, kind: Kind) -> Entry:
        if isinstance(x, complex):
            return Pair(self._constant(x.real, kind), self._constant(x.imag, kind))
        if (type := scalar_type(kind)) not in ("real", "flag"):
            return self.b.typed(type, x)
        number = x if x is ZERO else self.b.number(x)
        return self.b.op("lt", 0.0, number) if kind == "flag" else number

    def fill_each(self, region: Region, node: Node) -> None:
        """Without loops: a table of constants, or an arrangement of the entries of other nodes."""
        self._entries.clear()
        if node.op == "table":
            entries = [self._constant(x, node.kind) for x in node.attribute.values.ravel().tolist()]
        else:
            origins = node.attribute.origins([x.lengths for x in node.args])
            entries = [self._entry(node.args[number], index) for number, index in origins]
        for index, entry in zip(np.ndindex(node.lengths), entries, strict=True):
            self.store(region, index, entry)

    def in_source(self, view: Node, index: Index) -> Index:
        source, positions, places = view.args[0], iter(view.args[1:]), []
        for (axis, start, step), size in zip(view.attribute, source.shape, strict=True):
            if start is None:
                start = self.b.pure("position", self._entry(next(positions), ()), size)
            places.append(start if axis is None else self.b.shift(start, step, index[axis]))
        return broadcast(tuple(places), source.shape)

    @contextmanager
    def loops(
        self,
        shape: Sizes,
        axes: Iterable[int],
        across: int | None = None,
        paired: Sequence[int] = (),
        within: Sequence[Index] = (),
        together: int = 1,
    ) -> Iterator[list[Index]]:
        """Over the axes, one of which may go ``across`` the lanes. Gives the indices for one turn.

        Inside a method's loops, where the time goes, a ``paired`` axis is taken two steps at a time, which
        share their loads and hide each other's latency. The last step may then come twice. ``together``
        asks for that, with so many steps, anywhere.
        """
        b, indices = self.b, list(within) or [(0,) * len(shape)]
        with ExitStack() as stack:
            for axis in axes:
                in_pairs = self.in_step_loop and self.layout.has_open_sizes and not self.layout.on_gpu
                steps = max(together, 1 + in_pairs) if axis in paired and not self.is_rare else 1
                places = [stack.enter_context(b.loop(shape[axis], steps, axis == across))]
                places += [b.pure("clamp", b.shift(r, 1, places[0]), shape[axis]) for r in range(1, steps)]
                indices = [(*index[:axis], place, *index[axis + 1 :]) for index in indices for place in places]
            self._entries.clear()
            yield indices

    @contextmanager
    def _in_bands(self, shape: Sizes, down: int, across: int) -> Iterator[list[Index]]:
        """A few rows at a time, so that a transposed source is read in whole cache lines."""
        b = self.b
        with b.loop(shape[down], _STRIP_ROWS) as first:
            rows = b.pure("clamp", b.shift(shape[down], -1, first), _STRIP_ROWS + 1)
            with self.loops(shape, [across], across) as (index,), b.loop(rows) as i:
                yield [(*index[:down], b.shift(first, 1, i), *index[down + 1 :])]

    def fill(self, region: Region, node: Node, axis: int = 0, start: Size = 0) -> None:
        """Compute the node into the region, from ``start`` on along ``axis``."""
        axes = long_axes(node.shape)
        free = axes if self.layout.on_gpu else region.axes  # threads need no contiguous row
        across = free[-1] if self.layout.along_rows and free else None
        is_transposed = len(axes) == 2 and across == axes[1] and not self.layout.on_gpu and self._jumps(node, axes[1])
        nest = self._in_bands(node.shape, *axes) if is_transposed else self.loops(node.shape, axes, across, axes[-2:-1])
        with nest as indices:
            for index, entry in [(index, self._entry(node, index)) for index in indices]:
                place = [self.b.shift(start if a == axis else 0, 1, i) for a, i in enumerate(index)]
                self.store(region, tuple(place), entry)

    def reduce(self, region: Region, node: Node) -> None:
        b, (op, axis, length) = self.b, node.attribute
        kept = [a for a in long_axes(node.whole_shape) if a != axis]
        if not self.layout.along_rows or length == 1:
            self._reduce_each(region, node, kept, None)
        elif self.layout.on_gpu:
            self._reduce_each(region, node, kept, self._axis_for_threads(node, kept))
        elif kept and op != "argmax" and self._jumps(node, kept[-1]) <= self._jumps(node, axis):
            self._reduce_side_by_side(region, node, kept, kept[-1])
        elif op == "mul":
            self._reduce_each(region, node, kept, None)
        elif op not in ("add", "dot") or node.kind == "index":  # any order will do
            self._reduce_each(region, node, kept, axis)
        elif not kept and not self.in_step_loop:
            self._reduce_each(region, node, kept, None)
        else:
            is_short = b.op("le", b.number(length), float(IN_ORDER_UP_TO))
            with b.block("if", is_short, False):
                self._reduce_each(region, node, kept, None, together=_SUMS_IN_ORDER)
            with b.block("if", b.op("not", is_short), False):
                self._reduce_each(region, node, kept, axis)

    @staticmethod
    def _axis_for_threads(node: Node, kept: list[int]) -> int | None:
        """Combining the lanes costs as much as several terms do, so it is left for few and long reductions."""
        op, axis, length = node.attribute
        count = product(*node.shape)
        is_long = isinstance(count, int) and isinstance(length, int) and length >= _TERMS_PER_FOLD * count
        if op != "mul" and (not kept or is_long):
            return axis
        return kept[-1] if kept else None

    def _jumps(self, node: Node, axis: int) -> int:
        """How many loads would not be contiguous, if vectors ran along this axis of the node's operands."""
        if node in self.regions:
            return int(axis != self.regions[node].axes[-1])
        if node.op == "view":
            moving = [(node.args[0], own) for own, pick in enumerate(node.attribute) if pick.axis == axis]
        else:
            ndim = len(node.shape) + (node.op == "reduce")
            moving = [(x, axis - ndim + len(x.shape)) for x in node.args]
        return sum(self._jumps(x, own) for x, own in moving if own >= 0 and x.shape[own] != 1)

    def _combine(self, node: Node, so_far: Entry, index: Index) -> Entry:
        op, terms = node.attribute.op, [self._entry(x, index) for x in node.args]
        name, *args = ("fma", *terms, so_far) if op == "dot" else (op, so_far, *terms)
        return self._arithmetic_of(node.kind).apply(name, *args)

    def _reduce_side_by_side(self, region: Region, node: Node, kept: list[int], across: int) -> None:
        """Down a strip of a few rows at a time, so that memory is read nearly in the order in which it lies."""
        b, shape, (op, axis, length) = self.b, node.whole_shape, node.attribute
        with self.loops(shape, kept[:-1]) as within, b.loop(length, _STRIP_ROWS) as first:
            rows, is_first = (
                b.pure("clamp", b.shift(length, -1, first), _STRIP_ROWS + 1),
                b.op("eq", b.counted(first), 0.0),
            )
            with self.loops(shape, [across], across, within=within) as (index,):
                place, variable = index[:axis] + index[axis + 1 :], Region((), node.kind)
                before = self.load(region, place, is_running_total=True)
                self.store(variable, (), self.arithmetic.select(is_first, _NEUTRAL[op], before))
                with b.loop(rows) as i:
                    row = (*index[:axis], b.shift(first, 1, i), *index[axis + 1 :])
                    self.store(variable, (), self._combine(node, self.load(variable, (), is_running_total=True), row))
                self.store(region, place, self.load(variable, (), is_running_total=True))

    def _reduce_each(self, region: Region, node: Node, kept: list[int], across: int | None, together: int = 1) -> None:
        op, axis, _ = node.attribute
        with self.loops(node.whole_shape, kept, across, kept[-1:], together=together) as indices:
            if op == "argmax":
                totals = (self._search_lanes if across == axis else self._search)(node, indices)
            elif op in ("add", "dot") and across != axis and self.layout.on_gpu and self.layout.has_open_sizes:
                totals = [self._sum_in_strips(node, index) for index in indices]
            else:
                fold = {"dot": "add"}.get(op, op) if across == axis else None
                totals = self._along(node, indices, [_NEUTRAL[op]], lambda x, i: [self._combine(node, x[0], i)], fold)
            for index, entry in zip(indices, totals, strict=True):
                self.store(region, index[:axis] + index[axis + 1 :], entry)

    def _sum_in_strips(self, node: Node, index: Index) -> Entry:
        """One thread may have thousands of terms, and their rounding errors add up less in two levels."""
        b, (_, axis, length) = self.b, node.attribute
        whole, strip = Region((), node.kind), Region((), node.kind)
        self.store(whole, (), ZERO)
        with b.loop(length, _STRIP_ROWS) as first:
            self.store(strip, (), ZERO)
            with b.loop(b.pure("clamp", b.shift(length, -1, first), _STRIP_ROWS + 1)) as i:
                self._entries.clear()
                term = (*index[:axis], b.shift(first, 1, i), *index[axis + 1 :])
                self.store(strip, (), self._combine(node, self.load(strip, (), is_running_total=True), term))
            both = [self.load(x, (), is_running_total=True) for x in (whole, strip)]
            self.store(whole, (), self._arithmetic_of(node.kind).apply("add", *both))
        return self.load(whole, (), is_running_total=True)

    def _along(
        self,
        node: Node,
        within: list[Index],
        start: list[Entry],
        step: Callable[[list[Entry], Index], list[Entry]],
        fold: str | None,
    ) -> list[Entry]:
        """Carry a state along the reduced axis for each index, and give its first entry.

        With ``fold`` the axis goes across the lanes, which that op then combines.
        """
        b, (_, axis, length) = self.b, node.attribute
        states = [[Region((), "flag" if isinstance(x, bool) else node.kind) for x in start] for _ in within]
        for state in states:
            for variable, first in zip(state, start, strict=True):
                self.store(variable, (), first)
        with self.loops(node.whole_shape, [axis], axis if fold else None, within=within) as indices:
            for state, index in zip(states, indices, strict=True):
                before = [self.load(variable, (), is_running_total=True) for variable in state]
                for variable, old, new in zip(state, before, step(before, index), strict=True):
                    if fold:
                        new = self.arithmetic.select(b.pure("inside", index[axis], length), new, old)
                    self.store(variable, (), new)
        totals = [self.load(state[0], (), is_running_total=True) for state in states]
        return [self._across_lanes(fold, x) for x in totals] if fold else totals

    def _across_lanes(self, op: str, x: Entry) -> Entry:
        return joined(self.b.fold(op, part) for part in (x if isinstance(x, Pair) else [x]))

    def _search(self, node: Node, within: list[Index]) -> list[Scalar]:
        op, axis = self.b.op, node.attribute.axis

        def step(state: list[Scalar], index: Index) -> list[Scalar]:
            (place, best, found), (size, allowed) = state, (self._entry(x, index) for x in node.args)
            wins = op("and", allowed, op("or", op("not", found), op("lt", best, size)))
            larger = op("select", found, op("max", size, best), size)
            counter = self.b.counted(index[axis])
            return [op("select", wins, counter, place), op("select", allowed, larger, best), op("or", found, allowed)]

        return self._along(node, within, [0.0, 0.0, False], step, None)

    def _search_lanes(self, node: Node, within: list[Index]) -> list[Scalar]:
        """First the largest size, and then the first place that has it."""
        b, (_, axis, length) = self.b, node.attribute

        def size(index: Index) -> Scalar:
            return b.op("select", self._entry(node.args[1], index), self._entry(node.args[0], index), -math.inf)

        def place(row: Index) -> Scalar:
            (best,) = self._along(node, [row], [-math.inf], lambda x, i: [b.op("max", x[0], size(i))], "max")

            def step(state: list[Scalar], index: Index) -> list[Scalar]:
                earlier = b.op("min", state[0], b.counted(index[axis]))
                return [b.op("select", b.op("le", best, size(index)), earlier, state[0])]

            return self._along(node, [row], [b.number(total([length, -1]))], step, "min")[0]

        return list(map(place, within))
