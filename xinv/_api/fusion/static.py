"""The keyword arguments of a fused function, which decide what is traced."""

from __future__ import annotations

from typing import Any

import numpy as np


def _with_types(x: Any) -> Any:
    """1, 1.0 and True are equal, as are zeros of either sign, but would be traced differently."""
    if isinstance(x, tuple):
        return type(x), tuple(map(_with_types, x))
    return type(x), repr(x) if isinstance(x, float | complex | np.inexact) else x


class Static:
    """Keyword arguments, as part of a key."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options, self._key = options, tuple(sorted((name, _with_types(x)) for name, x in options.items()))
        for name, key in self._key:
            try:
                hash(key)
            except TypeError:
                raise TypeError(
                    f"keyword arguments are static and must be hashable, but {name} is a {key[0].__name__}. "
                    "Pass an array by position, and a list as a tuple."
                ) from None

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key
