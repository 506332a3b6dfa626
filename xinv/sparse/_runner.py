"""Runs a structure on values: by blocks, then with full pivoting for whatever the checks do not trust."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from xinv._api.routing import run
from xinv._api.settings import current
from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY
from xinv._contract import Array, Arrays
from xinv._methods.arrays import or_nan
from xinv._methods.operations import INV, SOLVE
from xinv.sparse import _host
from xinv.sparse._checks import Checker
from xinv.sparse._elimination import Elimination
from xinv.sparse._products import Part
from xinv.sparse._schedule import Schedule
from xinv.sparse._scipy import sparse
from xinv.sparse._structure import Structure

Task = Literal["inverse", "solve", "diagonal"]

# From this order, NumPy matrices go one at a time through SciPy's sparse products.
_ONE_AT_A_TIME_FROM = 256
# Solving with a sparse matrix must not turn it into dense blocks larger than this.
_LARGEST_FROM_SPARSE = 512


class Matrices(NamedTuple):
    """A dense batch in its working dtype, or the values of one sparse matrix."""

    dense: Array = None
    values: Array = None


class Attempt(NamedTuple):
    x: Any
    rcond: Array
    trusted: Array
    blocks_ok: Array


class Runner:
    """With ``by_blocks`` false, the structure is not used."""

    def __init__(self, structure: Structure, by_blocks: bool) -> None:
        self.structure, self.pattern, self.by_blocks = structure, structure.pattern, by_blocks
        self._programs: dict[Any, Callable[..., Attempt]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.structure, self.by_blocks)

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.structure)

    @cached_property
    def _whole(self) -> Part:
        pattern = self.pattern
        return Part((pattern.n, pattern.n), pattern.rows, pattern.columns, np.arange(pattern.size))

    def __call__(self, task: Task, backend: Backend, a: Matrices, *b: Array) -> Arrays:
        """``(result, rcond, ok)``. ``b`` has the whole batch shape. A sparse inverse may come out dense."""
        n, structure = self.pattern.n, self.structure
        largest = max(structure.sizes.max(), structure.border)
        too_dense = a.dense is None and task != "inverse" and largest > min(_LARGEST_FROM_SPARSE, n / 2)
        if too_dense or not self.by_blocks:
            return self._with_pivoting(task, backend, a, *b)
        if task == "inverse" and a.dense is None:
            _host.require_memory(self.schedule.fill, a.values.itemsize + 4)
        elif task == "inverse" and backend is NUMPY:
            _host.require_memory(a.dense.size, a.dense.itemsize)
            if (batch := a.dense.shape[:-2]) and n >= _ONE_AT_A_TIME_FROM:
                each = [self(task, NUMPY, Matrices(a.dense[index])) for index in np.ndindex(batch)]
                fields = (np.stack(field) for field in zip(*each, strict=True))
                return tuple(x.reshape(batch + x.shape[1:]) for x in fields)

        if (key := (task, backend, current.get())) not in self._programs:
            self._programs[key] = backend.compiled(partial(self._by_blocks, task, backend))
        attempt = self._programs[key](a, *b)
        x, rcond, ok = _verdict(backend, attempt)
        # Without a border, a singular block proves the matrix singular.
        doubtful = ~attempt.trusted if structure.border else ~attempt.trusted & attempt.blocks_ok
        if not backend.is_readable_now(doubtful) or not backend.xp.any(doubtful):
            return x, rcond, ok
        again = self._with_pivoting(task, backend, a, *b)
        return (
            again
            if doubtful.ndim == 0
            else tuple(map(partial(backend.toolkit().select, doubtful), again, (x, rcond, ok)))
        )

    def _values(self, backend: Backend, a: Matrices) -> Array:
        values = self.pattern.dense_values(backend, a.dense) if a.values is None else a.values
        return backend.xp.concat([values, backend.xp.zeros_like(values[..., :1])], axis=-1)

    def _by_blocks(self, task: Task, backend: Backend, a: Matrices, *b: Array) -> Attempt:
        values = self._values(backend, a)
        checker = Checker(self._whole, backend, values, self.structure.border > 0)
        elimination = Elimination(self.schedule, backend, values)
        if task != "inverse":
            return _use_solver(elimination, checker, *b)
        x = _host.inverse(elimination) if backend is NUMPY and values.ndim == 1 else elimination.inverse()
        rcond, trusted = checker.of_inverse(x)
        x = x.toarray() if a.dense is not None and sparse.issparse(x) else x
        return Attempt(x, rcond, trusted & elimination.ok, elimination.ok)

    def _with_pivoting(self, task: Task, backend: Backend, a: Matrices, *b: Array) -> Arrays:
        n, dense = self.pattern.n, a.dense
        if dense is None and task != "inverse":
            checker = Checker(self._whole, NUMPY, self._values(NUMPY, a), bordered=False)
            return _verdict(NUMPY, _use_solver(_host.PivotedLU(self.pattern.matrix(a.values), checker), checker, *b))
        if dense is None:
            _host.require_memory(float(n) ** 2, a.values.itemsize)
            dense = np.zeros((n, n), a.values.dtype)
            dense.ravel()[self.pattern.flat] = a.values
        x, rcond, ok = run(backend, SOLVE if b else INV, (dense, *b), backend.dtype_name(dense))
        return backend.xp.linalg.diagonal(x) + 0 if task == "diagonal" else x, rcond, ok


def _use_solver(solver: Elimination | _host.PivotedLU, checker: Checker, b: Array = None) -> Attempt:
    """Solve for ``b``, or without it find the diagonal of the inverse."""
    xp = checker.xp
    rcond, trusted = checker.of_solver(solver)
    if b is None:
        x = solver.diagonal()
        accurate = xp.all(xp.isfinite(x), axis=-1)
    else:
        x, accurate = checker.refined(solver, b)
    return Attempt(x, rcond, trusted & accurate, solver.ok)


def _verdict(backend: Backend, attempt: Attempt) -> Arrays:
    tk, x = backend.toolkit(), attempt.x
    rcond = tk.xp.where(attempt.trusted, attempt.rcond, 0.0)
    ok = rcond > tk.limits(rcond).eps
    if not tk.known_empty(~ok):
        x = x * math.nan if sparse.issparse(x) else or_nan(tk, ok, x)
    return x, rcond, ok
