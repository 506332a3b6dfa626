"""The text of a CUDA kernel, and how to launch it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from xinv._kernels import pipeline
from xinv._kernels.cuda import threads, warps, workspace
from xinv._kernels.ir.loops import Program
from xinv._kernels.ir.sizes import evaluate
from xinv._kernels.layouts import WORKSPACE, Layout
from xinv._kernels.memo import built_once
from xinv._kernels.signature import Signature

KERNEL_NAME = "xinv_kernel"
OPTIONS = ("--std=c++17",)
# A second look gets no more than this, unless one block needs it.
_WORKSPACE_BYTES, _MOST_BLOCKS = 1 << 25, 1024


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
        blocks = -(-count // self.members_per_block)
        return Launch((blocks,), (self.threads,), (np.int64(count), _bits(shared), *arrays))


class SecondLook(NamedTuple):
    text: str
    scalars_per_block: int
    most_blocks: int
    sizes: tuple[int, ...]

    def launch(self, arrays: Sequence[Any], count: int, shared: Sequence[int], empty: Callable[[int], Any]) -> Launch:
        """For the operands, the flags ``doubt`` and the first results. ``empty`` allocates so many scalars."""
        blocks = min(-(-count // workspace.THREADS), self.most_blocks)
        more = empty(blocks * self.scalars_per_block), *map(np.int64, self.sizes)
        return Launch((blocks,), (workspace.THREADS,), (np.int64(count), _bits(shared), *arrays, *more))


def _bits(numbers: Sequence[int]) -> np.int64:
    return np.int64(sum(1 << number for number in numbers))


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
def build(signature: Signature, layout: Layout) -> Source:
    head, group = _head(signature), warps.group_size(signature) if layout.along_rows else 1
    if layout.along_rows:
        n, lowest = signature.sizes["n"], signature.limits.min_exponent
        head += _defines(XINV_COMPLEX=int(signature.is_complex), N=n, GROUP=group, MIN_EXPONENT=lowest)
        head += _file("shuffles.cuh") + _file("tuned/eliminate.cuh")
    kernel, block = (warps if layout.along_rows else threads).emit(signature, _loops(signature, layout))
    pipeline.show("cuda", pipeline.title_of(signature, layout), lambda: head + kernel)
    return Source(head + kernel, block, block // group)


@built_once()
def build_second_look(signature: Signature) -> SecondLook:
    kernel, length = workspace.emit(signature, _loops(signature, WORKSPACE))
    text, scalars = _head(signature) + kernel, max(evaluate(str(length), signature.sizes), 1)
    pipeline.show("cuda", pipeline.title_of(signature, WORKSPACE), lambda: text)
    blocks = min(max(_WORKSPACE_BYTES // (scalars * signature.real_bytes * workspace.THREADS), 1), _MOST_BLOCKS)
    return SecondLook(text, scalars * workspace.THREADS, blocks, tuple(signature.sizes.values()))
