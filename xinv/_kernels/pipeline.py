"""The stages that a kernel goes through before it is emitted, and the switch that prints each."""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Callable

from xinv._kernels.frontend.recorder import Recording, record
from xinv._kernels.ir.graph import Block, Node
from xinv._kernels.ir.loops import Program
from xinv._kernels.ir.printer import graph_text, loops_text
from xinv._kernels.ir.sizes import evaluate
from xinv._kernels.layouts import Layout
from xinv._kernels.passes.lower import lower
from xinv._kernels.passes.prune import prune
from xinv._kernels.passes.schedule import schedule
from xinv._kernels.passes.simplify import simplify
from xinv._kernels.passes.unroll import unroll
from xinv._kernels.signature import Signature

STAGES = ("graph", "loops", "llvm", "assembly", "cuda")


def shown_stages() -> set[str]:
    names = set(os.environ.get("XINV_SHOW", "").replace(",", " ").split())
    if not names <= {*STAGES, "all"}:
        raise ValueError(f"XINV_SHOW must be all, or some of {', '.join(STAGES)}, but is {os.environ['XINV_SHOW']!r}")
    return set(STAGES) if "all" in names else names


def show(stage: str, title: str, text: Callable[[], str]) -> None:
    if stage in shown_stages():
        print(f"==== {stage}: {title}\n{text()}\n", file=sys.stderr)


def title_of(signature: Signature, layout: Layout) -> str:
    sizes = "".join(f", {letter} = {size}" for letter, size in signature.sizes.items() if not layout.has_open_sizes)
    return f"{signature.operation.name}, {signature.dtype}{sizes}, layout {layout.name}"


def graph_of(signature: Signature, layout: Layout) -> Recording:
    graph, condition = record(signature, layout)
    return Recording(simplify(graph), condition)


def callee_of(signature: Signature, call: Node) -> Signature:
    shapes = [tuple(evaluate(str(size), signature.sizes) for size in x.shape) for x in call.args]
    dtype = {"real": signature.real_dtype, "value": f"complex{16 * signature.real_bytes}"}.get(call.args[0].kind)
    return Signature(call.attribute, tuple(shapes), dtype or call.args[0].kind, signature.index_dtype)


def digest(graph: Block, signature: Signature, layout: Layout) -> str:
    """Of all that decides the loop form. The name of the operation is no part of that."""
    text = f"{graph_text(graph)}\n{signature.real_dtype} {signature.index_dtype} {layout}"
    return hashlib.sha256(text.encode()).hexdigest()


def loops_of(graph: Block, signature: Signature, layout: Layout) -> Program:
    show("graph", title_of(signature, layout), lambda: graph_text(graph))
    program = prune(lower(graph, layout, signature.limits))
    if layout.unrolls:
        program = prune(unroll(program, layout, signature.limits))
        program = schedule(program) if layout.saves_registers else program
    show("loops", title_of(signature, layout), lambda: loops_text(program))
    return program
