"""For methods that work in the caller's units, where a library's arithmetic takes subnormal numbers for zero."""

from __future__ import annotations

from collections.abc import Callable

from xinv._contract import Array, Arrays, Field, Toolkit
from xinv._methods.arrays import at_least, at_most, magnitude, or_nan
from xinv._methods.scaling import shrinking_exponent
from xinv._methods.verdict import unless_waived


def _lifted_size(tk: Toolkit, x: Array, axes: tuple[int, ...]) -> Array:
    """The largest entry over ε, which shows even if it is subnormal."""
    sizes = magnitude(tk, x)
    return tk.fast_max(magnitude(tk, tk.scaled(x, tk.xp.full_like(sizes, 1 / tk.limits(x).eps))), axis=axes)


def loses_digits(tk: Toolkit, x: Array, axes: tuple[int, ...]) -> Array:
    """Whether a subnormal number would be more than a rounding error of the largest entry along these axes."""
    limits, size = tk.limits(x), _lifted_size(tk, x, axes)
    return (size > 0) & (size < 2.0 ** (limits.min_exponent + 2 * limits.digits))


def refusing_flushed(tk: Toolkit, *operands: Array, change: Callable[..., Arrays], fields: tuple[Field, ...]) -> Arrays:
    """A change to an inverse. It fails where an operand, or a row or a column of the result, is that small."""
    new, ratio, ok = change(tk, *operands)
    if not tk.flushes(new):
        return new, ratio, ok
    is_lost = tk.xp.any(loses_digits(tk, new, (-1,)) | loses_digits(tk, new, (-2,)), axis=-1)
    for x, field in zip(operands, fields, strict=False):
        if field.kind == "value":
            is_lost = is_lost | loses_digits(tk, x, tuple(range(-len(field.axes), 0)))
    ok = ok & unless_waived(~is_lost, operands[-1] if len(operands) == len(fields) else None)
    return or_nan(tk, ok, new), ratio, ok


def shift_from_ends(tk: Toolkit, x: Array, axes: tuple[int, ...]) -> Array:
    """The least exponent that takes the largest entry along these axes to the middle half of the range."""
    half = tk.limits(x).max_exponent // 2
    to_one = shrinking_exponent(tk, tk.fast_max(magnitude(tk, x), axis=axes, keepdims=True))
    return to_one - at_most(tk, at_least(tk, to_one, -half), half)
