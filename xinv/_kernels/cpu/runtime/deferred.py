"""Stands in for a callee that few batches ever need, until one does."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xinv._kernels.cpu.llvm.batch import MOST_PORTS, Status, batch_parameters
from xinv._kernels.cpu.llvm.writer import INT, INT32, POINTER, Module, pointer_to
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.runtime.kernel import Kernel, address_of
from xinv._kernels.cpu.target import Target
from xinv._kernels.memo import compiling


def forwarding_module() -> Module:
    """Its table holds 0, or the address of the callee's own address and table."""
    module = Module()
    with module.function("batch", INT32, *batch_parameters(MOST_PORTS)) as f:
        first, last, shared, table, *rest = f.args
        record = pointer_to(INT, table).atomic("add", 0)
        with f.when(record.equals(0)):
            f.leave(f.constant(INT32, Status.NO_SECOND_LOOK))
        callee = pointer_to(INT, record)
        f.leave(f.call(callee[0].cast("inttoptr", POINTER), INT32, first, last, shared, callee[1], *rest))
    return module


class Deferred(Kernel):
    def __init__(self, make: Callable[[], Kernel], target: Target) -> None:
        self._make, self._table, self._record = make, np.zeros(1, np.int64), np.zeros(2, np.int64)
        code = loader.written_by(forwarding_module, target)
        super().__init__(code.address("batch"), MOST_PORTS, self._table, 0.0, 1, 0, code)

    def prepare(self, is_long: bool = True) -> None:
        with compiling:
            if not self.callees:
                self.callees.append(kernel := self._make())
                self._record[:] = kernel.address, kernel.table_address
            super().prepare(is_long=False)
            self._table[0] = address_of(self._record)
