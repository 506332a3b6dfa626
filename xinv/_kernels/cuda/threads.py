"""A member in the registers of each thread.

A block copies its members between global and shared memory in order, so that accesses coalesce.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from xinv._kernels.cuda.statements import Statements, kernel_header
from xinv._kernels.ir.loops import Instruction, Program
from xinv._kernels.signature import Buffer, Signature

SHARED_BYTES = 48 * 1024  # what a kernel may declare on every GPU


def padding_period(scalars: int, scalar_bytes: int) -> int:
    """After how many scalars one is skipped in shared memory.

    It is a whole number of members and of rows of banks. So a run of the copy meets no gap, while threads
    whose members would start in the same bank are shifted apart: neither access has a bank conflict.
    """
    banks = 128 // scalar_bytes
    return math.lcm(scalars, banks) if scalars % 2 == 0 else 2**30


def _regions(buffers: tuple[Buffer, ...], threads: int, scalar_bytes: int) -> tuple[dict[int, tuple[int, int]], int]:
    """The (start, period) of each buffer that is staged, and their total length."""
    regions, total = {}, 0
    for number, buffer in enumerate(buffers):
        if buffer.scalars > 1:
            period = padding_period(buffer.scalars, scalar_bytes)
            regions[number] = total, period
            total += threads * buffer.scalars + threads * buffer.scalars // period
    return regions, total


def shared_bytes(signature: Signature, threads: int) -> int:
    size = signature.real_bytes
    return size * max(_regions(side, threads, size)[1] for side in (signature.operands, signature.results))


def block_size(bytes_for: Callable[[int], int]) -> int:
    """Smaller blocks for larger members, so that several blocks still share a multiprocessor."""
    return next((t for t in (128, 64) if bytes_for(t) <= SHARED_BYTES // 2), 32)


class _ThreadStatements(Statements):
    """``staged`` has the start and the period of each port that goes through shared memory."""

    def __init__(self, staged: dict[int, tuple[int, int]]) -> None:
        super().__init__()
        self._staged = staged
        self.stores: list[str] = []

    def _staged_place(self, port: int, scalars: int, offset: int, member: str) -> str:
        start, period = self._staged[port]
        return f"stage[{member} * {scalars} + {member} * {scalars} / {period} + {start + offset}]"

    def write_input(self, x: Instruction) -> str:
        packed, offset = x.attribute
        if packed.port in self._staged:
            return self._staged_place(packed.port, packed.scalars, offset, f"mine{packed.port}")
        return f"port{packed.port}[shared & {1 << packed.port} ? 0 : first + mine]"

    def write_output(self, x: Instruction) -> list[str]:
        port, scalars = x.attribute.port, x.attribute.scalars
        for offset, value in enumerate(x.args):
            is_staged = port in self._staged
            place = self._staged_place(port, scalars, offset, "mine") if is_staged else f"port{port}[first + mine]"
            self.stores.append(f"{place} = {self.text(value)}{'.v' * (x.attribute.kind != 'flag')};")
        return []


def emit(signature: Signature, program: Program) -> tuple[str, int]:
    """The kernel, and its threads in a block."""
    threads, size, operand_count = (
        block_size(partial(shared_bytes, signature)),
        signature.real_bytes,
        len(signature.operands),
    )
    staged_in, staged_out = (_regions(side, threads, size)[0] for side in (signature.operands, signature.results))
    staged_out = {operand_count + i: region for i, region in staged_out.items()}
    lines = [
        *kernel_header(program.ports, operand_count, signature.index_dtype, threads),
        f"__shared__ scalar stage[{max(shared_bytes(signature, threads) // size, 1)}];",
        f"const long long first = (long long)blockIdx.x * {threads};",
        f"const int members = count - first < {threads} ? int(count - first) : {threads};",
        "const int thread = threadIdx.x;",
        "const int mine = thread < members ? thread : 0;  // spare threads redo the first member",
    ]

    def copy_loop(scalars: object, statement: str) -> list[str]:
        header = f"for (int i = thread, turn = 0; turn < {scalars}; ++turn, i += {threads})"
        return ["#pragma unroll", header, f"  {statement};"]

    for i, (start, period) in staged_in.items():
        s = program.ports[i].scalars
        # Clamping the index leaves no branch between the loads, so that all are in flight at once.
        lines += [
            f"const scalar* block{i} = port{i} + (shared & {1 << i} ? 0 : first * {s});",
            f"const int last{i} = (shared & {1 << i} ? 1 : members) * {s} - 1, mine{i} = shared & {1 << i} ? 0 : mine;",
            *copy_loop(s, f"stage[{start} + i + i / {period}] = block{i}[i < last{i} ? i : last{i}]"),
        ]
    statements = _ThreadStatements(staged_in | staged_out)
    body = list(statements.lines(program.body))
    lines += ["__syncthreads();", *statements.declarations, *body]
    lines += ["__syncthreads();  // the results take the place of the operands", "if (thread < members) {"]
    lines += [*statements.stores, "}", "__syncthreads();"]
    for i, (start, period) in staged_out.items():
        s = program.ports[i].scalars
        lines += copy_loop(s, f"if (i < members * {s}) port{i}[first * {s} + i] = stage[{start} + i + i / {period}]")
    return "\n".join([*lines, "}", ""]), threads
