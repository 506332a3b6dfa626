"""First calls, memory and scaling. Each first call is timed in a fresh process, with no cache."""

from __future__ import annotations

import os
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import xinv
from bench.timing import Figure, batch_length, inverts, race
from xinv.testing import gallery

_FIRST_CALL = """
import time, numpy as np, xinv
a = np.tile(np.eye({n}, dtype="{dtype}"), (10, 1, 1))
start = time.perf_counter()
x = xinv.{function}(a)
print(time.perf_counter() - start)
assert (x == a).all()
"""


def _first_call(function: str, n: int, dtype: str) -> float:
    code = _FIRST_CALL.format(function=function, n=n, dtype=dtype)
    environment = os.environ | {"XINV_CACHE": "0"}
    return sorted(float(subprocess.check_output([sys.executable, "-c", code], env=environment)) for _ in range(3))[1]


def costs() -> Iterator[Figure]:
    """First calls, memory and scaling"""
    for dtype, n, bound in (
        *(("float64", n, bound) for n, bound in ((2, 0.5), (4, 0.5), (8, 2), (32, 0.5))),
        *(("complex128", n, bound) for n, bound in ((4, 0.5), (8, 2), (32, 0.5))),
    ):
        yield Figure(f"first `inv`, {dtype}, n = {n}", _first_call("inv", n, dtype), "s", bound)
    for function in ("pinv", "adjugate"):
        yield Figure(f"first `{function}`, float64, n = 8", _first_call(function, 8, "float64"), "s")
    for n in (3, 32):
        seconds = []
        for factor in (1, 10):
            a = gallery.random(n, batch=factor * batch_length(n, "float64"))
            seconds.append(race({"xinv": partial(xinv.inv_ex, a)}, inverts(a))["xinv"])
        yield Figure(f"time for 160 MiB over that for 16 MiB, n = {n}", seconds[1] / seconds[0], "×")
        tracemalloc.start()
        size = sum(field.nbytes for field in xinv.inv_ex(a))
        yield Figure(
            f"peak memory over the result, 160 MiB, n = {n}", tracemalloc.get_traced_memory()[1] / size, "×", 1.1
        )
        tracemalloc.stop()
