"""The operations on real numbers and flags, in LLVM IR."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from xinv._contract import Limits
from xinv._kernels.cpu.llvm.writer import ELEMENTS, Function, Type, Value
from xinv._kernels.cpu.target import Target
from xinv._kernels.signature import Signature

_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "fma": lambda a, b, c: a.intrinsic("fma", b, c),
    "neg": operator.neg,
    "abs": abs,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "round": lambda x: x.intrinsic("rint"),
    "log": lambda x: x.intrinsic("log"),
    "exponent": Value.exponent,
    "power": Value.power,
    "unit_scale": Value.unit_scale,
    "max": Value.max,
    "min": Value.min,
    "lt": operator.lt,
    "le": operator.le,
    "eq": Value.equals,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "select": Value.choose,
}


class Format(NamedTuple):
    """The numbers of a kernel, on a processor."""

    real: Type
    parts: int
    limits: Limits
    lanes: int
    target: Target

    @classmethod
    def of(cls, signature: Signature, target: Target) -> Format:
        real = Type(ELEMENTS[signature.real_dtype])
        return cls(real, 1 + signature.is_complex, signature.limits, target.vector_bits // real.bits, target)

    @property
    def dtype(self) -> str:
        return f"{'complex' if self.parts == 2 else 'float'}{self.real.bits * self.parts}"

    @property
    def vector(self) -> Type:
        return Type(self.real.element, self.lanes)

    @property
    def block(self) -> int:
        """Along rows, arrays are padded to this: whole vectors, and whole tiles of four rows."""
        return max(self.lanes, 4)

    def operation(self, f: Function, name: str, *args: Any) -> Value:
        """Constants and scalars are spread over as many lanes as the other arguments have."""
        lanes = max((x.type.lanes for x in args if isinstance(x, Value)), default=self.lanes)
        values = [
            f.constant(Type("i1" if isinstance(x, bool) else self.real.element, lanes), x)
            if not isinstance(x, Value)
            else x
            if x.type.lanes == lanes
            else x.splat(lanes)
            for x in args
        ]
        if name == "fma" and not self.target.has_fma:
            return values[0] * values[1] + values[2]
        return _OPERATIONS[name](*values)
