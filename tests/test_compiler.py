"""What the compiler promises of any function: IEEE meaning, identity by content, and one source for every rule."""

import itertools
import re
import shutil

import numpy as np
import pytest
from support import ROOT, run_python

from xinv._contract import Field, Operation
from xinv._kernels import layouts, pipeline
from xinv._kernels.cpu import target
from xinv._kernels.cpu.build import _code, build
from xinv._kernels.cuda import source
from xinv._kernels.memo import built_once
from xinv._kernels.signature import Signature
from xinv._methods import operations as ops

CPU_LAYOUTS = [layouts.UNROLLED, layouts.FIXED, layouts.LANES, layouts.ROWS]
each_layout = pytest.mark.parametrize("layout", CPU_LAYOUTS, ids=lambda layout: layout.name)


def on_vectors(function, results=1):
    return Operation("unnamed", function, (Field("n"),), (Field("n"),) * results)


def compiled(operation, layout, x):
    signature = Signature(operation, (x.shape[1:],), x.dtype.name)
    results = [np.empty_like(x) for _ in operation.results]
    build(signature, layout, None, target.host())([x, *results], len(x), 1)
    return results


def tempting(xp, x):
    """Expressions that a careless simplifier would change."""
    other, ones = xp.flip(x, axis=-1), xp.ones_like(x)
    return (
        *(x * 0.0, x * -0.0, x + 0.0, x - 0.0, 0.0 - x, x * 1.0, x * -1.0, 0.0 / x, x - x, x / x, ones / 0.0),
        *(xp.where(x == x, 0.0, -ones * 0.0), xp.where(x < other, x, other), xp.where(x > 0.5, x, 0.5)),
        *(xp.where(x > -np.inf, x, -np.inf), xp.sqrt(-ones), ones * 16777216.0 + 1.0 - 16777216.0, xp.abs(-x)),
        *(xp.maximum(x, other + 1), xp.minimum(x + 1, other), xp.maximum(x, -np.inf), xp.minimum(np.nan, x)),
        *(ones * xp.max(x + 1, axis=-1, keepdims=True), ones * xp.min(x + 1, axis=-1, keepdims=True)),
    )


@each_layout
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_simplification_keeps_ieee_meaning(layout, dtype):
    special = [0.0, -0.0, 1.0, -2.5, np.inf, -np.inf, np.nan, np.finfo(dtype).smallest_subnormal]
    x = np.array(list(itertools.product(special, repeat=2)), dtype)
    with np.errstate(all="ignore"):
        expected = tempting(np, x)
    results = compiled(on_vectors(lambda tk, x: tempting(tk.xp, x), len(expected)), layout, x)
    for number, (actual, wanted) in enumerate(zip(results, expected, strict=True)):
        np.testing.assert_array_equal(actual, wanted, err_msg=f"expression {number}", strict=True)
        assert (np.signbit(actual) == np.signbit(wanted))[wanted == 0].all(), f"expression {number}"


def test_a_method_can_ask_for_the_zero_that_vanishes():
    (result,) = compiled(on_vectors(lambda tk, x: (x * tk.zero,)), layouts.UNROLLED, np.array([[np.inf, np.nan]]))
    assert (result == 0).all()


@each_layout
def test_functions_of_one_name_do_not_share_a_kernel(layout):
    x = np.arange(6.0).reshape(2, 3)
    for factor in (2.0, 3.0):
        assert (compiled(on_vectors(lambda tk, x, factor=factor: (x * factor,)), layout, x)[0] == x * factor).all()


def test_functions_that_compute_the_same_do():
    def address(operation, n):
        return build(Signature(operation, ((n, n),), "float64").of_look(0), layouts.ROWS, None, target.host()).address

    assert address(ops.INV, 3) == address(ops.INVERSIONS["projector"], 77) != address(ops.DET, 3)


def test_code_that_a_kernel_holds_is_not_loaded_again(monkeypatch):
    monkeypatch.setattr("xinv._kernels.cpu.build._code", built_once(1)(_code.__wrapped__))
    signatures = [Signature(on_vectors(lambda tk, x, c=c: (x * c,)), ((3,),), "float64") for c in (2.0, 3.0, 2.0)]
    first, other, again = (build(x, layouts.ROWS, None, target.host()) for x in signatures)
    assert first.address == again.address != other.address


def test_a_branch_on_a_size_gets_a_kernel_for_each_side():
    operation = on_vectors(lambda tk, x: (x * x.shape[-1] if x.shape[-1] % 2 else x[..., -1:] - x,))
    for n in (3, 4, 1, 5, 18):
        x = np.arange(2.0 * n).reshape(2, n)
        assert (compiled(operation, layouts.ROWS, x)[0] == (x * n if n % 2 else x[:, -1:] - x)).all()


@each_layout
def test_a_method_that_branches_on_values_cannot_be_recorded(layout):
    with pytest.raises(TypeError, match="must not branch"):
        compiled(on_vectors(lambda tk, x: (x if x[0] > 0 else -x,)), layout, np.ones((1, 2)))


def test_one_switch_prints_each_stage(monkeypatch, capsys):
    operation = on_vectors(lambda tk, x: (tk.xp.sqrt(x) + 0.125,))
    monkeypatch.setenv("XINV_SHOW", "all")
    compiled(operation, layouts.LANES, np.ones((1, 3)))
    source.build(Signature(operation, ((3,),), "float64"), layouts.THREAD)
    _, *parts = re.split(r"==== (\w+): unnamed, float64.*\n", capsys.readouterr().err)
    stages = dict(zip(parts[::2], parts[1::2], strict=True))
    assert list(stages) == list(pipeline.STAGES)
    assert all("sqrt" in text for text in stages.values())
    monkeypatch.setenv("XINV_SHOW", "graph,asembly")
    with pytest.raises(ValueError, match="XINV_SHOW must be all, or some of graph, loops"):
        compiled(operation, layouts.FIXED, np.ones((1, 3)))


GROWTH = """
import numpy as np, xinv
from xinv._api.crossovers import choose_cuda_kernel
from xinv._kernels.cuda import source
from xinv._kernels.signature import Signature
from xinv._methods.operations import INV
def is_spoiled(n, count=1):
    a = np.tile(xinv.testing.gallery.pivot_growth(n).T, (count, 1, 1))
    return xinv.testing.inverse_ratio(a, xinv.inv(a)).max() > 30
with xinv.config(engine="portable"):
    print(is_spoiled(24))
print(is_spoiled(24), is_spoiled(24, 500), is_spoiled(40))
for n in (5, 24):
    signature = Signature(INV, ((n, n),), "float32").of_look(0)
    print(f"float({2**40 * n}.0)" in source.build(signature, choose_cuda_kernel(signature)).text)
"""


def test_every_engine_follows_one_line_of_the_verdict(tmp_path):
    """Both trees share the cache on disk, which must not hand one the other's kernels."""
    shutil.copytree(ROOT / "xinv", tmp_path / "xinv", ignore=shutil.ignore_patterns("__pycache__"))
    verdict = tmp_path / "xinv" / "_methods" / "verdict.py"
    verdict.write_text(verdict.read_text(encoding="utf-8").replace("> 2 * n", "> 2**40 * n"), encoding="utf-8")
    assert run_python("-c", GROWTH, cwd=ROOT).split() == ["False"] * 6
    assert run_python("-c", GROWTH, cwd=tmp_path).split() == ["True"] * 6


COUNT_COMPILATIONS = """
import hashlib, numpy as np, xinv
from xinv._kernels.cpu.runtime import loader
compiled, compile_module, results = [], loader.compile_module, hashlib.sha256()
loader.compile_module = lambda *args: compiled.append(args[1]) or compile_module(*args)
for n in range(1, 31):
    a = xinv.testing.gallery.random(n)
    for x in xinv.inv(a), xinv.solve(a, a[:, : 1 + n // 2]), xinv.det(a), xinv.slogdet(a)[1], xinv.pinv(a):
        results.update(x.tobytes())
by_hand = sorted(title for title in compiled if title.endswith("_module"))
print(len(compiled) - len(by_hand), *by_hand, results.hexdigest())
"""


def test_a_few_kernels_serve_every_order_and_are_compiled_once(tmp_path):
    def process():
        printed = run_python("-c", COUNT_COMPILATIONS, XINV_CACHE="1", XINV_CACHE_DIR=str(tmp_path))
        kernels, *by_hand, results = printed.split()
        return int(kernels), by_hand, results

    kernels, by_hand, results = process()
    assert by_hand == ["any_size_module", "factors_module", "inverse_module", "two_looks_module"]
    assert 5 <= kernels <= 9 and process() == (0, [], results)
    smallest = min((x for x in tmp_path.rglob("*") if x.is_file()), key=lambda x: x.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:-100])
    kernels, by_hand, again = process()
    assert kernels + len(by_hand) == 1 and again == results
