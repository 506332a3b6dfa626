"""A simulated GPU with two devices, on which the real CuPy, cuda-bindings and NVRTC run.

It interprets PTX, with host memory as device memory. It shows what is computed and what is asked of the device, and
nothing about time. Threads take turns in one fixed order, so races are left to the sanitizer's tests.

In a test, ask for the `gpu` fixture. Elsewhere, with `tests` on the path, call `install` before any use of a device:

    gpu = simulated_gpu.install()
    a = cupy.ones((100, 3, 3))
    with gpu.record() as seen:
        b = a + a
    assert len(seen.work) == 1 and not seen.waits and not seen.copies_to_host
    print(seen.launches[0], seen.instructions, seen.bytes_read, seen.peak_bytes)

    with gpu.count_only():                     # work is checked and recorded, but not run
        ...
    with gpu.as_device_memory(array, device=1):  # kernels may touch a NumPy array or a CPU tensor
        ...

`recording.Record` lists all that is seen. A kernel's launch fails, with a message, on an unknown instruction, a
deadlock, a misaligned address, or an access outside the live allocations of its device. Fresh memory holds garbage.
The driver reports compute capability 8.1, for which NVRTC makes no cubin, and takes PTX up to compute_80.

| part | job |
|---|---|
| `libraries/` | the entry points of the driver, the runtime, cuBLAS, cuSOLVER and Thrust |
| `contexts`, `streams`, `memory`, `kernels` | the state behind those, and the driver's rules |
| `ptx/` | parses a module, and assembles a kernel for the interpreter |
| `interpreter/` | runs it; C++, compiled once into a temporary folder, beside CuPy's kernels |
| `native`, `cupy_setup` | puts all this in the place of the real libraries |

Work runs as soon as it is submitted, so a missing wait between two streams goes unnoticed. cuRAND, cuFFT, cuSPARSE
and CUB are not simulated.
"""

import ctypes
import platform
import shutil
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.metadata import distributions

NEEDS = "it needs x86-64 Linux, g++, cupy-cuda13x, nvidia-cuda-nvrtc and cuda-bindings"


@cache
def why_unavailable():
    """None if the simulator can be installed."""
    packages = all(any(distributions(name=name)) for name in ("cupy-cuda13x", "nvidia-cuda-nvrtc", "cuda-bindings"))
    if not (packages and shutil.which("g++") and (platform.system(), platform.machine()) == ("Linux", "x86_64")):
        return NEEDS
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    return "a real CUDA driver is installed"


class Gpu:
    def record(self):
        """A context that gives a `recording.Record` of what all threads ask of the devices inside it."""
        from simulated_gpu import cupy_setup, recording

        return recording.record(cupy_setup.pool_bytes())

    @contextmanager
    def count_only(self):
        """Inside, no kernel or vendor's routine runs, so results are meaningless and sizes may be large."""
        from simulated_gpu import streams

        before, streams.executing = streams.executing, False
        try:
            yield
        finally:
            streams.executing = before

    @contextmanager
    def as_device_memory(self, *arrays, device=0):
        """Inside, the memory of these NumPy arrays or CPU tensors belongs to the device. None may overlap another."""
        from numpy.lib.array_utils import byte_bounds

        from simulated_gpu import memory

        with ExitStack() as stack:
            for array in arrays:
                if hasattr(array, "untyped_storage"):
                    storage = array.untyped_storage()
                    start, end = storage.data_ptr(), storage.data_ptr() + storage.nbytes()
                else:
                    start, end = byte_bounds(array)
                if start < end and memory.device_of(start) != device:
                    memory.allocations.add(memory.Region(start, end, device, array))
                    stack.callback(memory.allocations.remove, start)
            yield


@cache
def install():
    """Puts the simulator in the place of the driver, for the rest of this process."""
    if reason := why_unavailable():
        raise RuntimeError(f"the simulated GPU cannot be used: {reason}")
    from simulated_gpu import cupy_setup
    from simulated_gpu.libraries import driver

    driver.library()
    cupy_setup.install()
    return Gpu()
