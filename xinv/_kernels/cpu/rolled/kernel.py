"""Builds a rolled kernel, and lets Ctrl-C reach one that runs for long."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._kernels.cache import built_once
from xinv._kernels.cpu.ir import Module, Type
from xinv._kernels.cpu.kernel import LONGEST_SLICE, Kernel, address_of, batch_parameters, exported
from xinv._kernels.cpu.numbers import Format
from xinv._kernels.cpu.rolled.frame import Emitted, emit_batch
from xinv._kernels.cpu.rolled.memory import Vectors
from xinv._kernels.cpu.target import Target, load
from xinv._kernels.signature import Signature


def rolled_module(
    signature: Signature, along_rows: bool, target: Target, find: Callable[[Signature], Kernel]
) -> tuple[Module, Emitted]:
    form, module = Format.of(signature, target.vector_bits), Module()
    vectors = Vectors(Type(form.real.element, form.lanes), along_rows)
    with exported(module, "batch", batch_parameters(len(signature.operands + signature.results)), target) as f:
        emitted = emit_batch(f, signature, vectors, find)
    return module, emitted


@built_once()
def _engine(text: str, target: Target) -> Any:
    return load(text, target, has_loops=True)


class RolledKernel(Kernel):
    """Its settings are the addresses of its table and of a byte that stops it."""

    def __init__(
        self, signature: Signature, along_rows: bool, target: Target, find: Callable[[Signature], Kernel]
    ) -> None:
        module, (self._table, cost, block, self.callees) = rolled_module(signature, along_rows, target, find)
        slots = list(range(len(signature.operands + signature.results)))
        super().__init__(_engine(str(module), target), slots, cost, block, (address_of(self._table), 0))

    def _run_long(self, arrays: Any, arguments: list[Any], count: int, threads: int) -> None:
        if self.cost * self._block < 10 * LONGEST_SLICE:
            super()._run_long(arrays, arguments, count, threads)
            return
        # Signals reach only the main thread, and only while it is outside the kernel.
        stop, errors = np.zeros(1, np.uint8), []
        arguments[2] = address_of(stop)

        def work() -> None:
            try:
                Kernel._run_long(self, (arrays, stop), arguments, count, threads)
            except Exception as error:
                errors.append(error)

        worker = threading.Thread(target=work, name="xinv kernel", daemon=True)
        try:
            try:
                worker.start()
            except RuntimeError:  # no more threads to be had, or the interpreter is exiting
                work()
            else:
                worker.join()
        finally:
            stop[0] = 1
        if errors:
            raise errors[0]
