import numpy as np
import pytest
import scipy.linalg
import sympy
from support import assert_close, real_matrix, seeded

import xinv
from xinv.testing import gallery, penrose_residuals

RANK_TWO, RANK_ONE = np.array([[[2.0, 1, 3], [4, 5, 6], [6, 6, 9]], [[2, 1, 3], [2, 1, 3], [4, 2, 6]]])
KINDS = ["annihilation", "reflexive", "moore-penrose", "faddeev", "group", "drazin"]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((1, 1), "float64"), ((3, 3), "float32"), ((5, 3), "complex128"), ((2, 7), "float64"), ((8, 8), "float64"),
     ((12, 12), "float64"), ((9, 20), "complex64")],
)  # fmt: skip
def test_penrose_conditions_with_a_rank_for_each_member(xp, shape, dtype):
    ranks = np.arange(24) % (min(shape) + 1)
    a, eps = gallery.with_rank(shape, ranks, dtype=dtype), np.finfo(dtype).eps
    x, rank, ok = xp.run(xinv.ginv, a, kind="moore-penrose")
    assert ok.all() and (rank == ranks).all() and x.dtype == dtype
    assert penrose_residuals(a, x).max() < 500 * eps


@pytest.mark.parametrize("shape", [(3, 4), (12, 10)])
def test_null_projector(xp, shape):
    ranks = np.arange(22) % (min(shape) + 1)
    a = gallery.with_rank(shape, ranks, dtype="complex128")
    p, rank = xp.run(xinv.null_projector, a)
    assert (rank == ranks).all()
    assert abs(p @ p - p).max() < 1e-13 and abs(a @ p).max() < 1e-13
    assert_close(np.trace(p, axis1=1, axis2=2), shape[1] - ranks)


def test_pinv_against_exact_arithmetic(xp):
    exact = [np.array(sympy.Matrix(m.astype(int)).pinv(), float) for m in (RANK_TWO, RANK_ONE)]
    scales = np.array([1, 1e300, 1e-300])[:, None, None, None]
    assert_close(xp.run(xinv.pinv, scales * [RANK_TWO, RANK_ONE]) * scales, [exact] * 3, 1e-14)


@pytest.mark.parametrize(("n", "angle", "rtol"), [(8, 0.3, 1e-5), (60, 1.2, 1e-7), (100, 1.2, None)])
def test_rank_of_kahans_matrix(xp, n, angle, rtol):
    a = gallery.kahan(n, angle=angle)
    assert np.linalg.matrix_rank(a, rtol=rtol) == n - 1
    x, rank, ok = xp.run(xinv.ginv, a, rtol=rtol)
    assert ok and rank == n - 1
    assert_close(x, np.linalg.pinv(a, rtol=rtol), 1e-8)


def test_squaring_the_condition_number_would_fail_this(xp):
    a = gallery.with_condition((5, 3), 1e12, batch=5, dtype="complex128")
    assert_close(xp.run(xinv.pinv, a), np.linalg.pinv(a), 1e-3)


def test_the_cutoff_is_the_same_everywhere(xp):
    a = np.diag(np.float32([1, 1e-6]))
    x, rank, _ = xp.run(xinv.ginv, a)
    assert rank == 2
    np.testing.assert_allclose(x, np.diag([1, 1e6]), rtol=1e-6)
    assert xp.run(xinv.ginv, a, rtol=1e-5).rank == 1
    assert xp.run(xinv.ginv, np.diag([1, 1e-200]), rtol=0).rank == 2


@pytest.mark.parametrize("kind", KINDS)
def test_infinity_spoils_only_its_member(xp, kind):
    x, _, ok = xp.run(
        xinv.ginv, np.array([[[550, 1], [np.inf, np.inf]], [[2, 0], [0, 4]], [[0, 0], [0, 0]]]), kind=kind
    )
    assert ok.tolist() == [False, True, True] and np.isnan(x[0]).all()
    assert_close(x[1], np.diag([0.5, 0.25]))


def test_the_papers_examples(xp):
    a = np.stack([RANK_TWO, RANK_ONE])
    faddeev = [np.array([[14, -1, -3], [-4, 11, -6], [-6, -6, 7]]) / 15, np.eye(3) / 9]
    group = [np.array([[22, -53, 33], [-20, 55, -30], [2, 2, 3]]) / 75, RANK_ONE / 81]
    assert_close(xp.run(xinv.ginv, a, kind="faddeev").inverse, faddeev)
    assert_close(xp.run(xinv.ginv, a, kind="group").inverse, group)
    assert_close(xp.run(xinv.ginv, a, kind="drazin").inverse, group)


def test_no_group_inverse(xp):
    a = np.array([[0.0, 1], [0, 0]])
    assert not xp.run(xinv.ginv, a, kind="group").ok and not xp.run(xinv.ginv, a, kind="faddeev").ok
    x, rank, ok = xp.run(xinv.ginv, a, kind="drazin")
    assert ok and rank == 1 and (x == 0).all()


@pytest.mark.parametrize(("n", "dtype"), [(3, "float64"), (6, "complex128"), (12, "float64")])
def test_annihilation_gives_an_invertible_inner_inverse(xp, n, dtype):
    ranks = np.arange(26) % (n + 1)
    a = gallery.with_rank(n, ranks, dtype=dtype)
    a[-1], ranks[-1] = np.eye(n, k=1), n - 1
    x, rank, ok = xp.run(xinv.ginv, a, kind="annihilation")
    assert ok.all() and (rank == ranks).all() and (np.linalg.matrix_rank(x) == n).all()
    assert penrose_residuals(a, x)[:, 0].max() < 1e-12


def core_and_nilpotent(n, core, index, seed, dtype):
    """P (C ⊕ N) P⁻¹ with one Jordan block of the given size in N, and its Drazin inverse."""
    rng = np.random.default_rng(seed)
    p, c = (gallery.with_condition(size, 5.0, dtype=dtype, seed=rng) for size in (n, core))
    nilpotent = np.diag(np.arange(n - core - 1) < index - 1, 1) * 1.0
    parts = [(c, nilpotent), (np.linalg.inv(c), 0 * nilpotent)]
    return [p @ scipy.linalg.block_diag(*pair) @ np.linalg.inv(p) for pair in parts]


@pytest.mark.parametrize(("n", "dtype"), [(3, "float64"), (6, "complex128"), (12, "float64")])
@seeded(2)
def test_drazin_and_group_inverses(xp, n, dtype, seed):
    shapes = [(core, index) for core in range(1, n) for index in range(1, min(n - core, 4) + 1)]
    a, expected = map(np.array, zip(*(core_and_nilpotent(n, *shape, seed, dtype) for shape in shapes), strict=True))
    # The products leave noise of several eps in the zero singular values.
    x, _, ok = xp.run(xinv.ginv, a, kind="drazin", rtol=1e-14)
    assert ok.all()
    assert_close(x, expected, 1e-9)
    x, _, ok = xp.run(xinv.ginv, a, kind="group", rtol=1e-14)
    assert ok.tolist() == [index == 1 for _, index in shapes]
    assert_close(x[ok], expected[ok], 1e-10)


@pytest.mark.parametrize("n", [6, 43])
@pytest.mark.parametrize("kind", KINDS)
def test_one_matrix_without_a_batch_axis(kind, n):
    """Its rank and cutoff are NumPy scalars, which have no buffer to hand to a kernel."""
    a = np.diag(np.arange(n) < 3) * 2.0
    x, rank, ok = xinv.ginv(a, kind=kind)
    assert ok and rank == 3
    assert_close(a @ x @ a, a)


def test_a_small_eigenvalue_is_not_taken_for_zero(xp):
    for kind in ("group", "drazin"):
        np.testing.assert_allclose(xp.run(xinv.ginv, np.diag([1, 1e-9, 0]), kind=kind).inverse, np.diag([1, 1e9, 0]))


def test_rank_and_atol(xp):
    a = gallery.with_singular_values(6, np.array([4, 2, 2, 1e-3, 1e-6, 1e-9]))
    x, rank, ok = xp.run(lambda a, rank: xinv.ginv(a, rank=rank), a, np.arange(-1, 8))
    assert ok.tolist() == [False, True, True, False, True, True, True, True, False] and np.isnan(x[~ok]).all()
    assert rank[ok].tolist() == [0, 1, 3, 4, 5, 6]
    assert_close(x[4], np.linalg.pinv(a, rtol=0.1))
    x, rank, ok = xp.run(lambda a, atol: xinv.ginv(a, atol=atol), 1e100 * a, np.array([0, 1e92, 1e99, 1e101]))
    assert ok.all() and rank.tolist() == [6, 5, 3, 0]
    assert_close(1e100 * x[2], np.linalg.pinv(a, rtol=0.1))


def test_a_rank_that_the_matrix_does_not_have():
    assert not xinv.ginv(RANK_ONE, rank=2).ok
    assert xinv.ginv(np.diag([1, 1e-3, 1e-200]), rank=3, rtol=0).ok
    assert xinv.ginv(np.diag([1, 1e-3, 1e-6]), rtol=1e-2, atol=1e-5).rank == 1
    for options, error in [({"rank": 4}, ValueError), ({"rank": 1.0}, TypeError), ({"atol": -1}, ValueError)]:
        with pytest.raises(error, match=next(iter(options))):
            xinv.ginv(RANK_ONE, **options)


@pytest.mark.parametrize("kind", ["group", "drazin"])
def test_a_rank_in_doubt_is_not_ok(xp, kind):
    """Markov chains. The slower one is, the larger the rounding of P is beside I − P."""
    rates = np.array([0.25, 0.03, 1e-3, 1e-6, 1e-9])[:, None, None]
    a, expected = np.eye(2) - np.where(np.eye(2), 1 - rates, rates), (2 * np.eye(2) - 1) / (4 * rates)
    a[1] = np.eye(2) - [[0.97, 0.03], [0.03, 0.97]]
    x, _, ok = xp.run(xinv.ginv, a, kind=kind)
    assert ok[0]
    np.testing.assert_allclose(x[ok], expected[ok], rtol=1e-6)
    for options in ({"rank": 1}, {"atol": 1e-12}):
        np.testing.assert_allclose(xp.run(xinv.ginv, a, kind=kind, **options).inverse, expected, rtol=1e-6)


def test_a_value_just_above_the_cutoff_is_in_doubt():
    q = np.array([[0.6, -0.8], [0.8, 0.6]])
    a = np.pi * q * [1, 1e-13] @ q.T
    for kind in ("faddeev", "group", "drazin"):
        assert not xinv.ginv(a, kind=kind).ok and not xinv.ginv(a, kind=kind, atol=0).ok
        for options in ({"rank": 2}, {"atol": 1e-14}, {"rtol": 1e-14}):
            assert_close(1e-13 * np.pi * xinv.ginv(a, kind=kind, **options).inverse, q * [1e-13, 1] @ q.T, 1e-2)
    assert xinv.ginv(a).ok and xinv.ginv(1e-30 * np.eye(2)[::-1], kind="group").ok


@pytest.mark.parametrize("kind", ["group", "drazin"])
def test_a_value_that_is_small_by_its_units_is_not_in_doubt(kind):
    x = xinv.ginv(np.float32([np.diag([1, 5e-6, 1]), np.diag([1, 5e-6, 0])]), kind=kind).inverse
    np.testing.assert_allclose(x, [np.diag([1, 2e5, 1]), np.diag([1, 2e5, 0])], rtol=1e-6)


def test_the_band_of_doubt_does_not_widen_with_the_order():
    q, values = np.linalg.qr(gallery.random(50)).Q, np.append(np.linspace(1, 0.1, 48), 2e-5)
    x = xinv.ginv(np.float32(q * np.append(values, 0) @ q.T), kind="group").inverse
    assert_close(2e-5 * x, q * np.append(2e-5 / values, 0) @ q.T, 1e-2)


def test_a_small_commutator_does_not_excuse_a_sensitive_drazin_inverse():
    """In single precision, eps / λ⁴ is 12. Only the first member has the zeros that make up for it."""
    q = np.concatenate([np.eye(5)[None], np.linalg.qr(gallery.random(5, batch=60)).Q])
    x, _, ok = xinv.ginv(np.float32(q @ scipy.linalg.block_diag(0.01, np.eye(4, k=1)) @ q.mT), kind="drazin")
    assert not ok[1:].any()
    np.testing.assert_allclose(x[0], np.diag([100, 0, 0, 0, 0]), rtol=1e-6)


def test_a_nilpotent_part_beside_a_small_eigenvalue(xp):
    """Rounding moves the result by eps / λ⁴, which leaves nothing at the last two, unless the zeros are exact."""
    values = np.array([0.1, 0.01, 1e-5, 1e-7])[:, None, None, None]
    q = np.concatenate([np.eye(5)[None], np.linalg.qr(gallery.random(5, batch=6)).Q])
    first = np.diag([1.0, 0, 0, 0, 0])
    a = q @ (values * first + np.diag([0, 1, 1, 1], 1)) @ q.mT
    x, _, ok = xp.run(xinv.ginv, a, kind="drazin")
    assert abs((a @ x - x @ a) * values)[ok].max() < 1e-14
    assert ok[:2].all() and ok[:, 0].all() and not ok[2:, 1:].any()
    assert_close((x * values)[ok], np.broadcast_to(q @ first @ q.mT, x.shape)[ok], 1e-7)


def test_faddeevs_inverse_where_the_recurrence_is_lost(xp):
    """On the null space, its polynomial has the value Σ 1 / λ."""
    q, values = np.linalg.qr(gallery.random(12)).Q, np.geomspace(1, 1e-4, 11)
    x, rank, ok = xp.run(xinv.ginv, q * np.append(values, 0) @ q.T, kind="faddeev")
    assert ok and rank == 11
    assert_close(x, q * np.append(1 / values, (1 / values).sum()) @ q.T, 1e-10)


def test_annihilation_with_pivot_growth():
    a = gallery.pivot_growth(60) * np.random.default_rng(0).uniform(0.99, 1, (60, 60))
    a = np.stack([a, a.T])
    x, _, ok = xinv.ginv(a, kind="annihilation")
    assert ok.all()
    assert_close(a @ x, [np.eye(60)] * 2, 1e-12)


@pytest.mark.parametrize("name", ["bcsstm04", "gent113", "GD97_b"])
@pytest.mark.parametrize("kind", ["annihilation", "moore-penrose"])
def test_singular_real_matrices(name, kind):
    a = real_matrix(name).toarray()
    x, rank, ok = xinv.ginv(a, kind=kind)
    assert ok and rank == np.linalg.matrix_rank(a)
    assert penrose_residuals(a, x)[: 1 if kind == "annihilation" else 4].max() < 1e-8
