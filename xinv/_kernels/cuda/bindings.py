"""NVIDIA's ``cuda-bindings``, which are optional, and their statuses as exceptions."""

from __future__ import annotations

import re
from functools import cache
from importlib import import_module
from typing import Any


@cache
def driver() -> Any:
    return import_module("cuda.bindings.driver")


@cache
def nvrtc() -> Any:
    return import_module("cuda.bindings.nvrtc")


def version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", getattr(import_module("cuda.bindings"), "__version__", "0"))[:3]))


def checked(library: Any, call: str, *arguments: Any) -> Any:
    """What the call returns after its status: nothing, one value or a list of them."""
    status, *values = getattr(library, call)(*arguments)
    if status:
        raise RuntimeError(f"{call} failed with {_explained(library, status)}")
    return values[0] if len(values) == 1 else values or None


def _explained(library: Any, status: Any) -> str:
    text = library.cuGetErrorString(status)[1] if library is driver() else None
    return f"{status.name}: {text.decode()}" if text else status.name
