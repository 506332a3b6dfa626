"""Runs an operation on deferred arrays, for one member, and records its statements."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from xinv._contract import Array, Arrays, Operation, State
from xinv._kernels.cpu.rolled.arrays import Deferred, DeferredNamespace
from xinv._kernels.cpu.rolled.statements import Call, Fill, Program, Repeat, Statement, When
from xinv._kernels.namespace import TracingToolkit
from xinv._kernels.signature import Signature


class _RollingToolkit(TracingToolkit):
    def __init__(self, signature: Signature) -> None:
        super().__init__(DeferredNamespace(signature.limits))
        self._signature = signature

    @contextmanager
    def _nested(self) -> Iterator[list[Statement]]:
        outside, self.xp.block = self.xp.block, []
        yield self.xp.block
        self.xp.block = outside

    def _copy_of(self, x: Deferred) -> Deferred:
        copy = self.xp.memory(x.shape, x.dtype)
        self.xp.block.append(Fill(copy, x))
        return copy

    def call(self, operation: Operation, *operands: Array) -> Arrays:
        callee = self._signature.of_call(operation, tuple(x.shape for x in operands))
        results = [self.xp.memory(buffer.shape, buffer.traced_kind) for buffer in callee.results]
        self.xp.block.append(Call(results, list(operands), operation))
        return tuple(results)

    def where_needed(self, mask: Array, compute: Callable[[], Arrays], otherwise: Arrays) -> Arrays:
        results, needed = tuple(map(self._copy_of, otherwise)), self.any_of(mask)
        with self._nested() as body:
            chosen = super().where_needed(mask, compute, results)
            body += map(Fill, results, chosen)
        self.xp.block.append(When(needed, body))
        return results

    def loop(self, count: int, step: Callable[[Any, State], State], state: State) -> State:
        rebuild: Any = getattr(state, "_make", tuple)
        if count == 0:
            return state
        return rebuild(self._repeat(count, lambda k, arrays: step(k, rebuild(arrays)), state, stops_early=False))

    def iterate(self, limit: int, step: Callable[[State], State], state: State) -> State:
        assert state[-1].ndim == 0
        return self._repeat(limit, lambda _, arrays: step(arrays), state, stops_early=True)

    def _repeat(self, count: int, step: Callable[[Deferred, Any], Arrays], start: Arrays, stops_early: bool) -> Any:
        counter, state = self.xp.memory((), "index"), list(map(self._copy_of, start))
        with self._nested() as body:
            following = list(map(self._copy_of, step(counter, tuple(state))))
        assert [x.shape for x in following] == [x.shape for x in state]
        self.xp.block.append(Repeat(count, counter, state, following, body, stops_early))
        return tuple(state)


def trace(signature: Signature) -> Program:
    tk = _RollingToolkit(signature)
    operands = [tk.xp.memory(buffer.shape, buffer.traced_kind) for buffer in signature.operands]
    arrays = signature.operation.function(tk, *operands)
    results = [
        tk.xp.broadcast_to(x if x.dtype == b.traced_kind else tk.xp.astype(x, b.traced_kind), b.shape)
        for x, b in zip(arrays, signature.results, strict=True)
    ]
    return Program(operands, tk.xp.preamble + tk.xp.block, results)
