"""What the second look costs: batches with singular members or padding, over a sound batch in the same run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import xinv
from bench.cases import samples
from bench.timing import Ratios, batch_length, seconds

_ORDERS = (2, 3, 4, 8, 16, 32, 64, 128)
_ROUNDS = 7
# Each function gives a flag for the members that it found invertible.
_FUNCTIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "`inv_ex`": lambda a, b: xinv.inv_ex(a).ok,
    "`solve`": lambda a, b: ~np.isnan(xinv.solve(a, b, on_singular="nan")[:, 0, 0]),
    "`det`": lambda a, b: abs(xinv.det(a)) > 0,
}
# The share of members that are replaced, whether by zeros, and the bound.
_BATCHES = {"1% singular": (0.01, False, 1.5), "all singular": (1.0, False, 15.0), "half zero": (0.5, True, 1.5)}


def _singular(n: int, count: int, dtype: str) -> np.ndarray:
    """Exactly so, with entries that leave no zero pivot."""
    rng = np.random.default_rng(n)
    a = rng.integers(-1000, 1000, (min(count, 251), n, n))
    a[:, -1] = (rng.choice([-1, 1], (len(a), n - 1, 1)) * a[:, :-1]).sum(axis=1)
    return np.resize(a / 1024, (count, n, n)).astype(dtype)


def _ratios(name: str, n: int, dtype: str) -> dict[str, float]:
    count, function = batch_length(n, dtype), _FUNCTIONS[name]
    sound, _, b = samples(n, dtype).tiled(count)
    singular, place = _singular(n, count, dtype), np.random.default_rng(0).permutation(count) / count
    calls = {"sound": partial(function, sound, b)}
    for batch, (share, is_zero, _) in _BATCHES.items():
        calls[batch] = partial(function, np.where((place < share)[:, None, None], singular * (not is_zero), sound), b)
        found = calls[batch]()
        # The determinant of a singular matrix is rounding noise, and need not be zero.
        if not found[place >= share].all() or (found[place < share].any() and (is_zero or name != "`det`")):
            raise AssertionError(f"{name} gave a wrong verdict for {dtype} at order {n}")
    rounds = [[seconds(call) for call in calls.values()] for _ in range(_ROUNDS)]
    best = dict(zip(calls, map(min, zip(*rounds, strict=True)), strict=True))
    return {batch: best[batch] / best["sound"] for batch in _BATCHES}


def second_look() -> Iterator[Ratios]:
    """Time on 16 MiB with bad members, over that of a sound batch"""
    for name in _FUNCTIONS:
        for dtype in ("float32", "float64"):
            by_order = {n: _ratios(name, n, dtype) for n in _ORDERS}
            for batch, (_, _, bound) in _BATCHES.items():
                yield Ratios(f"{name}, {dtype}, {batch}", {n: found[batch] for n, found in by_order.items()}, bound)
