"""The slow path, for the members that a first look could not call plainly fine.

A first look gives its results and then a flag, ``doubt``. A second look takes the same operands, and gives a flag,
``improved``, and then results. They replace the first only where it is set, so a second look never loses a member.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from xinv._contract import Array, Arrays, Field, Operation, Toolkit
from xinv._methods.arrays import all_finite, column_sums, identity_like, magnitude, nonzero, norm, or_nan
from xinv._methods.fields import OK
from xinv._methods.pivoting import permutation_sign
from xinv._methods.residuals import accurate_residual
from xinv._methods.scaling import balance_right_side, normalize, times_power
from xinv._methods.units import Settled, extra_rounds, in_units, is_moved
from xinv._methods.verdict import RATIO_LIMIT, REFINE_ABOVE, is_above_tolerance

Look = Callable[..., Arrays]

_REFINEMENTS = 5


def looks_of(
    name: str,
    operands: tuple[Field, ...],
    results: tuple[Field, ...],
    first: Look,
    second: Look,
    vendor: Look | None = None,
) -> tuple[Operation, Operation]:
    return (
        Operation(f"{name}_first_look", first, operands, (*results, OK), vendor=vendor),
        Operation(f"{name}_second_look", second, operands, (OK, *results)),
    )


def look_twice(tk: Toolkit, *operands: Array, first: Look, second: Look) -> Arrays:
    *results, doubt = first(tk, *operands)
    return tk.look_again(doubt, second, operands, tuple(results))


def look_once(tk: Toolkit, *operands: Array, first: Look) -> Arrays:
    return first(tk, *operands)[:-1]


def _concluded(tk: Toolkit, improved: Array, x: Array, rcond: Array, rtol: Array) -> Arrays:
    ok = is_above_tolerance(tk, rcond, rtol)
    return improved & all_finite(tk, x), or_nan(tk, ok, x), rcond, ok


def invert(tk: Toolkit, a: Array, rtol: Array = None, *, settle: Look) -> Arrays:
    """A residual that is small in the best units may not be in the caller's.

    Newton's step makes it small in all, and with an accurate residual on both sides of A.
    """
    xp, (y, rows, columns, _, rcond, is_sound) = tk.xp, Settled(*settle(tk, a))
    allowed = RATIO_LIMIT * a.shape[-1] * tk.limits(a).eps / 2

    def restore() -> Arrays:
        right = accurate_residual(tk, in_units(tk, a, rows, columns), y, identity_like(tk, a), finest=True)
        x = in_units(tk, y + tk.matmul(y, right), columns, rows)
        (unit_a, a_shift), (unit_x, x_shift) = normalize(tk, a), normalize(tk, x)
        one = times_power(tk, xp.ones_like(a_shift), a_shift + x_shift)
        residual = tk.matmul(unit_a, unit_x) - identity_like(tk, x) * one[..., None, None]
        is_small = norm(tk, residual) < allowed * norm(tk, unit_a, near_one=True) * norm(tk, unit_x, near_one=True)
        return _concluded(tk, is_small, x, rcond, rtol)

    return tk.where_needed(is_sound, restore, (is_sound, y, rcond, is_sound))


def solve(tk: Toolkit, a: Array, b: Array, rtol: Array = None, *, settle: Look, persists: bool = True) -> Arrays:
    y, rows, columns, _, rcond, is_sound = Settled(*settle(tk, a))

    def iterate() -> Arrays:
        x, accurate = solve_columns(tk, a, y, rows, columns, is_sound, b, persists)
        return _concluded(tk, tk.xp.all(accurate, axis=-1), x, rcond, rtol)

    return tk.where_needed(is_sound, iterate, (is_sound, b, rcond, is_sound))


def solve_columns(
    tk: Toolkit, a: Array, y: Array, rows: Array, columns: Array, is_sound: Array, b: Array, persists: bool = True
) -> Arrays:
    """Refines each in the best units, until it has come to rest and keeps the promise in the caller's; and which do."""
    xp, eps = tk.xp, tk.limits(a).eps
    s, (c, shift) = in_units(tk, a, rows, columns), balance_right_side(tk, rows, b)
    exponents = columns[..., :, None] + shift

    def refine(state: Arrays) -> Arrays:
        z, old_error, goes_on, _ = state
        change = tk.matmul(y, accurate_residual(tk, s, z, c))
        better = z + change
        error = _backward_error(tk, a, better, exponents, b)
        is_moving = column_sums(tk, change) > math.sqrt(eps) * column_sums(tk, better)
        goes_further = goes_on & (is_moving | (error > REFINE_ABOVE))
        z = xp.where(goes_on[..., None, :], better, z)
        return z, xp.where(goes_on, error, old_error), goes_further, xp.any(goes_further, axis=-1)

    limit, error = _REFINEMENTS + extra_rounds(a.shape[-1], persists), xp.zeros_like(shift[..., 0, :])
    z, error, *_ = tk.iterate(limit, refine, (tk.matmul(y, c), error, (error == 0) & is_sound[..., None], is_sound))
    return times_power(tk, z, exponents), error < RATIO_LIMIT


def _backward_error(tk: Toolkit, a: Array, z: Array, exponents: Array, b: Array) -> Array:
    """Of ``x = z * 2**exponents``, in rounding errors, for each column."""
    xp, limits = tk.xp, tk.limits(a)
    sizes = xp.where(z == 0, 8.0 * limits.min_exponent, tk.exponent(magnitude(tk, z)) + exponents)
    top = tk.fast_max(sizes, axis=-2, keepdims=True)
    x, (a, a_shift) = times_power(tk, z, exponents - top), normalize(tk, a)
    residual = accurate_residual(tk, a, x, times_power(tk, b, a_shift[..., None, None] - top))
    errors = column_sums(tk, residual) / nonzero(tk, column_sums(tk, x))
    return errors / norm(tk, a, near_one=True)[..., None] * (2 / limits.eps)


def det(tk: Toolkit, a: Array, *, settle: Look, in_order: Look, finish: Look) -> Arrays:
    xp, (_, rows, columns, order, _, is_sound) = tk.xp, Settled(*settle(tk, a))
    improved = is_sound | is_moved(tk, order)

    def factorize() -> Arrays:
        mantissa, exponent = in_order(tk, in_units(tk, a, rows, columns), order)
        return mantissa * permutation_sign(tk, order, rows), exponent - xp.sum(rows + columns, axis=-1)

    return improved, *finish(tk, *tk.where_needed(improved, factorize, (a[..., 0, 0], rows[..., 0])))
