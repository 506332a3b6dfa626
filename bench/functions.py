"""Every dense function at every order, to show that none falls off a cliff where the engine changes."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import xinv
from bench.cases import CASES, Case, matrices, singular
from bench.timing import Curve, close_to, readable, seconds

ORDERS = (*range(1, 42), 48, 49, 64, 128, 256, 512)
_BATCH_BYTES = 2 << 20
_ROUNDS = 3
_CHECKED_MEMBERS = 4
_CASES = [
    Case("`numpy.linalg.inv`, for scale", np.linalg.inv),
    Case("`numpy.linalg.pinv`, for scale", np.linalg.pinv, singular),
    *(case for case in CASES.values() if case.is_released),  # the others have suites of their own
]


def _check(case: Case, operands: tuple[Any, ...], result: Any) -> None:
    """The first members against array code."""
    with xinv.config(engine="portable"):
        expected = readable(case.function(*(x[:_CHECKED_MEMBERS] for x in operands)))
    actual = readable(result)[:_CHECKED_MEMBERS]
    both = ~(np.isnan(actual) | np.isnan(expected))
    may_refuse = "faddeev" in case.name.lower()
    if not (may_refuse or both.all()) or (both.any() and not close_to(expected[both], 1e-6)(actual[both])):
        raise AssertionError(f"{case.name} gave a wrong result at order {operands[0].shape[-1]}")


def functions() -> Iterator[Curve]:
    """Every function, in milliseconds for 2 MiB of float64 matrices"""
    given = {n: matrices(n, _BATCH_BYTES // (8 * n * n)) for n in ORDERS}
    for case in _CASES:
        calls = {}
        for n in (n for n in ORDERS if n <= case.up_to):
            operands = case.operands(given[n])
            calls[n] = partial(case.function, *operands)
            _check(case, operands, calls[n]())
        # Whole rounds over all orders, so that a slow spell of the machine does not look like a step.
        rounds = [[seconds(call) for call in calls.values()] for _ in range(_ROUNDS)]
        print(".", end="", file=sys.stderr, flush=True)
        yield Curve(case.name, dict(zip(calls, np.min(rounds, axis=0).tolist(), strict=True)))
