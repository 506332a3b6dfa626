"""Householder's factorisation ``A = Q R`` of a tall or square matrix whose columns each have an entry near 1."""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.arrays import (
    adjoint,
    conjugate,
    diagonal_mask,
    identity_like,
    magnitude,
    nonzero,
    or_nan,
    outer,
    phase,
    real_part,
    squared_modulus,
    sum_of_squares,
    triangle,
    vector_times,
)
from xinv._methods.fields import SIDES, SQUARE
from xinv._methods.scaling import shrinking_exponent
from xinv._methods.splitting import substitute

# With more columns or more entries, array code leaves the factorisation to its library, which works in blocks.
_REFLECTS_UP_TO, CACHED_ENTRIES = 48, 1 << 17
# A library factorises the right sides too, so beyond this many it is cheaper to form Q.
_MOST_APPENDED = 32


def _solve_upper(tk: Toolkit, r: Array, b: Array) -> Arrays:
    return (substitute(tk, r, b, lower=False, unit=False),)


def _solve_adjoint(tk: Toolkit, r: Array, b: Array) -> Arrays:
    return (conjugate(tk, substitute(tk, r.mT, conjugate(tk, b), lower=True, unit=False)),)


# As operations, these give array code the tuned loop.
SOLVE_UPPER = Operation("back_substitution", _solve_upper, (SQUARE, SIDES), (SIDES,))
SOLVE_ADJOINT = Operation("adjoint_substitution", _solve_adjoint, (SQUARE, SIDES), (SIDES,))


def solve_with_r(tk: Toolkit, r: Array, b: Array, operation: Operation = SOLVE_UPPER) -> Array:
    return (tk.call(operation, r, b) if tk.has_library else operation.function(tk, r, b))[0]


def scaled_columns(tk: Toolkit, a: Array) -> tuple[Array, Array]:
    """``a * 2**exponents``, with the largest entry of each column near 1."""
    exponents = shrinking_exponent(tk, tk.fast_max(magnitude(tk, a), axis=-2))
    return tk.scaled(a, tk.power(exponents)[..., None, :]), exponents


def _reflect(tk: Toolkit, w: Array, n: int) -> tuple[Array, Array]:
    """R for the first n columns, and the first n rows of ``Qᴴ w``."""
    xp, limits = tk.xp, tk.limits(w)
    rows, columns, steps = tk.indices(w.shape[-2], w), tk.indices(w.shape[-1], w), tk.indices(n, w)

    def step(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w, diagonal = state
        below, row = xp.where(rows > k, w[..., :, k], tk.zero), w[..., k, :]
        products = vector_times(tk, conjugate(tk, below), w)
        first, rest = w[..., k, k], real_part(tk, products[..., k])
        is_done = rest <= 2.0 ** (limits.min_exponent + limits.digits)
        length = xp.sqrt(rest + squared_modulus(tk, first))
        image = xp.where(is_done, first, -phase(tk, first) * length)
        scale = xp.where(is_done, 0.0, 1 / nonzero(tk, length * (length + xp.abs(first))))[..., None]
        head = (first - image)[..., None]
        weights = xp.where(columns > k, (products + conjugate(tk, head) * row) * scale, tk.zero)
        return w - outer(xp.where(rows == k, head, below), weights), xp.where(steps == k, image[..., None], diagonal)

    w, diagonal = tk.loop(n, step, (w, xp.zeros_like(w[..., 0, :n])))
    top = w[..., :n, :n]
    return xp.where(diagonal_mask(tk, top), diagonal[..., None, :], triangle(tk, top, lower=False)), w[..., :n, :]


def leaves_it_to_the_library(tk: Toolkit, a: Array) -> bool:
    m, n = a.shape[-2:]
    return tk.has_library and (min(m, n) > _REFLECTS_UP_TO or m * n > CACHED_ENTRIES)


def reduced(tk: Toolkit, a: Array, b: Array) -> tuple[Array, Array]:
    """R, and the first n rows of ``Qᴴ b``."""
    xp, n = tk.xp, a.shape[-1]
    if not leaves_it_to_the_library(tk, a):
        r, top = _reflect(tk, xp.concat([a, b], axis=-1), n)
        return r, top[..., n:]
    if b.shape[-1] > _MOST_APPENDED:
        q, r = xp.linalg.qr(a)
        return r, tk.matmul(adjoint(tk, q), b)
    both = tk.library_triangle(xp.concat([a, b], axis=-1))
    return both[..., :n, :n], both[..., :n, n:]


def _left_inverse(tk: Toolkit, a: Array) -> Array:
    """``R⁻¹ Q⁺`` with ``Q = A R⁻¹``, which errs evenly in all rows where reflections would pile errors on the first n.

    That Q is so nearly orthogonal that ``2 I − Qᴴ Q`` inverts ``Qᴴ Q``, unless the rank is not full.
    """
    a, exponents = scaled_columns(tk, a)
    r = tk.library_triangle(a) if leaves_it_to_the_library(tk, a) else _reflect(tk, a, a.shape[-1])[0]
    qh, identity = solve_with_r(tk, r, adjoint(tk, a), SOLVE_ADJOINT), identity_like(tk, r)
    defect = identity - tk.matmul(qh, adjoint(tk, qh))
    correction = or_nan(tk, sum_of_squares(tk, defect) < 0.01, identity + defect)
    return tk.scaled(solve_with_r(tk, r, tk.matmul(correction, qh)), tk.power(exponents)[..., :, None])


def full_rank_inverse(tk: Toolkit, a: Array) -> Array:
    """The Moore–Penrose inverse of a tall or a wide matrix. Below full rank it is huge, or NaN."""
    return _left_inverse(tk, a) if a.shape[-2] >= a.shape[-1] else adjoint(tk, _left_inverse(tk, adjoint(tk, a)))
