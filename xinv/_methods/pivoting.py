"""Choosing and moving pivots with masks and gathers, so that every member takes the same steps."""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Toolkit
from xinv._methods.arrays import count, magnitude


def choose(tk: Toolkit, candidates: Array, allowed: Array) -> Array:
    """The position of the largest allowed candidate along the last axis."""
    return tk.place_of_largest(magnitude(tk, candidates), allowed)


def entry(tk: Toolkit, vector: Array, position: Array) -> Array:
    return tk.xp.take_along_axis(vector, position[..., None], axis=-1)[..., 0]


def take_columns(tk: Toolkit, a: Array, order: Array) -> Array:
    order = tk.xp.broadcast_to(order[..., None, :], (*a.shape[:-1], order.shape[-1]))
    return tk.xp.take_along_axis(a, order, axis=-1)


def take_rows(tk: Toolkit, a: Array, order: Array) -> Array:
    order = tk.xp.broadcast_to(order[..., :, None], (*order.shape, a.shape[-1]))
    return tk.xp.take_along_axis(a, order, axis=-2)


def column_at(tk: Toolkit, a: Array, position: Array) -> Array:
    return take_columns(tk, a, position[..., None])[..., 0]


def swap_columns(tk: Toolkit, a: Array, k: Any, other: Array) -> Array:
    """Exchange column k with one that differs from member to member."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)
    moved = xp.where((index == other[..., None])[..., None, :], a[..., :, k][..., None], a)
    return xp.where(index == k, column_at(tk, a, other)[..., None], moved)


def swap_rows(tk: Toolkit, a: Array, k: Any, other: Array) -> Array:
    return swap_columns(tk, a.mT, k, other).mT


def swap_entries(tk: Toolkit, vector: Array, k: Any, other: Array) -> Array:
    return swap_columns(tk, vector[..., None, :], k, other)[..., 0, :]


def unmoved(tk: Toolkit, a: Array) -> Array:
    """The identity permutation of the columns, for each member."""
    index = tk.indices(a.shape[-1], a)
    return index + tk.xp.zeros_like(a[..., 0, :], dtype=index.dtype)


def follow_swap(tk: Toolkit, position: Array, k: Any, other: Array) -> Array:
    """Where each original column stands after the columns at k and ``other`` are exchanged."""
    xp, other = tk.xp, other[..., None]
    return xp.where(position == k, other, xp.where(position == other, k, position))


def invert_permutation(tk: Toolkit, order: Array) -> Array:
    index = tk.indices(order.shape[-1], order)
    return tk.xp.sum(tk.xp.where(order[..., None, :] == index[:, None], index, 0), axis=-1)


def permutation_sign(tk: Toolkit, order: Array, like: Array) -> Array:
    """1 or −1, in the dtype of the real array ``like``."""
    xp, index = tk.xp, tk.indices(order.shape[-1], order)
    inversions = count(tk, (order[..., None, :] > order[..., :, None]) & (index < index[:, None]))
    halves = xp.astype(inversions, like.dtype) * 0.5
    return xp.prod(1 - 4 * (halves - xp.floor(halves)), axis=-1)
