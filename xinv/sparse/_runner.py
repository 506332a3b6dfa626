"""Chooses the route for a task, and pivots across the whole matrix for whatever the checks do not trust."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from xinv._api.settings import current
from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY
from xinv._contract import Array, Arrays, Toolkit
from xinv._methods.flushing import shift_from_ends
from xinv._methods.operations import INV, INV_IN_PLAN
from xinv._methods.scaling import times_power
from xinv._methods.verdict import is_clear
from xinv.sparse import _graphs, _host, _pivoting, _structure
from xinv.sparse._balanced import Balanced
from xinv.sparse._by_trees import TreeRoute
from xinv.sparse._checks import Checker
from xinv.sparse._dissection import Dissection
from xinv.sparse._elimination import Elimination
from xinv.sparse._lu import KERNEL_UP_TO, Band, FillsInError, General, Method
from xinv.sparse._members import in_chunks, redone, spread
from xinv.sparse._native import has_kernels
from xinv.sparse._pattern import Pattern
from xinv.sparse._products import Part
from xinv.sparse._schedule import Schedule
from xinv.sparse._scipy import sparse
from xinv.sparse._structure import Structure
from xinv.sparse._tasks import Attempt, Operands, Task, by_solver, verdict
from xinv.sparse._tree import COARSE

Route = Literal["blocks", "trees", "pivoting"]

# From this order, NumPy matrices are inverted one at a time, through SciPy's sparse products.
_ONE_AT_A_TIME_FROM = 256
# Blocks beyond this order are cut further, and so is a form with more levels, or whose diagonal needs more solves.
_LARGEST_BLOCK, _MOST_LEVELS, _MOST_SOLVES = 128, 32, 256
_LARGEST_ATTACHED = 512
# A batch of values up to this order is quicker as dense matrices.
_DENSE_VALUES_UP_TO = 24
# A multiplication in a tree takes about as long as this many in the dense kernel.
_TREE_SLOWNESS = 16
# And one in a sparse solve, or in SuperLU's factorisation, as long as this many in a full tree.
_SOLVE_SLOWNESS, _LU_SLOWNESS = 2.0, 16
# Below this order, the steps of blocks or trees take longer than LU does for one matrix. Trees repay their
# separators only where those are long, from about this width of the graph.
_CUTS_TO_SOLVE_FROM, _TREES_SOLVE_FROM_WIDTH = 4096, 100
# The block triangular form is the order of elimination if its factors can have at most this many times the nonzeros.
_FILL_IN_ORDER = 6
# So many entries of factors stay in the last cache.
_CHUNK_ENTRIES = 1 << 21


class Runner:
    """``row_of`` is a perfect matching, or None if the pattern is full or has none.

    ``is_small`` says that the dense kernel is faster than any use of the structure.
    """

    def __init__(self, pattern: Pattern, row_of: np.ndarray | None, is_attached: bool, is_small: bool) -> None:
        self.pattern, self._row_of, self._is_attached, self._is_small = pattern, row_of, is_attached, is_small

    def __reduce__(self) -> tuple[Any, ...]:
        found = {"structure": self.structure} if "structure" in vars(self) else None
        return Runner, (self.pattern, self._row_of, self._is_attached, self._is_small), found

    @cached_property
    def _triangular(self) -> Structure:
        """A band or a small matrix is solved in less time than it takes to find."""
        if self._row_of is None:
            return _structure.dense(self.pattern)
        if self._is_attached:
            return _structure.by_attachment(self.pattern)
        return _structure.by_matching(self.pattern, self._row_of)

    @cached_property
    def structure(self) -> Structure:
        return self._triangular if self._row_of is None or self._is_attached else _structure.cheapest(self._triangular)

    @cached_property
    def by_blocks(self) -> bool:
        return (self._is_attached or not self._is_small) and not self.structure.is_dense

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.structure)

    @cached_property
    def dissection(self) -> Dissection:
        return Dissection(self.pattern)

    @cached_property
    def _whole(self) -> Part:
        pattern = self.pattern
        return Part((pattern.n, pattern.n), pattern.rows, pattern.columns, np.arange(pattern.size))

    @cached_property
    def _method(self) -> Method:
        """For pivoting across one matrix on the host."""
        if band := Band.of(self._whole):
            return band
        is_in_order = not self._is_small and self._triangular.fill_in_order <= _FILL_IN_ORDER * self.pattern.size
        return General(self._whole, self._triangular.upper_form[:2] if is_in_order else None)

    @cached_property
    def _route_of_one_solve(self) -> Route:
        n, method = self.pattern.n, self._method
        if self._is_small or isinstance(method, Band) or method.is_preordered:
            return "pivoting"
        # LU fills in between blocks, and wherever it takes a pivot from a border.
        if n < _CUTS_TO_SOLVE_FROM:
            has_border = 8 * self._whole.longest_row > n and self.structure.border
            return "blocks" if has_border and not self.has_large_blocks else "pivoting"
        if self.structure.border or len(self.structure.links[0]):
            if self._is_attached:
                return "blocks" if self._blocks_suit(Task("solve")) else "pivoting"
            return "trees" if self.has_large_blocks else "blocks"
        if self._is_attached or not self.has_large_blocks:
            return "pivoting"
        return (
            "trees"
            if _graphs.is_wide(n, self.pattern.rows, self.pattern.columns, _TREES_SOLVE_FROM_WIDTH)
            else "pivoting"
        )

    @cached_property
    def _quickest_method(self) -> Method | None:
        """Up to the orders that its kernel takes, LU is quicker than blocks with a border, unless it fills in."""
        if (route := self._route_of_one_solve) == "pivoting":
            return self._method
        is_worth_trying = route == "blocks" and self.structure.border and self.pattern.n <= KERNEL_UP_TO
        return General(self._whole, self.structure.upper_form[:2], gives_up=True) if is_worth_trying else None

    @property
    def solves_at_once(self) -> bool:
        return self._quickest_method is not None and has_kernels()

    def solve_at_once(self, values: np.ndarray, b: np.ndarray) -> Arrays | None:
        """What calling gives for one NumPy matrix, by the shortest way; or None, and it has to be called."""
        assert self._quickest_method
        try:
            return _pivoting.solve_on_host(self._quickest_method, Balanced(self._whole, values), b, None)
        except FillsInError:
            return None

    @cached_property
    def _coarse_dissection(self) -> Dissection:
        return Dissection(self.pattern, grain=COARSE)

    def _trees(self, task: Task, backend: Backend, given: Operands) -> TreeRoute:
        usual = self._coarse_dissection if backend.compiles or not backend.is_on_cpu(given.a) else self.dissection
        return task.kept(("trees", usual.grain), lambda: TreeRoute(task, usual, self._whole))

    @property
    def has_large_blocks(self) -> bool:
        return max(self.structure.sizes.max(initial=0), self.structure.border) > _LARGEST_BLOCK

    @property
    def cuts(self) -> bool:
        """Whether trees are part of the strategy, and have more to do than the blocks show."""
        return self.has_large_blocks and not (self._is_small or self._is_attached)

    def _blocks_suit(self, task: Task) -> bool:
        structure = self.structure
        if not self.by_blocks or task.name in ("selected", "slogdet"):
            return False
        if self._is_attached:
            return max(structure.sizes.max(), structure.border) <= min(_LARGEST_ATTACHED, self.pattern.n / 2)
        if self.has_large_blocks or structure.levels.max() >= _MOST_LEVELS:
            return False
        return task.name == "solve" or task.kept("solves", self._solves_for_diagonal) <= _MOST_SOLVES

    def _solves_for_diagonal(self) -> int:
        return int(self.schedule.diagonal_sources()[2].max(initial=-1)) + 1

    def _route(self, task: Task, backend: Backend, given: Operands) -> Route:
        n, is_released = self.pattern.n, task.name not in ("selected", "slogdet")
        if task.name == "solve" and _is_one_on_host(backend, given):
            return self._route_of_one_solve
        uncut: Route = "blocks" if self.by_blocks and is_released else "pivoting"
        if task.name == "inverse":
            return uncut
        if given.dense is not None:
            # Trees pivot in smaller blocks, so they are only for where a second look can follow.
            can_look_again = backend.branches_on_device or backend.is_on_cpu(given.dense)
            is_settled = self._is_small or (is_released and (self._is_attached or not self.has_large_blocks))
            if is_settled or not can_look_again or _TREE_SLOWNESS * self.pattern.size > n * n:
                return uncut
            return (
                "trees" if _TREE_SLOWNESS * self._trees(task, backend, given).dissection.work < float(n) ** 3 else uncut
            )
        if self._blocks_suit(task):
            return "blocks"
        if not _is_one_on_host(backend, given):
            return "pivoting" if self._is_small and n <= _DENSE_VALUES_UP_TO else "trees"
        # With pivoting, the diagonal costs a solve for each column.
        is_short = self._is_attached and is_released and n <= _LARGEST_ATTACHED
        if self._is_small or is_short:
            return "pivoting"
        if task.wanted and task.kept("by columns", partial(self._is_quicker_by_columns, task, given)):
            return "pivoting" if self.has_large_blocks else uncut
        return "trees"

    def _is_quicker_by_columns(self, task: Task, given: Operands) -> bool:
        """Entries far from the pattern can fill their trees. If the rows are shuffled, the diagonal is far too."""
        assert task.wanted
        own, usual = self._trees(task, NUMPY, given).dissection, self.dissection
        solves = _SOLVE_SLOWNESS * len(np.flatnonzero(np.bincount(task.wanted.columns)))
        if own is usual or own.work < solves * self.pattern.size:
            return False
        return own.work > solves * usual.factor_entries + _LU_SLOWNESS * usual.work

    def __call__(self, task: Task, backend: Backend, given: Operands) -> Arrays:
        """``(result, rcond, ok)``. The inverse of one NumPy vector of values may come out sparse."""
        n, route = self.pattern.n, self._route(task, backend, given)
        if task.name == "inverse" and given.dense is None and not _is_one_on_host(backend, given):
            given = given._replace(dense=_pivoting.as_dense(self.pattern, backend, given.values), values=None)
        if route == "pivoting":
            return self._with_pivoting(task, backend, given)
        if route == "trees":
            needed = self._trees(task, backend, given).dissection.entries_needed
            if backend is NUMPY and math.prod(given.batch) > (members := max(_CHUNK_ENTRIES // needed, 1)):
                return in_chunks(partial(self, task, NUMPY), given, members)
            self._require_memory(needed, backend, given)
        elif task.name == "inverse" and given.dense is None:
            _host.require_memory(self.schedule.fill, given.values.itemsize + 4)
        elif task.name == "inverse" and backend is NUMPY:
            _host.require_memory(given.dense.size, given.dense.itemsize)
            if given.batch and n >= _ONE_AT_A_TIME_FROM:
                return in_chunks(partial(self, task, NUMPY), given, 1)

        first = Runner._away_from_ends if backend.toolkit().flushes(given.a) else Runner._attempt
        attempt = self._program(first, task, backend, route)(given)
        results = _, rcond, _ = verdict(backend, attempt, given.rtol)
        # Without a border, a singular block proves the matrix singular to working precision.
        is_proof = route == "blocks" and not self.structure.border and given.rtol is None
        doubt = attempt.has_values & ~attempt.trusted & (attempt.blocks_ok if is_proof else True)
        if given.dense is None:
            return self._with_doubtful_redone(task, backend, given, doubt, results)
        doubt = doubt | (attempt.has_values & attempt.trusted & ~is_clear(backend.toolkit(), rcond))
        is_worth_it = backend.branches_on_device or backend.is_traced(doubt)
        if not (backend.xp.any(doubt) if backend.is_readable_now(doubt) else is_worth_it):
            return results
        return self._program(Runner._look_again, task, backend)(doubt, results, given)

    def _require_memory(self, entries: int, backend: Backend, given: Operands) -> None:
        count = math.prod(size for size in given.batch if isinstance(size, int)) if backend.is_on_cpu(given.a) else 1
        size, room = entries * count * np.dtype(backend.dtype_name(given.a)).itemsize, _host.memory_bytes()
        if size > room:
            raise MemoryError(
                f"the factors of {'this pattern' if count == 1 else f'{count} matrices with this pattern'} fill in, "
                f"and take {size / 2**30:,.1f} GiB to compute, but this machine has {room / 2**30:,.1f} GiB"
            )

    def _program(self, method: Callable[..., Any], task: Task, backend: Backend, *more: Any) -> Callable[..., Any]:
        key = method, backend, current.get(), more
        return task.kept(key, lambda: backend.compiled(partial(method, self, task, backend, *more)))

    def _look_again(self, task: Task, backend: Backend, doubt: Array, results: Arrays, given: Operands) -> Arrays:
        names = [name for name, x in given._asdict().items() if x is not None]

        def densely(_: Toolkit, was_ok: Array, *operands: Array) -> Arrays:
            again = Operands(**dict(zip(names, operands, strict=True)))
            x, rcond, ok = _pivoting.densely(task, self.pattern, backend, again, is_second=True)
            return ok | ~was_ok, x, rcond, ok

        whole = (x for x in spread(backend, given, doubt.shape) if x is not None)
        return tuple(map(backend.unboxed, backend.look_again(doubt, densely, (results[2], *whole), results)))

    def _with_doubtful_redone(
        self, task: Task, backend: Backend, given: Operands, doubt: Array, results: Arrays
    ) -> Arrays:
        """For values, which would be too large as dense matrices wherever the members cannot be picked."""
        arrays = tuple(x for x in (*given, doubt) if x is not None)
        if not all(map(backend.is_readable_now, arrays)) or not backend.xp.any(doubt):
            return results
        if _is_one_on_host(backend, given):
            return self._with_pivoting(task, backend, given)
        on_host = (
            None if self._is_small or backend.is_differentiating(arrays) else partial(self._with_pivoting, task, NUMPY)
        )
        return redone(backend, given, doubt, results, on_host, partial(_pivoting.densely, task, self.pattern, backend))

    def _values(self, backend: Backend, given: Operands) -> Array:
        values = given.values if given.dense is None else self.pattern.dense_values(backend, given.dense)
        return backend.xp.concat([values, backend.xp.zeros_like(values[..., :1])], axis=-1)

    def _away_from_ends(self, task: Task, backend: Backend, route: Route, given: Operands) -> Attempt:
        """The products by blocks are in the caller's units, in which subnormal numbers may matter."""
        tk, xp, b = backend.toolkit(), backend.xp, given.b
        values = self._values(backend, given)[..., :-1]
        shift, b_shift = shift_from_ends(tk, values, (-1,)), 0 if b is None else shift_from_ends(tk, b, (-2,))
        scaled = Operands(None, tk.scaled(values, tk.power(shift)), b if b is None else times_power(tk, b, b_shift))
        attempt = self._attempt(task, backend, route, scaled)
        if task.name == "slogdet":
            sign, log = attempt.x[..., 0], xp.real(attempt.x[..., 1]) - shift[..., 0] * (self.pattern.n * math.log(2))
            return attempt._replace(x=_pivoting.packed(backend, sign, log))
        x = times_power(tk, attempt.x, shift if task.wanted else shift[..., None] - b_shift)
        finite = xp.all(xp.isfinite(x), axis=-1 if task.wanted else (-2, -1))
        return attempt._replace(x=x, trusted=attempt.trusted & finite)

    def _attempt(self, task: Task, backend: Backend, route: Route, given: Operands) -> Attempt:
        values, tk = self._values(backend, given), backend.toolkit()
        finite = tk.xp.all(tk.xp.isfinite(values), axis=-1)
        if backend is not NUMPY:  # as zeros a member fails just the same, and adds no NaN to a gradient
            values = tk.select(finite, values, 0.0)
        if route == "trees":
            attempt = self._trees(task, backend, given).attempt(
                backend, values, given.b, INV if given.dense is None else INV_IN_PLAN
            )
            return attempt._replace(trusted=attempt.trusted & finite)
        checker = Checker(self._whole, backend, values, self.structure.border > 0)
        elimination = Elimination(self.schedule, backend, values)
        if task.name != "inverse":
            attempt = by_solver(elimination, checker, given.b, elimination.diagonal)
            return attempt._replace(trusted=attempt.trusted & elimination.stayed_finite)
        x = _host.inverse(elimination) if backend is NUMPY and values.ndim == 1 else elimination.inverse()
        rcond, trusted = checker.of_inverse(x)
        x = x.toarray() if given.dense is not None and sparse.issparse(x) else x
        return Attempt(
            x, rcond, trusted & elimination.ok & elimination.stayed_finite, elimination.ok, checker.has_values
        )

    def _with_pivoting(self, task: Task, backend: Backend, given: Operands) -> Arrays:
        is_dense_quicker = task.name == "inverse" or (self._is_small and task.name != "solve")
        if is_dense_quicker or not _is_one_on_host(backend, given):
            return _pivoting.densely(task, self.pattern, backend, given)
        checker = Checker(self._whole, NUMPY, self._values(NUMPY, given), bordered=False)
        return _pivoting.on_host(task, self.pattern, self._method, checker, given)


def _is_one_on_host(backend: Backend, given: Operands) -> bool:
    return backend is NUMPY and given.dense is None and not given.batch and (given.b is None or given.b.ndim == 2)
