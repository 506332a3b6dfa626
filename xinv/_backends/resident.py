"""Keeps the constants of a sparse plan or a fused function on the devices that it has run on."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from xinv._backends.base import Backend
from xinv._contract import Array

# A program may make streams without end. Those that come later keep nothing, since a CUDA graph may read the others.
_MOST_PLACES = 16
_in_use: ContextVar[Residents | None] = ContextVar("residents", default=None)


class Residents:
    def __init__(self) -> None:
        self._places: dict[Hashable, dict[Hashable, Array]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Residents, ()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)

    def adopt(self, backend: Backend, x: np.ndarray, like: Array, key: Hashable | None = None) -> Array:
        """``backend.adopt``, for an array that is only read. Without a key, it is known by its contents."""
        place = backend.place_to_keep(like)
        if place is None or (kept := self._at((backend.name, place))) is None:
            return backend.adopt(x, like)
        key = (x.dtype, x.shape, hashlib.sha256(np.ascontiguousarray(x).data).digest()) if key is None else key
        if key not in kept:
            kept[key] = backend.adopt(x, like)
        return kept[key]

    def _at(self, place: Hashable) -> dict[Hashable, Array] | None:
        with self._lock:
            return self._places.setdefault(place, {}) if len(self._places) < _MOST_PLACES else self._places.get(place)


def resident(backend: Backend, x: np.ndarray, like: Array) -> Array:
    """Among the residents that are in use, for an array that is put together afresh in each call."""
    residents = _in_use.get()
    return residents.adopt(backend, x, like) if residents else backend.adopt(x, like)
