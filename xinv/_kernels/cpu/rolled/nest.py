"""Emits one loop nest, with each scalar operation in the outermost loop that can hold it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from xinv._contract import Shape
from xinv._kernels.cpu.ir import INT, INT32, Function, Pointer, Type, Value
from xinv._kernels.cpu.rolled.arrays import Deferred, Index
from xinv._kernels.cpu.rolled.memory import Region, Scratch, Table, Vectors
from xinv._kernels.cpu.transpose import gather
from xinv._kernels.cpu.unrolled import OPERATIONS
from xinv._kernels.graph import Graph, Node, Scalar, is_flag
from xinv._kernels.scalars import Pair, parts


@dataclass
class Site:
    """What all the nests of one kernel share."""

    f: Function
    graph: Graph
    vectors: Vectors
    table: Table
    scratch: Scratch
    memory: Pointer
    regions: dict[Deferred, Region] = field(default_factory=dict)

    def region(self, array: Deferred) -> Region:
        if array not in self.regions:
            self.regions[array] = self.scratch.region(array.shape, 1 + (array.dtype == "value"))
        return self.regions[array]

    def start(self, region: Region) -> Pointer:
        return self.memory + self.scratch.offset(region)

    def load(self, place: Pointer) -> Value:
        return place.load(self.vectors.type.lanes)


class Nest:
    """Counters, sizes and addresses are integer nodes of the same graph as the entries."""

    def __init__(self, site: Site, shape: Shape) -> None:
        self._site, self._graph, self._shape = site, site.graph, shape
        self.index: Index = tuple(site.graph.append("counter") if size > 1 else 0 for size in shape)
        self._entries: dict[tuple[int, Index], Scalar] = {}
        self._values: dict[Node, Any] = {}
        self._counters: dict[Node, frozenset[Node]] = {c: frozenset([c]) for c in self.index if c}
        self._addresses: list[Node] = []
        self._vector_axis: int | None = None
        self._steps_along = [1] * len(shape)
        self._open: set[Node] = set()

    @property
    def work(self) -> float:
        """A rough count of instructions."""
        loops = [size for size in self._shape if size > 1]
        innermost = sum(len(self._counters_of(node)) == len(loops) for node in list(self._values))
        return len(self._values) + innermost * math.prod(loops) / math.prod(self._steps_along)

    def size(self, value: int, role: str = "size") -> Scalar:
        return value if value in (0, 1) else self._graph.apply("size", self._site.table.slot(value, role))

    def constant(self, value: float) -> Scalar:
        return self._graph.apply("constant", self._site.table.slot(value))

    def entry(self, array: Deferred, index: Index) -> Scalar:
        key = id(array), index
        if key not in self._entries:
            is_stored = array in self._site.regions
            self._entries[key] = self._read("load", array, index) if is_stored else self.compute(array, index)
        return self._entries[key]

    def compute(self, array: Deferred, index: Index) -> Scalar:
        if array.locate:
            return self.entry(array.sources[0], array.locate(self, index))
        assert array.rule
        return array.rule(self, index)

    def gather(self, array: Deferred, index: Index, axis: int, place: Scalar) -> Scalar:
        last = self.constant(array.shape[axis] - 1.0)
        offsets = self._graph.apply("offsets", place, last, self.stride(array, axis))
        return self._read("gather", array, (*index[:axis], 0, *index[axis + 1 :]), offsets)

    def _read(self, op: str, array: Deferred, index: Index, *more: Scalar) -> Scalar:
        addresses = self.addresses(array, index)
        self._addresses += addresses
        found = [self._graph.apply(op, address, *more) for address in addresses]
        if array.dtype == "flag":
            return self._graph.apply("has_sign", *found)
        return Pair(*found) if len(found) == 2 else found[0]

    def _steps(self, array: Deferred, index: Index) -> tuple[Region, list[Scalar]]:
        """The region behind a stored array or a view of one, and the offset of an entry along each axis."""
        while array not in self._site.regions:
            assert array.locate
            index, array = array.locate(self, index), array.sources[0]
        region, pairs = self._site.regions[array], zip(index, self._site.regions[array].strides, strict=True)
        return region, [self._graph.mul(i, self.size(stride, "stride")) for i, stride in pairs if stride]

    def addresses(self, array: Deferred, index: Index) -> list[Node]:
        """Of each part of an entry. The innermost counter is added last, so that the rest can be hoisted."""
        g, (region, steps) = self._graph, self._steps(array, index)
        steps.sort(key=lambda step: max(map(self.index.index, self._counters_of(step)), default=-1))
        real = g.apply("region", region)
        starts = [real, g.add(real, self.size(region.plane, "plane"))] if array.dtype == "value" else [real]
        return [reduce(g.add, steps, start) for start in starts]

    def stride(self, array: Deferred, axis: int) -> Scalar:
        g, origin = self._graph, (0,) * array.ndim
        moved = tuple(int(a == axis % array.ndim) for a in range(array.ndim))
        return g.sub(*(reduce(g.add, self._steps(array, index)[1], 0) for index in (moved, origin))) or 0

    def plane(self, array: Deferred) -> Scalar:
        return self.size(self._steps(array, (0,) * array.ndim)[0].plane, "plane")

    def _counters_of(self, x: Any) -> frozenset[Node]:
        if not isinstance(x, Node):
            return frozenset()
        if x not in self._counters:
            self._counters[x] = frozenset().union(*map(self._counters_of, x.args))
        return self._counters[x]

    def _slope(self, x: Scalar, axis: int | None) -> Scalar:
        """By how much an integer grows with the counter of an axis."""
        g = self._graph
        if axis is None or self.index[axis] not in self._counters_of(x):
            return 0
        if x.op == "counter":
            return 1
        if x.op == "min":
            return self._slope(x.args[0], axis)
        if x.op == "mul":
            return g.mul(self._slope(x.args[0], axis), x.args[1]) or g.mul(x.args[0], self._slope(x.args[1], axis))
        return {"add": g.add, "sub": g.sub}[x.op](*(self._slope(arg, axis) for arg in x.args))

    def vectorize(self, axes: Iterable[int]) -> int | None:
        """With vectors along rows: take that one of the axes along which the fewest loads have to jump."""
        if self._site.vectors.along_rows:
            choices = [axis for axis in axes if self._shape[axis] > 1]
            jumps = {a: sum(self._slope(x, a) not in (0, 1) for x in self._addresses) for a in choices}
            self._vector_axis = min(choices, key=jumps.__getitem__, default=None)
        if self._vector_axis is not None:
            self._steps_along[self._vector_axis] = self._site.vectors.step
        return self._vector_axis

    def together(self, axes: Iterable[int], count: int) -> list[Index]:
        """The indices for one turn, if the axis is taken ``count`` steps at a time. The last may repeat."""
        g, indices = self._graph, [self.index]
        for axis in axes:
            step = self._steps_along[axis]
            self._steps_along[axis] = step * count
            last = self.size((self._shape[axis] - 1) // step * step, "last")
            for turn in range(1, count):
                further = g.apply("min", g.add(self.index[axis], turn * step), last)
                indices.append((*self.index[:axis], further, *self.index[axis + 1 :]))
        return indices

    @contextmanager
    def loops(self, axes: Iterable[int], roots: Sequence[Scalar]) -> Iterator[None]:
        """Loop over the axes. What ``roots`` need is emitted as early as its counters allow."""
        site = self._site
        with ExitStack() as stack:
            for axis in (axis for axis in axes if self._shape[axis] > 1):
                self._hoist(roots, set())
                step, stop = self._steps_along[axis], self._extent(axis)
                self._values[self.index[axis]] = stack.enter_context(site.f.loop(0, stop, step, at_least_once=True))
                self._open.add(self.index[axis])
            yield

    def _extent(self, axis: int) -> Value:
        return self.value(self.size(self._shape[axis]))

    def _hoist(self, roots: Iterable[Scalar], seen: set[Node]) -> None:
        for node in roots:
            if isinstance(node, Node) and node not in seen:
                seen.add(node)
                if self._counters_of(node) <= self._open:
                    self.value(node)
                else:
                    slopes = [self._slope(node.args[0], self._vector_axis)] if node.op in ("load", "gather") else []
                    self._hoist([*node.args, *slopes], seen)

    def is_inside(self) -> Scalar:
        """Which lanes lie before the end of the row."""
        assert self._vector_axis is not None
        g, axis = self._graph, self._vector_axis
        return g.apply("lt", g.apply("number", self.index[axis]), self.constant(float(self._shape[axis])))

    def given(self, value: Value, flag: bool) -> Node:
        """A node for a value that was emitted by other means."""
        node = self._graph.append("given", flag=flag)
        self._values[node] = value
        return node

    def store(self, addresses: Sequence[Node], entry: Scalar) -> None:
        real = self._site.vectors.type
        for address, part in zip(addresses, parts(entry), strict=False):
            value = self.value(part)
            if is_flag(part):
                value = value.cast("sext", real.as_integer).cast("bitcast", real)
            self.value(address).store(value)

    def value(self, x: Scalar) -> Any:
        f, real = self._site.f, self._site.vectors.type
        if not isinstance(x, Node):
            return f.constant(Type("i1", real.lanes) if is_flag(x) else INT if isinstance(x, int) else real, x)
        if x not in self._values:
            special: Callable[..., Any] | None = getattr(self, f"_emit_{x.op}", None)
            self._values[x] = special(*x.args) if special else OPERATIONS[x.op](*map(self.value, x.args))
        return self._values[x]

    def _emit_size(self, slot: int) -> Value:
        return self._site.table.load(slot)

    def _emit_constant(self, slot: int) -> Value:
        real = self._site.vectors.type
        return self._site.table.load(slot, real.scalar).splat(real.lanes)

    def _emit_region(self, region: Region) -> Pointer:
        return self._site.start(region)

    def _emit_has_sign(self, stored: Node) -> Value:
        return self.value(stored).cast("bitcast", self._site.vectors.type.as_integer) < 0

    def _emit_number(self, counter: Scalar) -> Value:
        real = self._site.vectors.type
        first = self.value(counter).cast("sitofp", real.scalar).splat(real.lanes)
        moves = self._slope(counter, self._vector_axis)
        return first + self._site.f.constants(real.scalar, range(real.lanes)) if moves else first

    def _emit_position(self, number: Scalar, size: Scalar) -> Value:
        position = self.value(number).lane(0).cast("fptosi", INT)
        return (position < 0).choose(position + self.value(size), position)

    def _emit_offsets(self, place: Scalar, last: Scalar, stride: Scalar) -> list[Value]:
        """A member that has failed may ask for any place, so it is kept inside the array."""
        lanes = self._site.vectors.type.lanes
        whole = self.value(place).max(0.0).min(self.value(last)).cast("fptosi", Type(INT32.element, lanes))
        return [whole.lane(lane).cast("zext", INT) * self.value(stride) for lane in range(lanes)]

    def _emit_load(self, address: Node) -> Value:
        site, slope = self._site, self._slope(address, self._vector_axis)
        if slope == 1 or not site.vectors.along_rows:
            return site.load(self.value(address))
        if slope == 0:
            return self.value(address).load().splat(site.vectors.step)
        return Value.stack([place.load() for place in self._places_along_row(address)])

    def _emit_gather(self, address: Node, offsets: Node) -> Value:
        if self._site.vectors.along_rows:
            pairs = zip(self._places_along_row(address), self.value(offsets), strict=True)
            return Value.stack([place[offset] for place, offset in pairs])
        return gather([self.value(address) + offset for offset in self.value(offsets)])

    def _position_in(self, x: Node) -> Node:
        """The index along the vector axis that an address is made from."""
        assert self._vector_axis is not None
        counter = self.index[self._vector_axis]
        if x.op in ("counter", "min"):
            return x
        return self._position_in(next(arg for arg in x.args if counter in self._counters_of(arg)))

    def _places_along_row(self, address: Node) -> list[Pointer]:
        """One for each lane. Lanes past the end of the row repeat its last entry."""
        axis, lanes, first = self._vector_axis, self._site.vectors.step, self.value(address)
        slope = self._slope(address, axis)
        if axis is None or slope == 0:
            return [first] * lanes
        left = self._extent(axis) - 1 - self.value(self._position_in(address))
        return [first, *(first + left.min(lane) * self.value(slope) for lane in range(1, lanes))]
