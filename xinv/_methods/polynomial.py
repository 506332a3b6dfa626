"""What the Faddeev–Sominsky recurrence gives: from it where it is exact, by a stable route elsewhere."""

from __future__ import annotations

import math
from collections.abc import Callable

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods import faddeev, hessenberg, resolvent
from xinv._methods.arrays import (
    all_finite,
    column_sums,
    conjugate,
    diagonal_mask,
    largest,
    magnitude,
    nonzero,
    norm,
    or_nan,
    outer,
    phase,
    squared_modulus,
)
from xinv._methods.complete_pivoting import all_but_last
from xinv._methods.pivoting import choose, entry, take_columns, take_rows
from xinv._methods.scaling import balance, normalize, split_product, times_power, total_exponent

# Beyond this order the recurrence's O(n⁴) is not worth the chance that it is exact.
EXACT_UP_TO = 64


def _exact_or_stable(
    tk: Toolkit, a: Array, blank: Array, exact: Callable[[], Arrays], stable: Callable[[], Array]
) -> Arrays:
    finite = all_finite(tk, a)
    result, done = blank, tk.xp.zeros_like(finite)
    if a.shape[-1] <= EXACT_UP_TO:
        result, done = tk.where_needed(faddeev.is_whole(tk, a), exact, (result, done), rare=True)
    (result,) = tk.where_needed(~done, lambda: (stable(),), (result,))
    return (or_nan(tk, finite, result),)


def charpoly(tk: Toolkit, a: Array) -> Arrays:
    def exact() -> Arrays:
        result = faddeev.last_only(tk, a)
        return result.coefficients, result.exact

    blank = tk.xp.zeros_like(tk.xp.concat([a[..., 0, :], a[..., 0, :1]], axis=-1))
    return _exact_or_stable(tk, a, blank, exact, lambda: hessenberg.charpoly(tk, hessenberg.even_out(tk, a)[0]))


def adjugate(tk: Toolkit, a: Array, *, invert: Operation, det: Operation) -> Arrays:
    xp, n = tk.xp, a.shape[-1]

    def exact() -> Arrays:
        result = faddeev.last_only(tk, a)
        return result.kept * (2 * (n % 2) - 1) + 0.0, result.exact

    def stable() -> Array:
        if n <= 8:
            return _adjugate_by_elimination(tk, a)
        # Away from singular matrices, two fast operations do.
        x, rcond, ok = tk.call(invert, a)
        (scale,) = tk.call(det, a)
        size, limits = magnitude(tk, scale), tk.limits(a)
        safe = ok & (rcond > limits.eps**0.25) & (size > 2.0**limits.min_exponent) & xp.isfinite(scale)
        return tk.where_needed(~safe, lambda: (_adjugate_by_elimination(tk, a),), (x * scale[..., None, None],))[0]

    return _exact_or_stable(tk, a, xp.zeros_like(a), exact, stable)


def _adjugate_by_elimination(tk: Toolkit, a: Array) -> Array:
    """The last projector step, multiplied through by its pivot, which may therefore be zero."""
    xp, n = tk.xp, a.shape[-1]
    scales = balance(tk, a)
    w, pivots, row_position, column_position, sign = all_but_last(tk, scales.matrix)
    last = tk.indices(n, a) == n - 1
    column, row = xp.where(last, 1.0, w[..., :, -1]), xp.where(last, 1.0, -w[..., -1, :])
    y = xp.where(last[:, None] | last, tk.zero, w) * w[..., -1:, -1:] + outer(column, row)
    y = take_columns(tk, take_rows(tk, y, column_position), row_position)
    mantissa, exponent = split_product(tk, pivots)
    exponent = (exponent - total_exponent(tk, scales))[..., None, None]
    exponent = exponent + (scales.lift + scales.columns)[..., :, None] + scales.rows[..., None, :]
    return times_power(tk, y * (mantissa * sign)[..., None, None], exponent)


def resolvent_coefficients(
    tk: Toolkit, a: Array, *, polynomial: Operation, adjugate: Operation, invert: Operation
) -> Arrays:
    xp, n = tk.xp, a.shape[-1]
    degree = tk.indices(n, a)
    blank = xp.zeros_like(xp.broadcast_to(a[..., None, :, :], (*a.shape[:-2], n, n, n)))

    def exact() -> Arrays:
        return faddeev.recur(tk, a, degree)[1:]

    def stable() -> Array:
        even, exponents = hessenberg.even_out(tk, a)
        even, shift = normalize(tk, even)
        last = tk.call(adjugate, even)[0] * (2 * (n % 2) - 1)
        stack = resolvent.between(tk, even, tk.call(polynomial, even)[0], last, invert)
        similarity = (exponents[..., :, None] - exponents[..., None, :])[..., None, :, :]
        return times_power(tk, stack, similarity - (shift[..., None] * xp.astype(degree, shift.dtype))[..., None, None])

    return _exact_or_stable(tk, a, blank, exact, stable)


def eigenvector(tk: Toolkit, a: Array, eigenvalue: Array) -> Arrays:
    """A column of ``Σ λⁿ⁻¹⁻ᵏCₖ = adj(λI − A)``, found by elimination and scaled to unit length."""
    xp, n, eps = tk.xp, a.shape[-1], tk.limits(a).eps
    a, exponent = normalize(tk, a)
    shifted = xp.where(diagonal_mask(tk, a), a - (eigenvalue * tk.power(exponent))[..., None, None], a)
    even, exponents = hessenberg.even_out(tk, shifted)
    w, pivots, _, position, _ = all_but_last(tk, even)
    last = tk.indices(n, a) == n - 1
    vector = xp.take_along_axis(xp.where(last, 1.0, w[..., :, -1]), position, axis=-1)
    vector = times_power(tk, vector, exponents - tk.fast_max(exponents, axis=-1, keepdims=True))
    leading = entry(tk, vector, choose(tk, vector, xp.ones_like(last)))
    vector = vector / nonzero(tk, magnitude(tk, leading))[..., None] * conjugate(tk, phase(tk, leading))[..., None]
    vector = vector / xp.sqrt(xp.sum(squared_modulus(tk, vector), axis=-1, keepdims=True))

    residual = column_sums(tk, tk.matmul(shifted, vector[..., :, None]))[..., 0]
    # A second vanishing pivot means a second eigenvector.
    noise = 8 * n * eps * tk.fast_maximum(largest(tk, even), magnitude(tk, eigenvalue) * tk.power(exponent))
    simple = xp.all(last | (magnitude(tk, pivots) > noise[..., None]), axis=-1)
    ok = simple & (residual <= math.sqrt(eps) * norm(tk, a)) & all_finite(tk, shifted)
    return or_nan(tk, ok, vector), ok
