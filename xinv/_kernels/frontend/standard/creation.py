"""The functions that make an array, or change its dtype."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xinv._kernels.frontend.standard.array import Strength, Traced
from xinv._kernels.frontend.standard.namespace import xp
from xinv._kernels.frontend.standard.primitives import cast
from xinv._kernels.frontend.standard.promotion import checked, traced


@xp.provides()
def astype(x: Any, dtype: Any, /, *, copy: bool = True, device: Any = None) -> Traced:
    """A dtype that is asked for is kept, also beside one of less precision."""
    x, dtype = traced(x), checked(dtype)
    if x.dtype == dtype and not copy and x.strength is Strength.STRONG:
        return x
    return Traced(cast(Traced(x.content, x.dtype), dtype).content, dtype)


@xp.provides("asanyarray", "ascontiguousarray")
def asarray(obj: Any, /, dtype: Any = None, *, device: Any = None, copy: bool | None = None) -> Traced:
    x = traced(obj)
    if dtype is not None:
        return astype(x, dtype, copy=bool(copy))
    return x.as_array() if copy or (x.is_weak and x.dtype.kind in "iu") else x


xp.array, xp.copy = partial(asarray, copy=True), lambda x, /: traced(x).copy()


def _from_numpy(function: Callable[..., np.ndarray], dtype_place: int) -> Callable[..., Traced]:
    def made(*args: Any, device: Any = None, **options: Any) -> Traced:
        has_dtype = options.get("dtype") is not None or len(args) > dtype_place
        x = traced(function(*(np.asarray(x) if isinstance(x, Traced) else x for x in args), **options))
        return astype(x, x.dtype) if has_dtype else x

    return made


xp.zeros, xp.ones, xp.identity = (_from_numpy(function, 1) for function in (np.zeros, np.ones, np.identity))
xp.empty, xp.eye, xp.tri, xp.arange = xp.zeros, *(_from_numpy(function, 3) for function in (np.eye, np.tri, np.arange))


@xp.provides()
def full(shape: Any, fill_value: Any, dtype: Any = None, *, device: Any = None) -> Traced:
    x = asarray(fill_value, dtype)
    return Traced(xp.broadcast_to(x, shape).content, x.dtype, x.strength)


@xp.provides()
def full_like(x: Any, /, fill_value: Any, dtype: Any = None, *, shape: Any = None, device: Any = None) -> Traced:
    x = traced(x)
    filled = full(x.shape if shape is None else shape, fill_value, x.dtype if dtype is None else dtype)
    return Traced(filled.content, filled.dtype, x.strength if dtype is None else Strength.STRONG).as_array()


xp.zeros_like = xp.empty_like = lambda x, /, *args, **options: full_like(x, 0, *args, **options)
xp.ones_like = lambda x, /, *args, **options: full_like(x, 1, *args, **options)


@xp.provides()
def linspace(
    start: Any, stop: Any, /, num: int = 50, endpoint: bool = True, *, dtype: Any = None, device: Any = None
) -> Traced:
    first, last = traced(start) * 1.0, traced(stop) * 1.0
    if first.value is not None and last.value is not None and first.is_weak and last.is_weak:
        return asarray(np.linspace(first.value, last.value, num, endpoint), dtype)
    shares = np.linspace(0, 1, num, endpoint).reshape(-1, *[1] * max(first.ndim, last.ndim))
    return asarray(xp.where(shares == 1, last, first + shares * (last - first)), dtype)


@xp.provides()
def meshgrid(*arrays: Any, indexing: str = "xy") -> tuple[Traced, ...]:
    vectors = [xp.ravel(x) for x in arrays]
    grids = np.meshgrid(*(np.arange(x.size) for x in vectors), indexing=indexing)  # type: ignore[call-overload]
    return tuple(x[grid] for x, grid in zip(vectors, grids, strict=True))
