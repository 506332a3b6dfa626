"""Determinants, as the product of the pivots of the balanced matrix. Each result ends in the flag ``doubt``."""

from __future__ import annotations

import math
from collections.abc import Callable

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods import splitting
from xinv._methods.arrays import (
    MATRIX_AXES,
    all_finite,
    at_most,
    count,
    everywhere,
    is_complex,
    magnitude,
    nonzero,
    or_nan,
    phase,
)
from xinv._methods.pivoting import take_columns, take_rows
from xinv._methods.scaling import (
    Balance,
    balance,
    rebalanced,
    shrinking_exponent,
    split_product,
    times_power,
    total_exponent,
)
from xinv._methods.structure import flipped, goes_backwards
from xinv._methods.verdict import are_pivots_doubtful, is_small


def _pivots(tk: Toolkit, s: Array, backwards: Array) -> Arrays:
    return tk.routine(splitting.PIVOTS, flipped(tk, backwards, s, -2))


def from_pivots(tk: Toolkit, backwards: Array, pivots: Array, sign: Array) -> Arrays:
    """The determinant as ``mantissa * 2**exponent``, the least pivot, and whether the pivots alone cast doubt on it."""
    xp, sizes = tk.xp, magnitude(tk, pivots)
    sign = xp.where(backwards & (pivots.shape[-1] // 2 % 2 == 1), -sign, sign)
    mantissa, exponent = split_product(tk, pivots)
    mantissa = xp.where(mantissa == 0, 0.0, mantissa * sign)
    return mantissa, exponent, tk.fast_min(sizes, axis=-1), are_pivots_doubtful(tk, sizes)


def from_library(tk: Toolkit, s: Array) -> Arrays:
    """The first two of those, from the library's logarithm."""
    xp, (sign, logarithm) = tk.xp, tk.xp.linalg.slogdet(s)
    exponent = xp.where(xp.isfinite(logarithm), xp.round(logarithm / math.log(2)), 0.0)
    return sign * xp.exp(logarithm - exponent * math.log(2)), exponent


def in_order(tk: Toolkit, s: Array, order: Array) -> Arrays:
    """By the factorisation that the second look has found sound."""
    moved = take_rows(tk, s, order)
    backwards = goes_backwards(tk, moved)
    return from_pivots(tk, backwards, *_pivots(tk, moved, backwards))[:2]


def in_order_by_library(tk: Toolkit, s: Array, order: Array) -> Arrays:
    return from_library(tk, take_columns(tk, s, order))


def as_number(tk: Toolkit, mantissa: Array, exponent: Array) -> Arrays:
    if is_complex(tk, mantissa):
        # Any product with a complex infinity is NaN, so only the last factor may overflow.
        shift = shrinking_exponent(tk, magnitude(tk, mantissa))
        mantissa, exponent = (
            mantissa * tk.power(shift),
            at_most(tk, exponent - shift, tk.limits(shift).max_exponent + 55.0),
        )
    return (times_power(tk, mantissa, exponent),)


def as_logarithm(tk: Toolkit, mantissa: Array, exponent: Array) -> Arrays:
    xp, singular = tk.xp, mantissa == 0
    logarithm = xp.log(xp.abs(nonzero(tk, mantissa))) + exponent * math.log(2)
    return xp.where(singular, 0.0, phase(tk, mantissa)), xp.where(singular, -math.inf, logarithm)


def starts_at_bottom(tk: Toolkit, s: Array) -> Array:
    """No zero has to survive here, so it pays to start from the sparser end of any matrix."""
    return goes_backwards(tk, s) | (count(tk, s[..., 0, :] != 0) > count(tk, s[..., -1, :] != 0))


def by_pivots(tk: Toolkit, s: Array) -> Arrays:
    backwards = starts_at_bottom(tk, s)
    return from_pivots(tk, backwards, *_pivots(tk, s, backwards))


def by_library(tk: Toolkit, s: Array) -> Arrays:
    """A library shows no pivots. Their product stands for the least, as if each of the others were 2."""
    mantissa, exponent = from_library(tk, s)
    least = times_power(tk, magnitude(tk, mantissa), exponent - (s.shape[-1] - 1))
    return mantissa, exponent, least, ~everywhere(tk, s)


def det(tk: Toolkit, a: Array, *, finish: Callable[..., Arrays], factorize: Callable[..., Arrays]) -> Arrays:
    scales, finite = balance(tk, a), all_finite(tk, a)
    return concluded(tk, a, scales, finite, factorize(tk, scales.matrix), finish)


def concluded(
    tk: Toolkit, a: Array, scales: Balance, finite: Array, found: Arrays, finish: Callable[..., Arrays]
) -> Arrays:
    """From what ``from_pivots`` has found for the balanced matrix."""
    xp, (mantissa, exponent, least, doubt) = tk.xp, found

    def may_have_poor_units() -> Arrays:
        """Balancing finds good ones for a matrix without zeros whose diagonal has no small entry."""
        on_diagonal = tk.fast_min(magnitude(tk, tk.diagonal(rebalanced(tk, a, scales))), axis=-1)
        return ((is_small(tk, on_diagonal) | xp.any(a == 0, axis=MATRIX_AXES)) & xp.any(a != 0, axis=MATRIX_AXES),)

    (doubt,) = tk.where_needed(is_small(tk, least) & ~doubt, may_have_poor_units, (doubt,), rare=True)
    doubt = finite & (doubt | ~xp.isfinite(mantissa))
    return *finish(tk, or_nan(tk, finite, mantissa), exponent - total_exponent(tk, scales)), doubt
