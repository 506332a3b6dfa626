"""Emits a traced program as CUDA C, with one member in the registers of each thread.

A block copies its members between global and shared memory in order, so that accesses coalesce.
"""

from __future__ import annotations

import math

from xinv._kernels.graph import Node, Scalar
from xinv._kernels.signature import Buffer, Signature
from xinv._kernels.tracer import Program

SHARED_BYTES = 48 * 1024  # what a kernel may declare on every GPU

_C_TYPES = {"bool": "unsigned char", "int32": "int", "int64": "long long"}
_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "abs": "absolute({})",
    "sqrt": "root({})",
    "floor": "round_down({})",
    "round": "round_even({})",
    "log": "logarithm({})",
    "exponent": "exponent({})",
    "power": "power({})",
    "unit_scale": "power(-exponent({}))",
    "max": "larger({}, {})",
    "min": "smaller({}, {})",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "!{}",
    "select": "{} ? {} : {}",
    "read": "{}",
}
_STATEMENTS = {"assign": "{} = {};", "when": "if ({}) {{", "continue_if": "if (!{}) break;", "end": "}}"}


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
    size = 4 if signature.real_dtype == "float32" else 8
    return size * max(_regions(side, threads, size)[1] for side in (signature.operands, signature.results))


def block_size(signature: Signature) -> int:
    """Smaller blocks for larger members, so that several blocks still share a multiprocessor."""
    return next((t for t in (128, 64) if shared_bytes(signature, t) <= SHARED_BYTES // 2), 32)


def _literal(x: float | bool) -> str:
    if isinstance(x, bool):
        return str(x).lower()
    if math.isnan(x):
        return "not_a_number()"
    return f"Real(scalar({x!r}))" if math.isfinite(x) else "infinity()" if x > 0 else "(-infinity())"


def emit(signature: Signature, program: Program) -> str:
    threads, size = block_size(signature), 4 if signature.real_dtype == "float32" else 8
    staged_in, staged_out = (_regions(side, threads, size)[0] for side in (signature.operands, signature.results))
    result_types = [_C_TYPES.get(buffer.dtype, "scalar") for buffer in signature.results]
    parameters = [f"const scalar* __restrict__ in{i}" for i in range(len(signature.operands))]
    parameters += [f"{kind}* __restrict__ out{i}" for i, kind in enumerate(result_types)]
    # Asking for just one resident block keeps ptxas from spilling to fit in more.
    lines = [
        f'extern "C" __global__ void __launch_bounds__({threads}, 1) xinv_kernel(',
        f"    long long count, long long shared, {', '.join(parameters)}) {{",
        f"__shared__ scalar stage[{max(shared_bytes(signature, threads) // size, 1)}];",
        f"const long long first = (long long)blockIdx.x * {threads};",
        f"const int members = count - first < {threads} ? int(count - first) : {threads};",
        "const int thread = threadIdx.x;",
        "const int mine = thread < members ? thread : 0;  // spare threads redo the first member",
    ]

    def copy_loop(scalars: int, statement: str) -> list[str]:
        return [
            "#pragma unroll",
            f"for (int i = thread, turn = 0; turn < {scalars}; ++turn, i += {threads})",
            f"  {statement};",
        ]

    def own(region: tuple[int, int], scalars: int, offset: int, member: str = "mine") -> str:
        return f"stage[{member} * {scalars} + {member} * {scalars} / {region[1]} + {region[0] + offset}]"

    for i, (start, period) in staged_in.items():
        s = signature.operands[i].scalars
        # Clamping the index leaves no branch between the loads, so that all are in flight at once.
        lines += [
            f"const scalar* block{i} = in{i} + (shared & {1 << i} ? 0 : first * {s});",
            f"const int last{i} = (shared & {1 << i} ? 1 : members) * {s} - 1, mine{i} = shared & {1 << i} ? 0 : mine;",
            *copy_loop(s, f"stage[{start} + i + i / {period}] = block{i}[i < last{i} ? i : last{i}]"),
        ]
    lines.append("__syncthreads();")

    names: dict[Node, str] = {}

    def text(x: Scalar) -> str:
        return names[x] if isinstance(x, Node) else _literal(x)

    for node in program.nodes:
        names[node] = f"v{len(names)}"
        declaration = f"{'bool' if node.is_flag else 'Real'} {names[node]}"
        if node.op == "input":
            i, offset = node.args
            direct = f"in{i}[shared & {1 << i} ? 0 : first + mine]"
            place = own(staged_in[i], signature.operands[i].scalars, offset, f"mine{i}") if i in staged_in else direct
            lines.append(f"const {declaration} = {place};")
        elif node.op == "variable":
            lines.append(f"{declaration};")
        elif node.op == "repeat":
            lines += ["#pragma unroll 1", f"for (int turn = 0; turn < {node.args[0]}; ++turn) {{"]
        elif node.op in _STATEMENTS:
            lines.append(_STATEMENTS[node.op].format(*map(text, node.args)))
        else:
            lines.append(f"const {declaration} = {_EXPRESSIONS[node.op].format(*map(text, node.args))};")

    lines += ["__syncthreads();  // the results take the place of the operands", "if (thread < members) {"]
    for i, (buffer, scalars) in enumerate(zip(signature.results, program.results, strict=True)):
        for offset, x in enumerate(scalars):
            place = own(staged_out[i], buffer.scalars, offset) if i in staged_out else f"out{i}[first + mine]"
            lines.append(f"{place} = {text(x)}{'' if buffer.kind == 'flag' else '.v'};")
    lines += ["}", "__syncthreads();"]
    for i, (start, period) in staged_out.items():
        s = signature.results[i].scalars
        lines += copy_loop(s, f"if (i < members * {s}) out{i}[first * {s} + i] = stage[{start} + i + i / {period}]")
    return "\n".join([*lines, "}", ""])
