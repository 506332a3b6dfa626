"""``lstsq`` against exact arithmetic and LAPACK, ``matrix_rank``, and ``pinv`` of thin matrices."""

from fractions import Fraction

import flint
import numpy as np
import pytest
import scipy.linalg
from support import DTYPES, assert_close

import xinv
from xinv._kernels.cpu.selection import Selector
from xinv.testing import gallery, penrose_residuals


def rational(x):
    return flint.fmpq_mat([[flint.fmpq(*Fraction(entry).as_integer_ratio()) for entry in row] for row in x.tolist()])


def exact_solution(a, b, left=None, right=None):
    """Of least norm, for ``a`` of full column rank or equal to ``left @ right`` with factors of full rank."""
    c, b = rational(a if left is None else left), rational(b)
    x = (c.transpose() * c).solve(c.transpose() * b)
    if right is not None:
        f = rational(right)
        x = f.transpose() * (f * f.transpose()).solve(x)
    return np.array([[Fraction(int(v.p), int(v.q)) for v in row] for row in x.tolist()], float)


def hard_regressions(dtype):
    """Polynomials of high degree and nearly collinear columns, each with a residual from none to very large."""
    rng, digits = np.random.default_rng(0), np.finfo(dtype).precision
    designs = [
        np.vander(np.linspace(low, high, m), degree + 1)
        for low, high, m, top in ((0, 1, 40, digits), (0, 20, 21, digits * 2 // 3), (-9, -3, 82, digits * 2 // 3 - 1))
        for degree in range(2, top)
    ]
    for gap in range(2, digits - 2):
        a = rng.standard_normal((16 + 40 * (gap % 4), 5))
        a[:, 3:] = a[:, :2] + a[:, 1:3] + 10.0**-gap * a[:, 3:]
        designs.append(a * 10.0 ** rng.integers(-1, 2, 5))
    for a in (a.astype(dtype) for a in designs):
        fitted, q = a @ rng.uniform(1, 2, (a.shape[1], 1)), np.linalg.qr(a.astype(float))[0]
        noise = rng.standard_normal(fitted.shape)
        yield a, (fitted + (noise - q @ (q.T @ noise)) * abs(fitted).max() * np.array([0, 1e-4, 1, 1e3])).astype(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_as_many_right_digits_as_lapack(dtype):
    eps = np.finfo(dtype).eps
    for a, b in hard_regressions(dtype):
        exact, lapack = exact_solution(a, b), scipy.linalg.lstsq(a, b, cond=0.0, lapack_driver="gelsd")[0]
        ours = xinv.lstsq(np.stack([a] * 4), b.T[..., None])
        assert (ours.rank == a.shape[1]).all()
        errors, lapacks = (
            abs(x - exact).max(axis=0) / abs(exact).max(axis=0) for x in (ours.solution[..., 0].T, lapack)
        )
        assert (errors <= 10 * np.maximum(lapacks, eps)).all(), a.shape


def assert_solves(a, b, result, rank):
    """Against LAPACK in double precision, for members whose kept singular values are all of one size."""
    wide, tolerance = a.astype(complex), 200 * np.finfo(a.dtype).eps
    expected = np.linalg.pinv(wide, rtol=1e-4) @ b
    assert result.ok.all() and (result.rank == rank).all()
    assert result.solution.dtype == a.dtype and result.residual.dtype == np.finfo(a.dtype).dtype
    assert_close(result.solution, expected, tolerance * max(a.shape[-2:]) ** 0.5)
    size = (abs(b) ** 2).sum(axis=-2).max()
    assert abs(result.residual - (abs(b - wide @ expected) ** 2).sum(axis=-2)).max() < tolerance * size


def every_rank(shape, dtype, k):
    ranks = np.unique([0, 1, min(shape) // 2, min(shape) - 1, min(shape)])
    a = gallery.with_rank(shape, ranks, dtype=dtype)
    return a, gallery.random((shape[0], k), batch=len(a), dtype=dtype), ranks


SHAPES = [
    (1, 1),
    (1, 4),
    (4, 1),
    (3, 3),
    (10, 3),
    (3, 10),
    (50, 6),
    (200, 20),
    (30, 30),
    (26, 90),
    (140, 130),
    (130, 140),
]


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_shape_and_rank(dtype):
    for number, shape in enumerate(SHAPES):
        a, b, ranks = every_rank(shape, dtype, (1, 3, 40)[number % 3])
        assert_solves(a, b, xinv.lstsq(a, b), ranks)
        assert (xinv.matrix_rank(a) == ranks).all()


@pytest.mark.parametrize(("shape", "dtype"), [((6, 3), "float64"), ((2, 4), "complex64")])
def test_on_every_backend(xp, shape, dtype):
    a, b, ranks = every_rank(shape, dtype, 2)
    apart, shared, rank = xp.run(lambda a, b: (xinv.lstsq(a, b), xinv.lstsq(a[-1, ...], b), xinv.matrix_rank(a)), a, b)
    assert_solves(a, b, apart, ranks)
    assert_solves(a[-1], b, shared, ranks[-1])
    assert (rank == ranks).all() and shared.rank.shape == ranks.shape


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_columns_in_any_units(dtype):
    a, b = gallery.random((12, 4), dtype=dtype), gallery.random((12, 1), dtype=dtype)
    units = (2.0 ** (np.array([0.9, -0.9, 0, 0.3]) * np.finfo(dtype).maxexp // 1)).astype(dtype)
    plain, scaled = xinv.lstsq(a, b), xinv.lstsq(a * units, b)
    assert scaled.rank == 4
    assert_close(scaled.solution * units[:, None], plain.solution, 20 * np.finfo(dtype).eps)
    years = np.array([[1, 2020, 2020], [1, 2021, 2021], [1, 2022, 2022]], dtype)
    np.testing.assert_allclose(xinv.lstsq(years, np.arange(3, dtype=dtype)).solution, [-2020, 0.5, 0.5], 1e-3)


@pytest.mark.parametrize(("m", "rank", "n"), [(9, 3, 5), (3, 3, 7), (4, 2, 6), (60, 27, 30)])
@pytest.mark.parametrize("spread", [3, 12])
def test_the_least_norm_is_in_the_callers_units(m, rank, n, spread):
    rng = np.random.default_rng(m)
    left, b = rng.integers(-9, 10, (m, rank)) * 1.0, rng.standard_normal((m, 2))
    right = rng.integers(-9, 10, (rank, n)) * 2.0 ** rng.integers(-spread, spread, n)
    result = xinv.lstsq(left @ right, b)
    assert result.rank == rank
    assert_close(result.solution, exact_solution(None, b, left, right), 1e-13 * 4**spread)


@pytest.mark.parametrize("power", [10, 20, 30, 40])
def test_a_dependent_column_in_small_units(power):
    left, right = np.array([[1.0, 0], [0, 1], [1, 1], [1, 2]]), np.array([[1, 0, 2.0**-power], [0, 1, 2.0**-power]])
    b = np.array([[1.0], [2], [3], [5]])
    assert_close(xinv.lstsq(left @ right, b).solution, exact_solution(None, b, left, right), 1e-14)


@pytest.mark.parametrize(
    ("dtype", "weight"), [("float64", 1e8), ("float64", 1e10), ("float64", 1e13), ("float32", 1e4)]
)
@pytest.mark.parametrize("row", [0, -1])
def test_a_heavy_row_stands_for_a_constraint(dtype, weight, row):
    a, b = gallery.random((12, 4), batch=10, dtype=dtype), gallery.random((12, 1), batch=10, dtype=dtype, seed=1)
    a[:, row], b[:, row] = (1 + abs(a[:, row])) * weight, b[:, row] * weight
    for x, *problem in zip(xinv.lstsq(a, b).solution, a, b, strict=True):
        assert_close(x, exact_solution(*problem), 10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(8, 4), (3, 6), (70, 30)])
def test_backward_stable_column_by_column(shape):
    """The residual is orthogonal to each column, up to roundings of the terms that it is made of."""
    rng, ranks = np.random.default_rng(1), np.arange(40) % min(shape) + 1
    a = gallery.with_rank(shape, ranks) * 10.0 ** (rng.uniform(-1, 1, (40, 1, shape[1])) * np.arange(40)[:, None, None])
    b = rng.standard_normal((40, shape[0], 1))
    x, _, rank, ok = xinv.lstsq(a, b)
    lengths = np.linalg.norm(a, axis=1)[..., None]
    size = (lengths * abs(x)).sum(axis=1) + np.linalg.norm(b, axis=1)
    assert ok.all() and (rank == ranks).all()
    assert (abs(a.mT @ (b - a @ x) / lengths).max(axis=1) < 30 * max(shape) * 2.0**-53 * size).all()


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (70, 50)])
def test_a_zero_column_gets_a_zero(shape):
    a, b = gallery.random(shape), gallery.random((shape[0], 1))
    a[:, 1], a[0] = 0, a[1]
    for engine in "auto", "portable":
        with xinv.config(engine=engine):
            x = xinv.lstsq(a, b).solution
        assert x[1] == 0
        assert_close(x, np.linalg.lstsq(a, b)[0])


def test_rtol_sets_the_rank():
    a = np.array([[1, 1], [0, 1e-6], [0, 0]]) * [1e30, 1]
    assert xinv.lstsq(a, np.ones(3), rtol=np.array([0, 1e-7, 1e-6, 1])).rank.tolist() == [2, 2, 1, 0]
    assert xinv.matrix_rank(a) == 1
    diagonal = np.diag([4, 1e-3, 1e-9])
    assert [xinv.matrix_rank(diagonal, **x) for x in ({}, {"rtol": 1e-6}, {"atol": 1e-2}, {"atol": 4})] == [3, 2, 1, 0]


@pytest.mark.parametrize("shape", [(5, 2), (2, 5)])
def test_only_what_is_not_finite_fails(xp, shape):
    a, b = gallery.random(shape, batch=5), gallery.random((shape[0], 2), batch=5)
    a[1, -1, -1], a[2, 0, 0], b[3, -1, 1] = np.nan, np.inf, np.inf
    a[4], b[4] = a[4] * 1e-200, b[4] * 1e200
    apart, shared = xp.run(lambda a, b: (xinv.lstsq(a, b), xinv.lstsq(a[:1, ...], b)), a, b)
    assert apart.ok.tolist() == [True, False, False, False, False] and apart.rank.tolist() == [2, 0, 0, 2, 2]
    assert shared.ok.tolist() == [True, True, True, False, True]
    for x, residual, _, ok in apart, shared:
        assert np.isnan(x[~ok]).all() and np.isnan(residual[~ok]).all() and np.isfinite(x[ok]).all()


def test_a_shared_design_is_factorised_once_for_hundreds_of_right_sides(monkeypatch):
    counts, choose = [], Selector.for_batch
    monkeypatch.setattr(Selector, "for_batch", lambda self, count: counts.append(count) or choose(self, count))
    a, b = gallery.random((9, 3)), gallery.random((9, 2), batch=(21, 31))
    for sides, factorisations in (b[:4], 1), (b, 5), (gallery.random((9, 1001)), 3):
        assert_solves(a, sides, xinv.lstsq(a, sides), 3)
        assert counts.pop() == factorisations and not counts


def test_vectors_and_empty_axes():
    x, residual, rank, ok = xinv.lstsq([[1], [1]], [1, 3])
    assert_close(np.array([*x, residual, rank, ok]), [2, 2, 1, 1])
    assert isinstance(residual, np.float64)
    assert np.isnan(xinv.lstsq(np.float16([[1e-5], [0]]), np.float16([1, 2])).residual)
    x, residual, rank, _ = xinv.lstsq(np.ones((2, 0)), [3, 4])
    assert x.shape == (0,) and residual == 25 and rank == 0
    assert xinv.lstsq(np.ones((0, 2)), np.ones(0)).solution.tolist() == [0, 0]
    assert xinv.lstsq(np.eye(2), np.ones((2, 0))).rank == 2
    assert xinv.lstsq(np.eye(2), np.ones((0, 2, 1))).residual.shape == (0, 1)
    with pytest.raises(np.linalg.LinAlgError, match=r"\(3,\) or"):
        xinv.lstsq(np.ones((3, 2)), np.ones(2))


def test_a_gradient_through_a_shared_design_skips_failed_members(library):
    xp, grad = (library.numpy, library.grad) if library.__name__ == "jax" else (library, library.func.grad)
    a, b = gallery.random((5, 2)), gallery.random((5, 1), batch=3)
    b[1, 0] = np.nan

    def loss(a):
        x, residual, _, ok = xinv.lstsq(a, xp.asarray(b))
        return xp.where(ok[:, None], x[..., 0] + residual, 0).sum()

    def by_normal_equations(a):
        good = xp.asarray(b[::2, :, 0].T.copy())
        x = xp.linalg.inv(a.T @ a) @ a.T @ good
        return x.sum() + 2 * ((good - a @ x) ** 2).sum()

    assert_close(np.asarray(grad(loss)(xp.asarray(a))), np.asarray(grad(by_normal_equations)(xp.asarray(a))))


@pytest.mark.parametrize(("shape", "dtype"), [((700, 6), "float64"), ((5, 300), "complex64"), ((49, 48), "float32")])
def test_pinv_of_full_rank_needs_no_singular_values(shape, dtype, monkeypatch):
    a = gallery.with_rank(shape, np.array([min(shape)] * 2), dtype=dtype)
    expected = np.linalg.pinv(a.astype(complex))
    monkeypatch.delattr(np.linalg, "svd")
    with xinv.config(engine="portable"):
        portable = xinv.pinv(a)
    for x in xinv.pinv(a), portable:
        assert_close(x, expected, 200 * np.finfo(dtype).eps)
        assert penrose_residuals(a, x).max() < 100 * np.finfo(dtype).eps
