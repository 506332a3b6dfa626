"""The kernels of derivatives: forward against the rule's array code, and backward as its transpose."""

import re

import numpy as np
import pytest
from function_table import DIFFERENTIABLE, as_tuple, near_identity
from support import DTYPES, assert_close

import xinv
from xinv._api.crossovers import choose_cpu_kernel
from xinv._backends.numpy import NUMPY
from xinv._contract import Field
from xinv._kernels import layouts, pipeline
from xinv._kernels.cpu import target
from xinv._kernels.cpu.build import build
from xinv._kernels.signature import Signature
from xinv._methods.linear_maps import LinearMap
from xinv._methods.operations import LINEAR_MAPS

COUNT = 11


def name_of(linear_map):
    return linear_map.name


def random_arrays(fields, sizes, dtype, rng):
    """Any values will do for the parts. The last member has failed, and its entries are NaN."""

    def draw(axes, kind):
        real, imaginary = rng.uniform(-1, 1, (2, COUNT, *(sizes[axis] for axis in axes)))
        if kind == "flag":
            return np.arange(COUNT) < COUNT - 1
        if kind == "index":
            return np.arange(COUNT) % (sizes["n"] + 1)
        if kind == "real" and not axes:  # it may be a position
            return (np.arange(COUNT) % sizes["n"]).astype(np.finfo(dtype).dtype)
        is_complex = kind == "value" and "complex" in dtype
        x = (real + 1j * imaginary).astype(dtype) if is_complex else real.astype(np.finfo(dtype).dtype)
        x[-1] = np.nan
        return x

    return [draw(*field) for field in fields]


def in_kernel(operation, operands, layout):
    signature = Signature(operation, tuple(x.shape[1:] for x in operands), operands[0].dtype.name)
    results = [np.empty((COUNT, *b.shape), b.dtype) for b in signature.results]
    layout = layout or choose_cpu_kernel(signature)
    build(signature, layout, None, target.host())([*operands, *results], COUNT, 1)
    return results


def check(linear_map, n, dtype, layout):
    forward, backward, rng = linear_map.forward, linear_map.backward, np.random.default_rng(n)
    sizes = {
        "n": n,
        "m": n + (name_of(linear_map) != "group") * (n % 3 - 1) * (n > 1),
        "k": 1 + n % 3,
        "p": n + 1,
        "q": n - 1,
    }
    operands = random_arrays(forward.operands, sizes, dtype, rng)
    parts, changes = operands[: forward.linear.operands.start], operands[forward.linear.operands.start :]
    weights, tolerance = random_arrays(forward.results, sizes, dtype, rng), 100 * np.finfo(dtype).eps
    with np.errstate(all="ignore"):
        expected = forward.function(NUMPY.toolkit(), *operands)
    images, shares = in_kernel(forward, operands, layout), in_kernel(backward, parts + weights, layout)
    for actual, wanted in zip(images, expected, strict=True):
        assert_close(actual, wanted, tolerance)
    assert images[-1].any() and not any(x[-1].any() for x in images + shares)

    def pairing(left, right):
        terms = np.concatenate([(x * y)[:-1].reshape(COUNT - 1, -1) for x, y in zip(left, right, strict=True)], axis=1)
        return terms.real.sum(axis=1), abs(terms).sum(axis=1).max()

    (one, size), (other, other_size) = pairing(weights, images), pairing(shares, changes)
    assert abs(one - other).max() <= tolerance * max(size, other_size)
    return images + shares


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("linear_map", LINEAR_MAPS, ids=name_of)
def test_the_general_kernels(linear_map, dtype):
    for n in (1, 2, 3, 4, 5, 9, 17, 50)[linear_map.name == "shrink" :]:
        check(linear_map, n, dtype, layouts.ROWS)


@pytest.mark.parametrize(("turn", "n"), [(0, 3), (1, 7), (2, 25)])
@pytest.mark.parametrize(("number", "linear_map"), [*enumerate(LINEAR_MAPS)], ids=[*map(name_of, LINEAR_MAPS)])
def test_a_long_batch_gets_the_same_bits_as_a_short_one(number, linear_map, turn, n):
    dtype = DTYPES[(number + turn) % 4]
    for special, general in zip(*(check(linear_map, n, dtype, layout) for layout in (None, layouts.ROWS)), strict=True):
        np.testing.assert_array_equal(special, general)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda tk, a, da: (da * da,), "product of two changes"),
        (lambda tk, a, da: (a / da,), "divisor"),
        (lambda tk, a, da: (tk.xp.sqrt(da),), "sqrt cannot"),
        (lambda tk, a, da: (tk.xp.flip(da, axis=-1),), "only slices"),
        (lambda tk, a, da: tk.loop(2, lambda k, state: (state[0] + da,), (a,)), "loop cannot"),
    ],
)
def test_what_cannot_be_transposed_is_refused(rule, message):
    square = Field("nn")
    backward = LinearMap("wrong", rule, (square,), {0: square}, (square,)).backward
    with pytest.raises((ValueError, NotImplementedError), match=message):
        pipeline.graph_of(Signature(backward, ((3, 3),) * 2, "float64"), layouts.FIXED)


@pytest.mark.parametrize("name", ["inv", "solve", "slogdet", "det", "replace_row"])
def test_each_mode_is_one_kernel_under_jit(jax, name):
    def function(a):
        return as_tuple(DIFFERENTIABLE[name](a))

    def both_modes(a):
        values, pull_back = jax.vjp(function, a)
        return pull_back(values), jax.jvp(function, (a,), (a,))[1]

    text = jax.jit(jax.vmap(both_modes)).lower(near_identity("float64")).as_text()
    assert sorted(re.findall(r"@xinv_\w+?_(forward|backward)_", text)) == ["backward", "forward"]


def test_a_jacobian_does_not_copy_the_inverse_for_each_direction(jax):
    a = jax.numpy.eye(40) + 1
    jacobian = jax.jit(jax.jacfwd(lambda b: xinv.solve(a, b)))
    assert "solve_forward" not in jacobian.lower(a[0]).as_text()
    assert_close(jacobian(a[0]), np.linalg.inv(a))
