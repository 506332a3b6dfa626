"""Block elimination on any array library: invert the diagonal blocks, and the Schur complement of them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from xinv._api.routing import run
from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY
from xinv._backends.resident import resident
from xinv._contract import Array
from xinv._methods.operations import INV
from xinv.sparse._products import take
from xinv.sparse._schedule import Level, Schedule

_CHUNK_ENTRIES = 1 << 20


def column_chunks(n: int, count: int) -> Iterator[range]:
    """Right-hand sides a few at a time, and never so many that they make an n × n array."""
    width = max(min(_CHUNK_ENTRIES // n, n // 8), 8)
    return (range(start, min(start + width, count)) for start in range(0, count, width))


class Elimination:
    """``A⁻¹ = [[T⁻¹, 0], [0, 0]] + left @ right.T`` in the schedule's order.

    So that no NaN reaches a gradient, a block that cannot be inverted enters as zeros and clears ``ok``, and what
    is not finite goes on as zeros and clears ``stayed_finite``.
    """

    def __init__(self, schedule: Schedule, backend: Backend, values: Array) -> None:
        self.schedule, self.backend, self.values = schedule, backend, values
        self.tk, self.xp = backend.toolkit(), backend.xp
        self.ok = self.stayed_finite = self.xp.all(self.xp.isfinite(values), axis=-1)
        self.inverses = {
            order: self._invert(take(backend, values, places, -1)) for order, places in schedule.block_places.items()
        }
        if schedule.border:
            self._z = self.substitute(schedule.h.as_dense(backend, values))
            schur = schedule.f.as_dense(backend, values) - schedule.g.times(backend, values, self._z)
            self._corner = self._invert(schur[..., None, :, :])[..., 0, :, :]

    def _invert(self, blocks: Array) -> Array:
        x, _, ok = run(self.backend, INV, (blocks,), self.backend.dtype_name(blocks))
        self.ok = self.ok & self.xp.all(ok, axis=-1)
        return x if self.tk.known_empty(~ok) else self.tk.select(ok, x, 0.0)

    def _finite(self, x: Array) -> Array:
        if self.backend is NUMPY:  # it has no gradients, and the checks find what has overflowed
            return x
        finite = self.xp.isfinite(x)
        self.stayed_finite = self.stayed_finite & self.xp.all(finite, axis=(-2, -1))
        return self.xp.where(finite, x, 0.0)

    def _apply_blocks(self, level: Level, b: Array, transposed: bool) -> list[Array]:
        xp, results = self.xp, []
        for start, order, first, count in level.groups:
            inverses = self.inverses[order][..., first : first + count, :, :]
            rows = b[..., start - level.start : start - level.start + count * order, :]
            rows = xp.reshape(rows, (*b.shape[:-2], count, order, b.shape[-1]))
            x = inverses * rows if order == 1 else self.tk.matmul(inverses.mT if transposed else inverses, rows)
            results.append(self._finite(xp.reshape(x, (*x.shape[:-3], count * order, b.shape[-1]))))
        return results

    def substitute(self, b: Array, transposed: bool = False) -> Array:
        """``T⁻¹ b`` or ``T⁻ᵀ b``, a level at a time. ``b`` has the whole batch shape."""
        levels = self.schedule.levels
        # NumPy fills one array. Other libraries may be immutable, and get a longer one at each level.
        x, known = np.empty_like(b, order="C") if self.backend is NUMPY else None, None
        for level in reversed(levels) if transposed else levels:
            coupling = level.later if transposed else level.earlier
            rest = b[..., level.start : level.stop, :]
            if len(coupling.places):
                rest = rest - coupling.times(self.backend, self.values, known)
            solved = self._apply_blocks(level, self._finite(rest), transposed)
            if x is None:
                others: list[Array] = [] if known is None else [known]
                known = self.xp.concat(solved + others if transposed else others + solved, axis=-2)
            else:
                np.concatenate(solved, axis=-2, out=x[..., level.start : level.stop, :])
                known = x[..., level.start :, :] if transposed else x[..., : level.stop, :]
        return known

    def _with_border(self, top: Array, order: np.ndarray) -> Array:
        """``[top; −I]``, with its rows back in the caller's order."""
        border = self.schedule.border
        corner = self.constant(-np.eye(border))
        corner = self.xp.broadcast_to(corner, (*top.shape[:-2], border, border))
        return take(self.backend, self.xp.concat([top, corner], axis=-2), order, -2)

    def constant(self, x: np.ndarray) -> Array:
        return self.backend.cast(resident(self.backend, x, self.values), self.backend.dtype_name(self.values))

    @cached_property
    def left(self) -> Array:
        return self._finite(self.tk.matmul(self._with_border(self._z, self.schedule.column_place), self._corner))

    @cached_property
    def right(self) -> Array:
        w = self.substitute(self.schedule.g.transposed.as_dense(self.backend, self.values), transposed=True)
        return self._with_border(w, self.schedule.row_place)

    def _from_triangle(self, b: Array, transposed: bool = False) -> Array:
        """T's share of a solution, for ``b`` in the schedule's order, in the caller's order."""
        xp, schedule = self.xp, self.schedule
        x = self.substitute(b, transposed)
        if schedule.border:
            x = xp.concat([x, xp.zeros_like(x[..., :1, :])], axis=-2)
        places = schedule.row_place if transposed else schedule.column_place
        return take(self.backend, x, np.minimum(places, schedule.t), -2)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        schedule = self.schedule
        order = schedule.columns if transposed else schedule.rows
        x = self._from_triangle(take(self.backend, b, order[: schedule.t], -2), transposed)
        if not schedule.border:
            return x
        left, right = (self.right, self.left) if transposed else (self.left, self.right)
        return self._finite(x + self.tk.matmul(left, self._finite(self.tk.matmul(right.mT, b))))

    def _units(self, rows: np.ndarray, columns: np.ndarray, width: int) -> Array:
        units = np.zeros((self.schedule.t, width), self.values.dtype if self.backend is NUMPY else bool)
        units[rows, columns] = 1
        return self.xp.broadcast_to(self.constant(units), (*self.values.shape[:-1], *units.shape))

    def inverse(self) -> Array:
        schedule = self.schedule
        x = self._from_triangle(self._units(np.arange(schedule.t), schedule.rows[: schedule.t], schedule.n))
        return x + self.tk.matmul(self.left, self.right.mT) if schedule.border else x

    def flat_inverses(self) -> Array:
        """The inverses of the blocks, laid out as ``Schedule.place_in_blocks`` says."""
        batch = self.values.shape[:-1]
        flat = [self.xp.reshape(x, (*batch, x.shape[-3] * order * order)) for order, x in self.inverses.items()]
        return self.xp.concat(flat, axis=-1)

    def diagonal(self) -> Array:
        xp, backend, schedule = self.xp, self.backend, self.schedule
        direct, solved, side = schedule.diagonal_sources()
        places = schedule.place_in_blocks(schedule.column_place[direct], schedule.row_place[direct])
        found, indices = [take(backend, self.flat_inverses(), places, -1)], [direct]
        for chunk in column_chunks(schedule.n, int(side.max(initial=-1)) + 1):
            mine = (side >= chunk.start) & (side < chunk.stop)
            index, column = solved[mine], side[mine] - chunk.start
            x = self.substitute(self._units(schedule.row_place[index], column, len(chunk)))
            x = xp.reshape(x, (*x.shape[:-2], schedule.t * len(chunk)))
            found.append(take(backend, x, schedule.column_place[index] * len(chunk) + column, -1))
            indices.append(index)
        everything = np.concatenate(indices)
        source = np.full(schedule.n, len(everything))
        source[everything] = np.arange(len(everything))
        diagonal = take(backend, xp.concat([*found, xp.zeros_like(self.values[..., :1])], axis=-1), source, -1)
        return diagonal + xp.sum(self.left * self.right, axis=-1) if schedule.border else diagonal
