"""What the Faddeev–Sominsky recurrence gives: from it where it is exact, by a stable route elsewhere."""

from __future__ import annotations

from collections.abc import Callable

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods import faddeev, hessenberg, labudde, resolvent
from xinv._methods.adjugate import by_elimination, without_zeros
from xinv._methods.arrays import (
    MATRIX_AXES,
    all_finite,
    at_least,
    at_most,
    diagonal_mask,
    everywhere,
    identity_like,
    largest,
    magnitude,
    or_nan,
)
from xinv._methods.flushing import shift_from_ends
from xinv._methods.reducible import block_places, has_zeros, is_hessenberg, paths
from xinv._methods.scaling import normalize, times_power
from xinv._methods.wide import EXPONENT_OF_ZERO, Wide, aligned

# Beyond this order the recurrence's O(n⁴) is not worth the chance that it is exact.
EXACT_UP_TO = 64
# The orders up to which the resolvent takes its O(n⁵) route always, and for fragile members.
_PATHS_ALWAYS_UP_TO, _PATHS_IF_FRAGILE_UP_TO = 4, 64
# Rows that differ by more than this in size would lose digits if they were mixed.
_GRADED = 32.0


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
    xp = tk.xp

    def exact() -> Arrays:
        result = faddeev.last_only(tk, a)
        return result.coefficients, result.exact

    def stable() -> Array:
        even = hessenberg.even_out(tk, a)[0]
        fragile = ~is_hessenberg(tk, a) & _is_fragile(tk, even)
        plain, in_range = labudde.charpoly(tk, hessenberg.by_reflections(tk, even)[0])
        again = (fragile | ~in_range) & all_finite(tk, a)
        return xp.flip(tk.where_needed(again, lambda: (_careful_charpoly(tk, a),), (plain,), rare=True)[0], axis=-1)

    blank = xp.zeros_like(xp.concat([a[..., 0, :], a[..., 0, :1]], axis=-1))
    return _exact_or_stable(tk, a, blank, exact, stable)


def _is_fragile(tk: Toolkit, even: Array) -> Array:
    """Whether errors that are small beside the largest entry could spoil what zeros or small rows determine."""
    rows = tk.fast_max(magnitude(tk, even), axis=-1)
    return has_zeros(tk, even) | (tk.fast_max(rows, axis=-1) > _GRADED * tk.fast_min(rows, axis=-1))


def _with_headroom(tk: Toolkit, a: Array) -> tuple[Array, Array]:
    """``a * 2**shift`` in which no sum overflows, and that shift. It is 0 if it can be, so that nothing underflows."""
    shift = at_most(tk, tk.limits(a).max_exponent - 16 - tk.exponent(largest(tk, a)), 0.0)
    return tk.scaled(a, tk.power(shift)[..., None, None]), shift


def _careful_charpoly(tk: Toolkit, a: Array) -> Array:
    """From the diagonal blocks alone, with pivoting, and in unlimited range. The lowest power comes first."""
    xp, n, leads = tk.xp, a.shape[-1], paths(tk, a)
    blocks, shift = _with_headroom(tk, hessenberg.even_out(tk, xp.where(leads & leads.mT, a, 0.0))[0])
    mantissa, exponent = labudde.wide_charpoly(tk, hessenberg.by_elimination(tk, blocks)[0])[0]
    degree = xp.astype(n - tk.indices(n + 1, a), shift.dtype)
    return times_power(tk, mantissa, exponent - shift[..., None] * degree) + 0.0


def adjugate(tk: Toolkit, a: Array, *, invert: Operation, det: Operation) -> Arrays:
    if not tk.flushes(a):
        return _adjugate(tk, a, invert, det)
    # Subnormal entries would pass for zeros of the structure.
    shift = at_least(tk, shift_from_ends(tk, a, MATRIX_AXES), 0.0)
    (x,) = _adjugate(tk, tk.scaled(a, tk.power(shift)), invert, det)
    return (times_power(tk, x, shift * (1 - a.shape[-1])),)


def _adjugate(tk: Toolkit, a: Array, invert: Operation, det: Operation) -> Arrays:
    xp, n = tk.xp, a.shape[-1]

    def exact() -> Arrays:
        result = faddeev.last_only(tk, a)
        return result.kept * (2 * (n % 2) - 1) + 0.0, result.exact

    def stable() -> Array:
        if n <= 8:
            return by_elimination(tk, a)
        # Away from singular matrices, two fast operations do.
        x, rcond, ok = tk.call(invert, a)
        (scale,) = tk.call(det, a)
        size, limits = magnitude(tk, scale), tk.limits(a)
        safe = ok & (rcond > limits.eps**0.25) & (size > 2.0**limits.min_exponent) & xp.isfinite(scale)
        return tk.where_needed(~safe, lambda: (by_elimination(tk, a),), (x * scale[..., None, None],))[0]

    return _exact_or_stable(tk, a, xp.zeros_like(a), exact, stable)


def resolvent_coefficients(tk: Toolkit, a: Array, *, polynomial: Operation, invert: Operation) -> Arrays:
    xp, n = tk.xp, a.shape[-1]
    degree = tk.indices(n, a)
    blank = xp.zeros_like(xp.broadcast_to(a[..., None, :, :], (*a.shape[:-2], n, n, n)))
    if n <= 2:
        second = xp.where(diagonal_mask(tk, a), 0 - xp.flip(tk.diagonal(a), axis=-1)[..., None], a)
        both = xp.where(degree[:, None, None] == 0, identity_like(tk, a)[..., None, :, :], second[..., None, :, :])
        return (or_nan(tk, all_finite(tk, a), both),)

    def exact() -> Arrays:
        return faddeev.recur(tk, a, degree)[1:]

    def stable() -> Array:
        even, exponents = hessenberg.even_out(tk, a)
        similarity = (exponents[..., :, None] - exponents[..., None, :])[..., None, :, :]

        def restored(stack: Array, exponent: Array, shift: Array) -> Array:
            by_degree = (shift[..., None] * xp.astype(degree, shift.dtype))[..., None, None]
            return times_power(tk, stack, similarity + (exponent - by_degree))

        def by_least_squares() -> Arrays:
            unit, shift = normalize(tk, even)
            last = (without_zeros if n <= _PATHS_IF_FRAGILE_UP_TO else by_elimination)(tk, unit) * (2 * (n % 2) - 1)
            stack, is_sound = resolvent.between(tk, unit, tk.call(polynomial, unit)[0], last, invert)
            return restored(stack, 0.0, shift), is_sound

        def by_paths() -> Arrays:
            roomy, shift = _with_headroom(tk, even)
            return (restored(*_resolvent_by_paths(tk, roomy), shift),)

        if n <= _PATHS_ALWAYS_UP_TO:
            (stack,) = by_paths()
        else:
            worth_trying = ~_is_fragile(tk, even) if n <= _PATHS_IF_FRAGILE_UP_TO else everywhere(tk, a)
            stack, is_sound = tk.where_needed(worth_trying, by_least_squares, (blank, xp.zeros_like(worth_trying)))
            (stack,) = tk.where_needed(~is_sound & all_finite(tk, a), by_paths, (stack,), rare=True)
        # Undoing the similarity enlarges errors, most of all in the first few, where the recurrence is still good.
        return faddeev.mend(tk, a, stack) + 0.0

    return _exact_or_stable(tk, a, blank, exact, stable)


def _resolvent_by_paths(tk: Toolkit, a: Array) -> Wide:
    """Through a Hessenberg form that keeps the blocks apart. The highest power comes first."""
    xp = tk.xp
    ordered, basis = hessenberg.reordered(tk, a, block_places(tk, a, paths(tk, a)))
    h, basis, inverse = hessenberg.by_elimination(tk, ordered, basis, basis.mT)
    rows, exponents = (xp.flip(x, axis=-3) for x in labudde.wide_adjugate(tk, h))
    basis = basis[..., None, :, :]
    mixing = Wide(basis, xp.where(basis == 0, EXPONENT_OF_ZERO, exponents.mT))
    top = tk.fast_max(mixing.exponent, axis=-1, keepdims=True)
    return Wide(tk.matmul(tk.matmul(aligned(tk, mixing, top), rows), inverse[..., None, :, :]), top)
