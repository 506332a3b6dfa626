import abc
import atexit
import gc
import os
import shutil
import tempfile
import textwrap
from importlib.metadata import distributions

# These must be set before JAX and Matplotlib start.
os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "")
    + " --xla_force_host_platform_device_count=4"
    + " --xla_backend_optimization_level=0"  # the arrays are tiny, so compiling is what takes the time
)
# Its older emitters take a third of the time. XLA aborts on a flag that it does not know, so versions are named.
if any(found.version.startswith("0.10.") for found in distributions(name="jaxlib")):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ["MPLBACKEND"] = "Agg"
# The user's own kernel cache is left alone. Workers and subprocesses inherit the folder from the first process.
if not os.environ.get("XINV_CACHE_DIR"):
    os.environ["XINV_CACHE_DIR"] = tempfile.mkdtemp(prefix="xinv-test-cache-")
    atexit.register(shutil.rmtree, os.environ["XINV_CACHE_DIR"], ignore_errors=True)

import pytest
import simulated_gpu
import xla_a100
from hypothesis import settings
from support import CUDA_NEEDS, has_cuda_toolchain

from xinv._api import short_calls
from xinv.testing import BACKEND_NAMES, Backend
from xinv.testing.plugin import require

gc.set_threshold(50_000)  # importing and compiling make many objects, and few cycles
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# `make test-simulated` runs the tests that take `xp`, on CuPy alone, and those that take `gpu`.
SIMULATED = bool(os.environ.get("XINV_TEST_SIMULATED"))
MOST_SIMULATED_ENTRIES = 100_000
if SIMULATED:
    simulated_gpu.install()


def what_is_missing():
    """What tests may need and cannot have here, with the reason. What was asked for by name is left to fail."""
    missing = {}
    for name in BACKEND_NAMES:
        try:
            require(name)
        except pytest.skip.Exception as error:
            reason = str(error).removeprefix(f"{name} cannot be used here: ")
            missing[name] = textwrap.shorten(reason, 70, placeholder=" ...")
        except pytest.fail.Exception:
            pass
    if not has_cuda_toolchain() and not os.environ.get("XINV_TEST_CUDA"):
        missing["CUDA kernels"] = CUDA_NEEDS
    if (reason := simulated_gpu.why_unavailable()) and not os.environ.get("XINV_TEST_CUDA"):
        missing["the simulated GPU"] = reason
    if not xla_a100.FOLDER.exists() and not os.environ.get("XINV_TEST_CUDA"):
        missing["XLA's CUDA plugin"] = f"make setup-all puts it in {xla_a100.FOLDER}"
    if not os.environ.get("XINV_MATRICES"):
        missing["real matrices"] = "XINV_MATRICES is not set"
    if not os.environ.get("XINV_TEST_HUGE"):
        missing["a batch of 19 GiB"] = "XINV_TEST_HUGE is not set"
    return missing


MISSING = what_is_missing()


def speed_up_array_api_strict():
    """Two of its type tests take nearly half of its time. These give the same answers, so every check stays."""
    from array_api_strict import _array_object, _dtypes

    class SupportsIndex(abc.ABC):  # noqa: B024 (unlike a protocol, it remembers the answer for each type)
        @classmethod
        def __subclasshook__(cls, other):
            return hasattr(other, "__index__")

    _array_object.SupportsIndex = SupportsIndex
    if dtype := getattr(_dtypes, "DType", None):
        equal = dtype.__eq__
        dtype.__eq__ = lambda a, b: a._np_dtype == b._np_dtype if type(b) is dtype else equal(a, b)


if "array_api_strict" not in MISSING:
    speed_up_array_api_strict()


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*names): not collected if one of these is missing")


def needs(item):
    found = {"jax", "torch"} & set(item.fixturenames)
    found.update(name for mark in item.iter_markers("needs") for name in mark.args)
    if "library" in item.fixturenames:
        found.add(item.callspec.params["library"])
    if "toolchain" in item.fixturenames:
        found.add("CUDA kernels")
    if "gpu" in item.fixturenames:
        found.add("the simulated GPU")
    if "real_matrix" in item.function.__code__.co_names:
        found.add("real matrices")
    return found


def is_wanted(item):
    on_cupy = hasattr(item, "callspec") and item.callspec.params.get("xp") == "cupy"
    return not needs(item) & MISSING.keys() and (not SIMULATED or on_cupy or "gpu" in item.fixturenames)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    made = yield
    if not isinstance(made, list):
        return made
    return [item for item in made if not isinstance(item, pytest.Function) or is_wanted(item)]


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk every imported module


def pytest_report_header():
    return "left out: " + ("; ".join(f"{name} ({reason})" for name, reason in MISSING.items()) or "nothing")


def pytest_terminal_summary(terminalreporter):
    # A quiet run has no header, and must not look complete when it is not.
    if MISSING and not terminalreporter.showheader:
        terminalreporter.write_line(pytest_report_header())


class SmallArraysOnly(Backend):
    def asarray(self, x, **options):
        array = super().asarray(x, **options)
        if array.size > MOST_SIMULATED_ENTRIES:
            pytest.skip(f"an array of more than {MOST_SIMULATED_ENTRIES:,} entries is too large for the simulated GPU")
        return array


@pytest.fixture(params=["cupy"] if SIMULATED else [name for name in BACKEND_NAMES if name not in MISSING])
def xp(request):
    backend = require(request.param)
    with backend.context():
        yield SmallArraysOnly(**vars(backend)) if SIMULATED else backend


@pytest.fixture(autouse=True)
def no_shortcuts_from_earlier_tests():
    """They would pass by whatever a test has patched."""
    short_calls.forget()


@pytest.fixture(params=["jax", "torch"])
def library(request):
    """Each library that differentiates."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def jax():
    with require("jax").context():
        import jax

        yield jax


@pytest.fixture
def torch():
    require("torch")
    import torch

    return torch


@pytest.fixture(scope="session")
def gpu():
    """The simulated GPU. It stays in the process, but by then the `xp` fixture has found that there is no device."""
    return simulated_gpu.install()
