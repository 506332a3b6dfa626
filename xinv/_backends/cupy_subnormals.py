"""A product that keeps subnormal numbers. CuPy compiles all its kernels to flush them in single precision."""

from __future__ import annotations

import cupy

from xinv._contract import Array

# The compiler's option does not reach instructions that are written out.
_PREAMBLE = r"""
__device__ float times(float x, float y) {
    float z;
    asm("mul.rn.f32 %0, %1, %2;" : "=f"(z) : "f"(x), "f"(y));
    return z;
}
__device__ complex<float> times(complex<float> x, float y) {
    return complex<float>(times(x.real(), y), times(x.imag(), y));
}
"""
_times = cupy.ElementwiseKernel("T x, float32 y", "T z", "z = times(x, y)", "xinv_times", preamble=_PREAMBLE)


def flushes(x: Array) -> bool:
    return x.dtype.char in "fF" and not cupy.cuda.runtime.is_hip


def product(x: Array, y: Array) -> Array:
    return _times(x, y) if flushes(x) else x * y
