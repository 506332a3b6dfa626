"""One NumPy matrix, balanced. A small solve has time for only about a hundred array operations, so this is
``Checker``'s balancing and residual in as few of them as possible."""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import numpy as np

from xinv._methods.verdict import PLAIN_SUMS_UP_TO
from xinv.sparse._products import Part


@cache
def _format(dtype: np.dtype) -> tuple[np.dtype, Any, Any, Any, Any]:
    """The integers of the same width; in those the exponent field, and the bits of one and of the least normal
    number; and that number. Arrays without axes are the operands that NumPy takes soonest."""
    integer, tiny = np.dtype(f"i{dtype.itemsize}"), np.finfo(dtype).tiny
    field, one, step = (np.array(x, dtype).view(integer) for x in (np.inf, 1, tiny))
    return integer, field, one, step, np.array(tiny)


def _leading_bits(n: int, groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The largest size in each group, rounded down to a normal power of two. Sizes sort as their bits do."""
    integer, field, _, step, _ = _format(sizes.dtype)
    largest = np.zeros(n, integer)
    np.maximum.at(largest, groups, sizes.view(integer))
    largest &= field
    return np.maximum(largest, step, out=largest)


class Balanced:
    """``entries`` are the matrix's, times their ``rows`` and ``columns``, in the order of ``whole``."""

    def __init__(self, whole: Part, values: np.ndarray) -> None:
        self.whole, self._values = whole, whole.own(values)
        n, i, j, values = whole.shape[0], whole.rows, whole.columns, self._values
        moduli = np.abs(values)
        sizes = np.maximum(np.abs(values.real), np.abs(values.imag)) if values.dtype.kind == "c" else moduli
        real = sizes.dtype
        _, field, one, _, tiny = _format(real)

        bits = _leading_bits(n, j, sizes)
        lift = ((((bits[bits.argmax()] - bits) >> 1) + one) & field).view(real)
        sizes = sizes * lift[j]
        self.rows = np.maximum(np.reciprocal(_leading_bits(n, i, sizes).view(real)), tiny)
        row_factors = self.rows[i]
        sizes *= row_factors
        self.columns = lift / np.minimum(_leading_bits(n, j, sizes), one).view(real)

        self.entries = values * row_factors
        self.entries *= self.columns[j]
        self.norm = real.type(largest(np.bincount(j, moduli)))
        self.balanced_norm = real.type(largest(np.bincount(j, np.abs(self.entries))))

    @cached_property
    def matrix(self) -> Any:
        return self.whole.holding(self._values)

    def residual(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """``b − A x`` for vectors, as accurate as ``is_solved`` takes it to be."""
        residual = b - self.matrix @ x
        if self.whole.longest_row > PLAIN_SUMS_UP_TO:
            rows, entries, columns, starts, lengths = self.whole.long_rows
            terms = self.entries[entries] * (x / self.columns)[columns]
            residual[rows] = b[rows] - _accurate_sums(terms, starts, lengths) / self.rows[rows]
        return residual


def largest(x: np.ndarray) -> Any:
    """``x.max()``, NaN included, with a third of its overhead."""
    return x[x.argmax()]


def _accurate_sums(terms: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Rounded to the last place of a number beyond their total size, terms add up exactly. Little is left over."""
    terms = terms.astype(np.promote_types(terms.dtype, float), copy=False)
    beyond = np.add.reduceat(np.abs(terms), starts) * (4 + 4j if terms.dtype.kind == "c" else 4)
    shifter = beyond.repeat(lengths)
    high = (terms + shifter) - shifter
    return np.add.reduceat(high, starts) + np.add.reduceat(terms - high, starts)
