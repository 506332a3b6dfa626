"""Says which line of the user's an error in tracing comes from."""

from __future__ import annotations

import inspect
import linecache
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_OTHER_LIBRARIES = {"jax": "jax.numpy", "jaxlib": "jax.numpy", "scipy": "SciPy", "torch": "PyTorch", "cupy": "CuPy"}
_NOT_THE_USERS = {"xinv", "numpy", "array_api_compat", "array_api_extra", "contextlib", "functools", *_OTHER_LIBRARIES}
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


def _library_called(packages: list[str], source: str, names: dict[str, Any]) -> str | None:
    """From the frames below the user's; or, since compiled code leaves none, from the modules that the line names."""
    named = [x.__name__.partition(".")[0] for name, x in names.items() if inspect.ismodule(x) and f"{name}." in source]
    return next(filter(None, map(_OTHER_LIBRARIES.get, packages or named)), None)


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
        place, source = _place(frame.f_code.co_filename, line), linecache.getline(frame.f_code.co_filename, line)
        is_ours = below[-1:] == ["xinv"] and "NumPy array" not in str(error) and not _OTHER_LIBRARIES.keys() & {*below}
        names = {**frame.f_globals, **frame.f_locals}
        is_refusal = isinstance(error, TypeError | AttributeError | ValueError) and not is_ours
        if is_refusal and (library := _library_called([x for x in below if x in _OTHER_LIBRARIES], source, names)):
            raise TypeError(
                f"{library} cannot be called on the arrays inside a fused function. Use the functions of NumPy, of "
                f"x.__array_namespace__() or of xinv, whichever library the data is in.{place}"
            ) from error
        if isinstance(error.__cause__, TypeError) and "fused" in str(error.__cause__):  # NumPy has hidden our message
            raise TypeError(f"{error.__cause__}{place}") from None
        if below and len(error.args) == 1 and str(error) == error.args[0]:
            error.args = (f"{error}{place}",)
        raise
