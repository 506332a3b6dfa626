"""The projector method with vectors along rows, for any order.

In a step, each row has its entry in the pivot's column set to zero, and the pivot row has −1 there. So the product
that changes the other columns also leaves the row's weight in that one.
"""

from __future__ import annotations

from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import INT, Function, Module, Value, pointer_to, round_up
from xinv._kernels.cpu.tuned.product import TILE, Factor
from xinv._kernels.cpu.tuned.row_pivoting import Pivoting
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, entry_point
from xinv._kernels.ir.numbers import Entry

# The workspace holds the rows of two panels and their squares on the diagonal, and then the weights for a deep product.
_PANELS_OF_WORKSPACE = 4


class _Projector(Pivoting):
    def __init__(self, f: Function, form: Format, is_large: bool) -> None:
        super().__init__(f, form, is_large)
        vectors = pointer_to(self.unit, self.record[Word.WORKSPACE])
        self.growth = vectors  # a slot for each row, so that threads do not meet
        self.reciprocals = Cursor(vectors + self.pitch, self.pitch, form.parts)
        own = Cursor(vectors + self.pitch * (1 + form.parts), 2 * TILE * self.pitch, form.parts)
        self._workspace = self.array(1)[0] if is_large else own  # the result is not needed until the end

    def upper(self, first: Value) -> Cursor:
        """The panel's square on the diagonal. High panels take turns, since the next is made while one is read."""
        return self._workspace + ((first & self.height) * 2 * self.pitch if self.is_large else 0)

    def pivot_rows(self, first: Value) -> Cursor:
        return self.upper(first) + self.height * self.pitch

    def take_single_step(self, k: Value, chosen: Value, earlier: list[Cursor], rows: list[Cursor]) -> None:
        column, growth = [row[chosen] for row in rows], self.growth[k]
        self.swap(k, chosen, earlier)
        for row in rows:
            row.as_bits()[chosen] = row.as_bits()[k]
            row[k] = self.constant(-1.0 if row is rows[0] else 0.0, 0)
        self.reciprocals[k] = reciprocal = self.div(1.0, column[0])
        if weights := [self.spread(self.mul(entry, reciprocal)) for entry in column[1:]]:
            with self.across() as j:
                step = (rows[0] + j).load(self.lanes)
                for row, weight in zip(rows[1:], weights, strict=True):
                    row[j] = self.fnma(weight, step, (row + j).load(self.lanes))
        for entry in column:
            growth = self.magnitude(entry).max(growth)
        (self.growth + k).store(growth, volatile=True)

    def publish(self, first: Value, last: Value, is_whole: bool) -> None:
        """Copy the rows. Those of a whole panel start again from zero, and then take the same steps as all others."""
        index, starts = self.f.ramp(self.form.real.as_integer, TILE), (self.pivot_rows(first), self.upper(first))
        with self.in_tiles(0, last - first) as d:
            rows = self.tile(first + d)
            copies, uppers = ((start + d * self.pitch).walk([self.pitch] * (TILE - 1)) for start in starts)
            with self.along(0, round_up(self.n, TILE), self.lanes) as j:
                for row, copy in zip(rows, copies, strict=True):
                    copy[j] = (row + j).load(self.lanes)
                    if is_whole:
                        row[j] = self.constant(0.0)
            with self.in_tiles(d, last - first) as j:
                for r, (copy, upper) in enumerate(zip(copies, uppers, strict=True)):
                    upper[j] = entries = (copy + first + j).load(TILE)
                    is_above = index > self.narrow(d - j + r)
                    (copy + first + j).store_blend(self.select(is_above, self.constant(0.0, TILE), entries))

    def take_steps(self, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
        f, count, depth, pitch = self.f, row_stop - row_start, last - first, self.buffer_pitch
        buffer = self.take_out_columns(first, last, row_start, count, clears=True)
        with f.loop(first.max(row_start), last.min(row_stop)) as k:
            buffer[(k - first) * pitch + k - row_start] = self.constant(1.0, 0)

        def weight(d: Value, entries: Entry) -> Entry:
            return self.mul(entries, self.spread(self.reciprocals[first + d]))

        def watch(i: Value, columns: list[Entry]) -> None:
            place = self.growth + ((row_start & -self.lanes) + i)
            largest = place.load(self.lanes)
            for entries in columns:
                largest = self.magnitude(entries).max(largest)
            place.store(largest, volatile=True)  # or it would be masked

        def packed() -> Factor:
            start = self._workspace + (_PANELS_OF_WORKSPACE * self.pitch + row_start) * self.height
            with self.along(0, count, TILE) as i, self.along(0, depth) as d:
                start[i * self.height + d * TILE] = (buffer + (d * pitch + i)).load(TILE)
            return Factor(start, self.height, 1, TILE)

        self.substitute(self.upper(first), depth, buffer, count, weight, watch)
        self.subtract(self.row(row_start), buffer, self.pivot_rows(first), count, depth, 0, arranged=packed)


def _set_aside_memory(t: Toolbox, is_large: bool) -> None:
    """In rows: one for the growth, and for each part one of reciprocals and, unless it is large, two tiles."""
    pitch, parts = t.array(0)[1].row_step, t.form.parts
    vectors = t.f.allocate(t.unit, pitch * (1 + parts * (1 if is_large else 1 + 2 * TILE)))
    with t.along(0, pitch * (1 + parts), t.lanes) as j:
        (vectors + j).store(t.f.constant(t.form.vector, 0))
    t.record[Word.WORKSPACE] = vectors.as_integer()


def _write_results(t: _Projector) -> None:
    inverse, order, largest = t.array(1)[0], t.f.allocate(INT, t.n), t.f.variable(t.f.constant(t.form.vector, 0))
    with t.along(0, t.n) as k:
        order[k] = k
    with t.along(0, t.n) as k:
        chosen = t.swaps[k]
        place, order[chosen] = order[chosen], order[k]
        source, target = t.row(k), inverse + place * t.pitch
        with t.across() as j:
            target[j] = (source + j).load(t.lanes)
    with t.across() as j:
        largest.store((t.growth + j).load(t.lanes).max(largest.load()))
    t.array(2)[0].pointer.store(largest.load().fold(Value.max).splat(t.lanes))


def inverse_module(form: Format, is_large: bool) -> Module:
    module = Module()
    with entry_point(module, "eliminate", form, form.real) as t:
        _set_aside_memory(t, is_large)
        _write_results(_Projector.run(t, is_large))
    if is_large:
        team.emit_team(module, form.target)
    return module
