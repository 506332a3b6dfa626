"""What the tests of fused functions share."""

import re

import numpy as np

import xinv


@xinv.fuse("(n),(n,n),(m,n),(m,m),(m)->(n),(n,n)")
def update(x, p, h, r, z):
    """A Kalman filter's."""
    gain = xinv.solve(h @ p @ h.T + r, h @ p, assume_a="pos").T
    return x + gain @ (z - h @ x), p - gain @ h @ p


def kalman_operands(n, m, batch):
    """h and r are shared."""
    normal = np.random.default_rng(n).standard_normal
    root = normal((*batch, n, n))
    return normal((*batch, n)), root @ root.mT / n + np.eye(n), normal((m, n)), np.eye(m), normal((*batch, m))


def plain(fused, *arrays):
    """The results of the function itself, member by member."""
    results = np.vectorize(fused.__wrapped__, signature=re.sub(r"\b(\d)", r"d\1", fused.signature))(*arrays)
    return results if isinstance(results, tuple) else (results,)
