"""The block triangular form that a matrix has after some reordering of its indices.

Eigenvalues depend only on the diagonal blocks. A method that mixes the blocks loses that.
"""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import MATRIX_AXES, count, diagonal_mask, everywhere, real_part


def has_zeros(tk: Toolkit, a: Array) -> Array:
    """Off the diagonal. A matrix without any is one block."""
    return tk.xp.any((a == 0) & ~diagonal_mask(tk, a), axis=MATRIX_AXES)


def is_hessenberg(tk: Toolkit, a: Array) -> Array:
    index = tk.indices(a.shape[-1], a)
    return tk.xp.all((a == 0) | (index >= index[:, None] - 1), axis=MATRIX_AXES)


def paths(tk: Toolkit, a: Array) -> Array:
    """Whether a chain of nonzero entries leads from i to j, by Warshall's algorithm."""

    def through(k: Any, state: Arrays) -> Arrays:
        (found,) = state
        return (found | (found[..., :, k][..., :, None] & found[..., k, :][..., None, :]),)

    return tk.loop(a.shape[-1], through, ((a != 0) | diagonal_mask(tk, a),))[0]


def block_places(tk: Toolkit, a: Array, leads: Array) -> Array:
    """Where each index stands in a block upper triangular form, from ``paths``.

    Blocks keep their inner order, or reverse it if that makes a lower Hessenberg matrix an upper one.
    """
    index, reach = tk.indices(leads.shape[-1], leads), count(tk, leads)
    first = tk.fast_min(tk.xp.where(leads & leads.mT, index, index[:, None]), axis=-1)
    backwards = (is_hessenberg(tk, a.mT) & ~is_hessenberg(tk, a))[..., None, None]
    earlier = (backwards & (index > index[:, None])) | (~backwards & (index < index[:, None]))
    for key in (first, -reach):
        mine, other = key[..., :, None], key[..., None, :]
        earlier = (other < mine) | ((other == mine) & earlier)
    return count(tk, earlier)


def peel(tk: Toolkit, a: Array) -> Array:
    """Take away, round by round, each index that is alone in its row or column. Gives the round, or 0 if it stays."""
    xp, links = tk.xp, (a != 0) & ~diagonal_mask(tk, a)

    def one_round(state: Arrays) -> Arrays:
        rounds, stays = state[0], state[0] == 0
        linked = xp.any(links & stays[..., None, :], axis=-1) & xp.any(links & stays[..., :, None], axis=-2)
        goes = stays & ~linked
        return xp.where(goes, tk.fast_max(rounds, axis=-1, keepdims=True) + 1, rounds), xp.any(goes, axis=-1)

    return tk.iterate(a.shape[-1], one_round, (xp.zeros_like(real_part(tk, a[..., 0, :])), everywhere(tk, a)))[0]
