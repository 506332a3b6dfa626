"""Cuts a batch into tiles: boxes of members that are worked on together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from xinv._contract import Shape

_LINE_BYTES, _RUN_BYTES = 64, 1024
# A tile that spans several axes may be so many blocks larger than wished, so that its last block is mostly full.
_SPARE_BLOCKS = 8


class Tiling(NamedTuple):
    """``strides`` has those of each array, in bytes."""

    batch: Shape
    tile: Shape
    strides: list[Shape]

    @property
    def grid(self) -> Shape:
        return tuple(-(-length // side) for length, side in zip(self.batch, self.tile, strict=True))

    def tile_of(self, member: int) -> int:
        """Both are counted in C order."""
        number, tiles = 0, 1
        for length, side in zip(self.batch[::-1], self.tile[::-1], strict=True):
            member, index = divmod(member, length)
            number, tiles = number + index // side * tiles, tiles * -(-length // side)
        return number


def _merged(batch: Shape, strides: Sequence[Shape]) -> tuple[list[int], list[Shape]]:
    """The fewest axes that do for all the arrays: their lengths, and for each the stride of every array."""
    lengths: list[int] = []
    steps: list[Shape] = []
    for length, own in zip(batch, zip(*strides, strict=True), strict=True):
        if steps and steps[-1] == tuple(length * step for step in own):
            lengths[-1], steps[-1] = lengths[-1] * length, own
        elif length > 1:
            lengths.append(length)
            steps.append(own)
    return lengths or [1], steps or [(0,) * len(strides)]


def tiled(batch: Shape, strides: Sequence[Shape], sizes: Sequence[int], wished: int, most: int, block: int) -> Tiling:
    """Tiles of about ``wished`` members, in whole blocks. The members of each array have ``sizes`` bytes.

    Where members lie interleaved, a tile takes runs of many cache lines, as long as it has no more than ``most``.
    """
    lengths, steps = _merged(batch, strides)
    tile = [1] * len(lengths)
    for axis, own in enumerate(steps):
        if woven := [
            abs(step) for step, size in zip(own, sizes, strict=True) if 0 < abs(step) < min(size, _LINE_BYTES)
        ]:
            tile[axis] = max(min(_RUN_BYTES // min(woven), most // math.prod(tile), lengths[axis]), 1)
    for axis in reversed(range(len(lengths))):
        others = math.prod(tile) // tile[axis]
        if others * lengths[axis] <= max(wished, _SPARE_BLOCKS * block * (block > 1)):
            tile[axis] = lengths[axis]
            continue
        unit = block // math.gcd(block, others)
        tile[axis] = min(-(-max(tile[axis], wished // others) // unit) * unit, lengths[axis])
        break
    return Tiling(tuple(lengths), tuple(tile), list(zip(*steps, strict=True)))
