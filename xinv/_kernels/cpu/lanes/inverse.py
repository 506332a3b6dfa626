"""The projector method. It mirrors ``projector`` and ``inverse``."""

from __future__ import annotations

import math
from typing import Any

from xinv._contract import RATIO_LIMIT
from xinv._kernels.cpu.ir import INT, INT32, Pointer, Value
from xinv._kernels.cpu.lanes.block import Block, in_pairs
from xinv._kernels.cpu.numbers import Number
from xinv._kernels.cpu.transpose import gather, write_runs
from xinv._kernels.signature import Signature


def invert(b: Block, signature: Signature, *blocks: Pointer) -> None:
    a, *given_rtol, x, rcond_out, ok_out = blocks
    f, n, limits = b.f, b.n, b.limits
    order = f.allocate(INT32, n * b.lanes)  # for each lane, which column of a is where
    b.balance(a, b.w)
    growth = _eliminate(b, order, a + n * n * b.lanes * b.form.planes, x)
    inverse_norm, reach = _restore(b, order, x)
    rcond = b.reciprocal_of_condition(b.norm.load() * inverse_norm)
    rtol = given_rtol[0].load(b.lanes) if given_rtol else b.real(limits.eps, b.lanes)
    passed = rcond > rtol

    extreme = b.is_near_range_end(inverse_norm * reach, b.top.load())
    suspect, ok = passed & ((growth > 2.0 * n) | extreme), f.variable(passed)
    with f.when(suspect.any(), rare=True):
        finite, accurate = _verify(b, a, x, inverse_norm)
        ok.store(passed & (~suspect | finite & (accurate | rtol.equals(0.0))))
    rcond_out.store(rcond)
    b.report(ok.load(), ok_out, x, n * n)


def _eliminate(b: Block, order: Pointer, *needed_next: Pointer) -> Value:
    """Take all steps, and return the largest entry of any pivot column."""
    f, n, lanes = b.f, b.n, b.lanes
    is_chosen, pivot_row, (growth,) = f.allocate(b.free.element, n), b.local(n), b.zeros(1)
    with b.along() as j:
        order[j * lanes] = j.cast("trunc", INT32).splat(lanes)
    with b.along() as k:
        row = b.w + k * n
        chosen, places = b.choose(row, k)
        pivot, displaced = b.entry_at(row, places), row[k]
        b.accumulate(growth, Value.max, pivot.magnitude())
        scale = b.reciprocal(pivot)
        for lane, place in enumerate(places):
            mine, other = order + (k * lanes + lane), order + (place * lanes + lane)
            mine[0], other[0] = other[0], mine[0]
        # With a one for the pivot and zeros beside it, the pivot row takes the same step as all others.
        for j in range(n):
            here = chosen.equals(j)
            is_chosen[j], pivot_row[j] = here.cast("sext", chosen.type), displaced.map(here.choose, row[j])
            row[j] = b.number(1.0, lanes).only_where(here)
        for block in needed_next:
            b.prefetch(block, k)

        def project(first: Any, count: int) -> None:
            """Several rows share the loads of the pivot row and of its masks."""
            rows = [b.w + first * n + i * n for i in range(count)]
            taken, moved = [b.entry_at(row, places) for row in rows], [row[k] for row in rows]
            b.accumulate(growth, Value.max, in_pairs(Value.max, [x.magnitude() for x in taken]))
            weights = [x * scale for x in taken]
            for j in range(n):
                here, factor = is_chosen[j] < 0, pivot_row[j]
                for row, old, weight in zip(rows, moved, weights, strict=True):
                    row[j] = old.map(here.choose, row[j]).plus_product(-weight, factor)
            for row, weight in zip(rows, weights, strict=True):
                row[k] = weight

        group = 2 if b.form.is_complex else 3
        with f.loop(0, n - n % group, group) as i:
            project(i, group)
        if n % group:
            project(n - n % group, n % group)
    return growth.load()


def _restore(b: Block, order: Pointer, x: Pointer) -> tuple[Value, Value]:
    """Store the inverse of ``a``. Returns the norm of the balanced inverse, and a bound on the factors."""
    n, lanes = b.n, b.lanes
    sums, (row_reach, column_reach) = b.zeros(n), b.zeros(2)
    with b.along() as i:
        row, places = b.w + i * n, [order[i * lanes + lane].cast("zext", INT) for lane in range(lanes)]
        column, lift = (gather([factors + place for place in places]) for factors in (b.columns, b.lift))
        b.accumulate(row_reach, Value.max, b.rows[i])
        b.accumulate(column_reach, Value.max, column * lift)
        scalars: list[Value] = []
        for j, total in enumerate(sums):
            y = row[j]
            b.accumulate(total, Value.__add__, b.modulus(y))
            scalars += (y * b.rows[j] * column * lift + b.number(0.0, lanes)).parts  # no negative zeros
        write_runs(b.member_rows(x, places), scalars)
    return b.largest(sums), row_reach.load() * column_reach.load()


def _verify(b: Block, a_block: Pointer, x_block: Pointer, inverse_norm: Value) -> tuple[Value, Value]:
    """Whether the stored result is finite, and whether its residual keeps the promise."""
    n, lanes, planes, (a, x), y = b.n, b.lanes, b.form.planes, b.spares, b.local(b.n + 1)
    size, balanced_error, error, a_norm, x_norm = b.zeros(5)
    with b.along() as i, b.along() as j:
        at = i * n + j
        for block, target in ((a_block, a), (x_block, x)):
            places = [block + (at + lane * n * n) * planes for lane in range(lanes)]
            target[at] = Number(*(Value.stack([place[part] for place in places]) for part in range(planes)))
        b.w[at] = a[at] * b.lift[j] * b.rows[i] * b.columns[j]
        b.accumulate(size, Value.max, x[at].magnitude())
    a_factor, x_factor = (-b.top.load()).max(b.limits.min_exponent).power(), b.unit_scale(size.load())
    with b.along() as j:
        sums = b.zeros(4)
        with b.along() as i:
            y[i] = x[i * n + j] * (1.0 / b.lift[i]) * (1.0 / b.columns[i]) * (1.0 / b.rows[j])
        with b.along() as i:
            y[n] = b.number(-1.0, lanes).only_where(i.equals(j))
            with b.along() as t:
                y[n] = y[n].plus_product(b.w[i * n + t], y[t])
            residual = b.modulus(y[n])
            terms = [residual, residual * (a_factor / b.rows[i])]
            terms += b.modulus(a[i * n + j] * a_factor), b.modulus(x[i * n + j] * x_factor)
            for total, term in zip(sums, terms, strict=True):
                b.accumulate(total, Value.__add__, term)
        sums[1].store(sums[1].load() * (b.rows[j] * x_factor))
        for largest, total in zip((balanced_error, error, a_norm, x_norm), sums, strict=True):
            b.accumulate(largest, Value.max, b.largest([total]))
    allowed = RATIO_LIMIT * n * b.limits.eps / 2
    balanced = balanced_error.load() < b.norm.load() * allowed * inverse_norm
    return size.load() < math.inf, balanced & (error.load() < a_norm.load() * allowed * x_norm.load())
