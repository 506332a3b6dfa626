"""Scaling by powers of two, which changes no digit."""

from __future__ import annotations

from typing import Any, NamedTuple

from xinv._contract import Array, Toolkit
from xinv._methods.arrays import at_least, at_most, largest, magnitude


class Balance(NamedTuple):
    """``matrix = a * 2**(lift + rows + columns)``, with the largest entry of each row and column near 1.

    ``lift`` and ``columns`` both scale columns. They stay apart because their sum can leave the exponent
    range. Neither is negative, so no entry of ``matrix`` stands for more than the largest entry of ``a``:
    that is why a small residual of the balanced matrix is a small residual of ``a``.
    """

    matrix: Array
    lift: Array
    rows: Array
    columns: Array
    top: Array  # the exponent of the largest entry of a


def shrinking_exponent(tk: Toolkit, size: Array) -> Array:
    """The exponent that brings ``size`` into [1, 2), as far as the range allows."""
    return at_least(tk, -tk.exponent(size), tk.limits(size).min_exponent)


def balance(tk: Toolkit, a: Array) -> Balance:
    """Scale columns halfway, then rows, then columns.

    Without the half sweep, banded matrices in mixed units come out looking singular. The same half sweep
    over the rows would be undone by the full one, so it is left out.
    """
    xp = tk.xp
    size = magnitude(tk, a)
    exponents = tk.exponent(tk.fast_max(size, axis=-2))
    top = tk.fast_max(exponents, axis=-1)
    lift = xp.floor((top[..., None] - exponents) * 0.5)
    lifted = size * tk.power(lift)[..., None, :]
    rows = shrinking_exponent(tk, tk.fast_max(lifted, axis=-1))
    levelled = lifted * tk.power(rows)[..., :, None]
    columns = at_least(tk, -tk.exponent(tk.fast_max(levelled, axis=-2)), 0.0)
    return Balance(apply_scales(tk, a, lift, rows, columns), lift, rows, columns, top)


def apply_scales(tk: Toolkit, a: Array, lift: Array, rows: Array, columns: Array) -> Array:
    lifted = tk.scaled(a, tk.power(lift)[..., None, :])
    return tk.scaled(tk.scaled(lifted, tk.power(rows)[..., :, None]), tk.power(columns)[..., None, :])


def rebalanced(tk: Toolkit, a: Array, scales: Balance) -> Array:
    """``scales.matrix`` computed again, which costs a kernel less than keeping it. The copy hides that it is."""
    return apply_scales(tk, tk.xp.astype(a, a.dtype), scales.lift, scales.rows, scales.columns)


def restore_inverse(tk: Toolkit, scales: Balance, y: Array, factor: Array = None) -> Array:
    """The inverse of the original matrix from that of the balanced one, times a factor for each member."""
    lift = tk.power(scales.lift)
    if factor is not None:
        lift = lift * factor[..., None]
    x = tk.scaled(tk.scaled(y, tk.power(scales.rows)[..., None, :]), tk.power(scales.columns)[..., :, None])
    return tk.scaled(x, lift[..., :, None])


def balance_inverse(tk: Toolkit, scales: Balance, x: Array) -> Array:
    """Undo ``restore_inverse``."""
    for exponent in (scales.lift[..., :, None], scales.columns[..., :, None], scales.rows[..., None, :]):
        x = over_power(tk, x, exponent)
    return x


def over_power(tk: Toolkit, x: Array, exponent: Array) -> Array:
    """``x / 2**exponent``. The reciprocal of the largest power is subnormal."""
    if tk.flushes(x):
        return times_power(tk, x, -exponent)
    return x * (1 / tk.power(exponent))


def total_exponent(tk: Toolkit, scales: Balance) -> Array:
    """``log2(det(balanced) / det(a))``."""
    return tk.xp.sum(scales.lift + scales.rows + scales.columns, axis=-1)


def normalize(tk: Toolkit, a: Array) -> tuple[Array, Array]:
    """``a * 2**exponent`` with its largest entry near 1, and that exponent."""
    exponent = shrinking_exponent(tk, largest(tk, a))
    return tk.scaled(a, tk.power(exponent)[..., None, None]), exponent


def times_power(tk: Toolkit, x: Array, exponent: Array) -> Array:
    """``x * 2**exponent`` for any whole exponent, overflowing or underflowing only if the result does."""
    bound = -3 * tk.limits(x).min_exponent - 2
    exponent = at_most(tk, at_least(tk, exponent, -bound), bound)
    third = tk.xp.floor(exponent * (1 / 3) + 0.5)
    factor = tk.power(third)
    return tk.scaled(tk.scaled(tk.scaled(x, factor), factor), tk.power(exponent - 2 * third))


def balance_right_side(tk: Toolkit, rows: Array, b: Array) -> tuple[Array, Array]:
    """``b * 2**rows`` with each column brought near 1, and by which exponent."""
    xp, rows = tk.xp, rows[..., :, None]
    lowest = 8.0 * tk.limits(b).min_exponent
    exponents = xp.where(b == 0, lowest, rows - shrinking_exponent(tk, magnitude(tk, b)))
    shift = tk.fast_max(exponents, axis=-2, keepdims=True)
    return times_power(tk, b, rows - shift), shift


def split_product(tk: Toolkit, factors: Array) -> tuple[Array, Array]:
    """The product along the last axis as ``(mantissa, exponent)``, which cannot leave the range."""
    xp = tk.xp
    shifts = shrinking_exponent(tk, magnitude(tk, factors))
    mantissas = tk.scaled(factors, tk.power(shifts))
    exponent = -xp.sum(shifts, axis=-1)
    group = 32  # this many factors below 2√2 stay within float32
    if factors.shape[-1] <= group:
        return xp.prod(mantissas, axis=-1), exponent
    index = tk.indices(factors.shape[-1], factors)

    def include(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        in_group = (index >= k * group) & (index < (k + 1) * group)
        product = state[0] * xp.prod(xp.where(in_group, mantissas, 1.0), axis=-1)
        shift = shrinking_exponent(tk, magnitude(tk, product))
        return product * tk.power(shift), state[1] - shift

    return tk.loop(-(-factors.shape[-1] // group), include, (xp.ones_like(factors[..., 0]), exponent))
