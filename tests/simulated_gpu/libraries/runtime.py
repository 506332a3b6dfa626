"""The calls of the CUDA runtime that CuPy makes.

The real runtime is linked into CuPy, and reaches the driver by private tables. So each of its entry points is
overwritten, in this process's memory, with a jump to the function of that name here.
"""

import ctypes
import functools
import re
import struct

from simulated_gpu import contexts, memory, native, streams
from simulated_gpu.libraries import driver
from simulated_gpu.native import store, store_int
from simulated_gpu.streams import NULL, Stream

_SAME_AS_DRIVER = """StreamDestroy StreamSynchronize StreamIsCapturing StreamBeginCapture StreamEndCapture
StreamWaitEvent ThreadExchangeStreamCaptureMode GraphInstantiateWithFlags GraphLaunch GraphDestroy GraphExecDestroy
EventCreate EventDestroy EventQuery EventRecord EventSynchronize"""
_LEFT_ALONE = ("cudaGetErrorName", "cudaRuntimeGetVersion")
_WITHOUT_CONTEXT = ("cudaGet", "cudaSetDevice", "cudaDriverGetVersion", "cudaDeviceGetAttribute")
_PROPERTIES_BYTES = 1008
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


def cudaGetErrorString(code: int):
    return driver.describe(code)


def cudaGetDevice(device):
    context = contexts.current_or_none()
    store_int(device, context.device if context else 0)


def cudaSetDevice(device: int):
    contexts.set_current(contexts.primary(device))


def cudaDeviceGetAttribute(value, attribute: int, device: int):
    contexts.primary(device)
    store_int(value, contexts.ATTRIBUTES.get(attribute, 0))


def cudaGetDeviceProperties(properties, device: int):
    """cudaDeviceProp as far as the number of multiprocessors. The rest reads as zero."""
    limits = [
        contexts.ATTRIBUTES.get(number, 0) for number in (8, 12, 10, 11, 1, 2, 3, 4, 5, 6, 7, 9, 75, 76, 14, 51, 16)
    ]
    packed = struct.pack("284xQQiiQi3i3iQiiQQi", memory.CAPACITY, *limits).ljust(_PROPERTIES_BYTES, b"\0")
    ctypes.memmove(properties, packed, len(packed))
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
        if not name.startswith(_WITHOUT_CONTEXT):
            contexts.bind()
        return function(*arguments)

    return entry


def replace_in(module):
    """`module` is the extension module that the runtime is linked into."""
    offsets = {name: int(offset, 16) for offset, _, name in native.symbols(module.__file__, "--defined-only")}
    base = native.address_of(ctypes.CDLL(module.__file__), "PyInit_runtime") - offsets["PyInit_runtime"]
    names = [name for name in offsets if re.fullmatch(r"cuda[A-Z]\w+", name) and name not in _LEFT_ALONE]
    library = native.export("libsimulated_cudart.so", {name: _entry(name) for name in names})
    for name in names:
        native.overwrite_with_jump(base + offsets[name], native.address_of(library, name))
