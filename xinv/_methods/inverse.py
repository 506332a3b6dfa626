"""What every method of inversion shares: balance, invert, and judge the result."""

from __future__ import annotations

import math
from collections.abc import Callable

from xinv._contract import RATIO_LIMIT, Array, Arrays, Operation, Toolkit
from xinv._methods import annihilation, faddeev, projector, splitting
from xinv._methods.arrays import all_finite, column_sums, everywhere, identity_like, largest, norm, or_nan
from xinv._methods.pivoting import HARMLESS_ORDER, invert_permutation
from xinv._methods.scaling import (
    Balance,
    apply_scales,
    balance,
    balance_inverse,
    normalize,
    restore_inverse,
    shrinking_exponent,
    times_power,
)


def by_projector(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    n = a.shape[-1]
    scales = balance(tk, a)
    y, growth = projector.invert(tk, scales.matrix)
    grown = growth > 2 * n if n > HARMLESS_ORDER else ~everywhere(tk, a)
    return _conclude(tk, a, scales, y, grown, rtol)


def by_splitting(tk: Toolkit, a: Array, rtol: Array = None, *, triangles: Operation) -> Arrays:
    return _conclude(tk, a, balance(tk, a), splitting.invert(tk, a, triangles)[0], everywhere(tk, a), rtol)


def by_annihilation(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    return _always_checked(tk, annihilation.invert, a, rtol)


def by_library(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    return _always_checked(tk, lambda tk, s: tk.library_solve(s, identity_like(tk, s)), a, rtol)


def by_faddeev(tk: Toolkit, a: Array, rtol: Array = None) -> Arrays:
    xp = tk.xp
    scales = balance(tk, a)
    # Balancing would spend the spare digits that make the recurrence exact on small integers.
    whole = faddeev.is_whole(tk, a) & (scales.top * a.shape[-1] < tk.limits(a).digits)
    y = faddeev.invert(tk, tk.select(whole, a, scales.matrix))
    y = tk.select(whole, balance_inverse(tk, scales, y), y)
    # For a singular matrix the recurrence returns noise whose rcond can look fine.
    converged = norm(tk, tk.matmul(scales.matrix, y) - identity_like(tk, y)) < 0.5
    x, rcond, ok = _conclude(tk, a, scales, y, everywhere(tk, a), rtol)
    ok = ok & (converged if rtol is None else converged | (rtol == 0))
    return or_nan(tk, ok, x), xp.where(converged | ok, rcond, 0.0), ok


def factors(tk: Toolkit, a: Array, *, triangles: Operation) -> Arrays:
    """``(upper, lower, order, ok)`` with ``inv(a)[order, :] == upper @ lower``."""
    xp = tk.xp
    scales = balance(tk, a)
    y, upper, lower, position = splitting.invert(tk, a, triangles)
    _, _, ok = _conclude(tk, a, scales, y, everywhere(tk, a), None)
    order = invert_permutation(tk, position)
    columns = xp.take_along_axis(scales.lift + scales.columns, order, axis=-1)
    upper = times_power(tk, upper, columns[..., :, None] - columns[..., None, :])
    lower = times_power(tk, lower, columns[..., :, None] + scales.rows[..., None, :])
    ok = ok & all_finite(tk, upper) & all_finite(tk, lower)
    return or_nan(tk, ok, upper), or_nan(tk, ok, lower), order, ok


def _always_checked(tk: Toolkit, invert: Callable[[Toolkit, Array], Array], a: Array, rtol: Array) -> Arrays:
    scales = balance(tk, a)
    return _conclude(tk, a, scales, invert(tk, scales.matrix), everywhere(tk, a), rtol)


def _conclude(tk: Toolkit, a: Array, scales: Balance, y: Array, suspect: Array, rtol: Array) -> Arrays:
    """``(inverse, rcond, ok)`` from the inverse ``y`` of the balanced matrix.

    The residual is computed only for suspect members, and for those near an end of the exponent range.
    """
    xp, limits = tk.xp, tk.limits(a)
    inverse_norm = norm(tk, y)
    condition = norm(tk, scales.matrix) * inverse_norm
    rcond = xp.where(condition > 0, 1 / condition, 0.0)
    ok = rcond > (limits.eps if rtol is None else rtol)

    reach = xp.max(tk.power(scales.rows), axis=-1) * xp.max(tk.power(scales.lift) * tk.power(scales.columns), axis=-1)
    may_overflow = inverse_norm * reach >= 2.0 ** (limits.max_exponent - 1)
    may_underflow = scales.top > limits.max_exponent - limits.digits - 8

    def verify() -> Arrays:
        x = restore_inverse(tk, scales, y)
        accurate = _keeps_promise(tk, a, scales, x)
        return (all_finite(tk, x) & (accurate if rtol is None else accurate | (rtol == 0)),)

    (ok,) = tk.where_needed(ok & (suspect | may_overflow | may_underflow), verify, (ok,))
    return restore_inverse(tk, scales, y, xp.where(ok, xp.ones_like(rcond), math.nan)), rcond, ok


def _keeps_promise(tk: Toolkit, a: Array, scales: Balance, x: Array) -> Array:
    """Whether the residual is small both for ``a`` and for its balanced form.

    The first is the promise. In mixed units it says little, and the second still finds a wrong result.
    """
    xp = tk.xp
    allowed = RATIO_LIMIT * a.shape[-1] * tk.limits(a).eps / 2
    y = balance_inverse(tk, scales, x)
    s = apply_scales(tk, a, scales.lift, scales.rows, scales.columns)  # cheaper than keeping it in a kernel
    residual = tk.matmul(s, y) - identity_like(tk, y)
    balanced = norm(tk, residual) < allowed * norm(tk, s) * norm(tk, y)

    # A X − I is that residual with the row scaling undone. Norms are taken near 1, where none overflows.
    a, a_shift = normalize(tk, a)
    x_factor = tk.power(shrinking_exponent(tk, largest(tk, x)))[..., None]
    row_factors = tk.power(scales.rows)
    weights = tk.power(a_shift)[..., None] / row_factors
    sums = column_sums(tk, residual * weights[..., :, None]) * (row_factors * x_factor)
    return balanced & (xp.max(sums, axis=-1) < allowed * norm(tk, a) * norm(tk, x * x_factor[..., None]))
