"""A bounded cache that builds each entry once, whichever threads ask for it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

KERNELS_KEPT = 128

compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit a compiler that another thread is in the middle of using.
    os.register_at_fork(before=compiling.acquire, after_in_parent=compiling.release, after_in_child=compiling.release)


def built_once(limit: int | None = KERNELS_KEPT) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Like ``lru_cache``, but concurrent first calls wait for one build.

    Entries that are already built are served without the lock, so a compilation holds up no other call. Keyword
    arguments are no part of the key.
    """

    def decorate(build: Callable[P, T]) -> Callable[P, T]:
        @lru_cache(limit)
        def slot(*key: Hashable) -> list[T]:
            return []

        @wraps(build)
        def lookup(*args: Any, **kwargs: Any) -> T:
            entry = slot(*args)
            if not entry:
                with compiling:
                    entry = slot(*args)
                    if not entry:
                        entry.append(build(*args, **kwargs))
            return entry[0]

        return lookup

    return decorate
