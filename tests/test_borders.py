"""``grow`` and ``shrink``."""

import numpy as np
import pytest
from support import assert_close, exact_inverse

import xinv
from xinv.testing import gallery


def grown(x, a):
    return xinv.grow(x, a[..., :-1, -1], a[..., -1, :-1], a[..., -1, -1])


def without(a, i):
    return np.delete(np.delete(a, i, -1), i, -2)


@pytest.mark.parametrize(("n", "dtype"), [(1, "float64"), (2, "float32"), (4, "complex128"), (13, "float64")])
def test_against_lapack(xp, n, dtype):
    a, tolerance = (
        (np.eye(n) + gallery.random(n, batch=6, dtype=dtype) / (2 * n)).astype(dtype),
        30 * np.finfo(dtype).eps,
    )
    index = np.arange(6) % (2 * n) - n
    larger, smaller = xp.run(
        lambda x, a, y, index: (grown(x, a), xinv.shrink(y, index)),
        np.linalg.inv(a[:, :-1, :-1]),
        a,
        np.linalg.inv(a),
        index,
    )
    rest = np.stack([without(member, i) for member, i in zip(a, index, strict=True)])
    for (x, ratio, ok), old, new in (larger, a[:, :-1, :-1], a), (smaller, a, rest):
        assert ok.all() and x.dtype == ratio.dtype == dtype
        assert_close(x, np.linalg.inv(new), tolerance)
        assert_close(ratio, np.linalg.det(new) / np.linalg.det(old), tolerance)


def test_a_sliding_window_of_a_gaussian_process():
    points = np.random.default_rng(0).uniform(0, 10, 200)
    kernel, x = np.exp(-((points[:, None] - points) ** 2)) + 0.01 * np.eye(200), np.empty((0, 0))
    for stop in range(1, 201):
        start = max(stop - 61, 0)
        x = grown(x, kernel[start:stop, start:stop]).inverse
        x = xinv.shrink(x, 0).inverse if len(x) > 60 else x
    assert_close(x, np.linalg.inv(kernel[140:, 140:]), 1e-8)


@pytest.mark.parametrize("n", [3, 6, 20])
def test_what_is_ok_keeps_half_of_the_digits(n):
    """The new matrix, or the one that is left, is from mild to singular, and in mixed units."""
    rng, verdicts = np.random.default_rng(n), []
    for condition in 10.0 ** np.arange(18):
        units = 2.0 ** rng.integers(-30, 30, (2, n, 1))
        a = gallery.with_condition(n, condition, seed=len(verdicts))
        b = gallery.random(n, seed=len(verdicts))
        b[1:, 1:] = gallery.with_condition(n - 1, condition, seed=len(verdicts))
        a, b = (x * units[0] * units[1].T for x in (a, b))
        larger, smaller = grown(exact_inverse(a[:-1, :-1]), a), xinv.shrink(exact_inverse(b), 0)
        for (x, _, ok), new, scale in (
            (larger, a, units[1] * units[0].T),
            (smaller, b[1:, 1:], (units[1] * units[0].T)[1:, 1:]),
        ):
            verdicts.append(ok)
            if ok:
                assert_close(x * scale, exact_inverse(new) * scale, 1e-7)
    assert all(verdicts[:8]) and not verdicts[-2]


def test_singular_results_fail(xp):
    x = np.array([[[1.0, 0], [0, 1]], [[0, 1], [1, 0]], [[1e-17, 1], [1, 1]], [[1, 0], [0, 1]], [[np.inf, 0], [0, 1]]])
    result = xp.run(xinv.shrink, x, np.array([0, 0, 0, 2, 0]))
    assert result.ok.tolist() == [True, False, False, False, False] and np.isnan(result.inverse[1:]).all()
    result = xp.run(
        xinv.grow, np.eye(2) / 3, np.array([1.0, 2]), np.array([1.0, 1]), np.array([2, 1, 1 + 1e-12, np.nan])
    )
    assert result.ok.tolist() == [True, False, False, False] and np.isnan(result.inverse[1:]).all()


def test_rtol_of_zero_keeps_what_could_be_computed():
    arguments = np.eye(1), [1], [1], 1 + 2.0**-40
    assert not xinv.grow(*arguments).ok and xinv.grow(*arguments, rtol=0).inverse[1, 1] == 2.0**40


def test_a_number_for_the_corner_keeps_the_precision_under_jit(jax):
    x = jax.numpy.eye(2, dtype="float32")
    assert jax.jit(xinv.grow)(x, x[0], x[1], 5.0).inverse.dtype == "float32"


def test_the_smallest_orders_and_bad_input():
    x, ratio, ok = xinv.grow(np.empty((0, 0), "float32"), np.empty(0, "float32"), np.empty(0, "float32"), 4)
    assert x.tolist() == [[0.25]] and x.dtype == "float32" and ratio == 4 and ok
    x, ratio, ok = xinv.shrink([[[0.25]], [[0]], [[1]]], np.array([-1, 0, 1]))
    assert x.shape == (3, 0, 0) and ratio[0] == 0.25 and ok.tolist() == [True, False, False]
    with pytest.raises(IndexError, match="index 2"):
        xinv.shrink(np.eye(2), 2)
    with pytest.raises(np.linalg.LinAlgError, match="no row and column"):
        xinv.shrink(np.eye(0), 0)
    with pytest.raises(np.linalg.LinAlgError, match=r"row must have shape \(..., 2\)"):
        xinv.grow(np.eye(2), [1, 2], [1, 2, 3], 1)
