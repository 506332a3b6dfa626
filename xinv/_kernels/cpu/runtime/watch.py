"""Shows which kernels a call chooses and runs, so that it can be repeated without the code that led to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np


class KernelCall(NamedTuple):
    kernel: Any
    arrays: Sequence[np.ndarray]  # the operands, and then the results
    members: int
    shared: int


class Seen(NamedTuple):
    calls: list[KernelCall]
    choices: list[Callable[[int], Any]]  # each gives the kernel for a number of members


watcher: ContextVar[Seen | None] = ContextVar("xinv_watcher", default=None)


@contextmanager
def watching() -> Iterator[Seen]:
    token = watcher.set(seen := Seen([], []))
    try:
        yield seen
    finally:
        watcher.reset(token)
