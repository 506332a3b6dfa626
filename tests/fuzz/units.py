"""Scalings of rows and columns by powers of two, in which a matrix is easier to judge."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

# The exponent that stands for a zero.
_ABSENT = -(1 << 20)


class Units(NamedTuple):
    """Exponents of two, which leave ρ as it is."""

    rows: np.ndarray
    columns: np.ndarray

    def only(self, which):
        return Units(self.rows[which], self.columns[which])


def shifted(a, exponents):
    result = np.empty(a.shape, np.promote_types(a.dtype, "float64"))
    result.real = np.ldexp(a.real, exponents, dtype=float)
    if np.iscomplexobj(a):
        result.imag = np.ldexp(a.imag, exponents, dtype=float)
    return result


def scaled(a, units):
    return shifted(a, units.rows + units.columns)


def _exponents(a):
    return np.where(a == 0, _ABSENT, np.frexp(np.maximum(abs(a.real), abs(a.imag)))[1])


def equilibrated(a, columns=None):
    """Units that bring each row near 1, after the given columns or else before each column."""
    exponents = _exponents(a)
    rows = -(exponents if columns is None else exponents + columns).max(axis=2, keepdims=True)
    return Units(rows, -(exponents + rows).max(axis=1, keepdims=True) if columns is None else columns)


def matched(a):
    """Units in which the largest product of n entries, one from each row and column, has the largest entries.

    The columns are then about the sizes of the rows of the inverse, also along a chain that equilibrating misses.
    """
    sizes = np.where(a == 0, _ABSENT, np.log2(abs(a), dtype=float))
    rows = np.array([scipy.optimize.linear_sum_assignment(member.T, maximize=True)[1] for member in sizes])
    sizes = np.take_along_axis(sizes, rows[:, :, None], axis=1)
    columns = -np.diagonal(sizes, axis1=1, axis2=2)
    gains = sizes + columns[:, :, None]
    for _ in range(a.shape[-1]):
        before, columns = columns, (gains + columns[:, None, :]).max(axis=2)
        if (columns < before + 1e-6).all():
            break
    return equilibrated(a, np.rint(columns[:, None, :]).astype(np.intc))
