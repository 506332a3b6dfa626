"""The text of a CUDA kernel, and how to launch it."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from xinv._kernels import pipeline
from xinv._kernels.cuda import threads, warps
from xinv._kernels.layouts import Layout
from xinv._kernels.memo import built_once
from xinv._kernels.signature import Signature

KERNEL_NAME = "xinv_kernel"
OPTIONS = ("--std=c++17",)


class Launch(NamedTuple):
    grid: tuple[int]
    block: tuple[int]
    args: tuple[Any, ...]


class Source(NamedTuple):
    text: str
    threads: int
    members_per_block: int

    def launch(self, arrays: Sequence[Any], count: int, shared: Sequence[int] = ()) -> Launch:
        """For contiguous operands and results; ``shared`` numbers the operands that hold a single member."""
        bits = sum(1 << number for number in shared)
        blocks = -(-count // self.members_per_block)
        return Launch((blocks,), (self.threads,), (np.int64(count), np.int64(bits), *arrays))


def _file(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _defines(**values: float) -> str:
    return "".join(f"#define {name} ({value!r})\n" for name, value in values.items())


@built_once()
def build(signature: Signature, layout: Layout) -> Source:
    single, group = signature.real_dtype == "float32", warps.group_size(signature) if layout.along_rows else 1
    head = f"typedef {'float' if single else 'double'} scalar;\n"
    head += _defines(XINV_SINGLE=int(single)) + _file("prelude.cuh")
    if layout.along_rows:
        n, lowest = signature.sizes["n"], signature.limits.min_exponent
        head += _defines(XINV_COMPLEX=int(signature.is_complex), N=n, GROUP=group, MIN_EXPONENT=lowest)
        head += _file("shuffles.cuh") + _file("tuned/eliminate.cuh")
    program = pipeline.loops_of(pipeline.graph_of(signature, layout).graph, signature, layout)
    kernel, block = (warps if layout.along_rows else threads).emit(signature, program)
    pipeline.show("cuda", pipeline.title_of(signature, layout), lambda: head + kernel)
    return Source(head + kernel, block, block // group)
