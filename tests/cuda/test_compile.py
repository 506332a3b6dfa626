"""The CUDA kernels, compiled by the real NVRTC."""

import re

import numpy as np
import pytest

from bench.cuda_resources import ARCHITECTURES, OPERATIONS, code_of, job, measure, nvrtc, routed
from xinv._api.crossovers import WORKING_DTYPES
from xinv._kernels.cuda import source, threads
from xinv._methods.operations import INV


@pytest.mark.parametrize("dtype", WORKING_DTYPES)
@pytest.mark.parametrize("name", [name for name in OPERATIONS if name != "inv_projector"])  # that one is inv
def test_the_largest_routed_sizes_do_not_spill(name, dtype):
    """The inverse goes to all architectures, and other operations to one for each dtype.

    ``python -m bench.cuda_resources --all`` compiles every size for every architecture.
    """
    architectures = list(ARCHITECTURES)
    if name != "inv":
        architectures = [architectures[WORKING_DTYPES.index(dtype) % len(architectures)]]
    largest = {job.cuda_kernel.name: job for job in routed(OPERATIONS[name], dtype)}
    assert "thread" in largest
    for case in largest.values():
        for architecture in architectures:
            found = measure(code_of(case), architecture)
            assert found.local_bytes == 0 and found.shared_bytes <= threads.SHARED_BYTES and found.occupancy > 0


@pytest.mark.parametrize(("name", "dtype"), [("inv", "float32"), ("solve", "float64"), ("det", "float32")])
def test_one_kernel_takes_the_second_look_at_many_orders(name, dtype):
    orders = (9, 20, 32) if name == "det" else (9, 33, 128)  # a longer product of pivots goes in groups
    looks = [source.build_second_look(job(OPERATIONS[name], n, dtype).signature.of_look(1)) for n in orders]
    assert len({look.text for look in looks}) == 1
    assert b"xinv_kernel" in nvrtc(looks[0].text, "compute_80", ptx=True)[0]


@pytest.mark.parametrize("n", [3, 12])
def test_flush_to_zero_reaches_no_arithmetic(n):
    ptx = nvrtc(code_of(job(INV, n, "complex64")).text, "compute_80", ptx=True)[0].decode()
    # Conversions of whole exponents cannot meet a subnormal number.
    assert "mul.f32" in ptx and not re.findall(r"\b(?!cvt)\w+(?:\.\w+)*\.ftz", ptx.replace("cvt.rzi.ftz", ""))


def test_each_entry_is_read_once_and_written_once():
    ptx = nvrtc(code_of(job(INV, 3, "float64", operands=1)).text, "compute_80", ptx=True)[0].decode()
    assert (ptx.count("ld.global"), ptx.count("st.global")) == (9, 9 + 3)


@pytest.mark.parametrize("size", [4, 8])
def test_shared_memory_has_no_bank_conflicts(size):
    banks = 128 // size  # a warp's 8-byte accesses go in two halves
    for scalars in range(2, 130):
        index = np.arange(128 * scalars)
        bank = (index + index // threads.padding_period(scalars, size)) % banks
        copying, own = bank.reshape(-1, banks), bank.reshape(128, scalars).T.reshape(-1, banks)
        assert (np.sort(copying) == np.arange(banks)).all() and (np.sort(own) == np.arange(banks)).all()


def test_offsets_are_64_bit_and_only_grid_x_grows():
    code = code_of(job(INV, 3, "float32", operands=1))
    assert code.blocks(3 * 10**9, 0) == 23_437_500 and code.threads == 128
    assert "(long long)blockIdx.x" in code.text


def test_cupy_accepts_the_kernel_and_finds_nvrtc():
    from xinv._backends import cupy as backend

    assert backend.has_compiler()
    assert backend.raw_kernel(code_of(job(INV, 3, "float32")).text).name == "xinv_kernel"


@pytest.mark.parametrize("fault", ["rocm", "nvrtc"])
def test_one_warning_and_the_portable_engine_without_a_compiler(monkeypatch, fault):
    from xinv._backends import cupy as backend
    from xinv._kernels.memo import built_once

    def missing():
        raise RuntimeError("libnvrtc was not found")

    monkeypatch.setattr(
        *(("cupy.cuda.runtime.is_hip", True) if fault == "rocm" else ("cupy.cuda.nvrtc.getVersion", missing))
    )
    monkeypatch.setattr(backend, "has_compiler", built_once()(backend.has_compiler.__wrapped__))
    with pytest.warns(RuntimeWarning, match="portable") as seen:
        engines = {backend.BACKEND.engine(job(INV, n, "float32"), None) for n in (2, 3, 20)}
    assert engines == {"portable"} and len(seen) == 1
