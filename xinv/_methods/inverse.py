"""What every method of inversion shares: balance, invert, and judge the result."""

from __future__ import annotations

import math
from functools import partial

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods import annihilation, faddeev, projector, splitting
from xinv._methods.arrays import all_finite, column_sums, identity_like, is_known_below, largest, norm, or_nan
from xinv._methods.condition import corrected, probe
from xinv._methods.pivoting import invert_permutation
from xinv._methods.scaling import (
    Balance,
    balance,
    balance_inverse,
    normalize,
    rebalanced,
    restore_inverse,
    shrinking_exponent,
    times_power,
)
from xinv._methods.structure import invert_in_order, solve_by_library
from xinv._methods.verdict import (
    LEFT_LIMIT,
    PROBES_LEFT_ABOVE,
    PROBES_LEFT_FROM,
    RATIO_LIMIT,
    has_grown,
    has_values,
    is_above_tolerance,
    is_clear,
    reciprocal,
    unless_waived,
)


def by_projector(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    """This and the next are first looks, and end in the flag ``doubt``."""
    scales, size = _balance(tk, a)
    y, growth = invert_in_order(tk, partial(tk.routine, projector.INVERT), scales.matrix)
    return conclude(tk, a, scales, size, y, rtol, suspect=has_grown(growth, a.shape[-1]), looks_again=True)


def by_library(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    """For a library that keeps its factors to itself."""
    scales, size = _balance(tk, a)
    return conclude(tk, a, scales, size, solve_by_library(tk, scales.matrix), rtol, looks_again=True)


def by_splitting(tk: Toolkit, a: Array, rtol: Array = None, *, triangles: Operation) -> Arrays:
    y = invert_in_order(tk, lambda a: splitting.invert(tk, a, triangles)[:1], a)[0]
    return conclude(tk, a, *_balance(tk, a), y, rtol)[:3]


def by_annihilation(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    scales, size = _balance(tk, a)
    (y,) = invert_in_order(tk, lambda s: (annihilation.invert(tk, s),), scales.matrix)
    return conclude(tk, a, scales, size, y, rtol)[:3]


def by_faddeev(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    xp = tk.xp
    scales, size = _balance(tk, a)
    # Balancing would spend the spare digits that make the recurrence exact on small integers.
    whole = faddeev.is_whole(tk, a) & (scales.top * a.shape[-1] < tk.limits(a).digits)
    y = faddeev.invert(tk, tk.select(whole, a, scales.matrix))
    y = tk.select(whole, balance_inverse(tk, scales, y), y)
    # For a singular matrix the recurrence returns noise whose rcond can look fine.
    converged = norm(tk, tk.matmul(scales.matrix, y) - identity_like(tk, y)) < 0.5
    x, rcond, ok, _ = conclude(tk, a, scales, size, y, rtol)
    ok = ok & unless_waived(converged, rtol)
    return or_nan(tk, ok, x), xp.where(converged | ok, rcond, 0.0), ok


def factors(tk: Toolkit, a: Array, *, triangles: Operation) -> Arrays:
    """``(upper, lower, order, ok)`` with ``inv(a)[order, :] == upper @ lower``."""
    xp = tk.xp
    scales, size = _balance(tk, a)
    y, upper, lower, position = splitting.invert(tk, a, triangles)
    ok = conclude(tk, a, scales, size, y, None)[2]
    order = invert_permutation(tk, position)
    columns = xp.take_along_axis(scales.lift + scales.columns, order, axis=-1)
    upper = times_power(tk, upper, columns[..., :, None] - columns[..., None, :])
    lower = times_power(tk, lower, columns[..., :, None] + scales.rows[..., None, :])
    ok = ok & all_finite(tk, upper) & all_finite(tk, lower)
    # Among NaNs any pivot will do, so kernels would not agree on the order.
    order = tk.select(size < math.inf, order, tk.indices(a.shape[-1], a))
    return or_nan(tk, ok, upper), or_nan(tk, ok, lower), order, ok


def _balance(tk: Toolkit, a: Array) -> tuple[Balance, Array]:
    """The norm is taken at once, so that a kernel can then invert the balanced matrix in place."""
    scales = balance(tk, a)
    return scales, norm(tk, scales.matrix, near_one=True)


def conclude(
    tk: Toolkit,
    a: Array,
    scales: Balance,
    size: Array,
    y: Array,
    rtol: Array,
    suspect: Array = None,
    looks_again: bool = False,
) -> Arrays:
    """``(inverse, rcond, ok, doubt)`` from the norm and the inverse ``y`` of the balanced matrix.

    Given ``suspect``, the residual is computed only for those members and near an end of the exponent range.
    """
    xp, inverse_norm = tk.xp, norm(tk, y)
    rcond = corrected(
        tk, reciprocal(tk, size * inverse_norm), a, partial(rebalanced, tk, a, scales), partial(tk.matmul, y)
    )
    ok, is_plain = is_above_tolerance(tk, rcond, rtol), is_clear(tk, rcond)

    def verify() -> Arrays:
        x = restore_inverse(tk, scales, y)
        finite, accurate = all_finite(tk, x), _keeps_promise(tk, a, scales, x)
        return ok & finite & unless_waived(accurate, rtol), is_plain & finite & accurate

    wanted = ok | is_plain
    if suspect is not None:
        wanted = wanted & (suspect | _is_near_range_end(tk, scales, inverse_norm))
    ok, is_plain = tk.where_needed(wanted, verify, (ok, is_plain), rare=suspect is not None)
    if looks_again:
        is_plain = _keeps_left_residual(tk, a, scales, y, rcond, is_plain)
    x = restore_inverse(tk, scales, y, xp.where(ok, xp.ones_like(rcond), math.nan))
    return x, rcond, ok, has_values(size) & ~is_plain


def _keeps_left_residual(tk: Toolkit, a: Array, scales: Balance, y: Array, rcond: Array, is_plain: Array) -> Array:
    """Elimination keeps ``A X − I`` small. Mostly ``X A − I`` is as small, but not for a smooth kernel."""
    limits, n = tk.limits(a), a.shape[-1]
    if limits.digits > 32 or is_known_below(n, PROBES_LEFT_FROM):
        return is_plain

    def measure() -> Arrays:
        v = probe(tk, a) - 1.5
        error = norm(tk, tk.matmul(y, _balanced_product(tk, a, scales, v)) - v)
        return (error * rcond < LEFT_LIMIT * limits.eps / 2 * norm(tk, v),)

    wanted = is_plain & (rcond * PROBES_LEFT_ABOVE < 1) & (n >= PROBES_LEFT_FROM)
    return tk.where_needed(wanted, measure, (is_plain,))[0]


def _balanced_product(tk: Toolkit, a: Array, scales: Balance, v: Array) -> Array:
    """``scales.matrix @ v``, with the scales on the vectors, where they cost less.

    In the most extreme units that leaves the range, and the member then gets a second look that it may not need.
    """
    shift = tk.xp.floor(scales.top * 0.5)[..., None]
    columns = tk.power(-shift) * tk.power(scales.lift) * tk.power(scales.columns)
    rows = tk.power(shift) * tk.power(scales.rows)
    return tk.scaled(tk.matmul(a, tk.scaled(v, columns[..., None])), rows[..., None])


def _is_near_range_end(tk: Toolkit, scales: Balance, inverse_norm: Array) -> Array:
    """Whether the inverse may overflow or underflow when the scaling is undone."""
    limits, column_factors = tk.limits(inverse_norm), tk.power(scales.lift) * tk.power(scales.columns)
    reach = tk.fast_max(tk.power(scales.rows), axis=-1) * tk.fast_max(column_factors, axis=-1)
    may_overflow = inverse_norm * reach >= 2.0 ** (limits.max_exponent - 1)
    return may_overflow | (scales.top > limits.max_exponent - limits.digits - 8)


def _keeps_promise(tk: Toolkit, a: Array, scales: Balance, x: Array) -> Array:
    """Whether the residual is small both for ``a`` and for its balanced form.

    The first is the promise. In mixed units it says little, and the second still finds a wrong result.
    """
    allowed = RATIO_LIMIT * a.shape[-1] * tk.limits(a).eps / 2
    y = balance_inverse(tk, scales, x)
    s = rebalanced(tk, a, scales)
    residual = tk.matmul(s, y) - identity_like(tk, y)
    balanced = norm(tk, residual) < allowed * norm(tk, s, near_one=True) * norm(tk, y)

    # A X − I is that residual with the row scaling undone. Norms are taken near 1, where none overflows.
    a, a_shift = normalize(tk, a)
    x_factor = tk.power(shrinking_exponent(tk, largest(tk, x)))[..., None]
    row_factors = tk.power(scales.rows)
    weights = tk.power(a_shift)[..., None] / row_factors
    sums = column_sums(tk, residual * weights[..., :, None]) * (row_factors * x_factor)
    return balanced & (
        tk.fast_max(sums, axis=-1) < allowed * norm(tk, a, near_one=True) * norm(tk, tk.scaled(x, x_factor[..., None]))
    )
