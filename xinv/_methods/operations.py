"""Every operation, with its signature and its derivative."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from xinv._contract import Array, Arrays, Field, Operation, Toolkit
from xinv._methods import (
    complete_pivoting,
    derivatives,
    determinant,
    eigenvectors,
    faddeev,
    generalized,
    inverse,
    polynomial,
    second_look,
    singular_values,
    solving,
    splitting,
    units,
    updates,
)
from xinv._methods.second_look import Look, look_once, look_twice

_SQUARE, _VECTOR, _SCALAR = Field("nn"), Field("n"), Field("")
_REAL, _RANK, _OK = Field("", "real"), Field("", "index"), Field("", "flag")


_INVERTS = (_SQUARE, _REAL), (_SQUARE, _REAL, _OK)


def _inversion(name: str, function: Callable[..., Arrays]) -> Operation:
    return Operation(name, function, *_INVERTS, derivatives.inverse)


def _in_two_looks(
    name: str,
    fields: tuple[tuple[Field, ...], tuple[Field, ...]],
    tangent: Callable[..., Arrays],
    ours: tuple[Look, Look],
    vendors: tuple[Look, Look] | None = None,
) -> Operation:
    (operands, results), (first, second) = fields, ours
    looks = (
        Operation(f"{name}_first_look", first, operands, (*results, _OK), vendor=vendors and vendors[0]),
        Operation(f"{name}_second_look", second, operands, (_OK, *results)),
    )
    vendor = vendors and partial(look_twice, first=vendors[0], second=vendors[1])
    return Operation(name, partial(look_twice, first=first, second=second), operands, results, tangent, vendor, looks)


def _in_one_look(whole: Operation) -> Operation:
    """For methods that have their own way with hard members."""
    assert whole.looks
    first = whole.looks[0]
    function, vendor = partial(look_once, first=first.function), first.vendor and partial(look_once, first=first.vendor)
    return Operation(f"{whole.name}_once", function, whole.operands, whole.results, None, vendor, first_look_of=whole)


def _settle(tk: Toolkit, a: Array) -> Arrays:
    return tk.call(SETTLE, a)


# Nearly all of a second look is this one kernel.
SETTLE = Operation(
    "settle", units.settle, (_SQUARE,), (_SQUARE, *[Field("n", "real")] * 2, Field("n", "index"), _REAL, _OK)
)
_settle_by_library = partial(units.settle, factorize=units.by_library, persists=False)
_INV_LOOKS = inverse.by_projector, partial(second_look.invert, settle=_settle)
_SOLVE_LOOKS = solving.solve, partial(second_look.solve, settle=_settle)
_SOLVES = (_SQUARE, Field("nk"), _REAL), (Field("nk"), _REAL, _OK)

TRIANGLES = Operation("triangles", splitting.inverse_triangles, (_SQUARE,), (_SQUARE, Field("n", "real")))
INV = _in_two_looks(
    "inv",
    _INVERTS,
    derivatives.inverse,
    _INV_LOOKS,
    (inverse.by_library, partial(second_look.invert, settle=_settle_by_library)),
)
INV_ONCE = _in_one_look(INV)
INVERSIONS = {
    "auto": INV,
    "projector": _in_two_looks("inv_projector", _INVERTS, derivatives.inverse, _INV_LOOKS),
    "splitting": _inversion("inv_splitting", partial(inverse.by_splitting, triangles=TRIANGLES)),
    "annihilation": _inversion("inv_annihilation", inverse.by_annihilation),
    "faddeev": _inversion("inv_faddeev", inverse.by_faddeev),
}
FACTORS = Operation(
    "inverse_factors",
    partial(inverse.factors, triangles=TRIANGLES),
    (_SQUARE,),
    (_SQUARE, _SQUARE, Field("n", "index"), _OK),
)
SOLVE = _in_two_looks(
    "solve",
    _SOLVES,
    partial(derivatives.solve, invert=INV),
    _SOLVE_LOOKS,
    (solving.solve_by_library, partial(second_look.solve, settle=_settle_by_library, persists=False)),
)
# For the members that a sparse plan is in doubt about. Under these names a saved JAX program gains no custom call.
INV_IN_PLAN = replace(INV, name="inv_in_plan", vendor=None)
SOLVE_IN_PLAN = replace(
    SOLVE, name="solve_in_plan", tangent=partial(derivatives.solve, invert=INV_IN_PLAN), vendor=None
)


# The determinant and the adjugate appear in each other's definitions, as do the next two.
def _det_tangent(tk: Toolkit, operands: Arrays, results: Arrays, changes: Arrays) -> Arrays:
    return derivatives.det(tk, operands, results, changes, adjugate=ADJUGATE)


def _charpoly_tangent(tk: Toolkit, operands: Arrays, results: Arrays, changes: Arrays) -> Arrays:
    return derivatives.charpoly(tk, operands, results, changes, resolvent=RESOLVENT)


def _determinant(name: str, results: tuple[Field, ...], tangent: Look, finish: Look) -> Operation:
    first, second = partial(determinant.det, finish=finish), partial(second_look.det, finish=finish)
    ours = (
        partial(first, factorize=determinant.by_pivots),
        partial(second, settle=_settle, in_order=determinant.in_order),
    )
    vendors = (
        partial(first, factorize=determinant.by_library),
        partial(second, settle=_settle_by_library, in_order=determinant.in_order_by_library),
    )
    return _in_two_looks(name, ((_SQUARE,), results), tangent, ours, vendors)


DET = _determinant("det", (_SCALAR,), _det_tangent, determinant.as_number)
DET_ONCE = _in_one_look(DET)
SLOGDET = _determinant(
    "slogdet",
    (_SCALAR, _REAL),
    partial(derivatives.slogdet, invert=INV),
    determinant.as_logarithm,
)

_LAST_ORDER = Operation("the second derivative of adjugate", derivatives.zero, (_SQUARE,), (_SQUARE,))
_OFFSET = Operation(
    "offset", derivatives.zero, (_SQUARE,), (_SQUARE,), partial(derivatives.offset, last_order=_LAST_ORDER)
)
ADJUGATE = Operation(
    "adjugate",
    partial(polynomial.adjugate, invert=INV_ONCE, det=DET_ONCE),
    (_SQUARE,),
    (_SQUARE,),
    partial(derivatives.adjugate, det=DET, offset=_OFFSET),
)
CHARPOLY = Operation("charpoly", polynomial.charpoly, (_SQUARE,), (Field("p"),), _charpoly_tangent)
RESOLVENT = Operation(
    "resolvent_coefficients",
    partial(polynomial.resolvent_coefficients, polynomial=CHARPOLY, adjugate=ADJUGATE, invert=INV_ONCE),
    (_SQUARE,),
    (Field("nnn"),),
    derivatives.resolvent_coefficients,
)
EIGENVECTOR = Operation("eigenvectors", eigenvectors.for_one_value, (_SQUARE, _SCALAR), (_VECTOR, _OK))
EIGENVECTORS = Operation("eigenvectors_at_once", eigenvectors.for_all_values, (_SQUARE, Field("k")), (Field("kn"), _OK))

_UPDATED = (_SQUARE, _SCALAR, _OK)
UPDATE = Operation(
    "update",
    partial(updates.update, invert=INV_ONCE, det=DET_ONCE),
    (_SQUARE, Field("nk"), Field("kn"), _REAL),
    _UPDATED,
    derivatives.update,
)
REPLACE_COLUMN = Operation(
    "replace_column", updates.replace_column, (_SQUARE, _REAL, _VECTOR, _REAL), _UPDATED, derivatives.replace_column
)
REPLACE_ROW = Operation(
    "replace_row", updates.replace_row, (_SQUARE, _REAL, _VECTOR, _REAL), _UPDATED, derivatives.replace_row
)

SVD = Operation("svd", singular_values.decompose, (Field("mn"), _REAL), (Field("mr"), Field("r", "real"), Field("nr")))
# These are operations of their own, so that they have kernels where the singular values have none.
FULL_RANK = Operation(
    "inverse_if_full_rank", partial(generalized.inverse_if_full_rank, invert=INV_ONCE), (_SQUARE, _REAL), (_SQUARE, _OK)
)
PIVOT_PLACES = Operation("pivot_places", complete_pivoting.pivot_places, (_SQUARE,), (Field("n", "real"),) * 2)
FADDEEV_AT_RANK = Operation("faddeev_at_rank", faddeev.invert_at_rank, (_SQUARE, _REAL), (_SQUARE,))
_PARTS = generalized.Parts(SVD, INV_ONCE, FULL_RANK, PIVOT_PLACES, FADDEEV_AT_RANK)


def _generalized(name: str, function: Callable[..., Arrays], tangent: Callable[..., Arrays] | None = None) -> Operation:
    operands = (Field("mn"), _REAL, _REAL, _REAL)
    return Operation(name, partial(function, parts=_PARTS), operands, (Field("nm"), _RANK, _OK), tangent)


PINV = _generalized("pinv", generalized.moore_penrose, derivatives.moore_penrose)
GENERALIZED = {
    "annihilation": _generalized("ginv_annihilation", generalized.by_annihilation),
    # The rank needs the singular values anyway, and of all reflexive inverses this one is the smallest.
    "reflexive": PINV,
    "moore-penrose": PINV,
    "faddeev": _generalized("ginv_faddeev", generalized.by_faddeev),
    "group": _generalized("ginv_group", generalized.group, derivatives.group),
    "drazin": _generalized("ginv_drazin", generalized.drazin),
}
NULL_PROJECTOR = Operation(
    "null_projector",
    partial(generalized.null_projector, parts=_PARTS),
    (Field("mn"), _REAL),
    (_SQUARE, _RANK),
    partial(derivatives.null_projector, pinv=PINV),
)
