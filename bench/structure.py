"""``xinv.sparse``. The real matrices are read from the folder that ``XINV_MATRICES`` names."""

from __future__ import annotations

import os
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import splu

import xinv.sparse
from bench.timing import Figure, Row, inverts, race
from xinv.testing import gallery


def _by_splu(a: Any, identity: np.ndarray) -> np.ndarray:
    return splu(a).solve(identity)


def structure() -> Iterator[Row]:
    """Inversion by structure, float64"""
    for both_sides, name, target in ((False, "one border", 8), (True, "both borders", 5)):
        a = gallery.bordered(250, 8, 8, both_sides=both_sides, shuffle=True)
        calls = {"xinv": partial(xinv.sparse.inv, a), "NumPy": partial(np.linalg.inv, a)}
        yield Row(f"250 blocks of 8, {name}, with analysis", race(calls, inverts(a)), target)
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
