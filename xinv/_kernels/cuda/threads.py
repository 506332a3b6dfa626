"""A member in the registers of each thread.

A block copies its members between global and shared memory in order, so that accesses coalesce.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from xinv._kernels.cuda.plan import Turn
from xinv._kernels.cuda.ports import Ports, element_bytes
from xinv._kernels.cuda.scalars import c_type
from xinv._kernels.cuda.statements import Statements, kernel_header
from xinv._kernels.ir.kinds import scalar_type
from xinv._kernels.ir.loops import Instruction, Program, Region, walk
from xinv._kernels.passes.memory import plan_memory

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


def _is_staged(port: Region) -> bool:
    return int(port.scalars) > 1 and not port.is_shared


def _stages(ports: Ports, threads: int) -> dict[Region, _Stage]:
    """The results take the place of the operands."""
    stages = {}
    for side in (ports.operands, ports.results):
        end = 0
        for port in filter(_is_staged, side):
            size, scalars = element_bytes(port, ports.signature), threads * int(port.scalars)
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

    def __init__(self, ports: Ports, program: Program) -> None:
        super().__init__(ports)
        self.outputs: dict[Region, list[str]] = {}
        self._in_memory = {region for x in walk(program.body) for region in _indexed_by(x) if region.port is None}
        self._scratch = plan_memory(program, lambda x: x.scalars if self._is_in_scratch(x) else None)
        if self._scratch.length:
            self.declarations.append(f"{c_type(self.signature.real_dtype)} scratch[{self._scratch.length}];")

    def _is_in_scratch(self, region: Region) -> bool:
        return region in self._in_memory and scalar_type(region.kind) == "real"

    def declare(self, region: Region, name: str) -> str:
        if not self._is_in_scratch(region):
            return super().declare(region, name)
        return f"const auto {name} = scratch + {self._scratch.offsets[region]};"

    def array(self, region: Region) -> str:
        return super().array(region) if region.port is None else f"own{region.port}"

    def is_strided(self, region: Region) -> bool:
        return super().is_strided(region) and region.is_shared

    def write_input(self, x: Instruction) -> str:
        port, offset = x.attribute
        if self.is_strided(port):
            return self.ports.scalar_at(port, self.array(port), str(offset))
        return f"{self.array(port)}[{offset}]"

    def write_read(self, x: Instruction) -> list[str]:
        return ["#pragma unroll 1", *self.write_move(x)]

    def write_output(self, x: Instruction) -> list[str]:
        self.outputs[x.attribute] = [*map(self.text, x.args)]
        return []

    def stores(self) -> list[str]:
        ports, outputs, lines = self.ports, self.outputs, []
        if ports.verdict:
            fits = [ports.holds(port, x) for port in ports.checked for x in outputs[port]]
            lines.append(f"const bool is_ok = {' & '.join([*outputs[ports.verdict], *fits])};")
            voided = {port: [f"is_ok ? {x} : not_a_number()" for x in outputs[port]] for port in ports.voided}
            outputs = outputs | voided | {ports.verdict: ["is_ok"]}
        for port, values in outputs.items():
            guard = "if (is_written) " * (port is ports.out and not _is_staged(port))
            lines += [f"{guard}{self.array(port)}[{i}] = {x};" for i, x in enumerate(values)]
        return lines


def _copy(port: Region, stage: _Stage, threads: int, is_operand: bool) -> list[str]:
    """A whole block has no branch between its loads, so that all are in flight at once."""
    number, scalars = port.port, port.scalars
    step = f"pass * {threads}u"
    is_regular = stage.period and (threads % stage.period == 0 or stage.period % threads == 0)
    is_small = bool(stage.period and stage.period <= threads)
    regular = f"{stage.padded(step)} + {stage.padded('thread') if is_small else 'thread'}"

    def statement(staged: str, own: str) -> str:
        pair = f"stage{number}[{staged}]", f"block{number}[{own}]"
        return "{} = {};".format(*(pair if is_operand else pair[::-1]))

    return [
        f"if (members{number} == {threads}) {{",
        "#pragma unroll",
        f"for (unsigned pass = 0; pass < {scalars}; ++pass)",
        statement(regular if is_regular else stage.padded(f"{step} + thread"), f"pass * {threads}"),
        "} else {",
        "#pragma unroll 1",
        f"for (unsigned i = 0; i + thread < members{number} * {scalars}; i += {threads})",
        statement(stage.padded("i + thread"), "i"),
        "}",
    ]


def _strided_copy(ports: Ports, port: Region, stage: _Stage) -> list[str]:
    """Neighbouring lanes take whichever lie closer: one entry of several members, or the entries of one.

    A warp copies its own members, whose addresses its lanes hand round. A result that is left out has none.
    """
    number, scalars, is_operand = port.port, port.scalars, port in ports.operands

    def copy(start: str, offset: str, staged: str) -> str:
        pair = f"stage{number}[{stage.padded(staged)}]", ports.scalar_at(port, start, offset)
        return f"{pair[0]} = {pair[1]};" if is_operand else f"if ({start}) {pair[1]} = {pair[0]};"

    step, start = ports.batch_strides(port)[0], ports.start(port, "")
    is_across = " || ".join(f"is_shorter({step}, {x})" for x in ports.member_strides(port)) or "true"
    passes = "#pragma unroll", f"for (unsigned pass = 0; pass < {scalars}; ++pass) {{"
    return [
        f"const auto start{number} = {start if is_operand else f'is_written ? {start} : nullptr'};",
        f"if ({is_across}) {{",
        *passes,
        copy(f"start{number}", "pass", f"thread * {scalars} + pass"),
        "}} else {",
        *passes,
        "const unsigned i = pass * 32 + thread % 32;",
        f"const auto start = address_in_lane(start{number}, i / {scalars});",
        copy("start", f"i % {scalars}", f"thread / 32 * 32 * {scalars} + i"),
        "}}",
    ]


def _pointers(ports: Ports, port: Region, stage: _Stage | None, element: str) -> list[str]:
    number, scalars = port.port, port.scalars
    if ports.is_number(port):
        return [ports.read_number(port, "first + mine"), f"const auto own{number} = &number{number};"]
    if not stage:
        return [f"const auto own{number} = {ports.start(port, 'first + mine')};"]
    is_one = f"(shared >> {number} & 1)" if port in ports.operands and port not in ports.strided else "false"
    block = [
        f"const unsigned members{number} = {is_one} ? 1 : members;",
        f"const auto block{number} = port{number} + ({is_one} ? 0 : first * {scalars}) + thread;",
    ]
    return [
        *block * (port not in ports.strided),
        f"const auto stage{number} = ({element}*)((char*)stage + {stage.start});",
        f"const auto own{number} = stage{number} + ({is_one} ? 0 : {stage.padded(f'mine * {scalars}')});",
    ]


def emit(ports: Ports, program: Program) -> tuple[str, int]:
    """The kernel, and its threads in a block."""
    statements = _ThreadStatements(ports, program)
    threads = block_size(lambda threads: _shared_bytes(_stages(ports, threads)))
    stages, body = _stages(ports, threads), statements.lines(program.body)

    def copy(port: Region) -> list[str]:
        if port in ports.strided:
            return _strided_copy(ports, port, stages[port])
        return _copy(port, stages[port], threads, port in ports.operands)

    lines = [
        *kernel_header([*map(ports.pointer, ports.regions)], ports.words(), threads),
        f"__shared__ Size stage[{_shared_bytes(stages) // 8}];",
        f"const Size first = Size(blockIdx.x) * {threads};",
        f"const unsigned members = smaller(count - first, Size({threads})), thread = threadIdx.x;",
        "const unsigned mine = thread < members ? thread : 0;  // spare threads redo the first member",
        *ports.locate("first + mine"),
    ]
    for port in ports.regions:
        lines += _pointers(ports, port, stages.get(port), statements.element(port))
    is_active = is_written = "thread < members"
    if ports.takes_turns and ports.doubt:
        is_wanted = f"turn != {Turn.REST} || *{statements.array(ports.doubt)}"
        lines.append(f"const bool is_active = {is_active} && ({is_wanted});")
        lines.append(f"if (turn == {Turn.REST} && !__syncthreads_or(is_active)) return;")
        is_active = "is_active"
        is_written = f"is_active && !(turn == {Turn.SURE} && {statements.outputs[ports.doubt][0]})"
    lines += [line for port in filter(_is_staged, ports.operands) for line in copy(port)]
    lines += ["__syncthreads();", *statements.declarations, *body, "__syncthreads();"]
    lines += [f"const bool is_written = {is_written};"] * bool(ports.out)
    lines += [f"if ({is_active}) {{", *statements.stores(), "}", "__syncthreads();"]
    lines += [line for port in filter(_is_staged, ports.results) for line in copy(port)]
    return "\n".join([*lines, "}", ""]), threads
