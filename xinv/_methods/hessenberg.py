"""Similarities that lead to a Hessenberg form. What they leave below the subdiagonal is not to be read."""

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
    times_vector,
)
from xinv._methods.pivoting import choose, invert_permutation, swap_columns, swap_rows, take_columns, take_rows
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
        return tk.scaled(a, outer(tk.power(-move), tk.power(move))), exponents + move, xp.any(move != 0, axis=-1)

    a, exponents, _ = tk.iterate(16, sweep, (a, xp.zeros_like(magnitude(tk, a[..., 0, :])), everywhere(tk, a)))
    return a, exponents


def reordered(tk: Toolkit, a: Array, places: Array) -> tuple[Array, Array]:
    """``Zᵀ A Z`` with each index moved to its place, and Z."""
    order = invert_permutation(tk, places)
    basis = tk.xp.astype(places[..., :, None] == tk.indices(a.shape[-1], a), a.dtype)
    return take_columns(tk, take_rows(tk, a, order), order), basis


def by_reflections(tk: Toolkit, a: Array, *basis: Array) -> Arrays:
    """Householder's ``Qᴴ A Q``, and ``Z Q`` for a given basis Z. Its errors are small beside the largest entry."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)

    def reflect(k: Any, state: Arrays) -> Arrays:
        h, *basis = state
        v = xp.where(index > k, h[..., :, k], tk.zero)
        needed = xp.any((v != 0) & (index > k + 1), axis=-1)
        v = v * tk.power(shrinking_exponent(tk, tk.fast_max(magnitude(tk, v), axis=-1)))[..., None]
        length, head = xp.sqrt(xp.sum(squared_modulus(tk, v), axis=-1)), v[..., k + 1]
        v = xp.where(index == k + 1, (head + phase(tk, head) * length)[..., None], v)
        weight = xp.where(needed, 1 / nonzero(tk, length * (length + xp.abs(head))), 0.0)
        dual = conjugate(tk, v) * weight[..., None]
        h = h - outer(v, times_vector(tk, h.mT, dual))
        return tuple(x - outer(times_vector(tk, x, v), dual) for x in (h, *basis))

    return tk.loop(max(a.shape[-1] - 2, 0), reflect, (a, *basis))


def by_elimination(tk: Toolkit, a: Array, *basis_and_inverse: Array) -> Arrays:
    """``L⁻¹ A L``, and ``Z L`` and its inverse for a given basis Z. Small rows and columns keep their digits."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)

    def eliminate(k: Any, state: Arrays) -> Arrays:
        h, *others = state
        pivot = choose(tk, h[..., :, k], index > k)
        h = swap_columns(tk, swap_rows(tk, h, k + 1, pivot), k + 1, pivot)
        factors = xp.where(index > k + 1, h[..., :, k] / nonzero(tk, h[..., k + 1, k])[..., None], tk.zero)

        def on_rows(x: Array) -> Array:
            return x - outer(factors, x[..., k + 1, :])

        def on_columns(x: Array) -> Array:
            return xp.where(index == k + 1, x + times_vector(tk, x, factors)[..., None], x)

        h = on_columns(xp.where((index > k + 1)[:, None] & (index <= k), tk.zero, on_rows(h)))
        if not others:
            return (h,)
        basis, inverse = others
        return h, on_columns(swap_columns(tk, basis, k + 1, pivot)), on_rows(swap_rows(tk, inverse, k + 1, pivot))

    return tk.loop(max(a.shape[-1] - 2, 0), eliminate, (a, *basis_and_inverse))
