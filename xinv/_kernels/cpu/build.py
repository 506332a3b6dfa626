"""Makes the CPU kernel for a signature."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from xinv._kernels.cache import built_once
from xinv._kernels.cpu.kernel import Kernel
from xinv._kernels.cpu.lanes.frame import lane_module
from xinv._kernels.cpu.rolled.kernel import RolledKernel
from xinv._kernels.cpu.rows.kernel import RowKernel
from xinv._kernels.cpu.target import Target, load
from xinv._kernels.cpu.unrolled import unrolled_module
from xinv._kernels.signature import Signature


class Family(NamedTuple):
    """``code`` is "unrolled" or "rolled" for code that is traced from the method, or names a loop kernel.

    The lanes of a vector hold one entry of several members, or else neighbours ``along_rows`` of one.
    """

    code: str
    along_rows: bool = False


Chooser = Callable[[Signature], Family | None]


@built_once()
def build(signature: Signature, choose: Chooser, target: Target) -> Kernel:
    family = choose(signature)
    assert family, f"{signature.operation.name} has no kernel for {signature.shapes}"
    if family.code == "rolled":
        return RolledKernel(signature, family.along_rows, target, lambda callee: build(callee, choose, target))
    if family.along_rows:
        return RowKernel(signature, family.code, target)
    if family.code == "unrolled":
        module, cost, block = unrolled_module(signature, target)
    else:
        module, cost, block = lane_module(signature, family.code, target)
    slots = range(len(signature.operands + signature.results))
    return Kernel(load(module, target, has_loops=False), list(slots), cost, block)
