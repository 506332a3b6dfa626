"""Substitution by one sum along each row of a real triangle, which is read once, where it lies.

A term is rounded at most 8 times in its chain, twice where the chains meet, twice in the compensated total, 4 times
across the lanes, and twice with the right side and the diagonal. That is 18 at any order.
"""

from __future__ import annotations

from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.team import emit_team
from xinv._kernels.cpu.llvm.writer import Module, Pointer, Value
from xinv._kernels.cpu.tuned.toolbox import Toolbox, entry_point
from xinv._kernels.layouts import ROW_SUMS

_CHAINS, _LINKS = 4, 8


def _dot(t: Toolbox, row: Pointer, x: Pointer, count: Value) -> Value:
    f, lanes, zero = t.f, t.lanes, t.constant(0.0)
    total, lost, stride = f.variable(zero), f.variable(zero), _CHAINS * lanes
    whole = count & -stride
    with f.loop(0, whole, _LINKS * stride) as first:
        chains = [f.variable(zero) for _ in range(_CHAINS)]
        with t.along(first, (first + _LINKS * stride).min(whole), stride) as j:
            for number, chain in enumerate(chains):
                place = j + number * lanes
                chain.store(t.fma((row + place).load(lanes), (x + place).load(lanes), chain.load()))
        term = (chains[0].load() + chains[1].load()) + (chains[2].load() + chains[3].load()) - lost.load()
        following = total.load() + term
        lost.store((following - total.load()) - term)
        total.store(following)
    rest = f.variable(zero)
    with f.loop(whole, count, lanes) as j:
        inside = t.columns(j) < t.narrow(count)
        rest.store(t.fma((row + j).load_masked(inside), (x + j).load_masked(inside), rest.load()))
    return (total.load() + rest.load()).fold(lambda a, b: a + b)


def _substitute(t: Toolbox, lower: bool) -> None:
    """Each row of the second argument is a right side."""
    (triangle, shape), (sides, side_shape) = t.array(0), t.array(1)
    n = shape.rows
    with t.along(0, n) as turn, t.along(0, side_shape.rows) as number:
        i, first = (turn, 0) if lower else (n - 1 - turn, n - turn)
        row, x = triangle.pointer + i * shape.row_step, sides.pointer + number * side_shape.row_step
        x[i] = (x[i] - _dot(t, row + first, x + first, turn)) / row[i]


def row_sums_module(form: Format) -> Module:
    module = Module()
    for name in ROW_SUMS:
        with entry_point(module, name, form, form.real) as t:
            _substitute(t, lower=name.endswith("lower"))
    emit_team(module, form.target)
    return module
