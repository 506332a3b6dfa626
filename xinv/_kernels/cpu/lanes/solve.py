"""Linear systems, one right-hand side after the other. It mirrors ``solving``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from xinv._contract import RATIO_LIMIT, REFINE_ABOVE
from xinv._kernels.cpu.ir import Pointer, Value
from xinv._kernels.cpu.lanes.block import Block, in_pairs
from xinv._kernels.cpu.lanes.factor import factorize, stretches
from xinv._kernels.cpu.numbers import Cursor, Number
from xinv._kernels.cpu.transpose import read_runs, write_runs
from xinv._kernels.signature import Signature


class _System:
    """The balanced matrix ``s``, and its factors."""

    def __init__(self, b: Block, a: Pointer) -> None:
        self._b, self.s, n = b, b.spares[1], b.n
        b.balance(a, self.s)
        self._a_factor, sums = (-b.top.load()).max(b.limits.min_exponent).power(), b.zeros(n)
        with b.along() as i:
            row, balanced = self.s + i * n, b.w + i * n
            for j, total in enumerate(sums):
                b.accumulate(total, Value.__add__, b.plain_modulus(row[j] * self._a_factor))
                row[j] = balanced[j]
        self._original_norm = b.largest(sums)
        self._upper, self._reciprocals, self._swaps = factorize(b, a + n * n * b.lanes * b.form.planes)
        with b.along() as k:
            self._reciprocals[k] = b.reciprocal(self._reciprocals[k])

    def _swap(self, y: Cursor, k: Value, columns: range) -> None:
        chosen, places = self._b.choice(self._swaps[k])
        mine, other = y[k], self._b.entry_at(y, places)
        for j in columns:
            y[j] = mine.map(chosen.equals(j).choose, y[j])
        y[k] = other

    def solve(self, y: Cursor) -> None:
        b, n = self._b, self._b.n
        with b.along() as k:
            y[k] = solved = y[k] * self._reciprocals[k]
            with b.f.loop(k + 1, n) as i:
                y[i] = y[i].plus_product(-b.w[i * n + k], solved)
        for steps in reversed(stretches(n)):
            with b.f.loop(0, len(steps), at_least_once=True) as turn:
                k, columns = steps[-1] - turn, range(steps.start, n)
                row = self._upper + k * n
                y[k] = y[k] - in_pairs(Number.__add__, [row[j] * y[j] for j in columns])
                self._swap(y, k, columns)

    def solve_transposed(self, y: Cursor) -> None:
        b, n = self._b, self._b.n
        for steps in stretches(n):
            with b.f.loop(steps.start, steps.stop, at_least_once=True) as k:
                self._swap(y, k, range(steps.start, n))
                row, solved = self._upper + k * n, y[k]
                with b.f.loop(k + 1, n) as j:
                    y[j] = y[j].plus_product(-row[j], solved)
        with b.along() as turn:
            k = n - 1 - turn
            y[k] = solved = y[k] * self._reciprocals[k]
            with b.f.loop(0, k) as j:
                y[j] = y[j].plus_product(-b.w[k * n + j], solved)

    def estimate_rcond(self, image: Cursor) -> Value:
        """From the solution for the probe, which is overwritten."""
        b = self._b
        with b.along() as i:
            image[i] = b.phase(image[i].conjugate())
        self.solve_transposed(image)
        (estimate,) = b.zeros(1)
        with b.along() as i:
            b.accumulate(estimate, Value.max, b.modulus(image[i]).min(math.inf))
        return b.reciprocal_of_condition(b.norm.load() * estimate.load())

    def backward_error(self, c: Cursor, y: Cursor, residual: Cursor) -> Value:
        b = self._b
        sums = b.zeros(4)
        with b.along() as i:
            row = self.s + i * b.n
            residual[i] = r = c[i] - in_pairs(Number.__add__, [row[j] * y[j] for j in range(b.n)])
            b.add_error_terms(sums, r, y[i], self._a_factor / b.rows[i], b.lift[i] * b.columns[i])
        return b.backward_error(sums, b.norm.load(), self._original_norm)


@contextmanager
def _squares(b: Block, block: Pointer, size: int) -> Iterator[tuple[list[Pointer], Value]]:
    """Over a block of members of ``size`` scalars, in pieces of a vector. The last overlaps the one before."""
    with b.f.loop(0, size, b.lanes, at_least_once=True) as start:
        start = start.min(size - b.lanes)
        yield [block + start + lane * size for lane in range(b.lanes)], start


def solve(b: Block, signature: Signature, *blocks: Pointer) -> None:
    a, given, *given_rtol, x, rcond_out, ok_out = blocks
    f, n, k, lanes, planes = b.f, b.n, signature.shapes[1][1], b.lanes, b.form.planes
    scalars = f.allocate(b.vector, n * k * planes)
    with _squares(b, given, n * k * planes) as (members, start):
        for offset, vector in enumerate(read_runs(members, lanes)):
            scalars[start + offset] = vector
    system, sides, c, y, r = _System(b, a), Cursor(scalars, 1, planes), b.local(n), b.local(n), b.local(n)

    with b.along() as i:
        r[i] = b.probe(i).splat(lanes)
    system.solve(r)
    rcond, (worst, overflow) = system.estimate_rcond(r), b.zeros(2)
    with f.loop(0, k, at_least_once=True) as column:
        side, shift = sides + column * planes, f.variable(b.real(2.0 * b.limits.min_exponent, lanes))
        with b.along() as i:
            b.accumulate(shift, Value.max, b.side_exponent(side[i * (k * planes)], b.rows[i]))
        with b.along() as i:
            c[i] = r[i] = b.times_power(side[i * (k * planes)], b.rows[i].exponent() - shift.load())
            y[i] = b.number(0.0, lanes)
        # The first turn solves, and a second refines the members that need it.
        wanted, turns, (error,) = (
            f.variable(f.constant(rcond.equals(0.0).type, 1)),
            f.variable(f.integer(0)),
            b.zeros(1),
        )
        with f.forever() as continue_if:
            system.solve(r)
            with b.along() as i:
                y[i] = y[i] + r[i].only_where(wanted.load())
            error.store(system.backward_error(c, y, r))
            wanted.store(error.load() > REFINE_ABOVE)
            turns.store(turns.load() + 1)
            continue_if(wanted.load().any() & (turns.load() < 2))
        b.accumulate(worst, Value.max, b.largest([error]))
        with b.along() as i:
            exponent = shift.load() + b.lift[i].exponent() + b.columns[i].exponent()
            side[i * (k * planes)] = entry = b.times_power(y[i], exponent)
            for part in entry.parts:
                b.accumulate(overflow, Value.__add__, part * 0.0)  # NaN unless the entry is finite

    with _squares(b, x, n * k * planes) as (members, start):
        write_runs(members, [scalars[start + offset] for offset in range(lanes)])
    rtol = given_rtol[0].load(lanes) if given_rtol else b.real(b.limits.eps, lanes)
    rcond_out.store(rcond)
    accurate = (worst.load() < RATIO_LIMIT) | rtol.equals(0.0)
    b.report((rcond > rtol) & accurate & overflow.load().equals(0.0), ok_out, x, n * k)
