"""Keeps exact zeros exact, by the order in which rows are eliminated.

A pivot that is alone in its row mixes no columns. From the top, a lower triangle has one at every step. An upper
triangle has them from the bottom, and an affine transform has one there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import MATRIX_AXES, count, identity_like


def goes_backwards(tk: Toolkit, a: Array) -> Array:
    """Whether the last row has a single entry, in a matrix that is not lower triangular."""
    xp, n = tk.xp, a.shape[-1]
    index = tk.indices(n, a)
    is_lone = count(tk, a[..., -1, :] != 0) <= 1

    def has_upper_part() -> Arrays:
        return (xp.any((a != 0) & (index[:, None] < index), axis=MATRIX_AXES),)

    return tk.where_needed(is_lone, has_upper_part, (is_lone,))[0]


def flipped(tk: Toolkit, mask: Array, x: Array, axis: int) -> Array:
    return tk.revise(mask, partial(tk.xp.flip, axis=axis), x)


def invert_in_order(tk: Toolkit, invert: Callable[[Array], Arrays], a: Array) -> Arrays:
    """The results of ``invert``, of which the first is the inverse."""
    backwards = goes_backwards(tk, a)
    inverse, *others = invert(flipped(tk, backwards, a, -2))
    return flipped(tk, backwards, inverse, -1), *others


def solve_by_library(tk: Toolkit, a: Array, b: Array = None) -> Array:
    """Without ``b``, the inverse. Libraries exchange rows where we exchange columns, so the rule is mirrored."""
    backwards = goes_backwards(tk, a.mT)
    x = tk.library_solve(flipped(tk, backwards, a, -1), identity_like(tk, a) if b is None else b)
    return flipped(tk, backwards, x, -2)
