"""A process that times one tree's xinv, with no kernel cache on disk and without JAX or PyTorch."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import xinv
from bench.cases import CASES, Matrices, agree, fields
from bench.timing import Call, seconds

TREE = Path(xinv.__file__).resolve().parent.parent
_CHECKED_MEMBERS = 4
_RETURNED_MEMBERS = 256
_TURN_SECONDS = 0.04
_NAP_SECONDS = 0.005
_MOST_NAPS = 60


def _wait_until_idle() -> None:
    """BLAS threads spin for a while after a call, and would slow whoever comes next."""
    for _ in range(_MOST_NAPS):
        before = time.process_time()
        time.sleep(_NAP_SECONDS)
        if time.process_time() - before < _NAP_SECONDS / 4:
            return


def _compiling_seconds(key: str, samples: Matrices, count: int | None) -> float:
    case = CASES[key]
    operands = case.operands(samples.tiled(count or 1))
    call = partial(case.function, *(operands if count else (x[0] for x in operands)))
    start = time.perf_counter()
    result = fields(call())
    first = time.perf_counter() - start
    second = seconds(call)
    with xinv.config(engine="portable"):
        expected = fields(case.function(*(x[:_CHECKED_MEMBERS] for x in operands)))
    if not agree(case, [x[:_CHECKED_MEMBERS] if count else np.asarray(x)[None] for x in result], expected):
        raise AssertionError(f"{key} gave a wrong result for {operands[0].dtype} of shape {operands[0].shape}")
    return first - second


class _Service:
    """What a worker can be asked for."""

    _call: Call

    def tree(self) -> Path:
        return TREE

    def compiling_seconds(self, key: str, samples: Matrices, count: int | None) -> float:
        """The first call less the second, in a fork, so that this process never compiles. None is one matrix."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            return pool.submit(_compiling_seconds, key, samples, count).result()

    def warm_up(self, key: str, samples: Matrices, count: int) -> list[np.ndarray]:
        """Sets the call to be timed. Returns both ends of its result, which different threads compute."""
        self._call = partial(CASES[key].function, *CASES[key].operands(samples.tiled(count)))
        result = fields(self._call())
        _wait_until_idle()
        if len(result[0]) <= 2 * _RETURNED_MEMBERS:
            return list(result)
        return [np.concatenate([x[:_RETURNED_MEMBERS], x[-_RETURNED_MEMBERS:]]) for x in result]

    def best_seconds(self) -> float:
        times = [seconds(self._call)]
        while sum(times) < _TURN_SECONDS:
            times.append(seconds(self._call))
        _wait_until_idle()
        return min(times)


def serve() -> None:
    # Answers get the pipe to themselves, so that nothing that xinv prints can garble them.
    answers, service = os.fdopen(os.dup(1), "wb"), _Service()
    os.dup2(2, 1)
    while True:
        try:
            name, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        pickle.dump(getattr(service, name)(*arguments), answers)
        answers.flush()


class Worker:
    """The other end of ``serve``. Sending and receiving are apart, so that two workers can compile at once."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin and process.stdout
        self._requests, self._answers = process.stdin, process.stdout

    def send(self, name: str, *arguments: Any) -> None:
        pickle.dump((name, arguments), self._requests)
        self._requests.flush()

    def receive(self) -> Any:
        try:
            return pickle.load(self._answers)
        except EOFError:
            raise RuntimeError("a worker has died; its error, if it had time for one, is above") from None

    def ask(self, name: str, *arguments: Any) -> Any:
        self.send(name, *arguments)
        return self.receive()


@contextmanager
def worker(tree: Path = TREE) -> Iterator[Worker]:
    """A worker with the xinv in ``tree``, whichever one is installed."""
    path = os.pathsep.join(map(str, (tree, Path(__file__).resolve().parent.parent)))
    command = [sys.executable, "-P", "-c", "from bench.worker import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": path, "XINV_CACHE": "0"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as process:
        started = Worker(process)
        if (found := started.ask("tree")) != tree.resolve():
            raise RuntimeError(f"the worker imported xinv from {found}, not from {tree}")
        yield started
