"""The Faddeev–Sominsky recurrence: ``C₀ = I``, ``aₖ = −tr(Cₖ₋₁A) / k``, ``Cₖ = Cₖ₋₁A + aₖI``.

It is exact on small integers and loses digits fast on anything else, so every use of it is checked.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import MATRIX_AXES, diagonal_mask, identity_like, is_complex, magnitude
from xinv._methods.pivoting import entry


class Recurrence(NamedTuple):
    coefficients: Array  # 1, a₁, …, aₙ
    kept: Array  # the Cₖ that were asked for, along the third axis from the end
    exact: Array  # no rounding happened


def step(tk: Toolkit, a: Array, c: Array, k: Any, whole: Array = None) -> tuple[Array, Array]:
    """``Cₖ`` and ``aₖ`` from ``Cₖ₋₁``."""
    xp = tk.xp
    b = tk.matmul(c, a)
    coefficient = (0 - xp.sum(tk.diagonal(b), axis=-1)) / k
    if whole is not None:
        # The quotient is whole for whole matrices, but a compiler may multiply by a rounded 1 / k.
        coefficient = xp.where(whole, _nearest_whole(tk, coefficient), coefficient)
    return xp.where(diagonal_mask(tk, a), b + coefficient[..., None, None], b), coefficient


def _nearest_whole(tk: Toolkit, x: Array) -> Array:
    xp = tk.xp
    if is_complex(tk, x):
        return xp.astype(xp.round(xp.real(x)), x.dtype) + 1j * xp.astype(xp.round(xp.imag(x)), x.dtype)
    return xp.round(x)


def is_whole(tk: Toolkit, a: Array) -> Array:
    """Whether every entry is an integer, and small enough that this is no accident of the format."""
    small = magnitude(tk, a) < 1 / tk.limits(a).eps
    return tk.xp.all((_nearest_whole(tk, a) == a) & small, axis=MATRIX_AXES)


def recur(tk: Toolkit, a: Array, wanted: Array) -> Recurrence:
    """Run all n steps, and keep Cₖ for each k along the last axis of ``wanted``."""
    xp, n = tk.xp, a.shape[-1]
    whole, degree = is_whole(tk, a), tk.indices(n + 1, a)
    wanted = wanted[..., None, None]

    def advance(k: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        c, coefficients, kept, bound = state
        kept = xp.where(wanted == k, c[..., None, :, :], kept)
        # No partial sum of this step exceeds the sum of all its terms.
        terms = xp.sum(xp.sum(magnitude(tk, c), axis=-2) * xp.sum(magnitude(tk, a), axis=-1), axis=-1)
        c, coefficient = step(tk, a, c, k + 1, whole)
        coefficients = xp.where(degree == k + 1, coefficient[..., None], coefficients)
        return c, coefficients, kept, tk.fast_maximum(bound, terms)

    identity = identity_like(tk, a)
    coefficients = xp.where(degree == 0, 1.0, xp.zeros_like(a[..., 0, :1]))
    kept = xp.where(wanted == 0, identity[..., None, :, :], 0.0)
    start = (identity, coefficients, kept, xp.zeros_like(magnitude(tk, a[..., 0, 0])))
    _, coefficients, kept, bound = tk.loop(n, advance, start)
    room = (0.25 if is_complex(tk, a) else 1.0) / tk.limits(a).eps
    return Recurrence(coefficients, kept, whole & (bound < room) & xp.isfinite(coefficients[..., n]))


def last_only(tk: Toolkit, a: Array) -> Recurrence:
    """The recurrence with just Cₙ₋₁ kept, as a matrix."""
    result = recur(tk, a, tk.indices(1, a) + (a.shape[-1] - 1))
    return result._replace(kept=result.kept[..., 0, :, :])


def mend(tk: Toolkit, a: Array, stack: Array) -> Array:
    """C₀ to Cₙ₋₁ from another route, with the recurrence's entries wherever its error bound proves them better."""
    xp, n, limits = tk.xp, a.shape[-1], tk.limits(a)
    slot, size, on_diagonal = tk.indices(n, a)[:, None, None], xp.abs(a), diagonal_mask(tk, a)

    def advance(before: Any, state: Arrays) -> Arrays:
        (c, bound, stack), k = state, before + 1
        bound = tk.matmul(bound + magnitude(tk, c) * limits.eps * (n + 2), size) + 2.0**limits.min_exponent / limits.eps
        bound = xp.where(on_diagonal, bound + (xp.sum(tk.diagonal(bound), axis=-1) / k)[..., None, None], bound)
        c, other = step(tk, a, c, k)[0], stack[..., k, :, :]
        better = xp.where(xp.isfinite(c) & (magnitude(tk, other - c) > 2 * bound), c, other)
        return c, bound, xp.where(slot == k, better[..., None, :, :], stack)

    return tk.loop(n - 1, advance, (identity_like(tk, a), xp.zeros_like(size), stack))[2]


def invert(tk: Toolkit, a: Array) -> Array:
    coefficients, last, _ = last_only(tk, a)
    return -last / coefficients[..., -1][..., None, None]


def invert_at_rank(tk: Toolkit, a: Array, rank: Array) -> Arrays:
    """``−Cₚ₋₁ / aₚ`` for the rank p, which is given as a real number."""
    rank = tk.xp.astype(rank, tk.indices(1, a).dtype)
    coefficients, kept, _ = recur(tk, a, rank[..., None] - 1)
    return (-kept[..., 0, :, :] / entry(tk, coefficients, rank)[..., None, None],)
