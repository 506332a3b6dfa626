"""The functions that only move entries. NumPy's own does so to their places, and the result says where each goes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._kernels.frontend.standard.array import Traced
from xinv._kernels.frontend.standard.namespace import xp
from xinv._kernels.frontend.standard.primitives import at_places, cast, gathered, promoted
from xinv._kernels.frontend.standard.promotion import traced

_OF_ONE = """
    array_split atleast_1d atleast_2d atleast_3d broadcast_to delete diagonal flip fliplr flipud hsplit matrix_transpose
    moveaxis permute_dims ravel repeat reshape roll rot90 split squeeze swapaxes tile transpose unstack vsplit
"""
_OF_SEVERAL = "column_stack concat concatenate dstack hstack stack vstack"
_WITH_ZEROS = "diag diagflat tril triu"


def _static(x: Any) -> Any:
    if isinstance(x, Traced) and x.value is None:
        raise TypeError("a shape, an axis or a count cannot depend on values. Pass it as a keyword argument.")
    return x.value if isinstance(x, Traced) else x


def _of_one(function: Callable[..., Any]) -> Callable[..., Any]:
    def moved(x: Any, /, *args: Any, **options: Any) -> Any:
        x = traced(x)
        places = function(x.places, *map(_static, args), **{name: _static(y) for name, y in options.items()})
        return (
            type(places)(at_places(x, y) for y in places) if isinstance(places, list | tuple) else at_places(x, places)
        )

    return moved


def _numbered(arrays: list[Traced]) -> list[np.ndarray]:
    ends = np.cumsum([x.size for x in arrays])
    return [np.arange(end - x.size, end).reshape(x.shape) for x, end in zip(arrays, ends, strict=True)]


def _of_several(function: Callable[..., Any]) -> Callable[..., Traced]:
    def joined(arrays: Any, /, *args: Any, dtype: Any = None, **options: Any) -> Traced:
        pieces = promoted(*arrays)
        result = gathered(pieces, function(_numbered(pieces), *args, **options))
        return xp.asarray(result, dtype)

    return joined


def _with_zeros(function: Callable[..., Any]) -> Callable[..., Traced]:
    def filled(x: Any, /, *args: Any, constant_values: Any = 0, **options: Any) -> Traced:
        x = traced(x)
        if (filler := traced(constant_values)).ndim:
            raise TypeError("constant_values must be one number; join other borders with concat")
        pieces = [cast(filler, x.dtype), x]
        return gathered(pieces, function(_numbered(pieces)[1], *args, **options))

    return filled


for _names, _make in ((_OF_ONE, _of_one), (_OF_SEVERAL, _of_several), (_WITH_ZEROS, _with_zeros)):
    vars(xp).update({name: _make(getattr(np, name)) for name in _names.split()})
xp.expand_dims = _of_one(lambda x, axis=0: np.expand_dims(x, axis))
xp.linalg.diagonal, xp.linalg.matrix_transpose = _of_one(np.linalg.diagonal), xp.matrix_transpose


@xp.provides()
def pad(x: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0) -> Traced:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        raise ValueError(f"pad can only repeat entries or add a constant, but its mode is {mode!r}")
    return _with_zeros(np.pad)(x, pad_width, mode, constant_values=constant_values)


@xp.provides()
def block(arrays: Any) -> Traced:
    def leaves(x: Any) -> list[Any]:
        return [leaf for each in x for leaf in leaves(each)] if isinstance(x, list) else [x]

    def rebuilt(x: Any) -> Any:
        return list(map(rebuilt, x)) if isinstance(x, list) else next(places)

    pieces = promoted(*leaves(arrays))
    places = iter(_numbered(pieces))
    return gathered(pieces, np.block(rebuilt(arrays)))


@xp.provides()
def append(x: Any, values: Any, axis: int | None = None) -> Traced:
    return xp.concat([x, values], axis=axis)


@xp.provides()
def broadcast_arrays(*arrays: Any) -> tuple[Traced, ...]:
    shape = np.broadcast_shapes(*map(xp.shape, arrays))
    return tuple(xp.broadcast_to(x, shape) for x in arrays)
