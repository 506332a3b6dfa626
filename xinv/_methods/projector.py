"""Jánki's projector method.

Step k replaces the projector P by ``P − (P eᵢ)(cₖ P) / (cₖ P eᵢ)``, where cₖ is row k of ``[A, −I]``. Only
n × n numbers are ever unknown, and one matrix holds them: its first k rows are the rows of P that have
changed, and the others are the products ``cⱼ P`` for the rows to come. After n steps it holds the inverse.
"""

from __future__ import annotations

import math
from typing import Any

from xinv._contract import Array, Arrays, Field, Operation, Toolkit
from xinv._methods.arrays import identity_like, magnitude, outer
from xinv._methods.pivoting import (
    choose,
    follow_swap,
    invert_permutation,
    swap_columns,
    take_columns,
    take_rows,
    unmoved,
)

PANEL_ROWS = 16
BLOCKED_FROM = 33


def project(tk: Toolkit, p: Array, column: Array, row: Array, pivot: Array) -> tuple[Array, Array]:
    """The paper's step for ``column = P eᵢ`` and ``row = cₖ P``, and the column divided by the pivot."""
    column = column * (1 / pivot)[..., None]
    return p - outer(column, row), column


def eliminate(tk: Toolkit, w: Array, i: Any, k: Any) -> Array:
    """One step on the compact matrix, with the pivot in row i and column k."""
    xp = tk.xp
    in_row, in_column = tk.indices(w.shape[-2], w) == i, tk.indices(w.shape[-1], w) == k
    row = w[..., i, :]
    column = xp.where(in_row, 1.0, w[..., :, k])
    w, column = project(tk, xp.where(in_row[:, None], 0.0, w), column, row, row[..., k])
    return xp.where(in_column, column[..., None], w)


def _pivot(tk: Toolkit, w: Array, position: Array, i: Any, k: Any) -> tuple[Array, Array]:
    """Bring the largest unused entry of row i to column k."""
    chosen = choose(tk, w[..., i, :], tk.indices(w.shape[-1], w) >= k)
    return swap_columns(tk, w, k, chosen), follow_swap(tk, position, k, chosen)


def _invert(tk: Toolkit, a: Array) -> Arrays:
    """The inverse, and the growth: the largest entry of any pivot column."""
    xp, n = tk.xp, a.shape[-1]
    no_growth = xp.zeros_like(magnitude(tk, a[..., 0, 0]))
    if tk.has_library and n >= BLOCKED_FROM:
        # Growth inside the products is not watched, so the caller has to check the residual.
        return _invert_blocked(tk, a), no_growth + math.inf

    def step(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, position, growth = state
        w, position = _pivot(tk, w, position, k, k)
        growth = tk.fast_maximum(growth, tk.fast_max(magnitude(tk, w[..., :, k]), axis=-1))
        return eliminate(tk, w, k, k), position, growth

    w, position, growth = tk.loop(n, step, (a, unmoved(tk, a), no_growth))
    return take_rows(tk, w, position), growth


INVERT = Operation("eliminate", _invert, (Field("nn"),), (Field("nn"), Field("", "real")))


def _invert_blocked(tk: Toolkit, a: Array) -> Array:
    """Take the steps on a panel of rows and on one of columns, then on all else with one product.

    That product has the terms of the single steps. One with the inverted panel would spoil ``X A − I``.
    """
    xp, n = tk.xp, a.shape[-1]
    height = PANEL_ROWS * (1 + n // 512)
    a = _pad_with_identity(tk, a, -n % height)
    index, offsets = tk.indices(a.shape[-1], a), tk.indices(height, a)

    def panel_step(block: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w, position = state
        start = block * height
        span, inside = start + offsets, (index >= start) & (index < start + height)

        def along_rows(i: Any, inner: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, moved = _pivot(tk, *inner, i, start + i)
            row, column = rows[..., i, :], xp.where(offsets > i, rows[..., :, start + i], 0.0)
            return project(tk, rows, column, row, row[..., start + i])[0], moved

        def along_columns(i: Any, inner: tuple[Array, Array]) -> tuple[Array, Array]:
            columns = eliminate(tk, inner[0], start + i, i)
            return columns, xp.where(offsets == i, columns, inner[1])

        rows, moved = tk.loop(height, along_rows, (xp.take(w, span, axis=-2), unmoved(tk, w)))
        w = take_columns(tk, w, invert_permutation(tk, moved))
        columns, weights = tk.loop(height, along_columns, (xp.take(w, span, axis=-1),) * 2)
        # A pivot row starts again from zero at its own step.
        weights = xp.where(inside[:, None] & (index[:, None] > span), 0.0, weights)
        w = xp.where(inside[:, None], 0.0, w) - tk.matmul(weights, rows)
        w = xp.where(inside, xp.take(columns, index % height, axis=-1), w)
        return w, xp.take_along_axis(moved, position, axis=-1)

    w, position = tk.loop(a.shape[-1] // height, panel_step, (a, unmoved(tk, a)))
    return take_rows(tk, w, position)[..., :n, :n]


def _pad_with_identity(tk: Toolkit, a: Array, extra: int) -> Array:
    """Equal panels keep the loop over them a loop."""
    if extra == 0:
        return a
    xp = tk.xp
    side = xp.zeros_like(a[..., :, :extra])
    corner = identity_like(tk, a[..., :extra, :extra])
    return xp.concat([xp.concat([a, side], axis=-1), xp.concat([side.mT, corner], axis=-1)], axis=-2)
