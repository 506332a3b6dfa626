"""The projector method with vectors along rows, for any n. It mirrors ``projector`` and ``inverse``."""

from __future__ import annotations

import math

from xinv._contract import RATIO_LIMIT
from xinv._kernels.cpu.ir import BYTE, Pointer, Value, round_up
from xinv._kernels.cpu.numbers import TILE, Cursor, Number
from xinv._kernels.cpu.rows.product import subtract_large_product, subtract_product
from xinv._kernels.cpu.rows.shared import (
    balance,
    choose_pivot,
    fill_with_nan,
    find_positions,
    largest_of,
    midpoint,
    normalized_norm,
    passes,
    swap_at,
)
from xinv._kernels.cpu.rows.workspace import PANEL, Workspace, routine

_ROWS_AT_ONCE = 64  # bounds the weights, which live on the stack


def begin(ws: Workspace, a: Pointer, *_: Pointer) -> None:
    balance(ws, a, ws.n * ws.form.planes, ws.numbers("w"))
    with ws.along(0, ws.n, PANEL) as first:
        _growth(ws, first).store(0.0)


def _growth(ws: Workspace, row: Value) -> Pointer:
    """One slot for each panel of rows, so that threads do not share one."""
    return ws.reals("growth") + row // PANEL


@routine
def eliminate(ws: Workspace, first: Value, last: Value) -> None:
    """Take steps first to last on those rows alone: each half in turn, applied to the other."""
    with ws.f.when(last - first > TILE):
        middle = midpoint(first, last, TILE)
        eliminate(ws, first, middle)
        apply_steps(ws, first, middle, middle, last)
        eliminate(ws, middle, last)
        apply_steps(ws, middle, last, first, middle)
        ws.f.leave()
    w, lanes = ws.numbers("w"), ws.lanes
    rows = [w + (first + i) * ws.pitch for i in range(TILE)]
    growth = ws.f.variable(_growth(ws, first).load())
    with ws.along(first, last) as k:
        ws.prefetch_row(k)
        pivot_row = w + k * ws.pitch
        chosen = choose_pivot(ws, pivot_row, k)
        scale = -ws.reciprocal(pivot_row[chosen])
        weights = [_take_pivot_column(ws, row, k, chosen) for row in rows]
        for weight in weights:
            ws.accumulate(growth, Value.max, weight.magnitude())
        weights, scale = [weight.splat(lanes) for weight in weights], scale.splat(lanes)
        pivot_row[k] = ws.number(-1.0)
        with ws.across() as j:
            step = (pivot_row + j).load(lanes) * scale
            for row, weight in zip(rows, weights, strict=True):
                row[j] = (row + j).load(lanes).plus_product(weight, step)
            pivot_row[j] = step
    _growth(ws, first).store(growth.load())


def _take_pivot_column(ws: Workspace, row: Cursor, k: Value, chosen: Value) -> Number:
    """Swap the two entries, return the one that lands in column k, and leave zero there."""
    weight, row[chosen] = row[chosen], row[k]
    row[k] = ws.number(0.0)
    return weight


@routine
def apply_steps(ws: Workspace, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
    """Apply the finished steps first to last to other rows, all in one product."""
    w, depth = ws.numbers("w"), last - first
    # A product wants its imaginary parts one plane away, so complex weights go in the spare matrix.
    weights = ws.numbers("s") + row_start * ws.pitch if ws.form.is_complex else ws.local(_ROWS_AT_ONCE * PANEL)
    growth = ws.f.variable(ws.real(0.0, TILE))
    with ws.along(row_start, row_stop, _ROWS_AT_ONCE) as start:
        count = round_up((row_stop - start).min(_ROWS_AT_ONCE), TILE)
        with ws.along(0, count, TILE) as i:
            rows = [w + (start + i + r) * ws.pitch for r in range(TILE)]
            with ws.along(0, depth) as t:
                chosen = swap_at(ws, first + t)
                column = Number.stack([_take_pivot_column(ws, row, first + t, chosen) for row in rows])
                weights[i * depth + t * TILE] = -column
                ws.accumulate(growth, Value.max, column.magnitude())
        pivot_rows = w + first * ws.pitch
        subtract_product(ws, w + start * ws.pitch, pivot_rows, ws.pitch, weights, depth, 1, TILE, count, depth, ws.n)
    ws.accumulate(_growth(ws, row_start), Value.max, growth.load().fold(Value.max))


def finish(
    ws: Workspace, a: Pointer, _: Pointer, rtol: Pointer, x: Pointer, rcond_out: Pointer, ok_out: Pointer
) -> None:
    f, lanes, planes = ws.f, ws.lanes, ws.form.planes
    w, sums = ws.numbers("w"), ws.reals("sums")
    lift, rows, columns = map(ws.reals, ("lift", "rows", "columns"))
    position, total = find_positions(ws), ws.n * ws.n * planes
    reach = f.variable(ws.real(0.0))
    ws.fill("sums", 0.0)
    with ws.along() as i:
        row, column_factor, lift_factor = w + position(i) * ws.pitch, columns[i], lift[i]
        ws.accumulate(reach, Value.max, column_factor * lift_factor)
        with ws.across() as j:
            y = (row + j).load(lanes)
            ws.accumulate(sums + j, Value.__add__, ws.modulus(y))
            restored = y * (rows + j).load(lanes) * column_factor * lift_factor
            real, *imaginary = (restored + ws.number(0.0, lanes)).parts  # no negative zeros, at no cost
            entries = (
                real.shuffle(imaginary[0], [e // 2 + e % 2 * lanes for e in range(2 * lanes)]) if imaginary else real
            )
            # What spills past the end of a row is overwritten by the next. Masked stores are slow.
            offset = (i * ws.n + j) * planes
            inside = offset + lanes * planes <= total
            with f.when(inside):
                x[offset] = entries
            with f.when(~inside):
                (x + offset).store_masked(entries, ws.index(f.integer(0), lanes * planes) < ws.narrow(total - offset))
    inverse_norm = largest_of(ws, sums)
    rcond = ws.reciprocal_of_condition(ws.norm.load() * inverse_norm)
    passed, waived = passes(ws, rcond, rtol)

    growth = f.variable(ws.real(0.0))
    with ws.along(0, ws.n, PANEL) as first:
        ws.accumulate(growth, Value.max, _growth(ws, first).load())
    grown = growth.load() > (ws.n + 8).cast("sitofp", ws.form.real)
    extreme = ws.is_near_range_end(inverse_norm * largest_of(ws, rows) * reach.load(), ws.top.load())
    ok = f.variable(passed)
    with f.when(passed & (grown | extreme), rare=True):
        finite, accurate = _verify(ws, a, x, inverse_norm)
        ok.store(finite & (accurate | waived))
    with f.when(~ok.load(), rare=True):
        fill_with_nan(ws, x, ws.n * ws.n)
    rcond_out.store(rcond)
    ok_out.store(ok.load().cast("zext", BYTE))


def _verify(ws: Workspace, a: Pointer, x: Pointer, inverse_norm: Value) -> tuple[Value, Value]:
    """Whether the stored result is finite, and whether its residual keeps the promise."""
    f, lanes = ws.f, ws.lanes
    w, s, e = map(ws.numbers, ("w", "s", "e"))
    lift, rows, columns = map(ws.reals, ("lift", "rows", "columns"))
    balance(ws, a, ws.n * ws.form.planes, s)
    size = f.variable(ws.real(0.0))
    ws.set_identity(e)
    with ws.along() as i, ws.along() as j:
        entry = ws.read(x, i * ws.n + j)
        ws.accumulate(size, Value.max, entry.magnitude())
        w[i * ws.pitch + j] = entry * (1.0 / lift[i]) * (1.0 / columns[i]) * (1.0 / rows[j])
    subtract_large_product(ws, e, w, ws.pitch, s, ws.pitch, ws.pitch, 1, ws.width, ws.n, ws.n)

    a_shift, x_shift = (f.variable((-ws.top.load()).max(ws.limits.min_exponent)), f.variable(ws.shrinking(size.load())))
    a_norm, x_norm = f.allocate(ws.form.real), f.allocate(ws.form.real)
    normalized_norm(ws, a, a_shift, a_norm)
    normalized_norm(ws, x, x_shift, x_norm)
    plain, weighted = ws.reals("sums"), ws.reals("pivots")
    with ws.across() as j:
        column, original = f.variable(ws.real(0.0, lanes)), f.variable(ws.real(0.0, lanes))
        with ws.along() as i:
            error = ws.modulus((e + (i * ws.pitch + j)).load(lanes))
            ws.accumulate(column, Value.__add__, error)
            ws.accumulate(original, Value.__add__, error * (a_shift.load().power() / rows[i]))
        plain[j], weighted[j] = (column.load(), original.load() * ((rows + j).load(lanes) * x_shift.load().power()))
    allowed = ws.n.cast("sitofp", ws.form.real) * (RATIO_LIMIT * ws.limits.eps / 2)
    balanced = largest_of(ws, plain) < allowed * ws.norm.load() * inverse_norm
    return size.load() < math.inf, balanced & (largest_of(ws, weighted) < allowed * a_norm.load() * x_norm.load())
