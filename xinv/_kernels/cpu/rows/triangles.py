"""Substitution in the factors that ``factor`` leaves, and their inverses. It mirrors ``splitting``."""

from __future__ import annotations

from xinv._kernels.cpu.ir import Pointer, Value
from xinv._kernels.cpu.numbers import TILE, Cursor, Number
from xinv._kernels.cpu.rows.product import subtract_large_product
from xinv._kernels.cpu.rows.shared import balance, find_positions, midpoint
from xinv._kernels.cpu.rows.workspace import Workspace, routine


def clear_padding(ws: Workspace) -> None:
    with ws.f.loop(ws.n, ws.width) as i:
        ws.numbers("reciprocals")[i] = ws.number(0.0)


def substitute(ws: Workspace, y: Cursor, pitch: Value, columns: Value, transposed: Value, upper: bool) -> None:
    """Solve in place with L or U; or, if ``transposed`` is 1, with Uᵀ or Lᵀ."""
    w, scales, plain, last = ws.numbers("w"), ws.numbers("reciprocals"), transposed.equals(0), ws.width - 1
    t_row, t_column = plain.choose(ws.pitch, 1), plain.choose(1, ws.pitch)
    if upper:
        y, w, scales = y + last * pitch, w + last * (ws.pitch + 1), scales + last
        _substitute_forward(ws, y, -pitch, columns, w, -t_row, -t_column, scales, -transposed, ws.width)
    else:
        _substitute_forward(ws, y, pitch, columns, w, t_row, t_column, scales, 1 - transposed, ws.width)


@routine
def _substitute_forward(
    ws: Workspace,
    y: Cursor,
    pitch: Value,
    columns: Value,
    t: Cursor,
    t_row: Value,
    t_column: Value,
    scales: Cursor,
    scale_step: Value,
    count: Value,
) -> None:
    """Solve with the lower triangle at ``t``. Negative steps make it an upper one; no step, a unit one."""
    f, lanes = ws.f, ws.lanes
    with f.when(count > TILE):
        half = midpoint(f.integer(0), count, TILE)
        rest, below = y + half * pitch, t + half * t_row
        _substitute_forward(ws, y, pitch, columns, t, t_row, t_column, scales, scale_step, half)
        subtract_large_product(ws, rest, y, pitch, below, t_row, t_row, t_column, count - half, half, columns)
        corner = below + half * t_column
        _substitute_forward(
            ws, rest, pitch, columns, corner, t_row, t_column, scales + half * scale_step, scale_step, count - half
        )
        f.leave()
    with ws.along(0, columns, lanes) as j:
        solved: list[Number] = []
        for i in range(TILE):
            x = (y + (pitch * i + j)).load(lanes)
            for k, earlier in enumerate(solved):
                x = x.plus_product(-t[t_row * i + t_column * k].splat(lanes), earlier)
            scale = scales[scale_step * i].map(lambda x, one: scale_step.equals(0).choose(one, x), ws.number(1.0))
            y[pitch * i + j] = x = x * scale.splat(lanes)
            solved.append(x)


def begin(ws: Workspace, a: Pointer, *_: Pointer) -> None:
    balance(ws, a, ws.n * ws.form.planes, ws.numbers("w"))
    clear_padding(ws)


def finish(ws: Workspace, a: Pointer, b: Pointer, rtol: Pointer, packed: Pointer, places: Pointer, _: Pointer) -> None:
    y, position = ws.numbers("s"), find_positions(ws)
    for upper in (False, True):
        ws.set_identity(y)
        substitute(ws, y, ws.pitch, ws.n, ws.f.integer(0), upper)
        with ws.along() as i, ws.f.loop(*((i + 1, ws.n) if upper else (0, i + 1))) as j:
            ws.write(packed, i * ws.n + j, y[i * ws.pitch + j])
    with ws.along() as i:
        places[i] = position(i).cast("sitofp", ws.form.real)
