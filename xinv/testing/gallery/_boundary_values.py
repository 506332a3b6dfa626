"""Discrete boundary value problems."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from xinv.testing.gallery._textbook import Seed, Size, batch_shape


def finite_differences(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """``−(k y′)′ + v y′`` on n points of [0, 1], with y given on the left and y′ on the right.

    The conductivity k varies by up to four decades. The rows of the boundary conditions are not scaled to
    match the others.
    """
    rng, shape, step = np.random.default_rng(seed), batch_shape(batch), 1 / max(n - 1, 1)
    conductivity = 10 ** (rng.uniform(0, 2, (*shape, 1)) * rng.uniform(-1, 1, (*shape, n + 1)))
    left = conductivity[..., :-1, None] / step**2 + 10 ** rng.uniform(-2, 2, (*shape, 1, 1)) / step
    right = conductivity[..., 1:, None] / step**2
    a = (left + right) * np.eye(n) - left * np.eye(n, k=-1) - right * np.eye(n, k=1)
    a[..., -1, :] = (np.eye(n) - np.eye(n, k=-1))[-1] / step
    a[..., 0, :] = np.eye(n)[0]
    return a.astype(dtype)


def multiple_shooting(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """Wright's example of exponential pivot growth: ``y′ = [[−d, 1], [1, −d]] y``, with ``y(0) + y(L)`` given.

    The damping d is near 1/6 and the step near 0.3. An odd order starts with one unknown that stands alone.
    """
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    step, damping = rng.uniform(0.2, 0.3, (*shape, 1)), rng.uniform(1 / 6, 0.2, (*shape, 1))
    a, first = np.zeros((*shape, n, n)) + np.eye(n), n % 2
    rows = np.arange(first + 2, n)
    a[..., rows, rows - 2] = -np.exp(-damping * step) * np.cosh(step)
    a[..., rows, ((rows - 2 - first) ^ 1) + first] = -np.exp(-damping * step) * np.sinh(step)
    if n >= 2:
        a[..., first : first + 2, -2:] += np.eye(2)
    return a.astype(dtype)


def integral_equation(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """Foster's example of exponential pivot growth: ``y(s) − k ∫₀ˢ y(t) dt − y(L) / c``, by the trapezoid rule.

    k times the step is at most 2/3, where pivoting by rows exchanges nothing and the growth is nearly 2ⁿ.
    """
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    weights = np.tri(n) - np.eye(n) / 2
    weights[:, 0] -= 0.5
    a = np.eye(n) - rng.uniform(0.4, 2 / 3, (*shape, 1, 1)) * weights
    a[..., -1] -= 1 / rng.uniform(4, 8, (*shape, 1))
    return a.astype(dtype)
