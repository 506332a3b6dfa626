import numpy as np
import pytest
import sympy
from support import assert_close, lapack_types

import xinv
from xinv.testing import gallery, inverse_ratio, solve_ratio

SIZES = [(1, "float64"), (3, "float64"), (3, "complex64"), (8, "float32"), (13, "complex128"), (37, "float64")]


@pytest.mark.parametrize(("n", "dtype"), SIZES)
def test_solve_is_backward_stable(xp, n, dtype):
    a = lapack_types(n, dtype)
    # Consistent sides have small solutions, which a product with the inverse would miss.
    b = a @ gallery.random((n, 2), batch=len(a), dtype=dtype)
    x = xp.run(xinv.solve, a, b)
    assert x.dtype == dtype and solve_ratio(a, x, b).max() < 30


@pytest.mark.parametrize("n", [13, 37])
def test_solve_recovers_from_pivot_growth(xp, n):
    a, b = gallery.pivot_growth(n, batch=20).mT, gallery.random((n, 2), batch=20)
    assert solve_ratio(a, xp.run(xinv.solve, a, b), b).max() < 30


@pytest.mark.parametrize(
    ("a_batch", "b_shape"),
    [((), (3,)), ((3,), (3,)), ((), (5, 3, 1)), ((2, 1), (4, 3, 1)), ((4,), (3, 20)), ((2,), (3, 0))],
)
def test_solve_broadcasts_as_numpy_does(xp, a_batch, b_shape):
    a, b = gallery.with_condition(3, 5.0, batch=a_batch), np.random.default_rng(0).standard_normal(b_shape)
    assert_close(xp.run(xinv.solve, a, b), np.linalg.solve(a, b))


@pytest.mark.parametrize("n", [3, 13])
def test_each_right_side_has_its_own_scale(xp, n):
    a, b = gallery.with_condition(n, 5.0, batch=3), gallery.random((n, 3), batch=3)
    scales = np.array([1e-290, 0, 1e290])
    b[2, 0, 0] = np.nan
    x = xp.run(xinv.solve, a, b * scales, on_singular="nan")
    np.testing.assert_allclose(x[:2], np.linalg.solve(a, b)[:2] * scales, rtol=1e-10)
    assert np.isnan(x[2]).all()


@pytest.mark.parametrize(("n", "dtype"), SIZES)
def test_det_and_slogdet_match_lapack(xp, n, dtype):
    a = gallery.with_condition(n, 10.0, batch=30, dtype=dtype) * 2
    wide, rtol = a.astype(np.promote_types(dtype, "float64")), 200 * np.finfo(dtype).eps
    det, (sign, logarithm) = xp.run(lambda a: (xinv.det(a), xinv.slogdet(a)), a)
    np.testing.assert_allclose(det, np.linalg.det(wide), rtol=rtol)
    np.testing.assert_allclose(sign * np.exp(logarithm), np.linalg.det(wide), rtol=rtol)
    assert det.dtype == sign.dtype == dtype and logarithm.dtype == np.finfo(dtype).dtype


def test_det_against_exact_arithmetic(xp):
    a = np.random.default_rng(0).integers(-9, 10, (12, 3, 3))
    assert_close(xp.run(xinv.det, a * 1.0), [float(sympy.Matrix(m).det()) for m in a], 1e-15)


def test_cancellation_in_det(xp):
    a = np.where(np.eye(3), 41932.215, 41927.867).astype("float32")
    np.testing.assert_allclose(xp.run(xinv.det, a), 2.378e6, rtol=2e-3)


@pytest.mark.parametrize("n", [4, 38])
def test_det_at_the_extremes(xp, n):
    graded = np.diag(np.repeat([1e200, 1e-200], n // 2))
    triangle = np.triu(gallery.random(n)) * np.where(np.eye(n), 1e-3, 1)
    a = np.stack([graded, triangle, triangle.T, 1e200 * np.eye(n), np.ones((n, n)), np.where(np.eye(n), np.inf, 0)])
    det, (sign, logarithm) = xp.run(lambda a: (xinv.det(a), xinv.slogdet(a)), a)
    product = triangle.diagonal().prod()
    np.testing.assert_allclose(det, [1, product, product, np.inf, 0, np.nan], rtol=1e-13)
    np.testing.assert_allclose(sign[3:], [1, 0, np.nan])
    np.testing.assert_allclose(logarithm[3:], [n * np.log(1e200), -np.inf, np.nan], rtol=1e-14)


def test_a_complex_determinant_overflows_to_infinity(xp):
    det = xp.run(xinv.det, np.complex64([np.diag([size, size, size * (1 - 2j)]) for size in (1e12, 1e13, 1e37)]))
    np.testing.assert_allclose([det.real, det.imag], [[1e36, np.inf, np.inf], [-2e36, -np.inf, -np.inf]], rtol=1e-6)


@pytest.mark.parametrize(("n", "dtype"), [(3, "complex128"), (5, "float64"), (20, "float64")])
def test_inverse_factors(xp, n, dtype):
    a = gallery.with_condition(n, 1e4, batch=9, dtype=dtype) * np.geomspace(1, 1e3, n)
    a[4] = 1
    upper, lower, perm, ok = xp.run(xinv.inverse_factors, a)
    assert np.flatnonzero(~ok).tolist() == [4] and np.isnan(upper[4]).all() and np.isnan(lower[4]).all()
    upper, lower, perm = upper[ok], lower[ok], perm[ok]
    assert (np.tril(upper) == np.eye(n)).all() and (np.triu(lower, 1) == 0).all()
    assert inverse_ratio(np.take_along_axis(a[ok], perm[:, None, :], -1), upper @ lower).max() < 30
