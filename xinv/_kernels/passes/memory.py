"""Gives each region its strides and its place in scratch memory, which regions share where they can."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from xinv._kernels.ir.loops import Instruction, Program, Region, walk
from xinv._kernels.ir.sizes import Size, formula, long_axes, product, total


class Geometry(NamedTuple):
    """In real numbers, or in vectors of them if each lane has a member of its own."""

    strides: tuple[Size, ...]
    length: Size


class Scratch(NamedTuple):
    offsets: dict[Region, Size]
    length: Size


def dense(region: Region) -> Geometry:
    """As the caller's arrays are: without gaps, and with the parts of an entry side by side."""
    return _geometry(region, region.parts, lambda size, _: size)


def with_odd_rows(region: Region) -> Geometry:
    is_matrix = len(long_axes(region.shape)) > 1
    return _geometry(
        region, region.parts, lambda size, depth: formula("{} | 1", size) if is_matrix and not depth else size
    )


def padded(region: Region, block: int) -> Geometry:
    """For one part. Rows come in whole blocks, and have room for a vector to run past their end.

    An odd pitch keeps a column in the cache.
    """
    templates = (f"(({{}} + {2 * block - 2}) // {block} | 1) * {block}", f"({{}} + {block - 1}) // {block} * {block}")
    return _geometry(region, 1, lambda size, depth: formula(templates[depth], size) if depth < 2 else size)


def _geometry(region: Region, length: Size, room: Callable[[Size, int], Size]) -> Geometry:
    strides: list[Size] = [0] * len(region.shape)
    for depth, axis in enumerate(reversed(region.axes)):
        strides[axis], length = length, product(length, room(region.shape[axis], depth))
    return Geometry(tuple(strides), length)


def _lifetimes(program: Program) -> dict[Region, list[int]]:
    spans: dict[Region, list[int]] = {}
    time = 0

    def visit(body: list[Instruction]) -> None:
        nonlocal time
        for x in body:
            start = time = time + 1
            if x.op == "if" or (x.op == "for" and x.attribute.role == "step"):
                visit(x.body or [])
            else:
                for region in (region for y in walk([x]) for side in y.accesses() for region in side):
                    spans.setdefault(region, [time, time])[1] = time
            if x.op == "for":  # what a loop uses from outside has to last through all its turns
                for span in spans.values():
                    span[1] = time if span[0] < start <= span[1] else span[1]

    visit(program.body)
    # Regions that change places may each end up in the memory of any other, for as long as the kernel runs.
    groups = {region: [region] for region in spans}
    for target, source in (x.attribute for x in walk(program.body) if x.op == "move"):
        if groups[target] is not groups[source]:
            groups |= dict.fromkeys(merged := groups[target] + groups[source], merged)
    return {
        region: [min(spans[x][0] for x in group), max(spans[x][1] for x in group)] for region, group in groups.items()
    }


def plan_memory(program: Program, length_of: Callable[[Region], Size | None]) -> Scratch:
    """``length_of`` gives None for the regions that need no scratch. Only equal lengths share a place."""
    free_from: dict[Size, list[int]] = {}
    slots: dict[Region, tuple[Size, int]] = {}
    for region, (first, last) in sorted(_lifetimes(program).items(), key=lambda pair: pair[1]):
        if (length := length_of(region)) is not None:
            times = free_from.setdefault(length, [])
            number = next((number for number, time in enumerate(times) if time < first), len(times))
            times[number : number + 1] = [last]
            slots[region] = length, number
    before: Counter[Size] = Counter()
    starts = {}
    for length, times in free_from.items():
        starts[length] = total(product(*pair) for pair in before.items())
        before[length] = len(times)
    offsets = {region: total([starts[length], product(length, number)]) for region, (length, number) in slots.items()}
    return Scratch(offsets, total(product(*pair) for pair in before.items()))
