"""Factorisations of one matrix, in place, in LAPACK's conventions. Those that can fail return `info`."""

import numpy as np

from simulated_gpu.libraries.vendor import LOWER


def first_zero_pivot(lu):
    zeros = np.flatnonzero(lu.diagonal() == 0)
    return zeros[0] + 1 if zeros.size else 0


def lu(call, a, pivots):
    a[...], from_zero, info = call.lapack("getrf")(a)
    pivots[:] = from_zero + 1
    return info


def solve_lu(call, operation, lu, pivots, b):
    if not ((pivots >= 1) & (pivots <= len(lu))).all():
        raise ValueError(f"{pivots} are not the pivots of a factorisation")
    b[...] = call.lapack("getrs")(lu, pivots - 1, b, trans=operation)[0]


def cholesky(call, fill, a):
    a[...], info = call.lapack("potrf")(a, lower=fill == LOWER, clean=False)
    return info


def solve_cholesky(call, fill, factor, b):
    b[...] = call.lapack("potrs")(factor, b, lower=fill == LOWER)[0]


def svd(a, full):
    """U, S, Vᴴ and `info`. Where LAPACK would refuse the entries, the device gives NaNs."""
    if np.isfinite(a).all():
        return *np.linalg.svd(a, full_matrices=full), 0
    return np.nan, np.nan, np.nan, 1


def eigh(fill, a, values, with_vectors):
    finite = np.isfinite(np.tril(a) if fill == LOWER else np.triu(a)).all()
    values[:], vectors = np.linalg.eigh(a, "L" if fill == LOWER else "U") if finite else (np.nan, np.nan)
    if with_vectors:
        a[...] = vectors
    return int(not finite)
