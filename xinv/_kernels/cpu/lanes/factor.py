"""Triangular splitting, and determinants. It mirrors ``splitting`` and ``determinant``."""

from __future__ import annotations

import math
from typing import NamedTuple

from xinv._kernels.cpu import transpose
from xinv._kernels.cpu.ir import Pointer, Value
from xinv._kernels.cpu.lanes.block import Block
from xinv._kernels.cpu.numbers import Cursor, Number
from xinv._kernels.signature import Signature

# Rows get shorter from step to step, so each stretch of this many steps has its own code.
_STRETCH = 8


class Factors(NamedTuple):
    """L lies in ``w`` below the diagonal.

    Row k of ``upper`` has its columns in the order of step k, and zeros from the start of its stretch to k.
    """

    upper: Cursor
    pivots: Cursor
    swaps: Pointer


def stretches(n: int) -> list[range]:
    return [range(first, min(first + _STRETCH, n)) for first in range(0, n, _STRETCH)]


def factorize(b: Block, next_block: Pointer) -> Factors:
    f, n = b.f, b.n
    factors, is_chosen = Factors(b.spares[0], b.local(n), f.allocate(b.free.element, n)), f.allocate(b.free.element, n)
    with b.along() as j:
        b.w[n * n + j] = b.number(0.0, b.lanes)  # rows go in pairs, so there may be one too many
    for steps in stretches(n):
        columns = range(steps.start, n)
        with f.loop(steps.start, steps.stop, at_least_once=True) as k:
            row, upper = b.w + k * n, factors.upper + k * n
            chosen, places = b.choose(row, k, steps.start)
            pivot = b.entry_at(row, places)
            factors.swaps[k], factors.pivots[k] = chosen, pivot
            displaced, (raise_by, scale) = row[k], b.divisor(pivot)
            for j in columns:
                here = chosen.equals(j)
                is_chosen[j] = here.cast("sext", chosen.type)
                upper[j] = (displaced.map(here.choose, row[j]) * raise_by * scale).only_where(b.free[j] < 0)
            b.prefetch(next_block, k)
            with f.loop(k + 1, n, 2) as i:
                rows = [b.w + i * n, b.w + i * n + n]
                taken, moved = [b.entry_at(row, places) for row in rows], [row[k] for row in rows]
                for j in columns:
                    here, factor = is_chosen[j] < 0, upper[j]
                    for row, old, weight in zip(rows, moved, taken, strict=True):
                        row[j] = old.map(here.choose, row[j]).plus_product(-weight, factor)
                for row, weight in zip(rows, taken, strict=True):
                    row[k] = weight
    return factors


def _split_determinant(b: Block, a: Pointer) -> tuple[Number, Value]:
    n, lanes, zero = b.n, b.lanes, b.real(0.0, b.lanes)
    top, bottom = (
        sum(((x.magnitude() > 0.0).choose(1.0, zero) for x in b.read_rows(a, [i] * lanes)), zero) for i in (0, n - 1)
    )
    reverse = top > bottom
    flags = [reverse.lane(lane) for lane in range(lanes)]
    b.balance(a, b.w, lambda i: [flag.choose(n - 1 - i, i) for flag in flags])
    _, pivots, swaps = factorize(b, a + n * n * lanes * b.form.planes)
    mantissa, (exponent,), one = b.local(1), b.zeros(1), b.real(1.0, lanes)
    mantissa[0] = b.number(1.0, lanes) * reverse.choose(-1.0 if n & 2 else 1.0, one)
    with b.along() as k:
        pivot = pivots[k] * swaps[k].equals(k.cast("trunc", swaps.element.scalar)).choose(one, -1.0)
        mantissa[0], shift = b.split_product(mantissa[0], pivot)
        scales = b.lift[k].exponent() + b.rows[k].exponent() + b.columns[k].exponent()
        exponent.store(exponent.load() - shift - scales)
    return b.tidy_mantissa(mantissa[0], b.norm.load() < math.inf), exponent.load()


def det(b: Block, signature: Signature, a: Pointer, result: Pointer) -> None:
    transpose.write(result, list(b.times_power(*_split_determinant(b, a)).parts))


def slogdet(b: Block, signature: Signature, a: Pointer, sign: Pointer, log: Pointer) -> None:
    phase, logarithm = b.phase_and_logarithm(*_split_determinant(b, a))
    transpose.write(sign, list(phase.parts))
    log.store(logarithm)
