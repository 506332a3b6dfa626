"""Each method one step at a time, with the matrices that its paper prints. Nothing is balanced here."""

from __future__ import annotations

from collections.abc import Iterator

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods import annihilation, faddeev, projector, splitting
from xinv._methods.arrays import identity_like, magnitude, nonzero, times_vector
from xinv._methods.pivoting import choose, column_at, entry, swap_columns, swap_entries

# Each walk yields (matrix, pivot, position of the pivot).
Walk = Iterator[Arrays]


def _significant(tk: Toolkit, a: Array, vector: Array) -> tuple[Array, Array]:
    """``a @ vector``, and where it is more than the rounding error of a zero."""
    product = times_vector(tk, a, vector)
    terms = times_vector(tk, magnitude(tk, a), magnitude(tk, vector))
    return product, magnitude(tk, product) > 8 * a.shape[-1] * tk.limits(a).eps * terms


def _pick(tk: Toolkit, candidates: Array, usable: Array, pivoting: bool) -> Array:
    """The largest usable candidate, or the first."""
    return choose(tk, candidates if pivoting else tk.xp.ones_like(candidates), usable)


def by_projector(tk: Toolkit, a: Array, pivoting: bool) -> Walk:
    xp, n = tk.xp, a.shape[-1]
    rows = xp.concat([a, -identity_like(tk, a)], axis=-1)
    p = identity_like(tk, xp.concat([rows, rows], axis=-2))
    index = tk.indices(2 * n, a)
    for k in range(n):
        row, usable = _significant(tk, p.mT, rows[..., k, :])
        usable = usable & (index < n)
        chosen, found = _pick(tk, row, usable, pivoting), xp.any(usable, axis=-1)
        pivot = xp.where(found, entry(tk, row, chosen), 0.0)
        stepped, _ = projector.project(tk, p, column_at(tk, p, chosen), row, nonzero(tk, pivot))
        # The chosen column is zero by construction; rounding must not bring it back.
        p = tk.select(found, xp.where((index == chosen[..., None])[..., None, :], 0.0, stepped), p)
        yield p, pivot, chosen


def by_splitting(tk: Toolkit, a: Array, pivoting: bool) -> Walk:
    """With the paper's own Mₖ: all of the remaining lower triangle, under a unit diagonal."""
    xp, n = tk.xp, a.shape[-1]
    index = tk.indices(n, a)
    for k in range(n):
        row = a[..., k, :]
        usable = (index >= k) & (row != 0)
        chosen = xp.where(xp.any(usable, axis=-1), _pick(tk, row, usable, pivoting), k)
        a = swap_columns(tk, a, k, chosen)
        pivot = a[..., k, k]
        m = xp.where((index[:, None] > index) | ((index[:, None] == k) & (index == k)), a, identity_like(tk, a))
        a = splitting.substitute(tk, m, a, lower=True, unit=False)
        a = tk.select(pivot != 0, a, xp.nan)
        yield a, pivot, chosen


def by_annihilation(tk: Toolkit, a: Array, pivoting: bool) -> Walk:
    xp, n = tk.xp, a.shape[-1]
    index = tk.indices(n, a)
    e, free = identity_like(tk, a), xp.ones_like(a[..., 0, :], dtype=xp.bool)
    for k in range(n):
        image, usable = _significant(tk, e, a[..., :, k])
        usable = usable & (free if pivoting else index == k)
        found = xp.any(usable, axis=-1)
        chosen = xp.where(found, choose(tk, image, usable), k)
        denominator = xp.where(found, entry(tk, image, chosen), 0.0)
        e = tk.select(found, annihilation.bring_in(tk, e, image, k, chosen), e)
        free = tk.select(found, swap_entries(tk, free, k, chosen) & (index != k), free)
        yield e, denominator, chosen


def by_faddeev(tk: Toolkit, a: Array, pivoting: bool) -> Walk:
    c, whole = identity_like(tk, a), faddeev.is_whole(tk, a)
    for k in range(1, a.shape[-1] + 1):
        c, coefficient = faddeev.step(tk, a, c, k, whole)
        yield c, coefficient, None


WALKS = {"projector": by_projector, "splitting": by_splitting, "annihilation": by_annihilation, "faddeev": by_faddeev}
