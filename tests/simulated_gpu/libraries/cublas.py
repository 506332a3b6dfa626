"""The routines of cuBLAS that CuPy's products and linear algebra reach."""

import numpy as np

from simulated_gpu import native
from simulated_gpu.libraries import factors, vendor
from simulated_gpu.libraries.vendor import DATA_TYPES, LOWER, entry, for_each_type, later

_TF32_MATH_MODE, _COMPUTE_16F, _COMPUTE_TF32 = 3, 64, 77


def _apply(operation, a):
    """cublasOperation_t: as it is, transposed, or adjoint."""
    return a if operation == 0 else a.mT if operation == 1 else a.mT.conj()


def _stored(operation, rows, columns):
    return (columns, rows) if operation else (rows, columns)


def _as_tf32(a):
    bits = np.ascontiguousarray(a).view(np.uint32)
    return np.where(np.isfinite(a), ((bits + 0x1000) & 0xFFFFE000).view(a.dtype), a)


def _scaled(factor, x):
    """A factor of 1 is not applied, since a complex one would turn infinities into NaNs."""
    return x if factor == 1 else factor * x


def _update(c, alpha, product, beta):
    c[...] = _scaled(alpha(), product) + _scaled(beta(), c) if beta() else _scaled(alpha(), product)


def gemm_strided_ex(
    call, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, type_a: int, lda: int, step_a,
    b, type_b: int, ldb: int, step_b, beta, c, type_c: int, ldc: int, step_c, count: int, compute: int,
):  # fmt: skip
    dtype = np.promote_types(DATA_TYPES[type_c], "float16" if compute == _COMPUTE_16F else "float32")
    alpha, beta = call.scalar(alpha, dtype), call.scalar(beta, dtype)
    tf32 = dtype.char in "fF" and (compute == _COMPUTE_TF32 or call.math_mode == _TF32_MATH_MODE)

    def operand(operation, address, rows, columns, leading, step, data_type):
        x = call.stack(address, *_stored(operation, rows, columns), leading, step, count, DATA_TYPES[data_type])
        x = _apply(operation, x).astype(dtype)
        return _as_tf32(x) if tf32 else x

    def work():
        product = operand(op_a, a, m, k, lda, step_a, type_a) @ operand(op_b, b, k, n, ldb, step_b, type_b)
        _update(call.stack(c, m, n, ldc, step_c, count, DATA_TYPES[type_c]), alpha, product, beta)

    return work


def gemm_ex(
    call, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, type_a: int, lda: int,
    b, type_b: int, ldb: int, beta, c, type_c: int, ldc: int, compute: int,
):  # fmt: skip
    operands = a, type_a, lda, 0, b, type_b, ldb, 0, beta, c, type_c, ldc, 0
    return gemm_strided_ex(call, op_a, op_b, m, n, k, alpha, *operands, 1, compute)


def sgemm_ex(
    call, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, type_a: int, lda: int,
    b, type_b: int, ldb: int, beta, c, type_c: int, ldc: int,
):  # fmt: skip
    return gemm_ex(call, op_a, op_b, m, n, k, alpha, a, type_a, lda, b, type_b, ldb, beta, c, type_c, ldc, None)


def gemm_strided(
    call, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, lda: int, step_a,
    b, ldb: int, step_b, beta, c, ldc: int, step_c, count: int,
):  # fmt: skip
    kind = next(number for number, dtype in DATA_TYPES.items() if dtype == call.dtype)
    operands = a, kind, lda, step_a, b, kind, ldb, step_b, beta, c, kind, ldc, step_c
    return gemm_strided_ex(call, op_a, op_b, m, n, k, alpha, *operands, count, None)


def gemm(call, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, lda: int, b, ldb: int, beta, c, ldc: int):
    return gemm_strided(call, op_a, op_b, m, n, k, alpha, a, lda, 0, b, ldb, 0, beta, c, ldc, 0, 1)


def gemm_batched(
    call, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, lda: int, b, ldb: int, beta, c, ldc: int, count: int
):
    alpha, beta = call.scalar(alpha), call.scalar(beta)

    def work():
        left = call.matrices(a, *_stored(op_a, m, k), lda, count)
        right = call.matrices(b, *_stored(op_b, k, n), ldb, count)
        for x, y, z in zip(left, right, call.matrices(c, m, n, ldc, count), strict=True):
            _update(z, alpha, _apply(op_a, x) @ _apply(op_b, y), beta)

    return work


def gemv(call, op: int, m: int, n: int, alpha, a, lda: int, x, step_x: int, beta, y, step_y: int):
    alpha, beta = call.scalar(alpha), call.scalar(beta)

    def work():
        matrix = _apply(op, call.matrix(a, m, n, lda))
        product = matrix @ call.vector(x, matrix.shape[1], step=step_x)
        _update(call.vector(y, len(product), step=step_y), alpha, product, beta)

    return work


def geam(call, op_a: int, op_b: int, m: int, n: int, alpha, a, lda: int, beta, b, ldb: int, c, ldc: int):
    terms = (call.scalar(alpha), op_a, a, lda), (call.scalar(beta), op_b, b, ldb)

    def work():
        parts = [
            _scaled(factor(), _apply(op, call.matrix(x, *_stored(op, m, n), leading)))
            for factor, op, x, leading in terms
            if factor()
        ]
        call.matrix(c, m, n, ldc)[...] = sum(parts[1:], parts[0]) if parts else 0

    return work


def _solve_triangular(call, on_right, fill, op, unit, alpha, a, b):
    from scipy.linalg import get_blas_funcs

    trsm = get_blas_funcs("trsm", dtype=np.dtype(call.dtype))
    b[...] = trsm(alpha(), a, b, side=on_right, lower=fill == LOWER, trans_a=op, diag=unit)


def trsm(call, on_right: int, fill: int, op: int, unit: int, m: int, n: int, alpha, a, lda: int, b, ldb: int):
    options, order = (on_right, fill, op, unit, call.scalar(alpha)), n if on_right else m
    return lambda: _solve_triangular(call, *options, call.matrix(a, order, order, lda), call.matrix(b, m, n, ldb))


def trsm_batched(
    call, on_right: int, fill: int, op: int, unit: int, m: int, n: int, alpha, a, lda: int, b, ldb: int, count: int
):
    options, order = (on_right, fill, op, unit, call.scalar(alpha)), n if on_right else m

    def work():
        for pair in zip(call.matrices(a, order, order, lda, count), call.matrices(b, m, n, ldb, count), strict=True):
            _solve_triangular(call, *options, *pair)

    return work


@later
def getrf_batched(call, n: int, a, lda: int, pivots, info, count: int):
    members = zip(call.matrices(a, n, n, lda, count), call.rows(pivots, count, n, np.int32), strict=True)
    call.integers(info, count)[:] = [factors.lu(call, *member) for member in members]


@later
def getri_batched(call, n: int, a, lda: int, pivots, c, ldc: int, info, count: int):
    pivots, info = call.rows(pivots, count, n, np.int32), call.integers(info, count)
    members = zip(call.matrices(a, n, n, lda, count), call.matrices(c, n, n, ldc, count), strict=True)
    for number, (lu, inverse) in enumerate(members):
        inverse[...] = np.eye(n)
        factors.solve_lu(call, 0, lu, pivots[number], inverse)
        info[number] = factors.first_zero_pivot(lu)


def getrs_batched(call, op: int, n: int, columns: int, a, lda: int, pivots, b, ldb: int, info_on_host, count: int):
    native.store_int(info_on_host, 0)

    def work():
        lus, sides = call.matrices(a, n, n, lda, count), call.matrices(b, n, columns, ldb, count)
        for member in zip(lus, call.rows(pivots, count, n, np.int32), sides, strict=True):
            factors.solve_lu(call, op, *member)

    return work


ENTRIES = {
    "cublasCreate_v2": vendor.create,
    "cublasDestroy_v2": vendor.destroy,
    "cublasGetVersion_v2": lambda handle, version: native.store_int(version, 130100),
    "cublasSetStream_v2": vendor.setter("stream", None),
    "cublasGetStream_v2": vendor.getter("stream", native.store),
    "cublasSetPointerMode_v2": vendor.setter("pointer_mode"),
    "cublasGetPointerMode_v2": vendor.getter("pointer_mode"),
    "cublasSetMathMode": vendor.setter("math_mode"),
    "cublasGetMathMode": vendor.getter("math_mode"),
    "cublasGemmEx": entry("cublasGemmEx", gemm_ex),
    "cublasSgemmEx": entry("cublasSgemmEx", sgemm_ex),
    "cublasGemmStridedBatchedEx": entry("cublasGemmStridedBatchedEx", gemm_strided_ex),
    **for_each_type("cublas{}gemm_v2", gemm),
    **for_each_type("cublas{}gemmBatched", gemm_batched),
    **for_each_type("cublas{}gemmStridedBatched", gemm_strided),
    **for_each_type("cublas{}gemv_v2", gemv),
    **for_each_type("cublas{}geam", geam),
    **for_each_type("cublas{}trsm_v2", trsm),
    **for_each_type("cublas{}trsmBatched", trsm_batched),
    **for_each_type("cublas{}getrfBatched", getrf_batched),
    **for_each_type("cublas{}getriBatched", getri_batched),
    **for_each_type("cublas{}getrsBatched", getrs_batched),
}
