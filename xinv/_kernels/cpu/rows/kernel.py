"""Builds a loop kernel, and shares the stages of a large member between threads."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from xinv._kernels.cache import built_once
from xinv._kernels.cpu.ir import Module
from xinv._kernels.cpu.kernel import LONGEST_SLICE, Kernel, address_of, batch_parameters, exported, function_of
from xinv._kernels.cpu.numbers import Format
from xinv._kernels.cpu.rows import frame
from xinv._kernels.cpu.rows.frame import COLUMNS_AT_ONCE, SLOTS, Stage
from xinv._kernels.cpu.rows.workspace import PANEL, scratch_scalars
from xinv._kernels.cpu.target import Target, load
from xinv._kernels.cpu.threads import run_all
from xinv._kernels.signature import Signature

_SHARE_MEMBER_FROM = 384
# One or two calls of ``stage``, each as its first five arguments.
Task = list[tuple[int, int, int, int, int]]


def row_module(family: str, form: Format, target: Target) -> Module:
    module = Module()
    with exported(module, "stage", frame.STAGE_PARAMETERS, target) as f:
        frame.emit_stage(f, frame.FAMILIES[family], form)
    with exported(module, "batch", batch_parameters(SLOTS), target) as f:
        frame.emit_batch(f, frame.FAMILIES[family], form)
    return module


@built_once()
def _engine_for(family: str, form: Format, target: Target) -> Any:
    return load(row_module(family, form, target), target, has_loops=True)


class RowKernel(Kernel):
    """Its settings are the order and the number of right-hand sides."""

    def __init__(self, signature: Signature, family: str, target: Target) -> None:
        self._form = Format.of(signature, target.vector_bits)
        self._solves = frame.FAMILIES[family].columns is not None
        n, k = signature.shapes[0][0], signature.shapes[1][1] if self._solves else 0
        operands, results = len(signature.operands), len(signature.results)
        slots = [0, 1 if self._solves else None, operands - 1 if signature.operands[-1].kind == "real" else None]
        slots += [operands + i if i < results else None for i in range(3)]
        flops = n * n * (n + 2 * k + 48) * self._form.planes**2
        cost = 200 + 0.2 * flops / self._form.lanes
        super().__init__(_engine_for(family, self._form, target), slots, cost, 1, (n, k))
        self._stage = function_of(self._engine, "stage", frame.STAGE_PARAMETERS)
        self.stage_address: int = self._engine.get_function_address("stage")
        self.scratch_bytes = scratch_scalars(self._form, n, k) * self._form.real.bits // 8 + 64
        self.is_worth_sharing = max(n, k) >= _SHARE_MEMBER_FROM
        sizes = [math.prod(b.shape) * np.dtype(b.dtype).itemsize for b in signature.operands + signature.results]
        self.member_bytes = [0 if slot is None else sizes[slot] for slot in slots]

    def phases(self) -> Iterator[list[Task]]:
        """The work on one member. The tasks of a phase may run at the same time."""
        n, k = self.settings

        def call(stage: Stage, first: int = 0, row: int = 0, end: int = n, span: int = PANEL) -> Task:
            return [(stage, first, min(first + span, end), row, min(row + PANEL, n))]

        yield [call(Stage.BEGIN) + call(Stage.ELIMINATE)]
        for step in range(0, n, PANEL):
            tasks = [call(Stage.APPLY, step, row) for row in (*range(step + PANEL, n, PANEL), *range(0, step, PANEL))]
            if step + PANEL < n:  # the next panel need not wait for the other rows
                tasks[0] += call(Stage.ELIMINATE, step + PANEL)
            yield tasks
        if self._solves:
            yield [call(Stage.COLUMNS, j, end=k + 1, span=COLUMNS_AT_ONCE) for j in range(0, k + 1, COLUMNS_AT_ONCE)]
        yield [call(Stage.FINISH)]

    def _run_long(self, arrays: Any, arguments: list[Any], count: int, threads: int) -> None:
        if self.cost < LONGEST_SLICE and (count >= threads or not self.is_worth_sharing):
            super()._run_long(arrays, arguments, count, threads)
            return
        bits, _, _, *addresses = arguments
        stop: list[bool] = []

        def run_member(member: int, helpers: int) -> None:
            pairs = enumerate(zip(addresses, self.member_bytes, strict=True))
            places = [address if bits >> i & 1 else address + member * size for i, (address, size) in pairs]
            run_task = partial(self._run_task, arrays, places, np.empty(self.scratch_bytes, np.uint8), stop)
            for tasks in self.phases():
                run_all(run_task, tasks, helpers)

        # Whole members to each thread while there are enough; then all threads to each member.
        together = count % threads
        try:
            run_all(partial(run_member, helpers=1), range(count - together), threads)
            run_all(partial(run_member, helpers=threads), range(count - together, count), 1)
        finally:
            stop.append(True)

    def _run_task(self, keep_alive: Any, places: Any, scratch: np.ndarray, stop: list[bool], task: Task) -> None:
        for call in task:
            if not stop:
                self._stage(*call, *self.settings, address_of(scratch) + 63 & -64, *places)
