"""NumPy: hands buffers to the CPU kernels, and converts whatever they cannot read, a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from xinv._backends.base import Backend, Engine, FrexpToolkit, Job, broadcast_batches, solve_around_singular
from xinv._contract import Array, Arrays, Shape
from xinv._kernels.cpu import kernel as cpu
from xinv._kernels.cpu import target

# A converted chunk should stay in the cache. The portable engine makes a dozen temporaries of each.
_KERNEL_CHUNK_BYTES = 1 << 21
_PORTABLE_CHUNK_BYTES = 1 << 18
_NAMES = {np.dtype(name): name for name in ("float32", "float64", "complex64", "complex128", "int64")}


class _Toolkit(FrexpToolkit):
    library_solve = solve_around_singular

    def known_empty(self, mask: Array) -> bool:
        return not mask.any()


def chunks(batch: Shape, members: int) -> Iterator[tuple[Any, ...]]:
    """Indices that cut a batch into contiguous runs of at most ``members``."""
    if math.prod(batch) <= members:
        yield (...,)
        return
    axis = next(axis for axis in range(len(batch)) if math.prod(batch[axis + 1 :]) <= members)
    step = members // math.prod(batch[axis + 1 :])
    for head in np.ndindex(batch[:axis]):
        for start in range(0, batch[axis], step):
            yield (*head, slice(start, start + step))


def _readable(x: np.ndarray, dtype: str) -> bool:
    """Whether a kernel may be given the address. A dtype of the other byte order is not in the table."""
    flags = x.flags
    return flags.c_contiguous and flags.aligned and _NAMES.get(x.dtype) == dtype


class NumPy(Backend):
    toolkit_class = _Toolkit

    def dtype_name(self, x: Array) -> str:
        return _NAMES.get(x.dtype) or x.dtype.name

    def dtype(self, name: str) -> Any:
        return np.dtype(name)

    def default_dtype(self, kind: str, like: Array) -> str:
        return "int64" if kind == "indexing" else "float64"

    def adopt(self, x: np.ndarray, like: Array) -> Array:
        return x

    def unboxed(self, x: Array) -> Array:
        return x[()]

    def is_at_hand(self, x: Array) -> bool:
        return True

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def engine(self, job: Job, like: Array) -> Engine:
        return "cpu-kernel" if job.cpu_kernel and target.host() else super().engine(job, like)

    def execute(self, job: Job, operands: Arrays) -> Arrays:
        """Results without axes are scalars, as in ``numpy.linalg``."""
        return tuple([x if x.ndim else x[()] for x in self.execute_as_arrays(job, operands)])

    def execute_as_arrays(self, job: Job, operands: Arrays) -> list[np.ndarray]:
        signature, batches = job.signature, job.batch_shapes(operands)
        batch = batches[0] if len(batches) == 1 else broadcast_batches(batches)
        kernel = _kernel_for(job)
        if kernel and job.result_dtype == signature.dtype:
            count, shared = math.prod(batch), []
            for number, x in enumerate(operands):
                members = math.prod(batches[number])
                if members not in (1, count) or not _readable(x, signature.operands[number].dtype):
                    break
                if members != count:
                    shared.append(number)
            else:
                results = [np.empty(batch + b.shape, b.dtype) for b in signature.results]
                kernel([*operands, *results], count, job.threads, shared)
                return results
        return self._execute_in_chunks(job, operands, batch, kernel)

    def _execute_in_chunks(
        self, job: Job, operands: Arrays, batch: Shape, kernel: cpu.Kernel | None
    ) -> list[np.ndarray]:
        signature = job.signature
        results = [
            np.empty(batch + b.shape, t) for b, t in zip(signature.results, job.result_dtypes(), strict=True)
        ]
        wide = [
            np.broadcast_to(x, batch + shape) for x, shape in zip(operands, signature.shapes, strict=True)
        ]
        member_bytes = max(b.scalars for b in signature.operands + signature.results)
        member_bytes *= np.dtype(signature.real_dtype).itemsize
        narrowed = job.result_dtype != signature.dtype
        budget = _KERNEL_CHUNK_BYTES if kernel and not narrowed else _PORTABLE_CHUNK_BYTES
        for index in chunks(batch, max(budget // member_bytes, 1)):
            with np.errstate(all="ignore"):
                parts = tuple(
                    np.require(x[index], b.dtype, "CAE")
                    for x, b in zip(wide, signature.operands, strict=True)
                )
            places = [x[index] for x in results]
            if kernel is None:
                values = self.compute(job, parts)
            else:
                shapes = zip(places, signature.results, strict=True)
                values = tuple(np.empty(x.shape, b.dtype) if narrowed else x for x, b in shapes)
                kernel([*parts, *values], parts[0].size // math.prod(signature.shapes[0]), job.threads)
            if kernel is None or narrowed:
                for place, value in zip(places, self.narrow(job, values), strict=True):
                    place[...] = value
        return results

    def compute(self, job: Job, operands: Arrays) -> Arrays:
        return self.run_array_code(job, operands, job.vendor_on_cpu)


def _kernel_for(job: Job) -> cpu.Kernel | None:
    host = job.cpu_kernel and target.host()
    return cpu.build(job.signature, job.cpu_kernel, host) if host and job.cpu_kernel else None


NUMPY = NumPy("numpy", np)
