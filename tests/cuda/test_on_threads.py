"""The CUDA kernels, run on CPU threads."""

import numpy as np
import pytest
from support import assert_close, assert_same_rcond, lapack_types, singular_integers

from bench.cuda_resources import OPERATIONS
from xinv._api.crossovers import CROSSOVERS, for_dtype
from xinv._api.routing import run as run_on
from xinv._api.settings import Settings
from xinv._backends.numpy import NUMPY
from xinv._methods.operations import INV, LSTSQ, LSTSQ_BY_COLUMNS, SLOGDET, SOLVE
from xinv.testing import gallery, inverse_ratio, solve_ratio


def portable(operation, *operands):
    return run_on(NUMPY, operation, operands, operands[0].dtype.name, Settings(engine="portable"))


@pytest.mark.parametrize(
    ("n", "dtype"),
    [(1, "float64"), (2, "complex64"), (3, "float32"), (4, "float64"), (7, "complex128"), (8, "float64"),
     (11, "complex64"), (16, "float32"), (21, "float64"), (32, "float32")],
)  # fmt: skip
def test_accuracy_and_status(run, n, dtype):
    good = lapack_types(n, dtype, count=1 if n > 8 else 4)
    broken = np.stack([np.zeros((n, n)), np.where(np.eye(n), np.inf, 1), np.where(np.eye(n)[::-1], np.nan, 1)])
    a = np.concatenate([good, broken, singular_integers(n, 2 if n > 8 else 150)]).astype(dtype)
    x, rcond, ok = run(INV, a)
    assert ok[: len(good)].all() and not ok[len(good) :].any()
    assert inverse_ratio(a, x)[ok].max() < 30 and np.isnan(x[~ok]).all()
    assert_same_rcond(rcond[ok], portable(INV, good)[1], n)


@pytest.mark.parametrize(("n", "dtype"), [(4, "float64"), (16, "float32")])
def test_growth_scaling_and_rtol(run, n, dtype):
    info, growing = np.finfo(dtype), gallery.pivot_growth(n, batch=4, dtype=dtype).mT
    mild = gallery.with_condition(n, 2.0, dtype=dtype)
    units = np.diag(np.geomspace(info.max**-0.9, info.max**0.9, n))
    a = np.array(
        [*growing, np.eye(n) - np.triu(np.ones((n, n)), 1), mild * (info.max / 2), mild * (info.tiny / 16), units],
        dtype,
    )
    x, _, ok = run(INV, a)
    assert ok.tolist() == portable(INV, a)[2].tolist() and ok[-4:].tolist() == [True, True, False, True]
    assert inverse_ratio(a, x)[ok].max() < 30
    assert run(INV, a, np.zeros((), dtype))[2].tolist() == [True] * 6 + [False, True]
    assert run(INV, mild, np.array([0, 1], dtype))[2].tolist() == [True, False]


@pytest.mark.parametrize(("n", "dtype"), [(4, "float32"), (16, "float32"), (70, "float32"), (8, "complex128")])
def test_the_second_look(run, n, dtype):
    """After the kernel for threads, that for warps, and array code."""
    growing = gallery.pivot_growth(n, dtype=dtype)
    chain = np.eye(n) + np.finfo(dtype).eps ** (-1.3 / (n - 1)) * 2 * np.eye(n, k=1)
    a = np.array([chain, growing, growing.T, singular_integers(n, 1)[0], np.zeros((n, n)), chain.T], dtype)
    good, b = np.array([True, True, True, False, False, True]), gallery.random((n, 2), dtype=dtype)
    x, rcond, ok = run(INV, a)
    assert (ok == good).all() and inverse_ratio(a, x)[ok].max() < 30 and rcond[0] > 0.01
    if dtype == "float32":
        x, _, ok = run(SOLVE, a, b)
        assert (ok == good).all() and solve_ratio(a, x, b)[ok].max() < 30
        sign, logarithm = run(SLOGDET, a)
        assert_close(logarithm[ok], np.linalg.slogdet(a[ok].astype(float))[1], 1e-5)
        assert (sign[ok] == 1).all()


@pytest.mark.parametrize(
    ("n", "dtype", "counts"), [(4, "float64", (1, 127, 128, 129, 257)), (11, "complex64", (1, 7, 8, 9))]
)
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_ragged_tails(run, n, dtype, counts, sanitizer):
    a = gallery.with_condition(n, 10.0, batch=counts[-1], dtype=dtype)
    whole = run(INV, a, sanitizer=sanitizer)[0]
    assert inverse_ratio(a, whole).max() < 30
    for count in counts[:-1]:
        assert (run(INV, a[-count:], sanitizer=sanitizer)[0] == whole[-count:]).all()


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize(("n", "dtype", "sanitizer"), [(3, "float32", "address"), (2, "complex128", "thread")])
def test_every_operation_matches_the_portable_engine(run, name, n, dtype, sanitizer):
    operation, real = OPERATIONS[name], np.finfo(dtype).dtype
    n = min(n, for_dtype(CROSSOVERS[operation].thread, dtype))
    a = gallery.with_condition(n, 3.0, batch=131, dtype=dtype)
    a = a @ a.conj().mT if name.endswith(("pos", "lower", "upper", "cholesky", "grow")) else a
    a[5], a[6] = 1, np.nan
    given = {"nk": a[..., :1] / 8, "kn": a[..., :1, :] / 8, "n": a[..., 0] + a[..., 0, :] / 8, "": a[..., 0, 0]}
    operands = [a] + [
        given[field.axes]
        if field.kind == "value"
        else np.array(0 if name.startswith(("replace", "shrink")) else 1e-5, real)
        for field in operation.operands[1:]
    ]
    if name == "grow":
        operands[3] = operands[3] + 3
    if "replace" in name:
        operands[0] = np.linalg.pinv(np.nan_to_num(a if "column" in name else a.mT))
    if name == "pinv" or name.startswith("ginv"):
        operands[-1] = np.where(np.arange(131) == 5, 1, n).astype(real)  # the rank
    if name == "eigenvectors":
        operands = [np.triu(a), a[..., 0, 0]]
    for actual, expected in zip(
        run(operation, *operands, sanitizer=sanitizer), portable(operation, *operands), strict=True
    ):
        if name == "triangles":  # it leaves the verdict on singular members to its callers
            actual, expected = actual[7:], expected[7:]
        if name == "svd":  # its input must be finite, and its vectors have no fixed sign
            actual, expected = abs(actual[7:]), abs(expected[7:])
        np.testing.assert_allclose(actual, expected, rtol=0, atol=np.finfo(dtype).eps ** 0.5, strict=True)


@pytest.mark.parametrize(("operation", "shape"), [(LSTSQ, (7, 3)), (LSTSQ_BY_COLUMNS, (2, 4))], ids=repr)
def test_the_second_look_of_least_squares(run, operation, shape):
    ranks = np.arange(9) % (min(shape) + 1)
    a, b = gallery.with_rank(shape, ranks), gallery.random((shape[0], 2), batch=9)
    x, _, rank, ok = run(operation, a, b)
    assert ok.all() and (rank == ranks).all()
    assert_close(x, np.linalg.pinv(a, rtol=1e-10) @ b)


def test_strided_broadcast_and_integer_operands(run):
    a, b = gallery.with_condition(3, 3.0, batch=(2, 1)).mT, np.arange(30).reshape(5, 3, 2)[..., ::2]
    assert_close(run(SOLVE, a, b)[0], np.linalg.solve(a, b))
    assert_close(run(SOLVE, a[0, 0], b)[0], np.linalg.solve(a[0, 0], b))


@pytest.mark.parametrize("which", range(3))
def test_a_missing_barrier_is_caught(run, which):
    def remove(text):
        parts = text.split("__syncthreads();")
        return "__syncthreads();".join(parts[: which + 1]) + "__syncthreads();".join(parts[which + 1 :])

    a = gallery.with_condition(2, 3.0, batch=128)
    with pytest.raises(RuntimeError, match="data race"):
        run(SOLVE, a, a[..., :1], sanitizer="thread", edit=remove)


def test_a_missing_bound_is_caught(run):
    with pytest.raises(RuntimeError, match="heap-buffer-overflow"):
        run(INV, gallery.random(2, batch=100), edit=lambda text: text.replace("if (i < members * 4)", ""))
