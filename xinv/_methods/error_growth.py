"""How far a formula amplifies rounding errors, in O(n²): no product of two matrices is ever formed.

An estimate is written as a ``Formula``: a tuple is a product, a list is a sum, and an array stands for the
magnitudes of its entries. The empty product is the identity.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

from xinv._contract import Array, Toolkit
from xinv._methods.arrays import magnitude

Formula: TypeAlias = Any
IDENTITY: Formula = ()


def growth(tk: Toolkit, errors: Formula, result: Array, long_sums: bool) -> Array:
    """The worst error of any row or column of ``result``, relative to its size, in machine epsilons.

    ``errors`` is in roundings, of half an epsilon each. The growth is infinite if the result is not finite.
    """
    xp, ratios = tk.xp, []
    for axis in (-1, -2):
        error, size = (_times(tk, formula, None, axis, long_sums) for formula in (errors, result))
        ratios.append(xp.where(size < math.inf, error / size, math.inf))
    finite = xp.sum(ratios[0] + ratios[1], axis=-1) < math.inf
    return xp.where(finite, 0.5 * tk.fast_max(tk.fast_maximum(*ratios), axis=-1), math.inf)


def _times(tk: Toolkit, formula: Formula, vector: Array, axis: int, long_sums: bool) -> Array:
    """The formula times a vector, from the right or with ``axis=-2`` from the left. None stands for ones."""
    xp = tk.xp
    if isinstance(formula, tuple):
        for factor in reversed(formula) if axis == -1 else formula:
            vector = _times(tk, factor, vector, axis, long_sums)
        return vector
    if isinstance(formula, list):
        first, *rest = (_times(tk, term, vector, axis, long_sums) for term in formula)
        return sum(rest, 1.0 if first is None else first)
    terms = magnitude(tk, formula)
    if vector is not None:
        terms = terms * (vector[..., None, :] if axis == -1 else vector[..., :, None])
    total = xp.sum(terms, axis=axis)
    # Errors of random sign add as squares. This is never less than that, and forms no square that could overflow.
    return xp.sqrt(total) * xp.sqrt(tk.fast_max(terms, axis=axis)) if long_sums else total
