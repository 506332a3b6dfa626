"""The accuracy promise, rcond, and scaling."""

import numpy as np
import pytest
import scipy.linalg
from support import DTYPES, LARGE_REAL, METHODS, SMALL_REAL, assert_close, lapack_types, real_matrix

import xinv
from xinv.testing import gallery, inverse_ratio, solve_ratio


@pytest.mark.parametrize("method", METHODS)
def test_examples_with_known_inverses(xp, method):
    janki = [[1, 0, 0, 1], [2, -1, -2, 0], [-1, 0, 1, 0], [-2, 1, 0, -1]]
    inverse = [[-1, -1, -2, -1], [0, -1, -2, 0], [-1, -1, -1, -1], [2, 1, 2, 1]]
    zero_diagonal = np.eye(4)[[1, 0, 3, 2]]
    assert_close(xp.run(xinv.inv, np.array([janki, zero_diagonal]), method=method), [inverse, zero_diagonal], 1e-15)
    swap = np.array([[0.0, 1], [1, 0]])
    assert (xp.run(xinv.inv, swap, method=method) == swap).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 3, 5, 8, 13, 40])
def test_lapack_matrix_types(xp, n, dtype):
    a = lapack_types(n, dtype)
    hardest = gallery.with_condition(n, 0.1 / float(np.finfo(dtype).eps), batch=20, dtype=dtype)
    x, rcond, ok = xp.run(xinv.inv_ex, np.concatenate([a, hardest]))
    assert x.dtype == dtype and rcond.dtype == np.finfo(dtype).dtype and ok.dtype == bool
    assert ok[: len(a)].all()
    # In the 1-norm, the hardest lie around the threshold once n is large.
    assert ok[len(a) :].all() if n <= 3 else (ok == (rcond > np.finfo(dtype).eps)).all()
    assert inverse_ratio(np.concatenate([a, hardest]), x)[ok].max() < 30


@pytest.mark.parametrize(("n", "dtype"), [(3, "complex64"), (4, "float64"), (11, "float64")])
@pytest.mark.parametrize("method", METHODS[1:])
def test_other_methods_keep_the_promise_or_say_so(xp, method, n, dtype):
    a = lapack_types(n, dtype)
    x, _, ok = xp.run(xinv.inv_ex, a, method=method)
    assert ok.any() if method == "faddeev" else ok.all()
    assert inverse_ratio(a, x)[ok].max() < 30
    assert np.isnan(x[~ok]).all()


@pytest.mark.parametrize("n", [3, 13])
def test_rcond_of_a_matrix_that_needs_no_balancing(xp, n):
    a = np.random.default_rng(0).uniform(1, 2, (50, n, n)) * np.sign(gallery.random(n, batch=50))
    np.testing.assert_allclose(xp.run(xinv.inv_ex, a).rcond, 1 / np.linalg.cond(a, 1), rtol=1e-9)


@pytest.mark.parametrize("n", [3, 8, 32])
def test_mixed_units(xp, n):
    rng = np.random.default_rng(n)
    mild = 4 * np.eye(n) + gallery.random(n, batch=200).clip(-1, 1) * (abs(np.subtract.outer(range(n), range(n))) <= 1)
    d = 10 ** rng.uniform(-8, 8, (200, n, 1))
    x, _, ok = xp.run(xinv.inv_ex, d * mild * d.mT)
    assert ok.all()
    assert_close(d * x * d.mT, np.linalg.inv(mild), 1e-12)


def test_the_ends_of_the_exponent_range(xp):
    a = np.array([np.diag([1e-200, 1e200]), [[1e300, 1e300], [1e-300, 2e-300]], [[1e300, 1e-300], [1e300, 2e-300]]])
    expected = [np.diag([1e200, 1e-200]), [[2e-300, -1e300], [-1e-300, 1e300]], [[2e-300, -1e-300], [-1e300, 1e300]]]
    np.testing.assert_allclose(xp.run(xinv.inv, a), expected, rtol=1e-14)
    scales = np.array([1e103, 1e300, 1e-300])
    x = xp.run(xinv.inv, scales[:, None, None] * (np.eye(3) + 0.1))
    np.testing.assert_allclose(x[:, 0, 0], 12 / 13 / scales, rtol=1e-14)


@pytest.mark.parametrize("n", [3, 13])
def test_results_near_underflow_are_right_or_refused(xp, n):
    a = (
        gallery.with_condition(n, 3.0, batch=60, dtype="float32")
        * np.geomspace(1e30, 3e38, 60, dtype="f")[:, None, None]
    )
    x, _, ok = xp.run(xinv.inv_ex, a)
    assert ok[:5].all() and inverse_ratio(a, x)[ok].max() < 30


@pytest.mark.parametrize("n", [8, 13, 24, 40])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pivot_growth_costs_neither_accuracy_nor_a_member(xp, n, dtype):
    growing = gallery.pivot_growth(n, batch=100, dtype=dtype)
    a = np.concatenate([growing, growing.mT])
    x, _, ok = xp.run(xinv.inv_ex, a)
    assert ok.all() and inverse_ratio(a, x).max() < 30


def graded_or_kernel(n, dtype):
    s, decades = np.linspace(0, 1, n), 10 if dtype == "float64" else 4
    kernel = np.exp(-((s[:, None] - s) ** 2) / 0.08) + 10.0 ** (2 - decades) * np.eye(n)
    return np.array([*gallery.with_condition(n, 10.0**decades, batch=3, seed=n), kernel], dtype)


def assert_multiplies_as_well_as_lapack(a, inverse):
    x = gallery.random((a.shape[-1], 50))
    gesv = scipy.linalg.get_lapack_funcs("gesv", [a])  # as NumPy inverts, but in the dtype's own precision
    theirs = np.array([gesv(member, np.eye(len(member), dtype=a.dtype))[2] for member in a])
    ours, theirs = (np.linalg.norm(each @ (a @ x) - x, axis=(1, 2)) for each in (inverse, theirs))
    assert (ours < 10 * np.maximum(theirs, theirs.mean() * (np.arange(len(a)) < 3))).all()


def test_a_product_with_the_inverse_is_as_good_as_with_lapacks(xp):
    a = graded_or_kernel(200, "float64")
    assert_multiplies_as_well_as_lapack(a, xp.run(xinv.inv, a))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_that_product_at_all_orders(dtype):
    for n in 5, 8, 16, 24, 25, 32, 33, 50, 100, 257, 512:
        a = graded_or_kernel(n, dtype)
        assert_multiplies_as_well_as_lapack(a, xinv.inv(a))


def test_single_precision_kernels_come_near_an_inverse_in_double():
    for n in 12, 24, 50, 100, 200:
        s, x = np.linspace(0, 1, n), gallery.random((n, 50), dtype="float32")
        a = np.float32(np.exp(-((s[:, None] - s) ** 2) / 0.08) + 0.001 * np.eye(n))
        ours, rounded = xinv.inv(a), np.float32(np.linalg.inv(a.astype(float)))
        assert np.linalg.norm(ours @ (a @ x) - x) < 10 * np.linalg.norm(rounded @ (a @ x) - x)


def test_growth_in_another_method_is_caught_by_the_residual_and_waived_by_rtol_zero():
    a = gallery.pivot_growth(40).T
    assert not xinv.inv_ex(a, method="splitting").ok
    kept = xinv.inv_ex(a, method="splitting", rtol=0)
    assert kept.ok and inverse_ratio(a, kept.inverse) > 30


def test_large_entries_in_the_factors_alone_are_no_failure(xp):
    a = np.eye(13) - np.triu(np.ones((13, 13)), 1)
    assert_close(xp.run(xinv.inv, a), np.linalg.inv(a), 0)


@pytest.mark.parametrize("name", SMALL_REAL)
def test_real_matrices(xp, name):
    a = real_matrix(name).toarray()
    x, _, ok = xp.run(xinv.inv_ex, a)
    assert ok and inverse_ratio(a, x) < 30


@pytest.mark.parametrize("name", LARGE_REAL)
def test_large_real_matrices(name):
    a = real_matrix(name).toarray()
    b = gallery.random((len(a), 3))
    assert inverse_ratio(a, xinv.inv(a)) < 30
    assert solve_ratio(a, xinv.solve(a, b), b) < 30
    assert_close(np.array(xinv.slogdet(a)), np.linalg.slogdet(a), 1e-9)


def test_the_vendor_route_gives_the_same_status(xp):
    a = gallery.with_condition(6, 100.0, batch=4)
    a[1], a[2, :, 0] = 0, np.nan
    expected = xp.run(xinv.inv_ex, a)
    with xinv.config(engine="vendor"):
        assert xinv.explain(xp.asarray(a)).engine == "vendor"
        x, rcond, ok = xinv.testing.to_numpy(xinv.inv_ex(xp.asarray(a)))
        solution = xinv.testing.to_numpy(xinv.solve(xp.asarray(a), xp.asarray(a), on_singular="nan"))
        det = xinv.testing.to_numpy(xinv.det(xp.asarray(a)))
    assert ok.tolist() == [True, False, False, True]
    assert_close(x[ok], np.linalg.inv(a[ok]))
    assert_close(rcond, expected.rcond)
    assert_close(solution[ok], [np.eye(6)] * 2)
    assert np.isnan(solution[~ok]).all() and det[1] == 0 and np.isnan(det[2])
    assert_close(det[ok], np.linalg.det(a[ok]))
