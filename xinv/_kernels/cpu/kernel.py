"""A compiled CPU kernel, and how a batch is cut into slices for threads."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from xinv._kernels.cpu.ir import INT, INT32, POINTER, Function, Module, Type
from xinv._kernels.cpu.target import Target, ieee_arithmetic
from xinv._kernels.cpu.threads import default_count, run_all
from xinv._kernels.signature import Signature

# Rough times in nanoseconds. Waking a thread costs tens of microseconds, and Ctrl-C waits for a slice.
SHORTEST_SLICE = 100_000
LONGEST_SLICE = 20_000_000


@contextmanager
def exported(module: Module, name: str, parameters: Sequence[Type], target: Target) -> Iterator[Function]:
    """Gives the function ``name_body`` to write, and wraps it as ``name`` for callers outside the module."""
    with module.function(f"{name}_body", INT32, *parameters) as f:
        yield f
    with module.function(name, INT32, *parameters) as f:
        with ieee_arithmetic(f, target):
            status = f.call(f"{name}_body", INT32, *f.args)
        f.leave(status)


def batch_parameters(addresses: int) -> list[Type]:
    return [*[INT] * 5, *[POINTER] * addresses]


def function_of(engine: Any, name: str, parameters: Sequence[Type]) -> Any:
    types = [ctypes.c_int64 if kind == INT else ctypes.c_void_p for kind in parameters]
    return ctypes.CFUNCTYPE(ctypes.c_int32, *types)(engine.get_function_address(name))


def _data_field() -> Callable[[np.ndarray], int]:
    """The data pointer follows the object header in NumPy's C ABI, and reading it there is fastest."""
    read, header, probe = ctypes.c_void_p.from_address, object.__basicsize__, np.empty(1)
    if sys.implementation.name == "cpython" and read(id(probe) + header).value == probe.ctypes.data:
        return lambda array: read(id(array) + header).value or 0
    return lambda array: array.ctypes.data


address_of = _data_field()


class Kernel:
    """``batch(first, last, shared, *settings, *addresses)`` in machine code.

    ``slots`` gives, for each address, the number of its operand or result, or None for a null pointer. Bit
    i of ``shared`` says that address i holds one member for the whole batch. What the two ``settings`` mean
    is up to the kind of kernel. It works on ``block`` members at once, and takes about ``cost`` for each.
    """

    callees: Collection[Signature] = ()  # of the kernels that this one calls

    def __init__(
        self, engine: Any, slots: Sequence[int | None], cost: float, block: int, settings: tuple[int, int] = (0, 0)
    ) -> None:
        self._engine, self.slots, self.cost, self._block, self.settings = engine, slots, cost, block, settings
        self.address: int = engine.get_function_address("batch")
        self._batch = function_of(engine, "batch", batch_parameters(len(slots)))
        self.null_bits = sum(1 << i for i, slot in enumerate(slots) if slot is None)

    def __call__(
        self, arrays: Sequence[np.ndarray], count: int, threads: int | None, shared: Sequence[int] = ()
    ) -> None:
        """Run on contiguous, aligned operands and results; ``shared`` numbers the operands with one member."""
        arguments: list[Any] = [self.null_bits, *self.settings]
        arguments += [None if slot is None else address_of(arrays[slot]) for slot in self.slots]
        for number in shared:
            arguments[0] |= 1 << self.slots.index(number)
        if count * self.cost < 2 * SHORTEST_SLICE:
            self._run_slice(arrays, arguments, count, count, 0)
        else:
            self._run_long(arrays, arguments, count, threads or default_count())

    def slice_length(self, duration: float) -> int:
        """How many members take about this long, in whole blocks and, if many, whole cache lines."""
        length = math.ceil(duration / self.cost)
        return length + -length % (self._block if length < 64 else 64)

    def _run_long(self, arrays: Any, arguments: list[Any], count: int, threads: int) -> None:
        length = self.slice_length(min(max(count * self.cost / (10 * threads), SHORTEST_SLICE), LONGEST_SLICE))
        run_all(partial(self._run_slice, arrays, arguments, count, length), range(0, count, length), threads)

    def _run_slice(self, keep_alive: Any, arguments: list[Any], count: int, length: int, first: int) -> None:
        if self._batch(first, min(first + length, count), *arguments):
            raise MemoryError("no memory for the workspace of a matrix")
