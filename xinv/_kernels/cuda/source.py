"""The text of a CUDA kernel, and how to launch it."""

from __future__ import annotations

from importlib.resources import files

from xinv._kernels import pipeline
from xinv._kernels.cuda import threads, warps, workspace
from xinv._kernels.cuda.plan import Kernel, Plan
from xinv._kernels.ir.loops import Program
from xinv._kernels.ir.sizes import evaluate
from xinv._kernels.layouts import WORKSPACE, Layout
from xinv._kernels.memo import built_once
from xinv._kernels.signature import Signature


def _file(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _defines(**values: float) -> str:
    return "".join(f"#define {name} ({value!r})\n" for name, value in values.items())


def _head(signature: Signature) -> str:
    single = signature.real_dtype == "float32"
    head = f"typedef {'float' if single else 'double'} scalar;\n"
    return head + _defines(XINV_SINGLE=int(single)) + _file("prelude.cuh")


def _loops(signature: Signature, layout: Layout) -> Program:
    return pipeline.loops_of(pipeline.graph_of(signature, layout).graph, signature, layout)


@built_once()
def build(signature: Signature, layout: Layout) -> Kernel:
    head, group = _head(signature), warps.group_size(signature) if layout.along_rows else 1
    if layout.along_rows:
        n, lowest = signature.sizes["n"], signature.limits.min_exponent
        head += _defines(XINV_COMPLEX=int(signature.is_complex), N=n, GROUP=group, MIN_EXPONENT=lowest)
        head += _file("shuffles.cuh") + _file("tuned/eliminate.cuh")
    kernel, block = (warps if layout.along_rows else threads).emit(signature, _loops(signature, layout))
    pipeline.show("cuda", pipeline.title_of(signature, layout), lambda: head + kernel)
    return Kernel(head + kernel, block, block // group)


@built_once()
def build_second_look(signature: Signature) -> Kernel:
    kernel, length = workspace.emit(signature, _loops(signature, WORKSPACE))
    text, scalars = _head(signature) + kernel, max(evaluate(str(length), signature.sizes), 1)
    pipeline.show("cuda", pipeline.title_of(signature, WORKSPACE), lambda: text)
    room = scalars * signature.real_bytes * workspace.THREADS
    return Kernel(text, workspace.THREADS, workspace.THREADS, room, tuple(signature.sizes.values()))


@built_once()
def plan_for(signature: Signature, layout: Layout | None, looks_again: bool) -> Plan:
    """Without a layout, other code takes the first look."""
    first = [build(signature.of_look(0) if looks_again else signature, layout)] if layout else []
    second = [build_second_look(signature.of_look(1))] if looks_again else []
    largest = max(x.scalars for x in signature.operands + signature.results) * signature.real_bytes
    return Plan((*first, *second), looks_again, not layout, largest)
