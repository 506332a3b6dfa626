"""The residual, and substitution for many right sides, by sums whose rounding errors do not grow with the order.

Terms are added in short chains. Each chain then goes into a total, and what is lost there starts the next, as in
Kahan's method. So a real term is rounded at most 22 times, and 5 more in a substitution.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.team import emit_team, share
from xinv._kernels.cpu.llvm.writer import Module, Value
from xinv._kernels.cpu.tuned.substitution import as_lower
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, define, entry_point, subroutine
from xinv._kernels.ir.numbers import Entry

_HEIGHT = 4
_LINKS = {1: 20, 2: 8}  # terms in a chain, by the parts of an entry
# The rows, the depth and the strips of a piece of a product that stays in the cache. The depth ends with a chain.
_BLOCK, _DEPTH, _STRIPS = 128, 120, 4

_Tile = list[list[Entry]]


def _rows(start: Cursor, step: Value, first: Value, count: Value) -> list[Cursor]:
    """A tile that would cross the lower edge repeats the last row instead."""
    return [start + (first + r).min(count - 1) * step for r in range(_HEIGHT)]


def _subtract(t: Toolbox, c: _Tile, lost: _Tile, m: list[Cursor], across: Value, p: Cursor, *sizes: Any) -> list[_Tile]:
    """``C + lost − M P``, again in two parts. M is given by its rows, and the sizes are P's pitch and depth."""
    lanes, (pitch, depth), links = _row_lanes(t), sizes, _LINKS[t.form.parts]
    totals, chains = ([list(map(t.variable, row)) for row in tile] for tile in (c, lost))
    with t.f.loop(0, depth, links) as first:
        with t.along(first, (first + links).min(depth)) as d:
            factors = [(p + d * pitch + v * lanes).load(lanes) for v in range(len(c[0]))]
            for row, row_chains in zip(m, chains, strict=True):
                weight = t.spread(row[d * across]) if lanes else row[d * across]
                for chain, factor in zip(row_chains, factors, strict=True):
                    chain[0] = t.fnma(weight, factor, chain.load())
        for total, chain in (pair for rows in zip(totals, chains, strict=True) for pair in zip(*rows, strict=True)):
            before = total.load()
            after = t.apply("add", before, chain.load())
            total.store_blend(after)  # that keeps it in memory, and leaves the registers to the chains
            chain[0] = t.apply("add", t.apply("sub", before, after), chain.load())
    return [[[x.load() for x in row] for row in tile] for tile in (totals, chains)]


def _row_lanes(t: Toolbox) -> int:
    return 0 if t.unit.lanes else t.lanes


def _zeros(t: Toolbox, vectors: int) -> _Tile:
    return [[t.constant(0.0)] * vectors] * _HEIGHT


def _load(t: Toolbox, rows: list[Cursor], vectors: int) -> _Tile:
    return [[(row + v * t.lanes).load(_row_lanes(t)) for v in range(vectors)] for row in rows]


def _store(rows: list[Cursor], tile: _Tile, lanes: int) -> None:
    """A row comes after its repetitions, which substitution spoils."""
    for row, entries in reversed(list(zip(rows, tile, strict=True))):
        for v, entry in enumerate(entries):
            row[v * lanes] = entry


def _widest(t: Toolbox) -> int:
    """So many vectors in a tile leave registers for the operands."""
    return (4 if t.form.target.registers > 16 else 3) // t.form.parts


def _in_strips(t: Toolbox, columns: Value, strip: Callable[[Value, int], None]) -> None:
    width = _widest(t) * t.lanes
    whole = (columns + (t.lanes - 1)) // width * width
    with t.f.loop(0, whole, width) as j:
        strip(j, _widest(t))
    if _widest(t) > 1:
        with t.f.loop(whole, columns, t.lanes) as j:
            strip(j, 1)


@subroutine
def _subtract_block(t: Toolbox, c: Cursor, m: Cursor, down: Value, across: Value, p: Cursor, *sizes: Value) -> None:
    """``C −= M P`` along rows, for up to ``_BLOCK`` rows. A piece of P is copied so that it stays in the first cache.

    The sizes are the pitches of C and P, the rows, the depth and the columns.
    """
    (c_pitch, p_pitch, rows, depth, columns), width = sizes, _widest(t) * t.lanes
    pitch = _STRIPS * width
    packed, lost = t.local(_DEPTH * width), t.local(_BLOCK * pitch)
    with t.along(0, columns, pitch) as left, t.f.loop(0, depth, _DEPTH) as first:
        count = (depth - first).min(_DEPTH)

        def strip(j: Value, vectors: int) -> None:
            with t.along(0, count) as d:
                _store([packed + d * width], _load(t, [p + ((first + d) * p_pitch + left + j)], vectors), t.lanes)
            with t.along(0, rows, _HEIGHT) as i:
                c_rows = _rows(c + (left + j), c_pitch, i, rows)
                kept = [lost + j * _BLOCK + (i + r) * (vectors * t.lanes) for r in range(_HEIGHT)]
                with t.f.when(first.equals(0)):
                    _store(kept, _zeros(t, vectors), t.lanes)
                m_rows, start = _rows(m + first * across, down, i, rows), _load(t, c_rows, vectors)
                totals, remainders = _subtract(t, start, _load(t, kept, vectors), m_rows, across, packed, width, count)
                _store(kept, remainders, t.lanes)
                _store(c_rows, totals, t.lanes)

        _in_strips(t, (columns - left).min(pitch), strip)


def _residual_of_block(t: Toolbox, task: Value) -> None:
    (a, left), (x, right), (b, result) = map(t.array, range(3))
    first = task * _BLOCK
    sizes = result.row_step, right.row_step, (left.rows - first).min(_BLOCK), left.rows, result.columns
    _subtract_block(
        t, b + first * result.row_step, a + first * left.row_step, left.row_step, left.column_step, x, *sizes
    )


def _residual_in_lanes(t: Toolbox) -> None:
    (a, left), (x, right), (b, result) = map(t.array, range(3))
    with t.along(0, result.columns) as j, t.along(0, left.rows, _HEIGHT) as i:
        m, c = _rows(a, left.row_step, i, left.rows), _rows(b + j * result.column_step, result.row_step, i, left.rows)
        p = x + j * right.column_step
        _store(c, _subtract(t, _load(t, c, 1), _zeros(t, 1), m, left.column_step, p, right.row_step, left.rows)[0], 0)


def _residual_along_rows(t: Toolbox) -> None:
    share(
        t.record[Word.TEAM], define(t, _residual_of_block, 0), t.record, (t.array(0)[1].rows + (_BLOCK - 1)) // _BLOCK
    )


def _substitute(t: Toolbox) -> None:
    """A block of rows loses the terms of all earlier blocks, and then each of its tiles those of the earlier tiles."""
    triangle, down, across, sides, pitch, n = as_lower(t)
    columns = t.array(1)[1].columns
    with t.along(0, n, _BLOCK) as first:
        block, beside, count = sides + first * pitch, triangle + first * down, (n - first).min(_BLOCK)
        _subtract_block(t, block, beside, down, across, sides, pitch, pitch, count, first, columns)

        def strip(j: Value, vectors: int) -> None:
            with t.along(0, count, _HEIGHT) as i:
                m, c = _rows(beside + first * across, down, i, count), _rows(block + j, pitch, i, count)
                tile = _subtract(t, _load(t, c, vectors), _zeros(t, vectors), m, across, block + j, pitch, i)[0]
                for e in range(_HEIGHT):
                    column = (i + e).min(count - 1) * across
                    tile[e] = list(map(t.dividing_by(t.spread(m[e][column])), tile[e]))
                    for r in range(e + 1, _HEIGHT):
                        tile[r] = list(map(partial(t.fnma, t.spread(m[r][column])), tile[e], tile[r]))
                _store(c, tile, t.lanes)

        _in_strips(t, columns, strip)


def column_sums_module(form: Format, along_rows: bool, substitutes: bool) -> Module:
    module, unit = Module(), form.real if along_rows else form.vector
    if substitutes:
        assert along_rows
        for is_upper, side in enumerate(("lower", "upper")):
            with entry_point(module, f"sum_columns_{side}", form, unit) as t:
                t.record[Word.IS_UPPER] = is_upper
                _substitute(t)
    else:
        with entry_point(module, "residual", form, unit) as t:
            (_residual_along_rows if along_rows else _residual_in_lanes)(t)
    emit_team(module, form.target)
    return module
