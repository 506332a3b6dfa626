"""xinv inside JAX programs, beside ``jax.numpy.linalg``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import xinv
from bench.timing import Check, Row, batch_length, close_to, inverts, race
from examples import kalman
from xinv.testing import gallery


def _row(
    case: str, target: float, ours: Any, theirs: Any, arrays: tuple[Any, ...], check: Check | None = None
) -> Row:
    arrays = tuple(map(jnp.asarray, arrays))

    def waiting(function: Any) -> Callable[[], Any]:
        compiled = jax.jit(function)
        return lambda: jax.block_until_ready(compiled(*arrays))

    calls = {"xinv": waiting(ours), "JAX": waiting(theirs)}
    return Row(case, race(calls, check or close_to(np.asarray(calls["JAX"]()))), target)


def pipelines() -> Iterator[Row]:
    """Under `jax.jit`, float64"""
    for n, target in ((2, 40), (3, 25), (4, 10), (8, 6)):
        a = gallery.random(n, batch=batch_length(n, "float64"))
        yield _row(
            f"`vmap(inv)`, 16 MiB, n = {n}", target, jax.vmap(xinv.inv), jnp.linalg.inv, (a,), inverts(a)
        )

    def compare(case: str, target: float, build: Callable[[Any], Any], *arrays: Any) -> Row:
        return _row(case, target, build(xinv), build(jnp.linalg), arrays)

    a = gallery.with_condition(3, 10.0, batch=batch_length(3, "float64"))
    yield compare(
        "`grad` of a sum of inverses, n = 3", 3, lambda linalg: jax.grad(lambda m: linalg.inv(m).sum()), a
    )
    yield compare(
        "1,000 steps of `scan`, 100 matrices each",
        1,
        lambda linalg: lambda m: jax.lax.scan(lambda c, _: (linalg.inv(c), None), m, length=1000)[0],
        a[:100],
    )
    yield compare(
        "the Kalman example, 2,000 tracks of 50 steps",
        1,
        lambda linalg: lambda *arrays: jnp.stack(kalman.slopes(linalg)(*arrays)),
        np.zeros(2000),
        kalman.simulate(2000, 50),
    )
