"""Shares tasks between the calling thread and a pool of helpers."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")


class _Pool:
    """Daemon threads. Unlike an executor they need no shutdown, so calls still work from ``atexit``."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._lock, self._size = threading.Lock(), 0

    def offer(self, job: Callable[[], None], helpers: int) -> None:
        with self._lock:
            try:
                while self._size < helpers:
                    threading.Thread(target=self._serve, args=(self._jobs,), name="xinv", daemon=True).start()
                    self._size += 1
            except RuntimeError:  # no more threads to be had, or the interpreter is exiting
                helpers = self._size
        for _ in range(helpers):
            self._jobs.put(job)

    @staticmethod
    def _serve(jobs: SimpleQueue[Callable[[], None]]) -> None:
        while True:
            jobs.get()()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def default_count() -> int:
    for name in ("XINV_NUM_THREADS", "OMP_NUM_THREADS"):
        if not (text := os.environ.get(name)):
            continue
        text = text.split(",")[0].strip()  # OpenMP allows a list, one number for each level of nesting
        if text.isdecimal() and int(text) > 0:
            return int(text)
        if text and name == "XINV_NUM_THREADS":
            raise ValueError(f"XINV_NUM_THREADS must be a positive integer, but is {os.environ[name]!r}")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    function: Callable[[T], object], tasks: Iterable[T], threads: int, stop: Callable[[], None] = lambda: None
) -> None:
    """Call ``function`` on every task, on up to ``threads`` threads.

    The caller works too, and waits only for tasks that a helper has begun, so a busy pool cannot stall it.
    On an error or Ctrl-C the remaining tasks are dropped, and ``stop`` may cut short those that are running.
    A second Ctrl-C ends the wait for them, so ``function`` must itself keep alive the memory that it uses.
    """
    waiting = deque(tasks)
    if min(threads, len(waiting)) < 2:
        for task in waiting:
            function(task)
        return
    errors: list[Exception] = []
    busy: list[threading.Lock] = []
    # Emptied at the end, so that a helper that wakes late does not keep the caller's arrays alive.
    current = [function]

    def work() -> None:
        while True:
            try:
                task, run = waiting.popleft(), current[0]
            except IndexError:
                return
            run(task)

    def assist() -> None:
        lock = threading.Lock()
        with lock:
            busy.append(lock)
            try:
                work()
            except Exception as error:
                waiting.clear()
                errors.append(error)

    def wait() -> None:
        for lock in list(busy):
            with lock:
                pass

    try:
        _pool.offer(assist, min(threads, len(waiting)) - 1)
        work()
        wait()
    except BaseException:
        waiting.clear()
        stop()
        wait()
        raise
    finally:
        current.clear()
    if errors:
        raise errors[0]
