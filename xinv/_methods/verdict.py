"""When a result counts as ok. Every engine gets these rules from here."""

from __future__ import annotations

from xinv._contract import Array, Toolkit

# LAPACK accepts residual ratios below 30. The rest is room for the rounding of the check itself.
RATIO_LIMIT = 24.0
# A solution whose backward error is above this many rounding errors gets one step of refinement.
REFINE_ABOVE = 8.0
# Up to this order, pivoting cannot grow entries enough to break the accuracy promise.
HARMLESS_ORDER = 4


def has_grown(growth: Array, n: int) -> Array:
    """Whether the entries of a balanced matrix grew so much that the residual has to be checked."""
    return (growth > 2 * n) & (n > HARMLESS_ORDER)


def judge_condition(tk: Toolkit, condition: Array, rtol: Array) -> tuple[Array, Array]:
    """rcond, and whether it is above the tolerance."""
    rcond = tk.xp.where(condition > 0, 1 / condition, 0.0)
    return rcond, rcond > (tk.limits(rcond).eps if rtol is None else rtol)


def unless_waived(accurate: Array, rtol: Array) -> Array:
    """With ``rtol=0`` the caller keeps whatever could be computed."""
    return accurate if rtol is None else accurate | (rtol == 0)
