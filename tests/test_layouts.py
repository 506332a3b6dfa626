"""Every operation in every layout: against the array code that it comes from, and bit for bit against each other."""

import numpy as np
import pytest
from support import DTYPES, assert_close, lapack_types, singular_integers

import xinv
from xinv._api.crossovers import CROSSOVERS, choose_cpu_kernel, for_dtype
from xinv._api.routing import run
from xinv._api.settings import Settings
from xinv._backends.numpy import NUMPY
from xinv._kernels import layouts
from xinv._kernels.cpu import target
from xinv._kernels.cpu.build import build
from xinv._kernels.cpu.selection import Selector
from xinv._kernels.signature import Signature
from xinv._methods import kinds
from xinv._methods import operations as ops
from xinv.testing import gallery, penrose_residuals, solve_ratio

OPERATIONS = [x for x in CROSSOVERS if x is not ops.INVERSIONS["projector"]]  # that one is INV
# Beyond some order these have LAPACK's reflections, or its singular values.
REFLECTING = (ops.LSTSQ, ops.LSTSQ_BY_COLUMNS, ops.FULL_RANK_OBLONG)
# These leave members that are not finite to their callers.
PARTS = (ops.SVD, ops.TRIANGLES, ops.PIVOT_PLACES, ops.FADDEEV_AT_RANK)


@np.errstate(all="ignore")
def with_other_operands(operation, a):
    (count, n, _), real = a.shape, np.finfo(a.dtype).dtype
    sides = gallery.random((n, 1 + n % 3), batch=count, dtype=a.dtype.name) / 8
    if operation in kinds.ON_DEFINITE:
        a = a @ a.conj().mT
    if operation.name.startswith(("solve", "lstsq")) and operation is not ops.SOLUTION_MAP:
        return a, sides
    if operation is ops.EIGENVECTOR:
        return np.triu(a), a[:, 0, 0]
    if operation is ops.EIGENVECTORS:
        return np.where(np.arange(n) > 0, a, a * np.eye(n)), a[:, 0, [0, 0]]
    others = {
        ops.UPDATE: [sides, sides.mT / n],
        ops.REPLACE_COLUMN: [(np.arange(count) % (2 * n) - n).astype(real), sides[..., 0]],
        ops.REPLACE_ROW: [(np.arange(count) % (2 * n) - n).astype(real), sides[..., 0]],
        ops.GROW: [sides[..., 0], sides[..., -1], a[:, 0, 0]],
        ops.SHRINK: [(np.arange(count) % (2 * n) - n).astype(real)],
        ops.FULL_RANK_OBLONG: [np.full(count, 1e-9, real)],
        ops.SVD: [np.zeros(count, real)],
        ops.FULL_RANK: [np.full(count, 1e-9, real)],
        ops.FADDEEV_AT_RANK: [(np.arange(count) % min(n, 5) + 1).astype(real)],
    }
    return a, *others.get(operation, [])


def in_layout(layout, operation, operands):
    operands = [np.ascontiguousarray(x) for x in operands]
    signature = Signature(operation, tuple(x.shape[1:] for x in operands), operands[0].dtype.name)
    choose = None if layout is layouts.ROWS else choose_cpu_kernel
    results = [np.empty((len(operands[0]), *b.shape), b.dtype) for b in signature.results]
    build(signature, layout or choose_cpu_kernel(signature), choose, target.host())(
        [*operands, *results], len(results[0]), 1
    )
    return results


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("operation", OPERATIONS, ids=repr)
def test_the_general_kernel_matches_the_portable_engine(operation, dtype):
    """Members take different branches: general, of whole numbers, singular, and not finite."""
    loses_digits = "faddeev" in operation.name or operation is ops.RESOLVENT
    for n in range(1, 13) if loses_digits else [*range(1, 13), 16, 17, 25, 33, 48, 49, 70]:
        if n > (CROSSOVERS[operation].rows or 20):
            break
        if n == 1 and operation is ops.SHRINK:
            continue
        a = gallery.with_condition(n, 3.0, batch=5, dtype=dtype) * 2
        if operation not in PARTS:
            a[2], a[3, 0], a[3, :, 0], a[4, -1, 0] = np.eye(n) + np.eye(n, k=1), 0, 0, np.nan
        operands = with_other_operands(operation, a)
        results = in_layout(layouts.ROWS, operation, operands)
        expected = run(NUMPY, operation, operands, dtype, Settings("portable"))
        if operation is ops.SVD:  # the factors are not unique
            (u, s, v), values = results, np.linalg.svd(a, compute_uv=False)
            results, expected = (u * s[:, None] @ v.conj().mT, -np.sort(-s)), (a, values)
        if operation is ops.FULL_RANK and n == 1:  # its limit of one rounding error is then a toss-up
            continue
        for actual, wanted in zip(results, expected, strict=True):
            for member, other in zip(actual * 1.0, wanted * 1.0, strict=True):
                size = abs(other[np.isfinite(other)]).max(initial=1)
                np.testing.assert_allclose(member, other, rtol=0, atol=1e-9 * size, err_msg=f"order {n}")


def hard_members(n, dtype):
    """With verdicts and ranks that one rounding error would change."""
    info, rng = np.finfo(dtype), np.random.default_rng(n)
    near_cutoff = [gallery.with_condition(n, c / float(info.eps), batch=6, dtype=dtype) for c in (0.1, 1 / n, 1, 3)]
    mild = gallery.with_condition(n, 2.0, batch=4, dtype=dtype)
    units = 2.0 ** rng.integers(-20, 20, (4, n, 1))
    broken = [np.zeros((n, n)), np.where(np.eye(n), np.inf, 1), np.where(np.eye(n, k=1 - n), np.nan, mild[0])]
    groups = [lapack_types(n, dtype, 2), *near_cutoff, singular_integers(n, 6), rng.integers(-2, 3, (6, n, n))]
    groups += [gallery.pivot_growth(n, batch=2).mT, mild * units * units.mT, mild * (info.max / 4), mild * info.tiny]
    return np.concatenate([*groups, broken]).astype(dtype)


def assert_same_bits(operation, operands):
    general, special = (in_layout(layout, operation, operands) for layout in (layouts.ROWS, None))
    for actual, expected in zip(special, general, strict=True):
        # What has overflowed may be infinite in one and NaN in the other.
        np.testing.assert_array_equal(*(np.where(np.isfinite(x), x, np.nan) for x in (actual, expected)))


def layout_cases():
    """Each layout that an operation has, with orders and dtypes taking turns."""
    for number, operation in enumerate(OPERATIONS):
        limits, above = CROSSOVERS[operation], 0
        for turn, name in enumerate(("unrolled", "fixed", "lanes"), number):
            dtype = DTYPES[turn % 4]
            if name != "unrolled":
                above = max(for_dtype(limits.unrolled, dtype), for_dtype(limits.fixed, dtype) * (name == "lanes"))
            limit = int(for_dtype(getattr(limits, name), dtype))
            if (limit := min(limit, limits.lanes) if limits.long_side < np.inf else limit) > above:
                n = min(limit, 2 + number % 4) if name == "unrolled" else max(above + 1, limit - number % 3 * 9)
                if name == "lanes" and limit <= 20 and operation not in PARTS:
                    n = above + 1  # these call kernels that are compiled for one order, and so can share them
                yield pytest.param(operation, n, dtype, name, id=f"{operation}-{n}-{dtype}")


@pytest.mark.parametrize(("operation", "n", "dtype", "name"), list(layout_cases()))
def test_a_long_batch_gets_the_same_bits_as_a_short_one(operation, n, dtype, name):
    a = gallery.with_rank(n, np.arange(20) % 2 + n - 1, dtype=dtype) if operation in PARTS else hard_members(n, dtype)
    operands = with_other_operands(operation, a)
    assert choose_cpu_kernel(Signature(operation, tuple(x.shape[1:] for x in operands), dtype)).name == name
    assert_same_bits(operation, operands)


@pytest.mark.parametrize(
    ("n", "dtype"),
    [(1, "float32"), (2, "float64"), (5, "float64"), (8, "float64"), (9, "float64"), (6, "complex64"), (24, "float64")],
)
@pytest.mark.parametrize("operation", [ops.INV, ops.SOLVE, ops.SLOGDET], ids=repr)
def test_the_same_bits_on_both_sides_of_each_rule(operation, n, dtype):
    assert_same_bits(operation, with_other_operands(operation, hard_members(n, dtype)))


@pytest.mark.parametrize(("n", "dtype"), [(13, "float32"), (12, "complex128")])
def test_rows_that_are_too_long_for_the_registers(n, dtype):
    for operation in (ops.INV, ops.SOLVE):
        assert_same_bits(operation, with_other_operands(operation, hard_members(n, dtype)))


def test_the_same_bits_for_a_single_eigenvalue():
    a, values = with_other_operands(ops.EIGENVECTORS, hard_members(10, "float32"))
    assert_same_bits(ops.EIGENVECTORS, [a, values[:, :1]])


@pytest.mark.parametrize(("shape", "dtype"), [((1, 30), "float32"), ((200, 3), "float64"), ((2, 70), "complex64")])
def test_thin_matrices_have_kernels(shape, dtype):
    ranks = np.arange(13) % (min(shape) + 1)
    a = gallery.with_rank(shape, ranks, dtype=dtype)
    assert_same_bits(ops.PINV, [a])
    x, rank, ok = xinv.ginv(a)
    assert ok.all() and (rank == ranks).all() and penrose_residuals(a, x).max() < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize(("shape", "dtype"), [((10, 3), "float32"), ((64, 6), "float64"), ((3, 60), "complex64")])
def test_least_squares_of_thin_matrices(shape, dtype):
    """At every rank, and with columns so alike that the solution is refined."""
    a = gallery.with_rank(shape, np.arange(20) % (min(shape) + 1), dtype=dtype)
    a = np.concatenate([a, a + np.cumsum(a, axis=-1) * 100])
    assert choose_cpu_kernel(Signature(ops.LSTSQ, (shape, (shape[0], 1)), dtype)) is not layouts.ROWS
    assert_same_bits(ops.LSTSQ, [a, gallery.random((shape[0], 1), batch=40, dtype=dtype)])


@pytest.mark.parametrize(("n", "dtype"), [(1, "float64"), (2, "float32"), (3, "complex64")])
def test_tiny_matrices_with_many_columns(n, dtype):
    a, b = gallery.with_condition(n, 2.0, batch=13, dtype=dtype), gallery.random((n, 10), batch=13, dtype=dtype) / 16
    assert solve_ratio(a, xinv.solve(a, b), b).max() < 30
    assert_close(xinv.update(np.linalg.inv(a), b, b.mT).inverse, np.linalg.inv(a + b @ b.mT), 100 * np.finfo(dtype).eps)
    assert_same_bits(ops.SOLVE, [a, b])


@pytest.mark.parametrize("dtype", DTYPES)
def test_no_operation_is_left_without_a_kernel(dtype):
    """Those that need singular values are the exception, from the order at which LAPACK's are faster."""
    for operation, limits in CROSSOVERS.items():
        for n in [*range(1, 41), 64, 384] if limits.rows and operation not in REFLECTING else range(1, 21):
            shapes = tuple((n,) * len(field.axes) for field in operation.operands)
            layout = choose_cpu_kernel(Signature(operation, shapes, dtype))
            assert layout is layouts.ROWS or (layout and n <= layouts.IN_ORDER_UP_TO)


def test_only_batches_that_repay_it_get_a_kernel_of_their_own():
    def selector():
        return Selector(Signature(ops.INV, ((3, 3),), "float64"), choose_cpu_kernel, target.host())

    once, often, single = selector(), selector(), selector()
    assert not once.repays(1000) and once.repays(10_000)
    assert [often.repays(1000) for _ in range(200)][::199] == [False, True]
    assert not any(single.repays(1) for _ in range(200_000))
    assert once.for_batch(10_000) is once.for_batch(100) is not once.for_batch(1)


def test_each_member_of_a_long_batch_is_as_it_is_alone(xp):
    """Through the public functions, with a batch that is long enough for the unrolled kernels."""
    members = hard_members(3, "float64")
    copies = 1 if xp.name.startswith("array_api_strict") else 200
    together = xp.run(lambda a: (*xinv.inv_ex(a)[1:], *xinv.ginv(a)[1:]), np.tile(members, (copies, 1, 1)))
    for i in range(16, 40, 8):
        alone = xp.run(lambda a: (*xinv.inv_ex(a)[1:], *xinv.ginv(a)[1:]), members[i])
        assert [x[i] for x in together[1:]] == list(alone[1:])
