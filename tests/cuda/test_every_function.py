"""Every function and its derivatives on the simulated GPU: their values, and how much they ask of the device.

``make test-simulated`` goes through more orders and dtypes than other runs have time for.
"""

import importlib.util
import os
from functools import partial
from inspect import isfunction

import function_table
import numpy as np
import pytest
from function_table import DIFFERENTIABLE, as_tuple
from support import assert_close

import xinv
from xinv.testing import gallery

FIRST_ROW = ("inv", "inv_ex", "solve", "solve_ex", "det", "slogdet", "cholesky")
IS_THOROUGH = bool(os.environ.get("XINV_TEST_SIMULATED"))
CASES = [(9, "float64")] + IS_THOROUGH * [(2, "complex128"), (3, "float64"), (16, "complex128"), (16, "float64")]


def more_functions(xinv):
    return {
        **{
            f"inv by {x}": partial(xinv.inv_ex, method=x, rtol=np.array(0.0))
            for x in ("projector", "annihilation", "faddeev")
        },
        **{f"ginv, {x}": partial(xinv.ginv, kind=x) for x in ("annihilation", "faddeev", "drazin")},
        "inv, lower": partial(xinv.inv, assume_a="lower triangular"),
        "inv, rtol": partial(xinv.inv_ex, rtol=np.array([1e-9, 1.0, 0])),
        "inv, a number as rtol": partial(xinv.inv_ex, rtol=1e-9),
        "pinv, hermitian": partial(xinv.pinv, hermitian=True),
        "ginv, rank": lambda a: xinv.ginv(function_table.low_rank(a), rank=a.shape[-1] - 1, atol=1e-12),
        "lstsq, shared": lambda a: xinv.lstsq(a[0, :, :-1], a[..., :2]),
    }


FUNCTIONS = function_table.FUNCTIONS | more_functions(xinv)


def matrices(n, dtype):
    return np.eye(n) + 0.4 / n**0.5 * gallery.random(n, batch=3, dtype=dtype)


@pytest.fixture(scope="module")
def on_device(gpu):
    """The same functions of NumPy arrays, but their calls of xinv go through CuPy. The list has a record of each."""
    import cupy

    def moved(x):
        return cupy.asarray(np.array(x, order="C")) if isinstance(x, np.ndarray | list) else x

    def call(function, *arguments, **options):
        arguments, options = [*map(moved, arguments)], {name: moved(x) for name, x in options.items()}
        with gpu.record() as seen:
            result = function(*arguments, **options)
        records.append((function.__name__, seen))
        return result._make(x.get() for x in result) if isinstance(result, tuple) else result.get()

    records, table = [], importlib.util.module_from_spec(function_table.__spec__)
    with pytest.MonkeyPatch.context() as patch:
        for name in (name for name in xinv.__all__ if isfunction(getattr(xinv, name))):
            patch.setattr(xinv, name, partial(call, getattr(xinv, name)))
        table.__spec__.loader.exec_module(table)
        table.xinv = type("Through CuPy", (), {name: staticmethod(getattr(xinv, name)) for name in xinv.__all__})
    return table.FUNCTIONS | more_functions(table.xinv), records


def check(on_device, name, a):
    functions, records = on_device
    records.clear()
    found = as_tuple(functions[name](a))
    with xinv.config(engine="portable"):
        expected = as_tuple(FUNCTIONS[name](a))
    for x, y in zip(found, expected, strict=True):
        assert x.dtype == y.dtype
        np.testing.assert_allclose(x, y, rtol=0, atol=np.finfo(a.dtype).eps ** 0.6 * np.nanmax(abs(y * 1.0)))
    assert records
    for function, seen in records:
        assert 1 <= len(seen.work) <= (2 if function in FIRST_ROW else 3), [x.name for x in seen.work]
        assert not (seen.waits or seen.copies_to_host or seen.copies_to_device)


@pytest.mark.parametrize(("n", "dtype"), CASES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_launches(on_device, name, n, dtype):
    check(on_device, name, matrices(n, dtype))


@pytest.mark.parametrize("dtype", ["float32"] + IS_THOROUGH * ["float64", "complex64", "complex128"])
@pytest.mark.parametrize("name", ["inv", "solve", "det", "slogdet", "cholesky"])
def test_the_first_five_at_the_end_of_the_warp_s_range(on_device, name, dtype):
    check(on_device, name, matrices(32, dtype).astype(dtype))


@pytest.mark.parametrize("name", list(FUNCTIONS) if IS_THOROUGH else ["pinv of low rank", "charpoly", "grow"])
def test_values_beyond_the_warp_s_range(on_device, name):
    a = matrices(34, "float64")
    with xinv.config(engine="portable"):
        expected = as_tuple(FUNCTIONS[name](a))
    for x, y in zip(as_tuple(on_device[0][name](a)), expected, strict=True):
        np.testing.assert_allclose(x, y, rtol=0, atol=1e-8 * np.nanmax(abs(y * 1.0)))


@pytest.mark.parametrize(("n", "dtype"), CASES)
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients_against_differences(request, gpu, torch, name, n, dtype):
    a, step = matrices(n, dtype), 1e-6
    direction = gallery.random(n, batch=4, dtype=dtype)[1:] / n

    def loss(a, weigh=np.asarray):
        results = as_tuple(DIFFERENTIABLE[name](a))
        return sum((x * weigh(np.cos(np.arange(np.prod(x.shape))).reshape(x.shape))).sum().real for x in results)

    with xinv.config(engine="portable"):
        expected = (loss(a + step * direction) - loss(a - step * direction)) / (2 * step)
    request.getfixturevalue("posing")
    value = loss(tensor := torch.tensor(a, requires_grad=True), torch.tensor)
    with gpu.record() as seen:
        value.backward()
    assert_close((tensor.grad.numpy(force=True).conj() * direction).sum().real, expected, 1e-5)
    assert 1 <= len(seen.work) <= (6 if name == "cholesky" else 3)  # that entry of the table makes two calls
