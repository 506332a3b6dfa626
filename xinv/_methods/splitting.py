"""Pokorná's triangular splitting, with only column k in each Mₖ.

``Aₖ₊₁ = Mₖ⁻¹Aₖ`` ends in a unit upper triangle U, and the Mₖ multiply to a lower triangle L, so that
``A[:, order] = L U``. One matrix holds both. The paper's own Mₖ, the whole remaining lower triangle, gives
the same factors in exact arithmetic, but costs O(n⁴) and loses every digit by n = 12.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.arrays import identity_like, nonzero, outer, real_part
from xinv._methods.pivoting import choose, follow_swap, swap_columns, take_rows, unmoved
from xinv._methods.scaling import balance


class Factors(NamedTuple):
    packed: Array  # L on and below the diagonal, U above it
    position: Array  # where each column of A went
    sign: Array  # of that permutation


def factorize(tk: Toolkit, a: Array) -> Factors:
    xp, index = tk.xp, tk.indices(a.shape[-1], a)

    def step(k: Any, state: Factors) -> Factors:
        chosen = choose(tk, state.packed[..., k, :], index >= k)
        w = swap_columns(tk, state.packed, k, chosen)
        row = w[..., k, :] / nonzero(tk, w[..., k, k])[..., None]
        later = index > k
        w = xp.where(later[:, None] & later, w - outer(w[..., :, k], row), w)
        w = xp.where((index == k)[:, None] & later, row[..., None, :], w)
        sign = xp.where(chosen == k, state.sign, -state.sign)
        return Factors(w, follow_swap(tk, state.position, k, chosen), sign)

    return tk.loop(a.shape[-1], step, Factors(a, unmoved(tk, a), xp.ones_like(real_part(tk, a[..., 0, 0]))))


def substitute(tk: Toolkit, triangle: Array, b: Array, *, lower: bool, unit: bool) -> Array:
    """Solve with the lower or upper part of ``triangle``, taking its diagonal as ones if ``unit``."""
    xp, n = tk.xp, triangle.shape[-1]
    index = tk.indices(n, b)[:, None]

    def step(turn: Any, state: tuple[Array]) -> tuple[Array]:
        (x,) = state
        k = turn if lower else n - 1 - turn
        row = x[..., k, :] if unit else x[..., k, :] / triangle[..., k, k][..., None]
        x = xp.where(index > k if lower else index < k, x - outer(triangle[..., :, k], row), x)
        return (xp.where(index == k, row[..., None, :], x),)

    return tk.loop(n, step, (b,))[0]


def inverse_triangles(tk: Toolkit, a: Array) -> Arrays:
    """For the balanced ``a``: ``L⁻¹`` and ``U⁻¹``, packed like L and U, and the positions as real numbers."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)
    packed, position, sign = factorize(tk, balance(tk, a).matrix)
    upper = substitute(tk, packed, identity_like(tk, a), lower=False, unit=True)
    lower = substitute(tk, packed, identity_like(tk, a), lower=True, unit=False)
    return xp.where(index[:, None] < index, upper, lower), xp.astype(position, sign.dtype)


def invert(tk: Toolkit, a: Array, triangles: Operation) -> Arrays:
    """For the balanced ``a``: its inverse, ``U⁻¹``, ``L⁻¹``, and where each column went."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)
    packed, position = tk.call(triangles, a)
    above, position = index[:, None] < index, xp.astype(position, index.dtype)
    upper, lower = xp.where(above, packed, identity_like(tk, a)), xp.where(above, 0.0, packed)
    return take_rows(tk, tk.matmul(upper, lower), position), upper, lower, position
