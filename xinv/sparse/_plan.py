"""The public face of ``xinv.sparse``."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.linalg import LinAlgError

from xinv._api.failures import OnSingular, check_policy, report
from xinv._api.inputs import Inputs, common_batch, gather, order
from xinv._api.inverse import right_sides
from xinv._api.results import InvResult
from xinv._api.routing import WORKING_DTYPES
from xinv._api.settings import check_choice, current
from xinv._backends.devices import on_own_device
from xinv._backends.numpy import NUMPY
from xinv._backends.resident import Residents
from xinv._contract import Array, Arrays
from xinv._methods.arrays import or_nan
from xinv.sparse import _display, _graphs, _host, _structure
from xinv.sparse._pattern import Pattern, canonical
from xinv.sparse._runner import Matrices, Runner, Task
from xinv.sparse._scipy import sparse

# Up to this order the dense kernel finishes before the steps by blocks have paid for their overhead.
_DENSE_KERNEL_UP_TO = 256


class Plan:
    """How to invert matrices with one pattern. ``analyze`` makes it; printing it gives a summary.

    The methods take a dense batch of any library, or one SciPy sparse matrix. A nonzero outside the pattern
    is a ``ValueError``; where values cannot be read at once, as under a trace, that member fails instead.

    Attributes
    ----------
    row_perm, col_perm : ndarray
        ``a[row_perm][:, col_perm]`` is block upper triangular, apart from its last ``border`` rows.
    block_sizes : tuple of int
        The orders of its diagonal blocks. A border is the last of them.
    border : int
        The width of the border on both sides, or 0.
    """

    def __init__(self, pattern: Pattern, strategy: str) -> None:
        self._pattern, self.strategy = pattern, strategy
        n, rows, columns = pattern.n, pattern.rows, pattern.columns
        structure, self._fault = _structure.dense(pattern), ""
        if pattern.size < n * n:
            row_of = _graphs.match(n, rows, columns)
            if (row_of < 0).any():
                self._fault = _display.fault(pattern, row_of)
            elif strategy == "attachment":
                structure = _structure.by_attachment(pattern)
            else:
                structure = _structure.cheapest(pattern, row_of)
        ranking = np.lexsort((structure.sizes, -structure.levels))
        self.row_perm, self.col_perm = structure.ordered(ranking)
        self.row_perm.flags.writeable = self.col_perm.flags.writeable = False
        self.border = structure.border
        self.block_sizes: tuple[int, ...] = (*structure.sizes[ranking].tolist(), *[self.border] * (self.border > 0))
        by_blocks = not structure.is_dense and (strategy == "attachment" or n > _DENSE_KERNEL_UP_TO)
        self._runner = Runner(structure, by_blocks)

    def __repr__(self) -> str:
        return _display.summary(self._runner.structure, self.strategy, self._runner.by_blocks, self._fault)

    def plot(self) -> Any:
        """Draw the pattern before and after permuting, with the blocks outlined; returns the Matplotlib figure."""
        return _display.plot(self._pattern, self.row_perm, self.col_perm, self.block_sizes)

    def inv_ex(self, a: Any, /) -> InvResult:
        """Like ``xinv.inv_ex``. Sparse input gives a CSR result, whose stored values are NaN if it failed."""
        return InvResult(*self._run("inverse", "nan", a))

    def inv(self, a: Any, /, *, on_singular: OnSingular = "warn") -> Any:
        """Like ``xinv.inv``. A result too large for memory is refused with ``MemoryError``."""
        return self._run("inverse", on_singular, a)[0]

    def solve(self, a: Any, b: Any, /, *, on_singular: OnSingular = "warn") -> Array:
        """Like ``xinv.solve``, without forming the inverse. The result is dense."""
        return self._run("solve", on_singular, a, b.toarray() if sparse.issparse(b) else b)[0]

    def inv_diagonal(self, a: Any, /, *, on_singular: OnSingular = "warn") -> Array:
        """The diagonal of the inverse, with shape ``(..., n)``."""
        return self._run("diagonal", on_singular, a)[0]

    @on_own_device
    def _run(self, task: Task, on_singular: OnSingular, a: Any, *b: Any) -> Arrays:
        check_policy(on_singular)
        csr = canonical(a) if sparse.issparse(a) else None
        given = gather(a if csr is None else csr.data, *b)
        backend, (first, *b_given) = given.backend, given.arrays
        shape = tuple(first.shape) if csr is None else csr.shape
        if (n := self._pattern.n) != order(first if csr is None else csr):
            raise LinAlgError(f"the plan is for matrices of order {n}, but a has shape {shape}")
        sides = [right_sides(n, shape[:-2], x) for x in b_given]
        if backend.name == "dask":
            x, rcond, ok = self._run_lazily(task, given, first, sides)
        else:
            with np.errstate(all="ignore"), backend.with_standard_rules(), self._residents.in_use():
                x, rcond, ok = self._compute(task, given, first if csr is None else csr, sides)
        if csr is not None and task == "inverse":
            x = _as_sparse_like(a, x)
        readable = first if csr is None else csr.data[None, :]
        report(given, on_singular, ok, rcond, readable, self._fault)
        return x[..., 0] if b_given and b_given[0].ndim == 1 else x, rcond, ok

    def _compute(self, task: Task, given: Inputs, a: Any, sides: list[Array]) -> Arrays:
        backend, xp, n = given.backend, given.backend.xp, self._pattern.n
        dtype = given.dtype if given.dtype in WORKING_DTYPES else "float32"
        batch = common_batch(a=a.shape[:-2], b=sides[0].shape[:-2] if sides else ())
        sides = [xp.broadcast_to(backend.cast(b, dtype), (*batch, *b.shape[-2:])) for b in sides]
        if sparse.issparse(a):
            matrices, inside = (Matrices(values=self._pattern.sparse_values(a).astype(dtype, copy=False)), np.True_)
        else:
            matrices, inside = Matrices(backend.cast(a, dtype)), self._pattern.contains(backend, a)
        shape = (*batch, *{"inverse": (n, n), "diagonal": (n,)}.get(task, sides and sides[0].shape[-2:]))

        if self._fault or 0 in shape:
            like = matrices.dense if matrices.values is None else matrices.values
            fields = [np.full(batch, not self._fault, kind) for kind in (np.finfo(dtype).dtype, bool)]
            rcond, ok = (backend.unboxed(backend.adopt(field, like)) for field in fields)
            if matrices.dense is None and task == "inverse":
                return (
                    sparse.diags_array(np.full(n, math.nan, dtype), format="csr") if n else np.empty((0, 0), dtype),
                    rcond,
                    ok,
                )
            x = backend.adopt(np.full(shape, math.nan, dtype), like)
        elif matrices.dense is None and batch:
            # One sparse matrix for a batch of right-hand sides: they are just more columns.
            wide = np.moveaxis(sides[0], -2, 0)
            x, rcond, ok = self._runner(task, NUMPY, matrices, wide.reshape(n, -1))
            x = np.moveaxis(x.reshape(wide.shape), 0, -2)
        elif sides and matrices.values is None:
            # Without its arrays, so that a traced program holds on to no tracer.
            return self._solve(given._replace(arrays=()), matrices.dense, inside, *sides)
        else:
            x, rcond, ok = self._runner(task, backend, matrices, *sides)
        return _finished(given, x, rcond, ok, inside)

    @cached_property
    def _residents(self) -> Residents:
        return Residents()

    @cached_property
    def _transposed(self) -> Plan:
        n, rows, columns = self._pattern.n, self._pattern.rows, self._pattern.columns
        return Plan(Pattern(n, *np.divmod(np.sort(columns * n + rows), n)), self.strategy)

    def _solve(self, given: Inputs, *operands: Array) -> Arrays:
        """The checks choose their steps by b, so a library has to be told that the solution is linear in it."""
        backend, settings = given.backend, current.get()

        def solve(a: Array, inside: Array, b: Array) -> Arrays:
            x, rcond, ok = self._runner("solve", backend, Matrices(a), b)
            return _finished(given, x, rcond, ok, inside)

        def transposed(a: Array, inside: Array, cotangent: Array) -> Array:
            working, token = given._replace(dtype=backend.dtype_name(a)), current.set(settings)
            try:
                with backend.with_standard_rules():
                    return self._transposed._solve(working, a.mT, inside, backend.cast(cotangent, working.dtype))[0]
            finally:
                current.reset(token)

        return backend.linear_in_last(solve, transposed, operands)

    def _run_lazily(self, task: Task, given: Inputs, a: Array, sides: list[Array]) -> Arrays:
        import dask.array as da

        signature = {"inverse": "(n,n)->(n,n)", "solve": "(n,n),(n,k)->(n,k)", "diagonal": "(n,n)->(n)"}[task]
        dtypes = [given.dtype, np.finfo(given.dtype).dtype, bool]
        whole = [x.rechunk({x.ndim - 2: -1, x.ndim - 1: -1}) for x in (a, *sides)]
        chunk = partial(self._run, task, "nan")
        return da.apply_gufunc(chunk, f"{signature},(),()", *whole, output_dtypes=dtypes, allow_rechunk=True)


def _finished(given: Inputs, x: Any, rcond: Array, ok: Array, inside: Array) -> Arrays:
    """Fail the members with values outside the pattern, and those that overflow half precision."""
    backend, tk = given.backend, given.backend.toolkit()
    if given.dtype not in WORKING_DTYPES:
        x, rcond = backend.cast(x, given.dtype), backend.cast(rcond, given.dtype)
        inside = inside & tk.xp.all(tk.xp.isfinite(x), axis=tuple(range(ok.ndim, x.ndim)))
    if not tk.known_empty(~inside):
        ok = ok & inside
        x = or_nan(tk, ok, x)
    return x, backend.unboxed(rcond), ok


def _as_sparse_like(a: Any, x: Any) -> Any:
    if sparse.issparse(x):
        x.eliminate_zeros()
        x.sort_indices()
    else:
        x = _host.compress(x)
    return sparse.csr_matrix(x) if sparse.isspmatrix(a) else x


@on_own_device
def analyze(pattern: Any, /, *, strategy: Literal["auto", "attachment"] = "auto") -> Plan:
    """Find the structure of a pattern, once, on the host.

    Parameters
    ----------
    pattern : (..., n, n) array_like or SciPy sparse matrix
        Its nonzeros are the pattern; a batch gives the union. Stored zeros are not part of it, so give
        ones wherever later matrices may have values.
    strategy
        ``"attachment"`` is Mayoh's technique alone. ``"auto"`` also finds block triangular forms and borders
        on both sides, and takes the dense method where none of them pays.

    Examples
    --------
    >>> a = np.array([[2.0, 0, 1], [0, 4, 0], [1, 0, 1]])
    >>> plan = xinv.sparse.analyze(a, strategy="attachment")
    >>> plan.block_sizes
    (1, 2)
    >>> plan.inv_diagonal(a)
    array([1.  , 0.25, 2.  ])
    """
    check_choice("strategy", strategy, ("auto", "attachment"))
    return Plan(Pattern.of(pattern), strategy)


def inv(a: Any, /, *, on_singular: OnSingular = "warn") -> Any:
    """``analyze(a).inv(a)``: dense for dense input, and CSR for sparse input.

    Examples
    --------
    >>> import scipy.sparse
    >>> xinv.sparse.inv(scipy.sparse.diags_array([2.0, 4.0])).toarray()
    array([[0.5 , 0.  ],
           [0.  , 0.25]])
    """
    check_policy(on_singular)
    return analyze(a).inv(a, on_singular=on_singular)
