"""Runs a structure on values: by blocks, then as a whole for whatever the checks do not trust."""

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
from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.arrays import all_finite, or_nan
from xinv._methods.flushing import shift_from_ends
from xinv._methods.operations import INV, INV_IN_PLAN, SOLVE, SOLVE_IN_PLAN
from xinv._methods.scaling import times_power
from xinv._methods.verdict import is_clear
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
    has_values: Array


class Runner:
    """With ``by_blocks`` false, the structure is not used."""

    def __init__(self, structure: Structure, by_blocks: bool) -> None:
        self.structure, self.pattern, self.by_blocks = structure, structure.pattern, by_blocks
        self._programs: dict[Any, Callable[..., Any]] = {}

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

        flushes = a.dense is not None and backend.toolkit().flushes(a.dense)
        attempt = self._program(Runner._away_from_ends if flushes else Runner._by_blocks, task, backend)(a, *b)
        results = _, rcond, _ = _verdict(backend, attempt)
        # Without a border, a singular block proves the matrix singular.
        doubt = ~attempt.trusted if structure.border else ~attempt.trusted & attempt.blocks_ok
        if a.dense is None:
            return self._with_pivoting(task, backend, a, *b) if doubt else results
        doubt = attempt.has_values & (doubt | (attempt.trusted & ~is_clear(backend.toolkit(), rcond)))
        is_worth_it = backend.branches_on_device or backend.is_traced(doubt)
        if not (backend.xp.any(doubt) if backend.is_readable_now(doubt) else is_worth_it):
            return results
        return self._program(Runner._look_again, task, backend)(doubt, results, a.dense, *b)

    def _program(self, method: Callable[..., Any], task: Task, backend: Backend) -> Callable[..., Any]:
        if (key := (method, task, backend, current.get())) not in self._programs:
            self._programs[key] = backend.compiled(partial(method, self, task, backend))
        return self._programs[key]

    def _look_again(self, task: Task, backend: Backend, doubt: Array, results: Arrays, a: Array, *b: Array) -> Arrays:
        def densely(_: Toolkit, was_ok: Array, *operands: Array) -> Arrays:
            x, rcond, ok = _densely(task, backend, SOLVE_IN_PLAN if b else INV_IN_PLAN, *operands)
            return ok | ~was_ok, x, rcond, ok

        a = backend.xp.broadcast_to(a, (*doubt.shape, *a.shape[-2:]))
        return tuple(map(backend.unboxed, backend.look_again(doubt, densely, (results[2], a, *b), results)))

    def _values(self, backend: Backend, a: Matrices) -> Array:
        values = self.pattern.dense_values(backend, a.dense) if a.values is None else a.values
        return backend.xp.concat([values, backend.xp.zeros_like(values[..., :1])], axis=-1)

    def _away_from_ends(self, task: Task, backend: Backend, a: Matrices, *b: Array) -> Attempt:
        """The products by blocks are in the caller's units, in which subnormal numbers may matter."""
        tk = backend.toolkit()
        shift, b_shifts = shift_from_ends(tk, a.dense, (-2, -1)), [shift_from_ends(tk, x, (-2,)) for x in b]
        sides = (times_power(tk, x, own) for x, own in zip(b, b_shifts, strict=True))
        attempt = self._by_blocks(task, backend, Matrices(tk.scaled(a.dense, tk.power(shift))), *sides)
        x = times_power(tk, attempt.x, shift[..., 0] if task == "diagonal" else shift - sum(b_shifts))
        finite = all_finite(tk, x[..., None] if task == "diagonal" else x)
        return attempt._replace(x=x, trusted=attempt.trusted & finite)

    def _by_blocks(self, task: Task, backend: Backend, a: Matrices, *b: Array) -> Attempt:
        values, tk = self._values(backend, a), backend.toolkit()
        if backend is not NUMPY:  # as zeros a member fails just the same, and adds no NaN to a gradient
            values = tk.select(tk.xp.all(tk.xp.isfinite(values), axis=-1), values, 0.0)
        checker = Checker(self._whole, backend, values, self.structure.border > 0)
        elimination = Elimination(self.schedule, backend, values)
        if task != "inverse":
            attempt = _use_solver(elimination, checker, *b)
            return attempt._replace(trusted=attempt.trusted & elimination.stayed_finite)
        x = _host.inverse(elimination) if backend is NUMPY and values.ndim == 1 else elimination.inverse()
        rcond, trusted = checker.of_inverse(x)
        x = x.toarray() if a.dense is not None and sparse.issparse(x) else x
        return Attempt(
            x, rcond, trusted & elimination.ok & elimination.stayed_finite, elimination.ok, checker.has_values
        )

    def _with_pivoting(self, task: Task, backend: Backend, a: Matrices, *b: Array) -> Arrays:
        n, dense = self.pattern.n, a.dense
        if dense is None and task != "inverse":
            checker = Checker(self._whole, NUMPY, self._values(NUMPY, a), bordered=False)
            return _verdict(NUMPY, _use_solver(_host.PivotedLU(self.pattern.matrix(a.values), checker), checker, *b))
        if dense is None:
            _host.require_memory(float(n) ** 2, a.values.itemsize)
            dense = np.zeros((n, n), a.values.dtype)
            dense.ravel()[self.pattern.flat] = a.values
        return _densely(task, backend, SOLVE if b else INV, dense, *b)


def _densely(task: Task, backend: Backend, operation: Operation, a: Array, *b: Array) -> Arrays:
    x, rcond, ok = run(backend, operation, (a, *b), backend.dtype_name(a))
    return _own_diagonal(backend, x) if task == "diagonal" else x, rcond, ok


def _own_diagonal(backend: Backend, x: Array) -> Array:
    """Not a view, which would keep the whole inverse alive."""
    diagonal = backend.xp.linalg.diagonal(x)
    return backend.xp.asarray(diagonal, copy=True) if backend.toolkit().flushes(x) else diagonal + 0


def _use_solver(solver: Elimination | _host.PivotedLU, checker: Checker, b: Array = None) -> Attempt:
    """Solve for ``b``, or without it find the diagonal of the inverse."""
    tk, xp = checker.tk, checker.xp
    rcond, trusted = checker.of_solver(solver)
    if b is None:
        x = solver.diagonal()
        accurate = xp.all(xp.isfinite(x), axis=-1)
    else:
        finite = all_finite(tk, b)
        x, accurate = checker.refined(solver, tk.select(finite, b, 0.0))
        accurate = accurate & finite
    return Attempt(x, rcond, trusted & accurate, solver.ok, checker.has_values)


def _verdict(backend: Backend, attempt: Attempt) -> Arrays:
    tk, x = backend.toolkit(), attempt.x
    rcond = tk.xp.where(attempt.trusted, attempt.rcond, 0.0)
    ok = rcond > tk.limits(rcond).eps
    if not tk.known_empty(~ok):
        x = x * math.nan if sparse.issparse(x) else or_nan(tk, ok, x)
    return x, rcond, ok
