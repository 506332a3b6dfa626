"""Dtypes: what becomes an array, and which dtype operands meet in. The rules are NumPy's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xinv._kernels.frontend.standard.array import Strength, Traced
from xinv._kernels.frontend.standard.namespace import xp
from xinv._kernels.frontend.standard.trace import current
from xinv._kernels.ir.kinds import DTYPES

_NUMBERS = {"i": int, "u": int, "f": float, "c": complex}


def checked(dtype: Any) -> np.dtype:
    if (dtype := np.dtype(dtype)).name not in DTYPES:
        raise TypeError(f"the dtype must be one of {', '.join(DTYPES)}, but is {dtype}")
    return current().available(np.dtype(dtype.name))


def _has_traced(x: Any) -> bool:
    return isinstance(x, Traced) or (isinstance(x, list | tuple) and any(map(_has_traced, x)))


def traced(x: Any) -> Traced:
    if isinstance(x, Traced):
        return x
    if _has_traced(x):
        return xp.stack(x)
    if np.ma.is_masked(x):
        raise ValueError("a constant has masked entries, which have no values to compute with; fill them first")
    try:
        value = np.asarray(x)
    except (TypeError, RuntimeError):
        raise TypeError(
            f"a {type(x).__name__} that the function closes over cannot be read as a constant: it is being traced or "
            "differentiated, or lies on a device. Pass it as an argument."
        ) from None
    if value.dtype.name not in DTYPES:
        raise TypeError(f"expected an array or a number of a supported dtype, but got {x!r:.80}")
    is_weak = type(x) is int or value.dtype.kind in "fc"
    return Traced(value.astype(value.dtype.name), strength=Strength.WEAK if is_weak else Strength.CONSTANT)


def types_of(arrays: Sequence[Traced]) -> list[Any]:
    """Each dtype; or a Python type, for a weak array beside one that sets the precision."""
    strong = {x.dtype.kind for x in arrays if not x.is_weak}
    yields = {"i": strong - {"b"}, "u": strong - {"b"}, "f": strong & {*"fc"}, "c": strong & {*"fc"}}
    return [_NUMBERS[x.dtype.kind] if x.is_weak and yields.get(x.dtype.kind) else x.dtype for x in arrays]


def common_dtype(arrays: Sequence[Traced]) -> np.dtype:
    return checked(np.result_type(*(x(0) if isinstance(x, type) else x for x in types_of(arrays))))


def strength_of(arrays: Iterable[Traced], dtype: np.dtype) -> Strength:
    """That of a result of this dtype."""
    strongest = max(x.strength for x in arrays)
    if strongest is Strength.STRONG or dtype.kind in "iu":
        return strongest
    return Strength.CONSTANT if dtype.kind == "b" else Strength.WEAK


def is_out_of_range(x: Traced, dtype: np.dtype) -> bool:
    """Whether a Python integer is known not to fit."""
    if not (x.is_weak and x.dtype.kind in "iu" and dtype.kind in "iu" and x.value is not None):
        return False
    return bool((x.value < np.iinfo(dtype).min).any() or (x.value > np.iinfo(dtype).max).any())


def _dtype_of(x: Any) -> Any:
    return x.dtype if isinstance(x, Traced) else x


@xp.provides()
def result_type(*arrays_and_dtypes: Any) -> np.dtype:
    return np.result_type(*map(_dtype_of, arrays_and_dtypes))


xp.finfo, xp.iinfo = (lambda x, /: np.finfo(_dtype_of(x))), (lambda x, /: np.iinfo(_dtype_of(x)))
xp.can_cast = lambda source, target, /, casting="safe": np.can_cast(_dtype_of(source), target, casting)
xp.iscomplexobj, xp.isrealobj = (lambda x: traced(x).dtype.kind == "c"), (lambda x: traced(x).dtype.kind != "c")
xp.shape, xp.ndim = (lambda x: traced(x).shape), (lambda x: traced(x).ndim)
xp.size = lambda x, axis=None: np.size(traced(x).places, axis)
