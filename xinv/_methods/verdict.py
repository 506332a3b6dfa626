"""When a result counts as ok. Every engine gets these rules from here."""

from __future__ import annotations

import math

from xinv._contract import Array, Toolkit

# LAPACK accepts residual ratios below 30. The rest is room for the rounding of the check itself.
RATIO_LIMIT = 24.0
# An inverse from a library has its whole residual computed if that on one probe has a ratio above this.
PROBE_LIMIT = 6.0
# A solution whose backward error is above this many rounding errors gets one step of refinement.
REFINE_ABOVE = 8.0
# Up to this order, pivoting cannot grow entries enough to break the accuracy promise.
HARMLESS_ORDER = 4
# Up to this order a plain residual will do for a solution, since its sums round by at most n / 2 rounding errors.
PLAIN_SUMS_UP_TO = 32
# Substitution alone is off by at most n + 1 rounding errors, or about twice that if complex. So up to these orders a
# triangular system keeps the promise, whole and in two halves.
SUBSTITUTES_UNCHECKED_UP_TO = {False: (28, 48), True: (14, 24)}
# From this order on, the rounding errors of elimination can add up to more than ε ‖A‖.
NOISE_ADDS_UP_FROM = 9
# NumPy inverts single precision in double. To come near that, X A − I is probed from this order and condition on,
# and a member gets a second look if it is above this many rounding errors, times the condition.
PROBES_LEFT_FROM, PROBES_LEFT_ABOVE, LEFT_LIMIT = 9, 256.0, 0.75
# In units of ε: a member gets a second look unless its rcond, or for a determinant each pivot, is above this.
CLEAR_RCOND, CLEAR_PIVOT = 2.0, 16.0


def has_grown(growth: Array, n: int) -> Array:
    """Whether the entries of a balanced matrix grew so much that the residual has to be checked."""
    return (growth > 2 * n) & (n > HARMLESS_ORDER)


def reciprocal(tk: Toolkit, condition: Array) -> Array:
    return tk.xp.where(condition > 0, 1 / condition, 0.0)


def may_be_noise(tk: Toolkit, rcond: Array, n: int) -> Array:
    """Whether this would pass by default, and yet a singular matrix could have it."""
    return is_above_tolerance(tk, rcond, None) & (rcond < n * tk.limits(rcond).eps) & (n >= NOISE_ADDS_UP_FROM)


def is_above_tolerance(tk: Toolkit, rcond: Array, rtol: Array) -> Array:
    return rcond > (tk.limits(rcond).eps if rtol is None else rtol)


def is_clear(tk: Toolkit, rcond: Array) -> Array:
    return rcond > CLEAR_RCOND * tk.limits(rcond).eps


def has_values(size: Array) -> Array:
    """From its norm: whether a member is neither zero nor NaN, as padding is, and so may repay a second look."""
    return (size > 0) & (size < math.inf)


def is_hermitian(squared_gaps: Array, diagonal_products: Array, eps: float) -> Array:
    """For each entry, from ``|aᵢⱼ − conj(aⱼᵢ)|²`` and ``aᵢᵢ aⱼⱼ``. Half of the digits have to agree."""
    return squared_gaps <= eps * diagonal_products


def escapes_flushing(tk: Toolkit, size: Array) -> Array:
    """For an inverse with an entry of this size. False only where a library flushes entries that matter to 0."""
    return (size if tk.flushes(size) else size * (8 * tk.limits(size).eps)) > 0


def is_small(tk: Toolkit, size: Array) -> Array:
    """For a pivot or an entry of a balanced matrix: so small that poor units may be the cause."""
    return size <= tk.limits(size).eps ** (1 / 3)


def are_pivots_doubtful(tk: Toolkit, sizes: Array) -> Array:
    least, most = tk.fast_min(sizes, axis=-1), tk.fast_max(sizes, axis=-1)
    return ((least <= CLEAR_PIVOT * tk.limits(sizes).eps) & (most > 0)) | has_grown(most * 0.25, sizes.shape[-1])


def is_solved(error: Array, n: int) -> Array:
    """From the backward error of a solution, in rounding errors. A plain residual may hide n / 2 of them."""
    passes = error < RATIO_LIMIT
    return passes & (error < RATIO_LIMIT + 4 - n / 2) if n <= PLAIN_SUMS_UP_TO else passes


def unless_waived(accurate: Array, rtol: Array) -> Array:
    """With ``rtol=0`` the caller keeps whatever could be computed."""
    return accurate if rtol is None else accurate | (rtol == 0)
