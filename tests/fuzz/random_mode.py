"""Random matrices, scales, strides and special values: the kernels against the portable engine."""

import time
import traceback

import mpmath
import numpy as np

import xinv
from xinv.testing import gallery, inverse_ratio, penrose_residuals, solve_ratio

from .rounds import DTYPES

ORDERS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 16, 17, 23, 32, 33, 50, 70, 140]
KINDS = [
    "normal",
    "conditioned",
    "singular",
    "growth",
    "triangular",
    "sparse",
    "graded",
    "small integers",
    "unit triangle",
]


def matrices(rng, kind, n, count, dtype):
    info, options = np.finfo(dtype), {"batch": count, "dtype": dtype, "seed": rng}
    a = gallery.random(n, **options)
    if kind == "conditioned":
        values = float(info.eps) ** (rng.random((count, 1)) * 1.1 * rng.random((count, n)) ** rng.choice([0.2, 1, 9]))
        return gallery.with_singular_values(n, values, **options)
    if kind == "singular":
        rank = rng.integers(n) if rng.random() < 0.3 else n - 1
        return (np.round(3 * a[..., :rank]) @ rng.integers(-2, 3, (count, rank, n))).astype(dtype)
    if kind == "growth":
        strength = rng.uniform(0.3, 1, (count, 1, 1))
        a = gallery.pivot_growth(n, **options).mT * np.where(np.tri(n), 1, strength) + a * 10.0 ** rng.integers(-6, 0)
    elif kind == "triangular":
        a = np.triu(a) if rng.random() < 0.5 else np.tril(a)
    elif kind == "sparse":
        a = a * (rng.random(a.shape) < 2 / n) + a * np.eye(n)[rng.permutation(n)]
    elif kind == "graded":
        a = a * 10 ** rng.uniform(-6, 6, a.shape)
    elif kind == "small integers":
        a = np.round(a)
    elif kind == "unit triangle":
        a = np.tril(a / 4 + np.eye(n)) @ (np.eye(n) - np.triu(rng.uniform(0.5, 1, a.shape), 1))
    return a.astype(dtype)


def rescaled(rng, a):
    """By powers of two, so that a singular matrix stays exactly singular unless it leaves the range."""
    top, count, n = np.finfo(a.dtype).maxexp, len(a), a.shape[-1]
    reach = rng.choice([0, 0, 20, top // 3, top // 2])
    exponents = rng.integers(-reach, reach + 1, (count, n, 1)) + rng.integers(-reach, reach + 1, (count, 1, n))
    if reach == 0 and rng.random() < 0.4:
        exponents += rng.choice([-1, 1], (count, 1, 1)) * rng.integers(top - 40, top + 8, (count, 1, 1))
    scaled = np.empty_like(a)
    scaled.real = np.ldexp(a.real, exponents)
    if np.iscomplexobj(a):
        scaled.imag = np.ldexp(a.imag, exponents)
    exact = (np.ldexp(scaled.real, -exponents) == a.real) & (np.ldexp(scaled.imag, -exponents) == a.imag)
    return scaled, exact.all(axis=(1, 2))


def disguised(rng, a):
    layouts = [a, np.asfortranarray(a), a[::-1].copy()[::-1], a.mT.copy().mT, a.astype(a.dtype.newbyteorder())]
    return layouts[rng.integers(len(layouts))]


def check_in_high_precision(a, x):
    with mpmath.workprec(2400):
        m, y = mpmath.matrix(a.tolist()), mpmath.matrix(x.tolist())
        size = len(a) * mpmath.mnorm(m, 1) * mpmath.mnorm(y, 1) * float(np.finfo(a.dtype).eps) / 2
        assert mpmath.mnorm(m * y - mpmath.eye(len(a)), 1) < 30 * size, "the promise, in high precision"


@np.errstate(all="ignore")
def one_round(seed, entries, orders=ORDERS, dtypes=DTYPES):
    """Returns how many matrices it tried, and the worst residual ratio of an ok inverse."""
    rng = np.random.default_rng(seed)
    n, dtype, kind = int(rng.choice(orders)), str(rng.choice(dtypes)), str(rng.choice(KINDS))
    count, info = int(rng.integers(1, max(entries // n**2, 2))), np.finfo(dtype)
    a, unharmed = rescaled(rng, matrices(rng, kind, n, count, dtype))
    spoiled = rng.random(count) < 0.01
    a[spoiled, rng.integers(n), rng.integers(n)] = rng.choice(
        [np.nan, np.inf, -np.inf, 0, info.max, info.smallest_subnormal]
    )
    method = str(rng.choice(["splitting", "annihilation", "faddeev"])) if n <= 70 and rng.random() < 0.3 else "auto"
    b, sample = gallery.random((n, 1), batch=count, dtype=dtype, seed=rng), slice(count // 16 + 1)
    original, label = a.copy(), f"seed {seed}: {kind}, {dtype}, n = {n}, {method}"

    with xinv.config(threads=int(rng.integers(1, 5))):
        x, rcond, ok = xinv.inv_ex(disguised(rng, a), method=method)
        solution = xinv.solve(disguised(rng, a), b, on_singular="nan")
        logarithm = xinv.slogdet(a[sample]).logabsdet
    with xinv.config(engine="portable"):
        reference, reference_logarithm = (xinv.inv_ex(a[sample], method=method), xinv.slogdet(a[sample]).logabsdet)
    ratios, solved = inverse_ratio(a[ok], x[ok]), np.isfinite(solution).all(axis=(1, 2))
    assert a.tobytes() == original.tobytes(), label
    assert (ratios < 30).all() and (inverse_ratio(a[sample], reference.inverse)[reference.ok] < 30).all(), label
    assert np.isnan(x[~ok]).all() and np.isnan(solution[~solved]).all() and (rcond >= 0).all(), label
    # A solution that underflows is rounded as well as it can be, but no such number has a small residual.
    normal = solved & (abs(solution).max(axis=(1, 2)) >= n * info.tiny)
    assert (solve_ratio(a[normal], solution[normal], b[normal]) < 30).all(), label
    assert not (ok | solved)[~np.isfinite(a).all(axis=(1, 2)) | (unharmed & ~spoiled & (kind == "singular"))].any(), (
        label
    )

    # Away from every threshold, the engines must agree.
    if method != "faddeev" and kind not in ("growth", "unit triangle"):
        clear = (
            reference.ok
            & (reference.rcond > 1000 * info.eps)
            & (abs(reference.inverse).max(axis=(1, 2)) < info.max / 4)
        )
        clear &= abs(a[sample]).max(axis=(1, 2)) < info.max * info.eps
        # Each inverse is off by about n roundings times the condition number, and so each rcond by n roundings.
        allowed = np.minimum(4 * n * info.eps, 0.1 * reference.rcond)
        # That holds in the balanced units. Better ones come from a search, which each engine ends elsewhere.
        balanced = clear & (xinv.inv_ex(a[sample], method="annihilation").rcond > 1000 * info.eps)
        assert ok[sample][clear].all() and (abs(rcond[sample] - reference.rcond) <= allowed)[balanced].all(), label
        assert np.allclose(logarithm[clear], reference_logarithm[clear], rtol=1e-5, atol=0.01 * n), label
    member = rng.integers(count)
    assert np.array_equal(xinv.inv_ex(a[member], method=method).inverse, x[member], equal_nan=True), label
    if ok[member] and n <= 8:
        check_in_high_precision(a[member], x[member])
    if n <= 40:
        check_ranks(a[sample], label)
    return count, ratios.max(initial=0)


def check_ranks(a, label):
    a, info, n = a[np.isfinite(a).all(axis=(1, 2))], np.finfo(a.dtype), a.shape[-1]
    x, rank, ok = xinv.ginv(a)
    size = np.maximum(abs(a.real), abs(a.imag)).max(axis=(1, 2), keepdims=True).astype(float)
    normal = (size[:, 0, 0] > info.tiny / info.eps**2) & (size[:, 0, 0] < info.max * info.eps)
    values = np.linalg.svd((a / size)[normal], compute_uv=False)
    values /= values[:, :1] * n * info.eps
    gap = ((values > 3) | (values < 1 / 3)).all(axis=1)
    assert ok[normal].all() and (rank[normal] == (values > 1).sum(axis=1))[gap].all(), label
    condition = 1 / (n * info.eps * np.where(values > 0.3, values, np.inf).min(axis=1))
    assert (penrose_residuals(a[normal], x[normal]).max(axis=1) < 50 * n * info.eps * condition).all(), label


def run(seeds, wanted):
    """Rounds until ``wanted`` matrices have passed. Prints each failure, and returns whether there was none."""
    total, worst, rounds, failures, start = 0, 0.0, 0, 0, time.time()
    for seed in seeds:
        rounds += 1
        try:
            count, ratio = one_round(seed, 300_000)
        except AssertionError as error:
            failures += 1
            print(f"line {traceback.extract_tb(error.__traceback__)[-1].lineno}: {error}", flush=True)
        else:
            total, worst = total + count, max(worst, ratio)
        if total >= wanted:
            break
    print(
        f"{total:,} matrices, {rounds} rounds, {time.time() - start:.0f} s: {failures} failed, worst ratio {worst:.1f}"
    )
    return not failures
