"""Compiled CPU kernels, and how a batch is cut into slices for threads."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from xinv._kernels.cache import built_once
from xinv._kernels.cpu import looped, traced
from xinv._kernels.cpu.ir import INT, INT32, POINTER, Module, Type
from xinv._kernels.cpu.looped import COLUMNS_AT_ONCE, SLOTS, Stage
from xinv._kernels.cpu.target import Target, ieee_arithmetic, load
from xinv._kernels.cpu.threads import default_count, run_all
from xinv._kernels.cpu.workspace import PANEL, Format, scratch_scalars
from xinv._kernels.signature import Signature
from xinv._kernels.tracer import trace

# Rough times in nanoseconds. Waking a thread costs tens of microseconds, and Ctrl-C waits for a slice.
SHORTEST_SLICE = 100_000
_LONGEST_SLICE = 20_000_000
_SHARE_MEMBER_FROM = 384
# The smallest kernels are one long chain of dependent instructions, so they work on two vectors at once.
_LATENCY_BOUND_SCALARS = 36


def _export(module: Module, name: str, parameters: Sequence[Type], target: Target) -> None:
    with module.function(name, INT32, *parameters) as f:
        with ieee_arithmetic(f, target):
            status = f.call(f"{name}_body", INT32, *f.args)
        f.leave(status)


def _batch_parameters(addresses: int) -> list[Type]:
    return [*[INT] * 5, *[POINTER] * addresses]


def traced_module(signature: Signature, target: Target) -> tuple[Module, float]:
    """The module, and a guess at the time for one member."""
    program, module = trace(signature), Module()
    lanes = target.vector_bits // (32 if signature.real_dtype == "float32" else 64)
    repeats = 1 + 3 * any(node.op == "repeat" for node in program.nodes)
    cost = 0.15 * repeats * (len(program.nodes) + 20) / lanes
    if signature.operands[0].scalars * lanes <= _LATENCY_BOUND_SCALARS:
        lanes *= 2
    parameters = _batch_parameters(len(signature.operands + signature.results))
    with module.function("batch_body", INT32, *parameters) as f:
        traced.emit_batch(f, signature, program, lanes)
    _export(module, "batch", parameters, target)
    return module, cost


def loop_module(family: str, form: Format, target: Target) -> Module:
    module = Module()
    with module.function("stage_body", INT32, *looped.STAGE_PARAMETERS) as f:
        looped.emit_stage(f, looped.FAMILIES[family], form)
    with module.function("batch_body", INT32, *_batch_parameters(SLOTS)) as f:
        looped.emit_batch(f, looped.FAMILIES[family], form)
    _export(module, "stage", looped.STAGE_PARAMETERS, target)
    _export(module, "batch", _batch_parameters(SLOTS), target)
    return module


@built_once()
def _loop_engine(family: str, form: Format, target: Target) -> Any:
    return load(loop_module(family, form, target), target, has_loops=True)


def _function(engine: Any, name: str, parameters: Sequence[Type]) -> Any:
    types = [ctypes.c_int64 if kind == INT else ctypes.c_void_p for kind in parameters]
    return ctypes.CFUNCTYPE(ctypes.c_int32, *types)(engine.get_function_address(name))


def _data_field() -> Callable[[np.ndarray], int]:
    """The data pointer follows the object header in NumPy's C ABI, and reading it there is fastest."""
    read, header, probe = ctypes.c_void_p.from_address, object.__basicsize__, np.empty(1)
    if sys.implementation.name == "cpython" and read(id(probe) + header).value == probe.ctypes.data:
        return lambda array: read(id(array) + header).value or 0
    return lambda array: array.ctypes.data


_address = _data_field()


class Kernel:
    """``batch(first, last, shared, n, k, *addresses)`` in machine code.

    ``slots`` gives, for each address, the number of its operand or result, or None for a null pointer. Bit
    i of ``shared`` says that address i holds one member for the whole batch.
    """

    def __init__(self, engine: Any, slots: Sequence[int | None], cost: float, n: int = 0, k: int = 0) -> None:
        self._engine, self.slots, self.cost, self.sizes = engine, slots, cost, (n, k)
        self.address: int = engine.get_function_address("batch")
        self._batch = _function(engine, "batch", _batch_parameters(len(slots)))
        self.null_bits = sum(1 << i for i, slot in enumerate(slots) if slot is None)

    def __call__(
        self, arrays: Sequence[np.ndarray], count: int, threads: int | None, shared: Sequence[int] = ()
    ) -> None:
        """Run on contiguous, aligned operands and results; ``shared`` numbers the operands with one member."""
        addresses = [None if slot is None else _address(arrays[slot]) for slot in self.slots]
        bits = self.null_bits
        for number in shared:
            bits |= 1 << self.slots.index(number)
        if count * self.cost < 2 * SHORTEST_SLICE:
            self._run_slice(arrays, addresses, bits, count, count, 0)
        else:
            self._run_long(arrays, addresses, bits, count, threads or default_count())

    def _run_long(self, arrays: Any, addresses: Any, bits: int, count: int, threads: int) -> None:
        duration = min(max(count * self.cost / (10 * threads), SHORTEST_SLICE), _LONGEST_SLICE)
        length = math.ceil(duration / self.cost)
        length = length if length < 64 else length + -length % 64
        run_all(partial(self._run_slice, arrays, addresses, bits, count, length), range(0, count, length), threads)

    def _run_slice(self, keep_alive: Any, addresses: Any, bits: int, count: int, length: int, first: int) -> None:
        if self._batch(first, min(first + length, count), bits, *self.sizes, *addresses):
            raise MemoryError(f"no memory for the workspace of a matrix of order {self.sizes[0]}")


class _LoopKernel(Kernel):
    def __init__(self, signature: Signature, family: str, target: Target) -> None:
        self._form = Format(signature.real_dtype, signature.is_complex, signature.limits, target.vector_bits)
        self._solves = looped.FAMILIES[family].columns is not None
        n, k = signature.shapes[0][0], signature.shapes[1][1] if self._solves else 0
        operands, results = len(signature.operands), len(signature.results)
        slots = [0, 1 if self._solves else None, operands - 1 if signature.operands[-1].kind == "real" else None]
        slots += [operands + i if i < results else None for i in range(3)]
        flops = n * n * (n + 2 * k + 48) * self._form.planes**2
        super().__init__(_loop_engine(family, self._form, target), slots, 200 + 0.2 * flops / self._form.lanes, n, k)
        self._stage = _function(self._engine, "stage", looped.STAGE_PARAMETERS)
        self._member_bytes = [
            math.prod(b.shape) * np.dtype(b.dtype).itemsize for b in signature.operands + signature.results
        ]

    def _run_long(self, arrays: Any, addresses: Any, bits: int, count: int, threads: int) -> None:
        if self.cost < _LONGEST_SLICE and (count >= threads or max(self.sizes) < _SHARE_MEMBER_FROM):
            super()._run_long(arrays, addresses, bits, count, threads)
            return
        stop: list[bool] = []

        def run_member(member: int, helpers: int) -> None:
            places = [
                address if slot is None or bits >> i & 1 else address + member * self._member_bytes[slot]
                for i, (slot, address) in enumerate(zip(self.slots, addresses, strict=True))
            ]
            self._run_in_stages(arrays, places, helpers, stop)

        # Whole members to each thread while there are enough; then all threads to each member.
        together = count % threads
        try:
            run_all(partial(run_member, helpers=1), range(count - together), threads)
            run_all(partial(run_member, helpers=threads), range(count - together, count), 1)
        finally:
            stop.append(True)

    def _run_in_stages(self, keep_alive: Any, places: Any, threads: int, stop: list[bool]) -> None:
        n, k = self.sizes
        scratch = np.empty(scratch_scalars(self._form, n, k) + 16, self._form.real_dtype)

        def run(stage: Stage, first: int = 0, row: int = 0, end: int = n, span: int = PANEL) -> object:
            if not stop:
                ranges = first, min(first + span, end), row, min(row + PANEL, n)
                self._stage(stage, *ranges, n, k, _address(scratch) + 63 & -64, *places)
            return keep_alive

        def apply(step: int, row: int) -> None:
            run(Stage.APPLY, step, row)
            if row == step + PANEL:  # the next panel is ready, and need not wait for the other rows
                run(Stage.ELIMINATE, row)

        run(Stage.BEGIN)
        run(Stage.ELIMINATE)
        for step in range(0, n, PANEL):
            run_all(partial(apply, step), [*range(step + PANEL, n, PANEL), *range(0, step, PANEL)], threads)
        if self._solves:
            solve = partial(run, Stage.COLUMNS, end=k + 1, span=COLUMNS_AT_ONCE)
            run_all(solve, range(0, k + 1, COLUMNS_AT_ONCE), threads)
        run(Stage.FINISH)


@built_once()
def build(signature: Signature, family: str, target: Target) -> Kernel:
    """The kernel for a signature. ``family`` is "traced" or names a loop kernel."""
    if family != "traced":
        return _LoopKernel(signature, family, target)
    module, cost = traced_module(signature, target)
    slots = range(len(signature.operands + signature.results))
    return Kernel(load(module, target, has_loops=False), list(slots), cost)
