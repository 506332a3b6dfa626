"""A pattern of nonzeros, and reading the values at its places from any input."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from xinv._api.inputs import gather, order
from xinv._backends.base import Backend
from xinv._backends.resident import resident
from xinv._contract import Array
from xinv.sparse._scipy import sparse


def canonical(a: Any) -> Any:
    """A CSR copy with sorted indices and duplicates summed. SciPy would do that in place."""
    if a.ndim != 2:
        raise LinAlgError(f"a sparse matrix must have two dimensions, but has shape {a.shape}")
    order(a)
    csr = sparse.csr_array(a.tocsr(copy=True))
    csr.sum_duplicates()
    return csr


class Pattern:
    """Places in an n × n matrix, in row-major order."""

    def __init__(self, n: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self.n, self.rows, self.columns, self.size = n, rows, columns, len(rows)

    @classmethod
    def of(cls, a: Any) -> Pattern:
        """Where any member of ``a`` is not zero. Stored zeros do not count."""
        if sparse.issparse(a):
            csr = canonical(a)
            gather(csr.data)
            csr.eliminate_zeros()
            n = csr.shape[0]
            return cls(n, np.repeat(np.arange(n), np.diff(csr.indptr)), csr.indices.astype(np.intp))
        backend, (a,), *_ = gather(a)
        n = order(a)
        if backend.is_traced(a):
            raise ValueError("a pattern needs values, and traced arrays have none; call analyze outside the trace")
        present = a if backend.dtype_name(a) == "bool" else a != 0
        if a.ndim > 2:
            present = backend.xp.any(present, axis=tuple(range(a.ndim - 2)))
        return cls(n, *np.divmod(np.flatnonzero(backend.to_numpy(present)), max(n, 1)))

    @cached_property
    def flat(self) -> np.ndarray:
        return self.rows * self.n + self.columns

    @cached_property
    def row_starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.n + 1))

    def matrix(self, values: np.ndarray) -> Any:
        return sparse.csr_array((values, self.columns, self.row_starts), shape=(self.n, self.n))

    def sparse_values(self, csr: Any) -> np.ndarray:
        if np.array_equal(csr.indptr, self.row_starts) and np.array_equal(csr.indices, self.columns):
            return csr.data
        nonzero = csr.data != 0
        flat = (np.repeat(np.arange(self.n), np.diff(csr.indptr)) * self.n + csr.indices)[nonzero]
        places = np.searchsorted(self.flat, flat)
        outside = np.append(self.flat, -1)[places] != flat
        if outside.any():
            raise _outside_error(np.stack(np.divmod(flat[outside], self.n), axis=-1))
        values = np.zeros(self.size, csr.dtype)
        values[places] = csr.data[nonzero]
        return values

    def dense_values(self, backend: Backend, a: Array) -> Array:
        flat = backend.xp.reshape(a, (*a.shape[:-2], self.n * self.n))
        return backend.xp.take(flat, resident(backend, self.flat, a), axis=-1)

    def contains(self, backend: Backend, a: Array) -> Array:
        """Which members are zero outside the pattern. Where that can be read at once, any other is an error."""
        xp = backend.xp
        outside = (a != 0) & resident(backend, self._gaps, a)
        inside = ~xp.any(outside, axis=(-2, -1))
        if backend.is_readable_now(inside) and not xp.all(inside):
            raise _outside_error(np.argwhere(backend.to_numpy(outside)))
        return inside

    @cached_property
    def _gaps(self) -> np.ndarray:
        gaps = np.ones((self.n, self.n), bool)
        gaps[self.rows, self.columns] = False
        return gaps


def _outside_error(places: np.ndarray) -> ValueError:
    shown = ", ".join(str(tuple(place)) for place in places[:5].tolist())
    return ValueError(
        f"the matrix has {len(places)} nonzero value(s) outside the plan's pattern, first at {shown}; "
        "analyze a pattern that includes them"
    )
