"""Every dense function as one of a batch of square matrices. A name that is added here meets every transformation."""

import numpy as np

import xinv
from xinv.testing import gallery


def low_rank(a):
    """Of rank n − 1 for all nearby ``a``."""
    return a[..., :, :-1] @ a[..., :-1, :]


def with_eigenvalue(a):
    """And that eigenvalue, which is far from the others."""
    corner = a[..., :1, :1]
    return corner * a - a[..., :, :1] * a[..., :1, :], corner[..., 0] * 0


def definite(a):
    return a @ (a.conj().mT if hasattr(a, "mT") else a.conj().swapaxes(-1, -2))


def of_a_kind(function, assume_a, prepare=lambda a: a):
    return lambda a: function(prepare(a), assume_a=assume_a)


def solve(a, **options):
    return xinv.solve(a, a[..., :2] ** 2, **options)


def slogdet(a, **options):
    return tuple(xinv.slogdet(a, **options))


DIFFERENTIABLE = {
    "inv": xinv.inv,
    "inv_ex": lambda a: xinv.inv_ex(a, method="splitting").inverse,
    "solve": solve,
    "solve, shared b": lambda a: xinv.solve(a, [[1 + i / 8] for i in range(a.shape[-1])]),
    "det": xinv.det,
    "slogdet": slogdet,
    "inv, definite": of_a_kind(xinv.inv, "pos", definite),
    "solve_ex": lambda a: xinv.solve_ex(definite(a), a[..., :1], assume_a="pos").solution,
    "solve, lower": of_a_kind(solve, "lower triangular"),
    "det, upper": of_a_kind(xinv.det, "upper triangular"),
    "slogdet, definite": of_a_kind(slogdet, "pos", definite),
    "cholesky": lambda a: (xinv.cholesky(definite(a)), xinv.cholesky(definite(a @ a), upper=True)),
    "pinv": lambda a: xinv.pinv(a[..., :-1]),
    "pinv of low rank": lambda a: xinv.pinv(low_rank(a), rtol=1e-10),
    "ginv": lambda a: xinv.ginv(low_rank(a), kind="group", rtol=1e-10).inverse,
    "null_projector": lambda a: xinv.null_projector(a[..., :-1, :]).projector,
    "lstsq": lambda a: xinv.lstsq(a[..., :-1], a[..., -1:])[:2],
    "lstsq of low rank": lambda a: xinv.lstsq(low_rank(a), a[..., :2] ** 2, rtol=1e-10)[:2],
    "grow": lambda a: xinv.grow(a, a[..., 0] / 2, a[..., 1, :] / 2, a[..., 0, 0] + 1)[:2],
    "shrink": lambda a: xinv.shrink(a, 1)[:2],
    "adjugate": xinv.adjugate,
    "charpoly": xinv.charpoly,
    "resolvent_coefficients": xinv.resolvent_coefficients,
    "update": lambda a: xinv.update(a, a[..., :2] ** 2, a[..., -2:, :])[:2],
    "replace_column": lambda a: xinv.replace_column(a, 1, a[..., 1, :])[:2],
    "replace_row": lambda a: xinv.replace_row(a, -1, a[..., -1, :])[:2],
}
FUNCTIONS = DIFFERENTIABLE | {
    "matrix_rank": lambda a: xinv.matrix_rank(low_rank(a), rtol=1e-10),
    "inverse_factors": lambda a: xinv.inverse_factors(a)[:2],
    "eigenvectors": lambda a: xinv.eigenvectors(*with_eigenvalue(a)).vectors,
}


def as_tuple(result):
    return result if isinstance(result, tuple) else (result,)


def near_identity(dtype):
    return np.eye(3) + 0.2 * gallery.random(3, batch=2, dtype=dtype)
