"""A block of members in scratch memory: balancing and pivot search. It mirrors ``scaling`` and ``pivoting``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from xinv._kernels.cpu.ir import BYTE, INT, Function, Pointer, Type, Value
from xinv._kernels.cpu.numbers import Cursor, Format, Number, Numerics
from xinv._kernels.cpu.transpose import gather, read_runs

T = TypeVar("T")


def in_pairs(op: Callable[[T, T], T], values: Sequence[T]) -> T:
    """``reduce``, with a short chain of dependent instructions."""
    half = len(values) // 2
    return op(in_pairs(op, values[:half]), in_pairs(op, values[half:])) if half else values[0]


class Choice(NamedTuple):
    """A column for each lane: as a vector of integers, and as scalars."""

    vector: Value
    places: list[Value]


class Block(Numerics):
    """``w`` is the matrix that is worked on. The two spares have its shape, with a row to spare in each."""

    def __init__(self, f: Function, form: Format, n: int, memory: Value) -> None:
        super().__init__(f, form)
        self.n, self.vector, plane = n, Type(form.real.element, form.lanes), self._plane(n)
        starts = (Pointer(memory, self.vector) + i * plane * form.planes for i in range(3))
        self.w, *self.spares = (Cursor(start, plane, form.planes) for start in starts)
        self.lift, self.rows, self.columns = (f.allocate(self.vector, n) for _ in range(3))
        self.top, self.norm = f.allocate(self.vector), f.allocate(self.vector)
        self.free = f.allocate(self.vector.as_integer, n)  # all bits set for the columns that have no pivot yet

    @staticmethod
    def _plane(n: int) -> int:
        return n * (n + 1) + 1  # odd, so that the planes do not evict each other

    @classmethod
    def bytes_needed(cls, form: Format, n: int) -> int:
        return 3 * form.planes * cls._plane(n) * form.vector_bits // 8

    def along(self) -> Any:
        return self.f.loop(0, self.n, at_least_once=True)

    def zeros(self, count: int) -> list[Pointer]:
        return [self.f.variable(self.real(0.0, self.lanes)) for _ in range(count)]

    def local(self, count: int) -> Cursor:
        return Cursor(self.f.allocate(self.vector, count * self.form.planes), count, self.form.planes)

    def largest(self, totals: Sequence[Pointer]) -> Value:
        """Of sums that are not negative; infinite if any is NaN."""
        return in_pairs(Value.max, [total.load().min(math.inf) for total in totals])

    def member_rows(self, block: Pointer, rows: Sequence[Any]) -> list[Pointer]:
        """Where a row of each member begins in the caller's memory."""
        length = self.n * self.form.planes
        return [block + row * length + lane * self.n * length for lane, row in enumerate(rows)]

    def read_rows(self, block: Pointer, rows: Sequence[Any]) -> list[Number]:
        planes = self.form.planes
        scalars = read_runs(self.member_rows(block, rows), self.n * planes)
        return [Number(*scalars[start : start + planes]) for start in range(0, len(scalars), planes)]

    def prefetch(self, block: Pointer, step: Value) -> None:
        """Each of n steps asks for its share of a block of matrices, so that memory is busy throughout."""
        share = self.n * self.lanes * self.form.planes
        for line in (block + step * share).lines(share):
            line.prefetch()

    def balance(self, a: Pointer, raw: Cursor, rows_at: Callable[[Value], list[Value]] | None = None) -> None:
        """Read ``a`` into ``raw``, and balance it into ``w``, which may be the same."""
        n, lift = self.n, self.lift
        sizes = self.zeros(n)
        with self.along() as i:
            self.free[i], row = self.f.constant(self.free.element, -1), raw + i * n
            for j, x in enumerate(self.read_rows(a, rows_at(i) if rows_at else [i] * self.lanes)):
                row[j] = x
                self.accumulate(sizes[j], Value.max, x.magnitude())
        top = in_pairs(Value.max, [size.load() for size in sizes]).exponent()
        self.top.store(top)
        for j, size in enumerate(sizes):
            lift[j] = ((top - size.load().exponent()) * 0.5).intrinsic("floor").power()

        sizes = self.zeros(n)
        with self.along() as i:
            row = raw + i * n
            lifted = [row[j].magnitude() * lift[j] for j in range(n)]
            self.rows[i] = factor = self.unit_scale(in_pairs(Value.max, lifted))
            for size, entry in zip(sizes, lifted, strict=True):
                self.accumulate(size, Value.max, entry * factor)
        for j, size in enumerate(sizes):
            self.columns[j] = size.load().min(1.0).unit_scale()

        sums = self.zeros(n)
        with self.along() as i:
            source, row, factor = raw + i * n, self.w + i * n, self.rows[i]
            for j, total in enumerate(sums):
                row[j] = x = source[j] * lift[j] * factor * self.columns[j]
                self.accumulate(total, Value.__add__, self.plain_modulus(x))
        self.norm.store(self.largest(sums))

    def choose(self, row: Cursor, k: Value, first: int = 0) -> Choice:
        """The largest free entry from column ``first`` on. Column k is then no longer free.

        The column replaces the low bits of each size, so that one maximum finds both.
        """
        integers, low_bits = self.free.element, (1 << self.n.bit_length()) - 1
        keys = [
            (row[j].magnitude().cast("bitcast", integers) & ~low_bits | low_bits - j) & self.free[j]
            for j in range(first, self.n)
        ]
        best = in_pairs(Value.max, [key.cast("bitcast", self.vector) for key in keys])
        self.free[k] = self.f.constant(integers, 0)
        return self.choice(~best.cast("bitcast", integers) & low_bits)

    def choice(self, vector: Value) -> Choice:
        """With a NaN in the row no column may have won, and then any will do."""
        whole = vector.cast("trunc", Type("i32", self.lanes)).min(self.n - 1)
        return Choice(vector, [whole.lane(lane).cast("zext", INT) for lane in range(self.lanes)])

    def entry_at(self, row: Cursor, places: list[Value]) -> Number:
        return Number(*(gather([plane + place for place in places]) for plane in row.each_plane()))

    def report(self, ok: Value, ok_out: Pointer, result: Pointer, entries: int) -> None:
        """Store the flags, and fill the results of the members that failed with NaN."""
        f, size = self.f, entries * self.form.planes
        ok_out.store(ok.cast("zext", Type(BYTE.element, self.lanes)))
        with f.when((~ok).any(), rare=True), f.loop(0, self.lanes) as lane:
            member = result + lane * size
            with f.when(ok_out[lane].equals(0)), f.loop(0, size) as offset:
                member[offset] = math.nan
