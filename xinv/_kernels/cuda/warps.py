"""A member over the lanes of a warp: a lane for each column, and its regions in shared memory.

A group of lanes, as many as the next power of two, has one member. Every lane of a warp takes every branch.
"""

from __future__ import annotations

from xinv._kernels.cuda.statements import Statements, kernel_header
from xinv._kernels.cuda.threads import block_size
from xinv._kernels.ir.loops import Instruction, Program, Region, Scalar, slope_of
from xinv._kernels.passes.memory import plan_memory
from xinv._kernels.signature import Signature

_FOLDS = {"add": "a + b", "max": "larger(a, b)", "min": "smaller(a, b)", "and": "a & b", "or": "a | b"}
_SYNC = "__syncwarp();"


def group_size(signature: Signature) -> int:
    return max(1 << (signature.longest_axis - 1).bit_length(), 2)


class _WarpStatements(Statements):
    def __init__(self, program: Program) -> None:
        super().__init__()
        self.scratch = plan_memory(program, lambda x: x.scalars if x.axes and not x.is_packed else None)
        self._depth = 0

    def declare(self, region: Region, name: str) -> str:
        if region.is_packed:
            own = f"(is_active && !(shared & {1 << int(region.port or 0)}) ? member * {region.scalars} : 0)"
            return f"const auto {name} = port{region.port} + {own};"
        if region.axes:
            return f"scalar* const {name} = scratch + {self.scratch.offsets[region]};"
        return super().declare(region, name)

    def any_lane(self, flag: Scalar) -> str:
        return f"__any_sync(ALL_LANES, {self.text(flag)})"

    def write_store(self, x: Instruction) -> list[str]:
        (region, *_), (value, *index) = x.attribute, x.args
        if not region.axes and not region.is_packed:
            return super().write_store(x)
        lanes = next((size for i, size in zip(index, region.shape, strict=True) if slope_of(i)), 1)
        place = f"{self.array(region)}[{self.offset(x.attribute, tuple(index))}]"
        number = self.text(value) + ".v" * (region.kind != "flag")
        return self._fenced([f"if ({'is_active && ' * region.is_packed}lane < {lanes}) {place} = {number};"])

    def write_load(self, x: Instruction) -> str:
        loaded = super().write_load(x)
        return f"Real(0) < {loaded}" if x.type == "flag" and x.attribute.region.axes else loaded

    def write_fold(self, x: Instruction) -> str:
        return f"over_group({self.text(x.args[0])}, [](auto a, auto b) {{ return {_FOLDS[x.attribute]}; }})"

    def write_routine(self, x: Instruction) -> list[str]:
        name, slabs = x.attribute
        return self._fenced([f"{name}(lane, {', '.join(self.array(slab.region) for slab in slabs)});"])

    def write_for(self, x: Instruction) -> list[str]:
        self._depth += 1
        if x.attribute.across_lanes:
            lines = [f"{{ const int {self.text(x)} = lane;", *self.lines(x.body or []), "}"]
        else:
            lines = super().write_for(x)
        self._depth -= 1
        return self._fenced(lines)

    def _fenced(self, lines: list[str]) -> list[str]:
        """A nest of loops does not read what it writes, but any lane may do so before and after it."""
        return lines if self._depth else [_SYNC, *lines, _SYNC]


def emit(signature: Signature, program: Program) -> tuple[str, int]:
    """The kernel, and its threads in a block."""
    statements, group = _WarpStatements(program), group_size(signature)
    body, length = list(statements.lines(program.body)), int(statements.scratch.length) | 1
    warp_bytes = length * signature.real_bytes * 32 // group
    threads = block_size(lambda threads: warp_bytes * threads // 32)
    lines = [
        *kernel_header(program.ports, len(signature.operands), signature.index_dtype, threads),
        f"__shared__ scalar all_scratch[{threads // group * length}];",
        f"scalar* const scratch = all_scratch + threadIdx.x / GROUP * {length};",
        "const int lane = threadIdx.x % GROUP;",
        f"const long long member = (long long)blockIdx.x * {threads // group} + threadIdx.x / GROUP;",
        "const bool is_active = member < count;  // spare groups redo the first member",
    ]
    return "\n".join([*lines, *statements.declarations, *body, "}", ""]), threads
