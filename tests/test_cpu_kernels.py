"""The kernels against the functions that they come from, at every vector width, inside guard pages."""

import ctypes
import mmap
import sys

import numpy as np
import pytest
from support import DTYPES, assert_close, assert_same_rcond, lapack_types

import xinv
from xinv._api.crossovers import choose_cpu_kernel
from xinv._api.routing import direct_call
from xinv._kernels import layouts, pipeline
from xinv._kernels.cpu import selection, target
from xinv._kernels.cpu.build import build
from xinv._kernels.cpu.llvm.emitter import emit
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.runtime.loader import prepare
from xinv._kernels.cpu.tuned import library
from xinv._kernels.signature import Signature
from xinv._methods import operations
from xinv.testing import gallery, inverse_ratio, solve_ratio

HOST = target.host()
WIDTHS = {f"{bits} bits": HOST._replace(vector_bits=bits) for bits in (128, 256, 512)}
if HOST.triple.startswith("x86_64"):
    WIDTHS["sse2"] = target.Target(HOST.triple, "x86-64", "", 128)
# Each width compiles everything anew. So the host's takes every dtype, and the others a real and a complex one.
DTYPES_AT = {
    "128 bits": ("float32", "complex128"),
    "256 bits": ("float64", "complex64"),
    "512 bits": ("float32", "complex64"),
    "sse2": ("float32", "complex128"),
    f"{HOST.vector_bits} bits": DTYPES,
}
FOREIGN = {
    "%zmm": target.Target("x86_64-unknown-linux-gnu", "skylake-avx512", "", 512),
    ".4s": target.Target("aarch64-unknown-linux-gnu", "generic", "+neon", 128),
}


def at_every_width(names, cases):
    """The last value of each case is its dtype."""
    rows = [(width, *case) for width in WIDTHS for case in cases if case[-1] in DTYPES_AT[width]]
    return pytest.mark.parametrize(("width", *names), rows, indirect=["width"], ids=lambda x: getattr(x, "name", x))


@pytest.fixture
def width(request, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: WIDTHS[request.param])
    direct_call.cache_clear()
    yield WIDTHS[request.param]
    direct_call.cache_clear()


def portable(function, *arrays):
    with xinv.config(engine="portable"):
        return function(*arrays)


@pytest.fixture
def both_kernels(monkeypatch):
    """Calls a function with the kernels for long batches, after checking that short ones give the same bits."""

    def call(function, *arrays):
        results = []
        for special in (False, True):
            monkeypatch.setattr(selection.Selector, "repays", lambda *_, special=special: special)
            results.append(function(*arrays))
        np.testing.assert_equal(*results)
        return results[1]

    return call


@at_every_width(("n", "dtype"), [*((n, dtype) for n in (2, 3, 9, 31) for dtype in DTYPES), (5, "float32")])
def test_inverse_at_every_width(width, both_kernels, n, dtype):
    a = np.concatenate(
        [lapack_types(n, dtype), np.ones((1, n, n), dtype), gallery.pivot_growth(n, batch=3, dtype=dtype).mT]
    )
    (x, rcond, ok), expected = both_kernels(xinv.inv_ex, a), portable(xinv.inv_ex, a)
    assert (ok == expected.ok).all() and inverse_ratio(a, x)[ok].max() < 30
    assert_same_rcond(rcond[:48], expected.rcond[:48], n)


@at_every_width(("n", "dtype"), [(2, "float32"), (3, "float64"), (9, "complex64"), (35, "float32"), (51, "complex128")])
def test_other_operations_at_every_width(width, both_kernels, n, dtype):
    a, b = (gallery.with_condition(n, 5.0, batch=21, dtype=dtype), gallery.random((n, 2), batch=21, dtype=dtype))
    for function in (xinv.det, xinv.pinv, lambda a: xinv.solve(a, b)):
        assert_close(both_kernels(function, a), portable(function, a), 500 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("single", "double"), [("float32", "float64"), ("complex64", "complex128")])
def test_the_tuned_loops_at_every_order(single, double):
    """Both precisions get the same matrices, so that the slow array code runs once."""
    for n in [*range(1, 51), 63, 65, 127, 128, 129, 263]:
        exact = gallery.with_condition(n, 4.0, batch=3, dtype=single).astype(double) * 2
        expected, logarithm = portable(xinv.inv_ex, exact), np.array(portable(xinv.slogdet, exact))
        for dtype in (single, double):
            a, tolerance = exact.astype(dtype), 2000 * np.finfo(dtype).eps
            b = gallery.random((n, 1 + n % 11 * (1 + n // 100 * 20)), batch=3, dtype=dtype)
            x, rcond, ok = xinv.inv_ex(a)
            assert ok.all() and inverse_ratio(a, x).max() < 30 and solve_ratio(a, xinv.solve(a, b), b).max() < 30
            assert_close(x, expected.inverse, tolerance)
            assert_close(rcond, expected.rcond, tolerance)
            assert_close(xinv.inv(a, method="splitting"), expected.inverse, tolerance)
            assert_close(np.array(xinv.slogdet(a)), logarithm, tolerance)


@pytest.mark.parametrize("mark", FOREIGN)
def test_other_processors_get_their_own_vector_code(mark):
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    foreign, signature = FOREIGN[mark], Signature(operations.INV, ((3, 3),), "float32")
    form = Format.of(signature, foreign)
    modules = [library.any_size_module(form, True), library.pivoting_module("eliminate", 9, form)]
    modules += [library.inverse_module(form, True), library.factors_module(form, False)]
    for layout in (layouts.UNROLLED, layouts.LANES, layouts.ROWS):
        program = pipeline.loops_of(pipeline.graph_of(signature, layout).graph, signature, layout)
        modules.append(emit(program, signature, layout, foreign).module)
    for module in modules:
        parsed, machine = prepare(module, foreign)
        assembly = machine.emit_assembly(parsed)
        assert mark in assembly
        assert "llvm.fma" not in str(module) or ("vfm" if foreign.is_x86 else "fml") in assembly.replace("vfnm", "vfm")


def guarded(values, at_end):
    """A copy that touches an unreadable page on one side, and has canaries up to the one on the other."""
    page = mmap.PAGESIZE
    size = -(-values.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * page), "uint8")
    for offset in (0, size + page):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + offset), ctypes.c_size_t(page), 0) == 0
    inside = memory[page:-page]
    inside[:] = 0xA5
    start = size - values.nbytes if at_end else 0
    copy = inside[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy, inside[:start] if at_end else inside[values.nbytes :]


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@at_every_width(
    ("operation", "n", "dtype"),
    [
        (operations.INV, 2, "float32"),
        (operations.INV, 3, "float64"),
        (operations.INV, 3, "complex64"),
        (operations.INV, 5, "float32"),
        (operations.SOLVE, 3, "float64"),
        (operations.INV, 9, "float32"),
        (operations.SOLVE, 9, "float32"),
        (operations.DET, 9, "float32"),
        (operations.INV, 9, "float64"),
        (operations.SOLVE, 9, "complex64"),
        (operations.DET, 9, "complex64"),
        (operations.INV, 31, "float32"),
        (operations.INV, 31, "float64"),
        (operations.INV, 31, "complex128"),
        (operations.SOLVE, 35, "float32"),
        (operations.DET, 35, "float32"),
        (operations.INV, 29, "complex64"),
        (operations.TRIANGLES, 17, "float32"),
        (operations.FULL_RANK, 9, "complex64"),
        (operations.FULL_RANK, 51, "complex128"),
        (operations.UPDATE, 9, "float32"),
    ],
)
def test_every_batch_length_stays_inside_its_buffers(width, operation, n, dtype):
    more = {operations.SOLVE: [(n, 2)], operations.UPDATE: [(n, 1), (1, n)], operations.FULL_RANK: [()]}
    signature = Signature(operation, ((n, n), *more.get(operation, ())), dtype)
    run = build(signature, choose_cpu_kernel(signature), choose_cpu_kernel, width)
    general = build(signature, layouts.ROWS, None, width)
    operands = [
        gallery.random(b.shape, batch=67, dtype=dtype) if b.shape else np.zeros(67, b.dtype) for b in signature.operands
    ]
    expected = [np.empty((67, *b.shape), b.dtype) for b in signature.results]
    run([*operands, *expected], 67, 1)
    for count in [*range(1, 36), 63, 64, 65]:
        blank = [np.zeros_like(x[:count]) for x in expected]
        arrays, canaries = zip(
            *(guarded(x, count % 3 > 0) for x in [x[-count:] for x in operands] + blank), strict=True
        )
        for kernel in [run, general][: 1 + (count < 4)]:
            kernel(arrays, count, 1)
        assert all((canary == 0xA5).all() for canary in canaries)
        # The same bits, although each member has moved to another lane.
        for actual, wanted in zip(arrays, operands + expected, strict=True):
            np.testing.assert_array_equal(actual, wanted[-count:])


@pytest.mark.parametrize(("n", "count"), [(3, 50_001), (20, 1001), (400, 3)])
def test_threads_change_no_bit(n, count):
    a, b = gallery.random(n, batch=count), gallery.random((n, 100 if n > 100 else 2))
    results = []
    for threads in (1, 2, 5):
        with xinv.config(threads=threads):
            results.append((*xinv.inv_ex(a), *xinv.slogdet(a), xinv.solve(a, b), xinv.charpoly(a)))
    for other in results[1:]:
        for x, y in zip(results[0], other, strict=True):
            np.testing.assert_array_equal(x, y)


def test_explain(xp):
    engines = {"numpy-portable": "portable", **dict.fromkeys(("cupy", "jax-gpu", "torch-cuda"), "cuda-kernel")}
    expected = "portable" if "strict" in xp.name else engines.get(xp.name, "cpu-kernel")
    for method in ("auto", "projector", "splitting", "annihilation", "faddeev"):
        assert xinv.explain(xp.asarray(np.eye(3)), method=method).engine == expected
    assert xinv.explain(xp.asarray(np.eye(400)), method="faddeev").engine == "portable"
