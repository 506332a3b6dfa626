"""A kernel for arrays of given strides and dtypes, made from one for packed members. Only its table is new."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xinv._contract import Shape
from xinv._kernels.cpu.llvm.batch import MOST_PORTS
from xinv._kernels.cpu.llvm.writer import round_up
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.runtime.kernel import Kernel, address_of
from xinv._kernels.cpu.staging import moves
from xinv._kernels.cpu.staging.conversions import OVERFLOWS_FROM, Stored, conversion_module
from xinv._kernels.cpu.staging.tiles import tiled
from xinv._kernels.cpu.staging.wrapper import NONE, TileShape, wrapper_module
from xinv._kernels.cpu.target import Target
from xinv._kernels.memo import KERNELS_KEPT
from xinv._kernels.signature import Signature

_MOST_TILE_BYTES, _FEWEST_TILES = 1 << 21, 8
_BYTE_NANOSECONDS = 0.05  # to move or to convert
_SHARE_MOVES_FROM = 1 << 20
_BITS_OF_SHARED = 62


class View(NamedTuple):
    """How an operand or a result lies in memory. Its strides, in bytes, are for the whole batch and a member."""

    strides: Shape
    dtype: np.dtype
    is_aligned: bool = True


class InPlace(NamedTuple):
    """For a solver that writes to the caller's array, and so keeps only one ``rcond`` for each tile."""

    operand: int | None  # that which is also the result
    keeps_failed: bool


class _Addresses(np.ndarray):
    """They keep their arrays alive, for a thread that is still at work after Ctrl-C."""

    arrays: Sequence[np.ndarray]


def _packed_strides(shape: Shape, size: int) -> Shape:
    return tuple(size * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def _axes(shape: Shape, strides: Shape, size: int, reads: bool) -> list[moves.Axis]:
    sides = (strides, _packed_strides(shape, size))[:: 1 if reads else -1]
    return moves.merged(list(map(moves.Axis, shape, *sides)))


class Staged(Kernel):
    """It counts in tiles, where other kernels count in members."""

    def __init__(
        self,
        kernel: Kernel,
        signature: Signature,
        batch: Shape,
        views: tuple[View, ...],
        in_place: InPlace | None,
        target: Target,
    ) -> None:
        self._target, self._kept, self._buffer_bytes = target, list[Any](), 0
        buffers, operands, count = signature.operands + signature.results, len(signature.operands), math.prod(batch)
        strides = [view.strides[: len(batch)] for view in views]
        sizes = [
            b.entries * view.dtype.itemsize * any(own) for b, view, own in zip(buffers, views, strides, strict=True)
        ]
        member_bytes = sum(b.entries * b.entry_bytes for b, own in zip(buffers, strides, strict=True) if any(own)) or 1
        wished = max(target.l2_bytes // 4 // member_bytes, 1)
        most = min(_MOST_TILE_BYTES // member_bytes, count // _FEWEST_TILES)
        self.tiling = tiling = tiled(batch, strides, sizes, wished, most, kernel.block)
        self.tiles, members = math.prod(tiling.grid), math.prod(tiling.tile)

        # A tile is whole or, at the end of an axis, shorter.
        sides = [dict.fromkeys((side, length % side or side)) for length, side in zip(*tiling[:2], strict=True)]
        boxes = list(product(*sides))
        shapes = [[math.prod(box)] for box in boxes]
        steps = [[side * step for side, step in zip(tiling.tile, own, strict=True)] for own in tiling.strides]
        has_ok, rcond = buffers[-1].kind == "flag", operands + 1 if in_place else NONE
        overwritten = operands if in_place and in_place.operand is not None else NONE
        ports, shared = [], 0
        for number, (buffer, view, own) in enumerate(zip(buffers, views, tiling.strides, strict=True)):
            reads, size, stored = number < operands, view.dtype.itemsize, Stored.of(view.dtype)
            is_one = not any(step for step, side in zip(own, tiling.tile, strict=True) if side > 1)
            is_shared = reads and (number in signature.operation.shared or (is_one and number < _BITS_OF_SHARED))
            shared |= (is_shared and number < _BITS_OF_SHARED) << number
            own, room = own + view.strides[len(batch) :], (1 if is_shared else members) * buffer.entries
            axes = [_axes(((1,) * len(box) if is_shared else box) + buffer.shape, own, size, reads) for box in boxes]
            convert = self._conversion(stored, Stored(buffer.dtype), reads)
            is_packed = all(axis[1:] == (size, size) for box in axes for axis in box) and all(len(x) < 2 for x in axes)
            is_moved = not (is_packed and (convert or (view.is_aligned and number != overwritten)))
            for shape, box in zip(shapes, axes, strict=True):
                shape.append(self._move(box, size, reads) if is_moved and number != rcond else 0)
            if number == rcond:
                steps[number] = list(_packed_strides(tiling.grid, size))
            is_judged = has_ok and not reads and stored.name in OVERFLOWS_FROM and bool(buffer.shape)
            ports += [
                self._room(room * size) if is_moved or number == rcond else NONE,
                self._room(room * buffer.entry_bytes) if convert else NONE,
                convert,
                buffer.entries,
                buffer.entries * buffer.entry_bytes,
                buffer.entries * size,
                OVERFLOWS_FROM[stored.name] if is_judged and buffer.kind == "value" else 0,
                is_judged,
            ]
        last_shapes = _packed_strides(tuple(map(len, sides)), 8 * (TileShape.MOVES + len(buffers)))
        axis_records = [
            (tiles, (len(own) - 1) * last, *step)
            for tiles, own, last, *step in zip(tiling.grid, sides, last_shapes, *steps, strict=True)
        ]
        is_narrowed = any(Stored.of(view.dtype).name in OVERFLOWS_FROM for view in views[operands:])
        table = self._record(
            [
                *(kernel.address, kernel.table_address, shared, self._buffer_bytes, operands),
                *(len(buffers), address_of(self._record(ports))),
                *(len(sides), address_of(self._record(axis_records[::-1])), address_of(self._record(shapes))),
                len(buffers) - 1 if has_ok and (in_place or is_narrowed) else NONE,
                in_place.operand if in_place and in_place.keeps_failed and in_place.operand is not None else NONE,
                rcond,
            ]
        )
        code = loader.written_by(wrapper_module, target, -(-len(buffers) // MOST_PORTS) * MOST_PORTS, target)
        cost = members * kernel.cost + self._buffer_bytes * _BYTE_NANOSECONDS
        shares_moves = self.tiles == 1 and self._buffer_bytes >= _SHARE_MOVES_FROM
        assist = kernel.assist or (code.address("assist") if shares_moves else 0)
        super().__init__(code.address("batch"), 1, table, cost, 1, assist, (code, self._kept))
        self.callees = [kernel]

    def _record(self, words: Sequence[Any]) -> np.ndarray:
        self._kept.append(record := np.array(words, np.int64))
        return record

    def _room(self, size: int) -> int:
        start = self._buffer_bytes
        self._buffer_bytes += round_up(size, 64)
        return start

    def _move(self, axes: list[moves.Axis], size: int, reads: bool) -> int:
        words, code = moves.planned(axes, size, reads, self._target)
        self._kept.append(code)
        return address_of(self._record(words))

    def _conversion(self, stored: Stored, working: Stored, reads: bool) -> int:
        if stored == working:
            return 0
        pair = (stored, working) if reads else (working, stored)
        self._kept.append(code := loader.written_by(conversion_module, self._target, *pair, self._target))
        return code.address("convert")

    def run(self, arrays: Sequence[np.ndarray], threads: int | None) -> None:
        arrays = [*arrays, np.zeros(self.tiles, bool)]
        port = np.array([*map(address_of, arrays)], np.uint64).view(_Addresses)
        port.arrays = arrays
        self([port], self.tiles, threads)


staged = lru_cache(KERNELS_KEPT)(Staged)
