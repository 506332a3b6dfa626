"""The singular value decomposition, which decides every rank.

Pivots cannot do that: Kahan's matrix has no small pivot and a tiny singular value.
"""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import (
    adjoint,
    at_least,
    at_most,
    conjugate,
    everywhere,
    identity_like,
    nonzero,
    or_nan,
    squared_modulus,
    structural_zeros,
)

JACOBI_UP_TO = 8
_SWEEPS = 16


def decompose(tk: Toolkit, a: Array, negligible: Array) -> Arrays:
    """``(u, s, v)`` with ``a = (u * s) @ vᴴ``, for a finite ``a`` whose largest entry is near 1 or below.

    The values come in no order. Those below ``negligible`` may be returned as zeros, with zero vectors.
    """
    m, n = a.shape[-2:]
    if tk.has_library and max(m, n) > JACOBI_UP_TO:
        u, s, vh = tk.xp.linalg.svd(a, full_matrices=False)
        return u, s, adjoint(tk, vh)
    if m < n:
        v, s, u = _jacobi(tk, adjoint(tk, a), negligible)
        return u, s, v
    return _jacobi(tk, a, negligible)


def _jacobi(tk: Toolkit, a: Array, negligible: Array) -> Arrays:
    """Hestenes' one-sided method: rotate pairs of columns until all are orthogonal."""
    xp, limits = tk.xp, tk.limits(a)
    m, n = a.shape[-2:]
    # High in the range, even tiny columns have squares that do not underflow.
    lift = 2.0 ** (limits.max_exponent // 2 - 8)
    floor = at_least(tk, negligible * lift, 2.0 ** (limits.min_exponent // 2 + limits.digits))[..., None]
    w = xp.concat([a * lift, identity_like(tk, a[..., :n, :])], axis=-2)
    w = xp.concat([w, structural_zeros(tk, w[..., : n % 2])], axis=-1)
    half = w.shape[-1] // 2
    last = (half + abs(half - 2)) // 2  # max(half − 1, 1) without a comparison, so one kernel serves every order

    def one_round(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w, turned = state
        left, right, active = _rotate(tk, w[..., :half], w[..., half:], m, floor)
        # A round-robin tournament: after 2·half − 1 rounds all pairs have met, and all are home again.
        parts = [left[..., :1], right[..., :1], left[..., 1:last], right[..., 1:], left[..., last:]]
        return xp.concat(parts, axis=-1), turned | xp.any(active, axis=-1)

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Saying again that the padding is zero lets a kernel leave out its rotations.
        w = xp.where(tk.indices(2 * half, a) < n, state[0], tk.zero)
        return tk.loop(2 * half - 1, one_round, (w, xp.zeros_like(state[1])))

    # A dependent column only shrinks by eps in each sweep, until it passes the floor.
    w, unfinished = tk.iterate(_SWEEPS + limits.max_exponent // limits.digits, sweep, (w, everywhere(tk, a)))
    columns, v = w[..., :m, :n], w[..., m:, :n]
    lengths = xp.sqrt(xp.sum(squared_modulus(tk, columns), axis=-2))
    kept = lengths > floor
    u = columns * xp.where(kept, 1 / nonzero(tk, lengths), 0.0)[..., None, :]
    return u, or_nan(tk, ~unfinished, xp.where(kept, lengths * (1 / lift), 0.0)), v


def _rotate(tk: Toolkit, left: Array, right: Array, m: int, floor: Array) -> Arrays:
    """Make the first m rows of each left column orthogonal to those of its right partner."""
    xp, eps = tk.xp, tk.limits(left).eps
    alpha = xp.sum(squared_modulus(tk, left[..., :m, :]), axis=-2)
    beta = xp.sum(squared_modulus(tk, right[..., :m, :]), axis=-2)
    gamma = xp.sum(conjugate(tk, left[..., :m, :]) * right[..., :m, :], axis=-2)
    overlap = xp.abs(gamma)
    active = overlap > (1 + m**0.5) * eps * xp.sqrt(alpha) * xp.sqrt(beta)
    active = active & (tk.fast_minimum(alpha, beta) > floor * floor)
    reciprocal = 1 / xp.where(active, overlap, 1.0)
    zeta = xp.abs(beta - alpha) * (0.5 * reciprocal)
    capped = at_most(tk, zeta, 1 / eps)
    tangent = xp.where(active, 1 / (zeta + tk.fast_maximum(zeta, xp.sqrt(1 + capped * capped))), 0.0)
    cosine = 1 / xp.sqrt(1 + tangent * tangent)
    sine = (xp.where(beta < alpha, -tangent, tangent) * cosine * (gamma * reciprocal))[..., None, :]
    cosine = cosine[..., None, :]
    return cosine * left - conjugate(tk, sine) * right, sine * left + cosine * right, active
