"""Reading and assigning by NumPy's rules. A computed index that is out of range is clamped, or its write dropped."""

from __future__ import annotations

from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from xinv._kernels.frontend.standard.array import Traced
from xinv._kernels.frontend.standard.namespace import xp
from xinv._kernels.frontend.standard.primitives import assign, at_places, cast, gathered, new
from xinv._kernels.frontend.standard.promotion import traced


class _Selection(NamedTuple):
    """What a key with computed indices selects. All but ``steps`` broadcast to the shape of the result."""

    origins: np.ndarray  # the places in the array's own order, if every computed index were 0
    indices: list[Traced]  # counted from the start, and perhaps out of range
    steps: list[np.ndarray]  # how far each value of an index moves from the origin


def _keys(key: Any) -> list[Any]:
    """Only computed indices stay traced."""

    def plain(k: Any) -> Any:
        k = traced(k) if isinstance(k, list | tuple) and k else k
        return (k if k.value is None else k.value[()]) if isinstance(k, Traced) else k

    return list(map(plain, key if isinstance(key, tuple) else [key]))


def _compact(places: Any) -> np.ndarray:
    """With length 1 for each axis along which nothing changes."""
    places = np.asarray(places)
    for axis in range(places.ndim):
        first = places[(*[slice(None)] * axis, slice(1))]
        places = first if (places == first).all() else places
    return places


def _from_the_start(index: Traced, length: int) -> Traced:
    if index.dtype.kind == "b":
        raise TypeError(
            "the shape of x[mask] would depend on values. Write where(mask, a, b), or sum(where(mask, x, 0)). "
            "Only a single number can be assigned through a mask."
        )
    if index.dtype.kind not in "iu":
        raise IndexError(f"an index must be an integer, but its dtype is {index.dtype}; convert it with astype")
    if index.dtype.kind == "u":
        return xp.astype(xp.clip(index, max=length), "int64")
    index = xp.astype(index, "int32" if index.dtype.itemsize <= 4 and length < 2**31 else "int64")
    return xp.where(index < 0, index + length, index)


def _selection(x: Traced, keys: list[Any]) -> _Selection:
    def axes_of(k: Any) -> int:
        return 0 if k is None or k is ... else np.ndim(k) if np.asarray(k).dtype == bool else 1

    widths = [max(k.ndim * (k.dtype == bool), 1) if isinstance(k, Traced) else axes_of(k) for k in keys]
    widths = [x.ndim - sum(widths) if k is ... else width for k, width in zip(keys, widths, strict=True)]
    at_zero = [np.zeros(k.shape, int) if isinstance(k, Traced) else k for k in keys]
    if sum(widths) > x.ndim or min(widths) < 0:
        raise IndexError(f"there are too many indices for an array of shape {x.shape}")
    indices, steps, own = [], [], np.arange(x.size).reshape(x.shape)
    for number, k in enumerate(keys):
        if isinstance(k, Traced):
            axis = sum(widths[:number])
            index = _from_the_start(k, x.shape[axis])
            # Indexed by the numbers of the index's own entries, a ramp shows where NumPy's rules put each.
            ramp = np.arange(k.size).reshape(-1, *[1] * (x.ndim - axis - 1))
            ramp = np.broadcast_to(ramp, (*x.shape[:axis], k.size, *x.shape[axis + 1 :]))
            which = ramp[(*at_zero[:number], np.arange(k.size).reshape(k.shape), *at_zero[number + 1 :])]
            indices.append(gathered([index], _compact(which)))
            steps.append(np.arange(x.shape[axis]) * np.prod(x.shape[axis + 1 :], dtype=int))
    return _Selection(np.asarray(own[tuple(at_zero)]), indices, steps)


@xp.provides()
def _getitem(x: Traced, key: Any) -> Traced:
    keys = _keys(key)
    if not any(isinstance(k, Traced) for k in keys):
        return at_places(x, x.places[tuple(keys)])
    result = _at_computed(x, keys)
    if result.ndim and not any(np.ndim(k) or isinstance(k, bool) for k in keys):  # by NumPy's rules it is a view
        keys = [k.copy() if isinstance(k, Traced) else k for k in keys]
        result.places.flags.writeable = x.places.flags.writeable
        result.linked(x, partial(_at_computed, x, keys), partial(_assign_computed, x, keys))
    return result


def _at_computed(x: Traced, keys: list[Any]) -> Traced:
    origins, indices, steps = _selection(x, keys)
    candidates = gathered([x], reduce(np.add.outer, [*steps, _compact(origins)]))
    inside = [xp.clip(index, 0, len(step) - 1) for index, step in zip(indices, steps, strict=True)]
    return Traced(new("index", [candidates, *inside], origins.shape, x.dtype).content, x.dtype, x.strength)


def _assign_computed(x: Traced, keys: list[Any], value: Traced) -> None:
    """One set of indices after the other, so that the last one wins."""
    origins, indices, steps = _selection(x, keys)
    value = xp.broadcast_to(value[(0,) * max(value.ndim - origins.ndim, 0)], origins.shape)
    turns = np.broadcast_shapes(*(index.shape for index in indices))
    indices = [xp.broadcast_to(index, turns) for index in indices]
    for turn in np.ndindex(turns) if origins.size else ():
        part = tuple(i if length > 1 else slice(None) for i, length in zip(turn, turns, strict=True))
        places = x.places.ravel()[reduce(np.add.outer, [*steps, origins[part]])]
        grid = np.ogrid[tuple(map(slice, places.shape))]
        hits = reduce(xp.logical_and, (index[turn] == ramp for index, ramp in zip(indices, grid, strict=False)))
        assign(x, places, xp.where(hits, value[part], gathered([x.root], places)))


@xp.provides()
def _setitem(x: Traced, key: Any, value: Any) -> None:
    keys, value = _keys(key), traced(value)
    if not x.places.flags.writeable:
        raise ValueError(
            "this array cannot be changed: it is an argument, or a view that cannot be written through. "
            "Write x = x + y for x += y; or assign into a copy, x = x.copy(), and return that."
        )
    if value.dtype.kind == "c" != x.dtype.kind:
        raise TypeError(f"complex numbers cannot be assigned into an array of {x.dtype}; make it with a complex dtype")
    value, computed = cast(value, x.dtype), [k for k in keys if isinstance(k, Traced)]
    if not computed:
        assign(x, x.places[tuple(keys)], value)
    elif len(keys) == 1 and (mask := computed[0]).dtype == bool and value.ndim <= x.ndim - mask.ndim:
        if mask.shape != x.shape[: mask.ndim]:
            raise IndexError(f"a mask of shape {mask.shape} does not match an array of shape {x.shape}")
        assign(x, x.places, xp.where(mask[(..., *[None] * (x.ndim - mask.ndim))], value, x))
    else:
        _assign_computed(x, keys, value)


@xp.provides()
def take(x: Any, indices: Any, /, axis: int | None = None) -> Traced:
    x, axis = (xp.ravel(x), 0) if axis is None else (traced(x), axis)
    return x[(*[slice(None)] * np.lib.array_utils.normalize_axis_index(axis, x.ndim), traced(indices))].copy()


@xp.provides()
def take_along_axis(x: Any, indices: Any, /, axis: int | None = -1) -> Traced:
    x, axis = (xp.ravel(x), 0) if axis is None else (traced(x), axis)
    if (indices := traced(indices)).ndim != x.ndim:
        raise ValueError(f"the indices must have {x.ndim} dimensions, as the array has, but have shape {indices.shape}")
    keys = list(np.ogrid[tuple(map(slice, x.shape))])
    keys[np.lib.array_utils.normalize_axis_index(axis, x.ndim)] = indices
    return x[tuple(keys)]


@xp.provides()
def fill_diagonal(x: Traced, value: Any) -> None:
    x[(np.arange(min(x.shape)),) * x.ndim] = value
