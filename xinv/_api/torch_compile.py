"""What ``torch.compile`` sees of a public function. Only a program that is being compiled imports this."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from xinv._api.tracing import function_named


def _plain(x: Any) -> Any:
    """A number that changed between two calls arrives as a symbol."""
    if isinstance(x, list | tuple):
        return (tuple if isinstance(x, tuple) else list)(map(_plain, x))
    return float(x) if isinstance(x, torch.SymFloat) else int(x) if isinstance(x, torch.SymInt) else x


@torch.compiler.assume_constant_result
def _dual_level() -> int:
    return int(forward_ad._current_level)


def _call(name: str, dual_level: int, /, *args: Any, **options: Any) -> Any:
    """A graph enters a level of forward mode without telling Python, where we would then see no tangents."""
    before = forward_ad._current_level
    forward_ad._current_level = max(before, dual_level)
    try:
        return function_named(name)(*_plain(args), **{key: _plain(x) for key, x in options.items()})
    finally:
        forward_ad._current_level = before


def _call_with_values(name: str, /, *args: Any, **options: Any) -> Any:
    return function_named(name)(*args, **options)


_in_the_graph = torch.compiler.allow_in_graph(_call)
_between_graphs = torch.compiler.disable(_call_with_values)


def call_while_compiling(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Raising needs values, ``out`` needs addresses, and in a graph NumPy's arrays get other rules for dtypes."""
    given = [*args, *options.values()]
    has_tensors = any(isinstance(x, torch.Tensor) for x in args)
    needs_memory = options.get("on_singular") == "raise" or options.get("out") is not None
    fits = has_tensors and not needs_memory and not any(isinstance(x, np.ndarray) for x in given)
    return _in_the_graph(name, _dual_level(), *args, **options) if fits else _between_graphs(name, *args, **options)
