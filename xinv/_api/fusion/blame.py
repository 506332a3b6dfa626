"""Says which line of the user's an error in tracing comes from."""

from __future__ import annotations

import inspect
import linecache
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_OTHER_LIBRARIES = {"jax": "jax.numpy", "jaxlib": "jax.numpy", "scipy": "SciPy", "torch": "PyTorch", "cupy": "CuPy"}
_NOT_THE_USERS = {"xinv", "numpy", "array_api_compat", "array_api_extra", "contextlib", "functools", *_OTHER_LIBRARIES}
_IN_MESSAGES = {"JAX": "jax", "requires ndarray": "jax", "abstract array": "jax", "Tensor": "torch"}
_UNKNOWN_OPTION = re.compile(r"unexpected keyword argument ('\w+')")
_MARK = "\n  at "


def _place(file: str, line: int) -> str:
    source = linecache.getline(file, line).strip()
    return f'{_MARK}"{file}", line {line}' + f": {source}" * bool(source)


def place_of_result(function: Callable[..., Any]) -> str:
    """Its last line, where it mostly returns."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return ""
    lines = sorted({line for _, _, line in code.co_lines() if line})
    returns = [line for line in lines if linecache.getline(code.co_filename, line).lstrip().startswith("return")]
    return _place(code.co_filename, (returns or lines)[-1])


def _library_called(error: Exception, packages: list[str]) -> str | None:
    """From the frames below the user's; or, since JAX and compiled code leave none, from the message."""
    if not isinstance(error, TypeError | AttributeError | ValueError):
        return None
    by_message = [name for word, name in _IN_MESSAGES.items() if word in str(error) and "Traced" in str(error)]
    return next(filter(None, map(_OTHER_LIBRARIES.get, packages + by_message)), None)


@contextmanager
def with_the_users_line(function: Callable[..., Any]) -> Iterator[None]:
    own = str(getattr(function, "__module__", "")).partition(".")[0]
    try:
        yield
    except Exception as error:
        frames = list(traceback.walk_tb(error.__traceback__))
        packages = [str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames]
        users = [i for i, package in enumerate(packages) if package not in _NOT_THE_USERS - ({own} - {"xinv"})]
        if not users or _MARK in str(error):
            raise
        (frame, line), below = frames[users[-1]], packages[users[-1] + 1 :]
        place = _place(frame.f_code.co_filename, line)
        if library := _library_called(error, below):
            raise TypeError(
                f"{library} cannot be called on the arrays inside a fused function. Use the functions of NumPy, of "
                f"x.__array_namespace__() or of xinv, whichever library the data is in.{place}"
            ) from error
        if isinstance(error.__cause__, TypeError) and "fused" in str(error.__cause__):  # NumPy has hidden our message
            raise TypeError(f"{error.__cause__}{place}") from None
        if isinstance(error, TypeError) and (option := _UNKNOWN_OPTION.search(str(error))) and below[-1:] == ["xinv"]:
            raise TypeError(
                f"the option {option[1]} cannot be fused. Axes are called axis and keepdims, and a mask is applied "
                f"with where(mask, x, 0).{place}"
            ) from None
        if (below or "Traced" in str(error)) and len(error.args) == 1 and str(error) == error.args[0]:
            error.args = (f"{error}{place}",)
        raise
