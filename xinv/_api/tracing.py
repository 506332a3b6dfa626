"""Lets ``torch.compile`` take a public function as one step, without reading its Python."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

from xinv._api import short_calls
from xinv._backends.devices import on_own_device

Function = TypeVar("Function", bound=Callable[..., Any])
FUNCTIONS: dict[str, Callable[..., Any]] = {}
FUSED: WeakValueDictionary[str, Any] = WeakValueDictionary()


def function_named(name: str) -> Callable[..., Any]:
    return FUNCTIONS.get(name) or FUSED[name].run


def one_step(function: Function) -> Function:
    name = function.__name__
    FUNCTIONS[name] = run = on_own_device(function)
    has_shortcuts = name in short_calls.SERVED

    def call(*args: Any, **options: Any) -> Any:
        if (compiler := sys.modules.get("torch.compiler")) and compiler.is_dynamo_compiling():
            from xinv._api.torch_compile import call_while_compiling

            return call_while_compiling(name, args, options)
        return short_calls.run(run, args, options) if has_shortcuts else run(*args, **options)

    # PyTorch limits the compilations of each code object, so the functions must not share one.
    call.__code__ = call.__code__.replace(co_name=name)
    return cast(Function, wraps(function)(call))
