"""Reports the members that failed."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from types import FrameType
from typing import Any, Literal

import numpy as np
from numpy.linalg import LinAlgError

from xinv._api.settings import check_choice
from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY
from xinv._contract import Array

OnSingular = Literal["warn", "nan", "raise"]
_SHOWN = 5
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class SingularMatrixWarning(RuntimeWarning):
    """Some members could not be inverted, and their results are NaN."""

    __module__ = "xinv"


class SingularMatrixError(LinAlgError):
    """Some members could not be inverted.

    Attributes
    ----------
    indices : list of tuple of int
        The batch index of each of them. It is ``[()]`` for a single matrix.
    """

    __module__ = "xinv"

    def __init__(self, message: str, indices: Sequence[tuple[int, ...]] = ()) -> None:
        super().__init__(message)
        self.indices = list(indices)


@cache
def _error_that_is_also(library_error: type[Exception]) -> type[SingularMatrixError]:
    def reduce(error: SingularMatrixError) -> tuple[Any, ...]:
        return _error, (library_error, str(error), error.indices)

    members = {"__module__": "xinv", "__reduce__": reduce}
    return type("SingularMatrixError", (SingularMatrixError, library_error), members)


def _error(library_error: Any, message: str, indices: list[tuple[int, ...]]) -> SingularMatrixError:
    """Handlers that were written for the library's own functions catch it too."""
    return (_error_that_is_also(library_error) if library_error else SingularMatrixError)(message, indices)


def check_policy(on_singular: Any) -> None:
    check_choice("on_singular", on_singular, ("warn", "nan", "raise"))


def report(backend: Backend, on_singular: str, ok: Array, rcond: Array, a: Array, detail: str = "") -> None:
    """Warn or raise for the members that are not ok. ``detail`` replaces the cause in the message."""
    if ok is np.True_ or on_singular == "nan" or (on_singular == "warn" and not backend.is_readable_now(ok)):
        return
    if on_singular == "raise" and backend.is_traced(ok):
        raise ValueError(
            'on_singular="raise" needs values, and traced arrays (as under jit, vmap or grad) have none. '
            'Use xinv.inv_ex and its ok field, or on_singular="nan".'
        )
    if np.count_nonzero(passed := backend.to_numpy(ok)) == passed.size:
        return
    failed = np.argwhere(~passed)
    shown = [tuple(index) for index in failed[:_SHOWN].tolist()]
    if passed.ndim == 0:
        what = "The matrix cannot be inverted"
    else:
        more = ", ..." * (len(failed) > _SHOWN)
        what = f"{len(failed)} of {passed.size} matrices cannot be inverted, at {', '.join(map(str, shown))}{more}"
    cause, remedy = _diagnose(backend, shown[0], rcond, a, passed.shape)
    message = f"{what}{': it' if passed.ndim == 0 else '. The first'} {detail or cause}. {remedy}"
    if on_singular == "raise":
        raise _error(backend.linalg_error, message, list(map(tuple, failed.tolist())))
    message += ' Such results are NaN: inv_ex gives a mask of them, and on_singular="nan" silences this warning.'
    warnings.warn(message, SingularMatrixWarning, stacklevel=depth_of_caller())


def _diagnose(backend: Backend, index: tuple[int, ...], rcond: Array, a: Array, batch: Any) -> tuple[str, str]:
    # Only the one member is fetched from a device. At hand, NumPy indexes it: a sharded array might refuse to.
    owner, a = (NUMPY, backend.to_numpy(a)) if backend.is_readable_now(a) else (backend, a)
    member = owner.xp.broadcast_to(owner.with_known_shape(a), (*batch, *a.shape[-2:]))[(*index, ...)]
    if not np.isfinite(owner.to_numpy(member)).all():
        return "contains NaN or infinity", "Check where the input comes from."
    found = backend.to_numpy(rcond)[index]
    if found <= np.finfo(found.dtype if found.dtype == np.float64 else np.float32).eps:
        return (
            f"is singular to working precision (rcond = {float(found):.1e})",
            "Try xinv.pinv or xinv.ginv, a wider dtype, or rtol=0 to keep whatever can be computed.",
        )
    return (
        f"has rcond = {float(found):.1e}, so that is not above rtol, or its result is not finite in this dtype, "
        "or the method lost too much accuracy on it",
        'Try a smaller rtol, a wider dtype, method="auto", or xinv.pinv.',
    )


def depth_of_caller() -> int:
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth
