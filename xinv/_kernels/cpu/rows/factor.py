"""Triangular splitting with vectors along rows, and determinants. It mirrors ``splitting`` and ``determinant``."""

from __future__ import annotations

import math

from xinv._kernels.cpu.ir import INT, Pointer, Value, round_up
from xinv._kernels.cpu.numbers import TILE, Number
from xinv._kernels.cpu.rows.product import subtract_product
from xinv._kernels.cpu.rows.shared import balance, choose_pivot, midpoint, swap_at
from xinv._kernels.cpu.rows.workspace import Workspace, routine


@routine
def eliminate(ws: Workspace, first: Value, last: Value) -> None:
    """Take steps first to last on those rows alone."""
    f, lanes, w = ws.f, ws.lanes, ws.numbers("w")
    with f.when(last - first > ws.form.block):
        middle = midpoint(first, last, ws.form.block)
        eliminate(ws, first, middle)
        apply_steps(ws, first, middle, middle, last)
        eliminate(ws, middle, last)
        apply_steps(ws, middle, last, first, middle)
        f.leave()
    with ws.along(first, last) as k:
        ws.prefetch_row(k)
        pivot_row, start = w + k * ws.pitch, k & -lanes
        chosen = choose_pivot(ws, pivot_row, k)
        ws.numbers("pivots")[k] = pivot = pivot_row[chosen]
        with ws.along(first, last) as i:
            row = w + i * ws.pitch
            row[k], row[chosen] = row[chosen], row[k]
        raise_by, scale = ws.divisor(pivot)
        ws.numbers("reciprocals")[k] = ws.reciprocal(pivot)
        with ws.across(start) as j:
            later, old = ws.index(j) > ws.narrow(k), (pivot_row + j).load(lanes)
            step = (old * raise_by * scale.splat(lanes)).only_where(later)
            pivot_row[j] = step.map(later.choose, old)
            with f.loop(k + 1, last) as i:
                row = w + i * ws.pitch
                row[j] = (row + j).load(lanes).plus_product(-row[k].splat(lanes), step)


@routine
def apply_steps(ws: Workspace, first: Value, last: Value, row_start: Value, row_stop: Value) -> None:
    """Apply the finished steps first to last to other rows. Earlier rows only take the swaps."""
    w, count = ws.numbers("w"), round_up(row_stop - row_start, TILE)
    with ws.along(0, count, TILE) as i:
        rows = [w + (row_start + i + r) * ws.pitch for r in range(TILE)]
        with ws.along(first, last) as k:
            chosen = swap_at(ws, k)
            for row in rows:
                row[k], row[chosen] = row[chosen], row[k]
    with ws.f.when(row_start >= last):
        _divide_by_upper(ws, first, last, row_start, count)
        _update(ws, first, last, row_start, count, ws.n)


def _update(ws: Workspace, first: Value, last: Value, row_start: Value, count: Value, column_stop: Value) -> None:
    rows, pivot_rows = (ws.numbers("w") + i * ws.pitch for i in (row_start, first))
    sizes = count, last - first, column_stop - last
    subtract_product(ws, rows + last, pivot_rows + last, ws.pitch, rows + first, ws.pitch, ws.pitch, 1, *sizes)


@routine
def _divide_by_upper(ws: Workspace, first: Value, last: Value, row_start: Value, count: Value) -> None:
    """Turn columns first to last of the given rows into those of L."""
    block, w = ws.form.block, ws.numbers("w")
    with ws.f.when(last - first > block):
        middle = midpoint(first, last, block)
        _divide_by_upper(ws, first, middle, row_start, count)
        _update(ws, first, middle, row_start, count, last)
        _divide_by_upper(ws, middle, last, row_start, count)
        ws.f.leave()
    index = ws.index(ws.f.integer(0), block)
    upper = [-(w + ((first + t) * ws.pitch + first)).load(block).only_where(index > t) for t in range(block - 1)]
    with ws.along(row_start, row_start + count) as i:
        x = (w + (i * ws.pitch + first)).load(block)
        for t, row in enumerate(upper):
            x = x.plus_product(Number(*(part.shuffle(part, [t] * block) for part in x.parts)), row)
        w[i * ws.pitch + first] = x


def begin_determinant(ws: Workspace, a: Pointer, *_: Pointer) -> None:
    pitch, lean = ws.n * ws.form.planes, ws.f.variable(ws.f.integer(0))
    last_row = a + (ws.n - 1) * pitch
    with ws.along() as j:
        top, bottom = ((ws.read(row, j).magnitude() > 0.0).cast("zext", INT) for row in (a, last_row))
        lean.store(lean.load() + top - bottom)
    reverse = lean.load() > 0
    ws.sign.store((reverse & ((ws.n & 2) > 0)).choose(-1.0, ws.real(1.0)))
    start = Pointer(reverse.choose(last_row.address, a.address), a.element)
    balance(ws, start, reverse.choose(-pitch, pitch), ws.numbers("w"))


def _split_determinant(ws: Workspace) -> tuple[Number, Value]:
    f = ws.f
    mantissa, exponent = ws.local(1), f.variable(ws.real(0.0))
    mantissa[0] = ws.number(1.0) * ws.sign.load()
    with ws.along() as k:
        pivot = ws.numbers("pivots")[k] * swap_at(ws, k).equals(k).choose(1.0, ws.real(-1.0))
        mantissa[0], shift = ws.split_product(mantissa[0], pivot)
        scales = (ws.reals(name)[k].exponent() for name in ("lift", "rows", "columns"))
        exponent.store(exponent.load() - sum(scales, shift))
    return ws.tidy_mantissa(mantissa[0], ws.norm.load() < math.inf), exponent.load()


def finish_det(ws: Workspace, a: Pointer, b: Pointer, rtol: Pointer, det: Pointer, *_: Pointer) -> None:
    ws.write(det, 0, ws.times_power(*_split_determinant(ws)))


def finish_slogdet(
    ws: Workspace, a: Pointer, b: Pointer, rtol: Pointer, sign: Pointer, log: Pointer, _: Pointer
) -> None:
    phase, logarithm = ws.phase_and_logarithm(*_split_determinant(ws))
    ws.write(sign, 0, phase)
    log.store(logarithm)
