"""Every operation compiled with its loops, in both layouts, against the array code that it comes from."""

import numpy as np
import pytest
from support import DTYPES, assert_close

import xinv
from xinv._api.crossovers import CROSSOVERS, choose_cpu_kernel
from xinv._api.routing import run
from xinv._api.settings import Settings
from xinv._backends.numpy import NUMPY
from xinv._kernels.cpu import target
from xinv._kernels.cpu.build import Family, build
from xinv._kernels.cpu.rolled import kernel
from xinv._kernels.signature import Signature
from xinv._methods import operations as ops
from xinv.testing import gallery, penrose_residuals, solve_ratio

# The factors of an SVD are not unique, so that one is compared through the generalized inverses.
ROLLED = [x for x, limits in CROSSOVERS.items() if "rolled" in limits.loops and x is not ops.SVD]


def operands_for(operation, n, dtype):
    """Members that take different branches: general, of whole numbers, singular, and not finite."""
    a = gallery.with_condition(n, 3.0, batch=11, dtype=dtype) * 2
    a[2], a[7, 0], a[7, :, 0], a[9, -1, 0] = np.eye(n) + np.eye(n, k=1), 0, 0, np.nan
    if operation is ops.UPDATE:
        return a, a[..., :3] / 8, a[..., :3, :] / 8
    if operation in (ops.REPLACE_COLUMN, ops.REPLACE_ROW):
        return a, np.arange(-5.0, 6), gallery.random((11, n), dtype=dtype)
    if operation is ops.EIGENVECTOR:
        return np.triu(a), a[..., 2, 2]
    if operation is ops.PIVOT_PLACES:
        return (gallery.random(n, batch=11, dtype=dtype),)
    if operation is ops.TRIANGLES:
        return (a[:7],)
    if operation is ops.FADDEEV_AT_RANK:
        return a, np.arange(11.0) % 5 + 1
    return (a, np.full(11, 1e-9)) if operation is ops.FULL_RANK else (a,)


@pytest.mark.parametrize("along_rows", [False, True], ids=["lanes", "rows"])
@pytest.mark.parametrize("operation", ROLLED, ids=lambda x: x.name)
def test_every_operation_matches_the_portable_engine(operation, along_rows):
    # Each operation meets both dtypes, and each dtype both layouts.
    n, dtype = (11, "complex128") if (ROLLED.index(operation) + along_rows) % 2 else (10, "float64")
    operands = [np.ascontiguousarray(x) for x in operands_for(operation, n, dtype)]
    signature = Signature(operation, tuple(x.shape[1:] for x in operands), dtype)
    family, count = Family("rolled", along_rows), len(operands[0])
    compiled = build(signature, lambda x: family if x == signature else choose_cpu_kernel(x), target.host())
    results = [np.empty((count, *b.shape), b.dtype) for b in signature.results]
    compiled([*operands, *results], count, 1)
    for actual, expected in zip(results, run(NUMPY, operation, operands, dtype, Settings("portable")), strict=True):
        assert (np.isnan(actual) == np.isnan(expected)).all()
        defined = np.isfinite(operands[0]).all(axis=(1, 2)) | (actual.ndim == 1)  # NaN has no pivots
        for member, wanted in zip(*(np.nan_to_num(x[defined] * 1.0) for x in (actual, expected)), strict=True):
            np.testing.assert_allclose(member, wanted, rtol=0, atol=1e-9 * max(abs(wanted).max(), 1))


def test_one_compilation_serves_many_orders(monkeypatch):
    loads, load = [], kernel.load
    monkeypatch.setattr(kernel, "load", lambda *args, **options: loads.append(1) or load(*args, **options))
    for n in range(12, 41):
        a = gallery.with_condition(n, 2.0, batch=2)
        assert_close(xinv.charpoly(a) @ 1.5 ** np.arange(n, -1, -1), np.linalg.det(1.5 * np.eye(n) - a))
    assert len(loads) <= 2


@pytest.mark.parametrize("dtype", DTYPES)
def test_no_operation_is_left_without_a_kernel(dtype):
    """Those that need singular values are the exception, from the order at which LAPACK's are faster."""
    for operation, limits in CROSSOVERS.items():
        for n in [*range(1, 41), 64, 384] if limits.rows else range(1, 21):
            shapes = tuple((n,) * len(field.axes) for field in operation.operands)
            assert choose_cpu_kernel(Signature(operation, shapes, dtype))


@pytest.mark.parametrize(("shape", "dtype"), [((1, 30), "float32"), ((200, 3), "float64"), ((2, 9), "complex64")])
def test_thin_matrices_have_kernels(shape, dtype):
    assert choose_cpu_kernel(Signature(ops.PINV, (shape,), dtype))
    ranks = np.arange(13) % (min(shape) + 1)
    a = gallery.with_rank(shape, ranks, dtype=dtype)
    x, rank, ok = xinv.ginv(a)
    assert ok.all() and (rank == ranks).all() and penrose_residuals(a, x).max() < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize(("n", "dtype"), [(1, "float64"), (2, "float32"), (3, "complex64")])
def test_tiny_matrices_with_many_columns(n, dtype):
    a, b = gallery.with_condition(n, 2.0, batch=13, dtype=dtype), gallery.random((n, 10), batch=13, dtype=dtype) / 16
    assert solve_ratio(a, xinv.solve(a, b), b).max() < 30
    assert_close(xinv.update(np.linalg.inv(a), b, b.mT).inverse, np.linalg.inv(a + b @ b.mT), 100 * np.finfo(dtype).eps)
