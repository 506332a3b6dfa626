"""Balancing and pivot search for the loop kernel. They mirror ``scaling`` and ``pivoting`` in ``_methods``."""

from __future__ import annotations

import math
from typing import Any

from xinv._kernels.cpu.ir import FLAG, INT, INT32, Pointer, Value, round_up
from xinv._kernels.cpu.numbers import Cursor, Number
from xinv._kernels.cpu.rows.workspace import Workspace, routine


def _read_vector(ws: Workspace, row: Pointer, j: Value) -> Number:
    """Entries from column j of a row in the caller's memory, with zeros past its end."""
    planes, lanes = ws.form.planes, ws.lanes
    end = ws.narrow(ws.n * planes)
    starts = [j * planes + part * lanes for part in range(planes)]
    pieces = [(row + start).load_masked(ws.index(start) < end) for start in starts]
    if planes == 1:
        return Number(*pieces)
    return Number(*(pieces[0].shuffle(pieces[1], range(part, 2 * lanes, 2)) for part in range(2)))


@routine
def balance(ws: Workspace, a: Pointer, a_pitch: Value, w: Cursor) -> None:
    """Copy ``a`` to ``w``, balanced. Leaves the factors in lift, rows and columns, and sets top and norm."""
    f, lanes = ws.f, ws.lanes
    lift, rows, columns, sums = map(ws.reals, ("lift", "rows", "columns", "sums"))
    zero = ws.number(0.0, lanes)
    with ws.across() as j:
        lift[j] = columns[j] = sums[j] = ws.real(0.0, lanes)
    with ws.along() as i:
        source, row = a + i * a_pitch, w + i * ws.pitch
        with ws.along(0, ws.width, lanes) as j:
            row[j] = x = _read_vector(ws, source, j)
            ws.accumulate(lift + j, Value.max, x.magnitude())
    with f.loop(ws.n, ws.width) as i, ws.along(0, ws.width, lanes) as j:
        w[i * ws.pitch + j] = zero

    top = largest_of(ws, lift).exponent()
    ws.top.store(top)
    with ws.across() as j:
        lift[j] = ((top.splat(lanes) - (lift + j).load(lanes).exponent()) * 0.5).intrinsic("floor").power()
    with ws.along() as i:
        row, size = w + i * ws.pitch, f.variable(ws.real(0.0, lanes))
        with ws.across() as j:
            ws.accumulate(size, Value.max, (row + j).load(lanes).magnitude() * (lift + j).load(lanes))
        rows[i] = factor = ws.unit_scale(size.load().fold(Value.max))
        with ws.across() as j:
            row[j] = x = (row + j).load(lanes) * (lift + j).load(lanes) * factor
            ws.accumulate(columns + j, Value.max, x.magnitude())
    with ws.across() as j:
        columns[j] = (columns + j).load(lanes).min(1.0).unit_scale()
    with ws.along() as i, ws.across() as j:
        w[i * ws.pitch + j] = x = (w + (i * ws.pitch + j)).load(lanes) * (columns + j).load(lanes)
        ws.accumulate(sums + j, Value.__add__, ws.plain_modulus(x))
    ws.norm.store(largest_of(ws, sums))


def largest_of(ws: Workspace, values: Pointer) -> Value:
    """The largest of n values that are not negative; infinite if any is NaN."""
    largest = ws.f.variable(ws.real(0.0, ws.lanes))
    with ws.across() as j:
        x = (values + j).load(ws.lanes).min(math.inf)
        ws.accumulate(largest, Value.max, (ws.index(j) < ws.narrow(ws.n)).choose(x, 0.0))
    return largest.load().fold(Value.max)


def choose_pivot(ws: Workspace, row: Cursor, k: Value) -> Value:
    """The column of the largest entry from k on, which is also recorded in swaps.

    The column number replaces the low bits of each size, so that one integer maximum finds both.
    """
    f, lanes = ws.f, ws.lanes
    low_bits = ws.narrow(f.integer(-1) >> ws.width.intrinsic("ctlz", f.constant(FLAG, 0)))
    best = f.variable(f.constant(ws.index(k).type, -1))
    with ws.across(k & -lanes) as j:
        index, size = ws.index(j), (row + j).load(lanes).magnitude()
        key = (size.cast("bitcast", size.type.as_integer) | low_bits) - index
        ws.accumulate(best, Value.max, (index >= ws.narrow(k)).choose(key, -1))
    # A NaN can spread to the padding and win there.
    chosen = (~best.load().fold(Value.max) & low_bits).cast("zext", INT).min(ws.n - 1)
    ws.integers("swaps")[k] = chosen.cast("trunc", INT32)
    return chosen


def swap_at(ws: Workspace, k: Value) -> Value:
    return ws.integers("swaps")[k].cast("zext", INT)


def find_positions(ws: Workspace) -> Any:
    """A function that says where each column went in all the swaps."""
    position = ws.integers("position")
    with ws.along() as i:
        position[i] = i.cast("trunc", INT32)
    with ws.along() as turn:
        k = ws.n - 1 - turn
        other = swap_at(ws, k)
        position[k], position[other] = position[other], position[k]
    return lambda i: position[i].cast("zext", INT)


def midpoint(first: Value, last: Value, block: int) -> Value:
    return first + round_up((last - first) >> 1, block)


def passes(ws: Workspace, rcond: Value, rtol: Pointer) -> tuple[Value, Value]:
    """Whether rcond is above the tolerance, and whether the caller has waived the accuracy check."""
    tolerance = ws.f.variable(ws.real(ws.limits.eps))
    with ws.f.when(rtol.address.cast("ptrtoint", INT) > 0):
        tolerance.store(rtol.load())
    return rcond > tolerance.load(), tolerance.load().equals(0.0)


@routine
def fill_with_nan(ws: Workspace, target: Pointer, count: Value) -> None:
    with ws.f.loop(0, count * ws.form.planes) as i:
        target[i] = math.nan


@routine
def normalized_norm(ws: Workspace, a: Pointer, exponent: Pointer, result: Pointer) -> None:
    """The 1-norm of ``a * 2**exponent``, for ``a`` in the caller's memory."""
    sums, factor = ws.reals("sums"), exponent.load().power()
    ws.fill("sums", 0.0)
    with ws.along() as i, ws.across() as j:
        x = _read_vector(ws, a + i * ws.n * ws.form.planes, j) * factor
        ws.accumulate(sums + j, Value.__add__, ws.modulus(x))
    result.store(largest_of(ws, sums))
