"""Turns the arguments of a fused function into arrays of one library. Each keeps its dtype."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from xinv._api.inputs import as_numpy, one_library, warn_of_lost_units
from xinv._backends import backend_of
from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY
from xinv._contract import Arrays
from xinv._kernels.ir.kinds import DTYPES


class Arguments(NamedTuple):
    """``dtypes`` are those that the function sees. A weak argument, such as a Python number, sets no precision."""

    backend: Backend
    arrays: Arrays
    dtypes: list[str]
    are_weak: list[bool]
    is_narrow: bool  # the library has no 64-bit numbers
    is_bfloat: bool  # results in single precision go back to bfloat16


def _is_weak(x: Any) -> bool:
    return type(x) in (int, float, complex) or any(getattr(x, name, None) is True for name in ("weak_type", "is_weak"))


def gather_arguments(names: Sequence[str], args: Sequence[Any]) -> Arguments:
    owners = [backend_of(x) or NUMPY for x in args]
    backend = one_library([owner for owner in owners if owner is not NUMPY])
    warn_of_lost_units(args)
    arrays = [as_numpy(x) if owner is NUMPY else owner.admit(x) for x, owner in zip(args, owners, strict=True)]
    for name, x, owner in zip(names, arrays, owners, strict=True):
        if owner.dtype_name(x) not in (*DTYPES, "bfloat16"):
            raise TypeError(f"the dtype of {name} must be one of {', '.join(DTYPES)} and bfloat16, but is {x.dtype}")
    like = arrays[owners.index(backend)]
    if backend.takes_numpy_as_constants:
        args = arrays = [backend.adopt(x, like) for x in args]
    else:
        arrays = [x if owner is backend else backend.adopt(x, like) for x, owner in zip(arrays, owners, strict=True)]
    dtypes, are_weak = list(map(backend.dtype_name, arrays)), list(map(_is_weak, args))
    floats = {
        name
        for name, is_weak in zip(dtypes, are_weak, strict=True)
        if not is_weak and ("float" in name or "complex" in name)
    }
    seen = [name.replace("bfloat16", "float32") for name in dtypes]
    return Arguments(
        backend,
        tuple(arrays),
        seen,
        are_weak,
        backend.default_dtype("indexing", like) == "int32",
        floats == {"bfloat16"},
    )
