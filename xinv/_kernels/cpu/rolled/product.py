"""The matrix product of a rolled kernel, in register tiles."""

from __future__ import annotations

import math

from xinv._kernels.cpu.ir import INT, POINTER, Function, Pointer
from xinv._kernels.cpu.numbers import Cursor, SumOfProducts
from xinv._kernels.cpu.rolled.memory import Vectors
from xinv._kernels.cpu.rolled.nest import Nest, Site
from xinv._kernels.cpu.rolled.statements import Product


def multiply(site: Site, statement: Product) -> float:
    """Returns a rough count of instructions."""
    target, left, right = statement
    nest, planes = Nest(site, target.shape[:-2]), 1 + (target.dtype == "value")
    name = f"product_{planes}"
    if name not in site.f.module:
        with site.f.module.function(name, None, *[POINTER] * 3, *[INT] * 10) as f:
            _emit(f, site.vectors, planes)
    site.region(target)
    arguments = [nest.addresses(x, (*nest.index, 0, 0)[-x.ndim :])[0] for x in statement]
    arguments += map(nest.plane, statement)
    arguments += nest.stride(target, -2), nest.stride(left, -2), nest.stride(left, -1), nest.stride(right, -2)
    arguments += map(nest.size, (*left.shape[-2:], right.shape[-1]))
    with nest.loops(range(target.ndim - 2), []):
        site.f.call(name, None, *map(nest.value, arguments))
    return 1.5 * planes**2 * math.prod(target.shape) * left.shape[-1] / site.vectors.step


def _emit(f: Function, vectors: Vectors, planes: int) -> None:
    """A tile that would cross an edge repeats the last row or column instead."""
    c, a, b = (Cursor(Pointer(x, vectors.entry), f.args[3 + i], planes) for i, x in enumerate(f.args[:3]))
    c_row, a_row, a_column, b_row, rows, depth, columns = f.args[6:]
    lanes, step = vectors.type.lanes, vectors.step
    # As many sums as leave room for the operands in 16 registers.
    height, width = (4, 3) if planes == 1 else (2, 2)
    last_column = (columns - 1) & -step
    with f.loop(0, columns, width * step, at_least_once=True) as j, f.loop(0, rows, height, at_least_once=True) as i:
        across = [(j + v * step).min(last_column) for v in range(width)]
        down = [(i + r).min(rows - 1) for r in range(height)]
        a_rows, b_columns = [a + r * a_row for r in down], [b + v for v in across]
        sums = [[SumOfProducts(f, vectors.type, planes) for _ in across] for _ in down]
        with f.loop(0, depth, at_least_once=True) as t:
            factors = [(column + t * b_row).load(lanes) for column in b_columns]
            for row, row_sums in zip(a_rows, sums, strict=True):
                weight = row[t * a_column].splat(lanes) if vectors.along_rows else row[t * a_column]
                for total, factor in zip(row_sums, factors, strict=True):
                    total.add(weight, factor)
        for r, row_sums in zip(down, sums, strict=True):
            for v, total in zip(across, row_sums, strict=True):
                c[r * c_row + v] = total.load()
