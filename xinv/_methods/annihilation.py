"""Ahsanullah and Rahman's rank annihilation: start from the identity, and bring in one column at a time."""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Toolkit
from xinv._methods.arrays import identity_like, outer, times_vector
from xinv._methods.pivoting import choose, swap_entries, swap_rows


def exchange(tk: Toolkit, e: Array, at: Array, row: Array, image: Array, denominator: Array) -> Array:
    """Sherman and Morrison's formula for a replaced column.

    ``e`` is the inverse so far, ``at`` marks the column's position, ``row`` is that row of ``e``, and
    ``image`` is ``e`` times the new column. The denominator is the entry of ``image`` at that position:
    taking it as it is, not as ``1 + (x − 1)``, keeps small ones accurate.
    """
    row = row / denominator[..., None]
    return tk.xp.where(at[..., :, None], row[..., None, :], e - outer(image, row))


def bring_in(tk: Toolkit, e: Array, image: Array, k: Any, replaced: Array) -> Array:
    """Let the new column k take the place of the unit column ``replaced``."""
    e, image = swap_rows(tk, e, k, replaced), swap_entries(tk, image, k, replaced)
    return exchange(tk, e, tk.indices(e.shape[-1], e) == k, e[..., k, :], image, image[..., k])


def invert(tk: Toolkit, a: Array) -> Array:
    """Bringing in columns keeps ``X A − I`` small. The promise is about ``A X − I``, so work on Aᵀ."""
    index = tk.indices(a.shape[-1], a)

    def step(k: Any, state: tuple[Array]) -> tuple[Array]:
        (e,) = state
        image = times_vector(tk, e, a[..., k, :])
        return (bring_in(tk, e, image, k, choose(tk, image, index >= k)),)

    return tk.loop(a.shape[-1], step, (identity_like(tk, a),))[0].mT
