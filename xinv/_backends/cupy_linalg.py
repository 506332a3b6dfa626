"""cuBLAS and cuSOLVER on CuPy's arrays, in place and without a wait. This has run only on a simulated GPU.

They store by columns, so they see the transpose of each matrix. ``cupy.linalg`` would copy its operands, hide the
factors, and loop over a batch of large matrices.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import cupy
import numpy as np

from xinv._contract import Array, Arrays, Sweep, Toolkit

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
# The batched factorisations are made for small matrices, so a few large ones take a call each.
_FEW_MEMBERS, _LARGE_ABOVE = 3, 256

_addresses = cupy.ElementwiseKernel(
    "uint64 first_start, uint64 first_step, uint64 second_start, uint64 second_step",
    "uint64 first, uint64 second",
    "first = first_start + i * first_step; second = second_start + i * second_step;",
    "xinv_addresses",
)
_follow_swaps = cupy.ElementwiseKernel(
    "raw int32 swaps, int64 n",
    "raw int64 order, T sign",
    """
    const long long start = i * n;
    bool is_odd = false;
    for (long long k = 0; k < n; k++) order[start + k] = k;
    for (long long k = 0; k < n; k++) {
        const long long other = swaps[start + k] - 1;
        if (other <= k || other >= n) continue;  // among NaNs, a pivot may be anywhere
        const long long moved = order[start + other];
        order[start + other] = order[start + k];
        order[start + k] = moved;
        is_odd = !is_odd;
    }
    sign = is_odd ? -1 : 1;
    """,
    "xinv_follow_swaps",
)


def _library(name: str) -> Any:
    """Importing one loads it, which a call that our kernels serve should not wait for."""
    return getattr(import_module("cupy_backends.cuda.libs"), name)


def _routine(library: str, name: str, like: Array) -> Any:
    return getattr(_library(library), _PREFIXES[like.dtype.char] + name)


def _members(x: Array) -> range:
    """The address of each matrix of a contiguous batch."""
    return range(x.data.ptr, x.data.ptr + x.nbytes, x.shape[-2] * x.shape[-1] * x.itemsize)


def _tables(first: Array, second: Array) -> Arrays:
    """Those addresses on the device, for two batches in one launch."""
    one, other = _members(first), _members(second)
    numbers = map(np.uint64, (one.start, one.step, other.start, other.step))
    return tuple(_addresses(*numbers, *cupy.empty((2, len(one)), np.uint64)))


def _goes_one_by_one(a: Array) -> bool:
    return math.prod(a.shape[:-2]) <= (_FEW_MEMBERS if a.shape[-1] > _LARGE_ABOVE else 1)


@contextmanager
def _handle_for_host_scalars() -> Iterator[int]:
    cublas, handle = _library("cublas"), cupy.cuda.device.get_cublas_handle()
    mode = cublas.getPointerMode(handle)
    cublas.setPointerMode(handle, cublas.CUBLAS_POINTER_MODE_HOST)
    try:
        yield handle
    finally:
        cublas.setPointerMode(handle, mode)


class Factorizations(Toolkit):
    has_factors = True

    def library_solve(self, a: Array, b: Array) -> Array:
        packed, order, _ = self.library_factors(a.mT.copy())
        moved = cupy.take_along_axis(b, order[..., None], axis=-2)
        sweeps = Sweep(lower=True, unit=True), Sweep(lower=False, unit=False)
        return self.library_substitute(packed.mT, moved, *sweeps, overwrite=True)

    def library_factors(self, a: Array) -> Arrays:
        a, n = cupy.ascontiguousarray(a), a.shape[-1]
        swaps, info = cupy.empty(a.shape[:-1], np.int32), cupy.empty(a.shape[:-2], np.int32)
        if _goes_one_by_one(a):
            handle, getrf = cupy.cuda.device.get_cusolver_handle(), _routine("cusolver", "getrf", a)
            room = cupy.empty(_routine("cusolver", "getrf_bufferSize", a)(handle, n, n, a.data.ptr, n), a.dtype)
            for member, its_swaps in zip(_members(a), _members(swaps[..., None]), strict=True):
                getrf(handle, n, n, member, n, room.data.ptr, its_swaps, info.data.ptr)
        else:
            handle, (table, _) = cupy.cuda.device.get_cublas_handle(), _tables(a, a)
            getrf = _routine("cublas", "getrfBatched", a)
            getrf(handle, n, table.data.ptr, n, swaps.data.ptr, info.data.ptr, info.size)
        order, sign = cupy.empty(swaps.shape, np.int64), cupy.empty(info.shape, a.dtype.char.lower())
        _follow_swaps(swaps, n, order, sign)
        return a, order, sign

    def library_cholesky(self, a: Array) -> Arrays:
        a, n, info = cupy.ascontiguousarray(a), a.shape[-1], cupy.empty(a.shape[:-2], np.int32)
        handle, lower = cupy.cuda.device.get_cusolver_handle(), _library("cublas").CUBLAS_FILL_MODE_LOWER
        if _goes_one_by_one(a):
            size = _routine("cusolver", "potrf_bufferSize", a)(handle, lower, n, a.data.ptr, n)
            potrf, room = _routine("cusolver", "potrf", a), cupy.empty(size, a.dtype)
            for number, member in enumerate(_members(a)):
                potrf(handle, lower, n, member, n, room.data.ptr, size, info.data.ptr + number * info.itemsize)
        else:
            table, _ = _tables(a, a)
            _routine("cusolver", "potrfBatched", a)(handle, lower, n, table.data.ptr, n, info.data.ptr, info.size)
        return a, info == 0

    def library_substitute(self, packed: Array, b: Array, *sweeps: Sweep, overwrite: bool = False) -> Array:
        """To cuBLAS, ``T x = b`` is ``xᵀ Tᵀ = bᵀ``."""
        cublas, (n, columns), one = _library("cublas"), b.shape[-2:], np.ones((), b.dtype)
        is_transposed = not packed.flags.c_contiguous and packed.mT.flags.c_contiguous
        stored = packed.mT if is_transposed else cupy.ascontiguousarray(packed)
        x = b.astype(b.dtype, order="C", copy=not overwrite)
        count = math.prod(x.shape[:-2])
        left, right = (stored, x) if count == 1 else _tables(stored, x)
        name, batch = ("trsm", ()) if count == 1 else ("trsmBatched", (count,))
        trsm = _routine("cublas", name, x)
        with _handle_for_host_scalars() as handle:
            for lower, unit in sweeps:
                form = (
                    cublas.CUBLAS_SIDE_RIGHT,
                    cublas.CUBLAS_FILL_MODE_LOWER if lower == is_transposed else cublas.CUBLAS_FILL_MODE_UPPER,
                    cublas.CUBLAS_OP_T if is_transposed else cublas.CUBLAS_OP_N,
                    cublas.CUBLAS_DIAG_UNIT if unit else cublas.CUBLAS_DIAG_NON_UNIT,
                )
                trsm(handle, *form, columns, n, one.ctypes.data, left.data.ptr, n, right.data.ptr, columns, *batch)
        return x

    def times_adjoint(self, a: Array) -> Array:
        """To cuBLAS that is ``bᴴ b``, with b the transpose of a. CuPy's setting for TF32 does not reach this call."""
        cublas, a, (m, n) = _library("cublas"), cupy.ascontiguousarray(a), a.shape[-2:]
        product, one, zero = cupy.empty((*a.shape[:-1], m), a.dtype), np.ones((), a.dtype), np.zeros((), a.dtype)
        form = cublas.CUBLAS_OP_C, cublas.CUBLAS_OP_N, m, m, n
        factor, result = (a.data.ptr, n, m * n), (product.data.ptr, m, m * m)
        gemm, count = _routine("cublas", "gemmStridedBatched", a), len(_members(a))
        with _handle_for_host_scalars() as handle:
            gemm(handle, *form, one.ctypes.data, *factor, *factor, zero.ctypes.data, *result, count)
        return product
