"""State space forms of filters, whose entries carry different powers of a frequency."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from xinv.testing.gallery._textbook import Seed, Size, batch_shape

_HIGHEST_ANALOG_ORDER = 24


def _butterworth(corner: np.ndarray, n: int) -> np.ndarray:
    angles = np.pi / (2 * n) * np.arange(n + 1)
    return np.cumprod(corner * np.cos(angles[:-1]) / np.sin(angles[1:]), axis=-1)


def _linear_predictor(reflections: np.ndarray) -> np.ndarray:
    """Levinson's recursion. Reflection coefficients below 1 keep every pole inside the unit circle."""
    coefficients = reflections.copy()
    for k in range(1, reflections.shape[-1]):
        coefficients[..., :k] += reflections[..., k, None] * coefficients[..., k - 1 :: -1]
    return coefficients


def _filter(n: int, batch: Size, dtype: DTypeLike, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The companion matrix, and the typical size of its poles."""
    shape = batch_shape(batch)
    if n <= _HIGHEST_ANALOG_ORDER:
        corner = 10 ** rng.uniform(0, min(5, 0.75 * np.log10(float(np.finfo(dtype).max)) / n), (*shape, 1))
        coefficients = _butterworth(corner, n)
    else:
        corner, sizes = np.ones((*shape, 1)), rng.uniform(0.3, 0.95, (*shape, n)) / np.sqrt(np.arange(1, n + 1))
        coefficients = _linear_predictor(sizes * rng.choice([-1, 1], sizes.shape))
    a = np.zeros((*shape, n, n)) + np.eye(n, k=-1)
    a[..., 0, :] = -coefficients
    return a, corner[..., None]


def _shifted(a: np.ndarray, frequency: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    s = 1j * frequency if np.dtype(dtype).kind == "c" else frequency
    return (s * np.eye(a.shape[-1]) - a).astype(dtype)


def companion(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """The companion matrix of an analog Butterworth filter, with a corner of up to 10⁵ as the range allows.

    Above order 24, where no such filter is built in one piece, it is that of a stable linear predictor.
    """
    return _filter(n, batch, dtype, np.random.default_rng(seed))[0].astype(dtype)


def shifted_companion(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """``sI − companion``, with s within a decade of the corner: imaginary for a complex dtype, or else positive."""
    rng = np.random.default_rng(seed)
    a, corner = _filter(n, batch, dtype, rng)
    return _shifted(a, corner * 10 ** rng.uniform(-1, 1, corner.shape), dtype)


def resonator_cascade(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """``sI − A`` for damped oscillators from 10 Hz to 10 kHz, each driven by the position of the one before.

    An odd order ends with a first-order lag. As in ``shifted_companion``, s is imaginary or positive.
    """
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    center = 2 * np.pi * 10 ** rng.uniform(1.3, 3.7, (*shape, 1))
    natural = center * 2 ** rng.uniform(-1, 1, (*shape, n // 2))
    position, a = np.arange(0, n - 1, 2), np.zeros((*shape, n, n))
    a[..., position, position + 1] = 1
    a[..., position + 1, position] = -(natural**2)
    a[..., position + 1, position + 1] = -2 * natural * 10 ** rng.uniform(-2, 0, natural.shape)
    a[..., position[1:] + 1, position[:-1]] = natural[..., 1:] ** 2
    if n % 2:
        a[..., -1, position[-1:]] = center
        a[..., -1, -1:] = -center
    return _shifted(a, center[..., None] * 2 ** rng.uniform(-3, 1, (*shape, 1, 1)), dtype)


def jordan_block(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """``I + c N``, with ones just above the diagonal of N, and c from 1 to 10⁶ as far as the inverse stays in range."""
    decades = min(6, 0.95 * np.log10(float(np.finfo(dtype).max)) / max(n - 1, 1))
    gain = 10 ** np.random.default_rng(seed).uniform(0, decades, (*batch_shape(batch), 1, 1))
    return (np.eye(n) + gain * np.eye(n, k=1)).astype(dtype)


def bidiagonal_chain(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """Stages that each amplify the next by up to 1000, as far as the inverse stays in range.

    The condition number is huge, yet in other units the matrix is as near the identity as one likes.
    """
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    decades = min(3, 0.75 * np.log10(float(np.finfo(dtype).max)) / n)
    gain = 10 ** (decades * rng.random((*shape, 1, 1)) ** rng.random((*shape, n, 1)))
    return (rng.uniform(0.5, 2, (*shape, n, 1)) * (np.eye(n) + gain * np.eye(n, k=1))).astype(dtype)
