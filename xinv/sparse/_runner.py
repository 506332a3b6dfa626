"""Runs a structure on values: by blocks, then with full pivoting for whatever the checks do not trust."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xinv._api.routing import run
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

# From this order, NumPy matrices go one at a time through SciPy's sparse products.
_ONE_AT_A_TIME_FROM = 256


class Matrices(NamedTuple):
    """A dense batch in its working dtype, or the values of one sparse matrix."""

    backend: Backend
    dense: Array = None
    values: Array = None


class Runner:
    """Every method returns ``(result, rcond, ok)``. ``by_blocks`` false leaves dense work to the dense kernels."""

    def __init__(self, structure: Structure, by_blocks: bool) -> None:
        self.structure, self.pattern, self.by_blocks = structure, structure.pattern, by_blocks

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.structure)

    @cached_property
    def _whole(self) -> Part:
        pattern = self.pattern
        return Part((pattern.n, pattern.n), pattern.rows, pattern.columns, np.arange(pattern.size))

    def _values(self, a: Matrices) -> Array:
        values = self.pattern.dense_values(a.backend, a.dense) if a.values is None else a.values
        return a.backend.xp.concat([values, a.backend.xp.zeros_like(values[..., :1])], axis=-1)

    def _eliminate(self, a: Matrices) -> tuple[Elimination, Checker]:
        values = self._values(a)
        checker = Checker(self._whole, a.backend, values, self.structure.border > 0)
        return Elimination(self.schedule, a.backend, values), checker

    def _pivoted(self, a: Matrices) -> tuple[_host.PivotedLU, Checker]:
        checker = Checker(self._whole, NUMPY, self._values(a), bordered=False)
        return _host.PivotedLU(self.pattern.matrix(a.values), checker), checker

    def _dense_inverse(self, a: Matrices) -> Arrays:
        dense = a.dense
        if dense is None:
            _host.require_memory(float(self.pattern.n) ** 2, a.values.itemsize)
            dense = np.zeros((self.pattern.n, self.pattern.n), a.values.dtype)
            dense.ravel()[self.pattern.flat] = a.values
        return run(a.backend, INV, (dense,), a.backend.dtype_name(dense))

    def _settle(
        self,
        a: Matrices,
        solver: Any,
        x: Any,
        rcond: Array,
        trusted: Array,
        again: Callable[[], Arrays] | None,
    ) -> Arrays:
        """Give the verdict, after a second attempt for the members in doubt if their values are at hand."""
        tk, xp = a.backend.toolkit(), a.backend.xp
        trusted, regular = trusted & solver.ok, rcond > tk.limits(rcond).eps
        # Without a border, a singular block proves the matrix singular.
        doubtful = ~trusted if self.structure.border else ~trusted & solver.ok
        ok, rcond = trusted & regular, xp.where(trusted, rcond, 0.0)
        if again and a.backend.is_at_hand(doubtful) and xp.any(doubtful):
            if doubtful.ndim == 0:
                return again()
            x, rcond, ok = (
                tk.select(doubtful, new, old) for new, old in zip(again(), (x, rcond, ok), strict=True)
            )
        if not tk.known_empty(~ok):
            x = x * math.nan if sparse.issparse(x) else or_nan(tk, ok, x)
        return x, rcond, ok

    def inverse(self, a: Matrices) -> Arrays:
        """The result is dense for dense input, and may be either for sparse input."""
        n = self.pattern.n
        if not self.by_blocks:
            return self._dense_inverse(a)
        if a.dense is None:
            _host.require_memory(self.schedule.fill, a.values.itemsize + 4)
        elif a.backend is NUMPY:
            _host.require_memory(a.dense.size, a.dense.itemsize)
            if a.dense.ndim > 2 and n >= _ONE_AT_A_TIME_FROM:
                each = [
                    self.inverse(Matrices(NUMPY, a.dense[index])) for index in np.ndindex(a.dense.shape[:-2])
                ]
                fields = (np.stack(field) for field in zip(*each, strict=True))
                return tuple(x.reshape(a.dense.shape[:-2] + x.shape[1:]) for x in fields)
        elimination, checker = self._eliminate(a)
        on_host = a.backend is NUMPY and elimination.values.ndim == 1
        x = _host.inverse(elimination) if on_host else elimination.inverse()
        verdict = checker.of_inverse(x)
        if a.dense is not None and sparse.issparse(x):
            x = x.toarray()
        return self._settle(a, elimination, x, *verdict, partial(self._dense_inverse, a))

    def solve(self, a: Matrices, b: Array) -> Arrays:
        """``b`` has the whole batch shape."""

        def attempt(solver: Any, checker: Checker, again: Callable[[], Arrays] | None = None) -> Arrays:
            rcond, trusted = checker.of_solver(solver)
            x, accurate = checker.refined(solver, b)
            trusted = trusted & accurate
            return self._settle(a, solver, x, a.backend.xp.broadcast_to(rcond, trusted.shape), trusted, again)

        def with_pivoting() -> Arrays:
            if a.dense is None:
                return attempt(*self._pivoted(a))
            return run(a.backend, SOLVE, (a.dense, b), a.backend.dtype_name(b))

        return attempt(*self._eliminate(a), with_pivoting) if self.by_blocks else with_pivoting()

    def diagonal(self, a: Matrices) -> Arrays:
        def attempt(solver: Any, checker: Checker, again: Callable[[], Arrays] | None = None) -> Arrays:
            rcond, trusted = checker.of_solver(solver)
            x = solver.diagonal()
            return self._settle(
                a, solver, x, rcond, trusted & a.backend.xp.all(a.backend.xp.isfinite(x), axis=-1), again
            )

        def with_pivoting() -> Arrays:
            if a.dense is None:
                return attempt(*self._pivoted(a))
            x, rcond, ok = self._dense_inverse(a)
            return a.backend.xp.asarray(a.backend.xp.linalg.diagonal(x) + 0), rcond, ok

        return attempt(*self._eliminate(a), with_pivoting) if self.by_blocks else with_pivoting()
