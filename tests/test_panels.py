"""Many right sides for one matrix: each column keeps the promise, and each member has the verdict that it has alone."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from support import DTYPES, assert_close

import xinv
from xinv._kernels.cpu.selection import Selector
from xinv.testing import gallery, solve_ratio, to_numpy

KINDS = ["general", "positive definite", "lower triangular", "upper triangular"]


def sides(shape, dtype="float64", seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if "complex" in dtype else 0)).astype(dtype)


def of_kind(kind, n, dtype="float64", batch=()):
    """What is passed, and the matrix as it is assumed."""
    a = sides((*batch, n, n), dtype, seed=1)
    if kind == "positive definite":
        a = a @ a.conj().mT + np.eye(n, dtype=dtype)
        a = (a + a.conj().mT) / 2
    if "triangular" not in kind:
        return a, a
    used = (np.tril if "lower" in kind else np.triu)(a + n**0.5 * np.eye(n, dtype=dtype))
    return np.where(used == 0, np.nan, used).astype(dtype), used


def solved(xp, a, b, **options):
    return map(to_numpy, xinv.solve_ex(xp.asarray(a), xp.asarray(b), **options))


def assert_as_alone(a, b, **options):
    """Gives ``ok``. The members are few enough to go through the plain kernel one by one."""
    x, rcond, ok = xinv.solve_ex(a, b, **options)
    rtol = options.pop("rtol", None)
    for i in range(len(b)):
        alone = xinv.solve_ex(a, b[i], rtol=rtol[i] if np.ndim(rtol) else rtol, **options)
        assert (ok[i], rcond[i]) == (alone.ok, alone.rcond)
        np.testing.assert_array_equal(x[i], alone.solution)
    return ok


@pytest.fixture
def calls(monkeypatch):
    """The operation and the number of members, for each call of a CPU kernel."""
    made, for_batch = [], Selector.for_batch

    def noting(self, count):
        made.append((self._signature.operation.name, count))
        return for_batch(self, count)

    monkeypatch.setattr(Selector, "for_batch", noting)
    return made


@pytest.mark.parametrize("kind", KINDS)
def test_a_vector_that_is_not_finite_fails_alone(xp, kind):
    (a, used), b = of_kind(kind, 3), sides((500, 3, 1))
    b[7, 1], b[250, 0], b[499, 2], b[8] = np.nan, np.inf, np.nan, 0
    b[100] *= 1e300
    x, _, ok = solved(xp, a * 1e-20, b, assume_a=kind)
    assert np.flatnonzero(~ok).tolist() == [7, 100, 250, 499]
    assert np.isnan(x[~ok]).all()
    assert_close(x[ok], np.linalg.solve(used * 1e-20, b[ok]))


def test_a_member_with_many_columns_fails_whole(xp):
    a, b = sides((2, 4, 4)), sides((2, 4, 17_000))
    b[1, 2, 9_000] = np.nan
    x, _, ok = solved(xp, a, b)
    assert ok.tolist() == [True, False]
    assert np.isnan(x[1]).all()
    assert_close(x[0], np.linalg.solve(a[0], b[0]))


@pytest.mark.parametrize(
    ("matrices", "members"), [((3, 1), (3, 400)), ((1, 3), (400, 3)), ((2, 1, 2), (400, 1)), ((1, 1), (20, 30))]
)
def test_batches_that_partly_share_a_matrix(matrices, members, calls):
    a, b = sides((*matrices, 6, 6)), sides((*members, 6, 2))
    x, rcond, ok = xinv.solve_ex(a, b)
    assert [count for name, count in calls if name != "apply_general"] == [np.prod(matrices)]
    assert ok.all()
    assert x.flags.c_contiguous
    assert_close(x, np.linalg.solve(a, b))
    np.testing.assert_array_equal(rcond, np.broadcast_to(xinv.solve_ex(a, np.ones(6)).rcond, ok.shape))


def test_a_matrix_that_a_view_repeats_is_factorised_once(calls):
    a, b = sides((40, 40)), sides((100, 40, 1))
    assert_close(xinv.solve(np.broadcast_to(a, (100, 40, 40)), b), np.linalg.solve(a, b))
    assert calls == [("prepare_general", 1), ("apply_general", 1)]


@pytest.mark.parametrize(("kind", "dtype"), [*zip(KINDS, DTYPES, strict=True), ("lower triangular", "float64")])
def test_every_column_keeps_the_promise_across_blocks_and_threads(kind, dtype):
    (a, used), b = of_kind(kind, 261, dtype), sides((2, 261, 301), dtype)
    with xinv.config(threads=3):
        x = xinv.solve(a, b, assume_a=kind)
    assert solve_ratio(used, x, b).max() < 30


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("scale", [1.0, 1e-200])
def test_columns_in_any_range_have_the_bits_that_they_have_alone(kind, scale):
    a, b = of_kind(kind, 37)[0] * scale, sides((100, 37, 1))
    b[60:] *= 10.0 ** np.linspace(-320, 307, 40)[:, None, None]
    b[3], b[5, 4] = 0, np.nan
    ok = assert_as_alone(a, b, assume_a=kind)
    assert ok[6:80].all()


@pytest.mark.parametrize(
    ("kind", "n", "dtype"), [("general", 5, "float32"), ("general", 3, "complex64"), ("upper triangular", 2, "float64")]
)
def test_a_column_in_each_lane_has_the_bits_of_one_in_a_short_call(kind, n, dtype):
    a, v = of_kind(kind, n, dtype, batch=(2, 1))[0], sides((2, 75_003, n), dtype)
    v[0, 7], v[1, 9], v[1, -1] = v[0, 7] * 1e30, 0, v[1, -1] * 1e-30
    parts = [xinv.solve(a[:, 0], part.mT, assume_a=kind).mT for part in np.array_split(v, 30, axis=1)]
    for k in 1, 3, 75_003:
        b = v.reshape(2, -1, k, n).mT
        for each in b, b.copy():
            x = xinv.solve(a, each, assume_a=kind)
            np.testing.assert_array_equal(x.mT.reshape(v.shape), np.concatenate(parts, axis=1))
    v[1, 70_000, 1] = np.nan
    assert np.argwhere(~xinv.solve_ex(a, v[..., None], assume_a=kind).ok).tolist() == [[1, 70_000]]


def test_only_the_columns_that_need_it_are_refined():
    a, b = gallery.pivot_growth(37).T.copy(), sides((100, 37, 1))
    b[::2] = a[:, :1]
    assert assert_as_alone(a, b).all()
    assert solve_ratio(a, xinv.solve(a, b), b).max() < 30


@pytest.mark.parametrize(
    "a", [gallery.pivot_growth(150).T, np.eye(40) + 1000 * np.eye(40, k=1)], ids=["growth", "units"]
)
def test_a_hard_matrix_is_settled_once(a, calls):
    b = sides((60, len(a), 1))
    b[2, 0] = np.nan
    x, _, ok = xinv.solve_ex(a, b)
    assert [call for call in calls if call[0] in ("settle", "solve")] == [("settle", 1)]
    assert np.flatnonzero(~ok).tolist() == [2]
    assert solve_ratio(a, x[ok], b[ok]).max() < 30
    assert_as_alone(a, b[:30])


def test_a_failed_matrix_changes_no_other(xp):
    a, b = sides((3, 1, 3, 3)), sides((3, 500, 3, 1))
    a[0], a[2] = [[3, 2, 1], [2, 2, 0], [1, 0, 1]], np.eye(3) + 1e9 * np.eye(3, k=1)
    x, _, ok = solved(xp, a, b)
    assert not ok[0].any()
    assert np.isnan(x[0]).all()
    assert ok[1:].all()
    assert solve_ratio(a[1:], x[1:], b[1:]).max() < 30


@pytest.mark.parametrize("a", [sides((40, 40)), gallery.hilbert(40)], ids=["random", "hilbert"])
def test_each_member_may_have_its_own_tolerance(a):
    rtol = np.resize([0, 1e-8, 0.9], 60)
    ok = assert_as_alone(a, sides((60, 40, 1)), rtol=rtol)
    assert ok[0::3].all()
    assert not ok[2::3].any()


def test_a_triangle_overflows_in_the_same_columns_as_alone():
    """Its rounding errors grow until they reach the end of the range, so the order of the sums would decide."""
    a = np.tril(sides((150, 150), "float32", seed=3))
    b = a @ sides((60, 150, 1), "float32")
    b *= np.finfo("float32").max / np.median(abs(xinv.solve(a, b * 2.0**-60, assume_a=KINDS[2])).max(axis=1)) * 2.0**-60
    ok = xinv.solve_ex(a, b, assume_a=KINDS[2]).ok
    assert 10 < ok.sum() < 50
    assert ok.tolist() == [xinv.solve_ex(a, each, assume_a=KINDS[2]).ok for each in b]


@pytest.mark.parametrize("lower", [True, False])
def test_equal_terms_do_not_add_up_their_rounding_errors(lower):
    """One row sums n equal terms, which a plain sum would get wrong by hundreds of rounding errors."""
    n, third = 1500, np.float32(1 / 3)
    a, b = np.eye(n, dtype=np.float32), np.full((n, 64), third)
    row = -1 if lower else 0
    a[row], b[row] = 1, 0
    x = xinv.solve(a, b, assume_a=KINDS[2 if lower else 3])
    exact = -(n - 1) * Fraction(float(third))
    assert abs(Fraction(float(x[row, -1])) / exact - 1) < 22 * 2.0**-24


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(
    "view",
    [np.asfortranarray, lambda b: b[::-1, ::-1, ::-1, ::-1], lambda b: b[:, ::2, :, 1:], lambda b: b[:1], np.real],
    ids=["transposed", "reversed", "sliced", "repeated", "real"],
)
def test_right_sides_are_read_where_they_lie(view, dtype):
    a, b = sides((2, 1, 5, 5), dtype), view(sides((2, 900, 5, 3), dtype))
    np.testing.assert_array_equal(xinv.solve(a, b), xinv.solve(a, np.broadcast_to(b, (2, *b.shape[1:])).copy()))


@pytest.fixture(params=["numpy", "torch"])
def in_same_memory(request):
    return np.asarray if request.param == "numpy" else request.getfixturevalue("torch").from_numpy


@pytest.mark.parametrize(
    ("matrices", "members", "kind"),
    [
        ((2, 1, 1), (2, 600, 1), "general"),
        ((1, 600, 1), (8, 600, 1), "general"),
        ((2, 1, 3), (2, 200, 3), "general"),
        ((2, 1, 1), (2, 600, 1), "upper triangular"),
    ],
    ids=["in order", "regrouped", "between", "triangle"],
)
@pytest.mark.parametrize("place", ["apart", "b", "strided"])
def test_out_gets_the_results_of_both_looks(in_same_memory, matrices, members, kind, place):
    a, b = sides((*matrices, 24, 24)), sides((*members, 24, 1))
    a[0, 0, 0], b[1, 5, 0, 0] = np.eye(24) + 1000 * np.eye(24, k=1), np.nan
    expected = xinv.solve_ex(a, b, assume_a=kind)
    memory = {"apart": np.empty_like(b), "b": b, "strided": np.empty_like(b, order="F")}[place]
    a, b, out = map(in_same_memory, (a, b, memory))
    assert xinv.solve(a, b, assume_a=kind, out=out, on_singular="nan") is out
    assert np.count_nonzero(~expected.ok) == 1
    np.testing.assert_array_equal(memory, expected.solution)


@pytest.mark.parametrize("view", [lambda b: b[..., None], np.transpose], ids=["vectors", "columns"])
@pytest.mark.parametrize("has_out", [False, True])
def test_little_memory_beside_the_result(view, has_out):
    a, b = sides((64, 64)), view(sides((10_000, 64)))
    b[0, 0] = np.nan
    options = {"on_singular": "nan", "out": np.empty(b.shape) if has_out else None}
    xinv.solve(a, b, **options)
    tracemalloc.start()
    try:
        xinv.solve(a, b, **options)
        assert tracemalloc.get_traced_memory()[1] < (0.1 if has_out else 1.1) * b.nbytes
    finally:
        tracemalloc.stop()
