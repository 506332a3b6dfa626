"""Linear systems, by substitution in the factors of the balanced matrix."""

from __future__ import annotations

from collections.abc import Callable

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.arrays import (
    all_finite,
    at_most,
    column_sums,
    conjugate,
    magnitude,
    nonzero,
    norm,
    or_nan,
    phase,
    real_part,
)
from xinv._methods.pivoting import invert_permutation, take_rows
from xinv._methods.scaling import Balance, balance, normalize, shrinking_exponent, times_power
from xinv._methods.splitting import FACTORIZE, substitute
from xinv._methods.verdict import HARMLESS_ORDER, RATIO_LIMIT, REFINE_ABOVE, judge_condition, unless_waived

Solver = Callable[[Array], Array]


def solve(tk: Toolkit, a: Array, b: Array, rtol: Array = None) -> Arrays:
    """``(x, rcond, ok)``, where rcond is an estimate."""
    scales = balance(tk, a)
    packed, position, _ = tk.routine(FACTORIZE, scales.matrix)

    def forward(right: Array) -> Array:
        right = substitute(tk, packed, right, lower=True, unit=False)
        return take_rows(tk, substitute(tk, packed, right, lower=False, unit=True), position)

    def transposed(right: Array) -> Array:
        right = take_rows(tk, right, invert_permutation(tk, position))
        right = substitute(tk, packed.mT, right, lower=True, unit=True)
        return substitute(tk, packed.mT, right, lower=False, unit=False)

    return _solve_with(tk, a, b, rtol, scales, forward, transposed)


def solve_by_library(tk: Toolkit, a: Array, b: Array, rtol: Array = None) -> Arrays:
    scales = balance(tk, a)
    s = scales.matrix
    return _solve_with(tk, a, b, rtol, scales, lambda c: tk.library_solve(s, c), lambda c: tk.library_solve(s.mT, c))


def probe(tk: Toolkit, like: Array) -> Array:
    """A column of entries in [1, 2). Square roots have no small whole combination that is zero, so the null
    vector of an integer matrix is not orthogonal to it."""
    xp = tk.xp
    column = xp.zeros_like(real_part(tk, like[..., :, :1]))
    turns = 7 * xp.sqrt(xp.astype(tk.indices(like.shape[-2], like), column.dtype)[:, None] + 0.577)
    return xp.astype(column + 1 + (turns - xp.floor(turns)), like.dtype)


def inverse_norm_estimate(tk: Toolkit, image: Array, transposed: Solver) -> Array:
    """One round of Hager's estimate of ``‖S⁻¹‖₁``, from ``image = S⁻¹ probe``.

    It is a lower bound, and it is sharp where it matters: near a singular matrix S⁻¹ has rank one.
    """
    return norm(tk, transposed(conjugate(tk, phase(tk, image))).mT)


def _solve_with(
    tk: Toolkit, a: Array, b: Array, rtol: Array, scales: Balance, forward: Solver, transposed: Solver
) -> Arrays:
    xp, s = tk.xp, scales.matrix
    c, shift = _balance_right_side(tk, scales, b)
    both = forward(xp.concat([c, probe(tk, s)], axis=-1))
    y = both[..., :-1]
    condition = norm(tk, s, near_one=True) * inverse_norm_estimate(tk, both[..., -1:], transposed)
    rcond, ok = judge_condition(tk, condition, rtol)

    if s.shape[-1] > HARMLESS_ORDER:
        y, accurate = _refined(tk, a, scales, c, y, ok, forward)
        ok = ok & unless_waived(accurate, rtol)
    x = times_power(tk, y, (scales.lift + scales.columns)[..., :, None] + shift)
    ok = ok & all_finite(tk, x)
    return or_nan(tk, ok, x), rcond, ok


def _refined(tk: Toolkit, a: Array, scales: Balance, c: Array, y: Array, ok: Array, forward: Solver) -> Arrays:
    """The solution of the balanced system, refined once if it needs it, and whether it is then accurate."""
    eps, s = tk.limits(a).eps, scales.matrix
    s_norm = norm(tk, s, near_one=True)
    # Weights that turn the balanced residual into that of a. A lower bound does for the size of x.
    unit_a, a_shift = normalize(tk, a)
    a_norm = norm(tk, unit_a, near_one=True)
    row_weights = (tk.power(a_shift)[..., None] / tk.power(scales.rows))[..., :, None]
    column_weights = tk.power(at_most(tk, scales.lift + scales.columns, 32.0))[..., :, None]

    def backward_error(y: Array) -> tuple[Array, Array]:
        residual = c - tk.matmul(s, y)
        balanced = column_sums(tk, residual) / (s_norm[..., None] * nonzero(tk, column_sums(tk, y)))
        size = a_norm[..., None] * nonzero(tk, column_sums(tk, y * column_weights))
        original = column_sums(tk, residual * row_weights) / size
        return residual, tk.fast_max(tk.fast_maximum(balanced, original), axis=-1) * (2 / eps)

    residual, error = backward_error(y)

    def refine() -> Arrays:
        better = y + forward(residual)
        return better, backward_error(better)[1]

    y, error = tk.where_needed(ok & (error > REFINE_ABOVE), refine, (y, error), rare=True)
    return y, error < RATIO_LIMIT


def _balance_right_side(tk: Toolkit, scales: Balance, b: Array) -> tuple[Array, Array]:
    """``b`` with the rows scaled like the matrix and each column brought near 1, and by which exponent."""
    xp, rows = tk.xp, scales.rows[..., :, None]
    lowest = 2.0 * tk.limits(b).min_exponent
    exponents = xp.where(b == 0, lowest, rows - shrinking_exponent(tk, magnitude(tk, b)))
    shift = tk.fast_max(exponents, axis=-2, keepdims=True)
    return times_power(tk, b, rows - shift), shift
