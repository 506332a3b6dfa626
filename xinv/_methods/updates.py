"""The inverse after a change of low rank."""

from __future__ import annotations

import math

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.annihilation import exchange
from xinv._methods.arrays import all_finite, identity_like, magnitude, or_nan, times_vector


def update(tk: Toolkit, x: Array, u: Array, v: Array, *, invert: Operation, det: Operation) -> Arrays:
    """Woodbury's formula. All k terms enter at once, so no partial sum has to be invertible."""
    xp = tk.xp
    left, right = tk.matmul(x, u), tk.matmul(v, x)
    core = tk.matmul(v, left)
    identity = identity_like(tk, core)
    core = core + identity
    if u.shape[-1] == 1:
        core_inverse, ratio = 1 / core, core[..., 0, 0]
    else:
        core_inverse, ratio = tk.call(invert, core)[0], tk.call(det, core)[0]
    new = x - tk.matmul(left, tk.matmul(core_inverse, right))
    # What the core would be without cancellation, relative to what it is. A trace ignores the units of u.
    terms = tk.matmul(magnitude(tk, v), tk.matmul(magnitude(tk, x), magnitude(tk, u)))
    terms = terms + magnitude(tk, identity)
    loss = xp.sum(tk.diagonal(tk.matmul(magnitude(tk, core_inverse), terms)), axis=-1)
    return _conclude(tk, x, new, ratio, loss, magnitude(tk, x))


def replace_column(tk: Toolkit, x: Array, index: Array, column: Array) -> Arrays:
    """An index outside the matrix selects nothing, which fails like a zero denominator."""
    xp = tk.xp
    at = position_mask(tk, x, index)
    row = xp.sum(xp.where(at[..., :, None], x, 0.0), axis=-2)
    image = times_vector(tk, x, column)
    ratio = xp.sum(xp.where(at, image, 0.0), axis=-1)
    new = exchange(tk, x, at, row, image, ratio)
    loss = xp.sum(magnitude(tk, row) * magnitude(tk, column), axis=-1) / magnitude(tk, ratio)
    # The replaced row is only divided, so it cannot cancel.
    before = magnitude(tk, xp.where(at[..., :, None], 0.0, x))
    return _conclude(tk, x, new, or_nan(tk, xp.any(at, axis=-1), ratio), loss, before)


def replace_row(tk: Toolkit, x: Array, index: Array, row: Array) -> Arrays:
    new, ratio, ok = replace_column(tk, x.mT, index, row)
    return new.mT, ratio, ok


def position_mask(tk: Toolkit, x: Array, index: Array) -> Array:
    n = x.shape[-1]
    positions = tk.xp.astype(tk.indices(n, x), index.dtype)
    return positions == tk.xp.where(index < 0, index + n, index)[..., None]


def _conclude(tk: Toolkit, x: Array, new: Array, ratio: Array, loss: Array, before: Array) -> Arrays:
    """Refuse a result where the denominator, a row or a column has lost half of its digits."""
    xp, half = tk.xp, math.sqrt(tk.limits(x).eps)
    ok = (loss * half < 1) & all_finite(tk, new)
    after = magnitude(tk, new)
    for axis in (-2, -1):
        ok = ok & xp.all(tk.fast_max(after, axis=axis) > half * tk.fast_max(before, axis=axis), axis=-1)
    return or_nan(tk, ok, new), ratio, ok
