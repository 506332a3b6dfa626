"""The two promises, for anything that inverts or solves."""

import numpy as np

from xinv.testing import inverse_ratio, solve_ratio

from .oracle import SOUND, UNKNOWN
from .tally import FALSE_ALARM, REFUSED, UNDECIDED, WRONG

BOUND = 30


def is_answer(x):
    """For functions that have no ``ok``. Anything but all NaN claims to be an answer."""
    return ~np.isnan(x).all(axis=(1, 2))


def check_inverse(tally, function, batch, x, ok, verdict, promised=True):
    right = inverse_ratio(batch.a, x) < BOUND
    _record(tally, function, batch, ok, right, verdict, promised)
    tally.add(function, WRONG, batch, ~ok & is_answer(x))


def check_solution(tally, function, batch, x, verdict, promised=True):
    # A solution that underflows is rounded as well as it can be, but no such number has a small residual.
    tiny = batch.a.shape[-1] * np.finfo(x.dtype).tiny
    right = solve_ratio(batch.a, x, batch.b) < BOUND
    small = ~right & (abs(x).max(axis=(1, 2)) < tiny)
    residual = abs(batch.a[small].astype(complex) @ x[small] - batch.b[small])
    right[small] = residual.sum(axis=(1, 2)) < (abs(batch.a[small]) * (tiny * np.finfo(x.dtype).eps)).sum(axis=(1, 2))
    _record(tally, function, batch, is_answer(x), right, verdict, promised)


def _record(tally, function, batch, ok, right, verdict, promised):
    """A ``verdict`` of None says that the members are exactly singular, so that every answer is wrong."""
    tally.judge(function, batch, ok, right & (verdict is not None))
    tally.add(function, REFUSED, batch, ~ok)
    if promised and verdict is not None:
        tally.add(function, FALSE_ALARM, batch, ~ok & (verdict == SOUND))
        tally.add(function, UNDECIDED, batch, ~ok & (verdict == UNKNOWN))
