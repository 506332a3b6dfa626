"""What ``solve`` and ``slogdet`` keep of their factorisation for a derivative, and how that uses it.

Each ``…_keeping`` gives the results of the plain method to the bit, then what it keeps, then a flag for the members
whose derivative may rely on that. A first look still ends in ``doubt``.
"""

from __future__ import annotations

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods import definite, determinant, solving
from xinv._methods.arrays import all_finite, conjugate, largest, lower_mask, norm, outer
from xinv._methods.pivoting import invert_permutation, take_rows
from xinv._methods.scaling import balance
from xinv._methods.second_look import Look
from xinv._methods.splitting import FACTORIZE, WITH_UNIT_LOWER, WITH_UNIT_UPPER, substitute, substitute_in_turn
from xinv._methods.structure import flipped
from xinv._methods.verdict import has_grown, is_clear, reciprocal


def _is_moderate(tk: Toolkit, *exponents: Array) -> Array:
    """Whether these scalings can all be undone, and leave every entry that matters far from the ends of the range."""
    first, *others = (tk.fast_max(tk.xp.abs(x), axis=-1) for x in exponents)
    return sum(others, first) < tk.limits(first).max_exponent / 2


def solve_keeping(tk: Toolkit, a: Array, b: Array, rtol: Array = None) -> Arrays:
    """Keeps ``(packed, order, backwards)``, with the balancing undone: ``L U = a[:, order]``, or its rows reversed."""
    xp, factors = tk.xp, solving.factored(tk, a)
    *results, doubt = solving.solve_factored(tk, factors, a, b, rtol)
    scales, backwards, packed, position = factors
    order, column_exponents = invert_permutation(tk, position), scales.lift + scales.columns
    is_usable = results[-1] & ~doubt & _is_moderate(tk, scales.rows, column_exponents)
    is_usable = is_usable & ~has_grown(largest(tk, packed), a.shape[-1])
    rows, columns = flipped(tk, backwards, scales.rows, -1), xp.take_along_axis(column_exponents, order, axis=-1)
    left = xp.where(lower_mask(tk, a), tk.power(-rows)[..., :, None], tk.power(columns)[..., :, None])
    packed = tk.select(is_usable, packed * left * tk.power(-columns)[..., None, :], 0.0)
    return *results, packed, xp.astype(order, rows.dtype), backwards, is_usable, doubt


def _by_transposed_factors(tk: Toolkit, packed: Array, backwards: Array, right: Array) -> Array:
    return flipped(tk, backwards, substitute_in_turn(tk, packed.mT, right, *WITH_UNIT_LOWER), -2)


def by_factors(tk: Toolkit, a: Array, kept: Arrays, right: Array, transposed: bool) -> Array:
    """This and the next two solve with a, or with its transpose."""
    packed, order, backwards = kept
    order = tk.xp.astype(order, tk.indices(1, a).dtype)
    if transposed:
        return _by_transposed_factors(tk, packed, backwards, take_rows(tk, right, order))
    right = substitute_in_turn(tk, packed, flipped(tk, backwards, right, -2), *WITH_UNIT_UPPER)
    return take_rows(tk, right, invert_permutation(tk, order))


def by_definite_factors(tk: Toolkit, a: Array, kept: Arrays, right: Array, transposed: bool) -> Array:
    if transposed:
        return conjugate(tk, definite.substituted(tk, kept[0], conjugate(tk, right)))
    return definite.substituted(tk, kept[0], right)


def by_triangle(tk: Toolkit, a: Array, kept: Arrays, right: Array, transposed: bool, *, lower: bool) -> Array:
    return substitute(tk, a.mT if transposed else a, right, lower=lower != transposed, unit=False)


def definite_solve_keeping(tk: Toolkit, a: Array, b: Array, rtol: Array = None) -> Arrays:
    """Keeps the packed factors, with the scaling undone."""
    split = definite.split_of(tk, a)
    results, halves = definite.solve_split(tk, split, a, b, rtol), split.halves
    is_usable, up = results[-1] & _is_moderate(tk, halves, halves), tk.power(halves)
    factors = tk.xp.where(lower_mask(tk, a).mT, outer(up, up), outer(up, tk.power(-halves)))
    return *results, tk.select(is_usable, split.packed * factors, 0.0), is_usable


def triangular_solve_keeping(tk: Toolkit, *operands: Array, method: Look) -> Arrays:
    """A triangle is its own factor."""
    results = method(tk, *operands)
    return *results, results[-1]


def slogdet_keeping(tk: Toolkit, a: Array) -> Arrays:
    """Keeps the transposed inverse, since the gradient is that. It comes from the factors that the pivots belong to."""
    xp, scales, finite = tk.xp, balance(tk, a), all_finite(tk, a)
    size, backwards = norm(tk, scales.matrix, near_one=True), determinant.starts_at_bottom(tk, scales.matrix)
    packed, position, sign = tk.routine(FACTORIZE, flipped(tk, backwards, scales.matrix, -2))
    found = determinant.from_pivots(tk, backwards, tk.diagonal(packed), sign)
    *results, doubt = determinant.concluded(tk, a, scales, finite, found, determinant.as_logarithm)
    columns = scales.lift + scales.columns
    is_usable = ~doubt & _is_moderate(tk, scales.rows, columns) & ~has_grown(largest(tk, packed), a.shape[-1])
    # Moving the rows of the identity costs nothing, where moving those of the result would.
    permutation = xp.where(tk.indices(a.shape[-1], a)[:, None] == position[..., None, :], 1.0, xp.zeros_like(a))
    y = _by_transposed_factors(tk, packed, backwards, permutation)
    is_usable = is_usable & is_clear(tk, reciprocal(tk, size * norm(tk, y)))
    y = y * tk.power(scales.rows)[..., :, None] * tk.power(columns)[..., None, :]
    return *results, tk.select(is_usable, y, 0.0), is_usable, doubt


def definite_slogdet_keeping(tk: Toolkit, a: Array) -> Arrays:
    split = definite.split_of(tk, a)
    results = definite.det_of_split(tk, split, determinant.as_logarithm)
    x, _, ok = definite.invert_split(tk, split, a, 0.0)
    return *results, conjugate(tk, x), ok


def triangular_slogdet_keeping(tk: Toolkit, a: Array, *, method: Look) -> Arrays:
    """Keeps the diagonal of the inverse, since the determinant depends on no other entries."""
    reciprocals = 1 / tk.diagonal(a)
    is_usable = tk.xp.all(tk.xp.isfinite(reciprocals), axis=-1)
    return *method(tk, a), tk.select(is_usable, reciprocals, 0.0), is_usable
