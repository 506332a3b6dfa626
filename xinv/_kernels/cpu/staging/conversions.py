"""Converts a run of packed entries between the dtype that they are stored in and the one that a kernel works in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xinv._kernels.cpu.llvm.scalars import converted
from xinv._kernels.cpu.llvm.writer import BYTE, ELEMENTS, INT, INT32, POINTER, Module, Pointer, Type, Value
from xinv._kernels.cpu.target import Target

# NumPy alone has neither bfloat16 nor a lazy conjugate, so they are told by the name of a dtype's only field.
BFLOAT16 = np.dtype([("bfloat16", "u2")])
CONJUGATED = {name: np.dtype([("conjugated", name)]) for name in ("complex64", "complex128")}
# The bits of the least float32 that rounds to infinity.
OVERFLOWS_FROM = {"float16": 0x477FF000, "bfloat16": 0x7F7F8000}

_ELEMENTS = ELEMENTS | dict.fromkeys(OVERFLOWS_FROM, "i16")
_MAGNITUDE, _INFINITY = 0x7FFFFFFF, 0x7F800000


class Stored(NamedTuple):
    name: str
    is_swapped: bool = False
    is_conjugated: bool = False

    @classmethod
    def of(cls, dtype: np.dtype) -> Stored:
        if dtype == BFLOAT16:
            return cls("bfloat16")
        return cls(dtype[0].name, is_conjugated=True) if dtype.names else cls(dtype.name, not dtype.isnative)

    @property
    def parts(self) -> int:
        return 1 + self.name.startswith("complex")


def _as(x: Value, element: str, how: str = "bitcast") -> Value:
    return x.cast(how, Type(element, x.type.lanes))


def _has_half_instructions(target: Target) -> bool:
    """Elsewhere LLVM would call a compiler's runtime library, which the process need not have."""
    return "+f16c" in target.features.split(",") or target.triple.startswith(("aarch64", "arm64"))


def _widened(x: Value, name: str, target: Target) -> Value:
    if name == "bfloat16":
        return _as(_as(x, "i32", "zext") << 16, "float")
    if _has_half_instructions(target):
        return _as(_as(x, "half"), "float", "fpext")
    bits = _as(x, "i32", "zext")
    size = bits & 0x7FFF
    subnormal = _as(_as(size, "float", "sitofp") * 2.0**-24, "i32")
    normal = (size << 13) + (size < 0x7C00).choose(size.like(112 << 23), 224 << 23)
    return _as((size < 0x400).choose(subnormal, normal) | ((bits ^ size) << 16), "float")


def _rounded(bits: Value, dropped: int) -> Value:
    """To the nearest, and ties to even."""
    return (bits + ((1 << dropped - 1) - 1) + ((bits >> dropped) & 1)) >> dropped


def _narrowed(x: Value, name: str, target: Target) -> Value:
    if name == "float16" and _has_half_instructions(target):
        return _as(_as(x, "half", "fptrunc"), "i16")
    bits = _as(x, "i32")
    size = bits & _MAGNITUDE
    if name == "bfloat16":
        return _as((size > _INFINITY).choose(0x7FC0, _rounded(bits, 16)), "i16", "trunc")
    # The last place of one half is the spacing of the subnormal numbers, so the sum does the rounding.
    subnormal = _as(abs(x) + 0.5, "i32") - (126 << 23)
    finite = (size < 113 << 23).choose(subnormal, _rounded(size - (112 << 23), 13).min(0x7C00))
    return _as((size > _INFINITY).choose(0x7E00, finite) | ((bits ^ size) >> 16), "i16", "trunc")


def _convert(x: Value, old: Stored, new: Stored, target: Target) -> Value:
    lanes = x.type.lanes
    if old.is_swapped:
        x = x.cast("bitcast", x.type.as_integer).intrinsic("bswap").cast("bitcast", x.type)
    if old.is_conjugated:
        x = x.shuffle(-x, [i + i % 2 * lanes for i in range(lanes)])
    if old.name in OVERFLOWS_FROM:
        x = _widened(x, old.name, target)
    if old.name == "bool":
        x = _as(~x.equals(0), "i8", "zext")
    if new.name in OVERFLOWS_FROM:
        x = _narrowed(x, new.name, target)
    else:
        x = converted(x, old.name.startswith("u"), Type(_ELEMENTS[new.name], lanes), new.name.startswith("u"))
    if new.parts > old.parts:
        x = x.shuffle(x.like(0), [lanes if i % 2 else i // 2 for i in range(2 * lanes)])
    return x.cast("bitcast", x.type.as_integer).intrinsic("bswap") if new.is_swapped else x


def conversion_module(old: Stored, new: Stored, target: Target) -> Module:
    """``convert(source, target, entries)``. Neither need be aligned."""
    module, element = Module(), Type(_ELEMENTS[old.name])
    old_bytes, new_bytes = (Type(_ELEMENTS[x.name]).bits // 8 * x.parts for x in (old, new))
    with module.function("convert", None, POINTER, POINTER, INT) as f:
        source, place, count, at_once = *(Pointer(x, BYTE) for x in f.args[:2]), f.args[2], target.vector_bits // 16
        whole = count & -at_once
        for start, stop, step in ((0, whole, at_once), (whole, count, 1)):
            with f.loop(start, stop, step) as i:
                x = (source + i * old_bytes).load(step * old_bytes)
                x = _convert(x.cast("bitcast", Type(element.element, step * old.parts)), old, new, target)
                place[i * new_bytes] = x.cast("bitcast", Type("i8", step * new_bytes))
    return module


def emit_largest(module: Module, target: Target) -> None:
    """``largest(address, count)`` gives the bits of the largest magnitude among float32s, where NaN is the largest."""
    with module.function("largest", INT32, POINTER, INT) as f:
        entries, count, lanes = Pointer(f.args[0], INT32), f.args[1], target.vector_bits // 8
        wide, whole = f.variable(f.constant(Type("i32", lanes), 0)), count & -lanes
        with f.loop(0, whole, lanes) as i:
            wide.store(wide.load().max((entries + i).load(lanes) & _MAGNITUDE))
        found = f.variable(wide.load().fold(Value.max))
        with f.loop(whole, count) as i:
            found.store(found.load().max(entries[i] & _MAGNITUDE))
        f.leave(found.load())
