"""The ways that pivot across the whole matrix: as a dense batch, or by SuperLU for one matrix on the host."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from xinv._api.routing import run
from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY
from xinv._contract import Array, Arrays
from xinv._methods import operations
from xinv.sparse import _graphs, _host
from xinv.sparse._checks import Checker, Solver
from xinv.sparse._elimination import column_chunks
from xinv.sparse._pattern import Pattern
from xinv.sparse._products import take
from xinv.sparse._scipy import sparse, splu
from xinv.sparse._tasks import Operands, Task, by_solver, verdict


def as_dense(pattern: Pattern, backend: Backend, values: Array) -> Array:
    n, xp, batch = pattern.n, backend.xp, values.shape[:-1]
    if backend is NUMPY:
        _host.require_memory(float(n) ** 2 * math.prod(batch), values.itemsize)
        dense = np.zeros((*batch, n * n), values.dtype)
        dense[..., pattern.flat] = values
        return dense.reshape(*batch, n, n)
    sources = np.full(n * n, pattern.size)
    sources[pattern.flat] = np.arange(pattern.size)
    zero = xp.zeros_like(xp.sum(values[..., :0], axis=-1, keepdims=True))
    return take(backend, xp.concat([values, zero], axis=-1), sources.reshape(n, n), -1)


def densely(task: Task, pattern: Pattern, backend: Backend, given: Operands, is_second: bool = False) -> Arrays:
    xp, (a, values, b, rtol) = backend.xp, given
    if a is not None and task.name in ("selected", "slogdet") and backend is not NUMPY:
        a, values = None, pattern.dense_values(backend, a)  # so that the gradient lies on the pattern
    a = as_dense(pattern, backend, values) if a is None else a
    if task.name == "slogdet":
        sign, log = run(backend, operations.SLOGDET, (a,), backend.dtype_name(a))
        return packed(backend, sign, log), xp.ones_like(log), xp.ones_like(log, dtype=xp.bool)
    pair = (operations.INV_IN_PLAN, operations.SOLVE_IN_PLAN) if is_second else (operations.INV, operations.SOLVE)
    operands = tuple(x for x in (a, b, rtol) if x is not None)
    x, rcond, ok = run(backend, pair[b is not None], operands, backend.dtype_name(a))
    if task.name == "diagonal":
        diagonal = xp.linalg.diagonal(x)  # a view would keep the whole inverse alive
        x = xp.asarray(diagonal, copy=True) if backend.toolkit().flushes(x) else diagonal + 0
    elif task.wanted:
        x = task.wanted.dense_values(backend, x)
    return x, rcond, ok


def packed(backend: Backend, sign: Array, log: Array) -> Array:
    return backend.xp.stack([sign, backend.cast(log, backend.dtype_name(sign))], axis=-1)


def on_host(task: Task, pattern: Pattern, checker: Checker, given: Operands) -> Arrays:
    matrix = pattern.matrix(given.values)
    if task.name == "slogdet":
        x = _slogdet(matrix, checker)
        return x, x.real.dtype.type(1), np.True_
    solver = _host.PivotedLU(matrix, checker)
    attempt = by_solver(solver, checker, given.b, partial(_by_columns, solver, task.wanted, matrix.dtype))
    if given.rtol == 0:
        attempt = attempt._replace(trusted=np.isfinite(attempt.x).all())
    return verdict(NUMPY, attempt, given.rtol)


def _by_columns(solver: Solver, wanted: Pattern | None, dtype: np.dtype) -> np.ndarray:
    assert wanted
    columns, column_of = np.unique(wanted.columns, return_inverse=True)
    ranked, x = np.argsort(column_of), np.empty(wanted.size, dtype)
    starts = np.searchsorted(column_of[ranked], np.arange(len(columns) + 1))
    for chunk in column_chunks(wanted.n, len(columns)):
        units, mine = np.zeros((wanted.n, len(chunk)), dtype), ranked[starts[chunk.start] : starts[chunk.stop]]
        units[columns[chunk.start : chunk.stop], np.arange(len(chunk))] = 1
        x[mine] = solver.solve(units)[wanted.rows[mine], column_of[mine] - chunk.start]
    return x


def _slogdet(matrix: sparse.csr_array, checker: Checker) -> np.ndarray:
    if not np.isfinite(matrix.data).all():
        return np.full(2, math.nan, matrix.dtype)
    rows, columns = (np.where(np.isfinite(x), x, 1) for x in (checker.rows, checker.columns))
    balanced = sparse.csc_array(matrix * columns.T * rows)
    balanced.indices, balanced.indptr = balanced.indices.astype(np.intc), balanced.indptr.astype(np.intc)
    try:
        lu = splu(balanced)
    except RuntimeError:  # it is exactly singular
        return np.array([0, -math.inf], matrix.dtype)
    pivots = lu.U.diagonal()
    sign = np.prod(pivots / abs(pivots)) * _graphs.sign(lu.perm_r) * _graphs.sign(lu.perm_c)
    log = np.log(abs(pivots), dtype=float).sum() - (np.log2(rows, dtype=float) + np.log2(columns)).sum() * math.log(2)
    return np.array([sign / abs(sign), log], matrix.dtype)
