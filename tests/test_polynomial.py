import mpmath
import numpy as np
import pytest
import sympy
from support import assert_close, seeded

import xinv
from xinv.testing import gallery


def all_three(a):
    return xinv.charpoly(a), xinv.adjugate(a), xinv.resolvent_coefficients(a)


def by_recurrence(a):
    """The definition, in 120 digits."""
    with mpmath.workdps(120):
        m, c, polynomial, stack = mpmath.matrix(a.tolist()), mpmath.eye(len(a)), [1], []
        for k in range(1, len(a) + 1):
            stack.append(c.tolist())
            c = c * m
            polynomial.append(-sum(c[i, i] for i in range(len(a))) / k)
            c += polynomial[-1] * mpmath.eye(len(a))
    stack = np.array(stack, a.dtype)
    return np.array(polynomial, a.dtype), stack[-1] * (-1) ** (len(a) + 1), stack


def test_worked_examples_are_exact(xp):
    a = np.array([[[2.0, 1, 3], [4, 5, 6], [6, 6, 9]], [[1, 2, 3], [3, 4, 5], [6, 7, 8]]])
    polynomial, adjugate, _ = xp.run(all_three, a)
    assert polynomial[0].tolist() == [1, -16, 15, 0]
    assert adjugate.tolist() == [[[9, 9, -9], [0, 0, 0], [-6, -6, 6]], [[-3, 5, -2], [6, -10, 4], [-3, 5, -2]]]


@pytest.mark.parametrize(("n", "imaginary"), [(1, 0), (2, 1j), (6, 0)])
def test_small_integers_are_exact(xp, n, imaginary):
    parts = np.random.default_rng(n).integers(-9, 10, (2, 3, n, n))
    a = parts[0] + 1.0 * imaginary * parts[1]
    polynomial, adjugate, _ = xp.run(all_three, a)
    for i, m in enumerate(a):
        exact = sympy.Matrix(m).applyfunc(sympy.nsimplify)
        assert polynomial[i].tolist() == [complex(c) for c in exact.charpoly().all_coeffs()]
        assert (adjugate[i] == np.array(exact.adjugate().expand(), complex)).all()


@pytest.fixture(scope="module")
def graded():
    """Symmetric, general and singular. As one batch, because array code takes its time for each operation."""
    p = np.stack([gallery.with_condition(20, condition) for condition in (1.0, 10.0, 10.0)])
    values = np.tile(np.geomspace(1, 1e-3, 20), (3, 1, 1))
    values[2, 0, -1] = 0
    a = p * values @ np.linalg.inv(p)
    return a, [by_recurrence(m) for m in a]


def test_graded_eigenvalues_at_order_20(xp, graded):
    a, references = graded
    coefficients = [slice(None), slice(None), slice(-1)]  # a singular member's determinant is all rounding
    for polynomial, adjugate, stack, expected, known in zip(
        *xp.run(all_three, a), references, coefficients, strict=True
    ):
        np.testing.assert_allclose(polynomial[known], expected[0][known], rtol=1e-8)
        assert_close(adjugate, expected[1], 1e-8)
        for c, exact in zip(stack, expected[2], strict=True):
            assert_close(c, exact, 1e-8)


@pytest.mark.parametrize(("n", "dtype"), [(2, "complex128"), (3, "float64"), (6, "float64")])
def test_general_matrices_in_mixed_units(xp, n, dtype):
    mild, d = gallery.random(n, dtype=dtype), np.geomspace(1e-6, 1e6, n)[:, None]
    polynomial, adjugate, stack = xp.run(all_three, np.stack([d * mild / d.T, np.full((n, n), np.nan)]))
    for actual, expected in zip(
        (polynomial[0], adjugate[0] / d * d.T, stack[0] / d * d.T), by_recurrence(mild), strict=True
    ):
        assert_close(actual, expected, 1e-11)
    assert all(np.isnan(x[1]).all() for x in (polynomial, adjugate, stack))


@pytest.mark.parametrize("n", [3, 12])
def test_adjugate_at_each_rank(xp, n):
    a = gallery.with_rank(n, np.array([n, n - 1, n - 2, 0]))
    expected = [by_recurrence(m)[1] for m in a]
    assert_close(xp.run(xinv.adjugate, a), expected, 1e-12)


@pytest.mark.parametrize("n", [3, 20])
@seeded(2)
def test_eigenvectors(xp, n, seed):
    a = gallery.random(n, batch=3, seed=seed)
    values = np.linalg.eigvals(a).astype(complex)
    vectors, ok = xp.run(xinv.eigenvectors, a, values)
    assert ok.all() and abs(a @ vectors - vectors * values[:, None, :]).max() < 1e-11
    assert_close(np.linalg.norm(vectors, axis=-2), np.ones((3, n)))


def test_eigenvectors_need_simple_eigenvalues(xp):
    a = np.stack([np.diag([1.0, 2, 3]), np.diag([1.0, 1, 3]), np.diag([1.1, 2, 3])])
    vectors, ok = xp.run(xinv.eigenvectors, a, np.array([1.0, 3]))
    assert ok.tolist() == [True, False, False] and np.isnan(vectors[1:]).all()
    assert (vectors[0] == np.eye(3)[:, [0, 2]]).all()
