"""How long the first call of each dense function spends compiling.

Unless dtypes are named, they take turns over the orders, and a large batch is also tried at every order in
complex128, which takes the most code.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence

from bench import report
from bench.cases import CASES, DTYPES, samples, selection_parser
from bench.timing import Figure, batch_length
from bench.worker import TREE, worker

ORDERS = (2, 4, 5, 6, 7, 8, 9, 16, 24, 32, 64)
BATCHES = ("one", "large")
_MEBIBYTES = 4
_BOUND = 2.0
_MOST_TRIES = 3


def _trials(dtypes: Sequence[str], orders: Sequence[int], batches: Sequence[str]) -> Iterator[tuple[int, str, str]]:
    for i, n in enumerate(orders):
        for batch in batches:
            in_turn = (DTYPES[i % 4],) if batch == "one" else (DTYPES[i % 3], "complex128")
            yield from ((n, dtype, batch) for dtype in dtypes or in_turn)


def compiling(
    functions: Sequence[str] = (),
    dtypes: Sequence[str] = (),
    orders: Sequence[int] = (),
    batches: Sequence[str] = BATCHES,
    mebibytes: int = _MEBIBYTES,
) -> Iterator[Figure]:
    """Compiling in the first call: the worst case of each function"""
    with worker() as fresh:
        for key in functions or CASES:
            found = {}
            for n, dtype, batch in _trials(dtypes, [n for n in orders or ORDERS if n <= CASES[key].up_to], batches):
                count = None if batch == "one" else batch_length(n, dtype, mebibytes << 20) + 1
                where = f"{dtype}, n = {n}, {'one matrix' if batch == 'one' else f'{mebibytes} MiB'}"
                times = [fresh.ask("compiling_seconds", key, samples(n, dtype), count)]
                while min(times) > 0.9 * _BOUND and len(times) < _MOST_TRIES:  # noise only adds time
                    times.append(fresh.ask("compiling_seconds", key, samples(n, dtype), count))
                found[where] = min(times)
                print(f"{key}, {where}: {found[where]:.2f} s", file=sys.stderr, flush=True)
            if found:
                worst = max(found, key=found.__getitem__)
                yield Figure(f"{CASES[key].name}: {worst}", found[worst], "s", _BOUND)


def main() -> None:
    parser = selection_parser("bench.compiling", __doc__)
    parser.add_argument("--batches", nargs="+", choices=BATCHES, default=BATCHES)
    parser.add_argument("--mebibytes", type=int, default=_MEBIBYTES, help="the size of a large batch")
    report.print_selection(parser, compiling, f"xinv from {TREE}")


if __name__ == "__main__":
    main()
