"""Copies a box of entries between any two sets of strides.

A move is a nest of loops around a *patch*, which takes a few entries at once. Lengths and strides come in a record,
so one compilation for each size of entry serves every pattern. Where a length is no multiple of the patch's, the
last patch overlaps the one before, so nothing outside the box is touched.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import cache, partial
from itertools import product
from typing import NamedTuple

from xinv._kernels.cpu.llvm import team
from xinv._kernels.cpu.llvm.transpose import transposed
from xinv._kernels.cpu.llvm.writer import BYTE, INT, POINTER, Module, Pointer, Type, Value, pointer_to
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.target import Target

_ELEMENTS = {2: "i16", 4: "float", 8: "double"}
_SIDE, _WIDEST, _LONG_RUN = 4, 32, 256
# A larger box is cut into blocks, which stay in the cache while they are transposed, and which threads can share.
_LARGE_BYTES, _BLOCK_SIDE = 1 << 18, 64


class _Word(IntEnum):
    PATCH = 0
    OUTERMOST = 1
    STEPS = 2  # between the parts of a patch: in the source and in the target, across and then down
    LOOPS = 6  # the innermost comes first


class Axis(NamedTuple):
    """With its strides in bytes."""

    length: int
    source: int
    target: int


class _Loop(NamedTuple):
    stop: int
    step: int
    last: int
    source: int
    target: int

    @classmethod
    def over(cls, axis: Axis, step: int = 1) -> _Loop:
        return cls(axis.length, step, axis.length - step, axis.source, axis.target)


def _copy(width: int, across: int, down: int, source: Pointer, target: Pointer, steps: list[Value]) -> None:
    """A rectangle of parts of ``width`` bytes."""
    for row, column in product(range(down), range(across)):
        part = (source + (steps[0] * column + steps[2] * row)).load(width)
        target[steps[1] * column + steps[3] * row] = part


def _copy_run(source: Pointer, target: Pointer, steps: list[Value]) -> None:
    target.copy_from(source, steps[0])


def _transpose(size: int, width: int, height: int, source: Pointer, target: Pointer, steps: list[Value]) -> None:
    """``height`` runs of ``width`` entries become ``width`` runs of ``height``. LLVM drops the padding."""
    runs = [(source + steps[0] * row).load(size * width) for row in range(height)]
    runs = [x.cast("bitcast", Type(_ELEMENTS[size], width)) for x in runs + runs[-1:] * (_SIDE - height)]
    square = transposed([x.shuffle(x, [min(i, width - 1) for i in range(_SIDE)]) for x in runs])
    for row, x in enumerate(square[:width]):
        target[steps[1] * row] = x.shuffle(x, range(height)).cast("bitcast", Type("i8", size * height))


@cache
def _patches(size: int) -> dict[str, Callable[[Pointer, Pointer, list[Value]], None]]:
    widths = [size << i for i in range((_WIDEST // size).bit_length())]
    copies = [(size, 3, 1), (size, 4, 1), (size, 3, 3), *((width, 2, 1) for width in widths)]
    copies += [(size, 2, 2), (2 * size, 2, 2), (2 * size, 2, 3)]
    sides = product(range(2, _SIDE + 1), repeat=2) if size in _ELEMENTS else ()
    return {
        "copy_run": _copy_run,
        **{"copy_{}_{}_{}".format(*form): partial(_copy, *form) for form in copies},
        **{f"transpose_{width}_{height}": partial(_transpose, size, width, height) for width, height in sides},
    }


def _loop_at(record: Pointer, level: Value | int) -> list[Value]:
    start = record + (_Word.LOOPS + level * len(_Loop._fields))
    return [start[word] for word in range(len(_Loop._fields))]


def _places(loop: list[Value], turn: Value, source: Pointer, target: Pointer) -> tuple[Pointer, Pointer]:
    _, _, last, source_stride, target_stride = loop
    index = turn.min(last)
    return source + index * source_stride, target + index * target_stride


@contextmanager
def _running(loop: list[Value], source: Pointer, target: Pointer) -> Iterator[tuple[Pointer, Pointer]]:
    with source.function.loop(0, loop[0], loop[1], at_least_once=True) as turn:
        yield _places(loop, turn, source, target)


def patches_module(size: int) -> Module:
    """Each function takes the arguments of ``move_from_level``, and runs the two innermost loops."""
    module = Module()
    for name, patch in _patches(size).items():
        with module.function(name, None, POINTER, POINTER, POINTER, INT) as f:
            record, places = Pointer(f.args[0], INT), [Pointer(x, BYTE) for x in f.args[1:3]]
            inner, steps = _loop_at(record, 0), [record[word] for word in range(_Word.STEPS, _Word.LOOPS)]
            with _running(_loop_at(record, 1), *places) as starts, _running(inner, *starts) as (source, target):
                patch(source, target, steps)
    return module


def emit_move(module: Module, target: Target) -> None:
    """``move(record, source, target, team)``, with the addresses as integers."""
    team.emit_team(module, target)
    with module.function("move_from_level", None, POINTER, POINTER, POINTER, INT) as f:
        record, level = Pointer(f.args[0], INT), f.args[3]
        patch = record[_Word.PATCH].cast("inttoptr", POINTER)
        with f.when(level < 2):
            f.call(patch, None, *f.args)
            f.leave()
        inner = level.equals(2).choose(patch, Value(f, POINTER, "@move_from_level"))
        with _running(_loop_at(record, level), Pointer(f.args[1], BYTE), Pointer(f.args[2], BYTE)) as places:
            f.call(inner, None, record, *places, level - 1)

    with module.function("move_part", None, POINTER, INT) as f:
        task = Pointer(f.args[0], INT)
        loop = _loop_at(record := pointer_to(INT, task[0]), level := record[_Word.OUTERMOST])
        places = _places(loop, f.args[1] * loop[1], pointer_to(BYTE, task[1]), pointer_to(BYTE, task[2]))
        f.call("move_from_level", None, record, *places, level - 1)

    with module.function("move", None, INT, INT, INT, INT) as f:
        record, task = pointer_to(INT, f.args[0]), f.allocate(INT, 3)
        with f.when(((level := record[_Word.OUTERMOST]) < 2) | f.args[3].equals(0)):
            f.call("move_from_level", None, *(pointer_to(BYTE, x) for x in f.args[:3]), level)
            f.leave()
        task[0], task[1], task[2] = f.args[:3]
        stop, step, *_ = _loop_at(record, level)
        team.share(f.args[3], "move_part", task, (stop + step - 1) // step)


def merged(axes: Sequence[Axis]) -> list[Axis]:
    """The fewest axes for the same entries in the same order."""
    found: list[Axis] = []
    for axis in (axis for axis in axes if axis.length > 1):
        if found and found[-1][1:] == (axis.length * axis.source, axis.length * axis.target):
            axis = axis._replace(length=axis.length * found.pop().length)
        found.append(axis)
    return found


def _patch_for(axes: list[Axis], size: int) -> tuple[str, list[int], list[_Loop]]:
    """Its name, its steps, and the loops around it."""
    read, written = (next((i for i, x in enumerate(axes) if x[side] == size), None) for side in (1, 2))
    loops = list(map(_Loop.over, axes))
    if read is not None and written is not None and read != written and size in _ELEMENTS:
        width, height = (min(axes[i].length, _SIDE) for i in (read, written))
        loops[read], loops[written] = _Loop.over(axes[read], width), _Loop.over(axes[written], height)
        return f"transpose_{width}_{height}", [axes[written].source, axes[read].target, 0, 0], loops
    length, *steps = axes[-1]
    if steps != [size, size]:
        width, across = size, min(length, _SIDE)
        loops[-1] = _Loop.over(axes[-1], across)
    elif (run := length * size) < _LONG_RUN:
        width, across = min(max(size, (1 << (run - 1).bit_length()) // 2), _WIDEST), 2
        steps = [min(width, run - width)] * 2
        loops[-1] = _Loop.over(Axis(run, 1, 1), width + steps[0])
    else:
        return "copy_run", [run, 0, 0, 0], loops[:-1]
    rows = axes[-2] if len(axes) > 1 else Axis(1, 0, 0)
    down = next(x for x in (3, 2, 1) if rows.length % x == 0 and f"copy_{width}_{across}_{x}" in _patches(size))
    if down > 1:
        loops[-2] = _Loop.over(rows, down)
    return f"copy_{width}_{across}_{down}", [*steps, *rows[1:]], loops


def _in_blocks(loop: _Loop) -> tuple[_Loop, _Loop]:
    """The loop within a block, and that over the blocks."""
    side = min(loop.step * math.ceil(loop.stop / math.ceil(loop.stop / _BLOCK_SIDE) / loop.step), loop.stop)
    return _Loop.over(Axis(side, *loop[3:]), loop.step), _Loop.over(Axis(loop.stop, *loop[3:]), side)


def planned(axes: Sequence[Axis], size: int, reads: bool, target: Target) -> tuple[list[int], loader.Code]:
    """The record for entries of ``size`` bytes, and the code that it names.

    The caller's memory, which is the source if the move ``reads``, is walked in the order of its addresses.
    """
    name, steps, loops = _patch_for(merged(axes) or [Axis(1, size, size)], size)
    loops = sorted((x for x in loops if x.last), key=lambda x: abs((x.source if reads else x.target) * x.step))
    if size * math.prod(axis.length for axis in axes) > _LARGE_BYTES:
        blocked = list(map(_in_blocks, loops[:2]))
        loops = (
            [x[0] for x in blocked] + [_Loop(1, 1, 0, 0, 0)] * (len(loops) == 1) + [x[1] for x in blocked] + loops[2:]
        )
    loops += [_Loop(1, 1, 0, 0, 0)] * (2 - len(loops))
    code = loader.written_by(patches_module, target, size)
    return [code.address(name), len(loops) - 1, *steps, *(x for loop in loops for x in loop)], code
