"""Inverses, linear systems and determinants."""

from __future__ import annotations

import warnings
from typing import Any, Literal

from numpy.linalg import LinAlgError

from xinv._api.failures import OnSingular, check_policy, depth_of_caller, report
from xinv._api.inputs import Inputs, common_batch, gather, order, tolerance
from xinv._api.results import InverseFactors, InvResult, SlogdetResult
from xinv._api.routing import in_one_program, run
from xinv._api.settings import check_choice
from xinv._api.tracing import one_step
from xinv._backends.base import Backend
from xinv._contract import Array, Arrays, Operation
from xinv._methods import operations

Method = Literal["auto", "projector", "splitting", "annihilation", "faddeev"]


def on_square(operation: Operation, a: Any, rtol: Any = None) -> tuple[Inputs, Arrays]:
    given = gather(a)
    order(given.arrays[0])
    operands = given.arrays if rtol is None else given.arrays + tolerance(given, rtol)
    return given, run(given.backend, operation, operands, given.dtype)


def inversion(method: Any) -> Operation:
    check_choice("method", method, operations.INVERSIONS)
    return operations.INVERSIONS[method]


@one_step
def inv_ex(a: Any, /, *, method: Method = "auto", rtol: Any = None) -> InvResult:
    """Invert each matrix, and say which succeeded. It never warns, raises or waits because of values.

    Parameters
    ----------
    a : (..., n, n) array_like
        The matrices.
    method
        ``"auto"``, or the name of the method to run.
    rtol : float or array_like, optional
        A member fails unless its ``rcond`` is above this. The default is the machine epsilon. With 0,
        whatever could be computed is kept, and its accuracy is not checked.

    Returns
    -------
    InvResult
        ``inverse`` is all NaN where ``ok`` is false. Where it is true, at the default ``rtol``,
        ``‖A X − I‖₁ < 30 n ‖A‖₁ ‖X‖₁ u``, with u half the machine epsilon.

    Examples
    --------
    >>> xinv.inv_ex([[[2, 0], [0, 4]], [[1, 2], [2, 4]]]).ok
    array([ True, False])
    """
    given, (x, rcond, ok) = on_square(inversion(method), a, rtol)
    return InvResult(given.like_input(x), rcond, ok)


@one_step
def inv(a: Any, /, *, method: Method = "auto", on_singular: OnSingular = "warn", rtol: Any = None) -> Array:
    """Invert each matrix. One that cannot be inverted gives NaN, and changes no other.

    Parameters
    ----------
    a : (..., n, n) array_like
        The matrices.
    method
        ``"auto"``, or the name of the method to run.
    on_singular
        ``"warn"`` gives one ``SingularMatrixWarning``, except on a GPU and for traced or lazy arrays.
        ``"nan"`` is silent. ``"raise"`` raises ``SingularMatrixError``, and is refused under a trace.
    rtol : float or array_like, optional
        As for ``inv_ex``.

    Examples
    --------
    >>> xinv.inv([[1, 2], [2, 3]]).round(12)
    array([[-3.,  2.],
           [ 2., -1.]])
    """
    check_policy(on_singular)
    given, (x, rcond, ok) = on_square(inversion(method), a, rtol)
    report(given.backend, on_singular, ok, rcond, given.arrays[0])
    return given.like_input(x)


def right_sides(n: int, batch: Any, b: Array) -> Array:
    """``b`` as a batch of matrices with n rows, by NumPy's rule: only one dimension means a vector."""
    shape = b.shape
    if not shape or shape[max(len(shape) - 2, 0)] != n:
        hint = "; for a batch of vectors, pass b[..., None]" if b.ndim > 1 and b.shape[-1] == n else ""
        raise LinAlgError(f"b must have shape ({n},) or (..., {n}, k), but has shape {tuple(b.shape)}{hint}")
    if len(shape) > 2:
        common_batch(a=batch, b=shape[:-2])
    return b[:, None] if len(shape) == 1 else b


def _warn_if_read_as_vectors(a: Array, b: Array) -> None:
    if 1 < b.ndim == a.ndim - 1 and b.shape == a.shape[:-1]:
        warnings.warn(
            f"xinv.solve takes b of shape {tuple(b.shape)} for matrices, as NumPy does, where this array library's own "
            "solve would take it for a batch of vectors. Pass b[..., None] for vectors, or b[None] for matrices.",
            stacklevel=depth_of_caller(),
        )


def _solve(backend: Backend, dtype: str, a: Array, b: Array, *rtol: Array) -> Arrays:
    sides = right_sides(order(a), a.shape[:-2], b)
    if backend.solves_batches_of_vectors:
        _warn_if_read_as_vectors(a, b)
    x, rcond, ok = run(backend, operations.SOLVE, (a, sides, *rtol), dtype)
    return x if sides is b else x[..., 0], rcond, ok


@one_step
def solve(a: Any, b: Any, /, *, on_singular: OnSingular = "warn", rtol: Any = None) -> Array:
    """Solve ``a @ x = b`` by elimination, with a backward error below 30 rounding errors.

    Parameters
    ----------
    a : (..., n, n) array_like
        The matrices.
    b : (n,) or (..., n, k) array_like
        The right-hand sides, as for ``numpy.linalg.solve``.
    on_singular
        As for ``inv``.
    rtol : float or array_like, optional
        As for ``inv_ex``, but compared with an estimate of ``rcond``.

    Examples
    --------
    >>> xinv.solve([[2, 1], [0, 4]], [4, 8])
    array([1., 2.])
    """
    check_policy(on_singular)
    given = gather(a, b, class_from=1)
    a, b = given.arrays
    x, rcond, ok = in_one_program(_solve, given.backend, (given.dtype,), (a, b, *tolerance(given, rtol)))
    report(given.backend, on_singular, ok, rcond, a)
    return given.like_input(x)


@one_step
def det(a: Any, /) -> Array:
    """The determinant of each ``(..., n, n)`` matrix; NaN if the matrix is not finite.

    It overflows or underflows only where the result itself does.

    Examples
    --------
    >>> float(xinv.det([[1, 2], [3, 4]]))
    -2.0
    """
    return on_square(operations.DET, a)[1][0]


@one_step
def slogdet(a: Any, /) -> SlogdetResult:
    """The sign (for complex input, the phase) and the logarithm of the size of each determinant.

    Examples
    --------
    >>> sign, logabsdet = xinv.slogdet(1e200 * np.eye(3))
    >>> float(sign), round(float(logabsdet), 2)
    (1.0, 1381.55)
    """
    return SlogdetResult(*on_square(operations.SLOGDET, a)[1])


@one_step
def inverse_factors(a: Any, /) -> InverseFactors:
    """The inverse of each ``(..., n, n)`` matrix as an upper times a lower triangle, by splitting.

    Examples
    --------
    >>> a = np.array([[1.0, 2.0], [3.0, 4.0]])
    >>> upper, lower, perm, ok = xinv.inverse_factors(a)
    >>> np.allclose(xinv.inv(a)[perm, :], upper @ lower)
    True
    """
    return InverseFactors(*on_square(operations.FACTORS, a)[1])
