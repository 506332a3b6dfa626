"""Writes the loop form as CUDA C, for a member in each thread or over the lanes of a warp."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from xinv._kernels.ir.loops import Access, Index, Instruction, Region, Scalar, slope_of
from xinv._kernels.passes.memory import dense

_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "fma": "fused({}, {}, {})",
    "neg": "-{}",
    "abs": "absolute({})",
    "sqrt": "root({})",
    "floor": "round_down({})",
    "round": "round_even({})",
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
    "counted": "scalar({})",
    "position": "(int({0}.v) + {1}) % {1}",
    "place": "int(smaller(larger({}, scalar(0)), scalar({} - 1)).v)",
    "clamp": "{0} < {1} ? {0} : {1} - 1",
    "inside": "{} < {}",
}
_C_TYPES = {"real": "Real", "flag": "bool", "int": "int"}


def _literal(x: float | bool | int) -> str:
    if not isinstance(x, float):
        return str(x).lower()
    if math.isnan(x):
        return "not_a_number()"
    return f"Real(scalar({float(x)!r}))" if math.isfinite(x) else "infinity()" if x > 0 else "(-infinity())"


class Statements:
    """Regions are arrays in registers. Subclasses say how operands and results are reached."""

    def __init__(self) -> None:
        self._names: dict[Instruction | Region, str] = {}
        self.declarations: list[str] = []

    def text(self, x: Scalar) -> str:
        return self._names.setdefault(x, f"v{len(self._names)}") if isinstance(x, Instruction) else _literal(x)

    def array(self, region: Region) -> str:
        if region not in self._names:
            self._names[region] = f"r{len(self._names)}"
            self.declarations.append(self.declare(region, self._names[region]))
        return self._names[region]

    def declare(self, region: Region, name: str) -> str:
        return f"{'bool' if region.kind == 'flag' else 'Real'} {name}[{region.scalars}];"

    def offset(self, access: Access, index: Index) -> str:
        """Lanes past the end of an axis repeat its last entry."""
        region, terms = access.region, [str(access.part)]
        for i, size, stride in zip(index, region.shape, dense(region).strides, strict=True):
            terms.append(f"{f'clamped({self.text(i)}, {size})' if slope_of(i) else self.text(i)} * {self.text(stride)}")
        return " + ".join(terms)

    def lines(self, body: list[Instruction]) -> Iterator[str]:
        for x in body:
            special = getattr(self, f"write_{x.op}", None)
            code = special(x) if special else _EXPRESSIONS[x.op].format(*map(self.text, x.args))
            yield from [f"const {_C_TYPES[x.type]} {self.text(x)} = {code};"] if isinstance(code, str) else code

    def any_lane(self, flag: Scalar) -> str:
        return self.text(flag)

    def write_shift(self, x: Instruction) -> str:
        return f"{self.text(x.args[0])} {'+' if x.attribute == 1 else '-'} {self.text(x.args[1])}"

    def write_load(self, x: Instruction) -> str:
        return f"{self.array(x.attribute.region)}[{self.offset(x.attribute, x.args)}]"

    def write_store(self, x: Instruction) -> list[str]:
        return [f"{self.array(x.attribute.region)}[{self.offset(x.attribute, x.args[1:])}] = {self.text(x.args[0])};"]

    def write_if(self, x: Instruction) -> list[str]:
        return [f"if ({self.any_lane(x.args[0])}) {{", *self.lines(x.body or []), "}"]

    def write_continue_if(self, x: Instruction) -> list[str]:
        return [f"if (!{self.any_lane(x.args[0])}) break;"]

    def write_for(self, x: Instruction) -> list[str]:
        i, pragma = self.text(x), "#pragma unroll 1" if x.attribute.role != "inner" else "#pragma unroll 4"
        header = f"for (int {i} = 0; {i} < {self.text(x.args[0])}; {i} += {x.attribute.step}) {{"
        return [pragma, header, *self.lines(x.body or []), "}"]


def kernel_header(
    ports: list[Region], operand_count: int, index_dtype: str, threads: int, sizes: Sequence[str] = ()
) -> list[str]:
    """Bit i of ``shared`` says that operand i holds one member for the whole batch."""
    types = {"flag": "unsigned char", "index": "int" if index_dtype == "int32" else "long long"}
    parameters = [
        f"{'const ' * (i < operand_count)}{types.get(port.kind, 'scalar')}* __restrict__ port{i}"
        for i, port in enumerate(ports)
    ]
    if sizes:
        parameters.append(parameters.pop(operand_count))
    extra = ["scalar* __restrict__ workspace", *(f"long long {letter}" for letter in sizes)]
    # Asking for just one resident block keeps ptxas from spilling to fit in more.
    return [
        f'extern "C" __global__ void __launch_bounds__({threads}, 1) xinv_kernel(',
        f"    long long count, long long shared, {', '.join([*parameters, *extra])}) {{",
    ]
