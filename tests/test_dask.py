import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from function_table import FUNCTIONS, as_tuple
from support import assert_close

import xinv
from xinv._kernels.cpu.runtime.kernel import Kernel
from xinv.testing import gallery

A = gallery.with_condition(3, 10.0, batch=(12, 2))


def test_lazy_and_one_kernel_call_for_each_chunk(monkeypatch):
    calls, call = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *args: calls.append(1) or call(*args))
    result = xinv.inv_ex(da.from_array(A, chunks=(4, 2, 3, 3)))
    xinv.inv(da.zeros((2, 3, 3)))
    assert not calls and all(isinstance(field, da.Array) for field in result)
    computed = dask.compute(*result, scheduler="synchronous")
    assert len(calls) == 3
    for lazy, actual, expected in zip(result, computed, xinv.inv_ex(A), strict=True):
        np.testing.assert_array_equal(actual, expected, strict=True)
        assert (lazy.shape, lazy.dtype) == (expected.shape, expected.dtype)


@pytest.mark.parametrize(
    "a", [A, A[0, 0], A.astype("float16"), np.zeros((0, 3, 3))], ids=lambda a: f"{a.shape}{a.dtype}"
)
@pytest.mark.parametrize(
    "function",
    [xinv.det, xinv.pinv, xinv.charpoly, lambda a: xinv.solve(a, [1, 2, 3]), lambda a: xinv.inv(a, rtol=0),
     lambda a: xinv.replace_row(a, 1, a[..., 0]).inverse, lambda a: xinv.eigenvectors(a, [1.0]).ok,
     lambda a: xinv.pinv(a, hermitian=True), xinv.sparse.analyze(A).inv_diagonal],
)  # fmt: skip
def test_chunked_matrix_axes_are_merged(function, a):
    np.testing.assert_allclose(
        function(da.from_array(a, chunks=2)).compute(), function(a), rtol=2e-3 if a.itemsize == 2 else 0
    )


def test_operands_with_different_chunks():
    b = gallery.random((3, 4), batch=(12, 1))
    assert_close(xinv.solve(da.from_array(A, chunks=5), da.from_array(b, chunks=3)).compute(), np.linalg.solve(A, b))


def test_raising_computes():
    a = A.copy()
    a[7, 1] = 0
    with pytest.raises(xinv.SingularMatrixError) as caught:
        xinv.inv(da.from_array(a, chunks=4), on_singular="raise")
    assert caught.value.indices == [(7, 1)]


def after_a_mask(a, kept):
    return da.from_array(a, chunks=(2, -1, -1))[da.from_array(np.array(kept), chunks=2)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_batch_of_unknown_length(name):
    """Its chunks turn out to hold two members, none and one."""
    a, kept = np.eye(3) + 0.2 * gallery.random(3, batch=6), [True, True, False, False, False, True]
    found = dask.compute(*as_tuple(FUNCTIONS[name](after_a_mask(a, kept))))
    for actual, expected in zip(found, as_tuple(FUNCTIONS[name](a[kept])), strict=True):
        assert_close(actual, expected)


def test_an_update_without_columns_on_a_batch_of_unknown_length():
    a = after_a_mask(A[:3, 0], [True, False, True])
    assert_close(xinv.update(a, a[..., :0], a[..., :0, :]).inverse.compute(), A[:3:2, 0])


def test_unknown_lengths_that_cannot_work():
    a = A[0, :2]
    with pytest.raises(ValueError, match="must match"):
        xinv.solve(after_a_mask(a, [True, True]), after_a_mask(a, [True, False])).compute()
    with pytest.raises(ValueError, match="must match"):
        xinv.solve(after_a_mask(a, [True, True]), after_a_mask(A[:4, 0], [True] * 4))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        xinv.pinv(after_a_mask(a, [True, True])[..., 0])


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_two_worker_processes():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        a = da.from_array(A, chunks=(2, 2, 3, 3))
        x, group = dask.compute(xinv.inv(a), xinv.ginv(a, kind="group").inverse)
    assert_close(x, np.linalg.inv(A))
    assert_close(group, np.linalg.inv(A))


@pytest.mark.parametrize("mode", ["forbidden", "allowed", "parallelized"])
def test_xarray(mode):
    a = xr.DataArray(A, dims=("time", "place", "i", "j"))
    a = a if mode == "forbidden" else a.chunk(time=5)
    x = xr.apply_ufunc(
        xinv.inv, a, input_core_dims=[["i", "j"]], output_core_dims=[["j", "i"]], dask=mode, output_dtypes=[float]
    )
    assert_close(x.values, np.linalg.inv(A))
