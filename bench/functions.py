"""Every dense function at every order, to show that none falls off a cliff where the engine changes."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import xinv
from bench.timing import Call, Curve, close_to, readable
from xinv.testing import gallery

ORDERS = (*range(1, 42), 48, 49, 64, 128, 256, 512)
_BATCH_BYTES = 2 << 20
_ROUNDS = 3
_CHECKED_MEMBERS = 4
_SQUARE_KINDS: Any = ("annihilation", "faddeev", "group", "drazin")


class Matrices(NamedTuple):
    regular: np.ndarray
    singular: np.ndarray
    column: np.ndarray


class Case(NamedTuple):
    name: str
    function: Callable[..., Any]
    operands: Callable[[Matrices], tuple[Any, ...]] = lambda m: (m.regular,)
    up_to: int = 512  # beyond this order, a call or its check would take minutes


def _singular(m: Matrices) -> tuple[np.ndarray]:
    return (m.singular,)


def _replace_first(replace: Callable[..., Any], x: np.ndarray, vector: np.ndarray) -> Any:
    return replace(x, 0, vector)


_CASES = [
    Case("`numpy.linalg.inv`, for scale", np.linalg.inv),
    Case("`numpy.linalg.pinv`, for scale", np.linalg.pinv, _singular),
    Case("`inv_ex`", xinv.inv_ex),
    Case("`inv_ex`, splitting", partial(xinv.inv_ex, method="splitting")),
    Case("`inv_ex`, annihilation", partial(xinv.inv_ex, method="annihilation")),
    Case("`inv_ex`, Faddeev", partial(xinv.inv_ex, method="faddeev"), up_to=128),
    Case("`inverse_factors`", xinv.inverse_factors),
    Case("`det`", xinv.det),
    Case("`slogdet`", xinv.slogdet),
    Case("`solve`", xinv.solve, lambda m: (m.regular, m.column)),
    Case("`update`", xinv.update, lambda m: (m.regular, m.column, m.column.mT.copy())),
    Case("`replace_column`", partial(_replace_first, xinv.replace_column), lambda m: (m.regular, m.column[..., 0])),
    Case("`replace_row`", partial(_replace_first, xinv.replace_row), lambda m: (m.regular, m.column[..., 0])),
    Case("`pinv`, full rank", xinv.pinv),
    Case("`pinv`, rank n − 1", xinv.pinv, _singular),
    Case("`null_projector`", xinv.null_projector, _singular),
    *(Case(f"`ginv`, {kind}", partial(xinv.ginv, kind=kind), _singular, 128) for kind in _SQUARE_KINDS),
    Case("`charpoly`", xinv.charpoly),
    Case("`adjugate`, full rank", xinv.adjugate),
    Case("`adjugate`, rank n − 1", xinv.adjugate, _singular),
    # Its result is n times as large as its input, so it gets as many bytes of results.
    Case("`resolvent_coefficients`", xinv.resolvent_coefficients, lambda m: (m.regular[:: m.regular.shape[-1]],), 64),
    Case("`eigenvectors`, one each", xinv.eigenvectors, lambda m: (m.singular, 0 * m.column[..., 0, :])),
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


def _seconds(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _matrices(n: int) -> Matrices:
    count = _BATCH_BYTES // (8 * n * n)
    # Singular values around 1 keep determinants in range at every order.
    singular = gallery.with_rank(n, n - 1, batch=count)
    return Matrices(gallery.with_condition(n, 9.0, batch=count) * 3, singular, gallery.random((n, 1), batch=count) / 64)


def functions() -> Iterator[Curve]:
    """Every function, in milliseconds for 2 MiB of float64 matrices"""
    matrices = {n: _matrices(n) for n in ORDERS}
    for case in _CASES:
        calls = {}
        for n in (n for n in ORDERS if n <= case.up_to):
            operands = tuple(map(np.ascontiguousarray, case.operands(matrices[n])))
            calls[n] = partial(case.function, *operands)
            _check(case, operands, calls[n]())
        # Whole rounds over all orders, so that a slow spell of the machine does not look like a step.
        rounds = [[_seconds(call) for call in calls.values()] for _ in range(_ROUNDS)]
        print(".", end="", file=sys.stderr, flush=True)
        yield Curve(case.name, dict(zip(calls, np.min(rounds, axis=0).tolist(), strict=True)))
