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

_Word = IntEnum("_Word", "CODE TABLE SHARED LENGTH RUN_COUNT", start=0)
# Then each run has a cache line for its next member and its end, and after those come the addresses of the ports.
_RUNS, _LINE = 16, 8
_STATUS_BITS = 8


def slices_module(port_count: int) -> Module:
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
            ports = (board[runs * _LINE + (_RUNS + number)] for number in range(port_count))
            status = f.call(board[_Word.CODE].cast("inttoptr", POINTER), INT32, *arguments, *ports)
            with f.when(status > 0, rare=True):
                f.leave((first << _STATUS_BITS) | status.cast("zext", INT))
            left.store(left.load() - 1)
        f.leave(f.integer(0))
    return module


@built_once()
def _worker(port_count: int) -> tuple[Callable[..., int], loader.Code]:
    target = host()
    assert target  # or there would be no kernel to run
    code = loader.written_by(slices_module, target, port_count)
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 4)(code.address("work")), code


class Slices:
    """Those of one call. ``kernel`` has the addresses of the code and of its table."""

    def __init__(
        self, kernel: tuple[int, int], ports: Sequence[int], shared: int, count: int, length: int, runs: int
    ) -> None:
        slices, words = -(-count // length), [*kernel, shared, length, runs]
        words += [0] * (_RUNS - len(words))
        for run in pairwise([min(slices * number // runs * length, count) for number in range(runs + 1)]):
            words += [*run, *[0] * (_LINE - 2)]
        port_count = max(len(ports), MOST_PORTS)  # only a fused function has more
        words += [*ports, *[0] * (port_count - len(ports))]
        self._board, self._work = array("q", words), _worker(port_count)[0]

    def work(self, run: int, team: int, most: int) -> tuple[int, int] | None:
        """Take at most so many slices. If the kernel cannot finish one: its status, and its first member."""
        outcome = self._work(self._board.buffer_info()[0], run, team, most)
        return (outcome % (1 << _STATUS_BITS), outcome >> _STATUS_BITS) if outcome else None
