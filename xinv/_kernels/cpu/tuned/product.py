"""The matrix product in register tiles, for any sizes, in either layout."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import Module, Pointer, Type, Value
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, define, entry_point, subroutine
from xinv._kernels.ir.numbers import partwise

# The rows of a register tile, and the rows and depth of a piece that stays in the cache.
TILE, PANEL = 4, 128
# With fewer rows than this, copying a strip of P to contiguous memory costs more than it saves.
_PACK_FROM = 32
SMALL_TRIANGLE = 32
# What becomes of C and the sum S of the products: C − S; S; C + S; or C − S, with S taken term by term.
# The last two go on to substitute in a lower triangle M, with ones on its diagonal or not, and C for P.
_SUBTRACT, _ASSIGN, _ADD, _SUBTRACT_IN_ORDER, _SOLVE_UNIT, _SOLVE = range(6)


class Factor(NamedTuple):
    """Entry t of row r in the tile at row i lies at ``start + i * skip + r * down + t * across``."""

    start: Cursor
    skip: Any
    down: Any
    across: Any


def subtract_product(
    t: Toolbox, c: Cursor, m: Factor, p: Cursor, pitch: Value, rows: Value, depth: Value, columns: Value, in_order: Any
) -> None:
    """``C −= M P`` along rows, for C and P of one pitch. Columns are rounded up to whole vectors."""
    mode = in_order.choose(t.f.integer(_SUBTRACT_IN_ORDER), _SUBTRACT)
    _in_pieces(t, c, pitch, *m, p, pitch, rows, depth, columns, mode)


def assign_product(t: Toolbox, c: Cursor, c_pitch: Value, m: Factor, p: Cursor, p_pitch: Value, *sizes: Value) -> None:
    """``C = M P`` along rows. The sizes are the rows, the depth and the columns."""
    _in_pieces(t, c, c_pitch, *m, p, p_pitch, *sizes, _ASSIGN)


def solve_triangle(t: Toolbox, c: Cursor, m: Factor, pitch: Value, rows: Value, columns: Value, is_unit: Value) -> None:
    """``C = M⁻¹ C`` along rows, for a lower triangle of order ``SMALL_TRIANGLE`` at most."""
    _in_pieces(t, c, pitch, *m, c, pitch, rows, rows, columns, _SOLVE - is_unit)


@subroutine
def _in_pieces(t: Toolbox, c: Cursor, c_pitch: Value, *rest: Any) -> None:
    m, (p, p_pitch, rows, depth, columns, mode) = Factor(*rest[:4]), rest[4:]
    with t.along(0, rows, PANEL) as i, t.along(0, depth, PANEL) as d:
        piece = m._replace(start=m.start + (i * m.skip + d * m.across))
        own_mode = ((d > 0) & mode.equals(_ASSIGN)).choose(_ADD, mode)
        sizes = (rows - i).min(PANEL), (depth - d).min(PANEL), columns
        _piece(t, c + i * c_pitch, c_pitch, piece, p + d * p_pitch, p_pitch, *sizes, own_mode)


def _piece(t: Toolbox, c: Cursor, c_pitch: Value, m: Factor, p: Cursor, p_pitch: Value, *sizes_and_mode: Value) -> None:
    f, lanes, (rows, depth, columns, mode) = t.f, t.lanes, sizes_and_mode
    # As many sums as leave room for the operands in 16 registers, or in 32.
    widest = (4 if t.form.target.registers > 16 else 3) // t.form.parts
    packed = Cursor(t.local(PANEL * widest * lanes).pointer, widest * lanes, p.parts)
    packed_pitch = widest * lanes * p.parts
    adds_c = mode.equals(_SUBTRACT) | mode.equals(_ADD)
    sign = mode.equals(_SUBTRACT).choose(f.constant(t.form.real, 1.0), -1.0).splat(lanes)
    solves = mode >= _SOLVE_UNIT
    packs = (rows >= _PACK_FROM) & (columns > 64) & ~solves

    def fetch(corner: Cursor, pitch: Value) -> None:
        """The next strip of a tile's rows. The processor does not foresee so many streams."""
        for row in (corner + (widest * lanes)).walk([pitch] * (TILE - 1)):
            for part in row.each_part():
                for line in (part + (lanes - 1)).lines(widest * lanes):
                    line.prefetch(level=2)

    def tile(c: Cursor, i: Value, p: Cursor, p_pitch: Value, vectors: int) -> None:
        """One that would cross the lower edge repeats the last row instead."""
        steps = [(f.variable(c_pitch), f.variable(f.integer(m.down))) for _ in range(1, TILE)]
        with f.when(rows - i < TILE, rare=True):
            for r, both in enumerate(steps, 1):
                for step in both:
                    step.store((rows - i > r).choose(step.load(), 0))
        c_rows = (c + i * c_pitch).walk([step.load() for step, _ in steps])
        m_rows = (m.start + i * m.skip).walk([step.load() for _, step in steps])
        sums = {(r, v * lanes): t.variable(t.constant(0.0)) for r in range(TILE) for v in range(vectors)}
        with f.when(mode >= _SUBTRACT_IN_ORDER):
            for (r, j), total in sums.items():
                total[0] = (c_rows[r] + j).load(lanes)
        with f.loop(0, solves.choose(i, depth)) as d:
            factors = {j: (p + d * p_pitch + j).load(lanes) for j in range(0, vectors * lanes, lanes)}
            for r, row in enumerate(m_rows):
                weight = t.spread(row[d * m.across])
                for j, factor in factors.items():
                    sums[r, j][0] = t.fnma(weight, factor, sums[r, j].load())
        with f.when(solves):
            for e in range(TILE):
                column, own = (i + e).min(rows - 1) * m.across, [j for r, j in sums if r == e]
                with f.when(mode.equals(_SOLVE)):
                    divide = t.dividing_by(m_rows[e][column])
                    for j in own:
                        sums[e, j][0] = divide(sums[e, j].load())
                for r in range(e + 1, TILE):
                    weight = t.spread(m_rows[r][column])
                    for j in own:
                        sums[r, j][0] = t.fnma(weight, sums[e, j].load(), sums[r, j].load())
        with f.when(adds_c):
            for (r, j), total in sums.items():
                total[0] = partwise(partial(t.op, "fma", sign), total.load(), (c_rows[r] + j).load(lanes))
        with f.when(mode.equals(_ASSIGN)):
            for total in sums.values():
                total[0] = t.apply("sub", t.constant(0.0), total.load())
        for (r, j), total in reversed(sums.items()):  # a row comes after its repetitions, which substitution spoils
            c_rows[r][j] = total.load()

    def strip(j: Value, vectors: int) -> None:
        source, step, plane = (f.variable(x) for x in ((p + j).pointer.address, p_pitch, p.plane))
        if vectors == widest:
            with f.when(packs):
                with t.along(0, depth) as d:
                    for v in range(0, vectors * lanes, lanes):
                        packed[d * packed_pitch + v] = (p + (d * p_pitch + j + v)).load(lanes)
                source[0], step[0], plane[0] = packed.pointer.address, packed_pitch, packed.plane
        with t.along(0, rows, TILE) as i:
            if vectors == widest:
                with f.when(packs):
                    fetch(c + (i * c_pitch + j), c_pitch)
                    with f.when(i < depth):
                        fetch(p + (i * p_pitch + j), p_pitch)
            tile(c + j, i, Cursor(Pointer(source.load(), t.unit), plane.load(), p.parts), step.load(), vectors)

    in_strips(t, f.integer(0), columns, widest, strip)


def in_strips(t: Toolbox, first: Value, last: Value, widest: int, strip: Callable[[Value, int], None]) -> None:
    """Cover the columns with ``strip(column, vectors)``, which is written once for each width."""
    done = t.f.variable(first)
    for vectors in range(widest, 0, -1):
        with t.f.forever() as continue_if:
            left = (last - done.load() + (t.lanes - 1)) >> t.lanes.bit_length() - 1
            # A strip of one does too little with what it loads, so none is left over if that can be helped.
            continue_if((left >= vectors) & ~left.equals(vectors + 1) if vectors > 2 else left >= vectors)
            strip(done.load(), vectors)
            done.store(done.load() + vectors * t.lanes)


def _some_rows(t: Toolbox, task: Value) -> None:
    (a, left), (b, right), (c, result), first = *map(t.array, range(3)), task * PANEL
    m = Factor(a + first * left.row_step, left.row_step, left.row_step, left.column_step)
    sizes = (left.rows - first).min(PANEL), left.columns, right.columns
    assign_product(t, c + first * result.row_step, result.row_step, m, b, right.row_step, *sizes)


def _in_lanes(t: Toolbox) -> None:
    """A tile that would cross an edge repeats the last row or column instead."""
    (a, left), (b, right), (c, result) = map(t.array, range(3))
    height, width = (4, 3) if t.form.parts == 1 else (2, 2)
    with t.along(0, right.columns, width) as j, t.along(0, left.rows, height) as i:
        down = [(i + r).min(left.rows - 1) for r in range(height)]
        across = [(j + v).min(right.columns - 1) for v in range(width)]
        rows, columns = [a + r * left.row_step for r in down], [b + v * right.column_step for v in across]
        sums = [[t.variable(t.constant(0.0)) for _ in across] for _ in down]
        with t.along(0, left.columns) as d:
            factors = [column[d * right.row_step] for column in columns]
            for row, row_sums in zip(rows, sums, strict=True):
                weight = row[d * left.column_step]
                for total, factor in zip(row_sums, factors, strict=True):
                    total[0] = t.fma(weight, factor, total.load())
        for r, row_sums in zip(down, sums, strict=True):
            for v, total in zip(across, row_sums, strict=True):
                c[r * result.row_step + v * result.column_step] = total.load()


def emit_product(module: Module, form: Format, unit: Type) -> None:
    with entry_point(module, "product", form, unit) as t:
        if unit.lanes:
            _in_lanes(t)
        else:
            tasks = (t.array(0)[1].rows + (PANEL - 1)) // PANEL
            team.share(t.record[Word.TEAM], define(t, _some_rows, 0), t.record, tasks)
