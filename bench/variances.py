"""The diagonal of a sparse inverse, beside SuperLU merely factorising the same matrix."""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

import xinv.sparse
from bench.timing import Figure, seconds

# The sides of the grid, whether the plan is reused, the most that the ratio of times may be, and the rounds.
_CASES = (
    ((100, 100), False, 5, 9),
    ((300, 300), False, 4, 3),
    ((1000, 1000), False, 3, 1),
    ((30, 30, 30), False, 0.3, 1),
    ((10**6,), False, 5, 3),
    ((300, 300), True, 1.5, 5),
)


def laplacian(*sides: int) -> Any:
    a = scipy.sparse.csc_array((1, 1))
    for side in sides:
        line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
        a = scipy.sparse.kronsum(a, line, format="csc")
    return scipy.sparse.csc_array(a)


def _diagonal(a: Any, plan: xinv.sparse.Plan | None = None) -> np.ndarray:
    return (plan or xinv.sparse.analyze(a)).inv_diagonal(a)


def _checked_peak(a: Any) -> float:
    """Over the bytes of SuperLU's factors, as SciPy's sparse matrices would hold them."""
    _diagonal(laplacian(100, 100))  # imports and kernels are no part of it
    tracemalloc.start()
    diagonal, peak = _diagonal(a), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    lu, n = splu(a, "MMD_AT_PLUS_A"), a.shape[0]
    chosen = np.linspace(0, n - 1, 5).astype(int)
    columns = lu.solve((np.arange(n)[:, None] == chosen).astype(float))
    # Both sides may be off by the condition number times a rounding error.
    allowed = max(np.abs(columns).sum(axis=0).max() * abs(a).sum(axis=0).max() * 2.0**-52, 1e-12)
    np.testing.assert_allclose(diagonal[chosen], columns[chosen, np.arange(5)], rtol=allowed)
    return float(peak / (12 * lu.nnz))


def variances() -> Iterator[Figure]:
    """`inv_diagonal` of a Laplacian over `splu` with `MMD_AT_PLUS_A`, float64, analysis included"""
    for sides, is_reused, bound, rounds in _CASES:
        a, name = laplacian(*sides), " × ".join(f"{side:,}" for side in sides)
        name = f"{'grid' if len(sides) > 1 else 'chain'} of {name}{', plan reused' * is_reused}"
        calls = partial(_diagonal, a, xinv.sparse.analyze(a) if is_reused else None), partial(splu, a, "MMD_AT_PLUS_A")
        peak = calls[0]() if is_reused else _checked_peak(a)
        ours, theirs = map(median, zip(*([seconds(call) for call in calls] for _ in range(rounds)), strict=True))
        yield Figure(f"{name}: time, {ours:.3g} s over {theirs:.3g} s", ours / theirs, "×", bound)
        if isinstance(peak, float):
            yield Figure(f"{name}: peak memory over the factors'", peak, "×", 4)
