import numpy as np
import pytest
from support import assert_close, seeded

import xinv
from xinv.testing import gallery

HALF = float(np.finfo("float32").eps) ** 0.5


@pytest.mark.parametrize(("n", "k", "dtype"), [(3, 1, "float64"), (3, 2, "complex128"), (20, 3, "float64")])
@seeded(2)
def test_update_equals_inverting_the_sum(xp, n, k, dtype, seed):
    rng = np.random.default_rng(seed)
    a = gallery.with_condition(n, 5.0, batch=7, dtype=dtype, seed=rng)
    u, v = (gallery.random(shape, batch=batch, dtype=dtype, seed=rng) for shape, batch in (((n, k), 7), ((k, n), ())))
    x, ratio, ok = xp.run(xinv.update, np.linalg.inv(a), u, v)
    assert ok.all()
    assert_close(x, np.linalg.inv(a + u @ v), 1e-9)
    assert_close(ratio, np.linalg.det(a + u @ v) / np.linalg.det(a), 1e-10)


def test_singular_on_the_way_and_at_the_end(xp):
    u = np.array([[[-1.0, 1], [1, -1]], [[-1, 0], [0, 0]]])
    x, ratio, ok = xp.run(xinv.update, np.eye(2), u, np.eye(2))
    assert ok.tolist() == [True, False] and ratio.tolist() == [-1, 0]
    assert (x[0] == [[0, 1], [1, 0]]).all() and np.isnan(x[1]).all()


def test_cancellation_is_never_ok_and_wrong(xp):
    """A vague prior, as in the first step of recursive least squares."""
    before = np.geomspace(1e-3, 1e30, 133, dtype="float32")
    x, _, ok = xp.run(xinv.update, before[:, None, None], *np.ones((2, 1, 1), "float32"))
    exact = before / (1 + before.astype(float))
    assert ok[before < 1e13].all() and not ok.all()
    np.testing.assert_allclose(x[ok, 0, 0], exact[ok], rtol=HALF)
    refined = (before >= 1e4) & (before < 1e10)
    np.testing.assert_allclose(x[refined, 0, 0], exact[refined], rtol=4 * HALF**2)


def assert_half_of_the_digits(result, exact):
    """In each row and column of the members that are ok."""
    for axis in (-2, -1):
        error, size = (np.linalg.norm(x[result.ok], axis=axis) for x in (result.inverse - exact, exact))
        assert (error < HALF * size).all()


def update_in_single(xp, *operands, **options):
    """The result, and the inverse of the sum in double precision."""
    operands = [np.float32(y) for y in operands]
    x, u, v = map(np.float64, operands)
    return xp.run(xinv.update, *operands, **options), np.linalg.inv(np.linalg.inv(x) + u @ v)


def test_many_terms_are_no_reason_to_refuse(xp):
    q = np.linalg.qr(gallery.random(64, batch=8)).Q
    u, v = gallery.random((64, 32), batch=8, seed=1), gallery.random((32, 64), batch=8, seed=2)
    result, exact = update_in_single(xp, q.mT / 8, u, v)
    assert result.ok.all()
    assert_half_of_the_digits(result, exact)


def test_vague_priors_and_ill_conditioned_inverses(xp):
    m, u = gallery.random((4, 8), batch=20), gallery.random((4, 2), batch=20, seed=1)
    observed = np.broadcast_to(np.eye(4, 2), u.shape)
    hard = [np.linalg.inv(gallery.with_condition(4, condition, batch=20)) for condition in (1e4, 1e6)]
    u = np.stack([observed, u, u])
    result, exact = update_in_single(xp, [1e6 * m @ m.mT, *hard], u, u.mT)
    assert result.ok[0].all() and result.ok[1].any() and not result.ok[2].all()
    assert_half_of_the_digits(result, exact)


@pytest.mark.parametrize("function", [xinv.update, xinv.replace_column, xinv.replace_row])
def test_rtol_is_compared_with_the_error_growth(xp, function):
    """Each change turns [[1, 1], [1, 2]] into [[1, 1], [1, 1 + gap]]."""
    gap, rtol = np.array([2.0**-10, 2.0**-40, 0])[:, None], np.array([0, 1e-15, 1e-8, 1e-2])[:, None]
    x, vector = np.array([[2.0, -1], [-1, 1]]), 1 + gap * [0, 1]
    others = (np.array([[0.0], [1]]), (vector - [1, 2])[:, None, :]) if function is xinv.update else (1, vector)
    new, _, ok = xp.run(lambda *arrays: function(*arrays[1:], rtol=arrays[0]), rtol, x, *others)
    assert ok.tolist() == [[True, True, False], [True, True, False], [True, False, False], [False] * 3]
    assert_close(new[0, 1], np.array([[1 + gap[1, 0], -1], [-1, 1]]) / gap[1, 0], 2.0**-10)
    assert np.isnan(new[~ok]).all()


def test_a_replacement_by_the_same_changes_nothing(xp):
    """A row needs a small A X − I, and a column a small X A − I."""
    s = np.linspace(0, 1, 50)
    k = np.float32(np.exp(-((s[:, None] - s) ** 2) / 0.08) + 0.001 * np.eye(50))
    x = xp.run(xinv.inv, k)
    assert_close(xp.run(lambda x, row: xinv.replace_row(x, 3, row), x, k[3]).inverse, x, 1e-3)
    assert_close(xp.run(lambda x, column: xinv.replace_column(x, 3, column), x, k[:, 3]).inverse, x, 1e-3)


def test_replacing_a_tiny_column(xp):
    a = np.array([[1, 0.7, 0], [0, 1e-12, 0], [0, -0.3, 1]])
    x, _, ok = xp.run(xinv.replace_column, np.linalg.inv(a), 1, np.array([1e-3, 0.9, 0]))
    a[:, 1] = 1e-3, 0.9, 0
    assert ok
    assert_close(x @ a, np.eye(3), 1e-14)


@pytest.mark.parametrize(("n", "dtype"), [(3, "complex128"), (20, "float64")])
@pytest.mark.parametrize("replace", [xinv.replace_column, xinv.replace_row])
def test_replacement(xp, replace, n, dtype):
    a, vectors = (gallery.with_condition(n, 5.0, batch=4, dtype=dtype), gallery.random((4, n), dtype=dtype, seed=1))
    index, new = np.array([0, 2, -1, 1]), a.copy()
    (new if replace is xinv.replace_row else new.mT)[range(4), index] = vectors
    x, ratio, ok = xp.run(replace, np.linalg.inv(a), index, vectors)
    assert ok.all()
    assert_close(x, np.linalg.inv(new), 1e-10)
    assert_close(ratio, np.linalg.det(new) / np.linalg.det(a), 1e-11)
    assert_close(xp.run(lambda x, v: replace(x, 2, v), np.linalg.inv(a), vectors).inverse[1], x[1])


def test_replacement_fails_member_by_member(xp):
    a = gallery.with_condition(3, 5.0, batch=4)
    columns = np.stack([a[0, :, 1], 1e-30 * a[1, :, 0], a[2, :, 0], a[3, :, 0]])
    x, ratio, ok = xp.run(xinv.replace_column, np.linalg.inv(a), np.array([0, 0, 3, -4]), columns)
    assert ok.tolist() == [False, True, False, False] and np.isnan(x[~ok]).all()
    np.testing.assert_allclose(ratio[1], 1e-30, rtol=1e-13)


def test_noise_in_a_zero_of_the_inverse_is_no_determinant(xp):
    """A multiple of the first column of A replaces the second. In the last member, units make that entry small."""
    a, x = np.array([[0.0, 1, -3], [-3, 3, 2], [0, 3, -4]]), np.array([[-18, -5, 11], [-12, 0, 9], [-9, 0, 3]]) / 15
    x[1, 1] = 3e-17
    both = np.stack([x, [[1, 0, 0], [0, 3e-17, 1], [0, 1, 0]]])
    new, _, ok = xp.run(lambda x, column: xinv.replace_column(x, 1, column), both, a[:, 0] * 4 / 3)
    assert ok.tolist() == [False, True]
    np.testing.assert_allclose(new[1], [[1, 0, 0], [0, -1 / 4, -1 / 12e-17], [0, 0, -1 / 3e-17]], rtol=1e-15)
    assert not xinv.replace_row(x.T, 1, a[:, 0]).ok and xinv.replace_column(x, 1, a[:, 0], rtol=0).ok


def test_singular_changes_of_integer_matrices():
    rng = np.random.default_rng(0)
    a, columns = (rng.integers(-3, 4, (5000, 3, k)) * (rng.random((5000, 3, k)) < 0.6) for k in (3, 2))
    regular = abs(np.linalg.det(a)) > 0.5
    a, new = a[regular], np.concatenate([columns, a[..., 2:]], axis=-1)[regular]
    x = np.linalg.inv(a)
    assert not xinv.replace_column(x, 1, a[..., 0]).ok.any()
    assert (xinv.update(x, (new - a)[..., :2], np.eye(2, 3)).ok == (abs(np.linalg.det(new)) > 0.5)).all()


def test_a_misshapen_rtol_names_the_inverse():
    with pytest.raises(np.linalg.LinAlgError, match=r"a_inv has \(3,\), rtol has \(2,\)"):
        xinv.update(np.ones((3, 1, 1)), [[1]], [[1]], rtol=[0, 1])


def test_no_change_at_all():
    x, ratio, ok = xinv.update(2 * np.eye(2), np.ones((2, 0)), np.ones((0, 2)))
    assert (x == 2 * np.eye(2)).all() and ratio == 1 and ok


def test_a_call_with_rtol_is_exported_as_array_code(jax):
    x, column = np.diag([0.5, 0.25]), [0.0, 8]
    exported = jax.export.export(jax.jit(lambda x: xinv.replace_column(x, 1, column, rtol=0).inverse))(x)
    assert_close(exported.call(x), np.diag([0.5, 0.125]))
