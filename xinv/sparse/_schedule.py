"""The order of work for a structure, and where each value goes. It depends on the pattern alone."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xinv.sparse import _graphs
from xinv.sparse._products import Part, inverse_of, stable_order
from xinv.sparse._structure import BORDER, Structure

# Each level is a step in Python, so in a long chain thin levels are joined into blocks of about this order.
_MANY_LEVELS = 32
_JOINED_ORDER = 32
_SKETCH_KEYS = 24


class Group(NamedTuple):
    """The blocks of one order in one level: numbers ``first`` on among all blocks of that order."""

    start: int
    order: int
    first: int
    blocks: int


class Level(NamedTuple):
    start: int
    stop: int
    groups: list[Group]
    earlier: Part  # its rows, in the columns of lower levels
    later: Part  # its columns, in the rows of higher levels, transposed


class Schedule:
    """The matrix as ``[[T, H], [G, F]]``, with T lower block triangular and its levels in order."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure = _with_thin_levels_joined(structure)
        pattern, sizes, levels = structure.pattern, structure.sizes, structure.levels
        self.n, self.border = pattern.n, structure.border
        self.t = t = self.n - self.border
        ranking = structure.ranking(levels)
        self.rows, self.columns = structure.ordered(ranking)
        self.row_place, self.column_place = inverse_of(self.rows), inverse_of(self.columns)
        self.sizes, levels = sizes[ranking], levels[ranking]
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.block_at = np.repeat(np.arange(len(sizes)), self.sizes)

        i, j, places = (self.row_place[pattern.rows], self.column_place[pattern.columns], np.arange(pattern.size))

        def part(mask: np.ndarray, top: int, left: int, shape: tuple[int, int]) -> Part:
            return Part(shape, i[mask] - top, j[mask] - left, places[mask])

        self.h = part((i < t) & (j >= t), 0, t, (t, self.border))
        self.g = part((i >= t) & (j < t), t, 0, (self.border, t))
        self.f = part((i >= t) & (j >= t), t, t, (self.border, self.border))

        # The diagonal blocks, flattened one after another, those of each order together.
        by_order = stable_order(self.sizes, self.n + 1)
        self.offsets = np.empty_like(self.sizes)
        self.offsets[by_order] = np.cumsum(self.sizes[by_order] ** 2) - self.sizes[by_order] ** 2
        self.orders = dict(zip(*(x.tolist() for x in np.unique(self.sizes, return_counts=True)), strict=True))
        self._order_offsets = {order: int(self.offsets[self.sizes == order][0]) for order in self.orders}
        offset, start, size = (np.repeat(x, self.sizes) for x in (self.offsets, self.starts[:-1], self.sizes))
        self._row_offsets = offset + (np.arange(t) - start) * size - start
        # T is lower block triangular, so an entry lies in a block unless it is to the left of that.
        in_t = (i < t) & (j < t)
        same = j >= np.append(start, np.zeros(self.border, np.intp))[i]
        self._diagonal = self.place_in_blocks(i[same & in_t], j[same & in_t]), places[same & in_t]
        self._coupling = part(in_t & ~same, 0, 0, (t, t))
        self.levels = self._cut_levels(levels)

    def place_in_blocks(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self._row_offsets[i] + j

    @cached_property
    def block_places(self) -> dict[int, np.ndarray]:
        """For each order, the places of the values of its blocks, with shape (count, order, order)."""
        flat = np.full(int((self.sizes**2).sum()), self.structure.pattern.size)
        flat[self._diagonal[0]] = self._diagonal[1]
        return {
            order: flat[self._order_offsets[order] :][: count * order * order].reshape(count, order, order)
            for order, count in self.orders.items()
        }

    def _cut_levels(self, levels: np.ndarray) -> list[Level]:
        def strip(source: Part, start: int, stop: int, left: int, right: int) -> Part:
            span = slice(*np.searchsorted(source.rows, (start, stop)))
            shape = (stop - start, right - left)
            return Part(shape, source.rows[span] - start, source.columns[span] - left, source.places[span])

        result = []
        for first, last in _runs(levels):
            groups = []
            for begin, end in _runs(self.sizes[first:last]):
                block = first + begin
                order = int(self.sizes[block])
                number = (int(self.offsets[block]) - self._order_offsets[order]) // order**2
                groups.append(Group(int(self.starts[block]), order, number, end - begin))
            start, stop = int(self.starts[first]), int(self.starts[last])
            earlier = strip(self._coupling, start, stop, 0, start)
            result.append(
                Level(start, stop, groups, earlier, strip(self._coupling.transposed, start, stop, stop, self.t))
            )
        return result

    @cached_property
    def triangle_fill(self) -> float:
        """About how many nonzeros T⁻¹ has, without forming it.

        This is Cohen's estimate: give each column a random exponential key. The smallest key that a row
        can reach is exponential too, with the number of columns reached as its rate.
        """
        if len(self.levels) == 1:
            return float((self.sizes**2).sum())
        keys = np.random.default_rng(0).standard_exponential((len(self.sizes), _SKETCH_KEYS), np.float32)
        keys /= self.sizes[:, None]
        for level in self.levels[1:]:
            tails, heads = (self.block_at[level.start + level.earlier.rows], self.block_at[level.earlier.columns])
            firsts = np.flatnonzero(np.diff(tails, prepend=-1))
            keys[tails[firsts]] = np.minimum(keys[tails[firsts]], np.minimum.reduceat(keys[heads], firsts))
        return float(self.sizes @ np.minimum((_SKETCH_KEYS - 1) / keys.sum(axis=1, dtype=float), self.t))

    @cached_property
    def fill(self) -> float:
        """The same for the whole inverse. A connected part that meets the border is taken as full."""
        if not self.border:
            return self.triangle_fill
        pattern = self.structure.pattern
        part = _graphs.components(2 * self.n, pattern.rows, self.n + pattern.columns)[: self.n]
        bordered = np.bincount(part)[np.unique(part[self.rows[self.t :]])].astype(float)
        return min(self.triangle_fill + float(bordered @ bordered), float(self.n) ** 2)

    def diagonal_sources(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where T⁻¹ meets the diagonal of the inverse: indices inside a block, those that need a solve, and
        for the latter a right-hand side each. Indices in unconnected parts of T share one."""
        structure = self.structure
        mine, theirs = structure.column_block, structure.row_block
        in_t = (mine != BORDER) & (theirs != BORDER)
        part = _graphs.components(len(structure.sizes), *structure.links)
        linked = in_t & (part[mine] == part[theirs]) & (structure.levels[mine] > structure.levels[theirs])
        solved = np.flatnonzero(linked)
        solved = solved[np.argsort(part[mine[solved]], kind="stable")]
        parts = part[mine[solved]]
        return (np.flatnonzero(in_t & (mine == theirs)), solved, np.arange(len(solved)) - np.searchsorted(parts, parts))


def _runs(values: np.ndarray) -> list[tuple[int, int]]:
    return list(pairwise([0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]))


def _with_thin_levels_joined(structure: Structure) -> Structure:
    levels, sizes = structure.levels, structure.sizes
    if levels.max() < _MANY_LEVELS:
        return structure
    widths = np.bincount(levels, sizes).astype(int)
    thin = widths <= _JOINED_ORDER // 2
    # Levels join only with their neighbours, so the blocks still form a triangle.
    run = np.cumsum(~thin) + np.cumsum(widths * thin) // _JOINED_ORDER
    labels = np.where(thin[levels], -1 - run[levels], np.arange(len(sizes)))
    joined = np.append(np.unique(labels, return_inverse=True)[1], BORDER)
    return Structure(structure.pattern, joined[structure.row_block], joined[structure.column_block])
