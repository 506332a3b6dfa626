"""``xinv.sparse``. The real matrices are read from the folder that ``XINV_MATRICES`` names."""

from __future__ import annotations

import os
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve

import xinv.sparse
from bench.timing import Check, Figure, Row, inverts, race
from xinv.testing import gallery

_REGULAR = (
    *("bcsstk01", "bcsstk02", "west0067", "arc130", "w156", "west0156", "mcca", "fs_183_1", "impcol_a"),
    *("west0479", "494_bus", "1138_bus", "rajat19", "adder_dcop_05"),
)


def _by_splu(a: Any, identity: np.ndarray) -> np.ndarray:
    return splu(a).solve(identity)


def structure() -> Iterator[Row]:
    """Inversion by structure, float64"""
    for both_sides, name in ((False, "one border"), (True, "both borders")):
        for order, arranged in (("C", np.ascontiguousarray), ("Fortran", np.asfortranarray)):
            a = arranged(gallery.bordered(250, 8, 8, both_sides=both_sides, shuffle=True))
            calls = {"xinv": partial(xinv.sparse.inv, a), "NumPy": partial(np.linalg.inv, a)}
            yield Row(f"250 blocks of 8, {name}, {order} order, with analysis", race(calls, inverts(a)), 8)
    a = gallery.random(1000) * (gallery.random(1000, seed=1) > 0)
    calls = {"xinv": partial(xinv.sparse.analyze(a).inv, a), "dense xinv": partial(xinv.inv, a)}
    yield Row("no structure, n = 1000", race(calls, inverts(a)), 1 / 1.2)
    if not (folder := os.environ.get("XINV_MATRICES")):
        print("XINV_MATRICES is not set, so the real matrices are left out", file=sys.stderr)
        return
    for name, target in (("rajat19", 2), ("adder_dcop_05", 2), ("west0479", 1), ("impcol_a", 1)):
        matrix = scipy.sparse.csc_array(scipy.io.mmread(Path(folder, f"{name}.mtx"), spmatrix=False))
        plan, a = xinv.sparse.analyze(matrix), matrix.toarray()
        peers = {"NumPy": partial(np.linalg.inv, a), "splu": partial(_by_splu, matrix, np.eye(len(a)))}
        for form, given in (("dense", a), ("sparse", matrix.tocsr())):
            yield Row(
                f"{name}, {form} in and out", race({"xinv": partial(plan.inv, given)} | peers, inverts(a)), target
            )


def _block_diagonal(n: int) -> Any:
    rng, blocks = np.random.default_rng(0), gallery.with_condition(4, 10.0, batch=n // 4)
    a = scipy.sparse.bsr_array((blocks, np.arange(n // 4), np.arange(n // 4 + 1))).tocsr()
    return a[rng.permutation(n)][:, rng.permutation(n)]


def _band(n: int, below: int, above: int) -> Any:
    rng, offsets = np.random.default_rng(0), range(-below, above + 1)
    diagonals = [rng.uniform(-1, 1, n - abs(k)) + (k == 0) * len(offsets) for k in offsets]
    return scipy.sparse.diags_array(diagonals, offsets=list(offsets))


def _triangle(n: int) -> Any:
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(1, n), 3)
    below = scipy.sparse.coo_array((rng.uniform(-1, 1, len(rows)), (rows, rng.integers(rows))), shape=(n, n))
    return below + 4 * scipy.sparse.eye_array(n)


def _grid(side: int, dimensions: int) -> Any:
    line = scipy.sparse.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(side, side))
    return reduce(scipy.sparse.kronsum, [line] * dimensions)


def _bordered(n: int) -> Any:
    right, below = np.random.default_rng(0).uniform(-1, 1, (2, n, 4))
    return scipy.sparse.block_array([[_block_diagonal(n), right], [below.T, n * np.eye(4)]])


def _systems() -> Iterator[tuple[str, Callable[[], Any]]]:
    for n in (10**3, 10**4, 10**6):
        for name, widths in (("bidiagonal", (0, 1)), ("tridiagonal", (1, 1)), ("band of 9", (4, 4))):
            yield f"{name}, n = {n:,}", partial(_band, n, *widths)
    for n in (1000, 3000):  # beyond that, spsolve fills in for minutes
        yield f"random triangle, n = {n:,}", partial(_triangle, n)
    for side, dimensions in ((10, 2), (30, 2), (100, 2), (300, 2), (10, 3), (20, 3)):
        yield f"grid of {' × '.join([str(side)] * dimensions)}", partial(_grid, side, dimensions)
    for n in (10**3, 10**4, 10**5):
        yield f"shuffled blocks of 4, n = {n:,}", partial(_block_diagonal, n)
    for n in (10**3, 10**4):
        yield f"the same with a border of 4, n = {n:,}", partial(_bordered, n)
    if folder := os.environ.get("XINV_MATRICES"):
        for name in _REGULAR:
            yield name, partial(scipy.io.mmread, Path(folder, f"{name}.mtx"), spmatrix=False)


def _solves(a: Any, b: np.ndarray) -> Check:
    allowed = 30 * np.finfo(float).eps / 2 * abs(a).sum(axis=0).max()
    return lambda x: bool(abs(b - a @ x).sum() < allowed * abs(x).sum())


def _analyze_and_solve(a: Any, b: np.ndarray) -> np.ndarray:
    return xinv.sparse.analyze(a).solve(a, b)


def sparse_solve() -> Iterator[Row]:
    """One sparse system, with the plan made beforehand"""
    for name, make in _systems():
        matrix = make()
        for a in (scipy.sparse.csr_array(matrix), scipy.sparse.csc_array(matrix)):
            b = np.ones(a.shape[0], a.dtype)
            calls = {
                "xinv": partial(xinv.sparse.analyze(a).solve, a, b),
                "spsolve": partial(spsolve, a, b),
                "with analysis": partial(_analyze_and_solve, a, b),
            }
            seconds = race(calls, _solves(a, b))
            whole = seconds.pop("with analysis")
            yield Row(f"{name}, {a.format.upper()}", seconds, 0.7, {"with analysis": whole})


def huge() -> Iterator[Figure]:
    """A shuffled block-diagonal sparse matrix with blocks of 4, analysis included"""
    seconds = []
    for n in (10**5, 10**6):
        a = _block_diagonal(n)
        tracemalloc.start()
        x = xinv.sparse.inv(a)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert abs(a @ x - scipy.sparse.eye_array(n)).max() < 1e-13
        seconds.append(race({"xinv": lambda a=a: xinv.sparse.inv(a).data}, partial(np.array_equal, x.data))["xinv"])
    yield Figure("time at order 1,000,000", seconds[1], "s")
    yield Figure("that time over the time at order 100,000", seconds[1] / seconds[0], "×", 15)
    yield Figure("peak memory at order 1,000,000", peak / 2**30, "GiB", 2)
