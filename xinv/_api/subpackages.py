"""Lets ``xinv.sparse`` and ``xinv.testing`` be used after a plain ``import xinv``, without its cost."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("sparse", "testing"):
        return import_module(f"xinv.{name}")
    raise AttributeError(f"module 'xinv' has no attribute {name!r}")
