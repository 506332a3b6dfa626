"""Seeded test matrices, as NumPy arrays. ``batch`` is a length or a shape."""

from xinv.testing.gallery._boundary_values import finite_differences, integral_equation, multiple_shooting
from xinv.testing.gallery._by_name import FAMILIES, draw
from xinv.testing.gallery._data import (
    equal_correlations,
    gaussian_kernel,
    graded_sparse,
    markov_generator,
    saddle_point,
    vandermonde,
)
from xinv.testing.gallery._filters import (
    bidiagonal_chain,
    companion,
    jordan_block,
    resonator_cascade,
    shifted_companion,
)
from xinv.testing.gallery._geometry import affine_transform, camera
from xinv.testing.gallery._textbook import (
    bordered,
    hilbert,
    kahan,
    pivot_growth,
    random,
    with_condition,
    with_rank,
    with_singular_values,
)
from xinv.testing.gallery._units import in_mixed_units

__all__ = [
    "FAMILIES",
    "affine_transform",
    "bidiagonal_chain",
    "bordered",
    "camera",
    "companion",
    "draw",
    "equal_correlations",
    "finite_differences",
    "gaussian_kernel",
    "graded_sparse",
    "hilbert",
    "in_mixed_units",
    "integral_equation",
    "jordan_block",
    "kahan",
    "markov_generator",
    "multiple_shooting",
    "pivot_growth",
    "random",
    "resonator_cascade",
    "saddle_point",
    "shifted_companion",
    "vandermonde",
    "with_condition",
    "with_rank",
    "with_singular_values",
]
