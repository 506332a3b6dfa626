"""The operations that stand in for ``solve`` and ``slogdet`` where a kernel will differentiate them.

A twin gives the same results, and then what ``reuse`` keeps. Its derivative is a shortcut, whose parts are the matrix,
what was kept, and two of the results. The first look of its kernels works from what was kept. The second look, array
code and higher orders invert the matrix, as the plain operation's rule does. So what was kept is a constant.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from xinv._contract import Array, Arrays, Field, Operation, Toolkit
from xinv._methods import kinds, reuse
from xinv._methods.arrays import all_finite, diagonal_mask, everywhere, real_part
from xinv._methods.fields import OK, SQUARE, VECTOR
from xinv._methods.linear_maps import LinearMap, Shortcut
from xinv._methods.operations import best_inverse
from xinv._methods.second_look import Look, look_twice, looks_of

TWINS: dict[Operation, Operation] = {}
SHORTCUTS: list[LinearMap] = []

_ORDER = Field("n", "real")
_Solver = Callable[[Toolkit, Array, Arrays, Array, bool], Array]


def _inverse_by_looks(tk: Toolkit, a: Array, invert: Operation) -> Arrays:
    """``best_inverse`` inside a kernel, which can call each look but not the two as one."""
    if not invert.looks:
        return best_inverse(tk, a, invert)
    first, second = (lambda tk, *x, look=look: tk.call(look, *x) for look in invert.looks)
    return look_twice(tk, a, tk.xp.zeros_like(real_part(tk, a[..., 0, 0])), first=first, second=second)[::2]


def _shortcut(name: str, plain: LinearMap, invert: Operation, kept: tuple[Field, ...], quick: Look) -> LinearMap:
    """``quick(tk, transposed, a, kept, is_usable, *others)`` is the first look.

    The others are the operands of the plain map, after the inverse and its flag.
    """
    count = len(kept)

    def rule(tk: Toolkit, a: Array, *rest: Array) -> Arrays:
        return plain.forward.function(tk, *best_inverse(tk, a, invert), *rest[count + 1 :])

    def first(tk: Toolkit, a: Array, *rest: Array, transposed: bool) -> Arrays:
        return quick(tk, transposed, a, rest[:count], *rest[count:])

    def second(tk: Toolkit, a: Array, *rest: Array, mode: Operation) -> Arrays:
        return everywhere(tk, a), *mode.function(tk, *_inverse_by_looks(tk, a, invert), *rest[count + 1 :])

    modes = (plain.forward, plain.backward)
    looks = Shortcut(*((partial(first, transposed=x is plain.backward), partial(second, mode=x)) for x in modes))
    parts = (SQUARE, *kept, OK, *plain.parts[2:])
    SHORTCUTS.append(LinearMap(name, rule, parts, plain.changes, plain.forward.results, looks))
    return SHORTCUTS[-1]


def _with_nothing_kept(tk: Toolkit, *operands: Array, plain: Operation, kept: tuple[Field, ...]) -> Arrays:
    xp, a = tk.xp, operands[0]
    blank = {SQUARE: xp.zeros_like(a), _ORDER: xp.zeros_like(real_part(tk, a[..., 0])), OK: ~everywhere(tk, a)}
    return *tk.call(plain, *operands), *(blank[field] for field in (*kept, OK))


def _add_twin(plain: Operation, keeping: Look, kept: tuple[Field, ...], change: LinearMap, needed: slice) -> None:
    """``keeping`` is the first look if the plain operation has two. Then only kernels keep anything."""
    name, count, fields = f"{plain.name}_keeping", len(plain.results), (plain.operands, (*plain.results, *kept, OK))
    derivative = change.made_of(lambda tk, operands, results: (operands[0], *results[count:], *results[:count][needed]))
    function, looks = keeping, None
    if plain.looks:
        function, second = (partial(_with_nothing_kept, plain=x, kept=kept) for x in (plain, plain.looks[1]))
        looks = looks_of(name, *fields, keeping, second)
    TWINS[plain] = Operation(
        name, function, *fields, derivative, looks=looks, linear=plain.linear, is_shortcut=bool(looks)
    )


def _add_solve(kind: kinds.Kind, keeping: Look | None, kept: tuple[Field, ...], solver: _Solver) -> None:
    def quick(
        tk: Toolkit, transposed: bool, a: Array, factors: Arrays, is_usable: Array, x: Array, ok: Array, *given: Array
    ) -> Arrays:
        x = tk.select(ok, x, 0.0)

        def right_side(da: Array, db: Array) -> Arrays:
            return (db - tk.matmul(kind.used_part(tk, da), x),)

        (right,) = given if transposed else right_side(*given)
        y = solver(tk, a, factors, right, transposed)
        doubt, y = ok & ~(is_usable & all_finite(tk, y)), tk.select(ok, y, 0.0)
        return *(tk.transposed(right_side, (a, x), (y,)) if transposed else (y,)), doubt

    change = _shortcut(f"{kind.solve.name}_reusing", kind.of_solve, kind.inv, kept, quick)
    for plain in dict.fromkeys((kind.solve, kind.solve_only)):
        function = keeping or partial(reuse.triangular_solve_keeping, method=plain.function)
        _add_twin(plain, function, kept, change, slice(None, None, 2))


def _add_slogdet(kind: kinds.Kind, keeping: Look, field: Field) -> None:
    """What is kept is the transposed inverse, or its diagonal."""

    def quick(tk: Toolkit, transposed: bool, a: Array, kept: Arrays, is_usable: Array, *others: Array) -> Arrays:
        inverse = kept[0].mT if field == SQUARE else tk.xp.where(diagonal_mask(tk, a), kept[0][..., None, :], 0.0)
        mode = kind.of_slogdet.backward if transposed else kind.of_slogdet.forward
        return *mode.function(tk, inverse, is_usable, *others), ~is_usable & tk.xp.isfinite(others[1])

    change = _shortcut(f"{kind.slogdet.name}_reusing", kind.of_slogdet, kind.inv, (field,), quick)
    _add_twin(kind.slogdet, keeping, (field,), change, slice(None))


_add_solve(kinds.GENERAL, reuse.solve_keeping, (SQUARE, _ORDER, OK), reuse.by_factors)
_add_solve(kinds.DEFINITE, reuse.definite_solve_keeping, (SQUARE,), reuse.by_definite_factors)
_add_slogdet(kinds.GENERAL, reuse.slogdet_keeping, SQUARE)
_add_slogdet(kinds.DEFINITE, reuse.definite_slogdet_keeping, SQUARE)
for _kind in kinds.LOWER, kinds.UPPER:
    _add_solve(_kind, None, (), partial(reuse.by_triangle, lower=_kind is kinds.LOWER))
    _add_slogdet(_kind, partial(reuse.triangular_slogdet_keeping, method=_kind.slogdet.function), VECTOR)
