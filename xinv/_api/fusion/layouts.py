"""Which kernel a step gets, by how much code it would make."""

from __future__ import annotations

import math
import os
from functools import lru_cache
from typing import NamedTuple

from xinv._kernels.cpu.runtime.xla import MOST_BUFFERS
from xinv._kernels.frontend.splicing import is_inlined
from xinv._kernels.fused import Step
from xinv._kernels.ir.functions import IN_C_FOR_BOTH, IN_C_FOR_REALS
from xinv._kernels.ir.graph import Node
from xinv._kernels.ir.kinds import REAL_PARTS, dtype_of, is_complex
from xinv._kernels.layouts import BLOCK, FIXED, LOOPS, MOSTLY_UNROLLED, THREAD, WARP, WARP_LANES, Layout

# Instructions that compile in about two seconds: in one piece, and in loops.
_MOST_UNROLLED, _MOST_IN_LOOPS = 6000, 8000
# Up to here a step waits on its divisions, and the order of array code keeps more in flight than a thriftier one.
_BOUND_BY_LATENCY = 2500
# A block of members with arrays of this size stays in the second-level cache.
_LARGEST_ARRAY = 64 * 64
# A position is held as a real number.
_LARGEST_SHARED = 1 << 24
# For a GPU thread: the bytes of operands and results, and the instructions, that mostly leave it without spills.
_MOST_IN_REGISTERS, _MOST_IN_A_THREAD = 900, 4000
_NEST, _IN_C = 20, 12  # instructions around the body of a loop, and for the lanes of one call of the C library
_SERIES, _QUOTIENT, _MOVE = 25, 60, 6  # the last is for an entry that goes through memory
_MOVES = ("constant", "view", "table", "arrange", "concat")


class Choice(NamedTuple):
    layout: Layout | None
    reason: str


def _for_each_entry(node: Node) -> int:
    """Instructions, in a loop that computes the node."""
    is_pair = any(is_complex(x.kind) for x in node.args)
    if node.op in ("remainder", "floor_divide"):
        return _QUOTIENT
    if node.op in IN_C_FOR_BOTH + IN_C_FOR_REALS and (is_pair or node.op not in ("sqrt", "exp", "log")):
        return _IN_C * (1 + is_pair)
    if node.op == "index":
        return 2 * min(int(node.args[0].shape[0]), 48)
    if node.op in ("exp", "log"):
        return _SERIES
    return 0 if node.op in _MOVES else (16 if node.op in ("div", "abs") else 3) if is_pair else 1


def _inner_batch(call: Node) -> int:
    rank = len(call.attribute.operation.operands[0].axes)
    return math.prod(map(int, call.args[0].shape[:-rank]))


def _unrolled(node: Node, dtype: str, longest_product: float = MOSTLY_UNROLLED.longest_product) -> int:
    if node.op == "call":
        entries, order = sum(x.entries for x in (*node.args, *node.outputs)), int(max(node.args[0].shape[-2:]))
        work = (12 + 2 * order) * entries * (3 if is_complex(node.args[0].kind) else 1)
        return 60 * _inner_batch(node) + (work if is_inlined(node, dtype) else _MOVE * entries)
    if node.op in _MOVES:
        return node.entries // 4
    depth = node.attribute.length if node.op == "reduce" else node.args[0].lengths[-1] if node.op == "matmul" else 1
    if (
        node.op == "matmul"
        and REAL_PARTS.get(node.kind) == dtype
        and 1 not in (sizes := (*node.lengths[-2:], depth))
        and math.prod(sizes) > longest_product
    ):
        return sum(x.entries for x in (node, *node.args))
    return node.entries * depth * _for_each_entry(node)


def _in_loops(node: Node, unrolls_rows: bool) -> int:
    if node.op == "call":
        return 4 * _NEST * _inner_batch(node) + (_inner_batch(node) > 1) * 2 * sum(x.entries for x in node.outputs)
    if node.op in ("table", "arrange"):
        return 2 * _MOVE * node.entries
    row = (
        node.attribute.length
        if node.op == "reduce"
        else max((node.args[0] if node.op == "matmul" else node).shape, default=1)
    )
    return (_for_each_entry(node) + 1) * (2 * int(row) if unrolls_rows else 2) + _NEST * (
        node.op in ("reduce", "matmul")
    )


def _obstacle(step: Step, shared: tuple[int, ...]) -> str | None:
    graph = step.graph
    tables = [graph.parameters[number] for number in shared]
    arrays = [x for node in (*graph.parameters, *graph.nodes) for x in node.outputs or [node] if x not in tables]
    largest = max((x.entries for x in (*arrays, *graph.results) if x.op != "view" or x in graph.results), default=0)
    if without := [x.attribute.operation.name for x in step.calls if not x.attribute.layout]:
        return f"{without[0]} has no kernel at this size"
    if largest > _LARGEST_ARRAY:
        return f"a member has an array of {largest:,} entries, which is too large for a kernel"
    if any(x.entries > _LARGEST_SHARED for x in tables):
        return f"a shared array has more than {_LARGEST_SHARED:,} entries"
    if len(graph.parameters + graph.results) > MOST_BUFFERS:
        return f"there are more than {MOST_BUFFERS} operands and results"
    if os.name != "posix" and any(x.op in IN_C_FOR_BOTH and is_complex(x.kind) for x in graph.nodes):
        return "this system's complex functions cannot be called from a kernel"
    return None


@lru_cache(256)
def choose(step: Step, shared: tuple[int, ...]) -> Choice:
    graph = step.graph
    if obstacle := _obstacle(step, shared):
        return Choice(None, obstacle)
    moved = [x for number, x in enumerate(graph.parameters + graph.results) if number not in shared]
    size = _MOVE * sum(x.entries for x in moved) + sum(_unrolled(x, step.dtype) for x in graph.nodes)
    if size <= _MOST_UNROLLED:
        layout = MOSTLY_UNROLLED._replace(pairs_vectors=bool(step.calls), saves_registers=size > _BOUND_BY_LATENCY)
        return Choice(layout, f"the step is {layout.description}")
    for layout in (FIXED, LOOPS):
        if sum(_in_loops(x, layout is FIXED) for x in graph.nodes) <= _MOST_IN_LOOPS:
            return Choice(layout, f"the step is too large to unroll, and is {layout.description}")
    return Choice(None, f"its {len(graph.nodes):,} operations would take too long to compile")


@lru_cache(256)
def choose_for_gpu(step: Step, shared: tuple[int, ...]) -> Choice:
    graph = step.graph
    if not (on_cpu := choose(step, shared)).layout:
        return on_cpu
    moved = [x for number, x in enumerate(graph.parameters + graph.results) if number not in shared]
    largest = max((x for x in graph.nodes if x.op not in _MOVES), key=lambda x: x.entries, default=graph.results[0])
    is_small = sum(x.entries * dtype_of(x.kind).itemsize for x in (*moved, largest)) <= _MOST_IN_REGISTERS
    is_short = sum(_unrolled(x, step.dtype, math.inf) for x in graph.nodes) <= _MOST_IN_A_THREAD
    layout = BLOCK if any(min(x.args[0].lengths[-2:]) > WARP_LANES for x in step.calls) else WARP
    layout = THREAD if is_small and is_short and all(is_inlined(x, step.dtype) for x in step.calls) else layout
    return Choice(layout, f"the step is a kernel with {layout.description.replace('matrix', 'member')}")
