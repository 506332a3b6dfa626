"""Compares one function's results across backends."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from xinv.testing._backends import Backend, discover, load


class Difference(NamedTuple):
    error: float
    allowed: float
    where: str


def _fields(result: Any) -> dict[str, np.ndarray]:
    if not isinstance(result, tuple):
        return {"the result": result}
    names = getattr(result, "_fields", range(len(result)))
    return {f"field {name}": field for name, field in zip(names, result, strict=True)}


@np.errstate(all="ignore")
def compare(result: Any, expected: Any, batch_ndim: int, rtol: float | None = None, atol: float = 0) -> Difference:
    """The member that is furthest past its tolerance. Errors are relative to a member's largest entry."""
    fields, references = _fields(result), _fields(expected)
    if len(fields) != len(references):
        return Difference(np.inf, 0, f"the number of results, {len(fields)} and not {len(references)}")
    differences = [Difference(0, 0, "")]
    for (name, x), y in zip(fields.items(), references.values(), strict=True):
        if x.shape != y.shape:
            return Difference(np.inf, 0, f"the shape of {name}, {x.shape} and not {y.shape}")
        if y.size == 0:
            continue
        allowed = 0.0 if y.dtype.kind not in "fc" else float(np.finfo(y.dtype).eps) ** 0.5 if rtol is None else rtol
        x, y, axes = x.astype(complex), y.astype(complex), tuple(range(min(batch_ndim, y.ndim), y.ndim))
        gap = np.where((x == y) | (np.isnan(x) & np.isnan(y)), 0, np.nan_to_num(abs(x - y), nan=np.inf, posinf=np.inf))
        gap, size = gap.max(axis=axes), np.where(np.isfinite(y), abs(y), 0).max(axis=axes)
        errors = np.where(gap <= atol, 0, gap / size)
        member = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
        differences.append(Difference(float(errors[member]), allowed, f"{name}, member {member}"))
    return max(differences, key=lambda d: (d.error > d.allowed, d.error))


def assert_backends_agree(
    function: Callable[..., Any],
    /,
    *arrays: Any,
    backends: Iterable[str | Backend] | None = None,
    rtol: float | None = None,
    atol: float = 0,
    batch_ndim: int | None = None,
) -> None:
    """Assert that ``function(*arrays)`` gives the same on each backend as on NumPy.

    Parameters
    ----------
    function
        Returns an array or a tuple of arrays. NaNs must match, and integers and flags must be equal.
    arrays
        They are copied to each backend.
    backends
        Names or backends. The default is all that work here.
    rtol
        The error allowed, relative to the largest entry of each member. The default is the square root of
        the machine epsilon.
    atol
        Differences up to this are ignored.
    batch_ndim
        How many leading axes number the members. The default takes the first array as a batch of matrices.

    Examples
    --------
    >>> a = xinv.testing.gallery.with_condition(3, 100.0, batch=10)
    >>> xinv.testing.assert_backends_agree(xinv.inv, a, backends=["numpy-portable"])
    """
    __tracebackhide__ = True
    chosen = discover()[0] if backends is None else [load(b) if isinstance(b, str) else b for b in backends]
    if not chosen:
        raise ValueError("backends is empty, so there is nothing to compare")
    if batch_ndim is None:
        batch_ndim = max(np.ndim(arrays[0]) - 2, 0) if arrays else 0
    expected, complaints = load("numpy").run(function, *arrays), []
    for backend in chosen:
        try:
            result = backend.run(function, *arrays)
        except Exception as error:
            raise AssertionError(f"{backend.name} raised {type(error).__name__}: {error}") from error
        error_found, allowed, where = compare(result, expected, batch_ndim, rtol, atol)
        if error_found > allowed:
            complaints.append(
                f"{backend.name} differs from numpy in {where}: error {error_found:.3g}, allowed {allowed:.3g}"
            )
    if complaints:
        raise AssertionError("\n".join(complaints))
