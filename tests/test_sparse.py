import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import LARGE_REAL, SINGULAR_REAL, SMALL_REAL, assert_close, real_matrix, seeded

import xinv
from xinv.sparse import analyze
from xinv.sparse._runner import Runner
from xinv.sparse._tasks import Task
from xinv.testing import gallery, inverse_ratio, solve_ratio

MAYOH = np.array([[0.0, 2, 0, 6, 0], [0, 0, 7, 4, 6], [0, 1, 0, 2, 0], [0, 0, 6, -1, 5], [1, 0, 0, 3, 0]])
MAYOH_INVERSE = [[-1.5, 0, 3, 0, 1], [-1, 0, 3, 0, 0], [13, -5, -26, 6, 0], [0.5, 0, -1, 0, 0], [-15.5, 6, 31, -7, 0]]
STRATEGIES = ["auto", "attachment"]


@pytest.fixture
def blocks_only(monkeypatch):
    """Small matrices go by blocks too, and the second attempt may not hide a fault in the first."""
    monkeypatch.setattr("xinv.sparse._plan._DENSE_KERNEL_UP_TO", 0)
    monkeypatch.setattr(
        Runner,
        "_route_of_one_solve",
        property(lambda self: "blocks" if self._blocks_suit(Task("solve")) else "pivoting"),
    )
    monkeypatch.setattr(Runner, "solves_at_once", False)
    with_pivoting = Runner._with_pivoting

    def only_without_blocks(self, task, backend, given):
        assert self._route(task, backend, given) == "pivoting"
        assert not self.by_blocks or (
            given.dense is None and task.name != "inverse" and max(self.structure.sizes) > 0.5 * self.pattern.n
        )
        return with_pivoting(self, task, backend, given)

    monkeypatch.setattr(Runner, "_with_pivoting", only_without_blocks)
    monkeypatch.setattr(Runner, "_look_again", lambda self, task, backend, doubt, results, *operands: results)


def assert_describes(plan, a):
    block = np.repeat(np.arange(len(plan.block_sizes)), plan.block_sizes)
    below = (a[plan.row_perm][:, plan.col_perm] != 0) & (block[:, None] > block)
    assert sorted(plan.row_perm) == sorted(plan.col_perm) == list(range(len(a)))
    assert not below[: len(a) - plan.border].any()


def test_the_papers_example(xp, blocks_only):
    plan = analyze(xp.asarray(MAYOH), strategy="attachment")
    assert plan.block_sizes == (1, 2, 2) and plan.col_perm.tolist() == [0, 2, 4, 1, 3]
    assert plan.row_perm.tolist() == [4, 1, 3, 0, 2]
    assert_close(xp.run(plan.inv, MAYOH), MAYOH_INVERSE)


def test_attachment_uses_both_graphs_and_recurses():
    assert sorted(analyze(MAYOH.T, strategy="attachment").block_sizes) == [1, 2, 2]
    # Rows as the border inside each block, and a column as the border outside them.
    inner = gallery.bordered(3, 2, 1, both_sides=False).T
    a = scipy.linalg.block_diag(inner, inner, 5.0)
    a[:, -1] = 1
    plan = analyze(a, strategy="attachment")
    assert sorted(plan.block_sizes) == [1] * 3 + [2] * 6
    assert_describes(plan, a)


@pytest.mark.parametrize("both_sides", [False, True])
def test_auto_finds_wide_borders(both_sides):
    plan = analyze(gallery.bordered(40, 8, 8, both_sides=both_sides, shuffle=True))
    assert plan.block_sizes == (8,) * 41 and plan.border == 8 * both_sides
    assert "of order 8" in str(plan)
    assert "dense method" in str(analyze(gallery.random(300) * (gallery.random(300, seed=1) > 0)))


def random_structure(seed, batch=(), dtype="float64"):
    rng = np.random.default_rng(seed)
    sizes, border = rng.choice([1, 2, 3, 9], rng.integers(12, 20)), rng.choice([0, 2])
    block = np.repeat(np.arange(len(sizes) + 1), [*sizes, border])
    n, last = len(block), block == len(sizes)
    pattern = (
        (block[:, None] == block) | ((block[:, None] < block) & (rng.random((n, n)) < 0.01)) | last | last[:, None]
    )
    a = gallery.random(n, batch=batch, dtype=dtype, seed=rng) * pattern + np.diag(3 * np.sqrt(pattern.sum(1)))
    return a[..., rng.permutation(n), :][..., rng.permutation(n)].astype(dtype)


def everything(plan, a, b):
    return plan.inv_ex(a), plan.solve(a, b), plan.inv_diagonal(a)


def assert_all_right(results, a, b):
    (x, rcond, ok), solution, diagonal = results
    x, tolerance = x.toarray() if sp.issparse(x) else x, 1000 * np.finfo(a.dtype).eps
    assert ok.all() and x.dtype == solution.dtype == diagonal.dtype == a.dtype
    assert inverse_ratio(a, x).max() < 30 and solve_ratio(a, solution, b).max() < 30
    assert abs(diagonal - np.linalg.diagonal(np.linalg.inv(a))).max() < tolerance * abs(x).max()
    assert_close(rcond, xinv.inv_ex(a).rcond, tolerance)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@seeded(25)
def test_shuffled_block_patterns(blocks_only, strategy, dtype, seed):
    a = random_structure(seed, dtype=dtype)
    b, plan = gallery.random((len(a), 2), dtype=dtype), analyze(a, strategy=strategy)
    assert_describes(plan, a)
    for given in (a, sp.csr_array(a)):
        assert_all_right(everything(plan, given, b), a, b)


@pytest.mark.parametrize("border", [False, True])
def test_batches_on_every_backend(xp, blocks_only, border):
    a = gallery.bordered(30, 2, 2, both_sides=border, shuffle=True, batch=(2, 2), dtype="complex128")
    b, plan = gallery.random((62, 2), batch=(3, 1, 1), dtype="complex128"), analyze(a)
    assert plan.border == 2 * border
    assert_all_right(xp.run(lambda a, b: everything(plan, a, b), a, b), a, b)


def test_a_batch_of_large_numpy_matrices():
    a = gallery.bordered(100, 3, 2, shuffle=True, batch=(2, 1))
    assert_all_right(everything(analyze(a), a, a[0, 0, 0]), a, a[0, 0, 0])


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("name", SMALL_REAL + LARGE_REAL + SINGULAR_REAL)
def test_real_matrices(name, strategy):
    a = real_matrix(name)
    plan, dense, b = analyze(a, strategy=strategy), a.toarray(), np.ones(a.shape[0])
    assert_describes(plan, dense)
    x, _, ok = plan.inv_ex(a)
    solution, diagonal = plan.solve(a, b, on_singular="nan"), plan.inv_diagonal(a, on_singular="nan")
    if name in SINGULAR_REAL:
        assert not ok and np.isnan(x.data).all() and np.isnan(solution).all() and np.isnan(diagonal).all()
    else:
        assert ok and inverse_ratio(dense, x.toarray()) < 30 and solve_ratio(dense, solution, b) < 30
        assert abs(diagonal - x.diagonal()).max() < 1e-8 * abs(x).max()


@pytest.mark.parametrize(
    ("name", "blocks", "largest"), [("rajat19", 734, 53), ("adder_dcop_05", 473, 108), ("impcol_a", 164, 26)]
)
def test_block_triangular_forms(name, blocks, largest):
    sizes = analyze(real_matrix(name)).block_sizes
    assert (len(sizes), max(sizes)) == (blocks, largest)


def arrows_with_a_bad_block():
    a = gallery.bordered(130, 2, 2, batch=5)
    plan = analyze(a)
    for member, gap in enumerate((0, 1e-13, 1e-7)):
        a[member, :2, :2] = [[1, 1], [1, 1 + gap]]
    a[4, -1] = a[4, 0] - 3 * a[4, 5] + a[4, -2]
    assert plan.border == 2
    return plan, a


def test_a_bad_block_in_a_good_matrix(xp):
    plan, a = arrows_with_a_bad_block()
    b = np.ones(262)
    (x, _, ok), solution, diagonal = xp.run(
        lambda a, b: (plan.inv_ex(a), plan.solve(a, b, on_singular="nan"), plan.inv_diagonal(a, on_singular="nan")),
        a,
        b,
    )
    looks_again = xp.name != "cupy"
    for good, errors in (
        (ok, inverse_ratio(a, x)),
        (np.isfinite(solution).all(-1), solve_ratio(a, solution[..., None], b[:, None])),
        (np.isfinite(diagonal).all(-1), 1e12 * abs(diagonal - np.linalg.diagonal(xinv.inv_ex(a).inverse)).max(-1)),
    ):
        assert good[3] and not good[4] and (good[:3].all() or not looks_again) and errors[good].max() < 30


def test_a_bad_block_in_a_sparse_matrix():
    plan, batch = arrows_with_a_bad_block()
    for a in batch[:3]:
        assert_all_right(everything(plan, sp.csr_array(a), np.ones(262)), a, np.ones(262))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_steady_state_of_a_random_walk(dtype):
    n = 2000 if dtype == "float64" else 200
    a = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="lil", dtype=dtype)
    a[0, 0], a[-1] = -1, 1
    a, b = a.tocsr(), (np.arange(n) == n - 1).astype(dtype)
    plan = analyze(a)
    tracemalloc.start()
    x = plan.solve(a, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solve_ratio(a.toarray(), x, b) < 30 and (n < 2000 or peak < 2 * n * n)
    np.testing.assert_allclose(x, 1 / n, rtol=n * n * np.finfo(dtype).eps)


def test_a_dense_batch_in_awkward_units(xp, monkeypatch):
    monkeypatch.setattr("xinv.sparse._plan._DENSE_KERNEL_UP_TO", 0)
    a = np.stack([np.kron(np.eye(4), np.eye(8) + c * np.eye(8, k=1)) for c in (0.5, 1000)])
    plan, b = analyze(a), np.ones((2, 32, 1))
    (x, _, ok), solution = xp.run(lambda a, b: (plan.inv_ex(a), plan.solve(a, b)), a, b)
    assert ok.tolist() == [True, xp.name not in ("cupy", "torch-cuda")]  # these would have to wait to look again
    assert inverse_ratio(a, x)[ok].max() < 30 and solve_ratio(a, solution, b)[ok].max() < 30


def test_structural_singularity_names_the_fault():
    a = np.eye(6)
    a[4], a[2, 4] = a[1], 1
    with pytest.raises(
        xinv.SingularMatrixError, match=r"rows \[1, 4\] have nonzeros in only 1 column.*columns \[2, 4\]"
    ):
        xinv.sparse.inv(sp.csr_array(a), on_singular="raise")
    with pytest.warns(xinv.SingularMatrixWarning, match="structurally singular"):
        assert np.isnan(xinv.sparse.inv(np.stack([a, a]))).all()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", [sp.coo_array, sp.coo_matrix])
@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "dia", "dok", "lil"])
def test_every_format_with_stored_zeros_and_duplicates(form, kind, strategy):
    entries = [(0, 0, 1), (0, 0, 1), (0, 2, 1), (1, 1, 4), (2, 0, 1), (2, 2, 1), (1, 0, 0), (1, 2, 5), (1, 2, -5)]
    rows, columns, values = zip(*entries, strict=True)
    a = kind((values, (rows, columns))).asformat(form)
    stored, plan = a.nnz, analyze(a, strategy=strategy)
    x = plan.inv(a)
    assert sp.issparse(x) and sp.isspmatrix(x) == sp.isspmatrix(a) and a.nnz == stored and x.nnz == 5
    assert x.toarray().tolist() == [[1, 0, -1], [0, 0.25, 0], [-1, 0, 2]]
    assert_close(plan.solve(a, np.ones((2, 3, 1))), [[[0], [0.25], [1]]] * 2)


def test_only_the_diagonal(xp):
    a = np.array([[2.0, 0, 1], [0, 2, 1], [1, 1, 2]])
    assert_close(xp.run(analyze(a).inv_diagonal, a), [0.75, 0.75, 1])


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_value_outside_the_pattern_is_never_dropped(xp, strategy):
    plan, a = analyze(MAYOH, strategy=strategy), np.stack([MAYOH, MAYOH])
    a[1, 0, 0] = 1e-300
    with pytest.raises(ValueError, match=r"outside .* \(0, 0\)"):
        plan.solve(sp.csr_array(a[1]), np.ones(5))
    if xp.name in ("jax-jit", "cupy", "jax-gpu", "torch-cuda"):
        x, _, ok = xp.run(plan.inv_ex, a)
        assert ok.tolist() == [True, False] and np.isnan(x[1]).all()
    else:
        with pytest.raises(ValueError, match=r"outside .* \(1, 0, 0\)"):
            xp.run(plan.inv_ex, a)
    with pytest.raises(np.linalg.LinAlgError, match="order 5"):
        xp.run(plan.inv, np.eye(4))


@pytest.mark.parametrize("task", ["inv", "solve", "inv_diagonal"])
def test_gradients(jax, blocks_only, task):
    jnp, a = jax.numpy, gallery.bordered(30, 2, 2, shuffle=True)
    plan, b = analyze(a), jnp.arange(62.0)
    ours = {"inv": plan.inv, "solve": lambda m: plan.solve(m, b), "inv_diagonal": plan.inv_diagonal}[task]
    dense = {"inv": lambda x: x, "solve": lambda x: x @ b, "inv_diagonal": jnp.diagonal}[task]
    gradient = jax.jit(jax.vmap(jax.grad(lambda m: jnp.sin(ours(m)).sum())))(np.stack([a, 0 * a]))
    assert_close(gradient[0], (a != 0) * jax.grad(lambda m: jnp.sin(dense(jnp.linalg.inv(m))).sum())(a), 1e-10)
    assert not gradient[1].any()


@pytest.mark.parametrize("by_blocks", [True, False])
def test_solve_is_linear_in_b(jax, monkeypatch, by_blocks):
    monkeypatch.setattr("xinv.sparse._plan._DENSE_KERNEL_UP_TO", 0 if by_blocks else 256)
    a = gallery.bordered(30, 2, 2, both_sides=False, shuffle=True) * (1 + 0.5j)
    plan, b = analyze(a), gallery.random((62, 1), batch=2, dtype="complex128")
    assert plan._runner.by_blocks == by_blocks and ((a != 0) != (a.T != 0)).any()
    solve = jax.vmap(lambda b: plan.solve(jax.numpy.asarray(a), b))
    assert_close(jax.linear_transpose(solve, b)(b)[0], np.linalg.solve(a.T, b), 1e-10)
    with pytest.raises(NotImplementedError, match="not linear"):
        jax.linear_transpose(lambda a, b: plan.solve(a, b), a, b)(b)


def test_under_strict_promotion(jax, blocks_only):
    a = gallery.bordered(30, 2, 2, batch=2)
    plan = analyze(a)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_close(plan.inv(jax.numpy.asarray(a)), np.linalg.inv(a), 1e-10)


def with_members_that_fail(has_border):
    """The first two are good, though with a border the second has a singular block. The last has NaN in b."""
    levels = np.kron(np.eye(4) + np.eye(4, k=1) / 2, np.kron(np.eye(8), [[2, 1], [1, 2]]))
    pattern = gallery.bordered(30, 2, 2) if has_border else levels
    a, b = np.stack([pattern] * 7), np.ones((7, len(pattern), 1))
    a[1, 0, :2] *= not has_border
    a[2], a[3, 0], a[4, 1, 1], b[6, 0] = 0, 0, np.inf, np.nan
    a[5] = np.where(pattern, np.nan, 0) if has_border else np.triu(pattern, 2) * 1e200 + np.tril(pattern, 1) * 1e-9
    return analyze(pattern), a, b


@pytest.mark.parametrize("has_border", [True, False])
@pytest.mark.parametrize("task", ["inv", "solve", "inv_diagonal"])
def test_verdicts_and_gradients_under_a_trace_are_the_dense_ones(library, monkeypatch, task, has_border):
    monkeypatch.setattr("xinv.sparse._plan._DENSE_KERNEL_UP_TO", 0)
    plan, a, b = with_members_that_fail(has_border)
    assert plan._runner.by_blocks and bool(plan.border) == has_border
    is_jax = library.__name__ == "jax"
    xp, grad = (library.numpy, library.grad) if is_jax else (library, library.func.grad)

    def loss(shift, linalg):
        operands = [xp.asarray(a) + shift * xp.asarray(a[0]), *[xp.asarray(b)] * (task == "solve")]
        if linalg is xinv and task == "inv_diagonal":
            x = xinv.inv(*operands).diagonal(0, 1, 2)
        else:
            x = getattr(linalg, task)(*operands).reshape(len(a), -1)
        return xp.where(xp.isfinite(x), x, 0).sum(), xp.isfinite(x).reshape(len(a), -1).all(1)

    def run(linalg):
        gradient = grad(lambda shift: loss(shift, linalg), has_aux=True)
        return map(np.asarray, (library.jit(gradient) if is_jax else gradient)(xp.asarray(np.zeros((7, 1, 1)))))

    (gradient, ok), (expected, dense_ok) = run(plan), run(xinv)
    assert ok.tolist()[:5] == [True, True, False, False, False] and (ok == dense_ok).all()
    assert_close(gradient, expected, 1e-10)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_long_chain(strategy):
    n = 200_000 if strategy == "auto" else 20_000
    a = sp.diags_array([np.full(n, 2.0), np.full(n - 1, -1.0)], offsets=[0, 1], format="csr")
    plan = analyze(a, strategy=strategy)
    assert len(plan.block_sizes) == n if strategy == "auto" else len(plan.block_sizes) > 10
    if strategy == "auto":
        assert_close(plan.solve(a, a @ np.ones(n)), np.ones(n))
        with pytest.raises(MemoryError, match=r"GiB.*solve.*inv_diagonal"):
            plan.inv(a)
    assert (plan.inv_diagonal(a) == 0.5).all()


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_dense_row_keeps_everything_sparse(strategy):
    n = 100_000
    a = sp.vstack([sp.eye_array(n - 1, n), np.ones((1, n))], format="csr")
    tracemalloc.start()
    plan = analyze(a, strategy=strategy)
    x, diagonal = plan.inv(a), plan.inv_diagonal(a)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert x.nnz == 2 * n - 1 and abs(a @ x - sp.eye_array(n)).max() == 0 and (diagonal == 1).all()
    assert peak < 2000 * n


def test_a_plan_pickles_and_plots():
    import matplotlib.pyplot as plt

    plan = analyze(MAYOH, strategy="attachment")
    plan.inv(MAYOH)
    plan = pickle.loads(pickle.dumps(plan))
    assert_close(plan.inv(MAYOH), MAYOH_INVERSE)
    figure = plan.plot()
    assert [len(ax.lines[0].get_xdata()) for ax in figure.axes] == [12, 12]
    assert len(figure.axes[1].collections[0].get_paths()) == 3
    plt.close(figure)
