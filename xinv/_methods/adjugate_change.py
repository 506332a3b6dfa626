"""The first derivative of the adjugate for a kernel, whose singular values come in no order.

It is the formula of ``derivatives.adjugate``, without the terms for a second derivative.
"""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.arrays import (
    adjoint,
    all_finite,
    chain,
    conjugate,
    diagonal_mask,
    identity_like,
    nonzero,
    outer,
    real_part,
    squared_modulus,
    times_vector,
)
from xinv._methods.pivoting import choose, column_at
from xinv._methods.scaling import normalize, shrinking_exponent, split_product, times_power


def forward(tk: Toolkit, a: Array, da: Array, *, svd: Operation, det: Operation) -> Arrays:
    xp, n, finite = tk.xp, a.shape[-1], all_finite(tk, a)
    unit, shift = normalize(tk, tk.select(finite, a, 0.0))
    u, s, v = tk.call(svd, unit, xp.zeros_like(shift))
    u = _completed(tk, u, s == 0)
    uh, pairs = adjoint(tk, u), _products_without_two(tk, s, -shift * (n - 2))
    e = chain(tk, uh, da, v)
    change = xp.where(diagonal_mask(tk, a), times_vector(tk, pairs, tk.diagonal(e))[..., None], -e * pairs)
    phase = tk.call(det, tk.matmul(u, adjoint(tk, v)))[0]
    return (tk.select(finite, chain(tk, v, change, uh) * phase[..., None, None], 0.0),)


def backward(tk: Toolkit, a: Array, weights: Array, *, svd: Operation, det: Operation) -> Arrays:
    """The map is the second derivative of the determinant, which is symmetric."""
    return (forward(tk, a, weights.mT, svd=svd, det=det)[0].mT,)


def _completed(tk: Toolkit, u: Array, is_missing: Array) -> Array:
    """Unit vectors in the place of two zero columns. With more of them, every product of all but two values is 0."""
    xp, index = tk.xp, tk.indices(u.shape[-1], u)

    def complete_one(_: Any, state: Arrays) -> Arrays:
        u, is_missing = state
        rest = identity_like(tk, u) - tk.matmul(u, adjoint(tk, u))
        longest = column_at(tk, rest, choose(tk, tk.diagonal(rest), xp.ones_like(is_missing)))
        new = longest - times_vector(tk, u, times_vector(tk, conjugate(tk, u).mT, longest))
        new = new / nonzero(tk, xp.sqrt(xp.sum(squared_modulus(tk, new), axis=-1)))[..., None]
        at = is_missing & (index == choose(tk, xp.ones_like(real_part(tk, new)), is_missing)[..., None])
        return xp.where(at[..., None, :], new[..., None], u), is_missing & ~at

    return tk.revise(xp.any(is_missing, axis=-1), lambda u: tk.loop(2, complete_one, (u, is_missing))[0], u)


def _products_without_two(tk: Toolkit, s: Array, exponent: Array) -> Array:
    """``2**exponent`` times the product of all values but those at i and j; zero where i = j."""
    xp, values = tk.xp, nonzero(tk, s)
    (mantissa, total), shifts = split_product(tk, values), shrinking_exponent(tk, values)
    reciprocals, zeros = 1 / (values * tk.power(shifts)), xp.where(s == 0, 1.0, xp.zeros_like(s))
    exponents = (total + exponent)[..., None, None] + shifts[..., :, None] + shifts[..., None, :]
    products = times_power(tk, mantissa[..., None, None] * outer(reciprocals, reciprocals), exponents)
    omits_all_zeros = zeros[..., :, None] + zeros[..., None, :] == xp.sum(zeros, axis=-1)[..., None, None]
    return xp.where(omits_all_zeros & ~diagonal_mask(tk, products), products, 0.0)
