"""What several test modules share."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import flint
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from xinv.testing import gallery

ROOT = Path(__file__).parent.parent
DTYPES = ["float32", "float64", "complex64", "complex128"]
METHODS = ["projector", "splitting", "annihilation", "faddeev"]

SINGULAR_REAL = ["oscil_dcop_24", "bcsstm04", "gent113", "GD97_b"]
SMALL_REAL = ["west0067", "west0156", "impcol_a", "bcsstk01", "bcsstk02", "arc130", "fs_183_1", "mcca", "w156"]
LARGE_REAL = ["west0479", "494_bus", "1138_bus", "rajat19", "adder_dcop_05"]

CUDA_NEEDS = "they need g++, cuda-bindings and nvidia-cuda-nvrtc, but no GPU"


def has_cuda_toolchain():
    return bool(find_spec("cuda") and find_spec("cuda.bindings") and shutil.which("g++"))


def real_matrix(name):
    """Without XINV_MATRICES, a test that calls this in its own body is not collected."""
    folder = os.environ.get("XINV_MATRICES")
    if not folder:
        pytest.skip("set XINV_MATRICES to a folder with the SuiteSparse matrices")
    return scipy.sparse.coo_array(scipy.io.mmread(Path(folder, f"{name}.mtx"), spmatrix=False)) * 1.0


def seeded(examples):
    """A property test over seeds. The backend fixture holds no state, so examples may share it."""
    options = settings(max_examples=examples, suppress_health_check=[HealthCheck.function_scoped_fixture])
    return lambda test: options(given(seed=st.integers(0, 2**32 - 1))(test))


def assert_close(actual, expected, rtol=1e-12):
    """Relative to the largest expected entry."""
    expected = np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * abs(expected).max(initial=0), equal_nan=False)


def assert_same_rcond(actual, expected, n):
    """Each inverse is off by about n roundings times the condition number, and so each rcond by n roundings."""
    assert (abs(actual - expected) <= np.minimum(2 * n * np.finfo(actual.dtype).eps, 0.05 * expected)).all()


def lapack_types(n, dtype, count=6):
    """The invertible kinds of matrix in LAPACK's own tests, as one batch."""
    info = np.finfo(dtype)
    mild = gallery.with_condition(n, 2.0, batch=count, dtype=dtype, seed=n)
    dominant = (gallery.random(n, batch=count, dtype=dtype) / (2 * n) + np.eye(n)).astype(dtype)
    small = float(info.tiny / info.eps) / 4
    hard = [gallery.with_condition(n, (0.1 / float(info.eps)) ** p, batch=count, dtype=dtype) for p in (0.5, 0.75)]
    kinds = [dominant * np.eye(n), np.triu(dominant), np.tril(dominant), mild, *hard, mild * small, mild / small]
    return np.concatenate(kinds).astype(dtype)


def singular_integers(n, count, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.integers(-9, 10, (count, n, n - 1)) @ rng.integers(-3, 4, (count, n - 1, n))).astype(float)


def run_python(*arguments, timeout=240, cwd=None, **environment):
    """A fresh interpreter; returns what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, cwd=cwd, env=os.environ | environment
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def exact_inverse(a):
    """Of the matrix as it is stored, from ball arithmetic that is far more precise than any dtype."""
    with flint.ctx.workprec(1500):
        inverse = flint.acb_mat(a.astype(complex).tolist()).inv()
        entries = np.array([complex(x) for x in inverse.entries()]).reshape(a.shape)
    return entries if a.dtype.kind == "c" else entries.real
