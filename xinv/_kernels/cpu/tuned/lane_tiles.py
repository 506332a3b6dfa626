"""Elimination with a member in each lane, for rows that are too long for the registers.

Columns are exchanged in memory as soon as a pivot is known. What is left is multiply-adds alone, on a tile of
neighbouring rows that stays in registers for many steps. The rows have the two turns of ``lane_pivoting``.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

from xinv._kernels.cpu.llvm.transpose import gather
from xinv._kernels.cpu.llvm.writer import Value
from xinv._kernels.cpu.tuned.lane_matrix import LaneMatrix, Row
from xinv._kernels.cpu.tuned.toolbox import Toolbox
from xinv._kernels.ir.numbers import Entry


class _Tiled(LaneMatrix):
    def __init__(self, t: Toolbox, n: int) -> None:
        super().__init__(t, n)
        self.height = 2 // t.form.parts  # so that each load serves two multiply-adds
        # The steps of a tile's own rows must not fall into two tiles: the first would overwrite a pivot row.
        pairs, count = -(-n // 2), -(-n // (t.form.target.registers // 2 - 2))
        self.tiles = [range(a, b) for a, b in pairwise(min(2 * (pairs * i // count), n) for i in range(count + 1))]
        self.reciprocals, self._weights = self.local_row(), [self.local_row() for _ in range(self.height)]

    @contextmanager
    def holding(self, rows: list[Row], tile: range, is_begun: Value) -> Iterator[None]:
        """A tile that is not begun starts from zero."""
        for row in rows:
            row.held = {j: self.t.variable(self.t.constant(0.0)) for j in tile}
        with self.t.f.when(is_begun):
            for row in rows:
                for j in tile:
                    row[j] = row.in_memory(j).load()
        yield
        for row in rows:
            row.held = {}

    def take_known_steps(self, rows: list[Row], tile: range, first: Value, last: Value) -> None:
        with self.t.f.loop(first, last) as k:
            self.subtract(rows, k, [weights[k] for weights in self._weights], tile)

    def take_own_steps(self, rows: list[Row], tile: range, first: Value, last: Value) -> None:
        """Those whose pivot column is in the tile. They find the weights."""
        for k in self.each_of(tile, first, last):
            found = [self.t.mul(self.noted(row[k]), self.reciprocals[k]) for row in rows]
            for row, weights, weight in zip(rows, self._weights, found, strict=True):
                row[k] = weights[k] = weight
            self.subtract(rows, k, found, [*range(k + 1, tile.stop), *range(tile.start, k)])

    def take_pivot(self, k: Value) -> Entry:
        """Of row k: the first of the largest entries from column k on. Its column and column k are exchanged."""
        t, row, parts = self.t, self[k], self.t.form.parts
        best, chosen = map(t.variable, (t.magnitude(row[k]), self.indices[k]))
        with t.f.loop(k + 1, self.n) as j:
            size = t.magnitude(row[j])
            chosen[0], best[0] = (best[0] < size).choose(self.indices[j], chosen[0]), size.max(best[0])
        self.swaps[k] = chosen[0]
        others = self.each_lane(self.swaps, k)
        # Lanes that chose the same column store the same vector there.
        pivot, masks = row.gathered(others), [chosen[0].equals(self.indices[j]) for j in others]
        with t.along(0, self.n) as i:
            for part in self[i].start.each_part():
                displaced, places = part[k * parts], [part + j * parts for j in others]
                arriving, before = gather(places), [place.load() for place in places]
                for place, mask, old in zip(places, masks, before, strict=True):
                    place.store(mask.choose(displaced, old), volatile=True)  # AMD's masked stores are slow
                part[k * parts] = arriving
        return pivot


def eliminate_by_tiles(t: Toolbox, n: int) -> None:
    w, f = _Tiled(t, n), t.f
    bands = -(-n // w.height)
    with t.along(0, 2 * bands) as turn:
        is_first = turn < bands
        top = is_first.choose(turn, turn - bands) * w.height
        first, last = is_first.choose(f.integer(0), top), is_first.choose(top, n)
        numbers = [(top + below).min(n - 1) for below in range(w.height)]
        rows = [w[i] for i in numbers]
        w.prefetch(turn, 2 * bands)
        for tile in w.tiles:
            with f.when(first < tile.stop), w.holding(rows, tile, is_first):
                # On its second turn, a row starts again from that of the identity.
                with f.when(~is_first & (top >= tile.start)):
                    for row, i in zip(rows, numbers, strict=True):
                        for j in tile:
                            row[j] = t.select(w.indices[i].equals(w.indices[j]), t.constant(1.0), t.constant(0.0))
                w.take_known_steps(rows, tile, first, last.min(tile.start))
                w.take_own_steps(rows, tile, first, last)
                for row in rows:
                    row.save()
        # No pivot depends on the columns before it, so they take the later steps afterwards.
        for tile in w.tiles[:-1]:
            with f.when(last > tile.stop), w.holding(rows, tile, first < tile.stop):
                w.take_known_steps(rows, tile, first.max(tile.stop), last)
                for row in rows:
                    row.save()
        stop = (top + w.height).min(n)
        with f.when(is_first), t.along(top, stop) as k:
            w.reciprocals[k] = t.div(1.0, w.noted(w.take_pivot(k)))
            with f.loop(k + 1, stop) as i:
                weight = t.mul(w.noted(w[i][k]), w.reciprocals[k])
                w.subtract([w[i]], k, [weight], range(n))
                w[i][k] = weight
    w.give_inverse()
