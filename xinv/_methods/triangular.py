"""Triangular matrices. The other side of the diagonal is never used.

Substitution changes each entry by a few rounding errors of its own size, in any units. And in the best units a
triangle is as good as diagonal. So nothing is balanced for the result, and no ``rcond`` alone refuses a member.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from xinv._contract import Array, Arrays, Field, Operation, Sweep, Toolkit
from xinv._methods.arrays import (
    MATRIX_AXES,
    all_finite,
    at_least,
    column_sums,
    finite_columns,
    identity_like,
    is_complex,
    magnitude,
    nonzero,
    norm,
    or_nan,
    real_part,
    triangle,
)
from xinv._methods.condition import inverse_norm_estimate, probe
from xinv._methods.fields import INVERTS, SIDES, SQUARE
from xinv._methods.flushing import shift_from_ends
from xinv._methods.residuals import accurate_residual
from xinv._methods.scaling import (
    balance,
    balance_inverse,
    balance_right_side,
    normalize,
    shrinking_exponent,
    split_product,
    times_power,
)
from xinv._methods.splitting import INVERT_UNIT_LOWER, substitute
from xinv._methods.verdict import (
    CLEAR_RCOND,
    RATIO_LIMIT,
    REFINE_ABOVE,
    SUBSTITUTES_UNCHECKED_UP_TO,
    escapes_flushing,
    is_above_tolerance,
    reciprocal,
)

_FILLS_LANES_FROM = 4  # columns


def has_regular_diagonal(tk: Toolkit, a: Array) -> Array:
    """What is not finite off the diagonal shows in the result."""
    diagonal = tk.diagonal(a)
    return tk.xp.all((diagonal != 0) & tk.xp.isfinite(diagonal), axis=-1)


def _rcond(tk: Toolkit, is_regular: Array, condition: Array) -> Array:
    """That of the balanced matrix, or of better units where that is too small: such units always exist."""
    return tk.xp.where(is_regular, at_least(tk, reciprocal(tk, condition), CLEAR_RCOND * tk.limits(condition).eps), 0.0)


def invert(tk: Toolkit, a: Array, rtol: Array = None, *, lower: bool) -> Arrays:
    if not tk.flushes(a):
        return _invert(tk, a, rtol, lower)
    factor = tk.power(shift_from_ends(tk, triangle(tk, a, lower), MATRIX_AXES))
    x, rcond, ok = _invert(tk, tk.scaled(a, factor), rtol, lower)
    x = tk.scaled(x, factor)
    finite = all_finite(tk, x)
    return or_nan(tk, finite, x), tk.xp.where(finite | ~ok, rcond, 0.0), ok & finite


def _invert(tk: Toolkit, a: Array, rtol: Array, lower: bool) -> Arrays:
    xp, is_regular, t = tk.xp, has_regular_diagonal(tk, a), triangle(tk, a, lower)

    def as_lower(x: Array) -> Array:
        """A lower triangle, whose left residual is the right one of x."""
        return xp.flip(xp.flip(x.mT, axis=-2), axis=-1) if lower else x.mT

    def with_divisions() -> Arrays:
        x = triangle(tk, substitute(tk, a, identity_like(tk, a), lower=lower, unit=False), lower)
        return x, all_finite(tk, x)

    reciprocals = 1 / tk.diagonal(a)
    (unit,) = tk.routine(INVERT_UNIT_LOWER, as_lower(t * reciprocals[..., :, None]))
    x = triangle(tk, as_lower(unit) * reciprocals[..., None, :], lower)
    finite = all_finite(tk, x)
    # A row over its diagonal entry can overflow where the inverse does not.
    x, finite = tk.where_needed(is_regular & ~finite, with_divisions, (x, finite), rare=True)
    return _concluded(tk, t, x, reciprocals, is_regular & finite, rtol)


def invert_by_library(tk: Toolkit, a: Array, *rtol: Array, lower: bool) -> Arrays:
    if not tk.has_factors:
        return invert(tk, a, *rtol, lower=lower)
    x = tk.library_substitute(a, *tk.call(IDENTITY, a), Sweep(lower, unit=False), overwrite=True)
    return tk.call(JUDGE_INVERSE[lower], a, x, *rtol)


def _judge_inverse(tk: Toolkit, a: Array, x: Array, rtol: Array = None, *, lower: bool) -> Arrays:
    x = triangle(tk, x, lower)
    return _concluded(
        tk, triangle(tk, a, lower), x, tk.diagonal(x), has_regular_diagonal(tk, a) & all_finite(tk, x), rtol
    )


IDENTITY = Operation("identity", lambda tk, a: (identity_like(tk, a),), (SQUARE,), (SQUARE,))
JUDGE_INVERSE = {
    lower: Operation(name, partial(_judge_inverse, lower=lower), (SQUARE, *INVERTS[0]), INVERTS[1])
    for lower, name in ((True, "judge_inverse_lower"), (False, "judge_inverse_upper"))
}
VENDOR_PARTS = (IDENTITY, *JUDGE_INVERSE.values())


def _concluded(tk: Toolkit, t: Array, x: Array, reciprocals: Array, exists: Array, rtol: Array) -> Arrays:
    scales = balance(tk, t)
    condition = norm(tk, scales.matrix, near_one=True) * norm(tk, balance_inverse(tk, scales, x))
    rcond = _rcond(tk, exists, condition)
    ok = is_above_tolerance(tk, rcond, rtol) & escapes_flushing(tk, tk.fast_max(magnitude(tk, reciprocals), axis=-1))
    return or_nan(tk, ok, x), rcond, ok


def solve(tk: Toolkit, a: Array, b: Array, rtol: Array = None, *, lower: bool, estimates: bool) -> Arrays:
    is_regular = has_regular_diagonal(tk, a)
    x, finite = solve_columns(tk, a, is_regular, b, lower=lower)
    rcond = rcond_for_solving(tk, a, is_regular, lower, estimates)
    ok = tk.xp.all(finite, axis=-1) & is_above_tolerance(tk, rcond, rtol)
    return or_nan(tk, ok, x), rcond, ok


def rcond_for_solving(tk: Toolkit, a: Array, is_regular: Array, lower: bool, estimates: bool) -> Array:
    """An estimate would take most of the time. Without it, ``rcond`` is 1 wherever the diagonal has no zero."""
    return (
        _estimate(tk, a, lower, is_regular)
        if estimates
        else tk.xp.astype(is_regular, real_part(tk, a[..., 0, 0]).dtype)
    )


def solve_columns(tk: Toolkit, a: Array, is_regular: Array, b: Array, *, lower: bool, are_many: bool = False) -> Arrays:
    """The solution, and which of its columns are finite.

    Many columns are summed side by side, in another order than one is. Near an end of the range that could change the
    verdict, so such a column is solved again as if it were alone.
    """
    xp, limits, n = tk.xp, tk.limits(a), a.shape[-1]
    alone = partial(_each_alone, tk, a, is_regular, b, lower)
    # Up to the larger order, a member that is not in a panel may be in a lane.
    in_order_up_to = SUBSTITUTES_UNCHECKED_UP_TO[are_many and is_complex(tk, a)][1]
    if not (tk.has_loop(_BY_COLUMNS[lower]) and n > in_order_up_to and (are_many or b.shape[-1] >= _FILLS_LANES_FROM)):
        return alone()
    (x,) = tk.routine(_BY_COLUMNS[lower], a, b)
    sizes = tk.fast_max(magnitude(tk, b), axis=-2)
    is_tiny = (sizes > 0) & (sizes < 2.0 ** (limits.min_exponent + limits.digits))
    is_plain = ~is_tiny & finite_columns(tk, x * 2.0 ** (2 * limits.digits))

    def again() -> Arrays:
        other, finite = alone()
        return xp.where(is_plain[..., None, :], x, other), is_plain | finite

    is_needed = is_regular & xp.any(~is_plain & finite_columns(tk, b), axis=-1)
    return tk.where_needed(is_needed, again, (x, is_plain), rare=True)


def _each_alone(tk: Toolkit, a: Array, is_regular: Array, b: Array, lower: bool) -> Arrays:
    xp, limits, solver = tk.xp, tk.limits(a), partial(_substitute, tk, lower=lower)
    # Products are of the size of b, and must not underflow.
    sizes = tk.fast_max(magnitude(tk, b), axis=-2, keepdims=True)
    is_tiny = sizes < 2.0 ** (limits.min_exponent + limits.digits)
    lift = xp.where(is_tiny, 2.0 ** (2 * limits.digits), xp.ones_like(sizes))
    x = _near_one(tk, a, b, lower) if tk.flushes(a) else solver(a, b * lift) * (1 / lift)
    finite = finite_columns(tk, x)

    def with_rows_near_one() -> Arrays:
        """Then no product overflows unless the solution does."""
        t = triangle(tk, a, lower)
        factors = tk.power(shrinking_exponent(tk, tk.fast_max(magnitude(tk, t), axis=-1, keepdims=True)))
        better = xp.where(finite[..., None, :], x, solver(tk.scaled(t, factors), tk.scaled(b, factors)))
        return better, finite_columns(tk, better)

    overflows = is_regular & xp.any(~finite & finite_columns(tk, b), axis=-1)
    return tk.where_needed(overflows, with_rows_near_one, (x, finite), rare=True)


def _near_one(tk: Toolkit, a: Array, b: Array, lower: bool) -> Array:
    """The solution, from a system in which no subnormal number matters."""
    scales = balance(tk, triangle(tk, a, lower))
    c, shift = balance_right_side(tk, scales.rows, b)
    y = _substitute(tk, scales.matrix, c, lower)
    return times_power(tk, y, (scales.lift + scales.columns)[..., :, None] + shift)


def _substitute(tk: Toolkit, a: Array, b: Array, lower: bool) -> Array:
    """In the cheapest way that keeps the promise. Two halves have sums half as long."""
    n, (at_once, in_halves) = a.shape[-1], SUBSTITUTES_UNCHECKED_UP_TO[is_complex(tk, a)]
    if n <= at_once:
        return substitute(tk, a, b, lower=lower, unit=False)
    if n > in_halves:
        return _refined(tk, a, b, lower) if is_complex(tk, a) else tk.routine(_ACCURATELY[lower], a, b.mT)[0].mT
    step = 1 if lower else -1
    first, second = (slice(None, n // 2), slice(n // 2, None))[::step]
    known = substitute(tk, a[..., first, first], b[..., first, :], lower=lower, unit=False)
    rest = b[..., second, :] - tk.matmul(a[..., second, first], known)
    return tk.xp.concat([known, substitute(tk, a[..., second, second], rest, lower=lower, unit=False)][::step], axis=-2)


def _estimate(tk: Toolkit, a: Array, lower: bool, is_regular: Array) -> Array:
    s = balance(tk, triangle(tk, a, lower)).matrix
    image, size = substitute(tk, s, probe(tk, s), lower=lower, unit=False), norm(tk, s, near_one=True)
    estimate = inverse_norm_estimate(tk, image, partial(substitute, tk, s.mT, lower=not lower, unit=False))
    return _rcond(tk, is_regular & (size < math.inf), size * estimate)


def _refined(tk: Toolkit, a: Array, b: Array, lower: bool) -> Array:
    """The solution, with each column refined once if it needs it. One is NaN unless it is then accurate."""
    xp, solver = tk.xp, partial(substitute, tk, a, lower=lower, unit=False)
    x, (unit, shift) = solver(b), normalize(tk, triangle(tk, a, lower))
    size = norm(tk, unit, near_one=True)[..., None]

    def backward_error(x: Array) -> Arrays:
        exponent = shrinking_exponent(tk, tk.fast_max(magnitude(tk, x), axis=-2, keepdims=True))
        y, exponent = x * tk.power(exponent), exponent + shift[..., None, None]
        residual = accurate_residual(tk, unit, y, times_power(tk, b, exponent))
        errors = column_sums(tk, residual) / (size * nonzero(tk, column_sums(tk, y)))
        return times_power(tk, residual, -exponent), errors * (2 / tk.limits(a).eps)

    residual, error = backward_error(x)

    def refine() -> Arrays:
        better = x + solver(residual)
        its_error = backward_error(better)[1]
        gains = (error > REFINE_ABOVE) & (its_error < error)
        return xp.where(gains[..., None, :], better, x), xp.where(gains, its_error, error)

    x, error = tk.where_needed(xp.any(error > REFINE_ABOVE, axis=-1), refine, (x, error), rare=True)
    return xp.where((error < RATIO_LIMIT)[..., None, :], x, math.nan)


def _for_rows(tk: Toolkit, a: Array, rows: Array, *, lower: bool) -> Arrays:
    return (_refined(tk, a, rows.mT, lower).mT,)


def _for_columns(tk: Toolkit, a: Array, b: Array, *, lower: bool) -> Arrays:
    return (_refined(tk, a, b, lower),)


# The tuned loops order their sums so that they keep the promise with no check. Array code cannot, and has to look.
_ACCURATELY = {
    lower: Operation(name, partial(_for_rows, lower=lower), (SQUARE, Field("kn")), (Field("kn"),))
    for lower, name in ((True, "sum_rows_lower"), (False, "sum_rows_upper"))
}
_BY_COLUMNS = {
    lower: Operation(name, partial(_for_columns, lower=lower), (SQUARE, SIDES), (SIDES,))
    for lower, name in ((True, "sum_columns_lower"), (False, "sum_columns_upper"))
}


def det(tk: Toolkit, a: Array, *, lower: bool, finish: Callable[..., Arrays]) -> Arrays:
    mantissa, exponent = split_product(tk, tk.diagonal(a))
    mantissa = tk.xp.where(mantissa == 0, 0.0, mantissa)
    return finish(tk, or_nan(tk, all_finite(tk, triangle(tk, a, lower)), mantissa), exponent)
