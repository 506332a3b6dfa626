"""Matrices from statistics, fitting and optimisation."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from xinv.testing.gallery._textbook import Seed, Size, batch_shape, random


def equal_correlations(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """Ones on the diagonal, and one correlation from 0.01 to 0.99 everywhere else."""
    correlation = np.random.default_rng(seed).uniform(0.01, 0.99, (*batch_shape(batch), 1, 1))
    return np.where(np.eye(n, dtype=bool), 1, correlation).astype(dtype)


def gaussian_kernel(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """The covariance of a Gaussian process at n points of [0, 1], with a noise variance from √ε to 0.1."""
    rng, shape, eps = np.random.default_rng(seed), batch_shape(batch), float(np.finfo(dtype).eps)
    points = np.sort(rng.random((*shape, n)))
    length = 10 ** rng.uniform(-1.5, 0, (*shape, 1, 1))
    noise = 10 ** rng.uniform(np.log10(eps) / 2, -1, (*shape, 1, 1))
    kernel = np.exp(-(((points[..., None] - points[..., None, :]) / length) ** 2) / 2)
    # Far tails would be subnormal, which no change of units leaves exact.
    return (np.where(kernel < eps**2, 0, kernel) + noise * np.eye(n)).astype(dtype)


def markov_generator(
    n: int, *, normalized: bool = True, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0
) -> np.ndarray:
    """The balance equations of a birth and death process, in half of the members with some longer jumps.

    The rates are dyadic, so each column sums to zero exactly and the matrix is singular. ``normalized`` sets
    the last row to ones, so that the last column of the inverse is the stationary distribution.
    """
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    neighbours = abs(np.subtract.outer(np.arange(n), np.arange(n))) == 1
    jumps = (rng.random((*shape, n, n)) * n < rng.integers(2, size=(*shape, 1, 1))) & ~np.eye(n, dtype=bool)
    variation = 4 ** rng.integers(5, size=(*shape, 1, 1))
    a = (neighbours | jumps) * (1 + np.floor(variation * rng.random((*shape, n, n)))) / variation
    a *= 2.0 ** rng.integers(-8, 9, (*shape, 1, 1))
    a[..., range(n), range(n)] = -a.sum(axis=-2)
    if normalized:
        a[..., -1, :] = 1
    return a.astype(dtype)


def saddle_point(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """``[[H, Bᴴ], [B, 0]]`` with ``(n + 1) // 3`` constraints, as in a step of an interior point method.

    H is positive definite, and has barrier terms from 10⁻⁴ to 10⁴ on its diagonal.
    """
    rng, free = np.random.default_rng(seed), n - (n + 1) // 3
    a = random(n, batch=batch, dtype=np.promote_types(dtype, "float64"), seed=rng)
    root = a[..., :free, :free]
    hessian = root @ root.conj().mT / free
    barrier = 10 ** rng.uniform(-4, 4, (*batch_shape(batch), free, 1))
    a[..., :free, :free] = (hessian + hessian.conj().mT) / 2 + barrier * np.eye(free)
    a[..., :free, free:] = a[..., free:, :free].conj().mT
    a[..., free:, free:] = 0
    return a.astype(dtype)


def vandermonde(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """Rising powers of n nodes, near Chebyshev's on an interval or, if complex, near the roots of unity.

    The radius is up to 100, as far as the range allows. Real members are singular to working precision from
    an order of about 20 in float32, and 45 in float64.
    """
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    angles = np.pi * (np.arange(n) + rng.uniform(0.2, 0.8, (*shape, n))) / n
    radius = 10 ** rng.uniform(0, min(2, np.log10(float(np.finfo(dtype).max)) / (2 * n)), (*shape, 1))
    nodes = radius * (np.exp(2j * angles) if np.dtype(dtype).kind == "c" else np.cos(angles))
    return np.vander(nodes.ravel(), n, increasing=True).reshape(*shape, n, n).astype(dtype)


def graded_sparse(n: int, *, batch: Size = (), dtype: DTypeLike = "float64", seed: Seed = 0) -> np.ndarray:
    """A permuted diagonal and about 2.5 more entries to a row, spread over 24 decades (10 in single precision)."""
    rng, shape = np.random.default_rng(seed), batch_shape(batch)
    decades = 12 if np.finfo(dtype).bits > 32 else 5
    pattern = (rng.random((*shape, n)).argsort()[..., None] == np.arange(n)) | (rng.random((*shape, n, n)) * n < 2.5)
    count, a = np.count_nonzero(pattern), np.zeros(pattern.shape, dtype)
    a[pattern] = random((1, int(count)), dtype=dtype, seed=rng)[0] * 10 ** rng.uniform(-decades, decades, count)
    return a
