"""Transforms in homogeneous coordinates, of a space with n − 1 dimensions."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from xinv.testing.gallery._textbook import Seed, Size, batch_shape, random


def _rigid_motion(n: int, batch: Size, rng: np.random.Generator) -> np.ndarray:
    shape = batch_shape(batch)
    a = np.zeros((*shape, n, n)) + np.eye(n)
    a[..., :-1, :-1] = np.linalg.qr(random(n - 1, batch=batch, seed=rng)).Q
    a[..., :-1, -1] = rng.standard_normal((*shape, n - 1)) * 10 ** rng.uniform(-1, 6, (*shape, 1))
    return a


def affine_transform(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """A scaling by 0.01 to 100 along each axis, an orthogonal map, and a shift of up to about 10⁶.

    The last row is exactly 0, …, 0, 1.
    """
    rng = np.random.default_rng(seed)
    a = _rigid_motion(n, batch, rng)
    a[..., :-1] *= 10 ** rng.uniform(-2, 2, (*batch_shape(batch), 1, n - 1))
    return a.astype(dtype)


def camera(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """From the world to pixels and depth: a rigid motion, then a perspective projection. Order 4 is the usual one.

    The last row gives the distance along the line of sight.
    """
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    projection = np.eye(n) * 10 ** rng.uniform(2, 4, (*shape, 1, 1))
    if n >= 2:
        near, far = 10 ** rng.uniform(-2, 0, shape), 10 ** rng.uniform(1, 4, shape)
        projection[..., :-2, -2] = rng.uniform(200, 2000, (*shape, n - 2))
        projection[..., -2, -2] = far / (far - near)
        projection[..., -2, -1] = -near * far / (far - near)
        projection[..., -1, -2:] = 1, 0
    return (projection @ _rigid_motion(n, batch, rng)).astype(dtype)
