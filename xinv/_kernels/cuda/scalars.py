"""The types, constants and operations of the loop form, and its formulas in the sizes, in CUDA C."""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence

import numpy as np

from xinv._kernels.ir.loops import Type

_INTEGERS = {8: "char", 16: "short", 32: "int", 64: "long long"}
_TYPES = {"flag": "bool", "int": "int", "float32": "float", "float64": "double"}
_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "abs": "fabs({})",
    "round": "rint({})",
    "max": "larger({}, {})",
    "min": "smaller({}, {})",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "!{}",
    "select": "{} ? {} : {}",
    "bit_and": "{} & {}",
    "bit_or": "{} | {}",
    "bit_xor": "{} ^ {}",
    "bit_not": "~{}",
    "shift_left": "{} << {}",
    "shift_right": "{} >> {}",
    "unsigned_shift_right": "{} >> {}",
    "quotient": "{} / {}",
    "unsigned_quotient": "{} / {}",
    "counted": "{}",
    "position": "(int({0}) + {1}) % {1}",
    "place": "int(smaller(larger({0}, decltype({0})(0)), decltype({0})({1} - 1)))",
    "clamp": "{0} < {1} ? {0} : {1} - 1",
}
# On signed integers, C leaves the overflow of these undefined.
_WRAPPING = ("add", "sub", "mul", "neg", "shift_left")


def c_type(type: Type) -> str:
    """As in LLVM, an integer is held as a signed one, and the operations tell the two apart."""
    return _TYPES.get(type) or f"signed {_INTEGERS[np.iinfo(type).bits]}"


def _unsigned(type: Type) -> str:
    return f"unsigned {_INTEGERS[np.iinfo(type).bits]}"


def _is_integer(type: Type) -> bool:
    return type != "int" and "int" in type


def literal(x: float, type: Type) -> str:
    if type in ("flag", "int"):
        return str(x).lower()
    if _is_integer(type):
        return f"({c_type(type)}){int(x) % 2**64}ull"
    finite = repr(abs(float(x))) if math.isfinite(x) else "not_a_number()" if math.isnan(x) else "infinity()"
    return f"{c_type(type)}({'-' * (math.copysign(1, x) < 0)}{finite})"


def expression(op: str, type: Type, args: Sequence[str]) -> str:
    """An operation that is not in the table has a function of its name, in the C library or the prelude."""
    if "." in op:
        name, part = op.split(".")
        pairs = (f"Z{{{real}, {imag}}}" for real, imag in zip(args[::2], args[1::2], strict=True))
        return f"z_{name[1:]}({', '.join(pairs)}).{part}"
    if op.startswith("unsigned") or (op in _WRAPPING and _is_integer(type)):
        args = [f"(({_unsigned(type)}){x} + 0u)" for x in args]
    return _EXPRESSIONS[op].format(*args) if op in _EXPRESSIONS else f"{op}({', '.join(args)})"


def converted(x: str, source: Type, target: Type) -> str:
    if _is_integer(target) and source.startswith("float"):
        own, limits = _unsigned(target) if target.startswith("u") else c_type(target), np.iinfo(target)
        return f"saturated<{own}>({x}, {literal(limits.min, target)}, {literal(limits.max, target)})"
    return f"({_unsigned(source)}){x}" if source.startswith("uint") else x


_SYMBOLS = {"Add": "+", "Sub": "-", "Mult": "*", "Div": "/", "USub": "-", "BitOr": "|"}
_SYMBOLS |= {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}
_FUNCTIONS = {"FloorDiv": "floor_quotient", "Mod": "floor_remainder", "Pow": "pow", "max": "larger", "min": "smaller"}


def size_formula(text: str, number_type: str) -> str:
    """Computed in "Size" for a length, and in "double" for a real number."""

    def in_c(x: ast.expr) -> str:
        match x:
            case ast.Name(term) | ast.Constant(int(term) | float(term)):
                return f"{number_type}({term})"
            case ast.UnaryOp(op, operand):
                return f"({_SYMBOLS[type(op).__name__]}{in_c(operand)})"
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                if (name := type(op).__name__) in _FUNCTIONS:
                    return f"{_FUNCTIONS[name]}({in_c(left)}, {in_c(right)})"
                return f"{number_type}({in_c(left)} {_SYMBOLS[name]} {in_c(right)})"
            case ast.Call(ast.Name("abs"), [operand]):
                return f"larger({in_c(operand)}, -{in_c(operand)})"
            case ast.Call(ast.Name(name), [left, right]):
                return f"{_FUNCTIONS[name]}({in_c(left)}, {in_c(right)})"
        raise NotImplementedError(f"{ast.unparse(x)} cannot be written in C")

    return in_c(ast.parse(text, mode="eval").body)
