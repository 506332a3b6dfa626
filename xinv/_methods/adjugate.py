"""The adjugate at any rank, with nothing divided by a pivot that may be zero."""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import diagonal_mask, identity_like, magnitude, outer
from xinv._methods.complete_pivoting import all_but_last
from xinv._methods.pivoting import take_columns, take_rows
from xinv._methods.reducible import has_zeros, peel
from xinv._methods.scaling import balance, split_product, times_power, total_exponent
from xinv._methods.spectrum import descending_place
from xinv._methods.wide import Wide, either, part, term, times, total, widen

_ALL = slice(None)


def by_elimination(tk: Toolkit, a: Array) -> Array:
    """Pivoting would fill in a triangle, so triangular parts are set aside, and joined to the rest afterwards."""
    xp = tk.xp
    no_rounds = xp.zeros_like(magnitude(tk, a[..., 0, :]))
    (rounds,) = tk.where_needed(has_zeros(tk, a), lambda: (peel(tk, a),), (no_rounds,), rare=True)
    in_core = (rounds == 0)[..., :, None] & (rounds == 0)[..., None, :]
    cofactors, determinant = _of_core(tk, xp.where(in_core, a, identity_like(tk, a)))

    def with_borders() -> Arrays:
        core = widen(tk, xp.where(in_core, cofactors.mantissa, 0.0), cofactors.exponent)
        return (times_power(tk, *_join(tk, a, rounds, core, widen(tk, *determinant))) + 0.0,)

    return tk.where_needed(xp.any(rounds > 0, axis=-1), with_borders, (times_power(tk, *cofactors),), rare=True)[0]


def without_zeros(tk: Toolkit, a: Array) -> Array:
    """For a matrix that is known to have no triangular part."""
    return times_power(tk, *_of_core(tk, a)[0])


def _of_core(tk: Toolkit, a: Array) -> tuple[Wide, Wide]:
    """The last projector step, multiplied through by its pivot, which may therefore be zero; and the determinant."""
    xp, n = tk.xp, a.shape[-1]
    scales = balance(tk, a)
    w, pivots, row_position, column_position, sign = all_but_last(tk, scales.matrix)
    last = tk.indices(n, a) == n - 1
    column, row = xp.where(last, 1.0, w[..., :, -1]), xp.where(last, 1.0, -w[..., -1, :])
    y = xp.where(last[:, None] | last, tk.zero, w) * w[..., -1:, -1:] + outer(column, row)
    y = take_columns(tk, take_rows(tk, y, column_position), row_position)
    mantissa, exponent = split_product(tk, pivots)
    mantissa, exponent = (mantissa * sign)[..., None, None], (exponent - total_exponent(tk, scales))[..., None, None]
    exponents = exponent + (scales.lift + scales.columns)[..., :, None] + scales.rows[..., None, :]
    return Wide(y * mantissa, exponents), Wide(w[..., -1:, -1:] * mantissa, exponent)


def _join(tk: Toolkit, a: Array, rounds: Array, cofactors: Wide, determinant: Wide) -> Wide:
    """Undo ``peel``. If r or c is zero, ``[[B, c], [r, d]]`` has ``[[d adj B, −adj B c], [−r adj B, det B]]``."""
    xp, place = tk.xp, descending_place(tk, rounds)

    def border(turn: Any, state: Arrays) -> Arrays:
        cofactors, determinant = Wide(*state[:2]), Wide(*state[2:])
        at = (place == turn) & (rounds > 0)
        in_row, in_column = at[..., :, None], at[..., None, :]
        r = widen(tk, -xp.sum(xp.where(in_row, a, 0.0), axis=-2)[..., :, None])
        c = widen(tk, -xp.sum(xp.where(in_column, a, 0.0), axis=-1)[..., None, :])
        d = xp.where(xp.any(at, axis=-1), xp.sum(xp.where(at, tk.diagonal(a), 0.0), axis=-1), 1.0)
        d = widen(tk, d[..., None, None])
        row, column = total(tk, term(r, cofactors), -2), total(tk, term(cofactors, c), -1)
        new = either(tk, in_row, part(row, None, _ALL), times(tk, cofactors, d))
        new = either(tk, in_column, either(tk, diagonal_mask(tk, a), determinant, part(column, None)), new)
        return *new, *times(tk, determinant, d)

    return Wide(*tk.loop(a.shape[-1], border, (*cofactors, *determinant))[:2])
