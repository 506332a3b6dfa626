"""Writes the loop form. Each value is computed once, in the outermost loop over entries that can hold it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from xinv._contract import Limits
from xinv._kernels.ir.folding import Folding
from xinv._kernels.ir.functions import within
from xinv._kernels.ir.kinds import scalar_type
from xinv._kernels.ir.loops import Access, Index, Instruction, Loop, Scalar, Type, slope_of, type_of
from xinv._kernels.ir.sizes import Size, total

_TYPES: dict[str, Type] = dict.fromkeys(("lt", "le", "eq", "and", "or", "not", "inside"), "flag")
_TYPES |= dict.fromkeys(("position", "place", "shift", "clamp"), "int")
_OWN_TYPES = ("real", "flag", "int")


@dataclass(eq=False)
class _Scope:
    body: list[Instruction]
    depth: int
    is_open: bool = True


class Builder(Folding):
    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self.body: list[Instruction] = []
        # Nothing is moved out of the floor: the innermost branch, or loop over a method's steps.
        self._floor = self._scope = _Scope(self.body, 0)
        self._known: dict[Any, Instruction] = {}
        self._version = 0  # of memory. A nest of loops does not read what it writes, except for running totals

    def append(self, op: str, *args: Scalar, attribute: Any = None, type: Type = "none") -> Instruction:
        """An instruction that stays where it is written."""
        self._version += type == "none" and self._scope is self._floor
        return self._placed(Instruction(op, args, attribute, type), self._scope)

    def _placed(self, instruction: Instruction, scope: _Scope) -> Instruction:
        instruction.scope = scope
        scope.body.append(instruction)
        return instruction

    def pure(self, op: str, *args: Scalar, attribute: Any = None, type: Type | None = None, key: Any = None) -> Any:
        # Zeros of either sign, and the structural one, compare equal.
        key = op, attribute, key, *(repr(x) if x == 0 else x for x in args)
        if (known := self._known.get(key)) and known.scope.is_open:
            return known
        type = type or _TYPES.get(op)
        instruction, scope = Instruction(op, args, attribute, type or "real"), self._floor
        for x in args:
            if isinstance(x, Instruction):
                if not type and x.type not in _OWN_TYPES:
                    instruction.type = x.type
                scope = x.scope if x.scope.depth > scope.depth else scope
                instruction.slope = instruction.slope or x.slope
        self._known[key] = instruction
        return self._placed(instruction, scope)

    def number(self, size: Size | float) -> Scalar:
        if isinstance(size, str):
            return self.pure("number", attribute=size, key=self._version)
        return self.rounded(float(size))

    def typed(self, type: Type, x: Scalar) -> Scalar:
        """A constant of another dtype becomes an instruction, so that it is not folded as one of the kernel's own."""
        if type in _OWN_TYPES or isinstance(x, Instruction | bool):
            return x
        return self.pure("literal", attribute=within(type, x), type=type, key=(type, repr(x)))

    def convert(self, type: Type, x: Scalar) -> Scalar:
        return x if type_of(x) == type else self.pure("convert", x, attribute=type, type=type)

    def shift(self, start: Scalar, step: int, index: Scalar) -> Scalar:
        """The integer ``start + step * index``, for a step of 1 or −1."""
        if index == 0 or (start == 0 and step == 1):
            return start if index == 0 else index
        if isinstance(index, int) and not isinstance(start, Instruction):
            return total([start, step * index])
        shifted = self.pure("shift", start, index, attribute=step)
        shifted.slope = slope_of(start) + step * slope_of(index)
        return shifted

    def counted(self, index: Scalar) -> Scalar:
        return self.pure("counted", index) if isinstance(index, Instruction) else self.number(index)

    def fold(self, op: str, x: Scalar) -> Scalar:
        return self.append("fold", x, attribute=op, type=type_of(x))

    def load(self, access: Access, index: Index, stays: bool = False) -> Scalar:
        type = scalar_type(access.region.kind)
        if stays or access.is_running_total:
            return self.append("load", *index, attribute=access, type=type)
        return self.pure("load", *index, attribute=access, type=type, key=self._version)

    @contextmanager
    def block(self, op: str, argument: Scalar, attribute: Any) -> Iterator[Instruction]:
        """A ``for`` or an ``if``. It joins its parent at the end, after whatever has been moved out of it."""
        instruction, outside = Instruction(op, (argument,), attribute, "int"), (self._floor, self._scope)
        self._version += self._scope is self._floor
        instruction.body = []
        instruction.scope = self._scope = _Scope(instruction.body, self._scope.depth + 1)
        if op == "if" or attribute.role == "step":
            self._floor = self._scope
        instruction.slope = int(op == "for" and attribute.across_lanes)
        yield instruction
        self._scope.is_open = False
        self._floor, self._scope = outside
        self._version += self._scope is self._floor
        if op == "for" and attribute.role == "inner" and any(x.op == "for" for x in instruction.body):
            instruction.attribute = attribute._replace(role="outer")
        self._scope.body.append(instruction)

    def loop(self, count: Size, step: int = 1, across_lanes: bool = False) -> Any:
        """Over the entries along an axis."""
        return self.block("for", count, Loop("inner", step, across_lanes))
