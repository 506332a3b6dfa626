"""Moves a block of members between a rolled kernel's regions and the layout of the caller."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from xinv._kernels.cpu.ir import Pointer, Type, Value
from xinv._kernels.cpu.rolled.arrays import Deferred
from xinv._kernels.cpu.rolled.nest import Site
from xinv._kernels.cpu.transpose import read_runs, write_runs


class Transfer:
    """``members`` says where each member of the block lies. A short block names its last one repeatedly."""

    def __init__(self, site: Site, array: Deferred, members: list[Pointer]) -> None:
        self._site, self._array, self._members, self._region = site, array, members, site.region(array)
        self._planes, self._lanes = 1 + (array.dtype == "value"), site.vectors.type.lanes
        self._sizes = [size for size in array.shape if size > 1] or [1]
        # Whether rows are moved in whole vectors, of which the last overlaps the one before.
        self._in_vectors = array.dtype in ("real", "value") and self._sizes[-1] >= self._lanes

    @contextmanager
    def _pieces(self) -> Iterator[tuple[list[Pointer], list[Pointer]]]:
        """Loops over the array. Gives the place in each member, and in each plane of the region."""
        site, f = self._site, self._site.f
        length = site.table.integer(self._sizes[-1], "size")
        start, plane = site.start(self._region), site.table.integer(self._region.plane, "plane")
        step = self._lanes if self._in_vectors else 1
        rows = math.prod(self._sizes[:-1])
        pitch = site.table.integer(min((stride for stride in self._region.strides if stride > 1), default=0), "stride")
        with f.loop(0, site.table.integer(rows), at_least_once=True) as i, f.loop(0, length, step, True) as j:
            j = j.min(length - step)
            inside = start + (i * pitch + j)
            outside = (i * length + j) * self._planes
            yield [member + outside for member in self._members], [inside, inside + plane][: self._planes]

    def read(self) -> None:
        real, lanes, planes = self._site.vectors.type, self._lanes, self._planes
        with self._pieces() as (members, region):
            if not self._in_vectors:
                for part, place in enumerate(region):
                    place.store(self._to_real([member[part] for member in members], real))
            elif self._site.vectors.along_rows:
                pieces = members[0].load(planes * lanes)
                for part, place in enumerate(region):
                    place.store(pieces.shuffle(pieces, range(part, planes * lanes, planes)))
            else:
                for scalar, vector in enumerate(read_runs(members, planes * lanes)):
                    region[scalar % planes][scalar // planes] = vector

    def write(self) -> None:
        lanes, planes = self._lanes, self._planes
        with self._pieces() as (members, region):
            if not self._in_vectors:
                for part, place in enumerate(region):
                    values = self._from_real(self._site.load(place), members[0].element)
                    for lane, member in enumerate(members):
                        member[part] = values.lane(lane)
            elif self._site.vectors.along_rows:
                first, last = region[0].load(lanes), region[-1].load(lanes)
                members[0].store(first.shuffle(last, [e // planes + e % planes * lanes for e in range(planes * lanes)]))
            else:
                write_runs(members, [region[scalar % planes][scalar // planes] for scalar in range(planes * lanes)])

    def _to_real(self, scalars: list[Value], real: Type) -> Value:
        vector = scalars[0].splat(real.lanes) if len(scalars) == 1 else Value.stack(scalars)
        if self._array.dtype == "flag":
            return (vector > 0).cast("sext", real.as_integer).cast("bitcast", real)
        return vector.cast("sitofp", real)

    def _from_real(self, vector: Value, element: Type) -> Value:
        wanted = Type(element.element, self._lanes)
        if self._array.dtype == "flag":
            return (vector.cast("bitcast", vector.type.as_integer) < 0).cast("zext", wanted)
        return vector.cast("fptosi", wanted)
