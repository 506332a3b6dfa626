"""Every operation, with its signature and its derivative."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from xinv._contract import Arrays, Field, Operation, Toolkit
from xinv._methods import (
    complete_pivoting,
    derivatives,
    determinant,
    faddeev,
    generalized,
    inverse,
    polynomial,
    singular_values,
    solving,
    splitting,
    updates,
)

_SQUARE, _VECTOR, _SCALAR = Field("nn"), Field("n"), Field("")
_REAL, _RANK, _OK = Field("", "real"), Field("", "index"), Field("", "flag")


def _inversion(name: str, function: Callable[..., Arrays], vendor: Callable[..., Arrays] | None = None) -> Operation:
    return Operation(name, function, (_SQUARE, _REAL), (_SQUARE, _REAL, _OK), derivatives.inverse, vendor)


TRIANGLES = Operation("triangles", splitting.inverse_triangles, (_SQUARE,), (_SQUARE, Field("n", "real")))
INV = _inversion("inv", inverse.by_projector, inverse.by_library)
INVERSIONS = {
    "auto": INV,
    "projector": _inversion("inv_projector", inverse.by_projector),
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
SOLVE = Operation(
    "solve",
    solving.solve,
    (_SQUARE, Field("nk"), _REAL),
    (Field("nk"), _REAL, _OK),
    partial(derivatives.solve, invert=INV),
    solving.solve_by_library,
)


# The determinant and the adjugate appear in each other's definitions, as do the next two.
def _det_tangent(tk: Toolkit, operands: Arrays, results: Arrays, changes: Arrays) -> Arrays:
    return derivatives.det(tk, operands, results, changes, adjugate=ADJUGATE)


def _charpoly_tangent(tk: Toolkit, operands: Arrays, results: Arrays, changes: Arrays) -> Arrays:
    return derivatives.charpoly(tk, operands, results, changes, resolvent=RESOLVENT)


DET = Operation("det", determinant.det, (_SQUARE,), (_SCALAR,), _det_tangent, determinant.det_by_library)
SLOGDET = Operation(
    "slogdet",
    determinant.slogdet,
    (_SQUARE,),
    (_SCALAR, _REAL),
    partial(derivatives.slogdet, invert=INV),
    determinant.slogdet_by_library,
)

_LAST_ORDER = Operation("the second derivative of adjugate", derivatives.zero, (_SQUARE,), (_SQUARE,))
_OFFSET = Operation(
    "offset", derivatives.zero, (_SQUARE,), (_SQUARE,), partial(derivatives.offset, last_order=_LAST_ORDER)
)
ADJUGATE = Operation(
    "adjugate",
    partial(polynomial.adjugate, invert=INV, det=DET),
    (_SQUARE,),
    (_SQUARE,),
    partial(derivatives.adjugate, det=DET, offset=_OFFSET),
)
CHARPOLY = Operation("charpoly", polynomial.charpoly, (_SQUARE,), (Field("p"),), _charpoly_tangent)
RESOLVENT = Operation(
    "resolvent_coefficients",
    partial(polynomial.resolvent_coefficients, polynomial=CHARPOLY, adjugate=ADJUGATE, invert=INV),
    (_SQUARE,),
    (Field("nnn"),),
    derivatives.resolvent_coefficients,
)
EIGENVECTOR = Operation("eigenvectors", polynomial.eigenvector, (_SQUARE, _SCALAR), (_VECTOR, _OK))

_UPDATED = (_SQUARE, _SCALAR, _OK)
UPDATE = Operation(
    "update",
    partial(updates.update, invert=INV, det=DET),
    (_SQUARE, Field("nk"), Field("kn")),
    _UPDATED,
    derivatives.update,
)
REPLACE_COLUMN = Operation(
    "replace_column", updates.replace_column, (_SQUARE, _REAL, _VECTOR), _UPDATED, derivatives.replace_column
)
REPLACE_ROW = Operation(
    "replace_row", updates.replace_row, (_SQUARE, _REAL, _VECTOR), _UPDATED, derivatives.replace_row
)

SVD = Operation("svd", singular_values.decompose, (Field("mn"), _REAL), (Field("mr"), Field("r", "real"), Field("nr")))
# These are operations of their own, so that they have kernels where the singular values have none.
FULL_RANK = Operation(
    "inverse_if_full_rank", partial(generalized.inverse_if_full_rank, invert=INV), (_SQUARE, _REAL), (_SQUARE, _OK)
)
PIVOT_PLACES = Operation("pivot_places", complete_pivoting.pivot_places, (_SQUARE,), (Field("n", "real"),) * 2)
FADDEEV_AT_RANK = Operation("faddeev_at_rank", faddeev.invert_at_rank, (_SQUARE, _REAL), (_SQUARE,))
_PARTS = generalized.Parts(SVD, INV, FULL_RANK, PIVOT_PLACES, FADDEEV_AT_RANK)


def _generalized(name: str, function: Callable[..., Arrays], tangent: Callable[..., Arrays] | None = None) -> Operation:
    return Operation(name, partial(function, parts=_PARTS), (Field("mn"), _REAL), (Field("nm"), _RANK, _OK), tangent)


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
