"""What a short program waits for: many orders, and one matrix of each."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from statistics import median
from tempfile import TemporaryDirectory

from bench import report
from bench.timing import Figure, seconds
from bench.worker import TREE

_LARGEST_ORDER = 30
_ROUNDS = 3
# With A = L Lᵀ the determinant is known, and the condition number is below 100.
_PROGRAM = """
import numpy as np, xinv
for n in range(1, {largest} + 1):
    identity, entries = np.eye(n), np.cos(np.arange(n * n) ** 2).reshape(n, n)
    lower = 1.5 * identity + np.tril(entries) / (n + 1)
    a, b, det = lower @ lower.T, entries[0], lower.diagonal().prod() ** 2
    sign, logabsdet = xinv.slogdet(a)
    errors = [
        a @ xinv.inv(a) - identity,
        a @ xinv.solve(a, b) - b,
        xinv.det(a) / det - 1,
        sign * np.exp(logabsdet) / det - 1,
        a @ xinv.pinv(a) - identity,
    ]
    if not all(np.abs(error).max() < 1e-12 for error in errors):
        raise SystemExit(f"a wrong result at order {{n}}")
"""


def _process_seconds(code: str, cache: str, bytecode: str) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "XINV_CACHE"}
    # An installed package has its bytecode, even where a checkout may not write any.
    environment |= {"XINV_CACHE_DIR": cache, "PYTHONPATH": str(TREE)}
    environment |= {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
    return seconds(partial(subprocess.run, [sys.executable, "-P", "-c", code], env=environment, check=True))


def startup() -> Iterator[Figure]:
    """A new process that calls `inv`, `solve`, `det`, `slogdet` and `pinv` at each order from 1 to 30"""
    program, rounds = _PROGRAM.format(largest=_LARGEST_ORDER), []
    with TemporaryDirectory(prefix="xinv-bytecode-") as bytecode:
        _process_seconds("import numpy, xinv, llvmlite.binding", bytecode, bytecode)
        for _ in range(_ROUNDS):
            with TemporaryDirectory(prefix="xinv-cache-") as cache:
                rounds.append([_process_seconds(code, cache, bytecode) for code in (program, program, "import numpy")])
            print("empty {:.2f} s, warm {:.2f} s, NumPy alone {:.2f} s".format(*rounds[-1]), file=sys.stderr)
    empty, warm, numpy_alone = map(median, zip(*rounds, strict=True))
    yield Figure("empty cache, the whole process", empty, "s", 4)
    yield Figure("warm cache, beyond importing NumPy", warm - numpy_alone, "s", 0.5)


if __name__ == "__main__":
    print(f"xinv from {TREE}", file=sys.stderr)
    print(report.table(list(startup())))
