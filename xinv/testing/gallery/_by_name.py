"""Every family that needs no more than an order, by name."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from xinv.testing.gallery import _boundary_values, _data, _filters, _geometry, _textbook
from xinv.testing.gallery._textbook import Seed, Size
from xinv.testing.gallery._units import in_mixed_units

_MAKERS: list[Callable[..., np.ndarray]] = [
    _data.equal_correlations,
    _data.gaussian_kernel,
    _data.markov_generator,
    _data.saddle_point,
    _data.vandermonde,
    _data.graded_sparse,
    _filters.companion,
    _filters.shifted_companion,
    _filters.resonator_cascade,
    _filters.jordan_block,
    _filters.bidiagonal_chain,
    _boundary_values.finite_differences,
    _boundary_values.multiple_shooting,
    _boundary_values.integral_equation,
    _geometry.affine_transform,
    _geometry.camera,
    _textbook.pivot_growth,
    _textbook.random,
]
FAMILIES = tuple(make.__name__ for make in _MAKERS)
"""The names that ``draw`` takes."""


def draw(
    family: str,
    n: int,
    *,
    transposed: bool = False,
    mixed_units: bool = False,
    batch: Size = (),
    dtype: DTypeLike = "float64",
    seed: Seed = 0,
) -> np.ndarray:
    """Matrices of order n from one of ``FAMILIES``. The two options change the form of the same members."""
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, but is {family!r}")
    if n < 1:
        raise ValueError(f"n must be at least 1, but is {n}")
    rng = np.random.default_rng(seed)
    a = _MAKERS[FAMILIES.index(family)](n, batch=batch, dtype=dtype, seed=rng)
    if mixed_units:
        a = in_mixed_units(a, seed=rng)
    return np.ascontiguousarray(a.mT) if transposed else a
