"""Factorisation with vectors along rows, for any order."""

from __future__ import annotations

from xinv._contract import DIVIDES_UP_TO
from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import Module, Value
from xinv._kernels.cpu.tuned.product import TILE, Factor
from xinv._kernels.cpu.tuned.row_pivoting import DEEP, Pivoting, swap_columns
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, entry_point, stacked


class _Factorization(Pivoting):
    def take_single_step(self, k: Value, chosen: Value, earlier: list[Cursor], rows: list[Cursor]) -> None:
        pivot, *weights = (row[chosen] for row in rows)
        self.swap(k, chosen, earlier + rows)
        multiply, divide = (self.over_pivot(pivot, divides) for divides in (False, True))
        with self.across(k & -self.lanes) as j:
            is_later, old = self.columns(j) > self.narrow(k), (rows[0] + j).load(self.lanes)
            quotient = self.variable(multiply(old))
            with self.f.when(self.n <= DIVIDES_UP_TO):
                quotient[0] = divide(old)
            step = self.select(is_later, quotient.load(), self.constant(0.0))
            (rows[0] + j).store_blend(self.select(is_later, step, old))
            for row, weight in zip(rows[1:], weights, strict=True):
                row[j] = self.fnma(weight, step, (row + j).load(self.lanes))

    def take_steps(self, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
        """Earlier rows only take the swaps."""
        f, depth, pitch, keeps_factors = self.f, last - first, self.pitch, self.record[Word.KEEPS_FACTORS] > 0
        with f.when(keeps_factors & (row_start < first)):
            swap_columns(self, first, last, row_start, row_stop.min(first))
        with f.when(row_stop <= last):
            f.leave()
        row_start = row_start.max(last)
        count, rows, terms = row_stop - row_start, self.row(row_start), self.row(first)
        buffer = self.take_out_columns(first, last, row_start, count, clears=False)
        self.substitute(terms + first, depth, buffer, count)
        is_needed = keeps_factors | (depth >= DEEP)
        with f.when(is_needed), self.along(0, count, TILE) as i, self.in_tiles(0, depth) as d:
            columns = (buffer + (d * self.buffer_pitch + i)).walk([self.buffer_pitch] * (TILE - 1))
            for r, row in enumerate(self.tile(row_start + i)):
                row[first + d] = stacked([column[r] for column in columns])
        self.subtract(rows, buffer, terms, count, depth, last, arranged=lambda: Factor(rows + first, pitch, pitch, 1))


def _factorize(toolbox: Toolbox, is_large: bool, only_pivots: bool) -> None:
    toolbox.record[Word.KEEPS_FACTORS] = not only_pivots
    t = _Factorization.run(toolbox, is_large)
    pivots, position, sign = t.array(1)[0], t.array(2)[0].pointer, t.f.variable(t.f.constant(t.form.real, 1))
    with t.along(0, t.n) as k:
        sign.store(t.swaps[k].equals(k).choose(sign.load(), -sign.load()))
        if only_pivots:
            pivots[k] = t.row(k)[k]
        else:
            position[k] = k.cast("sitofp", t.form.real)
    if not only_pivots:
        with t.along(0, t.n) as turn:
            k = t.n - 1 - turn
            other = t.swaps[k]
            position[k], position[other] = position[other], position[k]
    t.array(2 if only_pivots else 3)[0].pointer.store(sign.load().splat(t.lanes))


def factors_module(form: Format, is_large: bool) -> Module:
    module = Module()
    for name in ("factorize", "pivots"):
        with entry_point(module, name, form, form.real) as t:
            _factorize(t, is_large, only_pivots=name == "pivots")
    if is_large:
        team.emit_team(module, form.target)
    return module
