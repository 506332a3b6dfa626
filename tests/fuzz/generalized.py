"""Generalized inverses and the null projector, by their definitions and LAPACK's singular values.

An identity may be off by 30 n u times the norms of its factors, which also covers the default cutoff of 2 n u.
"""

import numpy as np

import xinv

from .measures import near_one, tolerance, wide
from .promises import is_answer
from .units import shifted

IDENTITIES = {
    "moore-penrose": ["AXA = A", "XAX = X", "AX Hermitian", "XA Hermitian"],
    "reflexive": ["AXA = A", "XAX = X"],
    "annihilation": ["AXA = A"],
    "faddeev": ["AXA = A", "AX = XA"],
    "group": ["AXA = A", "XAX = X", "AX = XA"],
    "drazin": ["XAX = X", "AX = XA", "AⁿAX = Aⁿ"],
}


def _size(a):
    return np.linalg.norm(a, axis=(1, 2))


def _satisfies(kind, given, x):
    (a, exponent), n = near_one(given), given.shape[-1]
    x = shifted(x, exponent)
    ax, xa = a @ x, x @ a
    power = np.linalg.matrix_power(a / np.maximum(np.linalg.norm(a, 2, axis=(1, 2), keepdims=True), 0.5), n)
    errors = {
        "AXA = A": (ax @ a - a, _size(a)),
        "XAX = X": (xa @ x - x, _size(x)),
        "AX Hermitian": (ax - ax.conj().mT, 1),
        "XA Hermitian": (xa - xa.conj().mT, 1),
        "AX = XA": (ax - xa, 1),
        "AⁿAX = Aⁿ": (power @ ax - power, n),
    }
    allowed = tolerance(given) * np.fmax(_size(a) * _size(x), 1)
    return np.all([_size(errors[name][0]) <= allowed * errors[name][1] for name in IDENTITIES[kind]], axis=0)


def _rank_fits(a, rank):
    """A singular value within a factor of three of the cutoff may fall on either side."""
    values = np.linalg.svd(near_one(a)[0], compute_uv=False)
    cutoff = values[:, :1] * a.shape[-1] * np.finfo(a.dtype).eps
    return ((values > 3 * cutoff).sum(axis=1) <= rank) & (rank <= (values > cutoff / 3).sum(axis=1))


def _check_kind(tally, batch, kind):
    x, rank, ok = xinv.ginv(batch.a, kind=kind)
    tally.judge(f"ginv {kind}", batch, ok, _satisfies(kind, batch.a, x) & _rank_fits(batch.a, rank))


def pseudoinverse(tally, batch, rng, singular):
    x = xinv.pinv(batch.a)
    tally.judge("pinv", batch, is_answer(x), _satisfies("moore-penrose", batch.a, x))
    for kind in ("moore-penrose", "reflexive"):
        _check_kind(tally, batch, kind)


def other_kinds(tally, batch, rng, singular):
    for kind in ("annihilation", "faddeev", "group", "drazin"):
        _check_kind(tally, batch, kind)


def null_projector(tally, batch, rng, singular):
    p, rank = xinv.null_projector(batch.a)
    p, a, n = wide(p), near_one(batch.a)[0], batch.a.shape[-1]
    errors = _size(p @ p - p), _size(p - p.conj().mT), abs(np.trace(p, axis1=1, axis2=2) - (n - rank)) / np.sqrt(n)
    right = (np.max(errors, axis=0) <= tolerance(batch.a)) & (_size(a @ p) <= tolerance(batch.a) * _size(a))
    tally.judge("null_projector", batch, np.ones(len(a), bool), right & _rank_fits(batch.a, rank))
