"""The loop form: a tree of instructions on scalars, and the regions of memory that they work on.

A real number or a flag is one for each lane or thread. An integer is common to them all, except that along
rows it may count up by ``slope`` from lane to lane. A complex entry is two ``parts``.

====================  ==================================  ==============================================
op                    args                                attribute
====================  ==================================  ==============================================
(those of scalars)
number                                                    a formula in the sizes
literal                                                   a number of another dtype
convert               a number                            the type to give it
counted               an integer, to be made real
position, place       a real number, the length           (a place may differ from lane to lane)
inside                a counter, the length               (which lanes lie before the end)
fold                  a value                             the op that combines all lanes
load                  the index                           an ``Access``
store                 the value, then the index           an ``Access``
move                                                      ``(target, source)``; the source is then spent
read, write                                               ``(region, packed)``, to go between the two
input                                                     ``(packed, offset)``, in place of a read
output                every scalar                        ``packed``, in place of a write
call                                                      ``(callee, packed regions)``
routine               an index into each array            ``(name, slabs)``
for                   the count                           a ``Loop``; the instruction is its counter
if                    a flag, of which any lane will do   whether it is rare
continue_if           the same, last in a loop
====================  ==================================  ==============================================
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from xinv._contract import Kind
from xinv._kernels.ir.kinds import is_complex
from xinv._kernels.ir.sizes import Size, Sizes, long_axes, product

Scalar: TypeAlias = Any  # an instruction, or a constant: float, bool, or a Size
Index: TypeAlias = tuple[Scalar, ...]
Type: TypeAlias = str  # "real", "flag", "int" or "none"; or the name of another dtype, with one for each lane


@dataclass(eq=False)
class Region:
    """Memory for one array. A packed one is laid out as the caller's arrays are, and may be one of those."""

    shape: Sizes
    kind: Kind
    is_packed: bool = False
    port: int | None = None  # its number among the kernel's operands and results
    is_matrix: bool = False  # a tuned loop needs rows, even if they are of length 1
    is_shared: bool = False  # a port with one member for all lanes, which is read where it lies

    @property
    def parts(self) -> int:
        return 1 + is_complex(self.kind)

    @property
    def scalars(self) -> Size:
        return product(*self.shape, self.parts)

    @property
    def axes(self) -> list[int]:
        """Those that have a stride. The last is contiguous."""
        return list(range(len(self.shape))) if self.is_matrix else long_axes(self.shape)


class Access(NamedTuple):
    region: Region
    part: int
    is_running_total: bool = False


class Loop(NamedTuple):
    role: Literal["step", "outer", "inner"]
    step: int = 1
    across_lanes: bool = False
    stops_early: bool = False


class Slab(NamedTuple):
    """An array that a tuned loop gets: which axes of a region its rows and columns run along, and how far."""

    region: Region
    axes: tuple[int, ...]
    shape: Sizes


class Instruction:
    """``choices`` lists the values that it can take, where they are few and known."""

    __slots__ = ("args", "attribute", "body", "choices", "op", "scope", "slope", "type")

    def __init__(self, op: str, args: tuple[Scalar, ...], attribute: Any, type: Type) -> None:
        self.op, self.args, self.attribute, self.type = op, args, attribute, type
        self.body: list[Instruction] | None = None
        self.choices: frozenset[float] | None = None
        self.scope: Any = None
        self.slope = 0  # of a real number: not zero if it may differ along a row

    def accesses(self) -> tuple[list[Region], list[Region]]:
        """The regions that this instruction reads, and those that it writes."""
        match self.op, self.attribute:
            case "load" | "input", (region, *_):
                return [region], []
            case "store", (region, *_):
                return [], [region]
            case "output", region:
                return [], [region]
            case "move", (target, source):
                return [source], [target, source]
            case ("read", (target, source)) | ("write", (source, target)):
                return [source], [target]
            case "call", (_, regions):
                return regions, regions
            case "routine", (_, slabs):
                return [slab.region for slab in slabs], [slab.region for slab in slabs]
        return [], []


class Program(NamedTuple):
    ports: list[Region]
    body: list[Instruction]


def walk(body: list[Instruction]) -> Iterator[Instruction]:
    for instruction in body:
        yield instruction
        if instruction.body:
            yield from walk(instruction.body)


def type_of(x: Scalar) -> Type:
    if isinstance(x, Instruction):
        return x.type
    return "flag" if isinstance(x, bool) else "real" if isinstance(x, float) else "int"


def slope_of(x: Scalar) -> int:
    return x.slope if isinstance(x, Instruction) else 0
