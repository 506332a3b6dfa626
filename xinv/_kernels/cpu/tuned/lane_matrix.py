"""A matrix with a member in each lane, for the loops that pivot on it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.transpose import gather
from xinv._kernels.cpu.llvm.writer import INT, Pointer, Value, pointer_to
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox
from xinv._kernels.ir.numbers import Entry, joined


def swap_in_each_lane(vectors: Pointer, k: Value, others: list[Value]) -> None:
    for lane, other in enumerate(others):
        one, two = (Pointer((vectors + j).address, vectors.element.scalar) for j in (k, other))
        one[lane], two[lane] = two[lane], one[lane]


class Row:
    """Some columns may be held in registers, and are then out of date in memory."""

    def __init__(self, start: Cursor) -> None:
        self.start, self.held = start, dict[int | Value, Cursor]()

    def in_memory(self, j: int | Value) -> Cursor:
        return self.start + j * self.start.parts

    def place(self, j: int | Value) -> Cursor:
        return self.held.get(j) or self.in_memory(j)

    def __getitem__(self, j: int | Value) -> Entry:
        return self.place(j).load()

    def __setitem__(self, j: int | Value, entry: Entry) -> None:
        self.place(j)[0] = entry

    def gathered(self, columns: list[Value]) -> Entry:
        """From memory, with a column for each lane."""
        return joined(gather([part + j * self.start.parts for j in columns]) for part in self.start.each_part())

    def save(self) -> None:
        for j, register in self.held.items():
            self.in_memory(j)[0] = register.load()

    @contextmanager
    def holding(self, t: Toolbox, columns: range) -> Iterator[None]:
        self.held = {j: t.variable(self[j]) for j in columns}
        yield
        self.save()
        self.held = {}


class LaneMatrix:
    """The first argument, the column that each step chose, and the largest entry of any pivot column."""

    def __init__(self, t: Toolbox, n: int) -> None:
        self.t, self.n, self._start = t, n, t.array(0)[0]
        self.swaps, self.indices = (t.f.allocate(t.unit.as_integer, n) for _ in range(2))
        with t.along(0, n) as j:  # constants would take registers, or an instruction more than a load
            self.indices[j] = t.narrow(j).splat(t.lanes)
        self._growth = t.f.variable(t.f.constant(t.unit, 0))

    def __getitem__(self, i: int | Value) -> Row:
        return Row(self._start + i * (self.n * self.t.form.parts))

    def local_row(self) -> Row:
        return Row(Cursor(self.t.local(self.n).pointer, 1, self.t.form.parts))

    def noted(self, entry: Entry) -> Entry:
        self._growth.store(self.t.magnitude(entry).max(self._growth.load()))
        return entry

    def prefetch(self, turn: Value, turns: int) -> None:
        """Each turn asks for its share of the next block of matrices, so that memory is busy throughout."""
        t = self.t
        share = -(-(self.n**2) * t.lanes * t.form.parts // turns)
        for line in (pointer_to(t.form.real, t.record[Word.NEXT_RESULT]) + turn * share).lines(share):
            line.prefetch(level=2)

    def each_of(self, steps: range, first: Value, last: Value) -> Iterator[int]:
        """The body of the caller's loop is written for each step, and runs for those from first to last."""
        assert self.n < INT.bits  # a word has a bit for each step
        one = self.t.f.integer(1)
        wanted = (one << last) - (one << first)
        for k in steps:
            with self.t.f.when((wanted & (1 << k)) > 0):
                yield k

    def subtract(self, rows: list[Row], k: int | Value, weights: list[Entry], columns: Iterable[int]) -> None:
        pivot_row = self[k]
        for j in columns:
            factor = pivot_row[j]
            for row, weight in zip(rows, weights, strict=True):
                row[j] = self.t.fnma(weight, factor, row[j])

    def each_lane(self, integers: Pointer, i: int | Value) -> list[Value]:
        scalars = Pointer((integers + i).address, integers.element.scalar)
        return [scalars[lane].cast("zext", INT) for lane in range(self.t.lanes)]

    def positions(self) -> Pointer:
        """Where each column went in all the swaps. This uses up the indices."""
        with self.t.f.loop(1, self.n) as turn:
            swap_in_each_lane(self.indices, k := self.n - 1 - turn, self.each_lane(self.swaps, k))
        return self.indices

    def give_inverse(self) -> None:
        """The results of elimination: the rows in the order that undoes the swaps, and the growth."""
        t = self.t
        t.array(2)[0].pointer.store(self._growth.load())
        position, inverse, pitch = self.positions(), t.array(1)[0].pointer, self.n * t.form.parts
        with t.along(0, self.n) as i:
            sources = [self[place].start.pointer for place in self.each_lane(position, i)]
            for j in range(pitch):
                inverse[i * pitch + j] = gather([source + j for source in sources])
