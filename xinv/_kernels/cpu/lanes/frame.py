"""Puts a lane kernel into the loop over the batch."""

from __future__ import annotations

from collections.abc import Callable

from xinv._kernels.cpu.blocks import over_blocks
from xinv._kernels.cpu.ir import INT32, Module
from xinv._kernels.cpu.kernel import batch_parameters, exported
from xinv._kernels.cpu.lanes import factor, inverse, solve
from xinv._kernels.cpu.lanes.block import Block
from xinv._kernels.cpu.numbers import Format
from xinv._kernels.cpu.target import Target
from xinv._kernels.signature import Signature

_EMITTERS: dict[str, Callable[..., None]] = {
    "inverse": inverse.invert,
    "det": factor.det,
    "slogdet": factor.slogdet,
    "solve": solve.solve,
}


def lane_module(signature: Signature, family: str, target: Target) -> tuple[Module, float, int]:
    """The module, a guess at the time for one member, and how many it works on at once."""
    module, n, form = Module(), signature.shapes[0][0], Format.of(signature, target.vector_bits)
    while form.lanes > n * form.planes:  # a row is moved in whole vectors
        form = form._replace(vector_bits=form.vector_bits // 2)
    with exported(module, "batch", batch_parameters(len(signature.operands + signature.results)), target) as f:
        with f.heap(f.integer(Block.bytes_needed(form, n))) as memory, over_blocks(f, signature, form.lanes) as blocks:
            _EMITTERS[family](Block(f, form, n, memory), signature, *blocks)
        f.leave(f.constant(INT32, 0))
    return module, 0.4 * n * n * (n + 20) * form.planes**2 / form.lanes, form.lanes
