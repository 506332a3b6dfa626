"""The time of each dense function on 16 MiB, over that of the released commit in the same run.

Unless orders are named, each dtype has a few of its own, and the most used functions have many more.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bench import report
from bench.cases import CASES, DTYPES, agree, samples, selection_parser
from bench.timing import Ratios, batch_length
from bench.worker import TREE, Worker, worker

RELEASE = "5c19ee3"
_BOUND = 1.1
# Every function at every order would take hours, much of it for the release to compile.
_ORDERS = {"float32": (4, 16), "float64": (3, 8, 9, 32), "complex64": (2, 6), "complex128": (8, 12)}
_MOST_USED = ("inv_ex", "det", "solve")
_ORDERS_OF_THE_MOST_USED = (2, 3, 6, 8, 9, 20, 32, 128)
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 10
_CASE_SECONDS = 1.0


@contextmanager
def _released_tree() -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", RELEASE, "xinv"], cwd=TREE)
    with TemporaryDirectory(prefix="xinv-release-") as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def _rounds(workers: Sequence[Worker]) -> list[list[float]]:
    rounds: list[list[float]] = []
    while len(rounds) < _FEWEST_ROUNDS or (len(rounds) < _MOST_ROUNDS and sum(map(sum, rounds)) < _CASE_SECONDS):
        rounds.append([each.ask("best_seconds") for each in workers])
    return rounds


def _ratio(workers: Sequence[Worker], key: str, dtype: str, n: int) -> float:
    for each in workers:
        each.send("warm_up", key, samples(n, dtype), batch_length(n, dtype))
    if not agree(CASES[key], *[each.receive() for each in workers]):
        raise AssertionError(f"{key} differs from the release for {dtype} at order {n}")
    rounds = _rounds(workers)
    now, released = map(min, zip(*rounds, strict=True))
    if abs(now / released - 1) > (_BOUND - 1) / 2:
        # Noise only adds time, so more rounds bring both minima closer to the truth.
        now, released = map(min, zip(*rounds, *_rounds(workers), strict=True))
    times = f"{now * 1e3:.4g} ms over {released * 1e3:.4g} ms"
    missed = " missed" * (now / released > _BOUND)
    print(f"{key}, {dtype}, n = {n}: {times} = {now / released:.2f}×{missed}", file=sys.stderr, flush=True)
    return now / released


def regression(
    functions: Sequence[str] = (), dtypes: Sequence[str] = (), orders: Sequence[int] = ()
) -> Iterator[Ratios]:
    """Time on 16 MiB, over that of the release"""
    with _released_tree() as folder, worker() as current, worker(folder) as released:
        for key in (key for key in functions or CASES if CASES[key].is_released):
            case = CASES[key]
            for dtype in dtypes or DTYPES:
                wanted = orders or (_ORDERS_OF_THE_MOST_USED if key in _MOST_USED else _ORDERS[dtype])
                if ratios := {n: _ratio((current, released), key, dtype, n) for n in wanted if n <= case.up_to}:
                    yield Ratios(f"{case.name}, {dtype}", ratios, _BOUND)


def main() -> None:
    parser = selection_parser("bench.regression", __doc__)
    report.print_selection(parser, regression, f"xinv from {TREE}, over {RELEASE}")


if __name__ == "__main__":
    main()
