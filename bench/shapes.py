"""The calls that programs make: many right sides, a shared matrix, one small matrix, views, and results in place."""

from __future__ import annotations

import timeit
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from statistics import median
from typing import Any

import jax
import numpy as np
import scipy.linalg
import torch

import xinv
from bench.memory import beyond_result
from bench.timing import Call, Check, Ratios, Row, batch_length, close_to, inverts, race, readable
from xinv.testing import gallery

DTYPES = ("float64", "float32")
SCALES = (1, 10)
_FUNCTIONS = ("inv", "solve", "det", "slogdet")
_VIEWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "transposed": lambda a: a.mT.copy().mT,
    "sliced": lambda a: np.pad(a, ((0, 0), (0, 1), (0, 1)))[:, :-1, :-1],
    "stored as (n, n, N)": lambda a: np.moveaxis(np.moveaxis(a, 0, -1).copy(), -1, 0),
}


def _system(n: int, shape: tuple[int, ...], dtype: str) -> tuple[np.ndarray, np.ndarray]:
    return gallery.with_condition(n, 100.0, dtype=dtype), np.random.default_rng(0).standard_normal(shape).astype(dtype)


def _solves(a: np.ndarray, b: np.ndarray, limit: float) -> Check:
    """Whether the backward error of every column is within this many rounding errors."""
    wide, scale = a.astype(float), np.linalg.norm(a, 1) * np.finfo(a.dtype).eps / 2
    return lambda x: bool((abs(b - wide @ x).sum(axis=0) < limit * scale * abs(x).sum(axis=0)).all())


def _ready(function: Callable[..., Any], *arrays: np.ndarray) -> Call:
    on_device = tuple(map(jax.numpy.asarray, arrays))
    return lambda: function(*on_device).block_until_ready()


def _solvers(a: np.ndarray, b: np.ndarray) -> dict[str, Call]:
    return {
        "NumPy": partial(np.linalg.solve, a, b),
        "SciPy": lambda: scipy.linalg.lu_solve(scipy.linalg.lu_factor(a), b, check_finite=False),
        "PyTorch": partial(torch.linalg.solve, torch.from_numpy(a), torch.from_numpy(b)),
        "JAX": _ready(jax.jit(jax.numpy.linalg.solve), a, b),
    }


def _columns(n: int, k: int, dtype: str, target: float) -> Row:
    a, b = _system(n, (n, k), dtype)
    calls: dict[str, Call] = {"xinv": partial(xinv.solve, a, b), **_solvers(a, b)}
    checks = dict.fromkeys(calls, _solves(a, b, 30 * n)) | {"xinv": _solves(a, b, 30)}
    case = f"{dtype}, one {n} × {n}, {k:,} columns"
    return Row(case, race(calls, checks), target, extra_bytes={"xinv": beyond_result(calls["xinv"])})


def _vectors(n: int, count: int, dtype: str) -> Row:
    """The peers get the vectors as the columns of one matrix, which is their fastest way."""
    a, b = _system(n, (count, n), dtype)
    calls: dict[str, Call] = {"xinv": partial(xinv.solve, a, b[..., None]), **_solvers(a, b.T)}
    check = _solves(a, b.T, 30)
    checks = dict.fromkeys(calls, _solves(a, b.T, 30 * n)) | {"xinv": lambda x: check(x[..., 0].T)}
    case = f"{dtype}, one {n} × {n}, a batch of {count:,} vectors"
    return Row(case, race(calls, checks), 1, extra_bytes={"xinv": beyond_result(calls["xinv"])})


def _mapped(n: int, count: int, dtype: str) -> Row:
    a, b = _system(n, (count, n), dtype)
    solvers = {"xinv": xinv.solve, "JAX": jax.numpy.linalg.solve}
    programs = {name: jax.jit(jax.vmap(f, (None, 0))).lower(a, b).compile() for name, f in solvers.items()}
    ours, theirs = _solves(a, b.T, 30), _solves(a, b.T, 30 * n)
    checks = {"xinv": lambda x: ours(x.T), "JAX": lambda x: theirs(x.T)}
    times = race({name: _ready(program, a, b) for name, program in programs.items()}, checks)
    analyses: dict[str, Any] = {name: program.memory_analysis() for name, program in programs.items()}
    extra = {name: analysis.temp_size_in_bytes for name, analysis in analyses.items()}
    return Row(f"{dtype}, one {n} × {n}, `vmap` over {count:,} vectors", times, 0.9, extra_bytes=extra)


def right_sides(dtypes: Sequence[str] = DTYPES, scales: Sequence[int] = SCALES) -> Iterator[Row]:
    """`solve` with many right sides"""
    for dtype, scale in product(dtypes, scales):
        for n, k, target in ((3, 200_000, 1.5), (64, 20_000, 1), (500, 2_000, 0.9)):
            yield _columns(n, k * scale, dtype, target)
        yield _vectors(64, 20_000 * scale, dtype)
        yield _mapped(64, 20_000 * scale, dtype)
        yield _mapped(512, 2_000 * scale, dtype)


def _single_calls(name: str, n: int, dtype: str, batch: Any = ()) -> dict[str, Call]:
    a = gallery.with_condition(n, 9.0, batch=batch, dtype=dtype) * 3
    operands = (a, np.ones(n, dtype))[: 1 + (name == "solve")]
    return {
        label: partial(getattr(linalg, name), *operands) for label, linalg in (("xinv", xinv), ("NumPy", np.linalg))
    }


def every_order() -> Iterator[Ratios]:
    """The time for one matrix over NumPy's, at every order from 2 to 64"""
    for dtype, name in product(DTYPES, _FUNCTIONS):
        ratios = {}
        for n in range(2, 65):
            calls = _single_calls(name, n, dtype)
            rounds = [[timeit.timeit(call, number=50) for call in calls.values()] for _ in range(15)]
            np.testing.assert_allclose(calls["xinv"](), calls["NumPy"](), rtol=1e-4, atol=1e-4)
            ratios[n] = median(ours / theirs for ours, theirs in rounds)
        yield Ratios(f"`{name}`, {dtype}", ratios, 1)


def few(dtypes: Sequence[str] = DTYPES, scales: Sequence[int] = SCALES) -> Iterator[Row]:
    """One 3 × 3 matrix, and ten"""
    for dtype, scale, name in product(dtypes, scales, _FUNCTIONS):
        calls = _single_calls(name, 3, dtype, scale if scale > 1 else ())
        times = race(calls, close_to(readable(calls["NumPy"]()), 1e-4), loops=200)
        extra = {"xinv": beyond_result(calls["xinv"])}
        yield Row(f"`{name}`, {dtype}, {scale} of order 3", times, 1, extra_bytes=extra)


def views(
    dtypes: Sequence[str] = DTYPES, scales: Sequence[int] = SCALES, orders: Sequence[int] = (3, 8, 64)
) -> Iterator[Row]:
    """`inv` of views and of half precision, beside its own time on contiguous input"""
    for dtype, scale, n in product(dtypes, scales, orders):
        a = gallery.random(n, batch=scale * batch_length(n, dtype), dtype=dtype)
        if dtype == "float32":
            a = (a + 4 * n * np.eye(n, dtype=dtype)).astype("float16").astype(dtype)
        invert = partial(xinv.inv, on_singular="nan")
        expected, check = invert(a), inverts(a)
        assert check(expected)
        makers = _VIEWS | ({"as float16": lambda a: a.astype("float16")} if dtype == "float32" else {})
        for name, make in makers.items():
            view = make(a)
            calls: dict[str, Call] = {"xinv": partial(invert, view), "contiguous": partial(invert, a)}
            checks = {"xinv": close_to(expected.astype(view.dtype), 0), "contiguous": close_to(expected, 0)}
            times, extra = race(calls, checks), beyond_result(calls["xinv"])
            yield Row(f"{dtype}, n = {n}, {16 * scale} MiB, {name}", times, 1 / 1.5, extra_bytes={"xinv": extra})


def in_place(dtypes: Sequence[str] = DTYPES, scales: Sequence[int] = SCALES) -> Iterator[Row]:
    """`inv` with `out=`, beside `np.copyto`"""
    for dtype, scale, n in product(dtypes, scales, (2, 3, 4)):
        a = gallery.random(n, batch=scale * batch_length(n, dtype), dtype=dtype)
        out = np.empty_like(a)

        def copy(a: np.ndarray = a, out: np.ndarray = out) -> np.ndarray:
            np.copyto(out, a)
            return out

        calls: dict[str, Call] = {"xinv": partial(xinv.inv, a, on_singular="nan", out=out), "`np.copyto`": copy}
        times = race(calls, {"xinv": inverts(a), "`np.copyto`": close_to(a, 0)})
        extra = beyond_result(calls["xinv"], is_allocated=False)
        yield Row(f"{dtype}, n = {n}, {16 * scale} MiB, `out=`", times, 1 / 1.2, extra_bytes={"xinv": extra})
