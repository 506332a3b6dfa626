"""Elimination and factorisation with a member in each lane, for one order.

Stores are what a step costs, so a row takes many steps while its last columns stay in registers. On a first turn
it takes those of the rows above it, and becomes a pivot row. On a second it takes those of the rows below.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise

from xinv._contract import DIVIDES_UP_TO
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import Module, Pointer, Value
from xinv._kernels.cpu.tuned.lane_matrix import LaneMatrix, Row, swap_in_each_lane
from xinv._kernels.cpu.tuned.lane_tiles import eliminate_by_tiles
from xinv._kernels.cpu.tuned.toolbox import Toolbox, entry_point
from xinv._kernels.ir.numbers import Entry

_MOST_UNROLLED_IN_MEMORY, _STRETCHES = 8, 4
# Up to this order the search for a pivot, and the undoing of the swaps, are written out for each step.
_LONGEST_SHORT_ROW = 8


def _room(form: Format, parts: int) -> int:
    """How many entries the registers hold beside the operands of a step."""
    return (form.target.registers - 5 * parts) // parts


class _Matrix(LaneMatrix):
    def __init__(self, t: Toolbox, n: int) -> None:
        super().__init__(t, n)
        self.room = _room(t.form, t.form.parts)
        self.held = range(max(n - self.room, 0), n)
        self.is_short = n <= min(self.room, _LONGEST_SHORT_ROW)

    def exchange_held(self, row: Row, k: int | Value, entry: Entry) -> Entry:
        """Where step k chose a column in registers, move column k there and give what it held, and not ``entry``."""
        chosen, displaced = self.swaps[k], row[k]
        for j in reversed(self._held_after(k)):
            is_chosen, old = chosen.equals(self.indices[j]), row[j]
            entry, row[j] = self.t.select(is_chosen, old, entry), self.t.select(is_chosen, displaced, old)
        return entry

    def _held_after(self, k: int | Value) -> range:
        return range(max(k + 1, self.held.start), self.n) if isinstance(k, int) else self.held

    def _steps(self, first: Value, last: Value) -> Iterator[tuple[int | Value, int]]:
        """Each step, and a column that is known to come after it. Long rows share code, so that it stays cached."""
        rolled = self.held.start if self.held.start > _MOST_UNROLLED_IN_MEMORY else 0
        for start, stop in pairwise(sorted({rolled * i // _STRETCHES for i in range(_STRETCHES + 1)})):
            with self.t.f.loop(first.max(start), last.min(stop)) as k:
                yield k, stop
        yield from ((k, k + 1) for k in self.each_of(range(rolled, self.n), first, last))

    def take_steps(
        self, row: Row, first: Value, last: Value, weigh: Callable[[int | Value, Entry], Entry]
    ) -> Iterator[int | Value]:
        """On the columns after each pivot. Column k gets the weight of the pivot row, made from the entry there.

        The body of the caller's loop is written at the end of each step's code.
        """
        t = self.t

        def in_memory(j: int | Value) -> None:
            row[j] = t.fnma(weight, factors[j], t.select(chosen.equals(self.indices[j]), displaced, row[j]))

        for k, after in self._steps(first, last):
            chosen, displaced, factors = self.swaps[k], row[k], self[k]
            may_be_in_memory = isinstance(k, Value) or after < self.held.start
            entry = row.gathered(self.each_lane(self.swaps, k)) if may_be_in_memory else displaced
            row[k] = weight = weigh(k, self.exchange_held(row, k, entry))
            self.subtract([row], k, [weight], self._held_after(k))
            if isinstance(k, Value):
                with t.f.loop(k + 1, after) as j:
                    in_memory(j)
            for column in range(after, self.held.start):
                in_memory(column)
            yield k

    def columns_after(self, k: int | Value) -> Iterator[int | Value]:
        if isinstance(k, int):
            yield from range(k + 1, self.n)
        else:
            with self.t.f.loop(k + 1, self.n) as j:
                yield j

    def take_pivot(self, row: Row, k: int | Value) -> Entry:
        """Of row k: the first of the largest entries from column k on. The entry in column k takes its place."""
        t, displaced = self.t, row[k]
        pivot, best, chosen = map(t.variable, (displaced, t.magnitude(displaced), self.indices[k]))
        for j in self.columns_after(k):
            size = t.magnitude(entry := row[j])
            wins = best[0] < size
            pivot[0], chosen[0] = t.select(wins, entry, pivot[0]), wins.choose(self.indices[j], chosen[0])
            best[0] = size.max(best[0])
        self.swaps[k] = chosen[0]
        if row.held:
            self.exchange_held(row, k, displaced)
        else:
            for j in self.columns_after(k):
                row.place(j).store_blend(t.select(chosen[0].equals(self.indices[j]), displaced, row[j]))
        return pivot[0]

    def positions(self) -> Pointer:
        if not self.is_short:
            return super().positions()
        places = [self.indices[j] for j in range(self.n)]
        for k in reversed(range(self.n)):
            for j in self._held_after(k):
                is_chosen = self.swaps[k].equals(self.indices[j])
                places[k], places[j] = is_chosen.choose(places[j], places[k]), is_chosen.choose(places[k], places[j])
        for j, place in enumerate(places):
            self.indices[j] = place
        return self.indices


def _eliminate(t: Toolbox, n: int) -> None:
    w = _Matrix(t, n)
    reciprocals, weights = w.local_row(), w.local_row()

    def pivot_on(row: Row, k: int | Value) -> None:
        reciprocals[k] = t.div(1.0, w.noted(w.take_pivot(row, k)))
        row[k] = t.constant(-1.0)  # its own step, which opens the second turn, leaves the reciprocal there

    with t.along(0, 2 * n) as turn:
        is_first = turn < n
        i = is_first.choose(turn, turn - n)
        row, first, last = w[i], is_first.choose(t.f.integer(0), i + 1), is_first.choose(i, n)
        w.prefetch(turn, 2 * n)
        with row.holding(t, w.held):
            with t.f.when(~is_first):
                reciprocal = reciprocals[i]
                for j in range(n):
                    row[j] = t.fnma(reciprocal, row[j], t.constant(0.0))
            for k in w.take_steps(row, first, last, lambda k, entry: t.mul(w.noted(entry), reciprocals[k])):
                if isinstance(k, int):
                    w.subtract([row], k, [row[k]], range(w.held.start, k))
                if w.held.start:
                    weights[k] = row[k]
            if w.is_short:
                with t.f.when(is_first):
                    for k in w.each_of(w.held, i, i + 1):
                        pivot_on(row, k)
        # No pivot depends on the columns before it, so those in memory take their steps afterwards.
        for start in range(0, w.held.start, w.room):
            columns = range(start, min(start + w.room, w.held.start))
            with t.f.when(last > start), row.holding(t, columns):
                for k in w.each_of(columns[1:], first, last):
                    w.subtract([row], k, [weights[k]], range(start, k))
                with t.f.loop(first.max(columns.stop), last) as later:
                    w.subtract([row], later, [weights[later]], columns)
        if not w.is_short:
            with t.f.when(is_first):
                pivot_on(row, i)
    w.give_inverse()


def _factorize(t: Toolbox, n: int, only_pivots: bool) -> None:
    w, sign = _Matrix(t, n), t.f.variable(t.f.constant(t.unit, 1))
    with t.along(0, n) as i:
        w.prefetch(i, n)
        with (row := w[i]).holding(t, w.held):
            for _ in w.take_steps(row, t.f.integer(0), i, lambda _, entry: entry):
                pass
        (Row(t.array(1)[0]) if only_pivots else row)[i] = pivot = w.take_pivot(row, i)
        sign.store(w.swaps[i].equals(w.indices[i]).choose(sign.load(), -sign.load()))
        divide = t.over_pivot(pivot, n <= DIVIDES_UP_TO)
        with t.f.loop(i + 1, n) as j:
            row[j] = divide(row[j])
    if not only_pivots:
        with t.f.loop(1, w.held.start) as step:
            chosen = w.each_lane(w.swaps, step)
            with t.along(0, step) as i:
                for part in w[i].start.each_part():
                    swap_in_each_lane(part, step * t.form.parts, [j * t.form.parts for j in chosen])
        with t.f.loop(0, n - 2) as i, (row := w[i]).holding(t, w.held):
            for k in w.each_of(w.held[:-1], i + 1, t.f.integer(n)):
                row[k] = w.exchange_held(row, k, row[k])
        position = w.positions()
        with t.along(0, n) as j:
            t.array(2)[0].pointer[j] = position[j].cast("sitofp", t.unit)
    t.array(2 if only_pivots else 3)[0].pointer.store(sign.load())


def pivoting_module(name: str, n: int, form: Format) -> Module:
    module = Module()
    with entry_point(module, name, form, form.vector) as t:
        if name == "eliminate":
            # An exchange costs a store for each lane in memory, and two blends for each later column in registers.
            (eliminate_by_tiles if n >= _room(form, 1) + form.lanes else _eliminate)(t, n)
        else:
            _factorize(t, n, only_pivots=name == "pivots")
    return module
