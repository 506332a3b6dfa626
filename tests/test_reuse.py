"""Derivatives of ``solve`` and ``slogdet`` from what the forward pass has kept, against those through the inverse."""

import re

import numpy as np
import pytest
from support import assert_close

import xinv
from xinv._api.crossovers import choose_cpu_kernel
from xinv._kernels import layouts
from xinv._kernels.cpu import target
from xinv._kernels.cpu.build import build
from xinv._kernels.signature import Signature
from xinv._methods import kinds
from xinv._methods.twins import TWINS
from xinv.testing import gallery

EASY = 8


@np.errstate(all="ignore")
def members(n, dtype, kind=kinds.GENERAL):
    """The first ``EASY`` are well conditioned, if not in the units given. The last three fail."""
    info, mild = np.finfo(dtype), gallery.with_condition(n, 3.0, batch=4, dtype=dtype)
    near = np.eye(n) + mild / 4
    units = 2.0 ** np.random.default_rng(n).integers(-8, 9, (2, n, 1))
    easy = np.stack([*(mild if kind is kinds.GENERAL else near), np.triu(near[0]), np.tril(near[1]), *near[2:]])
    chain = np.eye(n) - 2.0**30 * np.eye(n, k=1) + 2.0**-31 * np.eye(n, k=-1)
    ill = gallery.with_condition(n, 0.3 / float(info.eps), batch=2, dtype=dtype)
    hard = np.stack(
        [gallery.pivot_growth(n).T, chain, *ill, *gallery.in_mixed_units(gallery.graded_sparse(n, batch=4))]
    )
    if kind is kinds.DEFINITE:
        easy, hard = (x @ x.conj().mT for x in (easy, hard))
    easy[-2:] *= units * units.mT
    extreme = [easy[0] * scale for scale in (float(info.tiny) * 2**10, float(info.max) / 16)]
    failed = [np.zeros((n, n)), np.full((n, n), np.nan), np.where(np.eye(n), np.inf, 1)]
    return np.concatenate([easy, hard, extreme, failed]).astype(dtype)


class Kernels:
    """A toolkit for a rule, whose calls run in the layout for a long batch, or else in that for a short one."""

    xp, zeros_to_read, constant = np, staticmethod(np.zeros_like), staticmethod(np.asarray)

    def __init__(self, is_long):
        self.is_long = is_long

    def call(self, operation, *operands):
        signature = Signature(operation, tuple(x.shape[1:] for x in operands), operands[0].dtype.name)
        results = [np.empty((len(operands[0]), *b.shape), b.dtype) for b in signature.results]
        layout = choose_cpu_kernel(signature) if self.is_long else layouts.ROWS
        arrays = [*map(np.ascontiguousarray, operands), *results]
        build(signature, layout, None, target.host())(arrays, len(results[0]), 1)
        return tuple(results)


def check(kind, name, n, dtype, is_long=False):
    plain, a, short = getattr(kind, name), members(n, dtype, kind), Kernels(False)
    operands = (a,) if name == "slogdet" else (a, gallery.random((n, 1 + n % 2), batch=len(a), dtype=dtype))
    expected, results = short.call(plain, *operands), Kernels(is_long).call(TWINS[plain], *operands)
    for actual, wanted in zip(results, expected, strict=False):
        np.testing.assert_array_equal(actual, wanted)
    is_usable = results[-1]
    assert is_usable[:EASY].all() and not is_usable[-3:-1].any()

    def like(arrays):
        draws = [gallery.random((1, x.size), dtype=dtype, seed=1).reshape(x.shape) for x in arrays]
        return tuple(x if y.dtype.kind == "c" else x.real for x, y in zip(draws, arrays, strict=True))

    for mode, given in ("forward", like(operands)), ("backward", like(expected[: plain.rules().results])):
        through_inverse = getattr(plain.rules(), mode)(short, operands, expected, given)
        found = getattr(TWINS[plain].rules(), mode)(Kernels(is_long), operands, results, given)
        actual, wanted = (
            np.hstack([x.reshape(len(a), -1) for x in each if x is not None]) for each in (found, through_inverse)
        )
        np.testing.assert_array_equal(actual[~is_usable], wanted[~is_usable])
        assert not actual[-3:].any()
        for member in range(EASY):
            assert_close(actual[member], wanted[member], 50 * n * np.finfo(dtype).eps)
    return is_usable


@pytest.mark.parametrize("name", ["solve", "slogdet"])
@pytest.mark.parametrize(
    ("assume_a", "dtype"),
    [("gen", "float64"), ("pos", "complex128"), ("lower triangular", "float64"), ("upper triangular", "float64")],
)
def test_the_same_values_and_derivatives(assume_a, dtype, name):
    for n in 9, 71:
        check(kinds.KINDS[assume_a], name, n, dtype)


@pytest.mark.parametrize("name", ["solve", "slogdet"])
@pytest.mark.parametrize("n", [3, 13])
def test_on_a_long_batch(name, n):
    check(kinds.GENERAL, name, n, "float64", is_long=True)


@pytest.mark.parametrize("name", ["solve", "slogdet"])
def test_in_complex_single_precision(name):
    check(kinds.GENERAL, name, 9, "complex64")


@pytest.mark.parametrize("name", ["solve", "slogdet"])
def test_factors_that_have_grown_are_not_used(name):
    assert not check(kinds.GENERAL, name, 25, "float64")[EASY]


FUNCTIONS = {
    "solve": lambda a: xinv.solve(a, a[..., :1] * 0 + 1, on_singular="nan"),
    "slogdet": lambda a: xinv.slogdet(a).logabsdet,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_gradient_inverts_nothing(library, name):
    a, function = gallery.with_condition(5, 3.0, batch=2), FUNCTIONS[name]
    if library.__name__ == "jax":
        text = library.jit(library.grad(lambda a: function(a).sum())).lower(a).as_text()
        called = re.findall(r"@xinv_([a-z_]+)_\d", text)
    else:
        from torch.fx.experimental.proxy_tensor import make_fx

        def names(function):
            nodes = make_fx(function)(library.tensor(a)).graph.nodes
            return [node.args[0] for node in nodes if node.target is library.ops.xinv.compute.default]

        called = names(library.func.grad(lambda a: library.func.vmap(function)(a).sum()))
        assert names(library.func.vmap(function)) == [name]
    assert called == [f"{name}_keeping", f"{name}_reusing_backward"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_members_that_need_the_second_look(library, name):
    """Growth ruins the first factors of the one. The other looks singular in the units that balancing finds."""
    n, function = 60, FUNCTIONS[name]
    a = np.stack([gallery.pivot_growth(n).T, np.eye(n) - 8 * np.eye(n, k=1), np.zeros((n, n))])
    if library.__name__ == "jax":
        value, pull_back = library.vjp(function, a)
        (gradient,) = pull_back(np.ones(value.shape))
    else:
        leaf = library.tensor(a, requires_grad=True)
        (gradient,) = library.autograd.grad(value := function(leaf), leaf, library.ones_like(value))
        value = value.detach()
    np.testing.assert_array_equal(value, function(a))
    for actual, x in zip(np.asarray(gradient), xinv.inv(a[:2]), strict=False):
        assert_close(actual, x.T if name == "slogdet" else -np.outer(x.sum(axis=0), x.sum(axis=1)))
    assert not gradient[2].any()


def test_lowering_a_gradient_readies_the_kernels_of_its_export(jax, monkeypatch):
    """With their second looks. The export then registers nothing, as if another process had made it."""
    a = np.stack([gallery.with_condition(60, 3.0), gallery.pivot_growth(60).T])
    gradient = jax.jit(jax.grad(lambda a: sum(function(a).sum() for function in FUNCTIONS.values())))
    names = {f"xinv_{x}_float64_int64_t5" for x in ("slogdet_60x60", "solve_60x60_60x1", "inv_60x60_scalar")}
    with xinv.config(threads=5):
        expected = gradient(a)
        monkeypatch.setattr("xinv._backends.jax_ffi._Registration.prepare", lambda *_: None)
        exported = jax.export.export(
            gradient, disabled_checks=[*map(jax.export.DisabledSafetyCheck.custom_call, names)]
        )(a)
    assert set(re.findall(r"custom_call @(\w+)", exported.mlir_module())) == names
    assert_close(exported.call(a), expected)
