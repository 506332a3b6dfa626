"""Pokorná's triangular splitting, with only column k in each Mₖ.

``Aₖ₊₁ = Mₖ⁻¹Aₖ`` ends in a unit upper triangle U, and the Mₖ multiply to a lower triangle L, so that
``A[:, order] = L U``. One matrix holds both. The paper's own Mₖ, the whole remaining lower triangle, gives
the same factors in exact arithmetic, but costs O(n⁴) and loses every digit by n = 12.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from xinv._contract import DIVIDES_UP_TO, Array, Arrays, Field, Operation, Sweep, Toolkit
from xinv._methods.arrays import identity_like, is_complex, nonzero, outer, real_part
from xinv._methods.fields import REAL, SIDES, SQUARE
from xinv._methods.pivoting import choose, follow_swap, swap_columns, take_rows, unmoved
from xinv._methods.scaling import balance


class Factors(NamedTuple):
    packed: Array  # L on and below the diagonal, U above it
    position: Array  # where each column of A went
    sign: Array  # of that permutation


# The sweeps that solve with a packed matrix, if the ones are on the diagonal of its upper part, or of its lower.
WITH_UNIT_UPPER = Sweep(lower=True, unit=False), Sweep(lower=False, unit=True)
WITH_UNIT_LOWER = Sweep(lower=True, unit=True), Sweep(lower=False, unit=False)


def _over_pivot(tk: Toolkit, row: Array, pivot: Array) -> Array:
    xp, limits = tk.xp, tk.limits(row)
    if row.shape[-1] <= DIVIDES_UP_TO or is_complex(tk, row):
        return row / pivot
    # The reciprocal of a subnormal pivot would overflow.
    lift = xp.where(xp.abs(pivot) < 2.0**limits.min_exponent, 1 / limits.eps, xp.ones_like(pivot))
    return row * lift * (1 / (pivot * lift))


def _factorize(tk: Toolkit, a: Array) -> Factors:
    xp, index = tk.xp, tk.indices(a.shape[-1], a)

    def step(k: Any, state: Factors) -> Factors:
        chosen = choose(tk, state.packed[..., k, :], index >= k)
        w = swap_columns(tk, state.packed, k, chosen)
        row = _over_pivot(tk, w[..., k, :], nonzero(tk, w[..., k, k])[..., None])
        later = index > k
        w = xp.where(later[:, None] & later, w - outer(w[..., :, k], row), w)
        w = xp.where((index == k)[:, None] & later, row[..., None, :], w)
        sign = xp.where(chosen == k, state.sign, -state.sign)
        return Factors(w, follow_swap(tk, state.position, k, chosen), sign)

    return tk.loop(a.shape[-1], step, Factors(a, unmoved(tk, a), xp.ones_like(real_part(tk, a[..., 0, 0]))))


def _pivots(tk: Toolkit, a: Array) -> Arrays:
    factors = _factorize(tk, a)
    return tk.diagonal(factors.packed), factors.sign


def _substitute(tk: Toolkit, triangle: Array, b: Array, *, lower: bool, unit: bool) -> Arrays:
    xp, n = tk.xp, triangle.shape[-1]
    index = tk.indices(n, b)[:, None]

    def step(turn: Any, state: tuple[Array]) -> tuple[Array]:
        (x,) = state
        k = turn if lower else n - 1 - turn
        row = x[..., k, :] if unit else x[..., k, :] / triangle[..., k, k][..., None]
        x = xp.where(index > k if lower else index < k, x - outer(triangle[..., :, k], row), x)
        return (xp.where(index == k, row[..., None, :], x),)

    return tk.loop(n, step, (b,))


FACTORIZE = Operation("factorize", _factorize, (SQUARE,), (SQUARE, Field("n", "index"), REAL))
PIVOTS = Operation("pivots", _pivots, (SQUARE,), (Field("n"), REAL))
_SUBSTITUTIONS = {
    (lower, unit): Operation(
        f"substitute_{'unit_' * unit}{'lower' if lower else 'upper'}",
        partial(_substitute, lower=lower, unit=unit),
        (SQUARE, SIDES),
        (SIDES,),
    )
    for lower in (False, True)
    for unit in (False, True)
}


def substitute(tk: Toolkit, triangle: Array, b: Array, *, lower: bool, unit: bool) -> Array:
    """Solve with the lower or upper part of ``triangle``, taking its diagonal as ones if ``unit``."""
    return tk.routine(_SUBSTITUTIONS[lower, unit], triangle, b)[0]


def substitute_in_turn(tk: Toolkit, packed: Array, b: Array, *sweeps: Sweep) -> Array:
    for lower, unit in sweeps:
        b = substitute(tk, packed, b, lower=lower, unit=unit)
    return b


def _invert_unit_lower(tk: Toolkit, a: Array) -> Arrays:
    """Row by row, so that ``Y M − I`` is the small residual."""
    return (_substitute(tk, a.mT, identity_like(tk, a), lower=False, unit=True)[0].mT,)


INVERT_UNIT_LOWER = Operation("invert_unit_lower", _invert_unit_lower, (SQUARE,), (SQUARE,))


def inverse_triangles(tk: Toolkit, a: Array) -> Arrays:
    """For the balanced ``a``: ``L⁻¹`` and ``U⁻¹``, packed like L and U, and the positions as real numbers."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)
    packed, position, sign = tk.routine(FACTORIZE, balance(tk, a).matrix)
    upper = substitute(tk, packed, identity_like(tk, a), lower=False, unit=True)
    lower = substitute(tk, packed, identity_like(tk, a), lower=True, unit=False)
    return xp.where(index[:, None] < index, upper, lower), xp.astype(position, sign.dtype)


def invert(tk: Toolkit, a: Array, triangles: Operation) -> Arrays:
    """For the balanced ``a``: its inverse, ``U⁻¹``, ``L⁻¹``, and where each column went."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)
    packed, position = tk.call(triangles, a)
    above, position = index[:, None] < index, xp.astype(position, index.dtype)
    upper, lower = xp.where(above, packed, identity_like(tk, a)), xp.where(above, tk.zero, packed)
    return take_rows(tk, tk.matmul(upper, lower), position), upper, lower, position
