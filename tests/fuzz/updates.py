"""Changes to an inverse, against Woodbury's formula on the inverse as it was given.

The tolerance is 30 n u times what the terms of that formula add up to without cancellation.
"""

import numpy as np

import xinv
from xinv.testing import gallery

from .measures import norm, tolerance, wide


def _determinant(core):
    """Of order 1 or 2. NumPy's goes through a logarithm, which costs digits far from 1."""
    return core[:, 0, 0] if core.shape[-1] == 1 else core[:, 0, 0] * core[:, 1, 1] - core[:, 0, 1] * core[:, 1, 0]


def _judge(tally, function, batch, result, x, factors, sizes):
    """The new inverse is ``x − left core⁻¹ right``. ``sizes`` has those factors without cancellation."""
    (left, core, right), (left_size, core_size, right_size) = factors, sizes
    determinant = _determinant(core)
    usable = np.isfinite(determinant) & (np.linalg.det(core) != 0)
    inverse = np.linalg.inv(np.where(usable[:, None, None], core, np.eye(core.shape[-1])))
    before, after = abs(left) @ abs(inverse), abs(inverse) @ abs(right)
    terms = norm(abs(x) + left_size @ after + before @ right_size + before @ core_size @ after)
    close = norm(result.inverse - (x - left @ (inverse @ right))) <= tolerance(batch.a) * terms
    loss = np.trace(abs(inverse) @ core_size, axis1=1, axis2=2)
    info = np.finfo(batch.a.dtype)
    same = abs(result.det_ratio - determinant) <= tolerance(batch.a) * loss * abs(determinant) + info.tiny
    same |= abs(determinant) > info.max / 2
    tally.judge(function, batch, result.ok & usable & np.isfinite(terms), close & same)


def _perturbed_columns(a, k, rng):
    """Vectors in the units of the matrix."""
    noise = gallery.random((a.shape[-1], k), batch=len(a), dtype=a.dtype, seed=rng)
    return a[:, :, rng.integers(a.shape[-1], size=k)] * noise


def update(tally, batch, rng, singular):
    if singular:
        return
    x, k = xinv.inv_ex(batch.a).inverse, int(rng.integers(1, 3))
    u = _perturbed_columns(batch.a, k, rng)
    v = gallery.random((k, x.shape[-1]), batch=len(x), dtype=x.dtype, seed=rng)
    result, (x, u, v) = xinv.update(x, u, v), map(wide, (x, u, v))

    def factors(x, u, v):
        return x @ u, np.eye(k) + v @ (x @ u), v @ x

    _judge(tally, "update", batch, result, x, factors(x, u, v), factors(abs(x), abs(u), abs(v)))


def replacements(tally, batch, rng, singular):
    if singular:
        return
    given, index = xinv.inv_ex(batch.a).inverse, int(rng.integers(batch.a.shape[-1]))
    unit = np.eye(given.shape[-1])[:, [index]]
    for function, turned in ("replace_column", np.asarray), ("replace_row", np.matrix_transpose):
        column, x = _perturbed_columns(turned(batch.a), 1, rng), wide(turned(given))
        result = getattr(xinv, function)(given, index, column[..., 0])
        image, size, row = x @ column, abs(x) @ abs(column), x[:, [index]]
        factors, sizes = (image - unit, image[:, [index]], row), (size + unit, size[:, [index]], abs(row))
        _judge(tally, function, batch, result._replace(inverse=turned(result.inverse)), x, factors, sizes)
