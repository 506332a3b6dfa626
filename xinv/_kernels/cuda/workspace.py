"""A second look on a GPU: a member in doubt for each thread, with its regions in global memory.

Sizes are arguments, so one compilation serves all orders. Threads without such a member only read its flag.
"""

from __future__ import annotations

import ast

from xinv._kernels.cuda.statements import Statements, kernel_header
from xinv._kernels.ir.loops import Instruction, Program, Region, Scalar
from xinv._kernels.ir.sizes import Size
from xinv._kernels.passes.memory import plan_memory
from xinv._kernels.signature import Signature

THREADS = 32

_SYMBOLS = {"Add": "+", "Sub": "-", "Mult": "*", "Div": "/", "USub": "-"}
_SYMBOLS |= {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}
_CALLS = {"FloorDiv": "floor({} / {})", "Mod": "fmod({}, {})", "Pow": "pow({}, {})"}


def _in_c(x: ast.expr) -> str:
    """A formula in the sizes, computed in double precision."""
    match x:
        case ast.Name(letter):
            return f"double({letter})"
        case ast.Constant(int(number) | float(number)):
            return repr(float(number))
        case ast.UnaryOp(op, operand):
            return f"({_SYMBOLS[type(op).__name__]}{_in_c(operand)})"
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            name = type(op).__name__
            return (_CALLS.get(name) or f"double({{}} {_SYMBOLS[name]} {{}})").format(_in_c(left), _in_c(right))
        case ast.Call(ast.Name(function), arguments):
            return f"f{function}({', '.join(map(_in_c, arguments))})"
    raise NotImplementedError(f"{ast.unparse(x)} cannot be written in C")


class _WorkspaceStatements(Statements):
    """The first result is the flag ``improved``. It is not written, but decides whether the others are."""

    def __init__(self, program: Program, operand_count: int) -> None:
        super().__init__()
        self.scratch = plan_memory(program, lambda x: x.scalars if x.axes and not x.is_packed else None)
        self._flag_port = operand_count
        self.sizes: dict[str, str] = {}

    def _size(self, formula: str) -> str:
        return self.sizes.setdefault(_in_c(ast.parse(formula, mode="eval").body), f"s{len(self.sizes)}")

    def text(self, x: Scalar) -> str:
        return f"int({self._size(x)})" if isinstance(x, str) else super().text(x)

    def declare(self, region: Region, name: str) -> str:
        if not region.axes:
            return super().declare(region, name)
        return f"const Strided {name}{{own + {self.text(self.scratch.offsets[region])} * threads, threads}};"

    def write_number(self, x: Instruction) -> str:
        return f"scalar({self._size(x.attribute)})"

    def write_load(self, x: Instruction) -> str:
        loaded = super().write_load(x)
        return f"Real(0) < {loaded}" if x.type == "flag" and x.attribute.region.axes else loaded

    def _copy(self, region: Region, target: str, source: str) -> list[str]:
        return [f"for (int i = 0; i < {self.text(region.scalars)}; ++i) {target} = {source};"]

    def _in_port(self, packed: Region) -> str:
        member = f"(shared & {1 << int(packed.port or 0)} ? 0 : member)"
        return f"port{packed.port}[{member} * {self.text(packed.scalars)} + i]"

    def write_move(self, x: Instruction) -> list[str]:
        return self._copy(x.attribute[0], *(f"{self.array(region)}[i]" for region in x.attribute))

    def write_read(self, x: Instruction) -> list[str]:
        region, packed = x.attribute
        return self._copy(region, f"{self.array(region)}[i]", self._in_port(packed))

    def write_write(self, x: Instruction) -> list[str]:
        region, packed = x.attribute
        if packed.port == self._flag_port:
            return [f"if (!{self.array(region)}[0]) continue;"]
        return self._copy(region, self._in_port(packed), f"{self.array(region)}[i]{'.v' * (region.kind != 'flag')}")


def emit(signature: Signature, program: Program) -> tuple[str, Size]:
    """The kernel, and the scalars of workspace for each thread. In the place of ``improved`` it gets ``doubt``."""
    operand_count = len(signature.operands)
    statements = _WorkspaceStatements(program, operand_count)
    body = list(statements.lines(program.body))
    lines = [
        "struct Strided {  // the threads' entries lie side by side, so that their accesses coalesce",
        "  Real* first;",
        "  long long step;",
        "  XINV_INLINE Real& operator[](int i) const { return first[i * step]; }",
        "};",
        *kernel_header(program.ports, operand_count, signature.index_dtype, THREADS, [*signature.sizes]),
        f"const long long threads = (long long)gridDim.x * {THREADS};",
        f"const long long thread = (long long)blockIdx.x * {THREADS} + threadIdx.x;",
        "Real* const own = reinterpret_cast<Real*>(workspace) + thread;",
        "for (long long member = thread; member < count; member += threads) {",
        f"if (!port{operand_count}[member]) continue;",
        *(f"const double {name} = {formula};" for formula, name in statements.sizes.items()),
    ]
    return "\n".join([*lines, *statements.declarations, *body, "}", "}", ""]), statements.scratch.length
