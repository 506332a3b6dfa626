"""The same matrix in other units."""

from __future__ import annotations

import math

import numpy as np

from xinv.testing.gallery._textbook import Seed


@np.errstate(over="ignore", under="ignore")
def in_mixed_units(a: np.ndarray, *, decades: float | None = None, seed: Seed = 0) -> np.ndarray:
    """Each row and column times its own power of two, up to ``decades`` either way: 12, or 5 in single precision.

    Nothing is rounded, so the rank and ``ρ(|A⁻¹| |A|)`` stay as they are. A member that would leave the range
    gets milder units.
    """
    rng, a = np.random.default_rng(seed), np.asarray(a)
    if a.dtype.kind not in "fc" or a.ndim < 2:
        raise ValueError(f"a must be floating-point matrices, but has dtype {a.dtype} and shape {a.shape}")
    if decades is None:
        decades = 12 if np.finfo(a.dtype).bits > 32 else 5
    if not decades >= 0:
        raise ValueError(f"decades must be at least 0, but is {decades}")
    *batch, m, n = a.shape
    scaled, reach = a.reshape(math.prod(batch), m, n).copy(), int(decades * np.log2(10))
    pending = np.arange(len(scaled))
    while reach and len(pending):
        members, exact = scaled[pending], np.ones(len(pending), bool)
        rows, columns = (rng.integers(-reach, reach + 1, (len(pending), *size), np.intc) for size in [(m, 1), (1, n)])
        exponents = rows + columns
        for part in (members.real, members.imag) if a.dtype.kind == "c" else (members,):
            moved = np.ldexp(part, exponents)
            exact &= ((np.ldexp(moved, -exponents) == part) | np.isnan(part)).all(axis=(1, 2))
            part[...] = moved
        scaled[pending[exact]] = members[exact]
        pending, reach = pending[~exact], reach // 2
    return scaled.reshape(a.shape)
