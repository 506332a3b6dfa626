"""Emits an unrolled program with one member in each SIMD lane."""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import ExitStack
from itertools import accumulate
from typing import Any

from xinv._kernels.cpu import transpose
from xinv._kernels.cpu.blocks import over_blocks
from xinv._kernels.cpu.ir import ELEMENTS, INT32, Function, Module, Pointer, Type, Value
from xinv._kernels.cpu.kernel import batch_parameters, exported
from xinv._kernels.cpu.numbers import Format
from xinv._kernels.cpu.target import Target
from xinv._kernels.graph import Node, Scalar, is_flag
from xinv._kernels.signature import Signature
from xinv._kernels.tracer import Program, trace

# The smallest kernels are one long chain of dependent instructions, so they work on two vectors at once.
_LATENCY_BOUND_SCALARS = 36
_BYTES_AHEAD = 2048

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "round": lambda x: x.intrinsic("rint"),
    "log": lambda x: x.intrinsic("log"),
    "exponent": Value.exponent,
    "power": Value.power,
    "unit_scale": Value.unit_scale,
    "max": Value.max,
    "min": Value.min,
    "lt": operator.lt,
    "le": operator.le,
    "eq": Value.equals,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "select": Value.choose,
    "read": Pointer.load,
    "assign": Pointer.store,
}


def unrolled_module(signature: Signature, target: Target) -> tuple[Module, float, int]:
    """The module, a guess at the time for one member, and how many it works on at once."""
    program, module = trace(signature), Module()
    lanes = Format.of(signature, target.vector_bits).lanes
    repeats = 1 + 3 * any(node.op == "repeat" for node in program.nodes)
    cost = 0.15 * repeats * (len(program.nodes) + 20) / lanes
    if signature.operands[0].scalars * lanes <= _LATENCY_BOUND_SCALARS:
        lanes *= 2
    with exported(module, "batch", batch_parameters(len(signature.operands + signature.results)), target) as f:
        with over_blocks(f, signature, lanes) as blocks:
            _emit_block(f, signature, program, blocks, lanes)
        f.leave(f.constant(INT32, 0))
    return module, cost, lanes


def _prefetches(signature: Signature, program: Program, blocks: list[Pointer], lanes: int) -> dict[Node, Pointer]:
    """What later blocks will touch, spread over the nodes that always run, so that memory is busy throughout."""
    lines: list[Pointer] = []
    for block, buffer in zip(blocks, signature.operands + signature.results, strict=True):
        size, width = buffer.scalars * lanes, block.element.bits // 8
        if size * width >= 32:
            lines += (block + max(size, _BYTES_AHEAD // width)).lines(size)
    depths = accumulate((node.op in ("when", "repeat")) - (node.op == "end") for node in program.nodes)
    common = [node for node, depth in zip(program.nodes, depths, strict=True) if not depth and node.op != "end"]
    return {common[i * len(common) // len(lines)]: line for i, line in enumerate(lines) if common}


def _emit_block(f: Function, signature: Signature, program: Program, blocks: list[Pointer], lanes: int) -> None:
    real, flag = Type(ELEMENTS[signature.real_dtype], lanes), Type("i1", lanes)
    readers = [transpose.Reader(block, b.scalars, lanes) for block, b in zip(blocks, signature.operands, strict=False)]
    values: dict[Node, Any] = {}
    open_blocks: list[ExitStack] = []
    loop_exits: list[Callable[[Value], None]] = []

    def forget_loads() -> None:
        for reader in readers:
            reader.forget()

    def value(x: Scalar) -> Any:
        return values[x] if isinstance(x, Node) else f.constant(flag if is_flag(x) else real, x)

    prefetches = _prefetches(signature, program, blocks, lanes)
    for node in program.nodes:
        if node in prefetches:
            prefetches[node].prefetch()
        if node.op == "input":
            values[node] = readers[node.args[0]][node.args[1]]
        elif node.op == "variable":
            values[node] = f.allocate(flag if node.is_flag else real)
        elif node.op == "when":
            forget_loads()
            open_blocks.append(ExitStack())
            open_blocks[-1].enter_context(f.when(value(node.args[0]).any(), rare=True))
        elif node.op == "repeat":
            turns = f.variable(f.integer(node.args[0]))
            open_blocks.append(ExitStack())
            loop_exits.append(open_blocks[-1].enter_context(f.forever()))
            loop_exits[-1](turns.load() > 0)
            turns.store(turns.load() - 1)
        elif node.op == "continue_if":
            loop_exits.pop()(value(node.args[0]).any())
        elif node.op == "end":
            open_blocks.pop().close()
            forget_loads()
        else:
            values[node] = OPERATIONS[node.op](*map(value, node.args))

    for block, buffer, scalars in zip(blocks[len(readers) :], signature.results, program.results, strict=True):
        how = {"flag": "zext", "index": "fptosi"}.get(buffer.kind, "")
        transpose.write(block, [value(x).cast(how, Type(block.element.element, lanes)) for x in scalars])
