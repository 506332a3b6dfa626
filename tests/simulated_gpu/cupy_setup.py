"""Points CuPy at the simulator."""

import weakref
from pathlib import Path

import cupy
from cupy.cuda import compiler
from cupy_backends.cuda.api import runtime as cupy_runtime

from simulated_gpu import memory, native, recording, streams
from simulated_gpu.libraries import linking, runtime, thrust

_lent = {}  # the bytes that the pool has set aside, by address


def pool_bytes():
    return sum(list(_lent.values()))


class _Loan:
    """Holds a piece of the pool for as long as an array uses it."""

    def __init__(self, piece):
        self.piece = piece


def _take_back(address):
    memory.loans.remove(address)
    del _lent[address]


def _allocate(size):
    """From CuPy's own pool, which would otherwise hide accesses out of bounds and reads of stale values."""
    piece = cupy.get_default_memory_pool().malloc(size)
    if not size:
        return piece
    memory.allocations.find(piece.ptr).pooled = True
    memory.loans.add(memory.Region(piece.ptr, piece.ptr + size, piece.device_id))
    if streams.executing:
        memory.fill_with_garbage(piece.ptr, size)
    _lent[piece.ptr] = piece.mem.size
    recording.note_pool_bytes(pool_bytes())
    weakref.finalize(loan := _Loan(piece), _take_back, piece.ptr).atexit = False
    return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(piece.ptr, size, loan, piece.device_id), 0)


def install():
    runtime.replace_in(cupy_runtime)
    linking.replace_vendor_libraries(Path(cupy_runtime.__file__).parents[1] / "libs")
    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = thrust.sort, thrust.argsort
    compiler._use_ptx = True
    compiler._use_pch = True  # CuPy's headers take longer to compile than its kernels
    compiler._set_kernel_cache_backend(compiler._DiskKernelCacheBackend(str(native.cache_folder() / "cupy")))
    # CUB's routines come as machine code.
    cupy._core.set_routine_accelerators([])
    cupy._core.set_reduction_accelerators([])
    cupy.cuda.set_allocator(_allocate)
