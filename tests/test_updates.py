import numpy as np
import pytest
from support import assert_close, seeded

import xinv
from xinv.testing import gallery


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
    before = np.geomspace(1e-3, 1e12, 61, dtype="float32")
    x, _, ok = xp.run(xinv.update, before[:, None, None], *np.ones((2, 1, 1), "float32"))
    assert ok[before < 100].all() and not ok[before > 1e7].any()
    np.testing.assert_allclose(x[ok, 0, 0], (before / (1.0 + before))[ok], rtol=1e-3)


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


def test_no_change_at_all():
    x, ratio, ok = xinv.update(2 * np.eye(2), np.ones((2, 0)), np.ones((0, 2)))
    assert (x == 2 * np.eye(2)).all() and ratio == 1 and ok
