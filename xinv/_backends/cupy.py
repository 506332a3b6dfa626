"""CuPy: one launch for each look, on the input's device and the current stream. This has never run on a GPU."""

from __future__ import annotations

import math
import warnings
from typing import Any

import cupy
import numpy as np
from array_api_compat import cupy as xp

from xinv._backends.base import Backend, Engine, FrexpToolkit, Job, broadcast_batches
from xinv._backends.numpy import NUMPY
from xinv._contract import Array, Arrays
from xinv._kernels.cuda import plan as plans
from xinv._kernels.memo import built_once


@built_once()
def has_compiler() -> bool:
    try:
        if cupy.cuda.runtime.is_hip:
            raise RuntimeError("this CuPy is built for ROCm")
        cupy.cuda.nvrtc.getVersion()
    except (ImportError, OSError, RuntimeError) as error:
        message = f"xinv cannot compile CUDA kernels ({error}), so it uses the portable engine, which is slower."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True


@built_once()
def raw_kernel(text: str) -> Any:
    """CuPy compiles it at the first launch, once for each device."""
    return cupy.RawKernel(text, plans.KERNEL_NAME, options=plans.OPTIONS)


class _Toolkit(FrexpToolkit):
    def matmul(self, a: Array, b: Array) -> Array:
        # With CUPY_TF32 set, single precision products fall to TF32. Double precision ones never do.
        dtype = xp.result_type(a, b)
        if (
            dtype.char in "fF"
            and cupy._core.get_compute_type(dtype) > cupy._core._routines_linalg.COMPUTE_TYPE_PEDANTIC
        ):
            wide = np.promote_types(dtype, "float64")
            return cupy.matmul(a.astype(wide), b.astype(wide)).astype(dtype)
        return cupy.matmul(a, b)

    def library_solve(self, a: Array, b: Array) -> Array:
        import cupyx

        with cupyx.errstate(linalg="ignore"):  # checking would wait for the device
            return cupy.linalg.solve(a, b)


class _CuPy(Backend):
    toolkit_class = _Toolkit

    def dtype(self, name: str) -> Any:
        return np.dtype(name)

    def default_dtype(self, kind: str, like: Array) -> str:
        return NUMPY.default_dtype(kind, like)

    def adopt(self, x: np.ndarray, like: Array) -> Array:
        with like.device:
            # A scalar is filled in on the device, because a copy from the host would synchronise.
            return cupy.full((), x.item(), x.dtype) if x.ndim == 0 else cupy.asarray(x)

    def is_on_cpu(self, x: Array) -> bool:
        return False

    def to_numpy(self, x: Array) -> np.ndarray:
        return cupy.asnumpy(x)

    def engine(self, job: Job, like: Array) -> Engine:
        if job.cuda_kernel:
            return "cuda-kernel" if has_compiler() else "portable"
        return super().engine(job, like)

    def execute(self, job: Job, operands: Arrays) -> Arrays:
        devices = {x.device.id for x in operands}
        if len(devices) > 1:
            raise ValueError(f"the arrays must be on one device, but are on devices {sorted(devices)}")
        with operands[0].device:
            if not ((job.cuda_kernel or job.cuda_second_look) and has_compiler()):
                return super().execute(job, operands)
            return self.narrow(job, self.launch(job, operands))

    def launch(self, job: Job, operands: Arrays) -> Arrays:
        """RawKernel checks no dtype and ignores strides, so each operand is made exactly what it expects."""
        signature, batches = job.signature, job.batch_shapes(operands)
        batch, first = broadcast_batches(batches), job.at_first_look() if job.cuda_second_look else job
        shared = [number for number, own in enumerate(batches) if math.prod(own) == 1]
        arrays = [
            cupy.ascontiguousarray(x if number in shared else cupy.broadcast_to(x, batch + b.shape), b.dtype)
            for number, (x, b) in enumerate(zip(operands, signature.operands, strict=True))
        ]
        plan, count = job.cuda_plan(), math.prod(batch)
        if plan.revises:
            results = [cupy.asarray(x, order="C") for x in super().execute(first, operands)]
        else:
            results = [cupy.empty(batch + b.shape, b.dtype) for b in first.signature.results]
        room, bits = cupy.empty(plan.workspace_bytes(count), "uint8"), sum(1 << number for number in shared)
        for kernel in plan.kernels:
            args = (np.int64(count), np.int64(bits), *arrays, *results, room, *map(np.int64, kernel.sizes))
            raw_kernel(kernel.text)((kernel.blocks(count, room.size),), (kernel.threads,), args)
        return tuple(results[: len(signature.results)])


BACKEND = _CuPy("cupy", xp)
