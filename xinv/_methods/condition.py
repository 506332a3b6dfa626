"""The condition of a balanced matrix S, from its computed inverse or from what solves with it."""

from __future__ import annotations

from collections.abc import Callable

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import at_least, conjugate, is_known_below, norm, phase, scattered
from xinv._methods.residuals import accurate_residual
from xinv._methods.verdict import NOISE_ADDS_UP_FROM, may_be_noise

Solver = Callable[[Array], Array]

# An estimate that is off by less than this factor stands.
_REFUTED_BELOW = 0.25


def probe(tk: Toolkit, s: Array) -> Array:
    """A column to which the null vector of an integer matrix is not orthogonal."""
    return tk.xp.astype(1 + scattered(tk, s), s.dtype)


def inverse_norm_estimate(tk: Toolkit, image: Array, transposed: Solver) -> Array:
    """One round of Hager's estimate of ``‖S⁻¹‖₁``, from ``image = S⁻¹ probe``.

    It is a lower bound, and it is sharp where it matters: near a singular matrix S⁻¹ has rank one.
    """
    return norm(tk, transposed(conjugate(tk, phase(tk, image))).mT)


def corrected(tk: Toolkit, rcond: Array, like: Array, matrix: Callable[[], Array], solver: Solver) -> Array:
    """``rcond``, lowered where it is that of the rounding errors and not of the matrix.

    Equal errors add up, and can lift the rcond of a singular matrix, such as a Laplacian, above ε. The vector that
    the solver magnifies most then solves ``S v = 0``, so solving for an accurate ``S v`` does not give v back.
    """
    n = like.shape[-1]
    if is_known_below(n, NOISE_ADDS_UP_FROM):
        return rcond

    def measure() -> Arrays:
        v = solver(probe(tk, like))
        share = norm(tk, solver(accurate_residual(tk, matrix(), v, tk.xp.zeros_like(v)))) / norm(tk, v)
        return (tk.xp.where(share < _REFUTED_BELOW, rcond * at_least(tk, share, tk.limits(share).eps), rcond),)

    return tk.where_needed(may_be_noise(tk, rcond, n), measure, (rcond,), rare=True)[0]
