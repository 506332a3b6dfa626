"""First looks that leave the O(n³) work to the library: an operation balances, the library factorises, another judges.

On a GPU each of those operations is one launch. The library sees only balanced matrices, and the rules are those of
the other engines.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from xinv._contract import Array, Arrays, Field, Operation, Sweep, Toolkit
from xinv._methods import determinant, inverse, solving
from xinv._methods.arrays import all_finite, identity_like, largest, norm
from xinv._methods.condition import probe
from xinv._methods.fields import EXPONENTS, INVERTS, OK, REAL, SCALAR, SIDES, SOLVES, SQUARE
from xinv._methods.pivoting import invert_permutation, take_rows
from xinv._methods.scaling import Balance, apply_scales, balance
from xinv._methods.splitting import WITH_UNIT_UPPER, substitute_in_turn
from xinv._methods.structure import flipped, goes_backwards
from xinv._methods.verdict import PROBE_LIMIT, has_grown

_ORDER = Field("n", "index")
# What balancing hands on: whether the rows are reversed, and the fields of ``Balance`` after its matrix.
_SCALES = OK, EXPONENTS, EXPONENTS, EXPONENTS, REAL


def invert(tk: Toolkit, a: Array, *rtol: Array) -> Arrays:
    if not tk.has_factors:
        return inverse.by_library(tk, a, *rtol)
    packed, order, _, scales = _factorize(tk, BALANCE, a)
    y, growth = tk.call(START_INVERSE, packed)
    y = tk.library_substitute(packed, y, *WITH_UNIT_UPPER, overwrite=True)
    del packed  # the result takes its memory
    return tk.call(JUDGE_INVERSE, a, y, order, growth, *scales, *rtol)


def solve(tk: Toolkit, a: Array, b: Array, *rtol: Array) -> Arrays:
    if not tk.has_factors:
        return solving.solve_by_library(tk, a, b, *rtol)
    packed, order, _, scales = _factorize(tk, BALANCE, a)
    return tk.call(JUDGE_SOLUTION, a, b, packed, order, *scales, *rtol)


def det(tk: Toolkit, a: Array, *, finish: Callable[..., Arrays]) -> Arrays:
    if not tk.has_factors:
        return determinant.det(tk, a, finish=finish, factorize=determinant.by_library)
    packed, _, sign, scales = _factorize(tk, BALANCE_FOR_PIVOTS, a)
    return tk.call(JUDGE_PIVOTS[finish], a, packed, sign, *scales)


def sweep(tk: Toolkit, packed: Array, b: Array, *sweeps: Sweep) -> Array:
    """In a kernel, a member can skip the solves that it does not need. Array code has the library do them all."""
    return tk.library_substitute(packed, b, *sweeps) if tk.has_factors else substitute_in_turn(tk, packed, b, *sweeps)


def _factorize(tk: Toolkit, balancing: Operation, a: Array) -> Arrays:
    s, *scales = tk.call(balancing, a)
    return *tk.library_factors(s), scales


def _balance(tk: Toolkit, a: Array, *, is_backwards: Callable[[Toolkit, Array], Array]) -> Arrays:
    s, *exponents = balance(tk, a)
    backwards = is_backwards(tk, s)
    return flipped(tk, backwards, s, -2), backwards, *exponents


def _received(tk: Toolkit, a: Array, operands: Arrays) -> tuple[Array, Balance, Array]:
    """From ``_SCALES`` and perhaps a tolerance: whether the rows are reversed, the balance, and rtol."""
    backwards, lift, rows, columns, top, *rtol = operands
    scales = Balance(apply_scales(tk, a, lift, rows, columns), lift, rows, columns, top)
    return backwards, scales, rtol[0] if rtol else None


def _start_inverse(tk: Toolkit, packed: Array) -> Arrays:
    return identity_like(tk, packed), largest(tk, packed)


def _judge_inverse(tk: Toolkit, a: Array, y: Array, order: Array, growth: Array, *others: Array) -> Arrays:
    """The residual is a product, which a kernel computes only for suspects. Array code computes it for all."""
    backwards, scales, rtol = _received(tk, a, others)
    size = norm(tk, scales.matrix, near_one=True)
    y = flipped(tk, backwards, take_rows(tk, y, invert_permutation(tk, order)), -1)
    suspect = None if tk.has_library else has_grown(growth, a.shape[-1]) | _fails_probe(tk, scales.matrix, size, y)
    return inverse.conclude(tk, a, scales, size, y, rtol, suspect, looks_again=True)


def _fails_probe(tk: Toolkit, s: Array, size: Array, y: Array) -> Array:
    """Substitution can only go wrong by growth, but a library may multiply by inverted blocks instead."""
    v = probe(tk, s)
    v = tk.xp.where(tk.xp.abs(v) < 1.5, -v, v)
    allowed = PROBE_LIMIT * s.shape[-1] * tk.limits(s).eps / 2
    return ~(norm(tk, tk.matmul(s, tk.matmul(y, v)) - v) < allowed * size * norm(tk, y))


def _judge_solution(tk: Toolkit, a: Array, b: Array, packed: Array, order: Array, *others: Array) -> Arrays:
    backwards, scales, rtol = _received(tk, a, others)
    factors = solving.Factored(scales, backwards, packed, invert_permutation(tk, order))
    return solving.solve_factored(tk, factors, a, b, rtol, sweep)


def _judge_pivots(
    tk: Toolkit, a: Array, packed: Array, sign: Array, *others: Array, finish: Callable[..., Arrays]
) -> Arrays:
    xp, pivots, (backwards, scales, _) = tk.xp, tk.diagonal(packed), _received(tk, a, others)
    # A library may go on to divide by a zero pivot.
    pivots = xp.where(xp.any(pivots == 0, axis=-1)[..., None] & ~xp.isfinite(pivots), 0.0, pivots)
    found = determinant.from_pivots(tk, backwards, pivots, sign)
    return determinant.concluded(tk, a, scales, all_finite(tk, a), found, finish)


BALANCE, BALANCE_FOR_PIVOTS = (
    Operation(name, partial(_balance, is_backwards=rule), (SQUARE,), (SQUARE, *_SCALES))
    for name, rule in (("balance", goes_backwards), ("balance_for_pivots", determinant.starts_at_bottom))
)
START_INVERSE = Operation("start_inverse", _start_inverse, (SQUARE,), (SQUARE, REAL))
JUDGE_INVERSE = Operation(
    "judge_inverse", _judge_inverse, (SQUARE, SQUARE, _ORDER, REAL, *_SCALES, REAL), (*INVERTS[1], OK)
)
JUDGE_SOLUTION = Operation(
    "judge_solution", _judge_solution, (SQUARE, SIDES, SQUARE, _ORDER, *_SCALES, REAL), (*SOLVES[1], OK)
)
JUDGE_PIVOTS: dict[Callable[..., Arrays], Operation] = {
    finish: Operation(name, partial(_judge_pivots, finish=finish), (SQUARE, SQUARE, REAL, *_SCALES), (*results, OK))
    for name, finish, results in (
        ("judge_det", determinant.as_number, (SCALAR,)),
        ("judge_slogdet", determinant.as_logarithm, (SCALAR, REAL)),
    )
}
PARTS = (BALANCE, BALANCE_FOR_PIVOTS, START_INVERSE, JUDGE_INVERSE, JUDGE_SOLUTION, *JUDGE_PIVOTS.values())
