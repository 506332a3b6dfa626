"""The scratch memory of a rolled kernel, and the table of the numbers that depend on the order."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xinv._contract import Shape
from xinv._kernels.cpu.ir import Pointer, Type, Value, round_up


class Vectors(NamedTuple):
    """What the lanes hold: the same entry of several members, or neighbours in a row of one member."""

    type: Type
    along_rows: bool

    @property
    def members(self) -> int:
        """How many are worked on at once."""
        return 1 if self.along_rows else self.type.lanes

    @property
    def step(self) -> int:
        """How many entries of a row one vector covers."""
        return self.type.lanes if self.along_rows else 1

    @property
    def entry(self) -> Type:
        """The unit in which scratch memory is counted."""
        return self.type.scalar if self.along_rows else self.type


class Table:
    """Numbers that the code loads, so that its text is the same for many orders."""

    def __init__(self, address: Pointer) -> None:
        self._address = address
        self._numbers: list[int | float] = []
        self._slots: dict[Hashable, int] = {}

    def slot(self, number: int | float, role: str | None = None) -> int:
        """Equal numbers share a slot if they have the same role. Chance would otherwise change the code."""
        if role and (role, number) in self._slots:
            return self._slots[role, number]
        self._slots[role, number] = len(self._numbers)
        self._numbers.append(number)
        return len(self._numbers) - 1

    def __setitem__(self, slot: int, number: int) -> None:
        self._numbers[slot] = number

    def load(self, slot: int, real: Type | None = None) -> Value:
        place = self._address + slot
        return Pointer(place.address, real).load() if real else place.load()

    def integer(self, number: int, role: str | None = None) -> Value:
        return self.load(self.slot(number, role))

    def packed(self, real_dtype: str) -> np.ndarray:
        """Eight bytes for each slot."""
        words = np.zeros(len(self._numbers), np.int64)
        reals = words.view(real_dtype).reshape(len(words), -1)
        for slot, number in enumerate(self._numbers):
            if isinstance(number, float):
                reals[slot, 0] = number
            else:
                words[slot] = number
        return words


@dataclass(eq=False)
class Region:
    """Memory for one array. Imaginary parts lie one ``plane`` after the real ones."""

    strides: Shape
    plane: int
    length: int
    slot: int  # of its offset in the table
    first_use: int
    last_use: int
    moving_offset: Pointer | None = None  # where a loop keeps the offset, if it exchanges regions


class Scratch:
    """Regions get their offsets at the end, when it is known which of them are in use at the same time."""

    def __init__(self, table: Table, vectors: Vectors) -> None:
        self._table, self._vectors = table, vectors
        self._regions: list[Region] = []
        self._time = 0

    def region(self, shape: Shape, planes: int) -> Region:
        """Rows have room for a vector to run past their end. An odd pitch keeps a column in the cache."""
        step, strides, length = self._vectors.step, [], 1
        for size in reversed(shape):
            strides.append(length if size > 1 else 0)
            length = length * size if length > 1 or size == 1 else round_up(size + step - 1, step) | step
        plane = max(length, step)
        region = Region(tuple(reversed(strides)), plane, plane * planes, self._table.slot(0), self._time, self._time)
        self._regions.append(region)
        return region

    def raw(self, size: int) -> Region:
        """A region of this many bytes."""
        entry = self._vectors.entry
        return self.region((math.ceil(size / (entry.bits // 8 * max(entry.lanes, 1))) + 1,), 1)

    def offset(self, region: Region) -> Value:
        region.last_use = self._time
        return region.moving_offset.load() if region.moving_offset else self._table.load(region.slot)

    def next_statement(self) -> None:
        self._time += 1

    @contextmanager
    def repeating(self) -> Iterator[None]:
        """What a loop uses from outside has to last through all its turns."""
        self.next_statement()
        start = self._time
        yield
        for region in self._regions:
            if region.first_use < start <= region.last_use:
                region.last_use = self._time

    def place(self, twins: list[tuple[Region, Region]]) -> int:
        """Give each region the lowest free offset, and return the length of the whole."""
        for one, other in twins:
            one.first_use = other.first_use = min(one.first_use, other.first_use)
            one.last_use = other.last_use = max(one.last_use, other.last_use)
        placed: list[tuple[int, Region]] = []
        length = 0
        for region in sorted(self._regions, key=lambda region: region.first_use):
            placed = [pair for pair in placed if pair[1].last_use >= region.first_use]
            offset = 0
            for start, other in sorted(placed, key=lambda pair: pair[0]):
                if start - offset >= region.length:
                    break
                offset = start + other.length
            self._table[region.slot] = offset
            placed.append((offset, region))
            length = max(length, offset + region.length)
        return length
