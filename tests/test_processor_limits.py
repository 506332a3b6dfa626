"""Crossovers that follow from the processor, and the tiles that carry a member in each lane up to them."""

import numpy as np
import pytest
from test_layouts import assert_same_bits, hard_members

from xinv._api.crossovers import choose_cpu_kernel
from xinv._kernels.cpu import caches, target
from xinv._kernels.signature import Signature
from xinv._methods import operations as ops

X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"


@pytest.mark.parametrize(
    ("processor", "dtype", "unrolled", "fixed"),
    [
        (target.Target(X86, "znver3", "+avx2", 256), "float64", 5, 48),
        (target.Target(X86, "haswell", "+avx2", 256, l2_bytes=256 << 10), "complex128", 4, 36),
        (target.Target(X86, "skylake-avx512", "+avx512f", 512, l2_bytes=1 << 20), "float32", 8, 48),
        (target.Target(ARM, "generic", "+neon", 128), "float64", 8, 24),
    ],
)
def test_the_layouts_of_the_inverse(monkeypatch, processor, dtype, unrolled, fixed):
    monkeypatch.setattr(target, "processor", lambda: processor)
    names = [choose_cpu_kernel(Signature(ops.INV, ((n, n),), dtype)).name for n in range(1, 61)]
    assert names == ["unrolled"] * unrolled + ["fixed"] * (fixed - unrolled) + ["rows"] * (60 - fixed)


@pytest.mark.parametrize(("listed", "used"), [(0, 512), (1024, 1024), (16384, 2048)])
def test_a_cache_that_is_missing_or_shared(monkeypatch, listed, used):
    monkeypatch.setattr(caches, "_listed_by_linux", lambda level: listed << 10)
    monkeypatch.setattr(caches, "_reported_by_macos", lambda level: listed << 10)
    assert caches.cache_bytes(2) == used << 10


@pytest.mark.parametrize(("n", "dtype"), [(15, "float64"), (37, "float32"), (19, "complex128")])
def test_tiles_at_odd_orders_and_with_ties(n, dtype):
    whole = np.random.default_rng(n).integers(-1, 2, (9, n, n)).astype(dtype)
    assert_same_bits(ops.INV, [np.concatenate([hard_members(n, dtype), whole])])
