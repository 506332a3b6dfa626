"""The papers' worked examples, with their intermediate matrices."""

import numpy as np
import pytest
from support import METHODS, assert_close

import xinv
from xinv.testing import gallery

JANKI = np.array([[1.0, 0, 0, 1], [2, -1, -2, 0], [-1, 0, 1, 0], [-2, 1, 0, -1]])
RANK_TWO, RANK_ONE = np.array([[[2.0, 1, 3], [4, 5, 6], [6, 6, 9]], [[2, 1, 3], [2, 1, 3], [4, 2, 6]]])


def walk(xp, a, **options):
    return xp.run(lambda a: tuple((step.matrix, step.pivot) for step in xinv.steps(a, **options)), a)


@pytest.mark.parametrize("pivoting", [False, True])
def test_projector(xp, pivoting):
    steps = walk(xp, JANKI, method="projector", pivoting=pivoting)
    rows = np.hstack([JANKI, -np.eye(4)])
    for k, (p, _) in enumerate(steps, 1):
        assert_close(p @ p, p)
        assert abs(rows[:k] @ p).max() < 1e-14
    assert_close(steps[-1][0][:4, 4:], [[-1, -1, -2, -1], [0, -1, -2, 0], [-1, -1, -1, -1], [2, 1, 2, 1]])
    assert pivoting or [pivot for _, pivot in steps] == [1, -1, 1, 1]


def test_projector_skips_rows_that_are_already_annihilated(xp):
    steps = walk(xp, RANK_TWO, method="projector")
    p = steps[-1][0][:3, :3]
    assert steps[-1][1] == 0 and abs(RANK_TWO @ p).max() < 1e-14
    assert_close(np.trace(p), 1)


def test_annihilation(xp):
    steps = walk(xp, np.stack([RANK_TWO, RANK_ONE]), method="annihilation", pivoting=False)
    first, second = ([[1 / 2, 0, 0], [-2, 1, 0], [-3, 0, 1]], [[5 / 6, -1 / 6, 0], [-2 / 3, 1 / 3, 0], [-1, -1, 1]])
    only = [[1 / 2, 0, 0], [-1, 1, 0], [-2, 0, 1]]
    assert_close(np.array([e for e, _ in steps]), [[first, only], [second, only], [second, only]])


def test_annihilation_with_pivoting_handles_every_matrix(xp):
    a = np.stack([np.eye(3)[[1, 2, 0]], np.eye(3, k=1), np.eye(3, k=-1), RANK_TWO, gallery.random(3)])
    assert_close(a @ walk(xp, a, method="annihilation")[-1][0] @ a, a)


def test_splitting_is_the_papers_own(xp):
    a = expected = gallery.random(4) + 3 * np.eye(4)
    for k, (matrix, _) in enumerate(walk(xp, a, method="splitting", pivoting=False)):
        m = np.tril(expected, -1) + np.eye(4)
        m[k, k] = expected[k, k]
        expected = np.eye(4) + np.linalg.solve(m, expected - m)
        assert_close(matrix, expected, 1e-11)
    assert_close(np.tril(matrix), np.eye(4))


def test_splitting_exchanges_columns_at_a_zero_pivot():
    steps = list(xinv.steps([[0, 1], [1, 0]], method="splitting", pivoting=False))
    assert [step.position for step in steps] == [1, 1] and (steps[-1].matrix == np.eye(2)).all()


def test_faddeev(xp):
    steps = walk(xp, RANK_TWO, method="faddeev")
    assert [coefficient for _, coefficient in steps] == [-16, 15, 0]
    assert steps[1][0].tolist() == [[9, 9, -9], [0, 0, 0], [-6, -6, 6]] and not steps[2][0].any()


@pytest.mark.parametrize("method", METHODS)
def test_bad_input_is_refused_before_the_first_step(method):
    with pytest.raises(np.linalg.LinAlgError):
        xinv.steps(np.ones((2, 3)), method=method)
