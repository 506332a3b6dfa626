"""Substitution in a triangle, for any sizes, in either layout."""

from __future__ import annotations

from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import Module, Type, Value, round_up
from xinv._kernels.cpu.tuned.product import SMALL_TRIANGLE, TILE, Factor, solve_triangle, subtract_product
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, define, entry_point, subroutine
from xinv._kernels.ir.numbers import Entry
from xinv._kernels.layouts import IN_ORDER_UP_TO

_COLUMNS_AT_ONCE = 96


def as_lower(t: Toolbox) -> tuple[Cursor, Value, Value, Cursor, Value, Value]:
    """The triangle and its steps, the right sides and their pitch, and the order. An upper one is read backwards."""
    (triangle, shape), (sides, side_shape), is_upper = t.array(0), t.array(1), t.record[Word.IS_UPPER]
    last, direction = is_upper * (shape.rows - 1), 1 - 2 * is_upper
    triangle, sides = triangle + last * (shape.row_step + shape.column_step), sides + last * side_shape.row_step
    steps = (direction * step for step in (shape.row_step, shape.column_step))
    return triangle, *steps, sides, direction * side_shape.row_step, shape.rows  # type: ignore[return-value]


def _divided(t: Toolbox, x: Entry, diagonal: Cursor) -> Entry:
    quotient = t.variable(x)
    with t.f.when(t.record[Word.IS_UNIT].equals(0)):
        quotient[0] = t.div(x, diagonal.load())
    return quotient.load()


def _solve_tile(
    t: Toolbox, triangle: Cursor, down: Value, across: Value, side: Cursor, pitch: Value, count: Value
) -> None:
    """Solve for the first ``count`` entries, or as many as a tile has, of one vector of right sides."""
    solved: list[Entry] = []
    with t.f.forever() as continue_if:
        for i, place in enumerate(side.walk([pitch] * (TILE - 1))):
            x, row = place.load(t.lanes), (triangle + down * i).walk([across] * i)
            for entry, earlier in zip(row, solved, strict=False):
                x = t.fnma(entry.load(), earlier, x)
            place[0] = x = _divided(t, x, row[i])
            solved.append(x)
            continue_if((count > i + 1) & (i + 1 < TILE))


@subroutine
def _in_lanes(t: Toolbox) -> None:
    """Solve for a few entries, and take them out of all later ones in one pass."""
    triangle, down, across, sides, pitch, n = as_lower(t)
    shape = t.array(1)[1]
    with t.along(0, n, TILE) as k, t.along(0, shape.columns) as j:
        side, columns = sides + j * shape.column_step, (triangle + k * across).walk([across] * (TILE - 1))
        _solve_tile(t, columns[0] + k * down, down, across, side + k * pitch, pitch, n - k)
        with t.f.when(k + TILE < n):
            solved = [side[(k + r) * pitch] for r in range(TILE)]
            with t.along(k + TILE, n) as i:
                x = side[i * pitch]
                for column, earlier in zip(columns, solved, strict=True):
                    x = t.fnma(column[i * down], earlier, x)
                side[i * pitch] = x


@subroutine
def _forward(t: Toolbox, triangle: Cursor, down: Value, across: Value, sides: Cursor, *sizes: Value) -> None:
    """Solve for the first half, take it out of the second with one product, and solve for that.

    Row i of the right sides is zero from column ``reach + i + 1`` on.
    """
    pitch, count, columns, reach = sizes
    with t.f.when(count > (reach < columns).choose(t.f.integer(SMALL_TRIANGLE // 2), SMALL_TRIANGLE)):
        half, in_order = round_up(count >> 1, 2 * TILE), t.array(0)[1].rows <= IN_ORDER_UP_TO
        rest, below, used = sides + half * pitch, triangle + half * down, columns.min(reach + half)
        _forward(t, triangle, down, across, sides, pitch, half, columns, reach)
        subtract_product(t, rest, Factor(below, down, down, across), sides, pitch, count - half, half, used, in_order)
        _forward(t, below + half * across, down, across, rest, pitch, count - half, columns, reach + half)
        t.f.leave()
    used = columns.min(reach + count)
    solve_triangle(t, sides, Factor(triangle, down, down, across), pitch, count, used, t.record[Word.IS_UNIT])


def _some_columns(t: Toolbox, task: Value) -> None:
    triangle, down, across, sides, pitch, n = as_lower(t)
    first = task * _COLUMNS_AT_ONCE
    columns = (t.array(1)[1].columns - first).min(_COLUMNS_AT_ONCE)
    _forward(t, triangle, down, across, sides + first, pitch, n, columns, columns)


def _some_columns_of_identity(t: Toolbox, task: Value) -> None:
    triangle, down, across, sides, pitch, n = as_lower(t)
    first = task * _COLUMNS_AT_ONCE
    triangle, sides = triangle + first * (down + across), sides + first * (pitch + 1)
    _forward(t, triangle, down, across, sides, pitch, n - first, (n - first).min(_COLUMNS_AT_ONCE), 0)


def substitute_along_rows(t: Toolbox, is_upper: int, is_unit: int, of_identity: bool = False) -> None:
    """With the triangle in the first argument, on the second. Only a lower triangle can be ``of_identity``."""
    t.record[Word.IS_UPPER], t.record[Word.IS_UNIT] = is_upper, is_unit
    task = define(t, _some_columns_of_identity if of_identity else _some_columns, 0)
    tasks = (t.array(1)[1].columns + (_COLUMNS_AT_ONCE - 1)) // _COLUMNS_AT_ONCE
    team.share(t.record[Word.TEAM], task, t.record, tasks)


def emit_substitutions(module: Module, form: Format, unit: Type) -> None:
    for is_upper, side in enumerate(("lower", "upper")):
        for is_unit in (0, 1):
            with entry_point(module, f"substitute_{'unit_' * is_unit}{side}", form, unit) as t:
                if unit.lanes:
                    t.record[Word.IS_UPPER], t.record[Word.IS_UNIT] = is_upper, is_unit
                    _in_lanes(t)
                else:
                    substitute_along_rows(t, is_upper, is_unit)
