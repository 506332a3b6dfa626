"""No false alarm: good matrices that the first look cannot call plainly fine."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from fuzz import balls, oracle
from support import assert_close, exact_inverse, run_python, singular_integers

import xinv
from xinv.testing import gallery, inverse_ratio, solve_ratio


def everything(a, b):
    return xinv.inv_ex(a), xinv.solve(a, b, on_singular="nan"), xinv.slogdet(a)


def assert_keeps_both_promises(a, b, inverted, solution):
    assert inverted.ok.all() and inverse_ratio(a, inverted.inverse).max() < 30
    assert solve_ratio(a, solution, b).max() < 30


def chain(n, dtype="float64"):
    return (np.eye(n) + 1000 * np.eye(n, k=1)).astype(dtype)


@pytest.mark.parametrize(("n", "dtype"), [(101, "float64"), (160, "float32")])
def test_equal_correlations(xp, n, dtype):
    a = np.array([np.eye(n) + 1, *gallery.equal_correlations(n, batch=3)], dtype)
    b = np.ones((4, n, 1), dtype)
    x = xp.run(xinv.solve, a, b)
    assert solve_ratio(a, x, b).max() < 30
    np.testing.assert_allclose(x[0], 1 / (n + 1), rtol=4 * n * np.finfo(dtype).eps)


def test_equal_correlations_at_every_order():
    for n in range(1, 200):
        a, b = gallery.equal_correlations(n, batch=3, seed=n), np.ones((3, n, 1))
        assert solve_ratio(a, xinv.solve(a, b), b).max() < 30


@pytest.mark.parametrize(("n", "dtype"), [(4, "float32"), (8, "float64")])
def test_units_that_balancing_misses(xp, n, dtype):
    a, b = np.stack([chain(n, dtype), chain(n, dtype).T]), np.ones((2, n, 1), dtype)
    inverted, solution, (sign, logarithm) = xp.run(everything, a, b)
    expected, eps = np.triu(scipy.linalg.toeplitz((-1000.0) ** np.arange(n))), np.finfo(dtype).eps
    assert_keeps_both_promises(a, b, inverted, solution)
    np.testing.assert_allclose(inverted.inverse, [expected, expected.T], rtol=n * eps)
    assert (inverted.rcond > 0.01).all() and (sign == 1).all() and abs(logarithm).max() < n * eps


@pytest.mark.parametrize(("n", "dtype"), [(10, "complex128"), (6, "complex64")])
def test_the_resolvent_of_a_butterworth_filter(xp, n, dtype):
    corner = 2 * np.pi * 1000
    companion = scipy.linalg.companion(scipy.signal.butter(n, corner, analog=True)[1])
    a = (1j * corner * np.reshape([0.1, 1, 10], (3, 1, 1)) * np.eye(n) - companion).astype(dtype)
    x, _, ok = xp.run(xinv.inv_ex, a)
    assert ok.all() and inverse_ratio(a, x).max() < 30
    np.testing.assert_allclose(x[1], exact_inverse(a[1]), rtol=1000 * np.finfo(dtype).eps)


def sound_graded(n, dtype, count):
    a = gallery.graded_sparse(n, batch=count, dtype=dtype)
    return a[oracle.classify(a).verdict == oracle.SOUND]


@pytest.mark.parametrize(("n", "dtype"), [(4, "float32"), (8, "float64")])
def test_sparse_matrices_with_entries_of_all_sizes(xp, n, dtype):
    a = sound_graded(n, dtype, 200)
    b = np.ones((len(a), n, 1), dtype)
    inverted, solution, (_, logarithm) = xp.run(everything, a, b)
    assert len(a) > 190
    assert_keeps_both_promises(a, b, inverted, solution)
    error = abs(logarithm - [balls.log_determinant(member).real for member in a])
    assert (error < np.finfo(dtype).eps * (15 * n / inverted.rcond + 4 * abs(logarithm))).all()


@pytest.mark.parametrize(("n", "dtype"), [(12, "float64"), (16, "float32"), (24, "float64")])
def test_determinants_whose_poor_units_leave_no_tiny_pivot(n, dtype):
    a = sound_graded(n, dtype, 600)
    logarithm, rcond = xinv.slogdet(a).logabsdet, xinv.inv_ex(a).rcond
    error = abs(logarithm - [balls.log_determinant(member).real for member in a])
    assert (error < np.finfo(dtype).eps * (15 * n / rcond + 4 * abs(logarithm))).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pivot_growth(xp, dtype):
    growing = gallery.pivot_growth(150, dtype=dtype)
    a, b = np.stack([growing, growing.T]), gallery.random((150, 1), batch=2, dtype=dtype)
    inverted, solution, (sign, logarithm) = xp.run(everything, a, b)
    assert_keeps_both_promises(a, b, inverted, solution)
    assert_close(inverted.inverse[1], inverted.inverse[0].T, 2000 * np.finfo(dtype).eps)
    assert (sign == 1).all() and abs(logarithm - 101.57).max() < 0.01


@pytest.mark.parametrize(("n", "dtype"), [(6, "float32"), (32, "float32"), (300, "float64")])
def test_triangles_with_their_indices_in_any_order(n, dtype):
    """However large their inverses are, in the best units they are as good as diagonal."""
    upper, p = np.triu(gallery.random(n, batch=600 // n, dtype=dtype)), np.random.default_rng(0).permutation(n)
    expected = np.log(abs(np.linalg.diagonal(upper).astype(float))).sum(axis=-1)
    for a in upper[..., ::-1], upper[:, p][..., p]:
        b = np.ones((len(a), n, 1), dtype)
        inverted, solution, (_, logarithm) = everything(a, b)
        assert_keeps_both_promises(a, b, inverted, solution)
        assert (abs(logarithm - expected) < np.finfo(dtype).eps * (15 * n / inverted.rcond + 4 * abs(expected))).all()
        assert np.median(abs(logarithm - expected)) < 100 * n * np.finfo(dtype).eps


def test_units_that_take_many_rounds_to_find():
    rng = np.random.default_rng(0)
    a = np.triu(gallery.random(64, batch=12) * 10 ** rng.uniform(-12, 12, (12, 64, 64)), -1)
    a = a[oracle.classify(a).verdict == oracle.SOUND]
    assert len(a) > 5
    assert_keeps_both_promises(a, a[..., :1], *everything(a, a[..., :1])[:2])
    shuffled = np.array([chain(80)[p][:, p] for p in (rng.permutation(80) for _ in range(30))])
    assert solve_ratio(shuffled, xinv.solve(shuffled, shuffled[..., :1]), shuffled[..., :1]).max() < 30


def mixed_batch(n=8):
    """Members that the second look accepts, gives up, and never sees."""
    plain, singular = gallery.with_condition(n, 3.0), singular_integers(n, 1)[0]
    return np.stack([chain(n), plain, singular, np.zeros((n, n)), np.full((n, n), np.nan), chain(n).T])


def test_the_vendor_route_looks_twice_too(xp):
    growing = gallery.pivot_growth(70)
    with xinv.config(engine="vendor"):
        assert xp.run(lambda a: xinv.inv_ex(a), mixed_batch()).ok.tolist() == [True, True, False, False, False, True]
        a, b = np.stack([growing, growing.T]), gallery.random((70, 1), batch=2)
        assert_keeps_both_promises(a, b, *xp.run(lambda a, b: everything(a, b)[:2], a, b))


def test_rtol_is_compared_with_the_better_rcond_and_does_not_change_it():
    rcond = xinv.inv_ex(chain(8)).rcond
    x, same, ok = xinv.inv_ex(chain(8), rtol=np.array([0, rcond / 2, rcond]))
    assert (same == rcond).all() and ok.tolist() == [True, True, False] and np.isnan(x[2]).all()


def test_a_second_look_only_adds_members():
    eps, a = np.finfo(float).eps, gallery.with_condition(12, 1e15, batch=2000)
    a = a / abs(a).max(axis=2, keepdims=True)
    x, rcond, ok = xinv.inv_ex(a)
    near = (rcond > eps) & (rcond < 2 * eps)
    assert near.sum() > 20 and (ok == (rcond > eps)).all() and inverse_ratio(a, x)[ok].max() < 30


def test_members_get_the_same_alone_and_anywhere_in_a_long_batch():
    members = mixed_batch()
    which = np.random.default_rng(0).choice(6, 20_000, p=[0.02, 0.9, 0.02, 0.02, 0.02, 0.02])
    b = gallery.random((8, 2))
    long, alone = everything(members[which], b), [everything(member, b) for member in members]
    np.testing.assert_array_equal(long[1], np.array([one[1] for one in alone])[which])
    for result in 0, 2:
        for field, values in enumerate(long[result]):
            np.testing.assert_array_equal(values, np.array([one[result][field] for one in alone])[which])


def test_neither_sound_members_nor_padding_compile_a_second_look(tmp_path):
    script = """
import contextlib, io, numpy as np, xinv
def compiles_it(a):
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        xinv.inv_ex(a), xinv.solve(a, a[0], on_singular="nan"), xinv.det(a)
    return "second_look" in shown.getvalue()
padded = np.stack([np.eye(3) + 1, np.zeros((3, 3)), np.full((3, 3), np.nan)])
print(compiles_it(padded), compiles_it(np.ones((1, 3, 3))))
"""
    assert run_python("-c", script, XINV_SHOW="graph").split() == ["False", "True"]


def test_under_vmap_and_with_derivatives(jax):
    a = mixed_batch()[[0, 1, 5]]
    expected = np.array([exact_inverse(member) for member in a])
    np.testing.assert_allclose(jax.jit(jax.vmap(xinv.inv))(a), expected, rtol=1e-11)
    gradient = jax.jit(jax.vmap(jax.grad(lambda a: xinv.slogdet(a).logabsdet)))(a)
    np.testing.assert_allclose(gradient, expected.mT, rtol=1e-11)


def test_the_gradient_of_a_solution_in_awkward_units(torch):
    b = torch.ones(8, dtype=torch.float64, requires_grad=True)
    xinv.solve(torch.asarray(chain(8)), b)[0].backward()
    np.testing.assert_allclose(b.grad, (-1000.0) ** np.arange(8), rtol=1e-14)
