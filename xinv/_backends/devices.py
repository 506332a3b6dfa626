"""CuPy computes on the current device, whereas the other libraries follow their arrays."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def device_of(values: Iterable[Any]) -> AbstractContextManager[Any]:
    """Makes the device of the CuPy arrays among them the current one, and with it that device's current stream."""
    array_type = getattr(sys.modules.get("cupy"), "ndarray", ())
    devices = {x.device.id: x.device for x in values if isinstance(x, array_type)}
    if len(devices) > 1:
        raise ValueError(f"the arrays must be on one device, but are on devices {sorted(devices)}")
    return devices.popitem()[1] if devices else nullcontext()


def on_own_device(function: Function) -> Function:
    """For every way into xinv that computes with its arguments."""

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if "cupy" not in sys.modules:
            return function(*args, **options)
        with device_of((*args, *options.values())):
            return function(*args, **options)

    return cast(Function, call)
