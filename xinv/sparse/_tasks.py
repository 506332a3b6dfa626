"""What a plan is asked for, what it is given, and what an attempt yields."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from xinv._backends.base import Backend
from xinv._contract import Array, Arrays
from xinv._methods.arrays import all_finite, or_nan
from xinv._methods.verdict import is_above_tolerance
from xinv.sparse._checks import Checker, Solver
from xinv.sparse._pattern import Pattern
from xinv.sparse._scipy import sparse

Name = Literal["inverse", "solve", "diagonal", "selected", "slogdet"]


class Task:
    """The diagonal and a selection give a vector of the ``wanted`` entries, and ``slogdet`` one of its two fields."""

    def __init__(self, name: Name, wanted: Pattern | None = None) -> None:
        self.name, self.wanted = name, wanted
        self._kept: dict[Any, Any] = {}

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """Programs and trees live as long as the task that they serve."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]


class Operands(NamedTuple):
    """A dense batch or its values on the pattern, in the working dtype. ``b`` has the whole batch shape."""

    dense: Array = None
    values: Array = None
    b: Array = None
    rtol: Array = None

    @property
    def a(self) -> Array:
        return self.values if self.dense is None else self.dense

    @property
    def batch(self) -> tuple[Any, ...]:
        """That of the matrices."""
        return tuple(self.values.shape[:-1] if self.dense is None else self.dense.shape[:-2])


class Attempt(NamedTuple):
    x: Any
    rcond: Array
    trusted: Array
    blocks_ok: Array
    has_values: Array


def by_solver(solver: Solver, checker: Checker, b: Array, entries: Callable[[], Array]) -> Attempt:
    """Solve for ``b``, or without it find the entries of the inverse."""
    tk, xp = checker.tk, checker.xp
    rcond, trusted = checker.of_solver(solver)
    if b is None:
        x = entries()
        accurate = xp.all(xp.isfinite(x), axis=-1)
    else:
        finite = all_finite(tk, b)
        x, accurate = checker.refined(solver, tk.select(finite, b, 0.0))
        accurate = accurate & finite
    return Attempt(x, rcond, trusted & accurate, solver.ok, checker.has_values)


def verdict(backend: Backend, attempt: Attempt, rtol: Array) -> Arrays:
    """``(result, rcond, ok)``."""
    tk, x = backend.toolkit(), attempt.x
    rcond = tk.xp.where(attempt.trusted, attempt.rcond, 0.0)
    ok = is_above_tolerance(tk, rcond, rtol)
    if not tk.known_empty(~ok):
        x = x * math.nan if sparse.issparse(x) else or_nan(tk, ok, x)
    return x, rcond, ok
