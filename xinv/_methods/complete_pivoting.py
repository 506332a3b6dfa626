"""Projector steps with the largest remaining entry as pivot, which leaves any singularity to the end."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import magnitude, nonzero, real_part
from xinv._methods.pivoting import choose, follow_swap, swap_columns, swap_rows, unmoved
from xinv._methods.projector import eliminate


class Elimination(NamedTuple):
    """After n − 1 steps on ``[[B, c], [r, d]]``, ``matrix`` is ``[[B⁻¹, −B⁻¹c], [r B⁻¹, d − r B⁻¹c]]``."""

    matrix: Array
    pivots: Array  # with 1 in the last place
    row_position: Array
    column_position: Array
    sign: Array


def all_but_last(tk: Toolkit, a: Array) -> Elimination:
    xp, n = tk.xp, a.shape[-1]
    index = tk.indices(n, a)

    def step(k: Any, state: Elimination) -> Elimination:
        w, free = state.matrix, index >= k
        row = choose(tk, tk.fast_max(xp.where(free, magnitude(tk, w), -math.inf), axis=-1), free)
        w = swap_rows(tk, w, k, row)
        column = choose(tk, w[..., k, :], free)
        w = swap_columns(tk, w, k, column)
        pivot = w[..., k, k]
        w = xp.where((index == k)[:, None] & (index == k), nonzero(tk, pivot)[..., None, None], w)
        return Elimination(
            eliminate(tk, w, k, k),
            xp.where(index == k, pivot[..., None], state.pivots),
            follow_swap(tk, state.row_position, k, row),
            follow_swap(tk, state.column_position, k, column),
            xp.where((row == k) == (column == k), state.sign, -state.sign),
        )

    ones = xp.ones_like(a[..., 0, :])
    return tk.loop(n - 1, step, Elimination(a, ones, unmoved(tk, a), unmoved(tk, a), real_part(tk, ones[..., 0])))


def pivot_places(tk: Toolkit, a: Array) -> Arrays:
    """At which step each row and each column has its pivot, as real numbers."""
    order = all_but_last(tk, a)
    return tuple(tk.xp.astype(x, order.sign.dtype) for x in (order.row_position, order.column_position))
