"""How well a result satisfies its definition. Arrays of any library are read to NumPy, in double precision."""

from __future__ import annotations

from typing import Any

import numpy as np

from xinv.testing._backends import to_numpy


def _norm(a: np.ndarray) -> np.ndarray:
    return np.abs(a).sum(axis=-2).max(axis=-1, initial=0)


def _near_one(a: np.ndarray, axis: Any = (-2, -1)) -> tuple[np.ndarray, np.ndarray]:
    """``a / 2**exponent`` and the exponent, so that no product or norm leaves the range."""
    a = a.astype(np.promote_types(a.dtype, "float64"))
    exponent = np.frexp(np.maximum(abs(a.real), abs(a.imag)).max(axis=axis, keepdims=True, initial=0))[1]
    return _shifted(a, -exponent), exponent


def _shifted(a: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    real = np.ldexp(a.real, exponent)
    return real + 1j * np.ldexp(a.imag, exponent) if np.iscomplexobj(a) else real


def _relative(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where(error == 0, 0.0, error / size)


def _slices(a: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first ``bits`` binary places of ``a``, the next as many, and the rest. They add up to it exactly."""
    high = np.rint(a * 2.0**bits) * 2.0**-bits
    middle = np.rint((a - high) * 4.0**bits) * 4.0**-bits
    return high, middle, a - high - middle


def _accurate_residual(a: np.ndarray, x: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ x - b`` for entries of ``a`` and ``x`` below 1.

    The slices are so short that the sums of their products are exact, in whatever order BLAS takes them.
    """
    bits = (53 - (4 * a.shape[-1]).bit_length()) // 2
    (a1, a2, a3), (x1, x2, x3) = _slices(a, bits), _slices(x, bits)
    return (a1 @ x1 - b) + (a1 @ x2 + a2 @ x1) + (a1 @ x3 + a2 @ (x2 + x3) + a3 @ x)


@np.errstate(all="ignore")
def inverse_ratio(a: Any, x: Any) -> np.ndarray:
    """LAPACK's ``‖A X − I‖₁ / (n ‖A‖₁ ‖X‖₁ u)`` for each member, with the u of ``x``. Below 30 is good.

    The n in it covers the rounding of ``A X``, which moves the ratio by at most 1, or 3 for complex input.
    """
    x = to_numpy(x)
    roundoff, n = float(np.finfo(x.dtype).eps) / 2, x.shape[-1]
    (a, a_exponent), (x, x_exponent) = _near_one(to_numpy(a)), _near_one(x)
    residual = a @ x - np.ldexp(np.eye(n), -a_exponent - x_exponent)
    return _relative(_norm(residual), n * _norm(a) * _norm(x) * roundoff)


@np.errstate(all="ignore")
def solve_ratio(a: Any, x: Any, b: Any) -> np.ndarray:
    """LAPACK's ``‖b − A x‖₁ / (‖A‖₁ ‖x‖₁ u)`` for the worst column of each member. Below 30 is good.

    Plain sums of n terms can round by more than that, so the leading digits of ``A x`` are computed exactly.
    """
    x, b = to_numpy(x), to_numpy(b)
    if b.ndim == 1:
        x, b = x[..., None], b[:, None]
    roundoff = float(np.finfo(x.dtype).eps) / 2
    (a, a_exponent), (x, x_exponent) = _near_one(to_numpy(a)), _near_one(x, axis=-2)
    residual = _accurate_residual(a, x, _shifted(b.astype(x.dtype), -a_exponent - x_exponent))
    ratios = _relative(abs(residual).sum(axis=-2), _norm(a)[..., None] * abs(x).sum(axis=-2) * roundoff)
    return ratios.max(axis=-1, initial=0)


@np.errstate(all="ignore")
def penrose_residuals(a: Any, x: Any) -> np.ndarray:
    """The relative errors in AXA = A, XAX = X, (AX)ᴴ = AX and (XA)ᴴ = XA, with shape ``(..., 4)``."""
    a, exponent = _near_one(to_numpy(a))
    x = to_numpy(x)
    x = _shifted(x.astype(np.promote_types(x.dtype, "float64")), exponent)
    ax, xa = a @ x, x @ a
    sides = [(ax @ a, a), (xa @ x, x), (ax.conj().mT, ax), (xa.conj().mT, xa)]
    return np.stack([_relative(_norm(left - right), _norm(right)) for left, right in sides], axis=-1)
