"""The text of a CUDA kernel, and how to launch it."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from xinv._contract import RATIO_LIMIT
from xinv._kernels.cache import built_once
from xinv._kernels.cuda import traced
from xinv._kernels.signature import Signature
from xinv._kernels.tracer import trace

KERNEL_NAME = "xinv_kernel"
OPTIONS = ("--std=c++17",)
_WARP_THREADS = 128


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
def build(signature: Signature, family: str) -> Source:
    """``family`` is "traced", or "warp" for the inverse with a matrix spread over lanes."""
    single = signature.real_dtype == "float32"
    head = f"typedef {'float' if single else 'double'} scalar;\n"
    head += _defines(XINV_SINGLE=int(single)) + _file("prelude.cuh")
    if family == "traced":
        threads = traced.block_size(signature)
        return Source(head + traced.emit(signature, trace(signature)), threads, threads)
    n, limits = signature.shapes[0][0], signature.limits
    group = max(1 << (n - 1).bit_length(), 2)
    head += _defines(
        XINV_COMPLEX=int(signature.is_complex),
        XINV_RTOL=len(signature.operands) - 1,
        N=n,
        GROUP=group,
        THREADS=_WARP_THREADS,
        EPS=limits.eps,
        DIGITS=limits.digits,
        MIN_EXPONENT=limits.min_exponent,
        MAX_EXPONENT=limits.max_exponent,
        RATIO_LIMIT=RATIO_LIMIT,
    )
    return Source(head + _file("warp.cuh"), _WARP_THREADS, _WARP_THREADS // group)
