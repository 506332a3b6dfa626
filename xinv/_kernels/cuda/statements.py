"""Writes the loop form as CUDA C. Subclasses say where regions lie, and which threads take a loop."""

from __future__ import annotations

from collections.abc import Sequence

from xinv._kernels.cuda import scalars
from xinv._kernels.cuda.cheap_doubles import Facts
from xinv._kernels.cuda.plan import BY_VALUE, KERNEL_NAME
from xinv._kernels.ir.kinds import dtype_of, scalar_type
from xinv._kernels.ir.loops import Access, Index, Instruction, Region, Scalar, type_of
from xinv._kernels.passes.memory import Geometry, dense
from xinv._kernels.signature import Signature

_UNROLLED_UP_TO = 8


def element_type(region: Region, signature: Signature) -> str:
    """As a type of the loop form. Only the caller's arrays hold an index as an integer."""
    if region.kind == "index" and region.is_packed:
        return signature.index_dtype
    return signature.real_dtype if scalar_type(region.kind) == "real" else scalar_type(region.kind)


def element_bytes(region: Region, signature: Signature) -> int:
    return dtype_of(element_type(region, signature)).itemsize


def port_parameters(ports: Sequence[Region], signature: Signature) -> list[str]:
    """Flags are bytes, which any value but 0 sets."""
    types = [scalars.c_type(element_type(port, signature)).replace("bool", "unsigned char") for port in ports]
    return [f"{'const ' * (i < len(signature.operands))}{type}* __restrict__ port{i}" for i, type in enumerate(types)]


def read_number(port: int, address: str) -> str:
    """Declares the value of an operand that may be passed by value, and otherwise lies at this address."""
    return f"const auto number{port} = shared >> {BY_VALUE + port} & 1 ? in_place_of(port{port}) : *({address});"


def kernel_header(arrays: Sequence[str], sizes: Sequence[str], threads: int) -> list[str]:
    parameters = ["Size count", "Size shared", *arrays, "char* workspace", *(f"Size {letter}" for letter in sizes)]
    # Asking for just one resident block keeps ptxas from spilling to fit in more.
    return [
        f'extern "C" __global__ void __launch_bounds__({threads}, 1) {KERNEL_NAME}(',
        f"{', '.join(parameters)}) {{",
    ]


class Statements:
    """A region is an array of the thread's own, which is in registers if all its indices are constants."""

    def __init__(self, signature: Signature) -> None:
        self.signature = signature
        self.declarations: list[str] = []
        self._names: dict[object, str] = {}
        self._is_rare, self._facts = False, Facts()

    def type_of(self, x: Scalar) -> str:
        return self.signature.real_dtype if type_of(x) == "real" else type_of(x)

    def _name(self, x: Instruction) -> str:
        return self._names.setdefault(x, f"v{len(self._names)}")

    def text(self, x: Scalar) -> str:
        if isinstance(x, Instruction):
            return f"double({self._name(x)})" if self._facts.is_small(x) else self._name(x)
        return self._formula(x, "Size") if isinstance(x, str) else scalars.literal(x, self.type_of(x))

    def _formula(self, text: str, type: str) -> str:
        if (text, type) not in self._names:
            name = self._names[text, type] = f"s{len(self._names)}"
            self.declarations.append(f"const {type} {name} = {scalars.size_formula(text, type)};")
        return self._names[text, type]

    def array(self, region: Region) -> str:
        if region not in self._names:
            name = self._names[region] = f"r{len(self._names)}"
            self.declarations.append(self.declare(region, name))
        return self._names[region]

    def element(self, region: Region) -> str:
        return scalars.c_type(element_type(region, self.signature))

    def declare(self, region: Region, name: str) -> str:
        return f"{self.element(region)} {name}[{region.scalars}];"

    def geometry(self, region: Region) -> Geometry:
        return dense(region)

    def place(self, access: Access, index: Index) -> str:
        pairs = zip(index, self.geometry(access.region).strides, strict=True)
        terms = [f"{self.text(i)} * {self.text(stride)}" for i, stride in pairs if i != 0 and stride != 0]
        return f"{self.array(access.region)}[{' + '.join([*terms, str(access.part)])}]"

    def lines(self, body: Sequence[Instruction]) -> list[str]:
        return [line for x in body for line in self.statement(x)]

    def statement(self, x: Instruction) -> list[str]:
        special = getattr(self, f"write_{x.op}", None)
        if not special and self.signature.real_bytes == 8 and (cheaper := self._without_float64(x)):
            return [cheaper]
        code = special(x) if special else scalars.expression(x.op, self.type_of(x), [*map(self.text, x.args)])
        return [f"const {scalars.c_type(self.type_of(x))} {self._name(x)} = {code};"] if isinstance(code, str) else code

    def _without_float64(self, x: Instruction) -> str | None:
        """Small whole numbers are held in single precision, and sizes are compared by their bits."""
        facts, name = self._facts, self._name(x)
        facts.learn(x)
        if x.op == "exponent" and x.type == "real":
            return f"const float {name} = small_exponent({self.text(x.args[0])});"
        if facts.is_small(x) or (x.op in ("lt", "le", "eq", "power") and all(map(facts.is_small, x.args))):
            args = [self._in_single(arg) if type_of(arg) == "real" else self.text(arg) for arg in x.args]
            if x.op == "power":
                return f"const double {name} = double_power({args[0]});"
            return f"const auto {name} = {scalars.expression(x.op, 'float32', args)};"
        if x.op in ("max", "min") and facts.are_sizes(x):
            return f"const double {name} = {x.op}_of_sizes({', '.join(map(self.text, x.args))});"
        return None

    def _in_single(self, x: Scalar) -> str:
        return self._name(x) if isinstance(x, Instruction) else scalars.literal(x, "float32")

    def condition(self, flag: Scalar) -> str:
        return self.text(flag)

    def write_number(self, x: Instruction) -> str:
        return self._formula(x.attribute, "double")

    def write_literal(self, x: Instruction) -> str:
        return scalars.literal(x.attribute, x.type)

    def write_convert(self, x: Instruction) -> str:
        return scalars.converted(self.text(x.args[0]), self.type_of(x.args[0]), self.type_of(x))

    def write_shift(self, x: Instruction) -> str:
        return f"{self.text(x.args[0])} {'+' if x.attribute == 1 else '-'} {self.text(x.args[1])}"

    def write_load(self, x: Instruction) -> str:
        return self.place(x.attribute, x.args)

    def write_store(self, x: Instruction) -> list[str]:
        return [f"{self.place(x.attribute, x.args[1:])} = {self.text(x.args[0])};"]

    def write_move(self, x: Instruction) -> list[str]:
        target, source = map(self.array, x.attribute)
        return [f"for (int i = 0; i < {x.attribute[0].scalars}; ++i) {target}[i] = {source}[i];"]

    def write_if(self, x: Instruction) -> list[str]:
        outside, self._is_rare = self._is_rare, self._is_rare or x.attribute
        lines = [f"if ({self.condition(x.args[0])}) {{", *self.lines(x.body or []), "}"]
        self._is_rare = outside
        return lines

    def write_continue_if(self, x: Instruction) -> list[str]:
        return [f"if (!{self.condition(x.args[0])}) break;"]

    def write_for(self, x: Instruction) -> list[str]:
        i, count = self.text(x), x.args[0]
        is_hot = x.attribute.role == "inner" and isinstance(count, int) and not self._is_rare
        turns = 1 if not is_hot else max(count, 1) if count <= _UNROLLED_UP_TO else _UNROLLED_UP_TO
        header = f"for (int {i} = 0; {i} < int({self.text(count)}); {i} += {x.attribute.step}) {{"
        return [f"#pragma unroll {turns}", header, *self.lines(x.body or []), "}"]
