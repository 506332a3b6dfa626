"""One module for each array library, imported only when its arrays appear."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY

_MODULES = {"jax": "jax", "jaxlib": "jax", "torch": "torch", "cupy": "cupy"}
_by_type: dict[type, Backend | None] = {}


def backend_of(x: Any) -> Backend | None:
    """The backend of an array; None for anything else, such as a list or a data frame."""
    try:
        return _by_type[type(x)]
    except KeyError:
        backend = _by_type[type(x)] = _find(x)
        return backend


def _find(x: Any) -> Backend | None:
    for cls in type(x).__mro__:
        package = cls.__module__.partition(".")[0]
        if package == "numpy" and cls.__name__ == "ndarray":
            return NUMPY
        if package == "xinv" and cls.__name__ == "Traced":
            return import_module("xinv._backends.traced").BACKEND
        if package in _MODULES and hasattr(x, "dtype"):
            return import_module(f"xinv._backends.{_MODULES[package]}").BACKEND
        if package in ("dask", "dask_array") and hasattr(x, "chunks"):
            return import_module("xinv._backends.dask").BACKEND
        if package == "numpy":
            return None
    if hasattr(x, "__array_namespace__"):
        return import_module("xinv._backends.standard").backend_for(x.__array_namespace__())
    return None
