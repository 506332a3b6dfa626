"""A member in the registers of each thread.

A block copies its members between global and shared memory in order, so that accesses coalesce.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from xinv._kernels.cuda.plan import may_be_number
from xinv._kernels.cuda.scalars import c_type
from xinv._kernels.cuda.statements import Statements, element_bytes, kernel_header, port_parameters, read_number
from xinv._kernels.ir.kinds import scalar_type
from xinv._kernels.ir.loops import Instruction, Program, Region, walk
from xinv._kernels.passes.memory import plan_memory
from xinv._kernels.signature import Signature

SHARED_BYTES = 48 * 1024  # what a kernel may declare on every GPU


def padding_period(scalars: int, scalar_bytes: int) -> int | None:
    """After how many scalars one is skipped in shared memory.

    It is a whole number of members and of rows of banks. So a run of the copy meets no gap, while threads
    whose members would start in the same bank are shifted apart: neither access has a bank conflict.
    """
    return math.lcm(scalars, 128 // scalar_bytes) if scalars % 2 == 0 and scalar_bytes >= 4 else None


def block_size(bytes_for: Callable[[int], int]) -> int:
    """Smaller blocks for larger members, so that several blocks still share a multiprocessor."""
    return next((t for t in (128, 64) if bytes_for(t) <= SHARED_BYTES // 2), 32)


class _Stage(NamedTuple):
    """The part of shared memory that a port goes through."""

    start: int
    end: int
    period: int | None

    def padded(self, index: str) -> str:
        return f"{index} + ({index}) / {self.period}u" if self.period else index


def _stages(ports: Sequence[Region], threads: int, signature: Signature) -> dict[Region, _Stage]:
    """The results take the place of the operands."""
    stages, count = {}, len(signature.operands)
    for side in (ports[:count], ports[count:]):
        end = 0
        for port in (port for port in side if int(port.scalars) > 1 and not port.is_shared):
            size, scalars = element_bytes(port, signature), threads * int(port.scalars)
            period = padding_period(int(port.scalars), size)
            length = (scalars + (scalars // period if period else 0)) * size
            stages[port] = _Stage(end, end := end + length + -length % 8, period)
    return stages


def _shared_bytes(stages: dict[Region, _Stage]) -> int:
    return max((stage.end for stage in stages.values()), default=8)


def _indexed_by(x: Instruction) -> list[Region]:
    index = x.args[x.op == "store" :] if x.op in ("load", "store") else ()
    return [x.attribute[0]] if x.op == "read" or Instruction in map(type, index) else []


class _ThreadStatements(Statements):
    """Arrays with a computed index cannot be in registers. They share their memory, which no compiler would do."""

    def __init__(self, signature: Signature, program: Program) -> None:
        super().__init__(signature)
        self.stores: list[str] = []
        self._in_memory = {region for x in walk(program.body) for region in _indexed_by(x) if region.port is None}
        self._scratch = plan_memory(program, lambda x: x.scalars if self._is_in_scratch(x) else None)
        if self._scratch.length:
            self.declarations.append(f"{c_type(signature.real_dtype)} scratch[{self._scratch.length}];")

    def _is_in_scratch(self, region: Region) -> bool:
        return region in self._in_memory and scalar_type(region.kind) == "real"

    def declare(self, region: Region, name: str) -> str:
        if not self._is_in_scratch(region):
            return super().declare(region, name)
        return f"const auto {name} = scratch + {self._scratch.offsets[region]};"

    def array(self, region: Region) -> str:
        return super().array(region) if region.port is None else f"own{region.port}"

    def write_input(self, x: Instruction) -> str:
        return f"{self.array(x.attribute[0])}[{x.attribute[1]}]"

    def write_read(self, x: Instruction) -> list[str]:
        return ["#pragma unroll 1", *self.write_move(x)]

    def write_output(self, x: Instruction) -> list[str]:
        self.stores += [f"{self.array(x.attribute)}[{i}] = {self.text(value)};" for i, value in enumerate(x.args)]
        return []


def _copy(port: Region, stage: _Stage, threads: int, is_operand: bool) -> list[str]:
    """A whole block has no branch between its loads, so that all are in flight at once."""
    number, scalars = port.port, port.scalars
    step = f"turn * {threads}u"
    is_regular = stage.period and (threads % stage.period == 0 or stage.period % threads == 0)
    is_small = bool(stage.period and stage.period <= threads)
    regular = f"{stage.padded(step)} + {stage.padded('thread') if is_small else 'thread'}"

    def statement(staged: str, own: str) -> str:
        pair = f"stage{number}[{staged}]", f"block{number}[{own}]"
        return "{} = {};".format(*(pair if is_operand else pair[::-1]))

    return [
        f"if (members{number} == {threads}) {{",
        "#pragma unroll",
        f"for (unsigned turn = 0; turn < {scalars}; ++turn)",
        statement(regular if is_regular else stage.padded(f"{step} + thread"), f"turn * {threads}"),
        "} else {",
        "#pragma unroll 1",
        f"for (unsigned i = 0; i + thread < members{number} * {scalars}; i += {threads})",
        statement(stage.padded("i + thread"), "i"),
        "}",
    ]


def _pointers(port: Region, stage: _Stage | None, element: str, number: int, signature: Signature) -> list[str]:
    scalars, is_operand = port.scalars, number < len(signature.operands)
    is_one = "true" if port.is_shared else f"(shared >> {number} & 1)" if is_operand else "false"
    if not stage:
        own = f"port{number} + ({is_one} ? 0 : first + mine)"
        if may_be_number(signature, number):
            return [read_number(number, own), f"const auto own{number} = &number{number};"]
        return [f"const auto own{number} = {own};"]
    return [
        f"const unsigned members{number} = {is_one} ? 1 : members;",
        f"const auto block{number} = port{number} + ({is_one} ? 0 : first * {scalars}) + thread;",
        f"const auto stage{number} = ({element}*)((char*)stage + {stage.start});",
        f"const auto own{number} = stage{number} + ({is_one} ? 0 : {stage.padded(f'mine * {scalars}')});",
    ]


def emit(signature: Signature, program: Program) -> tuple[str, int]:
    """The kernel, and its threads in a block."""
    ports, count, statements = program.ports, len(signature.operands), _ThreadStatements(signature, program)
    threads = block_size(lambda threads: _shared_bytes(_stages(ports, threads, signature)))
    stages, body = _stages(ports, threads, signature), statements.lines(program.body)

    def copies(side: Sequence[Region], is_operand: bool) -> list[str]:
        return [line for port in side if port in stages for line in _copy(port, stages[port], threads, is_operand)]

    lines = [
        *kernel_header(port_parameters(ports, signature), (), threads),
        f"__shared__ Size stage[{_shared_bytes(stages) // 8}];",
        f"const Size first = Size(blockIdx.x) * {threads};",
        f"const unsigned members = smaller(count - first, Size({threads})), thread = threadIdx.x;",
        "const unsigned mine = thread < members ? thread : 0;  // spare threads redo the first member",
    ]
    for number, port in enumerate(ports):
        lines += _pointers(port, stages.get(port), statements.element(port), number, signature)
    lines += [*copies(ports[:count], True), "__syncthreads();", *statements.declarations, *body, "__syncthreads();"]
    lines += ["if (thread < members) {", *statements.stores, "}", "__syncthreads();", *copies(ports[count:], False)]
    return "\n".join([*lines, "}", ""]), threads
