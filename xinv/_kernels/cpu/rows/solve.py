"""Linear systems with vectors along the right-hand sides. It mirrors ``solving``."""

from __future__ import annotations

import math

from xinv._contract import RATIO_LIMIT, REFINE_ABOVE
from xinv._kernels.cpu.ir import BYTE, Pointer, Value
from xinv._kernels.cpu.numbers import Cursor
from xinv._kernels.cpu.rows.product import subtract_large_product
from xinv._kernels.cpu.rows.shared import (
    balance,
    fill_with_nan,
    normalized_norm,
    passes,
    swap_at,
)
from xinv._kernels.cpu.rows.triangles import clear_padding, substitute
from xinv._kernels.cpu.rows.workspace import Workspace, routine


def begin(ws: Workspace, a: Pointer, *_: Pointer) -> None:
    w, s = ws.numbers("w"), ws.numbers("s")
    balance(ws, a, ws.n * ws.form.planes, w)
    for target, source in zip(s.each_plane(), w.each_plane(), strict=True):
        target.copy_from(source, ws.width * ws.pitch)
    ws.top.store((-ws.top.load()).max(ws.limits.min_exponent))
    normalized_norm(ws, a, ws.top, ws.original_norm)
    clear_padding(ws)


@routine
def _solve_factored(ws: Workspace, y: Cursor, columns: Value, transposed: Value) -> None:
    """Overwrite ``y`` with ``S⁻¹ y`` or ``S⁻ᵀ y``, where ``S[:, order] = L U``."""
    f, pitch, plain = ws.f, ws.layout.side_pitch, transposed.equals(0)

    def swap_rows(k: Value) -> None:
        mine, other = y + k * pitch, y + swap_at(ws, k) * pitch
        with ws.along(0, columns, ws.lanes) as j:
            mine[j], other[j] = (other + j).load(ws.lanes), (mine + j).load(ws.lanes)

    with f.when(~plain), ws.along() as k:
        swap_rows(k)
    substitute(ws, y, pitch, columns, transposed, upper=False)
    substitute(ws, y, pitch, columns, transposed, upper=True)
    with f.when(plain), ws.along() as turn:
        swap_rows(ws.n - 1 - turn)


def solve_columns(
    ws: Workspace, first: Value, last: Value, a: Pointer, b: Pointer, rtol: Pointer, x: Pointer, *_: Pointer
) -> None:
    """Solve for some of the right-hand sides. Column k, one past the caller's, is the probe for rcond."""
    f, lanes, pitch, count = ws.f, ws.lanes, ws.layout.side_pitch, last - first
    c, y, r = map(ws.numbers, ("c", "y", "r"))
    shifts, errors, given = ws.reals("shifts"), ws.reals("errors"), last.min(ws.k)
    lift, rows, columns = map(ws.reals, ("lift", "rows", "columns"))

    with ws.along(0, ws.width) as i:
        with ws.along(first, last, lanes) as j:
            c[i * pitch + j] = y[i * pitch + j] = ws.number(0.0, lanes)
        with f.when(i < ws.n), f.loop(first, given) as j:
            c[i * pitch + j] = ws.read(b, i * ws.k + j)
    with ws.along(first, last, lanes) as j:
        shift = f.variable(ws.real(2.0 * ws.limits.min_exponent, lanes))
        with ws.along() as i:
            ws.accumulate(shift, Value.max, ws.side_exponent((c + (i * pitch + j)).load(lanes), rows[i]))
        shifts[j] = shift.load()
        with ws.along() as i:
            entries = ws.times_power((c + (i * pitch + j)).load(lanes), -shift.load() + rows[i].exponent())
            probe = ws.probe(i).splat(lanes)
            c[i * pitch + j] = y[i * pitch + j] = probe.map(ws.index(j).equals(ws.narrow(ws.k)).choose, entries)
    _solve_factored(ws, y + first, count, 0)

    refined = f.variable(f.integer(0))
    with f.forever() as continue_if:
        with ws.along(0, ws.width) as i, ws.along(first, last, lanes) as j:
            r[i * pitch + j] = (c + (i * pitch + j)).load(lanes)
        subtract_large_product(
            ws, r + first, y + first, pitch, ws.numbers("s"), ws.pitch, ws.pitch, 1, ws.width, ws.n, count
        )
        worst = f.variable(ws.real(0.0, lanes))
        with ws.along(first, last, lanes) as j:
            errors[j] = error = (ws.index(j) < ws.narrow(ws.k)).choose(_backward_error(ws, r + j, y + j), 0.0)
            ws.accumulate(worst, Value.max, error)
        continue_if((worst.load() > REFINE_ABOVE).any() & refined.load().equals(0))
        refined.store(1)
        _solve_factored(ws, r + first, count, 0)
        with ws.along() as i, ws.along(first, last, lanes) as j:
            y[i * pitch + j] = (y + (i * pitch + j)).load(lanes) + (r + (i * pitch + j)).load(lanes)

    with ws.along() as i:
        exponent = lift[i].exponent() + columns[i].exponent()
        with ws.along(first, last, lanes) as j:
            r[i * pitch + j] = entries = ws.times_power(
                (y + (i * pitch + j)).load(lanes), (shifts + j).load(lanes) + exponent
            )
            # A result that is not finite turns its column's error into NaN.
            for part in entries.parts:
                ws.accumulate(errors + j, Value.__add__, (ws.index(j) < ws.narrow(ws.k)).choose(part * 0.0, 0.0))
        with f.loop(first, given) as j:
            ws.write(x, i * ws.k + j, r[i * pitch + j])


def _backward_error(ws: Workspace, r: Cursor, y: Cursor) -> Value:
    pitch, lanes = ws.layout.side_pitch, ws.lanes
    sums = [ws.f.variable(ws.real(0.0, lanes)) for _ in range(4)]
    with ws.along() as i:
        weights = ws.top.load().power() / ws.reals("rows")[i], ws.reals("lift")[i] * ws.reals("columns")[i]
        ws.add_error_terms(sums, (r + i * pitch).load(lanes), (y + i * pitch).load(lanes), *weights)
    return ws.backward_error(sums, ws.norm.load(), ws.original_norm.load())


def finish(
    ws: Workspace, a: Pointer, b: Pointer, rtol: Pointer, x: Pointer, rcond_out: Pointer, ok_out: Pointer
) -> None:
    f, pitch, y, r = ws.f, ws.layout.side_pitch, ws.numbers("y"), ws.numbers("r")
    with ws.along(0, ws.width) as i:
        r[i * pitch] = ws.phase(y[i * pitch + ws.k].conjugate()).only_where(i < ws.n).splat(ws.lanes)
    _solve_factored(ws, r, 1, 1)
    estimate = f.variable(ws.real(0.0))
    with ws.along() as i:
        ws.accumulate(estimate, Value.max, ws.modulus(r[i * pitch]).min(math.inf))
    rcond = ws.reciprocal_of_condition(ws.norm.load() * estimate.load())
    passed, waived = passes(ws, rcond, rtol)
    ok = f.variable(passed)
    with f.loop(0, ws.k) as j:
        error = ws.reals("errors")[j]
        ok.store(ok.load() & ((error < RATIO_LIMIT) | (waived & error.equals(error))))
    with f.when(~ok.load(), rare=True):
        fill_with_nan(ws, x, ws.n * ws.k)
    rcond_out.store(rcond)
    ok_out.store(ok.load().cast("zext", BYTE))
