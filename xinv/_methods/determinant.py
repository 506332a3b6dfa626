"""Determinants, as the product of the pivots of the balanced matrix."""

from __future__ import annotations

import math

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods import splitting
from xinv._methods.arrays import all_finite, count, nonzero, or_nan, phase
from xinv._methods.scaling import balance, split_product, times_power, total_exponent


def _split(tk: Toolkit, a: Array) -> tuple[Array, Array]:
    """The determinant as ``mantissa * 2**exponent``."""
    xp, n = tk.xp, a.shape[-1]
    scales = balance(tk, a)
    # Starting from the sparser end makes the pivots of either kind of triangle its diagonal entries.
    reverse = count(tk, a[..., 0, :] != 0) > count(tk, a[..., -1, :] != 0)
    pivots, sign = tk.routine(splitting.PIVOTS, tk.select(reverse, xp.flip(scales.matrix, axis=-2), scales.matrix))
    sign = xp.where(reverse & (n // 2 % 2 == 1), -sign, sign)
    mantissa, exponent = split_product(tk, pivots)
    mantissa = xp.where(mantissa == 0, 0.0, mantissa * sign)
    return or_nan(tk, all_finite(tk, a), mantissa), exponent - total_exponent(tk, scales)


def det(tk: Toolkit, a: Array) -> Arrays:
    return (times_power(tk, *_split(tk, a)),)


def slogdet(tk: Toolkit, a: Array) -> Arrays:
    xp = tk.xp
    mantissa, exponent = _split(tk, a)
    singular = mantissa == 0
    logarithm = xp.log(xp.abs(nonzero(tk, mantissa))) + exponent * math.log(2)
    return xp.where(singular, 0.0, phase(tk, mantissa)), xp.where(singular, -math.inf, logarithm)


def slogdet_by_library(tk: Toolkit, a: Array) -> Arrays:
    scales, finite = balance(tk, a), all_finite(tk, a)
    sign, logarithm = tk.xp.linalg.slogdet(scales.matrix)
    logarithm = logarithm - total_exponent(tk, scales) * math.log(2)
    return or_nan(tk, finite, sign), or_nan(tk, finite, logarithm)


def det_by_library(tk: Toolkit, a: Array) -> Arrays:
    sign, logarithm = slogdet_by_library(tk, a)
    return (sign * tk.xp.exp(logarithm),)
