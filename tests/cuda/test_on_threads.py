"""The text of the CUDA kernels on CPU threads, under sanitizers that find races and accesses out of bounds."""

import os
import re

import numpy as np
import pytest

from bench.cuda_resources import OPERATIONS, job
from xinv._api.crossovers import CROSSOVERS, for_dtype
from xinv._api.routing import run as run_on
from xinv._api.settings import Settings
from xinv._backends.cuda_strides import Strides, words_for
from xinv._backends.numpy import NUMPY
from xinv._kernels.cuda.plan import Storage
from xinv._kernels.cuda.source import plan_for
from xinv._kernels.layouts import BLOCK, THREAD, WARP
from xinv._methods.operations import INV
from xinv.testing import gallery, inverse_ratio


def portable(operation, *operands):
    return run_on(NUMPY, operation, operands, operands[0].dtype.name, Settings(engine="portable"))


@pytest.mark.parametrize(("n", "dtype", "counts"), [(4, "float64", (1, 128, 129)), (11, "complex64", (1, 4, 5))])
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_ragged_tails(run, n, dtype, counts, sanitizer):
    a = gallery.with_condition(n, 10.0, batch=counts[-1], dtype=dtype)
    whole = run(INV.looks[0], a, sanitizer=sanitizer)[0]
    assert inverse_ratio(a, whole).max() < 30
    for count in counts[:-1]:
        assert (run(INV.looks[0], a[-count:], sanitizer=sanitizer)[0] == whole[-count:]).all()


# Layouts share all but their loops and barriers, so other runs take a sample of the operations for each.
SAMPLES = {
    (THREAD, 3, "float32", "address"): ("inv_splitting", "solve_pos", "pinv", "update", "charpoly", "eigenvectors"),
    (THREAD, 2, "complex128", "thread"): ("inverse_factors", "cholesky", "replace_row"),
    (WARP, 5, "complex64", "thread"): ("solve", "det", "inv_pos", "inv_splitting", "pinv", "adjugate", "shrink"),
    (WARP, 3, "float64", "address"): ("solve_lower", "ginv_group", "grow"),
    (BLOCK, 5, "float64", "thread"): ("inv_splitting", "svd", "cholesky"),
}
CASES = [
    (name, *case)
    for case, names in SAMPLES.items()
    for name in (OPERATIONS if os.environ.get("XINV_TEST_EVERY_KERNEL") else names)
]


@pytest.mark.parametrize(("name", "layout", "n", "dtype", "sanitizer"), CASES, ids=lambda x: getattr(x, "name", None))
def test_operations_match_the_portable_engine(run, name, layout, n, dtype, sanitizer):
    operation, real, count = OPERATIONS[name], np.finfo(dtype).dtype, 131 if layout is THREAD else 9
    n = min(n, for_dtype(CROSSOVERS[operation].thread, dtype)) if layout is THREAD else n
    a = gallery.with_condition(n, 3.0, batch=count, dtype=dtype)
    a = a @ a.conj().mT if name.endswith(("pos", "lower", "upper", "cholesky", "grow")) else a
    a[5], a[6] = 1, np.nan
    given = {"nk": a[..., :1] / 8, "kn": a[..., :1, :] / 8, "n": a[..., 0] + a[..., 0, :] / 8, "": a[..., 0, 0]}
    operands = [a] + [
        given[field.axes]
        if field.kind == "value"
        else np.array(0 if name.startswith(("replace", "shrink")) else 1e-5, real)
        for field in operation.operands[1:]
    ]
    if name == "grow":
        operands[3] = operands[3] + 3
    if "replace" in name:
        operands[0] = np.linalg.pinv(np.nan_to_num(a if "column" in name else a.mT))
    if name == "pinv" or name.startswith("ginv"):
        operands[-1] = np.where(np.arange(count) == 5, 1, n).astype(real)  # the rank
    if name == "eigenvectors":
        operands = [np.triu(a), a[..., 0, 0]]
    for actual, expected in zip(
        run(operation, *operands, sanitizer=sanitizer, layout=layout), portable(operation, *operands), strict=True
    ):
        if name == "triangles":  # it leaves the verdict on singular members to its callers
            actual, expected = actual[7:], expected[7:]
        if name == "ginv_annihilation" and actual.ndim == 3:  # of equal columns, rounding decides which are brought in
            np.testing.assert_allclose(a[5] @ actual[5] @ a[5], a[5], rtol=np.finfo(dtype).eps ** 0.5)
            actual, expected = np.delete(actual, 5, 0), np.delete(expected, 5, 0)
        if name == "svd":  # its input must be finite, and its vectors have no fixed sign
            actual, expected = abs(actual[7:]), abs(expected[7:])
        np.testing.assert_allclose(actual, expected, rtol=0, atol=np.finfo(dtype).eps ** 0.5, strict=True)


def test_a_block_of_several_warps_takes_a_second_look_without_a_race(run):
    n = 23  # the least order with two
    a = np.array([np.eye(n), np.eye(n) + 4 * np.eye(n, k=1)], "float32")
    x, _, ok = run(INV, a, sanitizer="thread", layout=BLOCK)
    assert ok.all() and inverse_ratio(a, x).max() < 30


@pytest.mark.parametrize(
    ("layout", "sanitizer"),
    [(THREAD, "thread"), (THREAD, "address"), (WARP, "thread"), (BLOCK, "thread")],
    ids=lambda x: getattr(x, "name", None),
)
def test_a_strided_input_in_half_precision_is_replaced_without_a_race(harness, layout, sanitizer):
    count, signature = 131 if layout is THREAD else 11, job(INV, 3, "float32", operands=1).signature
    memory = gallery.with_condition(3, 10.0, batch=count).astype("float16")
    memory[1], memory[2], memory[-1] = 1, np.eye(3) / 2**16, np.eye(3) + 255 * np.eye(3, k=1)
    a, good = memory.mT.astype(float), ~np.isin(np.arange(count), (1, 2))
    plan = plan_for(signature, layout, True, Storage(("float16",), ("float16", "float16", None), True, True), True)
    strides = words_for((count,), [Strides.of(a.shape, memory.mT.strides, 1, 2)] * 2)
    rcond, ok, doubt = (np.empty(count, dtype) for dtype in ("float16", bool, bool))
    room = np.empty(plan.workspace_bytes(count), "uint8")
    for kernel in plan.kernels:
        args = *np.int64([count, 0]), memory, memory, rcond, ok, doubt, room, *np.int64([*kernel.sizes, *strides])
        harness.launch(kernel.text, sanitizer, [kernel.blocks(count, room.size)], [kernel.threads], args)
    assert (ok == good).all() and np.isnan(memory[~good]).all()
    np.testing.assert_allclose(memory.mT[good], np.linalg.inv(a[good]), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("layout", [WARP, BLOCK], ids=lambda x: x.name)
def test_a_team_without_its_barriers_is_caught(run, layout):
    def remove(text):
        return re.sub(r"(?m)^meet\(\);$", "", text)

    with pytest.raises(RuntimeError, match="data race"):
        run(OPERATIONS["inv_lower"], gallery.random(5, batch=2), sanitizer="thread", edit=remove, layout=layout)


@pytest.mark.parametrize("which", range(3))
def test_a_missing_barrier_is_caught(run, which):
    def remove(text):
        parts = text.split("__syncthreads();")
        return "__syncthreads();".join(parts[: which + 1]) + "__syncthreads();".join(parts[which + 1 :])

    a = gallery.with_condition(2, 3.0, batch=128)
    with pytest.raises(RuntimeError, match="data race"):
        run(OPERATIONS["solve_lower"], a, a[..., :1], sanitizer="thread", edit=remove)


def test_a_missing_bound_is_caught(run):
    with pytest.raises(RuntimeError, match="heap-buffer-overflow"):
        run(INV, gallery.random(2, batch=100), edit=lambda text: text.replace("if (members1 == 128)", "if (true)"))
