"""Numbers with an exponent of their own, so that nothing leaves the range on the way to a result."""

from __future__ import annotations

from typing import NamedTuple

from xinv._contract import Array, Toolkit
from xinv._methods.arrays import at_least, magnitude
from xinv._methods.scaling import shrinking_exponent

# Below every true exponent, and still a whole number in float32 when a few are added.
EXPONENT_OF_ZERO = -(2.0**21)


class Wide(NamedTuple):
    """``mantissa * 2**exponent``."""

    mantissa: Array
    exponent: Array


def widen(tk: Toolkit, x: Array, exponent: Array = 0.0, size: Array = None) -> Wide:
    """``x * 2**exponent`` with a mantissa near 1. Entries that are given one ``size`` share their exponent."""
    size = magnitude(tk, x) if size is None else size
    shift = shrinking_exponent(tk, size)
    return Wide(tk.scaled(x, tk.power(shift)), tk.xp.where(size == 0, EXPONENT_OF_ZERO, exponent - shift))


def term(x: Wide, y: Wide) -> Wide:
    """A product that is about to be summed, and so need not be brought back near 1."""
    return Wide(x.mantissa * y.mantissa, x.exponent + y.exponent)


def times(tk: Toolkit, x: Wide, y: Wide) -> Wide:
    return widen(tk, *term(x, y))


def aligned(tk: Toolkit, x: Wide, top: Array) -> Array:
    """The mantissa for the exponent ``top``, which is not below its own."""
    lowest, gap = tk.limits(top).min_exponent, x.exponent - top
    return x.mantissa * tk.xp.where(gap < lowest, 0.0, tk.power(at_least(tk, gap, lowest)))


def total(tk: Toolkit, x: Wide, axis: int) -> Wide:
    top = tk.fast_max(x.exponent, axis=axis, keepdims=True)
    return widen(tk, tk.xp.sum(aligned(tk, x, top), axis=axis), tk.fast_max(x.exponent, axis=axis))


def either(tk: Toolkit, mask: Array, x: Wide, y: Wide) -> Wide:
    return Wide(tk.xp.where(mask, x.mantissa, y.mantissa), tk.xp.where(mask, x.exponent, y.exponent))


def part(x: Wide, *key: object) -> Wide:
    """Index the trailing axes."""
    return Wide(x.mantissa[(..., *key)], x.exponent[(..., *key)])
