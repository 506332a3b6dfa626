"""Lets threads claim the slices of a batch in machine code, so that none needs the GIL between two slices.

Each thread starts on a run of neighbouring slices, and then helps with the other runs. Threads that wrote side by side
would meet in every huge page of a fresh result, and each would wait while it is cleared.
"""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import pairwise

from xinv._kernels.cpu.llvm.batch import MOST_PORTS
from xinv._kernels.cpu.llvm.writer import INT, INT32, POINTER, Module, pointer_to
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.target import host
from xinv._kernels.memo import built_once

_Word = IntEnum("_Word", "CODE TABLE SHARED LENGTH RUN_COUNT PORTS", start=0)
# After the ports, each run has a cache line for its next member and its end.
_RUNS, _LINE = _Word.PORTS + MOST_PORTS + 8, 8
_STATUS_BITS = 8


def slices_module() -> Module:
    """``work(board, run, team, most)`` returns 0, or a member in the high bits and a status in the low ones."""
    module = Module()
    with module.function("work", INT, INT, INT, INT, INT) as f:
        address, own, team, most = f.args
        board, left = pointer_to(INT, address), f.variable(most)
        runs, length = board[_Word.RUN_COUNT], board[_Word.LENGTH]
        with f.loop(own, own + runs) as turn, f.forever() as continue_if:
            run = board + ((turn < runs).choose(turn, turn - runs) * _LINE + _RUNS)
            continue_if(left.load() > 0)
            first = run.atomic("add", length)
            continue_if(first < run[1])
            arguments = first, (first + length).min(run[1]), board[_Word.SHARED], board[_Word.TABLE], team
            ports = (board[_Word.PORTS + number] for number in range(MOST_PORTS))
            status = f.call(board[_Word.CODE].cast("inttoptr", POINTER), INT32, *arguments, *ports)
            with f.when(status > 0, rare=True):
                f.leave((first << _STATUS_BITS) | status.cast("zext", INT))
            left.store(left.load() - 1)
        f.leave(f.integer(0))
    return module


@built_once()
def _worker() -> tuple[Callable[..., int], loader.Code]:
    target = host()
    assert target  # or there would be no kernel to run
    code = loader.written_by(slices_module, target)
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 4)(code.address("work")), code


class Slices:
    """Those of one call. ``kernel`` has the addresses of the code and of its table."""

    def __init__(
        self, kernel: tuple[int, int], ports: Sequence[int], shared: int, count: int, length: int, runs: int
    ) -> None:
        slices, words = -(-count // length), [*kernel, shared, length, runs, *ports]
        words += [0] * (_RUNS - len(words))
        for run in pairwise([min(slices * number // runs * length, count) for number in range(runs + 1)]):
            words += [*run, *[0] * (_LINE - 2)]
        self._board, self._work = array("q", words), _worker()[0]

    def work(self, run: int, team: int, most: int) -> tuple[int, int] | None:
        """Take at most so many slices. If the kernel cannot finish one: its status, and its first member."""
        outcome = self._work(self._board.buffer_info()[0], run, team, most)
        return (outcome % (1 << _STATUS_BITS), outcome >> _STATUS_BITS) if outcome else None
