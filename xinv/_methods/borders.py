"""The inverse after a row and a column are added or removed: one step of elimination, or its undoing."""

from __future__ import annotations

from typing import NamedTuple

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import (
    all_finite,
    largest,
    magnitude,
    or_nan,
    outer,
    structural_zeros,
    times_vector,
    vector_times,
)
from xinv._methods.error_growth import IDENTITY, growth
from xinv._methods.updates import has_long_sums, judged, may_be_singular, position_mask


def padded(tk: Toolkit, x: Array, *axes: int) -> Array:
    """With a zero at the end of each of these axes, which count from the last."""
    for axis in axes:
        x = tk.xp.concat([x, structural_zeros(tk, x[(..., slice(1), *[slice(None)] * (-axis - 1))])], axis=axis)
    return x


def grow(tk: Toolkit, x: Array, column: Array, row: Array, corner: Array, rtol: Array = None) -> Arrays:
    """With ``s = corner − row X column``, the new inverse is ``X + (X column, −1) (row X, −1) / s``."""
    xp, left, minus_one = tk.xp, times_vector(tk, x, column), -tk.xp.ones_like(corner[..., None])
    ratio = corner - xp.sum(row * left, axis=-1)
    right, s = xp.concat([vector_times(tk, row, x), minus_one], axis=-1), ratio[..., None, None]
    p, q = xp.concat([left, minus_one], axis=-1)[..., :, None] / s, right[..., None, :] / s
    old = padded(tk, x, -2, -1)
    new = old + outer(p[..., 0], right)
    before, after = (
        [IDENTITY, (p, padded(tk, row, -1)[..., None, :])],
        [IDENTITY, (padded(tk, column, -1)[..., None], q)],
    )
    loss = growth(tk, [(before, old, after), (p, corner[..., None, None], q)], new, has_long_sums(x.shape[-1] + 1))
    reach = largest(tk, x) * xp.sum(magnitude(tk, row), axis=-1) / magnitude(tk, ratio)
    singular = may_be_singular(tk, x, column[..., :, None], 1 / s, row[..., None, :], reach)
    return judged(tk, new, ratio, loss, singular, rtol)


class Parted(NamedTuple):
    """A matrix around one of its diagonal entries."""

    rest: Array
    column: Array
    row: Array
    corner: Array


def parted(tk: Toolkit, x: Array, index: Array) -> Parted:
    """An index outside the matrix gives a corner of zero."""
    xp, n, at = tk.xp, x.shape[-1], position_mask(tk, x, index)
    stays = (xp.astype(tk.indices(n, x), index.dtype) < xp.where(index < 0, index + n, index)[..., None])[..., :-1]
    row, column = (
        xp.sum(xp.where(at[..., :, None], x, 0.0), axis=-2),
        xp.sum(xp.where(at[..., None, :], x, 0.0), axis=-1),
    )
    rest = xp.where(stays[..., :, None], x[..., :-1, :], x[..., 1:, :])
    rest = xp.where(stays[..., None, :], rest[..., :-1], rest[..., 1:])
    column, short_row = (xp.where(stays, y[..., :-1], y[..., 1:]) for y in (column, row))
    return Parted(rest, column, short_row, xp.sum(xp.where(at, row, 0.0), axis=-1))


def shrink(tk: Toolkit, x: Array, index: Array, rtol: Array = None) -> Arrays:
    xp, at, (rest, column, row, ratio) = tk.xp, position_mask(tk, x, index), parted(tk, x, index)
    p, q = column[..., :, None], (row / ratio[..., None])[..., None, :]
    new = or_nan(tk, all_finite(tk, x), rest - p * q)
    # The errors of the column, of the row and of the corner each reach the product.
    loss = growth(tk, [rest, (3 * p, q)], new, has_long_sums(x.shape[-1] + 1))
    unit, y = xp.astype(at, x.dtype), 1 / ratio[..., None, None]
    singular = may_be_singular(tk, x, unit[..., :, None], y, unit[..., None, :], largest(tk, q))
    return judged(tk, new, or_nan(tk, xp.any(at, axis=-1), ratio), loss, singular, rtol)
