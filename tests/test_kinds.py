"""Positive definite and triangular matrices: ``assume_a``, ``solve_ex`` and ``cholesky``."""

import numpy as np
import pytest
from support import DTYPES, assert_close, exact_inverse

import xinv
from xinv.testing import gallery, inverse_ratio, solve_ratio

SIDES = {"lower triangular": np.tril, "upper triangular": np.triu}


def hermitian(a):
    return (a + a.conj().mT) / 2


def covariances(n, dtype):
    """From mild to as hard as the second promise covers, with equal entries, and in units far apart."""
    info, rng = np.finfo(dtype), np.random.default_rng(n)
    hardest = max(1 / (100 * n * float(info.eps)), 2)
    factors = [gallery.with_condition(n, c**0.5, batch=2, dtype=dtype) for c in (2, hardest**0.5, hardest)]
    points = np.linspace(0, 1, n)
    kernel = np.exp(-((points[:, None] - points) ** 2) * 8) + np.eye(n) * n / hardest
    plain = np.concatenate([*(f @ f.conj().mT for f in factors), [np.eye(n) + 1, kernel, np.eye(n) * 0.3 + 0.1]])
    units = 1.7 ** rng.integers(-info.maxexp // 3, info.maxexp // 3, (len(plain), n, 1))
    ends = [plain[:1] * float(info.tiny / info.eps), plain[:1] * float(info.eps / info.tiny) / 4]
    return hermitian(np.concatenate([plain, plain * units * units.mT, *ends]).astype(dtype))


def triangles(n, dtype):
    """Both sides are filled. With equal entries, rounding errors add up."""
    mild = gallery.random(n, batch=2, dtype=dtype) / (2 * n) + np.eye(n)
    chain = np.eye(n) + 2.0 ** (60 / n) * (np.eye(n, k=1) + np.eye(n, k=-1))
    units = 1.7 ** np.random.default_rng(n).integers(-30, 30, (2, n, 1))
    return np.concatenate(
        [mild, mild * units[0] * units[1].T, [chain, np.full((n, n), 0.1), 0.1 + n * np.eye(n)]]
    ).astype(dtype)


def cholesky_ratio(a, lower):
    a, lower = a.astype(complex), lower.astype(complex)
    scale = np.sqrt(abs(a).max(axis=(1, 2), keepdims=True))
    a, lower = a / scale / scale, lower / scale
    return np.linalg.matrix_norm(lower @ lower.conj().mT - a, ord=1) / (a.shape[-1] * np.linalg.matrix_norm(a, ord=1))


def everything(kind):
    def run(a, b):
        results = xinv.inv_ex(a, assume_a=kind), xinv.solve_ex(a, b, assume_a=kind)
        quiet = xinv.solve(a, b, assume_a=kind, on_singular="nan")
        return *results, quiet, xinv.slogdet(a, assume_a=kind), xinv.det(a, assume_a=kind)

    return run


def assert_keeps_the_promises(a, b, inverse, solution, quiet):
    assert inverse.ok.all() and solution.ok.all()
    assert inverse_ratio(a, inverse.inverse).max() < 30
    assert solve_ratio(a, solution.solution, b).max() < 30
    np.testing.assert_array_equal(quiet, solution.solution)
    assert (solution.rcond > inverse.rcond / 2).all() and (solution.rcond < inverse.rcond * 30 * a.shape[-1]).all()


def check_definite(run, n, dtype):
    a, b = covariances(n, dtype), gallery.random((n, 2), dtype=dtype)
    b = b * np.sqrt(abs(np.linalg.diagonal(a)))[..., None]
    inverse, solution, quiet, (sign, logarithm), _ = run(everything("pos"), a, b)
    assert_keeps_the_promises(a, b, inverse, solution, quiet)
    np.testing.assert_array_equal(inverse.inverse, inverse.inverse.conj().mT)
    lower, upper = run(lambda a: (xinv.cholesky(a), xinv.cholesky(a, upper=True)), a)
    assert cholesky_ratio(a, lower).max() < 15 * np.finfo(dtype).eps
    np.testing.assert_array_equal(upper, np.tril(lower).conj().mT)
    diagonal = np.linalg.diagonal(lower)
    assert (diagonal.real > 0).all() and not diagonal.imag.any() and (sign == 1).all()
    terms = 2 * np.log(np.linalg.diagonal(np.linalg.cholesky(a.astype(complex))).real)
    allowed = np.finfo(dtype).eps * (n / inverse.rcond + 4 * abs(terms).sum(axis=-1) + 4 * n)
    assert (abs(logarithm - terms.sum(axis=-1)) < allowed).all()


def check_triangular(run, kind, n, dtype):
    full, b = triangles(n, dtype), gallery.random((n, 2), dtype=dtype)
    a, b[:, 1] = SIDES[kind](full), 1
    inverse, solution, quiet, (sign, logarithm), _ = run(
        everything(kind), np.where(SIDES[kind](full * 0 + 1), a, np.nan), b
    )
    assert_keeps_the_promises(a, b, inverse, solution, quiet)
    np.testing.assert_array_equal(inverse.inverse, SIDES[kind](inverse.inverse))
    diagonal, tolerance = np.linalg.diagonal(a).astype(complex), 8 * n * np.finfo(dtype).eps
    assert_close(logarithm, np.log(abs(diagonal)).sum(axis=-1), tolerance)
    assert_close(sign, (diagonal / abs(diagonal)).prod(axis=-1), tolerance)


def directly(function, *arrays):
    return function(*arrays)


ORDERS = [1, 2, 3, 4, 5, 8, 9, 14, 15, 24, 25, 28, 29, 33, 48, 49, 130, 390]


@pytest.mark.parametrize("dtype", DTYPES)
def test_definite_matrices_of_every_order(dtype):
    for n in ORDERS:
        check_definite(directly, n, dtype)


@pytest.mark.parametrize(("kind", "dtype"), list(zip([*SIDES] * 2, ["float32", *DTYPES[:0:-1]], strict=True)))
def test_triangles_of_every_order(kind, dtype):
    for n in ORDERS:
        check_triangular(directly, kind, n, dtype)


@pytest.mark.parametrize(("n", "dtype"), [(3, "complex128"), (9, "float32")])
def test_definite_matrices_on_every_backend(xp, n, dtype):
    check_definite(xp.run, n, dtype)


@pytest.mark.parametrize(
    ("kind", "n", "dtype"), [("lower triangular", 3, "float32"), ("upper triangular", 15, "complex128")]
)
def test_triangles_on_every_backend(xp, kind, n, dtype):
    check_triangular(xp.run, kind, n, dtype)


@pytest.mark.parametrize(("kind", "engine"), [(kind, engine) for kind in SIDES for engine in ("auto", "portable")])
def test_long_sums_of_equal_terms(kind, engine):
    n = 3000 if engine == "auto" else 600
    a = SIDES[kind](np.full((n, n), 0.1, "float32") + np.eye(n, dtype="float32"))
    b = (a.astype(float) @ np.full((n, 3), [1 / 3, 0.7, 1.1])).astype("float32")
    with xinv.config(engine=engine):
        assert solve_ratio(a, xinv.solve(a, b, assume_a=kind), b) < 30


def test_known_values():
    a = [[4, 2], [2, 2]]
    assert xinv.inv(a, assume_a="positive definite").tolist() == [[0.5, -0.5], [-0.5, 1]]
    determinants = [xinv.det(a, assume_a=kind) for kind in ("pos", "gen", "general", *SIDES)]
    assert determinants == [4, 4, 4, 8, 8]
    assert xinv.solve(a, [4, 4], assume_a="lower triangular").tolist() == [1, 1]
    assert xinv.solve_ex(a, [4, 4], assume_a="upper triangular").solution.tolist() == [0, 2]
    assert xinv.slogdet([[0, 1], [1, 1]], assume_a="lower triangular") == (0, -np.inf)
    hilbert = gallery.hilbert(8)
    assert_close(xinv.inv(hilbert, assume_a="pos"), exact_inverse(hilbert), 1e-6)


def test_the_hermitian_part_is_used():
    a = np.array([[2 + 1e-9j, 1 + 1e-8], [1 - 1e-8, 1]])
    assert_close(xinv.inv(a, assume_a="pos"), [[1, -1], [-1, 2]], 1e-15)
    assert_close(xinv.cholesky(a), np.linalg.cholesky(hermitian(a)), 1e-15)


NOT_AS_ASSUMED = [
    ([[1, 2], [2, 1]], "not positive definite.*eigenvalue is -1.0e"),
    ([[1, 1], [1, 1]], "not positive definite to working precision"),
    ([[-1, 0], [0, -1]], "not positive definite: its diagonal has -1 at index 0"),
    ([[0, 0], [0, 0]], "not positive definite: its diagonal has 0"),
    ([[2, 0], [1, 2]], r"not symmetric: it has 0 at \(0, 1\), and 1 at \(1, 0\)"),
    ([[1e20, 3e-8], [0, 1e-20]], "not symmetric"),
    ([[2, 1j], [1j, 2]], "not Hermitian"),
    ([[2 + 1e-3j, 0], [0, 2]], r"not Hermitian.* at \(0, 0\)"),
    ([[np.inf, 0], [0, 1]], "NaN or infinity"),
    ([[1, 0], [np.nan, 1]], "NaN or infinity"),
    ([[complex(1, np.nan), 0], [0, 1]], "NaN or infinity"),
]


def test_a_member_that_is_not_as_assumed_spoils_only_itself(xp):
    a = np.array([np.eye(2), *(a for a, _ in NOT_AS_ASSUMED)], complex)
    inverse, solution, quiet, (sign, logarithm), det = xp.run(everything("pos"), a, np.ones(2))
    for result in inverse, solution:
        assert result.ok[0] and not result.ok[1:].any() and not result.rcond[1:].any()
    lower = xp.run(xinv.cholesky, a, on_singular="nan")
    for x in inverse.inverse, solution.solution, quiet, sign, logarithm, det, lower:
        assert np.isfinite(x[0]).all() and np.isnan(x[1:]).all()


@pytest.mark.parametrize(("a", "message"), NOT_AS_ASSUMED)
def test_the_message_says_how(a, message):
    with pytest.warns(xinv.SingularMatrixWarning, match=f"cannot be factorised: it.*{message}"):
        xinv.cholesky(a)
    with pytest.raises(xinv.SingularMatrixError, match=message):
        xinv.inv(a, assume_a="pos", on_singular="raise", rtol=0)
    with pytest.raises(xinv.SingularMatrixError, match=message):
        xinv.solve(a, [1, 1], assume_a="pos", on_singular="raise")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [2, 3, 7, 20, 100])
def test_a_semidefinite_matrix_is_never_inverted(n, dtype):
    factors = np.random.default_rng(n).integers(-9, 10, (300, n, n - 1))
    weights = np.arange(1, 301)[:, None, None]
    a = np.concatenate([factors @ factors.mT, (n * np.eye(n) - 1) * weights]).astype(dtype)
    assert not xinv.inv_ex(a, assume_a="pos").ok.any()
    assert not xinv.solve_ex(a, np.ones(n, dtype), assume_a="pos").ok.any()


@pytest.mark.parametrize("kind", SIDES)
def test_triangles_that_fail(kind):
    cases = {
        "zero on its diagonal, at index 1": [1, 1, 0],
        "NaN or infinity": [np.inf, 1, 1],
        "contains": [1, np.inf, 1],
    }
    for message, (first, corner, last) in cases.items():
        a = np.array([[first, corner], [corner, last]])
        with pytest.raises(xinv.SingularMatrixError, match=message):
            xinv.inv(a, assume_a=kind, on_singular="raise")
        with pytest.raises(xinv.SingularMatrixError, match=message):
            xinv.solve(a, [0, 0], assume_a=kind, on_singular="raise")
    with pytest.warns(xinv.SingularMatrixWarning, match="not finite in this dtype"):
        xinv.inv([[1e-200, 1], [1, 1e-200]], assume_a=kind)
    chain = np.eye(30) - np.ones((30, 30)) + np.eye(30)
    assert xinv.inv_ex(chain, assume_a=kind).ok and not xinv.inv_ex(chain, assume_a=kind, rtol=1e-6).ok
    assert np.isnan(xinv.solve(chain, chain[0], assume_a=kind, rtol=1e-6, on_singular="nan")).all()


def test_the_ends_of_the_range():
    a = np.array([[1e200, 0], [1e200, 1e-200]])
    np.testing.assert_allclose(xinv.inv(a, assume_a="lower triangular"), [[1e-200, 0], [-1e200, 1e200]], 1e-15)
    tiny = np.array([[3.0, 0], [7, 9]]) * 2.0**-1060
    np.testing.assert_allclose(xinv.solve(tiny, [2.0**-1060] * 2, assume_a="lower triangular"), [1 / 3, -4 / 27], 1e-15)
    assert xinv.cholesky(np.diag([2.0**-1070, 2.0**1022])).tolist() == [[2.0**-535, 0], [0, 2.0**511]]
    assert not xinv.inv_ex([[2.0**-1070]], assume_a="pos").ok
    huge = np.array([[1.7e308, 1e308], [1e308, 1.7e308]])
    assert inverse_ratio(huge, xinv.inv(huge, assume_a="pos")) < 30


@pytest.mark.parametrize("n", [2, 40, 60])
@pytest.mark.parametrize("kind", SIDES)
def test_rows_in_units_that_would_overflow(kind, n):
    a = SIDES[kind](np.eye(n) + gallery.random(n, batch=20) / n) * 2.0 ** np.resize([-100, 100], (n, 1))
    a, b = a.astype("float32"), np.ones(n, "float32")
    exact = np.linalg.solve(
        a.astype(float) / abs(a).max(axis=-1, keepdims=True), 1 / abs(a).max(axis=-1, keepdims=True)
    )
    assert_close(xinv.solve(a, b, assume_a=kind), exact[..., 0], 1e-5)


def test_half_precision_needs_half_of_its_own_digits(xp):
    if "strict" in xp.name:
        pytest.skip("the standard has no half precision")
    a = np.float16([[[2, 1], [1.001, 2]], [[2, 1], [1.1, 2]]])
    x, _, ok = xp.run(xinv.inv_ex, a, assume_a="pos")
    assert ok.tolist() == [True, False] and x.dtype == "float16" and x[0, 0, 1] == x[0, 1, 0]


@pytest.mark.parametrize("kind", ["gen", "pos", *SIDES])
def test_a_right_side_that_is_not_finite_is_named(kind):
    with pytest.warns(xinv.SingularMatrixWarning, match="NaN or infinity in its right side"):
        xinv.solve(np.eye(2), [np.nan, 1], assume_a=kind)


def test_options_and_empty_matrices():
    with pytest.raises(ValueError, match=r"assume_a must be one of .*'pos'"):
        xinv.det(np.eye(2), assume_a="sym")
    with pytest.raises(ValueError, match='method must be "auto"'):
        xinv.inv(np.eye(2), assume_a="pos", method="faddeev")
    with pytest.raises(TypeError, match="upper"):
        xinv.cholesky(np.eye(2), upper="U")
    assert xinv.slogdet(np.eye(0), assume_a="pos") == (1, 0) and xinv.cholesky(np.ones((2, 0, 0))).shape == (2, 0, 0)


def test_threads_change_no_bit():
    a = covariances(400, "float64")[2]
    with xinv.config(threads=1):
        alone = xinv.inv(a, assume_a="pos")
    with xinv.config(threads=3):
        np.testing.assert_array_equal(xinv.inv(a, assume_a="pos"), alone)
