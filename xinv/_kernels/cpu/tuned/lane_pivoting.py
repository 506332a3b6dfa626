"""Elimination and factorisation with a member in each lane, for one order.

Only the work on a row is unrolled, so the code stays in the processor's instruction cache. The columns before
the pivot need no exchange, so each stretch of steps has code of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from xinv._contract import DIVIDES_UP_TO
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.transpose import gather
from xinv._kernels.cpu.llvm.writer import INT, INT32, Module, Pointer, Type, Value, pointer_to
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, entry_point
from xinv._kernels.ir.numbers import Entry, joined

T = TypeVar("T")
_STRETCHES = 4


def _in_pairs(op: Callable[[T, T], T], values: Sequence[T]) -> T:
    """``reduce``, with a short chain of dependent instructions."""
    half = len(values) // 2
    return op(_in_pairs(op, values[:half]), _in_pairs(op, values[half:])) if half else values[0]


class _Row:
    def __init__(self, start: Cursor) -> None:
        self.start = start

    def __getitem__(self, j: int | Value) -> Entry:
        return self.start[j * self.start.parts]

    def __setitem__(self, j: int | Value, entry: Entry) -> None:
        self.start[j * self.start.parts] = entry


class _Step:
    """Step k, in the stretch from ``first`` on: finds the pivot, and brings it to column k."""

    def __init__(self, t: Toolbox, n: int, first: int, k: Value, row: _Row, masks: Pointer, swaps: Pointer) -> None:
        self.t, self.k, self.columns, self._masks = t, k, range(first, n), masks
        self.k_in_lanes = k.cast("sitofp", t.form.real).splat(t.lanes)

        def better(left: tuple[Value, Value], right: tuple[Value, Value]) -> tuple[Value, Value]:
            return right[0].max(left[0]), (left[0] < right[0]).choose(right[1], left[1])

        sizes = [t.magnitude(row[j]) for j in self.columns]
        used = self.columns[: _stretch(n) - 1]
        sizes[: len(used)] = [(self.k_in_lanes > j).choose(-1.0, x) for j, x in zip(used, sizes, strict=False)]
        self.chosen = _in_pairs(better, [(x, x.like(j)) for j, x in zip(self.columns, sizes, strict=True)])[1]
        for j in self.columns:
            masks[j] = self.chosen.equals(j).cast("sext", masks.element)
        swaps[k * t.lanes] = self.chosen.cast("fptosi", Type(INT32.element, t.lanes))
        self._places = _each_lane(t, swaps, k) if len(self.columns) > t.lanes else None

    def _is_chosen(self, j: int) -> Value:
        mask = self._masks[j]
        return mask if mask.type.bits == 1 else mask < 0

    def prefetch(self, i: Value, count: int) -> None:
        """Each row of each step asks for its share of a block of matrices, so that memory is busy throughout."""
        t, share = self.t, self.t.lanes * self.t.form.parts
        start = pointer_to(t.form.real, t.record[Word.NEXT_RESULT]) + (self.k * self.columns.stop + i) * share
        for line in start.lines(count * share):
            line.prefetch(level=2)

    def entry_chosen(self, row: _Row) -> Entry:
        if self._places:
            return _entry_at(row.start, [place * row.start.parts for place in self._places])
        entry = row[self.columns[0]]
        for j in self.columns[1:]:
            entry = self.t.select(self._is_chosen(j), row[j], entry)
        return entry

    def exchanged(self, row: _Row, j: int, displaced: Entry) -> Entry:
        """Entry j, once the entry that is ``displaced`` from column k has taken the chosen place."""
        return self.t.select(self._is_chosen(j), displaced, row[j]) if j in self.columns else row[j]

    def update(self, rows: list[_Row], weights: list[Entry], factors: _Row | None, columns: range) -> None:
        """Exchange, subtract the weights times the factors, and leave the weights in column k.

        Several rows share the loads of the factors and masks. A row may be given twice.
        """
        t, displaced = self.t, [row[self.k] for row in rows]
        for j in columns:
            entries = [self.exchanged(row, j, x) for row, x in zip(rows, displaced, strict=True)]
            factor = factors and factors[j]
            for row, weight, entry in zip(rows, weights, entries, strict=True):
                row[j] = t.fnma(weight, factor, entry) if factors else entry
        for row, weight in zip(rows, weights, strict=True):
            row[self.k] = weight


def _stretch(n: int) -> int:
    return max(-(-n // _STRETCHES), 2)


def _each_lane(t: Toolbox, integers: Pointer, i: Value) -> list[Value]:
    return [(integers + i * t.lanes)[lane].cast("zext", INT) for lane in range(t.lanes)]


def _positions(t: Toolbox, n: int, swaps: Pointer) -> Pointer:
    """Where each column went in all the swaps."""
    position = t.f.allocate(INT32, n * t.lanes)
    with t.along(0, n) as j:
        position[j * t.lanes] = j.cast("trunc", INT32).splat(t.lanes)
    with t.along(0, n) as turn:
        for lane, chosen in enumerate(_each_lane(t, swaps, k := n - 1 - turn)):
            mine, other = (position + i * t.lanes + lane for i in (k, chosen))
            mine[0], other[0] = other[0], mine[0]
    return position


def _entry_at(start: Cursor, offsets: list[Value]) -> Entry:
    return joined(gather([part + offset for offset in offsets]) for part in start.each_part())


def _steps(t: Toolbox, n: int, w: Cursor, swaps: Pointer) -> Iterator[_Step]:
    """The body of the caller's loop is written once for each stretch."""
    masks = t.f.allocate(Type("i1", t.lanes) if t.form.target.has_masks and t.lanes >= 8 else t.unit.as_integer, n)
    for first in range(0, n, _stretch(n)):
        with t.along(first, min(first + _stretch(n), n)) as k:
            yield _Step(t, n, first, k, _Row(w + k * (n * w.parts)), masks, swaps)


def _eliminate(t: Toolbox, n: int) -> None:
    (w, _), (inverse, _), growth = t.array(0), t.array(1), t.f.variable(t.f.constant(t.unit, 0))
    pitch, swaps = n * w.parts, t.f.allocate(INT32, n * t.lanes)
    pivot_row = _Row(Cursor(t.f.allocate(t.unit, pitch), 1, w.parts))
    for step in _steps(t, n, w, swaps):
        row = _Row(w + step.k * pitch)
        pivot, displaced = step.entry_chosen(row), row[step.k]
        reciprocal = t.div(1.0, pivot)
        growth.store(t.magnitude(pivot).max(growth.load()))
        # With a one for the pivot and zeros beside it, the pivot row takes the same step as all others.
        for j in range(n):
            pivot_row[j], row[j] = step.exchanged(row, j, displaced), t.constant(0.0)
            row[j] = step.exchanged(row, j, t.constant(1.0))
        together = min((4, 3, 2) if w.parts == 1 else (2,), key=lambda count: -n % count)
        with t.along(0, n, together) as i:
            rows = [_Row(w + (i + r if n % together == 0 else (i + r).min(n - 1)) * pitch) for r in range(together)]
            step.prefetch(i, together)
            column = list(map(step.entry_chosen, rows))
            # The one that stands in for the pivot is no part of the growth, but the balanced matrix has a larger.
            growth.store(_in_pairs(Value.max, list(map(t.magnitude, column))).max(growth.load()))
            step.update(rows, [t.mul(x, reciprocal) for x in column], pivot_row, range(n))
    t.array(2)[0].pointer.store(growth.load())
    position = _positions(t, n, swaps)
    with t.along(0, n) as i:
        sources, row = [place * pitch for place in _each_lane(t, position, i)], _Row(inverse + i * pitch)
        with t.along(0, n) as j:
            row[j] = _entry_at(w + j * w.parts, sources)


def _factorize(t: Toolbox, n: int, only_pivots: bool) -> None:
    (w, _), sign = t.array(0), t.f.variable(t.f.constant(t.unit, 1))
    pitch, upper = n * w.parts, _Row(Cursor(t.f.allocate(t.unit, n * w.parts), 1, w.parts))
    swaps = t.f.allocate(INT32, n * t.lanes)
    for step in _steps(t, n, w, swaps):
        k, row = step.k, _Row(w + step.k * pitch)
        pivot, displaced = step.entry_chosen(row), row[k]
        sign.store(step.chosen.equals(step.k_in_lanes).choose(sign.load(), -sign.load()))
        divide = t.over_pivot(pivot, n <= DIVIDES_UP_TO)
        for j in step.columns[1:]:
            later, entry = step.k_in_lanes < j, step.exchanged(row, j, displaced)
            upper[j] = quotient = t.select(later, divide(entry), t.constant(0.0))
            row[j] = t.select(later, quotient, entry)
        (_Row(t.array(1)[0]) if only_pivots else row)[k] = pivot
        for start, stop, factors in [(k + 1, t.f.integer(n), upper), (0, k, None)][: 1 if only_pivots else 2]:
            with t.f.loop(start, stop, 2) as i:
                rows = [_Row(w + r * pitch) for r in (i, (i + 1).min(stop - 1))]
                if factors:
                    step.prefetch(i, 2)
                step.update(rows, list(map(step.entry_chosen, rows)), factors, step.columns[1:])
    if not only_pivots:
        position = _positions(t, n, swaps)
        with t.along(0, n) as j:
            t.array(2)[0].pointer[j] = (position + j * t.lanes).load(t.lanes).cast("sitofp", t.unit)
    t.array(2 if only_pivots else 3)[0].pointer.store(sign.load())


def pivoting_module(name: str, n: int, form: Format) -> Module:
    module = Module()
    with entry_point(module, name, form, form.vector) as t:
        if name == "eliminate":
            _eliminate(t, n)
        else:
            _factorize(t, n, only_pivots=name == "pivots")
    return module
