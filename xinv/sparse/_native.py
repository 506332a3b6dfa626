"""Loads the loops that serve one matrix or pattern on the host."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xinv._api.settings import current
from xinv._kernels.cpu.llvm.writer import Module
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.target import host
from xinv._kernels.memo import built_once


def has_kernels() -> bool:
    return current.get().engine != "portable" and host() is not None


@built_once()
def functions(write: Callable[..., Module], signatures: Sequence[tuple[str, Any, int]], *dtypes: np.dtype) -> list[Any]:
    """Of a module, by name, type of result and number of integer arguments."""
    target = host()
    assert target  # or has_kernels would be false
    code = loader.own_copy(write, target, *(dtype.name for dtype in dtypes))
    found = [ctypes.CFUNCTYPE(result, *[ctypes.c_int64] * n)(code.address(name)) for name, result, n in signatures]
    for function in found:
        function.keeps = code  # type: ignore[attr-defined]
    return found
