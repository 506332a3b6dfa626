"""Proven bounds on ``ρ(|A⁻¹| |A|)`` and on the size of A⁻¹, for a whole batch in double precision.

LAPACK only supplies guesses. Each bound follows from a residual and allows for the rounding in it, so a bad guess
gives a wide bound and never a wrong one.
"""

from typing import NamedTuple

import numpy as np

from .units import equilibrated, scaled

# While vectors and inverses stay within this factor of 1, what underflows is far below the rounding allowed for.
_REACH = 2.0**300


class Bounds(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    # Binary logarithms of the largest entry of the inverse.
    size_low: np.ndarray
    size_high: np.ndarray

    def narrow(self, which, other):
        for mine, theirs, tighter in zip(self, other, [np.fmax, np.fmin] * 2, strict=True):
            mine[which] = tighter(mine[which], theirs)


def _rounding(a):
    """Of a sum of n products, real or complex, relative to the sum of their sizes."""
    return 2 * (a.shape[-1] + 4) * 2.0**-53


def _guess_inverse(s, careful):
    """Pivoting is quicker, and reflections have no growth."""
    identity = np.eye(s.shape[-1])
    if not careful:
        return np.linalg.inv(np.where(np.isfinite(np.linalg.slogdet(s).logabsdet)[:, None, None], s, identity))
    q, r = np.linalg.qr(s)
    return np.linalg.solve(np.where((identity == 1) & ~(abs(r) > 2.0**-200), 2.0**-200, r), q.conj().mT)


def enclose(a, units, careful):
    """Bounds from one inverse in these units, and the better units that it suggests.

    With ``E ≥ |I − X S|`` and ``E v ≤ e v`` for a positive v and e < 1, ``|S⁻¹ − X| ≤ (E + E² + …) |X|``.
    """
    s = scaled(a, units)
    x = _guess_inverse(s, careful)
    s_size, x_size, rounding = abs(s), abs(x), _rounding(a)
    product, v = x_size @ s_size, np.ones((*a.shape[:2], 1))
    # Reflections leave noise where the inverse has zeros, and a steep v would magnify it.
    for _ in range(32 if careful else 6):
        v = product @ v
        v = np.fmax(v / v.max(axis=1, keepdims=True), 2.0**-24 if careful else 1 / _REACH)

    def top(values):
        return values.max(axis=(1, 2), keepdims=True)

    ratios = product @ v / v
    e = top(abs(x @ s - np.eye(a.shape[-1])) @ v / v + rounding * ratios)
    excess = np.where((e < 0.5) & (top(x_size) < _REACH), e / (1 - e), np.inf) + 8 * rounding
    high = top(ratios) * (1 + excess)
    # M w ≥ l w proves ρ ≥ l for any w ≥ 0. In a reducible matrix, only the dominant block takes part.
    dominant = ratios > 0.9 * top(ratios)
    low = -top(np.where(dominant, -(product @ (v * dominant) / v), -np.inf)) - excess * top(ratios)

    error, back = excess * v * (x_size / v).max(axis=1, keepdims=True), units.columns.mT + units.rows.mT
    size_low, size_high = (top(np.log2(np.maximum(x_size + sign * error, 0)) + back) for sign in (-1, 1))
    bounds = low, np.fmin(high, np.inf), size_low, size_high
    return Bounds(*(bound[:, 0, 0] for bound in bounds)), equilibrated(a, units.columns + np.frexp(v)[1].mT)


def low_from_null_vector(a, units):
    """Where no inverse can be computed: ``|S x| ≤ δ |S| |x|`` proves ρ ≥ 1 / δ, or that S is singular."""
    s = scaled(a, units)
    x = np.linalg.svd(s).Vh[:, -1:].conj().mT
    sizes = abs(s) @ abs(x)
    delta = np.where(sizes > 1 / _REACH, abs(s @ x) / sizes, np.inf).max(axis=(1, 2))
    return 1 / (delta + 2 * _rounding(a))
