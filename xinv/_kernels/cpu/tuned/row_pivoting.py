"""Elimination and factorisation with vectors along rows, for any order.

Both go through panels of rows, which threads can share, and halve a panel until only a few rows are left.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from xinv._contract import DIVIDES_UP_TO
from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import INT, Module, Value, pointer_to, round_up
from xinv._kernels.cpu.tuned.product import PANEL, TILE, Factor, subtract_product
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, define, entry_point, subroutine
from xinv._kernels.ir.numbers import Entry, partwise
from xinv._kernels.layouts import ELIMINATES_IN_ORDER_UP_TO, IN_ORDER_UP_TO

_SWAPS, _GROWTH, _STEP = range(Word.SPARE, Word.SPARE + 3)
_ROWS_AT_ONCE = 64  # bounds the weights, which live on the stack


class _Matrix:
    """The first argument, padded with zeros to whole blocks, and what is noted of each step."""

    def __init__(self, t: Toolbox) -> None:
        self.t, (self.start, shape) = t, t.array(0)
        self.n, self.pitch = shape.rows, shape.row_step
        self.swaps = pointer_to(INT, t.record[_SWAPS])
        # One for each panel of rows, so that threads do not share one.
        self._growth = pointer_to(t.form.real, t.record[_GROWTH])

    def row(self, i: Value) -> Cursor:
        return self.start + i * self.pitch

    def across(self, start: Any = 0) -> Any:
        """Over the vectors of a row, from an aligned column."""
        return self.t.along(start, self.n, self.t.lanes)

    def narrow(self, x: Value) -> Value:
        return x.cast("trunc", self.t.form.real.as_integer)

    def index(self, j: Value, lanes: int = 0) -> Value:
        return self.t.f.ramp(self.t.form.real.as_integer, lanes or self.t.lanes) + self.narrow(j)

    def note_growth(self, row: Value, size: Value) -> None:
        place = self._growth + row // PANEL
        place.store(size.max(place.load()))

    def choose_pivot(self, k: Value) -> Value:
        """The first column of the largest entry from k on. Sizes compare as integers, which is faster."""
        t, integers, row = self.t, self.t.form.vector.as_integer, self.row(k)
        best, place = (t.f.variable(t.f.constant(integers, x)) for x in (-1, 0))
        with self.across(k & -t.lanes) as j:
            index, size = self.index(j), t.magnitude((row + j).load(t.lanes)).cast("bitcast", integers)
            wins = (index >= self.narrow(k)) & (size > best.load())
            best[0], place[0] = wins.choose(size, best.load()), wins.choose(index, place.load())
        # A NaN can spread to the padding and win there.
        found = best.load().equals(best.load().fold(Value.max)).choose(place.load(), self.narrow(self.n - 1))
        self.swaps[k] = chosen = found.fold(Value.min).cast("zext", INT).min(self.n - 1).max(k)
        # Each step asks for one row of what is needed next, if the cache can hold that until then.
        length = self.n * t.form.parts
        with t.f.when(self.n <= PANEL), t.along(k * length, k * length + length, 512 // t.form.real.bits) as j:
            for word in (Word.NEXT_OPERAND, Word.NEXT_RESULT):
                (pointer_to(t.form.real, t.record[word]) + j).prefetch()
        return chosen


def _begin(t: Toolbox) -> _Matrix:
    n = t.array(0)[1].rows
    swaps, growth = t.f.allocate(INT, n), t.f.allocate(t.form.real, n // PANEL + 1)
    t.record[_SWAPS], t.record[_GROWTH] = swaps.as_integer(), growth.as_integer()
    with t.along(0, n // PANEL + 1) as panel:
        growth[panel] = 0.0
    _clear_padding(t)
    return _Matrix(t)


@subroutine
def _clear_padding(t: Toolbox) -> None:
    w = _Matrix(t)
    width = round_up(w.n, t.form.block)
    with t.f.when(width > w.n), t.along(0, width) as i:
        length = (i < w.n).choose(w.n, 0)
        with t.along(length & -t.lanes, width, t.lanes) as j:
            w.row(i)[j] = t.select(w.index(j) < w.narrow(length), (w.row(i) + j).load(t.lanes), t.constant(0.0))


def _in_panels(t: Toolbox, take_steps: Callable[..., None], task: Callable[..., None]) -> None:
    n = _Matrix(t).n
    take_steps(t, 0, n.min(PANEL))
    with t.f.when(n > PANEL), t.along(0, n, PANEL) as step:
        t.record[_STEP] = step
        team.share(t.record[Word.TEAM], define(t, task, 0), t.record, (n - 1) // PANEL)
    with t.f.when(team.is_stopped(t.record[Word.TEAM]), rare=True):
        t.f.leave()


def _panel_task(t: Toolbox, number: Value, take_steps: Callable[..., None], apply_steps: Callable[..., None]) -> None:
    """Apply a panel's steps to another. The next panel then takes its own, and need not wait for the others."""
    n, step = _Matrix(t).n, t.record[_STEP]
    row = step + (number + 1) * PANEL
    row = (row < n).choose(row, row - round_up(n, PANEL))
    apply_steps(t, step, (step + PANEL).min(n), row, (row + PANEL).min(n))
    with t.f.when(row.equals(step + PANEL)):
        take_steps(t, row, (row + PANEL).min(n))


def _halve(
    t: Toolbox, first: Value, last: Value, block: int, take_steps: Callable[..., None], apply_steps: Callable[..., None]
) -> None:
    """If there are many rows: each half in turn, applied to the other."""
    with t.f.when(last - first > block):
        middle = first + round_up((last - first) >> 1, block)
        take_steps(t, first, middle)
        apply_steps(t, first, middle, middle, last)
        take_steps(t, middle, last)
        apply_steps(t, middle, last, first, middle)
        t.f.leave()


def _eliminate_in_order(w: _Matrix) -> None:
    t, lanes = w.t, w.t.lanes
    pivot_row = t.local(round_up(ELIMINATES_IN_ORDER_UP_TO[t.form.dtype], t.form.block))
    growth = t.f.variable(t.f.constant(t.form.real, 0))
    with t.along(0, w.n) as k:
        row, chosen = w.row(k), w.choose_pivot(k)
        reciprocal, displaced = t.div(1.0, row[chosen]), row[k]
        growth.store(t.magnitude(row[chosen]).max(growth.load()))
        # With a one for the pivot and zeros beside it, the pivot row takes the same step as all others.
        with w.across() as j:
            is_chosen = w.index(j).equals(w.narrow(chosen))
            pivot_row[j] = t.select(is_chosen, displaced, (row + j).load(lanes))
            row[j] = t.select(is_chosen, t.constant(1.0), t.constant(0.0))
        with t.along(0, w.n, 2) as i:
            rows = [w.row(i), w.row(i + 1)]
            weights, moved = [t.spread(t.mul(x[chosen], reciprocal)) for x in rows], [t.spread(x[k]) for x in rows]
            growth.store(Value.max(*(t.magnitude(x[chosen]) for x in rows)).max(growth.load()))
            with w.across() as j:
                is_chosen, is_k = (w.index(j).equals(w.narrow(x)) for x in (chosen, k))
                for row, weight, old in zip(rows, weights, moved, strict=True):
                    entries = t.select(is_chosen, old, (row + j).load(lanes))
                    row[j] = t.select(is_k, weight, t.fnma(weight, (pivot_row + j).load(lanes), entries))
    w.note_growth(t.f.integer(0), growth.load())


def _take_pivot_column(t: Toolbox, row: Cursor, k: Value, chosen: Value) -> Entry:
    """Swap the two entries, return the one that lands in column k, and leave zero there."""
    weight, row[chosen] = row[chosen], row[k]
    row[k] = t.constant(0.0, 0)
    return weight


@subroutine
def _project(t: Toolbox, first: Value, last: Value) -> None:
    """Take steps first to last on those rows alone."""
    _halve(t, first, last, TILE, _project, _apply_projections)
    w, growth = _Matrix(t), t.f.variable(t.f.constant(t.form.real, 0))
    rows = [w.row(first + i) for i in range(TILE)]
    with t.along(first, last) as k:
        pivot_row, chosen = w.row(k), w.choose_pivot(k)
        scale = t.spread(t.div(-1.0, pivot_row[chosen]))
        weights = [_take_pivot_column(t, row, k, chosen) for row in rows]
        for weight in weights:
            growth.store(t.magnitude(weight).max(growth.load()))
        weights, pivot_row[k] = list(map(t.spread, weights)), t.constant(-1.0, 0)
        with w.across() as j:
            step = t.mul((pivot_row + j).load(t.lanes), scale)
            for row, weight in zip(rows, weights, strict=True):
                row[j] = t.fma(weight, step, (row + j).load(t.lanes))
            pivot_row[j] = step
    w.note_growth(first, growth.load())


@subroutine
def _apply_projections(t: Toolbox, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
    """Apply the finished steps first to last to other rows, all in one product."""
    w, depth, weights = _Matrix(t), last - first, t.local(_ROWS_AT_ONCE // t.form.parts * PANEL)
    growth = t.f.variable(t.real(t.constant(0.0, TILE)))
    with t.along(row_start, row_stop, _ROWS_AT_ONCE // t.form.parts) as start:
        count = round_up((row_stop - start).min(_ROWS_AT_ONCE // t.form.parts), TILE)
        with t.along(0, count, TILE) as i:
            rows = [w.row(start + i + r) for r in range(TILE)]
            with t.along(0, depth) as d:
                chosen = w.swaps[first + d]
                taken = [_take_pivot_column(t, row, first + d, chosen) for row in rows]
                column = partwise(lambda *scalars: Value.stack(scalars), *taken)
                weights[i * depth + d * TILE] = t.apply("neg", column)
                growth.store(t.magnitude(column).max(growth.load()))
        subtract_product(
            t, w.row(start), Factor(weights, depth, 1, TILE), w.row(first), w.pitch, count, depth, w.n, None
        )
    w.note_growth(row_start, growth.load().fold(Value.max))


def _projection_task(t: Toolbox, number: Value) -> None:
    _panel_task(t, number, _project, _apply_projections)


def _eliminate(t: Toolbox) -> None:
    w, f = _begin(t), t.f
    is_short = w.n <= ELIMINATES_IN_ORDER_UP_TO[t.form.dtype]
    with f.when(is_short):
        _eliminate_in_order(w)
    with f.when(~is_short):
        _in_panels(t, _project, _projection_task)
    growth = f.variable(f.constant(t.form.real, 0))
    with t.along(0, w.n) as turn:
        k = w.n - 1 - turn
        growth.store(pointer_to(t.form.real, t.record[_GROWTH])[k // PANEL].max(growth.load()))
        one, other = w.row(k), w.row(w.swaps[k])
        with w.across() as j:
            one[j], other[j] = (other + j).load(t.lanes), (one + j).load(t.lanes)
    t.array(2)[0].pointer.store(growth.load().splat(t.lanes))


@subroutine
def _split(t: Toolbox, first: Value, last: Value) -> None:
    """Take steps first to last on those rows alone."""
    _halve(t, first, last, t.form.block, _split, _apply_splits)
    w, lanes = _Matrix(t), t.lanes
    with t.along(first, last) as k:
        pivot_row, chosen = w.row(k), w.choose_pivot(k)
        multiply, divide = (t.over_pivot(pivot_row[chosen], divides) for divides in (False, True))
        with t.along(first, last) as i:
            w.row(i)[k], w.row(i)[chosen] = w.row(i)[chosen], w.row(i)[k]
        with w.across(k & -lanes) as j:
            later, old = w.index(j) > w.narrow(k), (pivot_row + j).load(lanes)
            quotient = t.variable(multiply(old))
            with t.f.when(w.n <= DIVIDES_UP_TO):
                quotient[0] = divide(old)
            step = t.select(later, quotient.load(), t.constant(0.0))
            pivot_row[j] = t.select(later, step, old)
            with t.f.loop(k + 1, last) as i:
                w.row(i)[j] = t.fnma(w.row(i)[k], step, (w.row(i) + j).load(lanes))


@subroutine
def _apply_splits(t: Toolbox, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
    """Apply the finished steps first to last to other rows. Earlier rows only take the swaps."""
    w, count = _Matrix(t), round_up(row_stop - row_start, TILE)
    with t.along(0, count, TILE) as i:
        rows = [w.row(row_start + i + r) for r in range(TILE)]
        with t.along(first, last) as k:
            chosen = w.swaps[k]
            for row in rows:
                row[k], row[chosen] = row[chosen], row[k]
    with t.f.when(row_start >= last):
        _divide_by_upper(t, first, last, row_start, count)
        _subtract_steps(w, first, last, row_start, count, w.n)


def _subtract_steps(w: _Matrix, first: Value, last: Value, row_start: Value, count: Value, column_stop: Value) -> None:
    rows, sizes = w.row(row_start), (count, last - first, column_stop - last)
    lower = Factor(rows + first, w.pitch, w.pitch, 1)
    subtract_product(w.t, rows + last, lower, w.row(first) + last, w.pitch, *sizes, w.n <= IN_ORDER_UP_TO)


@subroutine
def _divide_by_upper(t: Toolbox, first: Value, last: Value, row_start: Value, count: Value) -> None:
    """Turn columns first to last of the given rows into those of L."""
    block, w = t.form.block, _Matrix(t)
    with t.f.when(last - first > block):
        middle = first + round_up((last - first) >> 1, block)
        _divide_by_upper(t, first, middle, row_start, count)
        _subtract_steps(w, first, middle, row_start, count, last)
        _divide_by_upper(t, middle, last, row_start, count)
        t.f.leave()
    index, zero = t.f.ramp(t.form.real.as_integer, block), t.constant(0.0, block)
    upper = [t.select(index > r, (w.row(first + r) + first).load(block), zero) for r in range(block - 1)]
    with t.along(row_start, row_start + count) as i:
        x = (w.row(i) + first).load(block)
        for r, row in enumerate(upper):
            x = t.fnma(partwise(lambda part, r=r: part.shuffle(part, [r] * block), x), row, x)
        w.row(i)[first] = x


def _splitting_task(t: Toolbox, number: Value) -> None:
    _panel_task(t, number, _split, _apply_splits)


def _factorize(t: Toolbox, only_pivots: bool) -> None:
    w, sign = _begin(t), t.f.variable(t.f.constant(t.form.real, 1))
    _in_panels(t, _split, _splitting_task)
    pivots, position = t.array(1)[0], t.array(2)[0].pointer
    with t.along(0, w.n) as k:
        sign.store(w.swaps[k].equals(k).choose(sign.load(), -sign.load()))
        if only_pivots:
            pivots[k] = w.row(k)[k]
        else:
            position[k] = k.cast("sitofp", t.form.real)
    if not only_pivots:
        with t.along(0, w.n) as turn:
            k = w.n - 1 - turn
            other = w.swaps[k]
            position[k], position[other] = position[other], position[k]
    t.array(2 if only_pivots else 3)[0].pointer.store(sign.load().splat(t.lanes))


def emit_pivoting(module: Module, form: Format) -> None:
    with entry_point(module, "eliminate", form, form.real) as t:
        _eliminate(t)
    for name in ("factorize", "pivots"):
        with entry_point(module, name, form, form.real) as t:
            _factorize(t, only_pivots=name == "pivots")
