"""The inverse after a change of low rank.

With ``C = I + V X U``, ``P = X U C⁻¹`` and ``Q = C⁻¹ V X``, the new inverse N is ``(I − P V) X = X (I − U Q)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.annihilation import exchange
from xinv._methods.arrays import (
    MATRIX_AXES,
    all_finite,
    at_least,
    chain,
    identity_like,
    largest,
    magnitude,
    nonzero,
    or_nan,
    outer,
    times_vector,
)
from xinv._methods.error_growth import IDENTITY, growth

# Up to this n + k, plain sums of magnitudes overstate the error by little, and they cost less.
_SHORT_SUMS_UP_TO = 10
# Few ordinary changes have more error growth than this, and none with less is refused by default.
_REFINE_ABOVE = 1024.0
# An entry of X below this power of ε, beside its row and column, may be what rounding left of a zero.
_NOISE_POWER = 0.75
# Such entries must make up less than this share of the new determinant.
_SHARE = 0.25


def update(
    tk: Toolkit, x: Array, u: Array, v: Array, rtol: Array = None, *, invert: Operation, det: Operation
) -> Arrays:
    """Woodbury's formula. All k terms enter at once, so no partial sum has to be invertible."""
    xp, eps, long_sums = tk.xp, tk.limits(x).eps, has_long_sums(u.shape[-2] + u.shape[-1])
    left, right = tk.matmul(x, u), tk.matmul(v, x)
    core = tk.matmul(v, left)
    core = core + identity_like(tk, core)
    if u.shape[-1] == 1:
        y, ratio = 1 / core, core[..., 0, 0]
    else:
        waiver = () if rtol is None else (xp.where(rtol < eps, rtol, eps),)
        y, ratio = tk.call(invert, core, *waiver)[0], tk.call(det, core)[0]
    p, q = tk.matmul(left, y), tk.matmul(y, right)
    in_core, singular = [], None
    if u.shape[-1] > 1:  # a product with an inverse is as good as a solution only after refinement
        residual = right - tk.matmul(core, q)
        q = q + tk.matmul(y, residual)
        in_core = [(p, q), (p, core, y, residual)]
        # With one term, a singular result needs V X U to cancel the identity, and the growth shows that.
        singular = may_be_singular(tk, x, u, y, v, largest(tk, x) * largest(tk, y) * _total(tk, v))
    new = x - tk.matmul(left, q)
    before, after = [IDENTITY, (p, v)], [IDENTITY, (u, q)]
    errors = [(before, x, after), *in_core]

    def refine() -> Arrays:
        """Restore ``N U = P`` and ``V N = Q``, whose right sides have not cancelled.

        That multiplies the error by ``I − U Q`` and ``I − P V``, which are small just where X has shrunk.
        """
        fine_p = p + tk.matmul(left - tk.matmul(p, core), y)
        once = new - tk.matmul(tk.matmul(new, u) - fine_p, q)
        twice = once - tk.matmul(fine_p, tk.matmul(v, once) - q)
        from_x = (before, x, [(after, _damping(tk, u, q)), (u, tk.matmul(y, q))])
        in_once, in_q = [from_x, (new, after)], (tk.matmul(fine_p, y), v, x, after)
        return twice, growth(tk, [(_damping(tk, fine_p, v), in_once), in_q, (before, once), (p, q)], twice, long_sums)

    return _conclude(tk, new, ratio, growth(tk, errors, new, long_sums), refine, singular, rtol)


def replace_column(tk: Toolkit, x: Array, index: Array, column: Array, rtol: Array = None) -> Arrays:
    """An index outside the matrix selects nothing, which fails like a zero denominator."""
    xp, long_sums = tk.xp, has_long_sums(x.shape[-1] + 1)
    at = position_mask(tk, x, index)
    row = xp.sum(xp.where(at[..., :, None], x, 0.0), axis=-2)
    image = times_vector(tk, x, column)
    ratio = xp.sum(xp.where(at, image, 0.0), axis=-1)
    u, q = column[..., :, None], (row / ratio[..., None])[..., None, :]
    v = xp.astype(at, x.dtype)[..., None, :]
    singular = may_be_singular(tk, x, u, 1 / ratio[..., None, None], v, largest(tk, q))
    new = exchange(tk, x, at, row, image, ratio)
    # The replaced row is only divided, so it cannot cancel.
    others = xp.where(at[..., :, None], 0.0, x)
    after = [IDENTITY, (u, q)]
    errors = ([others, (xp.where(at, 1.0, image)[..., :, None], q)], after)

    def refine() -> Arrays:
        """Restore that N takes the new column to a unit vector."""
        missed = times_vector(tk, new, column)
        once = new - outer(xp.where(at, missed - 1, missed), q[..., 0, :])
        return once, growth(tk, [(errors, _damping(tk, u, q)), (new, after)], once, long_sums)

    ratio = or_nan(tk, xp.any(at, axis=-1), ratio)
    return _conclude(tk, new, ratio, growth(tk, errors, new, long_sums), refine, singular, rtol)


def replace_row(tk: Toolkit, x: Array, index: Array, row: Array, rtol: Array = None) -> Arrays:
    new, ratio, ok = replace_column(tk, x.mT, index, row, rtol)
    return new.mT, ratio, ok


def has_long_sums(terms: int) -> bool:
    return terms > _SHORT_SUMS_UP_TO


def position_mask(tk: Toolkit, x: Array, index: Array) -> Array:
    n = x.shape[-1]
    positions = tk.xp.astype(tk.indices(n, x), index.dtype)
    return positions == tk.xp.where(index < 0, index + n, index)[..., None]


def _damping(tk: Toolkit, left: Array, right: Array) -> Array:
    """``|I − left @ right|``, which is never known to be less than the rounding of that difference."""
    product = tk.matmul(left, right)
    identity = identity_like(tk, product)
    return magnitude(tk, identity - product) + magnitude(tk, identity) * tk.limits(left).eps


def _total(tk: Toolkit, a: Array) -> Array:
    return tk.xp.sum(magnitude(tk, a), axis=MATRIX_AXES)


def may_be_singular(tk: Toolkit, x: Array, u: Array, y: Array, v: Array, reach: Array) -> Array:
    """Whether the new determinant rests on entries of X that may be noise, which the growth takes for values.

    ``(U Y V)ᵀ`` holds the derivatives of its logarithm by those entries. ``reach`` bounds the entries of
    ``|Y| |V| |X|``, summed down a column, and spares most members the look.
    """
    xp, noise = tk.xp, tk.limits(x).eps ** _NOISE_POWER

    def look() -> Arrays:
        size, of_u, of_y, of_v = (magnitude(tk, factor) for factor in (x, u, y, v))

        def is_small(first: int, second: int) -> Array:
            levelled = size / nonzero(tk, tk.fast_max(size, axis=first, keepdims=True))
            return levelled < noise * tk.fast_max(levelled, axis=second, keepdims=True)

        share = _total(tk, xp.where(is_small(-1, -2) & is_small(-2, -1), x * chain(tk, u, y, v).mT, 0.0))
        # Units alone can make an entry small, but not beside xᵢₗ xₖⱼ / xₖₗ, which has the same units as xᵢⱼ.
        around = chain(tk, of_y, tk.matmul(of_v, size), xp.where(size > 0, 1 / nonzero(tk, size), 0.0).mT, size, of_u)
        return (xp.where(noise * xp.sum(tk.diagonal(around), axis=-1) < _SHARE, 0.0, share),)

    wanted = noise * reach * _total(tk, u) > _SHARE
    return tk.where_needed(wanted, look, (xp.zeros_like(reach),), rare=True)[0] > _SHARE


def _conclude(
    tk: Toolkit, new: Array, ratio: Array, loss: Array, refine: Callable[[], Arrays], singular: Array, rtol: Array
) -> Arrays:
    """Refine where that may help, and judge. Which result a member gets does not depend on ``rtol``."""

    def the_better() -> Arrays:
        refined, its_loss = refine()
        return tk.select(its_loss < loss, refined, new), tk.fast_minimum(its_loss, loss)

    # A NaN ratio marks padding, for which nothing can be done.
    new, loss = tk.where_needed((loss > _REFINE_ABOVE) & ~tk.xp.isnan(ratio), the_better, (new, loss), rare=True)
    return judged(tk, new, ratio, loss, singular, rtol)


def judged(tk: Toolkit, new: Array, ratio: Array, loss: Array, singular: Array, rtol: Array) -> Arrays:
    if singular is not None:
        loss = tk.xp.where(singular, at_least(tk, loss, 1 / tk.limits(new).eps), loss)
    if rtol is None:
        ok = loss * math.sqrt(tk.limits(new).eps) < 1
    else:
        ok = (loss * rtol < 1) | ((rtol == 0) & all_finite(tk, new))
    return or_nan(tk, ok, new), ratio, ok
