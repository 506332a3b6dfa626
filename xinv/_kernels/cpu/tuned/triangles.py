"""The loops that work on one triangle and need no pivots, for any order, in either layout.

They are the factorisation of a Hermitian matrix, the inverse of a unit triangle, and the product of two triangles.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import ArrayWords, Word, replace_array
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import Module, Value, round_up
from xinv._kernels.cpu.tuned.product import PANEL, Factor, assign_product, subtract_product
from xinv._kernels.cpu.tuned.row_pivoting import clear_padding
from xinv._kernels.cpu.tuned.substitution import substitute_along_rows
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, define, entry_point, subroutine
from xinv._kernels.ir.numbers import Entry, joined
from xinv._kernels.layouts import IN_ORDER_UP_TO

# With a member in each lane, so many sums of a row are taken together, to hide each other's latency.
_SUMS = 4
# So many rows are reflected together, to use whole cache lines.
_BAND = 16


class _Argument:
    def __init__(self, t: Toolbox, number: int) -> None:
        self.start, shape = t.array(number)
        self.n, self.down, self.across = shape.rows, shape.row_step, shape.column_step

    def at(self, i: Any, j: Any) -> Cursor:
        return self.start + (self.down * i + self.across * j)

    def reflected(self) -> _Argument:
        """In the other diagonal. That keeps a triangle on its side, and exchanges left and right in a product."""
        other = copy(self)
        other.start, other.down, other.across = self.at(self.n - 1, self.n - 1), 0 - self.across, 0 - self.down
        return other


def _made_real(t: Toolbox, place: Cursor) -> Value:
    real = t.real(place.load())
    if t.form.parts == 2:
        place[0] = joined([real, real.like(0.0)])
    return real


def _finish_step(t: Toolbox, w: _Argument, k: Value) -> None:
    """Row k is complete. Column k gets its conjugate, over the pivot."""
    reciprocal = t.div(1.0, _made_real(t, w.at(k, k)))
    with t.f.loop(k + 1, w.n) as i:
        w.at(i, k)[0] = t.mul(t.conj(w.at(k, i).load()), reciprocal)


def _sums(
    t: Toolbox,
    op: Callable[..., Entry],
    first: list[Entry],
    terms: tuple[Any, Any],
    weight: Callable[[Value], Cursor],
    rows: _Argument,
    columns: list[Value],
) -> list[Entry]:
    """``op(weight(k), rows[k, column], sum)`` for k in the range ``terms``, for each of the columns."""
    totals, starts = list(map(t.variable, first)), [rows.at(0, j) for j in columns]
    with t.f.loop(*terms) as k:
        factor = weight(k).load()
        for total, start in zip(totals, starts, strict=True):
            total[0] = op(factor, start[k * rows.down], total.load())
    return [total.load() for total in totals]


def _neighbours(j: Value, last: Value) -> list[Value]:
    """At the end of a row, the last column is repeated."""
    return [(j + offset).min(last) for offset in range(_SUMS)]


def _factorize_in_lanes(t: Toolbox) -> None:
    w = _Argument(t, 0)
    with t.along(0, w.n) as i:
        with t.along(i, w.n, _SUMS) as j:
            columns = _neighbours(j, w.n - 1)
            sums = _sums(t, t.fnma, [w.at(i, x).load() for x in columns], (0, i), partial(w.at, i), w, columns)
            for column, total in zip(columns, sums, strict=True):
                w.at(i, column)[0] = total
        _finish_step(t, w, i)


def _invert_in_lanes(t: Toolbox) -> None:
    m, y = _Argument(t, 0).reflected(), _Argument(t, 1).reflected()
    with t.along(0, m.n) as i:
        with t.f.loop(0, i, _SUMS) as j:
            columns = _neighbours(j, i - 1)
            sums = _sums(t, t.fnma, [t.constant(0.0)] * _SUMS, (j, i), partial(m.at, i), y, columns)
            for column, total in zip(columns, sums, strict=True):
                y.at(i, column)[0] = total
        y.at(i, i)[0] = t.constant(1.0)
        with t.f.loop(i + 1, m.n) as j:
            y.at(i, j)[0] = t.constant(0.0)


def _multiply_in_lanes(t: Toolbox) -> None:
    v, y, x = (_Argument(t, number) for number in range(3))
    with t.along(0, v.n) as i:
        with t.along(0, i + 1, _SUMS) as j:
            columns = _neighbours(j, i)
            sums = _sums(t, t.fma, [t.constant(0.0)] * _SUMS, (i, v.n), lambda k: v.at(k, i), y, columns)
            for column, total in zip(columns, sums, strict=True):
                x.at(i, column)[0], x.at(column, i)[0] = total, t.conj(total)
        _made_real(t, x.at(i, i))


def _take_steps(t: Toolbox, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
    """Apply finished steps to later rows, from the diagonal on. What that spoils below it is written later."""
    w = _Argument(t, 0)
    factor, sizes = Factor(w.at(row_start, first), w.down, w.down, 1), (row_stop - row_start, last - first)
    corner, done = w.at(row_start, row_start), w.at(first, row_start)
    subtract_product(t, corner, factor, done, w.down, *sizes, w.n - row_start, w.n <= IN_ORDER_UP_TO)


@subroutine
def _factorize_rows(t: Toolbox, first: Value, last: Value) -> None:
    with t.halving(first, last) as middle:
        _factorize_rows(t, first, middle)
        _take_steps(t, first, middle, middle, last)
        _factorize_rows(t, middle, last)
    w, lanes = _Argument(t, 0), t.lanes
    with t.along(first, last) as k:
        _finish_step(t, w, k)
        with t.f.loop(k + 1, last) as i:
            weight, pivot_row, row = w.at(i, k).load(), w.at(k, 0), w.at(i, 0)
            with t.along(i & -lanes, w.n, lanes) as j:
                later, old = t.columns(j) > t.narrow(k), (row + j).load(lanes)
                (row + j).store_blend(t.select(later, t.fnma(weight, (pivot_row + j).load(lanes), old), old))


def _panel_task(t: Toolbox, number: Value) -> None:
    """The next panel then takes its own steps, and need not wait for the others."""
    n, step = _Argument(t, 0).n, t.record[Word.STEP]
    row = step + (number + 1) * PANEL
    _take_steps(t, step, step + PANEL, row, (row + PANEL).min(n))
    with t.f.when(number.equals(0)):
        _factorize_rows(t, row, (row + PANEL).min(n))


def _factorize_along_rows(t: Toolbox) -> None:
    n = _Argument(t, 0).n
    clear_padding(t)
    _factorize_rows(t, 0, n.min(PANEL))
    with t.f.loop(0, n - PANEL, PANEL) as step:
        t.record[Word.STEP] = step
        team.share(t.record[Word.TEAM], define(t, _panel_task, 0), t.record, (n - step - 1) // PANEL)


def _invert_along_rows(t: Toolbox) -> None:
    m, y = _Argument(t, 0).reflected(), _Argument(t, 1)
    replace_array(t.record, 0, ArrayWords(m.start.pointer.as_integer(), m.n, m.n, m.down, m.across))
    with t.along(0, y.n) as i:
        with t.along(0, y.n, t.lanes) as j:
            y.at(i, 0)[j] = t.constant(0.0)
        y.at(i, i)[0] = t.constant(1.0, 0)
    substitute_along_rows(t, is_upper=0, is_unit=1, of_identity=True)
    twin = y.reflected()
    with t.along(0, y.n, _BAND) as first:
        last = first + _BAND
        with t.f.loop(0, last.min(y.n - 1 - first)) as j, t.f.loop(first.max(j + 1), last.min(y.n - 1 - j)) as i:
            y.at(i, j)[0], twin.at(i, j)[0] = twin.at(i, j).load(), y.at(i, j).load()


def _band_height(t: Toolbox) -> Value:
    """Higher bands make better products, and multiply more zeros."""
    return round_up((_Argument(t, 0).n >> 3) + 1, t.form.block).min(PANEL)


def _multiply_band(t: Toolbox, number: Value) -> None:
    v, y, x = (_Argument(t, i) for i in range(3))
    first = number * _band_height(t)
    last = (first + _band_height(t)).min(v.n)
    factor = Factor(v.at(first, first), v.across, v.across, v.down)
    assign_product(t, x.at(first, 0), x.down, factor, y.at(first, 0), y.down, last - first, v.n - first, last)
    with t.along(0, last) as j:
        with t.f.loop((j + 1).max(first), last) as i:
            x.at(j, i)[0] = t.conj(x.at(i, j).load())
        with t.f.when(j >= first):
            _made_real(t, x.at(j, j))


def _multiply_along_rows(t: Toolbox) -> None:
    bands = (_Argument(t, 0).n - 1) // _band_height(t) + 1
    team.share(t.record[Word.TEAM], define(t, _multiply_band, 0), t.record, bands)


LOOPS = {
    "factorize_hermitian": (_factorize_in_lanes, _factorize_along_rows),
    "invert_unit_lower": (_invert_in_lanes, _invert_along_rows),
    "hermitian_product": (_multiply_in_lanes, _multiply_along_rows),
}


def triangles_module(form: Format, along_rows: bool) -> Module:
    module = Module()
    for name, emitters in LOOPS.items():
        with entry_point(module, name, form, form.real if along_rows else form.vector) as t:
            emitters[along_rows](t)
    if along_rows:
        team.emit_team(module, form.target)
    return module
