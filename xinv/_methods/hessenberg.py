"""The characteristic polynomial by a stable route: a Hessenberg form, then La Budde's recurrence."""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import (
    at_least,
    at_most,
    conjugate,
    diagonal_mask,
    everywhere,
    magnitude,
    nonzero,
    outer,
    phase,
    squared_modulus,
    structural_zeros,
    times_vector,
)
from xinv._methods.scaling import shrinking_exponent


def even_out(tk: Toolkit, a: Array) -> tuple[Array, Array]:
    """A similar matrix ``a[i, j] * 2**(e[j] − e[i])`` with each row about as large as its column, and e."""
    xp, off_diagonal = tk.xp, ~diagonal_mask(tk, a)

    def sweep(state: Arrays) -> Arrays:
        a, exponents, _ = state
        size = xp.where(off_diagonal, magnitude(tk, a), 0.0)
        rows, columns = tk.fast_max(size, axis=-1), tk.fast_max(size, axis=-2)
        # All indices move at once, so each takes only half of its step.
        move = xp.round((tk.exponent(rows) - tk.exponent(columns)) * 0.24)
        move = xp.where((rows > 0) & (columns > 0), at_most(tk, at_least(tk, move, -60.0), 60.0), 0.0)
        return a * outer(tk.power(-move), tk.power(move)), exponents + move, xp.any(move != 0, axis=-1)

    a, exponents, _ = tk.iterate(16, sweep, (a, xp.zeros_like(magnitude(tk, a[..., 0, :])), everywhere(tk, a)))
    return a, exponents


def _reduce(tk: Toolkit, a: Array) -> Array:
    """Householder's similarity. What it leaves below the subdiagonal is rounding noise, and is not read."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)

    def reflect(k: Any, state: tuple[Array]) -> tuple[Array]:
        (h,) = state
        v = xp.where(index > k, h[..., :, k], tk.zero)
        needed = xp.any((v != 0) & (index > k + 1), axis=-1)
        v = v * tk.power(shrinking_exponent(tk, tk.fast_max(magnitude(tk, v), axis=-1)))[..., None]
        length, head = xp.sqrt(xp.sum(squared_modulus(tk, v), axis=-1)), v[..., k + 1]
        v = xp.where(index == k + 1, (head + phase(tk, head) * length)[..., None], v)
        weight = xp.where(needed, 1 / nonzero(tk, length * (length + xp.abs(head))), 0.0)
        dual = conjugate(tk, v) * weight[..., None]
        h = h - outer(v, times_vector(tk, h.mT, dual))
        return (h - outer(times_vector(tk, h, v), dual),)

    return tk.loop(max(a.shape[-1] - 2, 0), reflect, (a,))[0]


def charpoly(tk: Toolkit, a: Array) -> Array:
    """Build the polynomial of each leading block from those before it, lowest power first."""
    xp, n = tk.xp, a.shape[-1]
    h, index, powers = _reduce(tk, a), tk.indices(n, a), tk.indices(n + 1, a)
    zero = structural_zeros(tk, a[..., 0, :1])
    one = xp.where(powers == 0, 1.0, zero)

    def extend(k: Any, state: Arrays) -> Arrays:
        latest, table, links = state
        table = xp.where((index == k)[:, None], latest[..., None, :], table)
        # links[j] is the product of the subdiagonal from row j + 1 to row k.
        links = xp.where(index == k, 1.0, links * h[..., k, k - 1][..., None])
        shifted = xp.concat([zero, latest[..., :-1]], axis=-1)
        # Masked, and not just multiplied by zero, so that a link that overflows spoils only its own terms.
        terms = xp.where(
            (powers <= index[:, None]) & (index <= k)[:, None], table * (links * h[..., :, k])[..., None], tk.zero
        )
        return shifted - xp.sum(terms, axis=-2), table, links

    links = structural_zeros(tk, a[..., 0, :])
    polynomial = tk.loop(n, extend, (one, outer(links, one), links))[0]
    return xp.flip(polynomial, axis=-1)
