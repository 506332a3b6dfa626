"""Emits a traced program with one member in each SIMD lane."""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from xinv._kernels.cpu import transpose
from xinv._kernels.cpu.ir import ELEMENTS, INT32, Function, Pointer, Type, Value
from xinv._kernels.graph import Node, Scalar, is_flag
from xinv._kernels.signature import Signature
from xinv._kernels.tracer import Program

_OPERATIONS: dict[str, Callable[..., Any]] = {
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


def emit_batch(f: Function, signature: Signature, program: Program, lanes: int) -> None:
    """The body of ``batch(first, last, shared, n, k, *addresses)``.

    A last, short block goes through padded scratch space and the same code. So nothing outside the buffers
    is touched, and a member's bits do not depend on its place in the batch.
    """
    first, last, shared, _, _, *addresses = f.args
    buffers = signature.operands + signature.results
    operand_count = len(signature.operands)
    bases = [Pointer(address, Type(ELEMENTS[b.dtype])) for address, b in zip(addresses, buffers, strict=True)]
    spares = [f.allocate(base.element, b.scalars * lanes) for base, b in zip(bases, buffers, strict=True)]
    with f.loop(first, last, lanes) as start:
        count = (last - start).min(lanes)
        short = count < lanes
        blocks, places = [], [base + start * b.scalars for base, b in zip(bases, buffers, strict=True)]
        for number, (buffer, place, spare) in enumerate(zip(buffers, places, spares, strict=True)):
            staged = short
            if number < operand_count:
                is_shared = (shared & (1 << number)) > 0
                staged = short | is_shared
                with f.when(short | (is_shared & start.equals(first)), rare=True), f.loop(0, lanes) as lane:
                    member = is_shared.choose(0, start + lane.min(count - 1))
                    (spare + lane * buffer.scalars).copy_from(bases[number] + member * buffer.scalars, buffer.scalars)
            blocks.append(Pointer(staged.choose(spare.address, place.address), spare.element))
        _emit_block(f, signature, program, blocks, lanes)
        with f.when(short, rare=True):
            for buffer, place, spare in list(zip(buffers, places, spares, strict=True))[operand_count:]:
                place.copy_from(spare, count * buffer.scalars)
    f.leave(f.constant(INT32, 0))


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

    for node in program.nodes:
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
            values[node] = _OPERATIONS[node.op](*map(value, node.args))

    for block, buffer, scalars in zip(blocks[len(readers) :], signature.results, program.results, strict=True):
        how = {"flag": "zext", "index": "fptosi"}.get(buffer.kind, "")
        transpose.write(block, [value(x).cast(how, Type(block.element.element, lanes)) for x in scalars])
