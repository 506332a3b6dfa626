"""``xinv.fuse`` on every backend, against the plain function run member by member in NumPy."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import array_api_compat
import array_api_extra as xpx
import numpy as np
import pytest
from fused_examples import kalman_operands, plain, update
from support import assert_close, singular_integers

import xinv
from tests.fuzz.fused import check
from xinv.testing import gallery, to_numpy

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("n", "m"), [(4, 2), (40, 3), (70, 2)], ids=["unrolled", "loops", "replayed"])
def test_a_kalman_update(xp, n, m):
    operands = kalman_operands(n, m, (3, 2))
    for actual, expected in zip(xp.run(update, *operands), plain(update, *operands), strict=True):
        assert_close(actual, expected)


def test_explain_says_how_a_step_runs():
    routes = [xinv.explain(update, *kalman_operands(n, 2, (3,))) for n in (4, 40, 70)]
    assert [route.engine for route in routes] == ["cpu-kernel", "cpu-kernel", "portable"]
    assert "is unrolled" in routes[0].reason and "too large to unroll" in routes[1].reason
    assert "replayed" in routes[2].reason and "4,900 entries" in routes[2].reason
    with xinv.config(engine="portable"):
        assert "asks for it" in xinv.explain(update, *kalman_operands(4, 2, ())).reason
    with pytest.raises(TypeError, match=r"xinv\.fuse"):
        xinv.explain(update.__wrapped__, np.ones(3))


@pytest.mark.parametrize("batches", [((), ()), ((5,), ()), ((1,), (6,)), ((3, 1), (4,)), ((0,), ()), ((2, 0), (1,))])
def test_batches_broadcast(xp, batches):
    f = xinv.fuse("(m,n),(n)->(m),()")(lambda a, x: (a @ x, x @ x))
    a, x = RNG.standard_normal((*batches[0], 2, 3)), RNG.standard_normal((*batches[1], 3))
    y, squares = xp.run(f, a, x)
    assert_close(y, (a @ x[..., None])[..., 0])
    assert_close(squares, np.broadcast_to((x * x).sum(-1), y.shape[:-1]))


def test_members_without_entries(xp):
    f = xinv.fuse("(n),(k)->(n),(k)")(lambda x, y: (2 * x, y + x.sum() + x.prod()))
    nothing, y = xp.run(f, np.ones((4, 0)), np.arange(2.0))
    assert nothing.shape == (4, 0) and y.tolist() == [[1, 2]] * 4


def test_results_share_no_memory_with_arguments(xp):
    x = xp.asarray(np.ones((3, 2)))
    for result in xinv.fuse("(n)->(n),(n),(2)")(lambda x: (x, x[:], np.array([1.0, 1.0])))(x):
        assert to_numpy(xpx.at(result)[0, 0].set(5.0, copy=None)).sum() == 10
    assert (to_numpy(x) == 1).all()


def test_dtypes_are_kept_and_promote_as_in_numpy(xp):
    @xinv.fuse("(n),(n),(),()->(n),(n),(),(),(n),()")
    def f(single, double, whole, z):
        return single * np.array([0.5, 2.0]), single + double, whole * whole + 1, whole > 3, single * z, single.argmax()

    whole = np.array([3, 2**31 + 1, -(2**40)])
    arrays = RNG.standard_normal((3, 2)).astype("float32"), RNG.standard_normal((3, 2)), whole, np.complex64([1j, 2, 3])
    results = xp.run(f, *arrays)
    assert [x.dtype.name for x in results] == ["float32", "float64", "int64", "bool", "complex64", "int64"]
    with np.errstate(over="ignore"):
        for actual, expected in zip(results, plain(f, *arrays), strict=True):
            assert (actual == expected).all()


def test_numbers_set_no_precision_and_are_not_compiled_in(xp):
    traces = []
    f = xinv.fuse("(n),(),()->(n)")(lambda x, step, count: traces.append(1) or x * step + count)
    for step in (0.5, 0.25):
        result = to_numpy(f(xp.asarray(np.float32([[1, 2]])), step, 3))
        assert result.dtype == "float32" and result.tolist() == [[3 + step, 3 + 2 * step]]
    assert len(traces) == 1


def test_half_precision_is_computed_in_single():
    result = xinv.fuse("(n)->()")(lambda x: np.sqrt(x @ x))(np.float16([[3000, 4000]]))
    assert result.dtype == "float16" and result == 5000


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_cast_to_half_precision_rounds(dtype):
    x = np.array([0.1, -2049, 2051, 65519, 65520, 3e-8, 2.9e-8, -1e-30, 1e30, np.inf, np.nan], dtype)
    with np.errstate(over="ignore"):
        expected = x.astype("float16").astype(dtype)
    np.testing.assert_array_equal(xinv.fuse("()->()")(lambda x: x.astype("float16").astype(dtype))(x), expected)


def test_keywords_are_static_and_told_apart_by_type():
    f = xinv.fuse("()->()")(lambda x, *, factor, twice=False: x * factor * (2 if twice else 1))
    x = np.arange(3, dtype="int8")
    assert [f(x, factor=factor).dtype.name for factor in (1, 1.0)] == ["int8", "float64"]
    assert f(x, factor=3, twice=True).tolist() == [0, 6, 12]
    assert [np.signbit(f(1.0, factor=zero)) for zero in (0.0, -0.0)] == [False, True]


def test_what_is_closed_over_is_read_when_traced(xp):
    small, large = np.arange(3.0), np.arange(1000.0) ** 2

    @xinv.fuse("()->(3)")
    def f(i):
        return small + array_api_compat.array_namespace(i).asarray(large)[i]

    i = np.array([0, 999, -2, 31])
    expected = small + large[i][:, None]
    assert (xp.run(f, i) == expected).all()
    small += 1
    large += 1
    assert (to_numpy(f(xp.asarray(i))) == expected).all()


@pytest.mark.parametrize("dtype", ["int8", "int64", "uint64"])
@pytest.mark.parametrize(("length", "batch"), [(4, (6,)), (4, ()), (100, (6,))])
def test_an_index_out_of_range_is_clamped_on_reading_and_dropped_on_writing(dtype, length, batch):
    @xinv.fuse("(n),()->(),(n)")
    def f(x, i):
        y = x.copy()
        y[i] = -1
        return x[i], y

    info, x = np.iinfo(dtype), np.broadcast_to(np.arange(length, dtype="float32"), (*batch, length))
    indices = [1, length, info.max, info.min, *((-1, -length - 1) if info.min else (0, 2))]
    for engine in ("auto", "portable"):
        with xinv.config(engine=engine):
            read, written = f(x, np.array(indices, dtype))
        assert read.tolist() == [min(max(i + length * (i < 0), 0), length - 1) for i in indices]
        assert [np.flatnonzero(row < 0).tolist() for row in written] == [
            [i % length] * (-length <= i < length) for i in indices
        ]


def test_views_follow_assignments_as_in_numpy(xp):
    @xinv.fuse("(n,n),()->(n,n),(n),(n)")
    def f(a, i):
        b = a.copy()
        row, before = b[1], b[1].copy()
        b.T[0] += a[i]
        b[2][1:] = row[:2]
        np.fill_diagonal(b, 7)
        b[b < -1] = 0
        b += 1
        return b + a, row, before

    a, i = RNG.standard_normal((5, 3, 3)), np.array([0, 1, 2, -1, 0])
    for actual, expected in zip(xp.run(f, a, i), plain(f, a, i), strict=True):
        assert_close(actual, expected)


def test_a_row_at_a_computed_index_is_a_view(xp):
    @xinv.fuse("(n,n),()->(n,n),(n),(n)")
    def f(a, i):
        b, z = a.copy(), a[0] * 1j
        row, imaginary = b[i], z.imag
        b[i][0] = 9
        row[1:] += b[0, 1:]
        b[:, -1] *= 2
        b[i] -= 1
        z[0] = 3j
        return b, row, imaginary

    a, i = RNG.standard_normal((4, 3, 3)), np.array([0, 1, 2, -1])
    for actual, expected in zip(xp.run(f, a, i), plain(f, a, i), strict=True):
        assert_close(actual, expected)


def test_an_integer_argument_that_does_not_fit_is_refused():
    f, x = xinv.fuse("(),()->(),()")(lambda x, top: (np.minimum(x, top), x < top - 1000)), np.uint8([44, 200])
    assert f(x, 100)[0].tolist() == [44, 100]
    with pytest.raises(OverflowError, match="top is 300, which does not fit the uint8"):
        f(x, 300)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("length", [17, 32, 5000])
def test_a_long_array_is_searched_by_halving(side, length):
    f = xinv.fuse("(n),()->()")(lambda table, x: np.searchsorted(table, x, side))
    table = np.append(np.sort(RNG.integers(0, length, length - 1)), np.nan)
    x = np.append(np.arange(-1, length + 1, 0.5), [np.nan, np.inf])
    assert xinv.explain(f, table, x).engine == "cpu-kernel" and (f(table, x) == np.searchsorted(table, x, side)).all()


def test_a_complex_logarithm_keeps_its_side_of_the_cut():
    z = np.array([complex(-3, 0.0), complex(-3, -0.0)])
    assert_close(xinv.fuse("()->()")(np.log1p)(z), np.log1p(z))


def test_fused_functions_call_each_other(xp):
    length = xinv.fuse("(n),()->()")(lambda x, weight: weight * np.linalg.norm(x))
    f = xinv.fuse("(m,n)->(m),()")(lambda a: (length(a, 2.0), length(a[0], length(np.ones(4), 1))))
    a = RNG.standard_normal((4, 2, 3)).astype("float32")
    rows, first = xp.run(f, a)
    assert_close(rows, 2 * np.linalg.norm(a, axis=-1), 1e-6)
    assert_close(first, rows[:, 0], 1e-6)
    assert rows.dtype == "float32"


def test_the_verdict_inside_is_that_outside(xp):
    """The first needs the second look, and the next two fail."""
    f = xinv.fuse("(n,n)->(n,n),(),()")(lambda a: xinv.inv_ex(a))
    chain = np.eye(4) + 1e9 * np.eye(4, k=1)
    a = np.stack([chain, singular_integers(4, 1)[0], np.full((4, 4), np.nan), *gallery.random(4, batch=6)])
    result, expected = xp.run(f, a), xinv.inv_ex(a)
    assert isinstance(result, xinv.InvResult) and result.ok.tolist() == [True, False, False] + [True] * 6
    assert result.rcond[0] > 0.01 and np.isnan(result.inverse[1:3]).all()
    np.testing.assert_allclose(result.inverse, expected.inverse, rtol=1e-10)


def _all_dense_functions(a, v):
    spd, i = a @ a.T, np.argmax(v)
    return {
        "inverses": lambda: [np.linalg.inv(a), xinv.inv(a, method="splitting"), *xinv.inverse_factors(a)],
        "systems": lambda: [np.linalg.solve(a, v), *xinv.solve_ex(a, np.eye(3), assume_a="lower triangular")],
        "determinants": lambda: [np.linalg.det(a), *np.linalg.slogdet(a), np.linalg.cholesky(spd)],
        "generalized": lambda: [np.linalg.pinv(a[:2]), xinv.matrix_rank(a[:2]), *xinv.null_projector(a[:2])],
        "fits": lambda: [*xinv.lstsq(a[:, :2], v), *xinv.ginv(a, kind="group")],
        "updates": lambda: [*xinv.update(a, v[:, None], v[None]), *xinv.replace_row(a, i, v), *xinv.shrink(a, i)],
        "borders": lambda: [*xinv.grow(a, v, v, 9.0), *xinv.replace_column(a, 0, v)],
        "polynomials": lambda: [xinv.charpoly(a), xinv.adjugate(a), *xinv.eigenvectors(np.triu(a), np.diag(a))],
        "resolvent": lambda: [xinv.resolvent_coefficients(a[:2, :2])],
        "inner batch": lambda: [xinv.inv(np.stack([a, spd])), xinv.det(a.astype("float32")), xinv.det(a + 1j * spd)],
        "norms": lambda: [np.linalg.matrix_norm(a, ord=order) for order in (2, -2, "nuc")],
    }


@pytest.mark.parametrize("name", _all_dense_functions(np.eye(3), np.ones(3)))
def test_every_dense_function_works_inside(name):
    f = xinv.fuse("(n,n),(n)->(k)")(lambda a, v: np.concat([np.ravel(x) for x in _all_dense_functions(a, v)[name]()]))
    a, v = gallery.with_condition(3, 4.0, batch=5), RNG.standard_normal((5, 3))
    assert xinv.explain(f, a, v).engine == "cpu-kernel"
    assert_close(f(a, v), plain(f, a, v)[0], 1e-6 if name == "inner batch" else 1e-12)


def test_a_product_that_is_used_twice_is_rounded_once():
    f = xinv.fuse("(n)->(n)")(lambda x: (scaled := 0.1 * x).max() - scaled)
    assert (f(RNG.standard_normal((50, 3))).min(axis=-1) == 0).all()


def test_a_long_loop_unrolls():
    @xinv.fuse("(n)->(n)")
    def f(x):
        for _ in range(700):
            x = x * 0.999 + 0.001
        return x

    assert_close(f(np.zeros((3, 2))), np.full((3, 2), 1 - 0.999**700))


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_shared_argument_is_not_copied_for_each_member(engine):
    f = xinv.fuse("(m,n),(),()->()")(lambda table, i, j: table[i, j])
    table, (i, j) = RNG.standard_normal((300, 200)), RNG.integers(0, 200, (2, 20_000), "int32")
    with xinv.config(engine=engine):
        f(table, i, j)
        tracemalloc.start()
        found, peak = f(table, i, j), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (found == table[i, j]).all() and peak < (1.1 if engine == "auto" else 8) * found.nbytes


def test_a_member_has_the_same_bits_wherever_it_is():
    operands = kalman_operands(4, 2, (3001,))
    whole = update(*operands)[1]
    assert (update(*(x[7] if len(x) == 3001 else x for x in operands))[1] == whole[7]).all()
    assert (update(*(x[::-2] if len(x) == 3001 else x for x in operands))[1] == whole[::-2]).all()


def test_threads_trace_side_by_side():
    functions = [xinv.fuse("(n)->()")(lambda x, k=k: (x + k).sum()) for k in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda f: f(np.zeros(2)), functions * 2)) == [0, 2, 4, 6] * 2


class Polar(NamedTuple):
    radius: np.ndarray
    angle: np.ndarray


def to_polar(x):
    return Polar(np.hypot(*x), np.arctan2(x[1], x[0]))


def test_it_is_a_plain_callable_that_pickles():
    assert (update.__name__, update.__doc__) == ("update", update.__wrapped__.__doc__) and update.__doc__
    assert pickle.loads(pickle.dumps(update)) is update
    again = pickle.loads(pickle.dumps(xinv.fuse("(2)->(),()")(to_polar)))
    assert again.__wrapped__ is to_polar and again([[0.0, 2.0]]) == Polar([2], [np.pi / 2])


def test_dask_arrays_stay_lazy():
    da = pytest.importorskip("dask.array")
    operands = kalman_operands(4, 2, (10,))
    lazy = [da.from_array(x, chunks=3) if len(x) == 10 else x for x in operands]
    results = update(*lazy)
    assert all(isinstance(x, da.Array) for x in results)
    for actual, expected in zip(pickle.loads(pickle.dumps(results)), update(*operands), strict=True):
        assert (actual.compute() == expected).all()


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_random_programs(first):
    tally = sum((check(seed) for seed in range(first + 1, first + 50)), check(first))
    assert tally["equal"] > 0.9 * tally.total()


def test_the_fuzzer_sees_a_wrong_result():
    with pytest.raises(AssertionError, match="got, and expected"):
        check(0, dtypes=["float64"], read=lambda x: np.asarray(x * (1 + 1e-13) if x.dtype.kind == "f" else ~x))
