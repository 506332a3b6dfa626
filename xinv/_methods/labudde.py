"""La Budde's recurrence for ``det(sI − H)`` of a Hessenberg matrix, and its twin for ``adj(sI − H)``.

Both go through the leading blocks of H and never divide. Polynomials are held with the lowest power first.
"""

from __future__ import annotations

import math
from typing import Any

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import MATRIX_AXES, magnitude, outer, structural_zeros
from xinv._methods.wide import EXPONENT_OF_ZERO, Wide, aligned, either, part, term, times, widen

_ALL = slice(None)


def charpoly(tk: Toolkit, h: Array) -> tuple[Array, Array]:
    """The polynomial, and whether every product on the way has surely stayed in range."""
    xp, n = tk.xp, h.shape[-1]
    index, powers = tk.indices(n, h), tk.indices(n + 1, h)
    zero = structural_zeros(tk, h[..., 0, :1])
    one = xp.where(powers == 0, 1.0, zero)

    def least(x: Array) -> Array:
        return xp.where(x == 0, math.inf, magnitude(tk, x))

    def extend(k: Any, state: Arrays) -> Arrays:
        latest, table, links, small_links, small_terms = state
        table = xp.where((index == k)[:, None], latest[..., None, :], table)
        # links[j] is the product of the subdiagonal from row j + 1 to row k.
        links = xp.where(index == k, 1.0, links * h[..., k, k - 1][..., None])
        shifted = xp.concat([zero, latest[..., :-1]], axis=-1)
        used = (powers <= index[:, None]) & (index <= k)[:, None]
        terms = xp.where(used, table * (links * h[..., :, k])[..., None], tk.zero)
        smallest = tk.fast_minimum(small_links, least(links)), tk.fast_minimum(small_terms, least(latest))
        return shifted - xp.sum(terms, axis=-2), table, links, *smallest

    links = structural_zeros(tk, h[..., 0, :])
    start = (one, outer(links, one), links, xp.ones_like(least(links)), xp.ones_like(least(one)))
    polynomial, _, _, small_links, small_terms = tk.loop(n, extend, start)
    small_entry = tk.fast_min(xp.where(index >= index[:, None] - 1, least(h), math.inf), axis=MATRIX_AXES)
    smallest = small_entry * tk.fast_min(small_links, axis=-1) * tk.fast_min(small_terms, axis=-1)
    return polynomial, (smallest > 2.0 ** tk.limits(h).min_exponent) & xp.all(xp.isfinite(polynomial), axis=-1)


def _next_links(tk: Toolkit, h: Array, links: Wide, k: Any) -> Wide:
    xp, at = tk.xp, tk.indices(h.shape[-1], h) == k
    below = widen(tk, h[..., k, k - 1][..., None])
    return widen(
        tk, xp.where(at, 1.0, links.mantissa * below.mantissa), xp.where(at, 0.0, links.exponent + below.exponent)
    )


def _times_s(tk: Toolkit, x: Wide) -> Wide:
    """For polynomials along the second last axis."""
    xp = tk.xp
    first = xp.zeros_like(x.mantissa[..., :1, :]), xp.full_like(x.exponent[..., :1, :], EXPONENT_OF_ZERO)
    return Wide(*(xp.concat([low, rest[..., :-1, :]], axis=-2) for low, rest in zip(first, x, strict=True)))


def wide_charpoly(tk: Toolkit, h: Array) -> tuple[Wide, Wide]:
    """The polynomial, and in column m of a table that of the leading block of order m < n."""
    xp, n = tk.xp, h.shape[-1]
    index, zeros = tk.indices(n, h), xp.zeros_like(h[..., 0, :])

    def extend(k: Any, state: Arrays) -> Arrays:
        latest = Wide(*state[:2])
        table, links = either(tk, index == k, latest, Wide(*state[2:4])), _next_links(tk, h, Wide(*state[4:]), k)
        weights = part(times(tk, links, widen(tk, -h[..., :, k])), None, _ALL)
        terms, shifted = term(table, weights), _times_s(tk, latest)
        top = tk.fast_maximum(tk.fast_max(terms.exponent, axis=-1, keepdims=True), shifted.exponent)
        new = aligned(tk, shifted, top) + xp.sum(aligned(tk, terms, top), axis=-1, keepdims=True)
        return *widen(tk, new, top), *table, *links

    one = xp.where(tk.indices(n + 1, h) == 0, 1.0, zeros[..., :1])
    state = tk.loop(n, extend, (*widen(tk, one[..., None]), *widen(tk, outer(one, zeros)), *widen(tk, zeros)))
    return part(Wide(*state[:2]), 0), Wide(*state[2:4])


def wide_adjugate(tk: Toolkit, h: Array) -> Wide:
    """``adj(sI − H)`` with the axes power, row and column, in O(n⁵). A row shares its exponent.

    Entry (i, j) is a sum over the paths from i to j, each times the determinant of what it leaves out. Index k
    is either on a cycle, as in the polynomial, or the path jumps to it and steps down to j; from k = i it starts.
    """
    xp, n = tk.xp, h.shape[-1]
    index, polynomials = tk.indices(n, h), part(wide_charpoly(tk, h)[1], slice(n), _ALL)
    zeros = xp.zeros_like(h)
    blank = Wide(zeros, xp.full_like(magnitude(tk, h[..., :1]), EXPONENT_OF_ZERO))
    stack = Wide(*(xp.broadcast_to(x[..., None, :, :], (*h.shape, x.shape[-1])) for x in blank))

    def one_row(i: Any, rows: Arrays) -> Arrays:
        def extend(k: Any, state: Arrays) -> Arrays:
            latest, links = Wide(*state[:2]), _next_links(tk, h, Wide(*state[4:]), k)
            table = either(tk, (index == k)[:, None], part(latest, None, _ALL), Wide(*state[2:4]))
            column, exponents = h[..., :, k], table.exponent[..., 0]
            jumps = widen(tk, xp.sum(table.mantissa * column[..., None, None, :], axis=-1), exponents)
            starts = xp.any((index == i) & (index == k))
            ends = times(tk, either(tk, starts, polynomials, jumps), part(links, None, _ALL))
            weights = part(times(tk, links, widen(tk, -column)), None, _ALL)
            cycles, shifted = Wide(weights.mantissa, weights.exponent + exponents), _times_s(tk, latest)
            top = tk.fast_max(tk.fast_maximum(cycles.exponent, ends.exponent), axis=-1, keepdims=True)
            top = tk.fast_maximum(top, shifted.exponent)
            new = xp.sum(aligned(tk, cycles, top)[..., None] * table.mantissa, axis=-2)
            new = new + aligned(tk, shifted, top) + aligned(tk, ends, top)
            return *widen(tk, new, top, tk.fast_max(magnitude(tk, new), axis=-1, keepdims=True)), *table, *links

        row = Wide(*tk.loop(n, extend, (*blank, *stack, *widen(tk, zeros[..., 0, :])))[:2])
        return tuple(either(tk, (index == i)[:, None], part(row, None, _ALL), Wide(*rows)))

    return Wide(*tk.loop(n, one_row, tuple(stack)))
