"""A product and a conversion that keep subnormal numbers, which CuPy's own kernels flush in single precision."""

from __future__ import annotations

from typing import Any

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
__device__ double converted(float x) {
    double z;
    asm("cvt.f64.f32 %0, %1;" : "=d"(z) : "f"(x));
    return z;
}
__device__ float converted(double x) {
    float z;
    asm("cvt.rn.f32.f64 %0, %1;" : "=f"(z) : "d"(x));
    return z;
}
__device__ complex<double> converted(complex<float> x) { return {converted(x.real()), converted(x.imag())}; }
__device__ complex<float> converted(complex<double> x) { return {converted(x.real()), converted(x.imag())}; }
"""
_converted = cupy.ElementwiseKernel("T x", "U z", "z = U(converted(x))", "xinv_converted", preamble=_PREAMBLE)
_times = cupy.ElementwiseKernel("T x, float32 y", "T z", "z = times(x, y)", "xinv_times", preamble=_PREAMBLE)
_ACROSS_PRECISIONS = ("fd", "fD", "FD", "df", "dF", "DF")


def flushes(x: Array) -> bool:
    return x.dtype.char in "fF" and not cupy.cuda.runtime.is_hip


def product(x: Array, y: Array) -> Array:
    return _times(x, y) if flushes(x) else x * y


def packed(x: Array, dtype: Any) -> Array:
    """``x`` in C order and this dtype. It is copied only if it is not."""
    if x.dtype.char + cupy.dtype(dtype).char not in _ACROSS_PRECISIONS or cupy.cuda.runtime.is_hip:
        return x.astype(dtype, order="C", copy=False)
    return _converted(x, cupy.empty(x.shape, dtype))
