"""The calls of the CUDA runtime that CuPy makes.

The real runtime is linked into CuPy, and reaches the driver by private tables. So each of its entry points is
overwritten, in this process's memory, with a jump to the function of that name here.
"""

import ctypes
import functools
import mmap
import re
import struct

from simulated_gpu import contexts, memory, native, streams
from simulated_gpu.libraries import driver
from simulated_gpu.native import store, store_int
from simulated_gpu.streams import NULL, Stream

_SAME_AS_DRIVER = """StreamDestroy StreamSynchronize StreamIsCapturing StreamBeginCapture StreamEndCapture
StreamWaitEvent ThreadExchangeStreamCaptureMode GraphInstantiateWithFlags GraphLaunch GraphDestroy GraphExecDestroy
EventCreate EventDestroy EventQuery EventRecord EventSynchronize"""
# These need no device. The two that describe errors return text, and the real ones serve.
_LEFT_ALONE = ("cudaGetErrorName", "cudaGetErrorString", "cudaRuntimeGetVersion")
_WITHOUT_CONTEXT = ("cudaGetDevice", "cudaGetDeviceCount", "cudaDriverGetVersion", "cudaGetLastError", "cudaSetDevice")
_COPY_KINDS = {1: "copies_to_device", 2: "copies_to_host", 3: "copies_on_device"}

cudaDriverGetVersion = driver.cuDriverGetVersion
cudaGetDeviceCount = driver.cuDeviceGetCount
cudaDeviceSynchronize = driver.cuCtxSynchronize
cudaStreamCreateWithFlags = cudaStreamCreateWithPriority = driver.cuStreamCreate
cudaEventCreateWithFlags = driver.cuEventCreate
cudaGraphInstantiate = driver.cuGraphInstantiateWithFlags
cudaMemset = driver.cuMemsetD8
cudaMemsetAsync = driver.cuMemsetD8Async


def cudaGetLastError():
    """Errors are reported by the call that causes them, and do not stick."""


def cudaGetDevice(device):
    context = contexts.current_or_none()
    store_int(device, context.device if context else 0)


def cudaSetDevice(device: int):
    contexts.set_current(contexts.primary(device))


def cudaDeviceGetAttribute(value, attribute: int, device: int):
    contexts.primary(device)
    store_int(value, contexts.ATTRIBUTES.get(attribute, 0))


def cudaGetDeviceProperties(properties, device: int):
    """Only the name is filled in."""
    ctypes.memset(properties, 0, 700)
    driver.cuDeviceGetName(properties, 256, device)


def cudaDeviceCanAccessPeer(answer):
    store_int(answer, False)


def cudaStreamCreate(stream):
    driver.cuStreamCreate(stream, False)


def cudaStreamGetFlags(stream, flags):
    store_int(flags, not Stream.of(stream).blocking)


def cudaStreamQuery(stream):
    Stream.of(stream)


def cudaMemGetInfo(free, total):
    store(free, memory.CAPACITY)
    store(total, memory.CAPACITY)


def cudaMalloc(pointer, size):
    store(pointer, streams.allocate(size, contexts.current().device) if size else 0)


def cudaHostAlloc(pointer, size):
    store(pointer, streams.allocate(size, memory.PINNED) if size else 0)


def cudaFree(pointer):
    if pointer:
        driver.cuMemFree(pointer)


cudaFreeHost = cudaFree


def cudaPointerGetAttributes(attributes, pointer):
    device = memory.device_of(pointer)
    fields = {None: (0, -2, 0, pointer), memory.PINNED: (1, 0, pointer, pointer)}.get(device, (2, device, pointer, 0))
    ctypes.memmove(attributes, packed := struct.pack("iiQQ", *fields), len(packed))


def _copy_kind(target, source, kind):
    to_device, from_device = (memory.device_of(x) not in (None, memory.PINNED) for x in (target, source))
    return _COPY_KINDS[kind if kind in _COPY_KINDS else to_device + 2 * from_device]


def cudaMemcpy(target, source, size, kind: int):
    Stream.of(NULL).copy(target, source, size, _copy_kind(target, source, kind), wait=True)


def cudaMemcpyAsync(target, source, size, kind: int, stream):
    Stream.of(stream).copy(target, source, size, _copy_kind(target, source, kind))


def cudaMemcpyPeer(target, target_device, source, source_device, size):
    driver.cuMemcpyDtoD(target, source, size)


def cudaMemcpyPeerAsync(target, target_device, source, source_device, size, stream):
    driver.cuMemcpyDtoDAsync(target, source, size, stream)


def _entry(name):
    same = name.removeprefix("cuda") in _SAME_AS_DRIVER.split()
    function = getattr(driver, name.replace("cuda", "cu")) if same else globals().get(name, native.not_simulated)

    @functools.wraps(function)
    def entry(*arguments):
        driver.cuInit(0)
        if name not in _WITHOUT_CONTEXT:
            contexts.bind()
        function(*arguments)

    return entry


def _overwrite_with_jump(address, target):
    start, length = address - address % mmap.PAGESIZE, 2 * mmap.PAGESIZE
    protect = functools.partial(ctypes.CDLL(None).mprotect, ctypes.c_void_p(start), ctypes.c_size_t(length))
    if protect(mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC):
        raise OSError("this system does not let a process change its own code")
    jump = b"\x49\xbb" + struct.pack("Q", target) + b"\x41\xff\xe3"  # mov $target, %r11; jmp *%r11
    ctypes.memmove(address, jump, len(jump))
    protect(mmap.PROT_READ | mmap.PROT_EXEC)


def replace_in(module):
    """`module` is the extension module that the runtime is linked into."""
    offsets = {name: int(offset, 16) for offset, _, name in native.symbols(module.__file__, "--defined-only")}
    base = native.address_of(ctypes.CDLL(module.__file__), "PyInit_runtime") - offsets["PyInit_runtime"]
    names = [name for name in offsets if re.fullmatch(r"cuda[A-Z]\w+", name) and name not in _LEFT_ALONE]
    library = native.export("libsimulated_cudart.so", {name: _entry(name) for name in names})
    for name in names:
        _overwrite_with_jump(base + offsets[name], native.address_of(library, name))
