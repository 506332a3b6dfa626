"""The routines of cuSOLVER that CuPy's linear algebra reaches. They ask for next to no workspace."""

import inspect

import numpy as np

from simulated_gpu import native
from simulated_gpu.errors import Code, check
from simulated_gpu.libraries import factors, vendor
from simulated_gpu.libraries.vendor import DATA_TYPES, entry, for_each_type, later

_WORKSPACE = 16


@later
def getrf(call, m: int, n: int, a, lda: int, work, pivots, info):
    call.integers(info)[0] = factors.lu(call, call.matrix(a, m, n, lda), call.integers(pivots, min(m, n)))


@later
def getrs(call, op: int, n: int, columns: int, a, lda: int, pivots, b, ldb: int, info):
    factors.solve_lu(call, op, call.matrix(a, n, n, lda), call.integers(pivots, n), call.matrix(b, n, columns, ldb))
    call.integers(info)[0] = 0


@later
def potrf(call, fill: int, n: int, a, lda: int, work, work_size, info):
    call.integers(info)[0] = factors.cholesky(call, fill, call.matrix(a, n, n, lda))


@later
def potrf_batched(call, fill: int, n: int, a, lda: int, info, count: int):
    call.integers(info, count)[:] = [factors.cholesky(call, fill, x) for x in call.matrices(a, n, n, lda, count)]


@later
def potrs(call, fill: int, n: int, columns: int, a, lda: int, b, ldb: int, info):
    factors.solve_cholesky(call, fill, call.matrix(a, n, n, lda), call.matrix(b, n, columns, ldb))
    call.integers(info)[0] = 0


@later
def potrs_batched(call, fill: int, n: int, columns: int, a, lda: int, b, ldb: int, info, count: int):
    check(columns == 1, Code.NOT_SUPPORTED, "cuSOLVER takes only one right-hand side here")
    for pair in zip(call.matrices(a, n, n, lda, count), call.matrices(b, n, 1, ldb, count), strict=True):
        factors.solve_cholesky(call, fill, *pair)
    call.integers(info)[0] = 0


@later
def geqrf(call, m: int, n: int, a, lda: int, tau, work, work_size, info):
    a = call.matrix(a, m, n, lda)
    a[...], call.vector(tau, min(m, n))[:], _, call.integers(info)[0] = call.lapack("geqrf")(a)


@later
def orgqr(call, m: int, n: int, k: int, a, lda: int, tau, work, work_size, info):
    a = call.matrix(a, m, n, lda)
    a[...], _, call.integers(info)[0] = call.lapack("orgqr")(a, call.vector(tau, k))


@later
def gesvd(call, job_u, job_vh, m: int, n: int, a, lda: int, s, u, ldu: int, vh, ldvh: int, work, size, real_work, info):
    job_u, job_vh = chr(job_u & 255), chr(job_vh & 255)
    check(m >= n, Code.NOT_SUPPORTED, "cuSOLVER takes no wide matrix here")
    u, ldu = (a, lda) if job_u == "O" else (u, ldu)
    vh, ldvh = (a, lda) if job_vh == "O" else (vh, ldvh)
    left, values, right, call.integers(info)[0] = factors.svd(call.matrix(a, m, n, lda), job_u == "A")
    call.vector(s, n, call.real_dtype)[:] = values
    if job_u != "N":
        call.matrix(u, m, m if job_u == "A" else n, ldu)[...] = left
    if job_vh != "N":
        call.matrix(vh, n, n, ldvh)[...] = right


@later
def gesvdj_batched(
    call, with_vectors: int, m: int, n: int, a, lda: int, s, u, ldu: int, v, ldv: int,
    work, work_size, info, options, count: int,
):  # fmt: skip
    check(max(m, n) <= 32, Code.NOT_SUPPORTED, "cuSOLVER takes at most 32 rows and columns here")
    values, info = call.rows(s, count, min(m, n), call.real_dtype), call.integers(info, count)
    for number, x in enumerate(call.stack(a, m, n, lda, lda * n, count)):
        left, values[number], right, info[number] = factors.svd(x, True)
        if with_vectors:
            call.stack(u, m, m, ldu, ldu * m, count)[number] = left
            call.stack(v, n, n, ldv, ldv * n, count)[number] = np.conj(right).T


@later
def syevd(
    call, options, with_vectors: int, fill: int, n, type_a: int, a, lda, type_w: int, w,
    compute, work, work_size, host_work, host_work_size, info,
):  # fmt: skip
    a, w = call.matrix(a, n, n, lda, DATA_TYPES[type_a]), call.vector(w, n, DATA_TYPES[type_w])
    call.integers(info)[0] = factors.eigh(fill, a, w, with_vectors)


@later
def syevj_batched(call, with_vectors: int, fill: int, n: int, a, lda: int, w, work, size, info, options, count: int):
    members = zip(call.stack(a, n, n, lda, lda * n, count), call.rows(w, count, n, call.real_dtype), strict=True)
    call.integers(info, count)[:] = [factors.eigh(fill, *member, with_vectors) for member in members]


def _buffer_size(*positions, store=native.store_int):
    """`positions` are those of the arguments that point to the answers."""

    def answer(*arguments):
        for position in positions:
            store(arguments[position], _WORKSPACE)

    names = [inspect.Parameter(f"x{k}", inspect.Parameter.POSITIONAL_ONLY) for k in range(max(positions) + 1)]
    answer.__signature__ = inspect.Signature(names)
    return answer


def _with_workspace(name, routine, position, letters="SDCZ"):
    entries = for_each_type("cusolverDn{}" + name, routine, letters)
    return entries | {f"{name}_bufferSize": _buffer_size(position) for name in entries}


ENTRIES = {
    "cusolverDnCreate": vendor.create,
    "cusolverDnDestroy": vendor.destroy,
    "cusolverGetProperty": lambda part, value: native.store_int(value, 0 if part & 3 else 12),
    "cusolverDnSetStream": vendor.setter("stream", None),
    "cusolverDnGetStream": vendor.getter("stream", native.store),
    **{f"cusolverDnCreate{name}": vendor.create for name in ("Params", "GesvdjInfo", "SyevjInfo")},
    **{f"cusolverDnDestroy{name}": vendor.destroy for name in ("Params", "GesvdjInfo", "SyevjInfo")},
    **_with_workspace("getrf", getrf, 5),
    **_with_workspace("potrf", potrf, 5),
    **_with_workspace("geqrf", geqrf, 5),
    **_with_workspace("orgqr", orgqr, 7, "SD"),
    **_with_workspace("ungqr", orgqr, 7, "CZ"),
    **_with_workspace("gesvd", gesvd, 3),
    **_with_workspace("gesvdjBatched", gesvdj_batched, 11),
    **_with_workspace("syevjBatched", syevj_batched, 7, "SD"),
    **_with_workspace("heevjBatched", syevj_batched, 7, "CZ"),
    **for_each_type("cusolverDn{}getrs", getrs),
    **for_each_type("cusolverDn{}potrfBatched", potrf_batched),
    **for_each_type("cusolverDn{}potrs", potrs),
    **for_each_type("cusolverDn{}potrsBatched", potrs_batched),
    "cusolverDnXsyevd": entry("cusolverDnXsyevd", syevd),
    "cusolverDnXsyevd_bufferSize": _buffer_size(11, 12, store=native.store),
}
