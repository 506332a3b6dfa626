"""Runs a CPU kernel on NumPy arrays as they lie, whatever their strides and dtypes."""

from __future__ import annotations

import math

import numpy as np

from xinv._backends import panels
from xinv._backends.base import Job, Out, broadcast_batches
from xinv._contract import Array, Arrays
from xinv._kernels.cpu import target
from xinv._kernels.cpu.runtime.kernel import address_of
from xinv._kernels.cpu.selection import Selector
from xinv._kernels.cpu.staging.conversions import BFLOAT16
from xinv._kernels.cpu.staging.staged import InPlace, View, staged
from xinv._kernels.signature import Buffer


def dtype_named(name: str) -> np.dtype:
    return BFLOAT16 if name == "bfloat16" else np.dtype(name)


def packed(x: Array, dtype: str) -> np.ndarray:
    """``x`` as a kernel reads it by itself. It is copied only if it has to be."""
    if x.dtype == BFLOAT16:
        x = np.asarray(x["bfloat16"].astype(np.uint32) << 16, np.uint32).view(np.float32)
    elif x.dtype.names:
        x = x["conjugated"].conj()
    with np.errstate(all="ignore"):
        return np.require(x, dtype, ("C", "A", "E"))


def _packed_if_shared(x: np.ndarray, buffer: Buffer, count: int) -> np.ndarray:
    """One member for the whole batch would otherwise be fetched for every tile."""
    rank = x.ndim - len(buffer.shape)
    if count > 1 and not any(step for length, step in zip(x.shape[:rank], x.strides, strict=False) if length > 1):
        return packed(x[(*[0] * rank, ...)], buffer.dtype)
    return x


def _view(x: np.ndarray, rank: int) -> View:
    strides = tuple([step if length > 1 else 0 for length, step in zip(x.shape, x.strides, strict=True)])
    return View((0,) * (rank - x.ndim) + strides, x.dtype, x.flags.aligned)


def run(selector: Selector, job: Job, operands: Arrays, out: Out | None = None) -> Arrays:
    """With ``out``, every member is given the ``rcond`` of the first that failed."""
    if job.signature.operation.panel:
        return panels.run(selector, job, operands, out)
    signature, batch = job.signature, broadcast_batches(job.batch_shapes(operands))
    count, in_place = math.prod(batch), None
    arrays = [_packed_if_shared(x, buffer, count) for x, buffer in zip(operands, signature.operands, strict=True)]
    results = [(batch + b.shape, dtype_named(t)) for b, t in zip(signature.results, job.result_dtypes(), strict=True)]
    if out:
        same = [number for number, x in enumerate(arrays) if address_of(x) == address_of(out.array)]
        in_place = InPlace(same[-1] if same else None, out.keeps_failed)
        arrays += [out.array, np.broadcast_to(np.empty((), results[1][1]), batch)]
    arrays += [np.empty(*result) for result in results[len(arrays) - len(operands) :]]
    buffers = signature.operands + signature.results
    views = tuple([_view(x, len(batch) + len(b.shape)) for x, b in zip(arrays, buffers, strict=True)])
    kernel = staged(selector.for_batch(count), signature, batch, views, in_place, target.host())
    if not out:
        kernel.run(arrays, job.threads)
        return tuple(arrays[len(operands) :])
    arrays[-2] = rconds = np.empty(kernel.tiles, results[1][1])
    kernel.run(arrays, job.threads)
    ok = arrays[-1]
    return out.array, np.broadcast_to(rconds[kernel.tiling.tile_of(int(ok.argmin())), ...], batch), ok
