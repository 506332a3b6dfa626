"""The matrices of the Faddeev–Sominsky recurrence, by a stable route.

Run upward, ``Cₖ = Cₖ₋₁A + aₖI`` amplifies errors along large eigenvalues; run downward, along small ones.
With both ends known it has one equation too many, and its least-squares solution, with each equation
weighted by the size of its Cₖ, takes the stable direction for every eigenvalue at once.
"""

from __future__ import annotations

from typing import Any

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.arrays import adjoint, all_finite, at_most, everywhere, identity_like, largest, nonzero

# Each round refines the solution, and with it the sizes that weight the next.
_ROUNDS = 3
# In units of n ε. Where the solution is as good as the data allow, the residual is rarely above this.
_RESIDUAL_LIMIT = 30.0


def between(tk: Toolkit, a: Array, coefficients: Array, last: Array, invert: Operation) -> tuple[Array, Array]:
    """C₀ to Cₙ₋₁, for ``a`` near 1 in size, from its characteristic polynomial and ``last = Cₙ₋₁``.

    Also whether they are sound: the normal equations fail for widely spread eigenvalues, and far from normal
    matrices. They multiply only from the right, so the recurrence with A on the left is an independent check.
    """
    xp, n = tk.xp, a.shape[-1]
    identity, slot = identity_like(tk, a), tk.indices(n, a)[:, None, None]
    scalars = identity[..., None, :, :] * coefficients[..., :n, None, None]
    start = xp.where((slot == n - 1) & (slot > 0), last[..., None, :, :], scalars)
    ah = adjoint(tk, a)
    gram, steepest = tk.matmul(a, ah), tk.limits(a).eps ** -0.3 / n

    def refine(state: Arrays) -> Arrays:
        c, changing = state
        residuals = scalars[..., 1:, :, :] + tk.matmul(c[..., :-1, :, :], a[..., None, :, :]) - c[..., 1:, :, :]
        sizes = largest(tk, c)
        ratios = xp.where(sizes[..., :-1] > 0, sizes[..., :-1] / nonzero(tk, sizes[..., 1:]), 1.0)
        ratios = at_most(tk, xp.where(sizes[..., 1:] > 0, ratios, steepest), steepest)

        # The normal equations are block tridiagonal. Correction k is offsets[k] + correction[k + 1] @ links[k].
        def eliminate(before: Any, state: Arrays) -> Arrays:
            offsets, links = state
            weight = (ratios[..., before + 1] * ratios[..., before + 1])[..., None, None]
            pivot = identity + weight * gram - tk.matmul(links[..., before, :, :], a)
            inverse = tk.call(invert, pivot)[0]
            right = residuals[..., before, :, :] - weight * tk.matmul(residuals[..., before + 1, :, :], ah)
            offset = tk.matmul(right + tk.matmul(offsets[..., before, :, :], a), inverse)
            new = (offset, weight * tk.matmul(ah, inverse))
            return tuple(
                xp.where(slot == before + 1, x[..., None, :, :], old) for x, old in zip(new, state, strict=True)
            )

        offsets, links = tk.loop(n - 2, eliminate, (xp.zeros_like(c), xp.zeros_like(c)))

        def substitute(turn: Any, state: Arrays) -> Arrays:
            (corrections,), k = state, n - 2 - turn
            step = corrections[..., k, :, :] + tk.matmul(corrections[..., k + 1, :, :], links[..., k, :, :])
            return (xp.where(slot == k, step[..., None, :, :], corrections),)

        return c + tk.loop(n - 2, substitute, (offsets,))[0], changing

    c = tk.iterate(_ROUNDS, refine, (start, everywhere(tk, a)))[0]
    sizes, limits = largest(tk, c), tk.limits(a)
    residuals = scalars[..., 1:, :, :] + tk.matmul(a[..., None, :, :], c[..., :-1, :, :]) - c[..., 1:, :, :]
    small = (
        largest(tk, residuals) <= tk.fast_maximum(sizes[..., :-1], sizes[..., 1:]) * limits.eps * _RESIDUAL_LIMIT * n
    )
    in_range = (sizes > 2.0**limits.min_exponent / limits.eps) & all_finite(tk, c)
    return c, xp.all(small, axis=-1) & xp.all(in_range, axis=-1)
