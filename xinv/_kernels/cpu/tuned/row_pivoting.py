"""What elimination and factorisation share, with vectors along rows, for any order.

Both go through panels of rows. Other rows take a panel's steps in three passes: the swaps, a substitution for their
weights, and one product. That product has the terms of the single steps. One with the inverted panel would spoil
``X A − I``.

While the matrix fits in the cache, a panel is one tile of four rows, and all sums are in order. A large matrix has
code of its own, which halves higher panels down to a tile, and lets threads share the other rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import FLAG, INT, INT32, Function, Type, Value, pointer_to, round_up
from xinv._kernels.cpu.tuned.product import PANEL, TILE, Factor, subtract_product
from xinv._kernels.cpu.tuned.rank_update import update
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, define, stacked, subroutine
from xinv._kernels.ir.numbers import Entry

# From this many steps on, their terms are added up in the general product. No vector has more lanes.
DEEP = 16
# The order over the height of a panel. Higher ones make better products, and leave more of the work outside them.
_FEWEST_PANELS = 8


def is_large(n: int, form: Format) -> bool:
    """Whether the matrix crowds the second cache, or is worth sharing between threads."""
    return n > DEEP * _FEWEST_PANELS and (3 * n * n * form.entry_bytes > 2 * form.target.l2_bytes or n >= 3 * PANEL)


def _power_of_two_up_to(x: Value) -> Value:
    return x.like(1) << 63 - x.intrinsic("ctlz", x.function.constant(FLAG, 0))


class Pivoting(Toolbox, ABC):
    """Works on the first argument, padded with zeros to whole blocks. A panel has the steps from first to last."""

    def __init__(self, f: Function, form: Format, is_large: bool) -> None:
        super().__init__(f, form, form.real)
        (self.start, shape), self.is_large = self.array(0), is_large
        self.n, self.pitch = shape.rows, shape.row_step
        self.height = _power_of_two_up_to(self.n // _FEWEST_PANELS).min(PANEL) if is_large else f.integer(TILE)
        self.swaps = pointer_to(INT, self.record[Word.SWAPS])
        self.buffer_pitch = PANEL + 512 // form.real.bits  # an odd number of lines keeps a column in the cache

    def for_function(self, f: Function) -> Self:
        return type(self)(f, self.form, self.is_large)

    @classmethod
    def run(cls, toolbox: Toolbox, is_large: bool) -> Self:
        """Leaves the function if it is stopped, because the swaps are then incomplete."""
        f, record, n = toolbox.f, toolbox.record, toolbox.array(0)[1].rows
        swaps = f.allocate(INT, n + TILE)
        for k in range(TILE):
            swaps[n + k] = n + k
        record[Word.SWAPS] = swaps.as_integer()
        record[Word.MEMBER_BYTES] = record[Word.LEFT_TO_FETCH] = 0 if is_large else n * n * toolbox.form.entry_bytes
        clear_padding(t := cls(f, toolbox.form, is_large))
        (_in_high_panels if is_large else _in_tiles)(t)
        with f.when(team.is_stopped(record[Word.TEAM]), rare=True):
            f.leave()
        return t

    @abstractmethod
    def take_single_step(self, k: Value, chosen: Value, earlier: list[Cursor], rows: list[Cursor]) -> None:
        """On one tile of rows, where ``rows`` begins with the pivot's."""

    @abstractmethod
    def take_steps(self, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
        """Finished steps, on at most ``PANEL`` rows."""

    def publish(self, first: Value, last: Value, is_whole: bool) -> None:
        """Make a finished panel, or a part of one, ready for other rows."""

    def row(self, i: Value) -> Cursor:
        return self.start + i * self.pitch

    def tile(self, i: Value) -> list[Cursor]:
        return self.row(i).walk([self.pitch] * (TILE - 1))

    def across(self, start: Any = 0) -> Any:
        """Over the vectors of a row, from an aligned column."""
        return self.along(start, self.n, self.lanes)

    def in_tiles(self, first: Any, last: Value) -> Any:
        """Over some of a panel's steps."""
        return self.along(first, last, TILE) if self.is_large else nullcontext(self.f.integer(first))

    def swap(self, k: Value, chosen: Value, rows: list[Cursor]) -> None:
        for row, entries in [(row, (row[chosen], row[k])) for row in map(Cursor.as_bits, rows)]:
            row[k], row[chosen] = entries

    def choose_pivot(self, k: Value) -> Value:
        """The first column of the largest entry from k on."""
        f, lanes, row, start = self.f, self.lanes, self.row(k), k & -self.lanes
        index = f.variable(self.columns(start))
        first = (index.load() >= self.narrow(k)).choose(self.magnitude((row + start).load(lanes)), -1.0)
        best, place = f.variable(first), f.variable(index.load())
        with f.loop(start + lanes, self.n, lanes) as j:
            size = self.magnitude((row + j).load(lanes))
            index.store(index.load() + lanes)
            best[0], place[0] = size.max(best.load()), (size > best.load()).choose(index.load(), place.load())
        largest = best.load()
        for bit in range(lanes.bit_length() - 1):
            largest = largest.max(largest.shuffle(largest, [lane ^ 1 << bit for lane in range(lanes)]))
        # Among NaNs, any column that is left will do.
        found = best.load().equals(largest).choose(place.load(), self.narrow(self.n))
        found = found.cast("trunc", Type(INT32.element, lanes)).fold(Value.min)
        self.swaps[k] = chosen = found.cast("zext", INT).min(self.n - 1).max(k)
        return chosen

    def take_out_columns(self, first: Value, last: Value, row_start: Value, count: Value, clears: bool) -> Cursor:
        """Swap, but move the pivots' columns to a buffer. There they are rows, so that vectors run along them."""
        buffer, pitch = self.local((self.height if self.is_large else TILE) * self.buffer_pitch), self.buffer_pitch
        with self.along(0, count, TILE) as i:
            # The bound is never reached. It keeps LLVM from counting along more addresses than it has registers.
            rows = self.tile((row_start + i).min(self.n))
            with self.in_tiles(first, last) as k:
                for e, place in enumerate((buffer + ((k - first) * pitch + i)).walk([pitch] * (TILE - 1))):
                    chosen = self.swaps[k + e]
                    place.store_blend(stacked([row[chosen] for row in rows]))
                    for row in map(Cursor.as_bits, rows):
                        row[chosen] = (row + k)[e]
                for row in rows if clears else ():
                    row[k] = self.constant(0.0, TILE)
        idle_lanes = self.f.loop(round_up(count, TILE), round_up(count, self.lanes), TILE)
        with idle_lanes as i, self.along(0, round_up(last - first, TILE)) as d:
            buffer[d * pitch + i] = self.constant(0.0, TILE)
        return buffer

    def substitute(
        self,
        upper: Cursor,
        depth: Value,
        buffer: Cursor,
        count: Value,
        weight: Callable[[Value, Entry], Entry] = lambda d, entries: entries,
        watch: Callable[[Value, list[Entry]], None] = lambda i, columns: None,
    ) -> None:
        """Take the steps on the buffer, which leaves the rows' weights in it. ``upper`` has the pitch of the matrix.

        Both functions get the entries that a step meets in its column: one for step d, one for the rows from i on.
        """
        pitch = self.buffer_pitch
        with self.in_tiles(0, depth) as d:
            corner, columns = (upper + d * (self.pitch + 1)).walk([self.pitch] * (TILE - 2)), buffer + d * pitch
            above = {(e, r): self.spread(corner[e][r]) for r in range(TILE) for e in range(r)}
            with self.along(0, count, self.lanes) as i:
                places = (columns + i).walk([pitch] * (TILE - 1))
                entries = [place.load(self.lanes) for place in places]
                for e, place in enumerate(places):
                    place[0] = own = weight(d + e, entries[e])
                    for r in range(e + 1, TILE):
                        entries[r] = self.fnma(own, above[e, r], entries[r])
                watch(i, entries)
            if self.is_large:
                with self.f.when(d + TILE < depth):
                    sizes = depth - d - TILE, TILE, 0, count
                    update(self, columns + TILE * pitch, pitch, corner[0] + TILE, self.pitch, columns, pitch, *sizes)

    def subtract(
        self, rows: Cursor, buffer: Cursor, terms: Cursor, *sizes: Any, arranged: Callable[[], Factor]
    ) -> None:
        """For a number of rows and of steps, from a column on. A deep product needs its weights ``arranged``."""
        (count, depth, column), f, pitch = sizes, self.f, self.pitch
        if self.is_large:
            with f.when(depth >= DEEP):
                sizes = count, depth, self.n - column
                subtract_product(self, rows + column, arranged(), terms + column, pitch, *sizes, f.constant(FLAG, 0))
                f.leave()
        update(self, rows, pitch, buffer, self.buffer_pitch, terms, pitch, count, depth, column, self.n)


@subroutine
def clear_padding(t: Toolbox) -> None:
    start, shape = t.array(0)
    n, width = shape.rows, round_up(shape.rows, t.form.block)
    with t.f.when(width > n), t.along(0, width) as i:
        length = (i < n).choose(n, 0)
        with t.along(length & -t.lanes, width, t.lanes) as j:
            place = start + (i * shape.row_step + j)
            place.store_blend(t.select(t.columns(j) < t.narrow(length), place.load(t.lanes), t.constant(0.0)))


@subroutine
def _in_tiles(t: Pivoting) -> None:
    with t.along(0, t.n, TILE) as first:
        last = (first + TILE).min(t.n)
        _take_single_steps(t, first, last)
        t.publish(first, last, is_whole=True)
        with t.along(0, t.n, PANEL) as start:
            _take_steps(t, first, last, start, (start + PANEL).min(t.n))


def _take_single_steps(t: Pivoting, first: Value, last: Value) -> None:
    rows = t.tile(first)
    for r in range(TILE):
        with t.f.when(first + r < last):
            t.take_single_step(first + r, t.choose_pivot(first + r), rows[:r], rows[r:])


@subroutine
def _in_high_panels(t: Pivoting) -> None:
    _finish_panel(t, 0)
    with t.along(0, t.n, t.height) as first:
        t.record[Word.STEP] = first
        team.share(t.record[Word.TEAM], define(t, _band_task, 0), t.record, (t.n - 1) // PANEL + 1)


def _band_task(t: Pivoting, number: Value) -> None:
    """The first task has the band with the next panel, which need not wait for the other bands."""
    first = t.record[Word.STEP]
    last = (first + t.height).min(t.n)
    start = (last & -PANEL) + number * PANEL
    start = (start < t.n).choose(start, start - round_up(t.n, PANEL))
    _take_steps(t, first, last, start, (start + PANEL).min(t.n))
    with t.f.when(number.equals(0) & (last < t.n)):
        _finish_panel(t, last)


@subroutine
def _take_steps(t: Pivoting, *ranges: Value) -> None:
    t.take_steps(*ranges)


@subroutine
def _finish_panel(t: Pivoting, first: Value) -> None:
    last = (first + t.height).min(t.n)
    _split(t, first, last)
    t.publish(first, last, is_whole=True)


@subroutine
def _split(t: Pivoting, first: Value, last: Value) -> None:
    """Take the steps on the panel's rows alone, each on the later ones. If they are many: each half in turn."""
    with t.f.when(last - first > TILE):
        middle = first + _power_of_two_up_to(last - first - 1)
        _split(t, first, middle)
        t.publish(first, middle, is_whole=False)
        _take_steps(t, first, middle, middle, last)
        _split(t, middle, last)
        swap_columns(t, middle, last, first, middle)
        t.f.leave()
    _take_single_steps(t, first, last)


@subroutine
def swap_columns(t: Pivoting, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
    with t.f.loop(row_start, row_stop, TILE) as i:
        rows = t.tile(i)
        with t.along(first, last) as k:
            t.swap(k, t.swaps[k], rows)
