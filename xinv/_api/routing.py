"""Which engine runs what. Every crossover is in the tables here."""

from __future__ import annotations

from functools import lru_cache, partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from xinv._api.settings import Settings, current
from xinv._backends.base import Backend, Job, broadcast_batches
from xinv._backends.numpy import NUMPY, DirectCall
from xinv._contract import Array, Arrays, Operation, Shape
from xinv._kernels.cache import KERNELS_KEPT
from xinv._kernels.signature import Signature


class Crossovers(NamedTuple):
    """The longest axis for which an operation is traced, and which loop kernel takes over on the CPU.

    The CPU limits keep the first call to a few seconds. The CUDA limits are those without register spills,
    for float32, float64, complex64 and complex128.
    """

    cpu: int
    cuda: tuple[int, int, int, int]
    loop: str | None = None


_INVERSE = Crossovers(8, (6, 4, 4, 2), "inverse")
CROSSOVERS = {
    "inv": _INVERSE,
    "inv_projector": _INVERSE,
    "inv_splitting": Crossovers(8, (4, 3, 3, 2)),
    "inv_annihilation": Crossovers(8, (4, 3, 3, 2)),
    "inv_faddeev": Crossovers(8, (4, 3, 3, 2)),
    "inverse_factors": Crossovers(8, (4, 3, 3, 2)),
    "triangles": Crossovers(8, (4, 3, 3, 2), "triangles"),
    "det": Crossovers(8, (8, 6, 6, 4), "det"),
    "slogdet": Crossovers(8, (8, 6, 6, 4), "slogdet"),
    "solve": Crossovers(8, (4, 3, 3, 2), "solve"),
    "update": Crossovers(8, (4, 3, 2, 2)),
    "replace_column": Crossovers(16, (8, 6, 6, 4)),
    "replace_row": Crossovers(16, (8, 6, 6, 4)),
    "svd": Crossovers(8, (4, 4, 4, 3)),
    "pinv": Crossovers(8, (4, 4, 4, 3)),
    "null_projector": Crossovers(8, (4, 4, 4, 3)),
    "ginv_annihilation": Crossovers(4, (3, 2, 2, 2)),
    "ginv_faddeev": Crossovers(4, (3, 2, 2, 2)),
    "ginv_group": Crossovers(4, (3, 2, 2, 2)),
    "ginv_drazin": Crossovers(4, (3, 2, 2, 2)),
    "charpoly": Crossovers(8, (4, 3, 3, 2)),
    "adjugate": Crossovers(8, (4, 3, 3, 2)),
    "resolvent_coefficients": Crossovers(4, (2, 2, 2, 2)),
    "eigenvectors": Crossovers(8, (4, 3, 3, 2)),
}
_NO_KERNELS = Crossovers(0, (0, 0, 0, 0))
WORKING_DTYPES = ("float32", "float64", "complex64", "complex128")
# For each of those dtypes. Beyond 28, a column of complex128 leaves too few registers on sm_90.
WARP_KERNEL_UP_TO = (32, 32, 32, 28)
# Without a kernel of ours, a GPU runs many launches for each step, against a few for its vendor's routine.
GPU_VENDOR_FROM = 5


@lru_cache(1024)
def plan(operation: Operation, shapes: tuple[Shape, ...], dtype: str, index_dtype: str, settings: Settings) -> Job:
    working = dtype if dtype in WORKING_DTYPES else "float32"
    column = WORKING_DTYPES.index(working)
    longest = max(size for shape in shapes for size in shape)
    limits = _NO_KERNELS if settings.engine == "portable" else CROSSOVERS.get(operation.name, _NO_KERNELS)
    forced_vendor = settings.engine == "vendor" and operation.vendor is not None
    if forced_vendor:
        limits = _NO_KERNELS
    cuda_kernel = "warp" if limits.loop == "inverse" and longest <= WARP_KERNEL_UP_TO[column] else None
    return Job(
        Signature(operation, shapes, working, index_dtype),
        result_dtype=dtype,
        cpu_kernel="traced" if longest <= limits.cpu else limits.loop,
        cuda_kernel="traced" if longest <= limits.cuda[column] else cuda_kernel,
        vendor_on_cpu=forced_vendor,
        vendor_on_gpu=forced_vendor or (not settings.engine and bool(operation.vendor) and longest >= GPU_VENDOR_FROM),
        forced=settings.engine,
        threads=settings.threads,
        dispatch=partial(dispatch, settings),
    )


def job_for(backend: Backend, operation: Operation, operands: Arrays, dtype: str, settings: Settings) -> Job:
    fields = operation.operands
    shapes = tuple([tuple(x.shape[x.ndim - len(fields[i].axes) :]) for i, x in enumerate(operands)])
    return plan(operation, shapes, dtype, backend.default_dtype("indexing", operands[0]), settings)


_layout = attrgetter("shape", "dtype")


@lru_cache(KERNELS_KEPT)
def direct_call(
    operation: Operation, dtype: str, settings: Settings, *layouts: tuple[Shape, np.dtype]
) -> DirectCall | None:
    """The whole route for NumPy arrays of these shapes and dtypes, so that a short call is not all Python."""
    stand_ins = tuple(np.broadcast_to(False, shape) for shape, _ in layouts)
    if not all(x.size for x in stand_ins):
        return None
    return DirectCall.of(job_for(NUMPY, operation, stand_ins, dtype, settings), layouts)


def dispatch(settings: Settings, backend: Backend, operation: Operation, *operands: Array) -> Arrays:
    """For operations that a method calls, on operands that are already checked."""
    return run(backend, operation, operands, backend.dtype_name(operands[0]), settings)


def run(
    backend: Backend, operation: Operation, operands: Arrays, dtype: str, settings: Settings | None = None
) -> Arrays:
    settings = settings or current.get()
    if backend is NUMPY:
        direct = direct_call(operation, dtype, settings, *map(_layout, operands))
        if direct and (results := direct(operands)):
            return results
    job = job_for(backend, operation, operands, dtype, settings)
    for x in operands:
        if 0 in x.shape:
            return _without_entries(backend, job, operands)
    return backend.execute(job, operands)


def _without_entries(backend: Backend, job: Job, operands: Arrays) -> Arrays:
    """Empty products are 1, so the determinant and rcond are. Ranks and logarithms are 0."""
    batch, signature = broadcast_batches(job.batch_shapes(operands)), job.signature
    results = []
    for buffer, dtype in zip(signature.results, job.result_dtypes(), strict=True):
        is_zero = buffer.kind == "index" or (buffer.kind == "real" and signature.operation.name == "slogdet")
        filled = backend.adopt(np.full(batch + buffer.shape, not is_zero, buffer.dtype), operands[0])
        results.append(backend.unboxed(backend.cast(filled, dtype)))
    return tuple(results)
