"""What the checks of identities share."""

import numpy as np

from .promises import BOUND
from .units import shifted


def tolerance(a):
    """30 n u, the relative backward error that the promise allows an inverse."""
    return BOUND * a.shape[-1] * float(np.finfo(a.dtype).eps) / 2


def wide(a):
    return a.astype(np.promote_types(a.dtype, "float64"))


def norm(a):
    return abs(a).sum(axis=1).max(axis=1)


def near_one(a):
    """``a / 2**exponent`` in double precision, and the exponent."""
    exponent = np.frexp(np.maximum(abs(a.real), abs(a.imag)).max(axis=(1, 2), keepdims=True))[1]
    return shifted(a, -exponent), exponent
