"""Determinants, as the product of the pivots of the balanced matrix. Each result ends in the flag ``doubt``."""

from __future__ import annotations

import math
from collections.abc import Callable

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods import splitting
from xinv._methods.arrays import all_finite, magnitude, nonzero, or_nan, phase
from xinv._methods.scaling import balance, split_product, times_power, total_exponent
from xinv._methods.structure import flipped, goes_backwards
from xinv._methods.verdict import are_pivots_doubtful


def from_pivots(tk: Toolkit, s: Array) -> Arrays:
    """The determinant as ``mantissa * 2**exponent``, and the pivots."""
    xp, backwards = tk.xp, goes_backwards(tk, s)
    pivots, sign = tk.routine(splitting.PIVOTS, flipped(tk, backwards, s, -2))
    sign = xp.where(backwards & (s.shape[-1] // 2 % 2 == 1), -sign, sign)
    mantissa, exponent = split_product(tk, pivots)
    return xp.where(mantissa == 0, 0.0, mantissa * sign), exponent, pivots


def as_number(tk: Toolkit, mantissa: Array, exponent: Array) -> Arrays:
    return (times_power(tk, mantissa, exponent),)


def as_logarithm(tk: Toolkit, mantissa: Array, exponent: Array) -> Arrays:
    xp, singular = tk.xp, mantissa == 0
    logarithm = xp.log(xp.abs(nonzero(tk, mantissa))) + exponent * math.log(2)
    return xp.where(singular, 0.0, phase(tk, mantissa)), xp.where(singular, -math.inf, logarithm)


def det(tk: Toolkit, a: Array, *, finish: Callable[..., Arrays]) -> Arrays:
    scales, finite = balance(tk, a), all_finite(tk, a)
    least_on_diagonal = tk.fast_min(magnitude(tk, tk.diagonal(scales.matrix)), axis=-1)
    mantissa, exponent, pivots = from_pivots(tk, scales.matrix)
    doubt = finite & (are_pivots_doubtful(tk, magnitude(tk, pivots), least_on_diagonal) | ~tk.xp.isfinite(mantissa))
    return *finish(tk, or_nan(tk, finite, mantissa), exponent - total_exponent(tk, scales)), doubt


def slogdet_by_library(tk: Toolkit, a: Array) -> Arrays:
    scales, finite = balance(tk, a), all_finite(tk, a)
    sign, logarithm = tk.xp.linalg.slogdet(scales.matrix)
    logarithm = logarithm - total_exponent(tk, scales) * math.log(2)
    return or_nan(tk, finite, sign), or_nan(tk, finite, logarithm), finite & ~(logarithm < math.inf)


def det_by_library(tk: Toolkit, a: Array) -> Arrays:
    sign, logarithm, doubt = slogdet_by_library(tk, a)
    return sign * tk.xp.exp(logarithm), doubt
