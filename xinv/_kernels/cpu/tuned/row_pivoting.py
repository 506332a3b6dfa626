"""Elimination and factorisation with vectors along rows, for any order.

The factorisation goes through panels of rows, which threads can share, and halves a panel until only a few
rows are left. Large inverses come from it too.
"""

from __future__ import annotations

from typing import Any

from xinv._contract import DIVIDES_UP_TO
from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import INT, Module, Pointer, Value, pointer_to, round_up
from xinv._kernels.cpu.tuned.product import PANEL, TILE, Factor, subtract_product
from xinv._kernels.cpu.tuned.substitution import substitute_along_rows
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, define, entry_point, subroutine
from xinv._kernels.ir.numbers import partwise
from xinv._kernels.layouts import ELIMINATES_IN_ORDER_UP_TO, IN_ORDER_UP_TO


class _Matrix:
    """The first argument, padded with zeros to whole blocks, and what is noted of each step."""

    def __init__(self, t: Toolbox) -> None:
        self.t, (self.start, shape) = t, t.array(0)
        self.n, self.pitch = shape.rows, shape.row_step
        self.swaps = pointer_to(INT, t.record[Word.SWAPS])

    def row(self, i: Value) -> Cursor:
        return self.start + i * self.pitch

    def across(self, start: Any = 0) -> Any:
        """Over the vectors of a row, from an aligned column."""
        return self.t.along(start, self.n, self.t.lanes)

    def choose_pivot(self, k: Value) -> Value:
        """The first column of the largest entry from k on. Sizes compare as integers, which is faster."""
        t, integers, row = self.t, self.t.form.vector.as_integer, self.row(k)
        best, place = (t.f.variable(t.f.constant(integers, x)) for x in (-1, 0))
        with self.across(k & -t.lanes) as j:
            index, size = t.columns(j), t.magnitude((row + j).load(t.lanes)).cast("bitcast", integers)
            wins = (index >= t.narrow(k)) & (size > best.load())
            best[0], place[0] = wins.choose(size, best.load()), wins.choose(index, place.load())
        # A NaN can spread to the padding and win there.
        found = best.load().equals(best.load().fold(Value.max)).choose(place.load(), t.narrow(self.n - 1))
        self.swaps[k] = chosen = found.fold(Value.min).cast("zext", INT).min(self.n - 1).max(k)
        # Each step asks for one row of what is needed next, if the cache can hold that until then.
        length = self.n * t.form.parts
        with t.f.when(self.n <= PANEL), t.along(k * length, k * length + length, 512 // t.form.real.bits) as j:
            for word in (Word.NEXT_OPERAND, Word.NEXT_RESULT):
                (pointer_to(t.form.real, t.record[word]) + j).prefetch()
        return chosen


def _begin(t: Toolbox) -> _Matrix:
    t.record[Word.SWAPS] = t.f.allocate(INT, t.array(0)[1].rows).as_integer()
    clear_padding(t)
    return _Matrix(t)


@subroutine
def clear_padding(t: Toolbox) -> None:
    w = _Matrix(t)
    width = round_up(w.n, t.form.block)
    with t.f.when(width > w.n), t.along(0, width) as i:
        length = (i < w.n).choose(w.n, 0)
        with t.along(length & -t.lanes, width, t.lanes) as j:
            place = w.row(i) + j
            place.store_blend(t.select(t.columns(j) < t.narrow(length), place.load(t.lanes), t.constant(0.0)))


@subroutine
def _split_in_panels(t: Toolbox) -> None:
    n = _Matrix(t).n
    _split(t, 0, n.min(PANEL))
    with t.f.when(n > PANEL), t.along(0, n, PANEL) as step:
        t.record[Word.STEP] = step
        team.share(t.record[Word.TEAM], define(t, _panel_task, 0), t.record, (n - 1) // PANEL)


def _leave_if_stopped(t: Toolbox) -> None:
    """The swaps are then incomplete."""
    with t.f.when(team.is_stopped(t.record[Word.TEAM]), rare=True):
        t.f.leave()


def _panel_task(t: Toolbox, number: Value) -> None:
    """Apply a panel's steps to another. The next panel then takes its own, and need not wait for the others."""
    n, step = _Matrix(t).n, t.record[Word.STEP]
    row = step + (number + 1) * PANEL
    row = (row < n).choose(row, row - round_up(n, PANEL))
    _apply_splits(t, step, (step + PANEL).min(n), row, (row + PANEL).min(n))
    with t.f.when(row.equals(step + PANEL)):
        _split(t, row, (row + PANEL).min(n))


def _eliminate_in_order(w: _Matrix, growth: Pointer) -> None:
    t, lanes = w.t, w.t.lanes
    pivot_row = t.local(round_up(ELIMINATES_IN_ORDER_UP_TO[t.form.dtype], t.form.block))
    with t.along(0, w.n) as k:
        row, chosen = w.row(k), w.choose_pivot(k)
        reciprocal, displaced = t.div(1.0, row[chosen]), row[k]
        growth.store(t.magnitude(row[chosen]).max(growth.load()))
        # With a one for the pivot and zeros beside it, the pivot row takes the same step as all others.
        with w.across() as j:
            is_chosen = t.columns(j).equals(t.narrow(chosen))
            pivot_row[j] = t.select(is_chosen, displaced, (row + j).load(lanes))
            row[j] = t.select(is_chosen, t.constant(1.0), t.constant(0.0))
        with t.along(0, w.n, 2) as i:
            rows = [w.row(i), w.row(i + 1)]
            weights, moved = [t.spread(t.mul(x[chosen], reciprocal)) for x in rows], [t.spread(x[k]) for x in rows]
            growth.store(Value.max(*(t.magnitude(x[chosen]) for x in rows)).max(growth.load()))
            with w.across() as j:
                is_chosen, is_k = (t.columns(j).equals(t.narrow(x)) for x in (chosen, k))
                for row, weight, old in zip(rows, weights, moved, strict=True):
                    entries = t.select(is_chosen, old, (row + j).load(lanes))
                    row[j] = t.select(is_k, weight, t.fnma(weight, (pivot_row + j).load(lanes), entries))


def _invert_by_factors(w: _Matrix, inverse: Cursor, growth: Pointer) -> None:
    """Taking many steps in one product would multiply by an inverted panel, and spoil ``X A − I``."""
    t, largest = w.t, w.t.f.variable(w.t.f.constant(w.t.form.vector, 0))
    _split_in_panels(t)
    with t.along(0, w.n) as i:
        # With each row of L divided by its pivot, the substitution has no divisions.
        sizes, scale = t.f.variable(t.f.constant(t.form.vector, 0)), t.spread(t.div(1.0, w.row(i)[i]))
        with w.across() as j:
            entries, index = (w.row(i) + j).load(t.lanes), t.columns(j)
            sizes.store(t.magnitude(entries).max(sizes.load()))
            (w.row(i) + j).store_blend(t.select(index < t.narrow(i), t.mul(entries, scale), entries))
            inverse[i * w.pitch + j] = t.select(index.equals(t.narrow(i)), scale, t.constant(0.0))
        largest.store(sizes.load().max(largest.load()))
    growth.store(largest.load().fold(Value.max))
    substitute_along_rows(t, is_upper=0, is_unit=1, of_identity=True)
    substitute_along_rows(t, is_upper=1, is_unit=1)


def _eliminate(t: Toolbox) -> None:
    w, f, inverse = _begin(t), t.f, t.array(1)[0]
    is_short, growth = w.n <= ELIMINATES_IN_ORDER_UP_TO[t.form.dtype], f.variable(f.constant(t.form.real, 0))
    with f.when(is_short):
        _eliminate_in_order(w, growth)
        with t.along(0, w.n * w.pitch, t.lanes) as j:
            inverse[j] = (w.start + j).load(t.lanes)
    with f.when(~is_short):
        _invert_by_factors(w, inverse, growth)
    _leave_if_stopped(t)
    with t.along(0, w.n) as turn:
        one, other = (inverse + i * w.pitch for i in (w.n - 1 - turn, w.swaps[w.n - 1 - turn]))
        with w.across() as j:
            one[j], other[j] = (other + j).load(t.lanes), (one + j).load(t.lanes)
    t.array(2)[0].pointer.store(growth.load().splat(t.lanes))


@subroutine
def _split(t: Toolbox, first: Value, last: Value) -> None:
    """Take steps first to last on those rows alone. If they are many: each half in turn, applied to the other."""
    with t.halving(first, last) as middle:
        _split(t, first, middle)
        _apply_splits(t, first, middle, middle, last)
        _split(t, middle, last)
        _apply_splits(t, middle, last, first, middle)
    w, lanes = _Matrix(t), t.lanes
    with t.along(first, last) as k:
        pivot_row, chosen = w.row(k), w.choose_pivot(k)
        multiply, divide = (t.over_pivot(pivot_row[chosen], divides) for divides in (False, True))
        with t.along(first, last) as i:
            w.row(i)[k], w.row(i)[chosen] = w.row(i)[chosen], w.row(i)[k]
        with w.across(k & -lanes) as j:
            later, old = t.columns(j) > t.narrow(k), (pivot_row + j).load(lanes)
            quotient = t.variable(multiply(old))
            with t.f.when(w.n <= DIVIDES_UP_TO):
                quotient[0] = divide(old)
            step = t.select(later, quotient.load(), t.constant(0.0))
            (pivot_row + j).store_blend(t.select(later, step, old))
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
            for row, entries in [(row, (row[chosen], row[k])) for row in rows]:
                row[k], row[chosen] = entries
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
    with t.halving(first, last) as middle:
        _divide_by_upper(t, first, middle, row_start, count)
        _subtract_steps(w, first, middle, row_start, count, last)
        _divide_by_upper(t, middle, last, row_start, count)
    index, zero = t.f.ramp(t.form.real.as_integer, block), t.constant(0.0, block)
    upper = [t.select(index > r, (w.row(first + r) + first).load(block), zero) for r in range(block - 1)]
    with t.along(row_start, row_start + count) as i:
        x = (w.row(i) + first).load(block)
        for r, row in enumerate(upper):
            x = t.fnma(partwise(lambda part, r=r: part.shuffle(part, [r] * block), x), row, x)
        w.row(i)[first] = x


def _factorize(t: Toolbox, only_pivots: bool) -> None:
    w, sign = _begin(t), t.f.variable(t.f.constant(t.form.real, 1))
    _split_in_panels(t)
    _leave_if_stopped(t)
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
