"""Products with a part of a sparse matrix, on any array library."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY
from xinv._backends.resident import resident
from xinv._contract import Array
from xinv.sparse._scipy import sparse

# A part that is at least this full, in the columns that it uses, is multiplied as a dense matrix.
_DENSE_FROM = 1 / 8


def take(backend: Backend, x: Array, places: np.ndarray, axis: int) -> Array:
    """``take`` along a negative axis, with places of any shape."""
    xp = backend.xp
    taken = xp.take(x, resident(backend, places.ravel(), x), axis=x.ndim + axis)
    return xp.reshape(taken, (*x.shape[:axis], *places.shape, *x.shape[x.ndim + axis + 1 :]))


class Part:
    """Entries of a matrix. ``places`` says where each stands in a vector of values that ends in a zero."""

    def __init__(self, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, places: np.ndarray) -> None:
        by_row = np.argsort(rows, kind="stable")
        self.shape, self.rows, self.columns, self.places = (shape, rows[by_row], columns[by_row], places[by_row])
        self._starts = np.searchsorted(self.rows, np.arange(shape[0] + 1))

    @cached_property
    def transposed(self) -> Part:
        return Part(self.shape[::-1], self.columns, self.rows, self.places)

    def as_scipy(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values[self.places], self.columns, self._starts), shape=self.shape)

    def as_dense(self, backend: Backend, values: Array) -> Array:
        return take(backend, values, self._layout(self.columns, self.shape[1], values), -1)

    def _layout(self, columns: np.ndarray, width: int, values: Array) -> np.ndarray:
        layout = np.full((self.shape[0], width), values.shape[-1] - 1)
        layout[self.rows, columns] = self.places
        return layout

    @cached_property
    def _used(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.columns, return_inverse=True)

    def times(self, backend: Backend, values: Array, x: Array) -> Array:
        if backend is NUMPY and values.ndim == 1 and x.ndim == 2:
            return self.as_scipy(values) @ x
        used, columns = self._used
        if len(self.places) >= _DENSE_FROM * self.shape[0] * len(used):
            compact = take(backend, values, self._layout(columns, len(used), values), -1)
            return backend.toolkit().matmul(compact, take(backend, x, used, -2))

        def row_sums(entries: Array, columns: np.ndarray) -> Array:
            return backend.xp.sum(entries[..., None] * take(backend, x, columns, -2), axis=-2)

        return self._by_rows(backend, values, row_sums)

    def row_maxima(self, backend: Backend, sizes: Array) -> Array:
        """No row may be empty."""
        if backend is NUMPY:
            return np.maximum.reduceat(sizes[..., self.places], self._starts[:-1], axis=-1)
        return self._by_rows(backend, sizes, lambda x, _: backend.xp.max(x, axis=-1, keepdims=True))[..., 0]

    def _by_rows(self, backend: Backend, values: Array, reduce: Callable[[Array, np.ndarray], Array]) -> Array:
        """The array API cannot scatter, so rows of about one length are padded to a rectangle."""
        lengths = np.diff(self._starts)
        widths = 1 << np.ceil(np.log2(np.maximum(lengths, 1))).astype(int)
        places, columns = np.append(self.places, values.shape[-1] - 1), np.append(self.columns, 0)
        results = []
        for width in np.unique(widths):
            rows, offsets = np.flatnonzero(widths == width)[:, None], np.arange(width)
            entries = np.where(offsets < lengths[rows], self._starts[rows] + offsets, -1)
            results.append(reduce(take(backend, values, places[entries], -1), columns[entries]))
        home = np.argsort(np.argsort(widths, kind="stable"))
        return take(backend, backend.xp.concat(results, axis=-2), home, -2)
