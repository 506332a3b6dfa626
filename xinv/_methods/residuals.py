"""Residuals that are right to a few rounding errors at any order, in the working precision.

A plain sum of n equal terms can be off by n / 4 rounding errors. So both factors are split, as Ozaki, Ogita, Oishi and
Rump do, into high parts so short that their product is exact however it is summed, and small remainders.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from xinv._contract import Array, Operation, Toolkit
from xinv._methods.arrays import is_complex, magnitude, squared_modulus
from xinv._methods.fields import SIDES, SQUARE
from xinv._methods.scaling import shrinking_exponent

# Beyond this order, single precision has too few digits for one split.
_SINGLE_SPLITS_ONCE_UP_TO = 1024


class Storage(NamedTuple):
    """How the entries of a matrix multiply columns, and the sum over its row for each of them."""

    times: Callable[[Array, Array], Array]
    row_sums: Callable[[Array], Array]


def accurate_residual(
    tk: Toolkit, a: Array, x: Array, b: Array, storage: Storage | None = None, *, finest: bool = False
) -> Array:
    """``b − a x``, for a matrix whose largest entries are near 1. It is dense unless ``storage`` says otherwise.

    The ``finest`` is as good as one in double precision, for errors that the condition number will magnify twice.
    """
    xp = tk.xp
    times, row_sums = storage or Storage(tk.matmul, lambda entries: xp.sum(entries, axis=-1, keepdims=True))

    def subtract(b: Array, a: Array, x: Array, splits: int) -> Array:
        if splits == 0:
            return b - times(a, x)
        a_high = _high_part(tk, a, xp.sqrt(row_sums(squared_modulus(tk, tk.constant(a)))))
        x_high = _high_columns(tk, x)
        b = subtract(b - times(a_high, x_high), a_high, x - x_high, splits - 1)
        return subtract(b, a - a_high, x, splits - 1)

    splits_twice = tk.limits(a).digits < 32 and (finest or x.shape[-2] > _SINGLE_SPLITS_ONCE_UP_TO)
    return subtract(b, a, x, 2 if splits_twice else 1)


# For a solution that is to be judged. The tuned loop takes one product, and rounds no more than a short plain sum.
RESIDUAL = Operation("residual", lambda tk, *x: (accurate_residual(tk, *x),), (SQUARE, SIDES, SIDES), (SIDES,))


def _high_columns(tk: Toolkit, x: Array) -> Array:
    scale = tk.power(shrinking_exponent(tk, tk.fast_max(magnitude(tk, tk.constant(x)), axis=-2, keepdims=True)))
    lengths = tk.xp.sqrt(tk.xp.sum(squared_modulus(tk, tk.constant(x) * scale), axis=-2, keepdims=True))
    return _high_part(tk, x * scale, lengths) * (1 / scale)


def _high_part(tk: Toolkit, x: Array, length: Array) -> Array:
    """Whole multiples of a power of two, in a vector of under half the digits' length.

    By Cauchy and Schwarz, no partial sum in the product of two such vectors needs rounding.
    """
    digits = tk.limits(x).digits
    shifter = tk.power(tk.exponent(length) + (digits + 1 - (digits - 1) // 2)) * 1.5
    if is_complex(tk, x):
        shifter = tk.xp.astype(shifter, x.dtype) * (1 + 1j)
    return (x + shifter) - shifter
