"""Runs parts of a batch on their own, and puts their results together."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._backends.base import Backend
from xinv._backends.numpy import NUMPY, chunks
from xinv._contract import Array, Arrays, Shape
from xinv._methods.arrays import or_nan
from xinv._methods.verdict import is_above_tolerance
from xinv.sparse._tasks import Operands

Run = Callable[[Operands], Arrays]
_MEMBER_AXES = Operands(dense=2, values=1, b=2, rtol=0)


def _each(function: Callable[[Array, Shape], Array], given: Operands) -> Operands:
    """``function(operand, shape of a member)``."""
    pairs = zip(given, _MEMBER_AXES, strict=True)
    return Operands(*(None if x is None else function(x, x.shape[x.ndim - axes :]) for x, axes in pairs))


def spread(backend: Backend, given: Operands, batch: Shape) -> Operands:
    return _each(lambda x, member: backend.xp.broadcast_to(x, (*batch, *member)), given)


def in_chunks(run: Run, given: Operands, members: int) -> Arrays:
    """For NumPy. Chunks of one member come without batch axes."""
    batch = given.batch if given.b is None else given.b.shape[:-2]
    whole, results = spread(NUMPY, given, batch), list[np.ndarray]()
    indices: Any = np.ndindex(batch) if members == 1 else chunks(batch, members)
    for index in indices:
        found = run(Operands(*(None if x is None else x[index] for x in whole)))
        results = results or [np.empty(batch + x.shape[found[2].ndim :], x.dtype) for x in found]
        for result, x in zip(results, found, strict=True):
            result[index] = x
    return tuple(results)


def as_more_columns(run: Run, given: Operands) -> Arrays:
    """For NumPy: the right sides that share a matrix are solved together. Each still fails alone."""
    tk, batch = NUMPY.toolkit(), given.b.shape[:-2]
    own = (1,) * (len(batch) - len(given.batch)) + given.batch
    shared = tuple(axis for axis, size in enumerate(own) if size == 1)
    finite, places = np.isfinite(given.b).all(axis=(-2, -1)), range(-1 - len(shared), -1)
    wide = np.moveaxis(tk.select(finite, given.b, 0.0), shared, places)
    once = _each(lambda x, member: np.broadcast_to(x, own + member).squeeze(shared), given._replace(b=None))
    x, rcond, ok = run(once._replace(b=wide.reshape(*wide.shape[: places.start], -1)))
    if np.any(~ok & is_above_tolerance(tk, rcond, once.rtol)):  # a good matrix, so some solution is out of range
        return run(spread(NUMPY, given, batch))
    x = or_nan(tk, finite, np.moveaxis(x.reshape(wide.shape), places, shared))
    return x, np.broadcast_to(np.reshape(rcond, own), batch), np.reshape(ok, own) & finite


def redone(backend: Backend, given: Operands, doubt: Array, results: Arrays, on_host: Run | None, run: Run) -> Arrays:
    """The members in doubt get new results: one by one ``on_host``, or without that from ``run``."""
    xp, batch = backend.xp, tuple(doubt.shape)
    count, chosen = math.prod(batch), np.flatnonzero(backend.to_numpy(doubt))

    def listed(x: Array, member: Shape) -> Array:
        return xp.reshape(xp.broadcast_to(x, (*batch, *member)), (count, *member))

    def picked(x: Array, places: np.ndarray) -> Array:
        return xp.take(x, backend.adopt(places, x), axis=0)

    operands = _each(lambda x, member: picked(listed(x, member), chosen), given)
    if on_host:
        found = in_chunks(on_host, _each(lambda x, _: backend.to_numpy(x), operands), 1)
        found = tuple(backend.adopt(x, given.a) for x in found)
    else:
        found = run(operands)
    sources = np.arange(count)
    sources[chosen] = count + np.arange(len(chosen))
    merged = (
        picked(xp.concat([listed(x, new.shape[1:]), new], axis=0), sources)
        for x, new in zip(results, found, strict=True)
    )
    return tuple(backend.unboxed(xp.reshape(x, (*batch, *x.shape[1:]))) for x in merged)
