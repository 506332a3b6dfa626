"""libcuda, after cuda.h."""

import ctypes
import functools

from simulated_gpu import contexts, memory, native, streams
from simulated_gpu.contexts import Context, Handled
from simulated_gpu.errors import Code, check
from simulated_gpu.kernels import Function, Kernel, Launchable, Library, Module, read_image
from simulated_gpu.native import store, store_int
from simulated_gpu.streams import NULL, Graph, Stream

# cuda.h renames these to their second version, which is the one written here.
_RENAMED = """cuCtxPushCurrent cuCtxPopCurrent cuDevicePrimaryCtxRelease cuMemAlloc cuMemFree cuMemcpyHtoD cuMemcpyDtoH
cuMemcpyDtoD cuMemcpyHtoDAsync cuMemcpyDtoHAsync cuMemcpyDtoDAsync cuMemsetD8 cuStreamDestroy cuStreamBeginCapture
cuEventDestroy"""
# From these versions of CUDA on, cuGetProcAddress gives a second version, which has other arguments.
_SECOND_VERSIONS = {
    "cuCtxGetDevice": 13000,
    "cuCtxSynchronize": 13000,
    "cuStreamGetCtx": 12050,
    "cuGetProcAddress": 12000,
}
_BEFORE_INIT = ("cuInit", "cuDriverGetVersion", "cuGetProcAddress", "cuGetError", "cuGetExportTable")
_MAX_DYNAMIC_SHARED_BYTES = 8  # in CUfunction_attribute

initialized = False


class Event(Handled):
    pass


@functools.cache
def _lasting_string(text):
    return ctypes.create_string_buffer(text.encode())


def describe(code):
    """The address of the last message that went with the code."""
    return ctypes.addressof(_lasting_string(native.last_messages.get(code, f"error {code}" if code else "no error")))


def _text(address):
    return ctypes.string_at(address).decode()


def cuInit(flags: int):
    global initialized
    initialized = True


def cuDriverGetVersion(version):
    store_int(version, contexts.CUDA_VERSION)


def cuGetProcAddress_v2(symbol, function, version: int, flags, status):
    name = _text(symbol)
    if version >= _SECOND_VERSIONS.get(name, 1 << 31):
        name += "_v2"
    found = hasattr(library(), name)
    store(function, native.address_of(library(), name) if found else 0)
    if status:
        store_int(status, not found)


def cuGetExportTable():
    """NVRTC asks for a private table, and does without."""
    return Code.NOT_SUPPORTED


def cuGetErrorName(code: int, name):
    store(name, ctypes.addressof(_lasting_string(f"CUDA_{'ERROR_' * bool(code)}{Code(code).name}")))


def cuGetErrorString(code: int, message):
    store(message, describe(code))


# Devices and contexts


def cuDeviceGetCount(count):
    store_int(count, contexts.DEVICES)


def cuDeviceGet(device, ordinal: int):
    store_int(device, contexts.primary(ordinal).device)


def cuDeviceGetName(name, length: int, device: int):
    ctypes.memmove(name, text := b"Simulated GPU"[: length - 1] + b"\0", len(text))


def cuDeviceGetAttribute(value, attribute: int, device: int):
    contexts.primary(device)
    # NVRTC makes no cubin for compute capability 8.1, so a launcher has to fall back to PTX.
    store_int(value, 1 if attribute == contexts.CAPABILITY_MINOR else contexts.ATTRIBUTES.get(attribute, 0))


def cuDevicePrimaryCtxRetain(context, device: int):
    store(context, contexts.primary(device).handle)


def cuDevicePrimaryCtxRelease(device: int):
    contexts.primary(device)


def cuCtxGetCurrent(context):
    current = contexts.current_or_none()
    store(context, current.handle if current else 0)


def cuCtxSetCurrent(context):
    contexts.set_current(Context.of(context) if context else None)


def cuCtxPushCurrent(context):
    contexts.this_thread().contexts.append(Context.of(context))


def cuCtxPopCurrent(context):
    popped = contexts.current()
    contexts.set_current(None)
    if context:
        store(context, popped.handle)


def cuCtxGetDevice(device):
    cuCtxGetDevice_v2(device, 0)


def cuCtxGetDevice_v2(device, context):
    store_int(device, (Context.of(context) if context else contexts.current()).device)


def cuCtxSynchronize():
    cuCtxSynchronize_v2(0)


def cuCtxSynchronize_v2(context):
    streams.wait_for_device(Context.of(context) if context else contexts.current(), "a device")


# Code


def cuModuleLoadData(module, image):
    context = contexts.current()
    store(module, Module(read_image(image), context).handle)


cuModuleLoadDataEx = cuModuleLoadData


def cuModuleUnload(module):
    Module.of(module).destroy()


def cuModuleGetFunction(function, module, name):
    store(function, Module.of(module).function(_text(name)).handle)


def cuLibraryLoadData(library, image):
    store(library, Library(read_image(image)).handle)


def cuLibraryUnload(library):
    Library.of(library).destroy()


def cuLibraryGetKernel(kernel, library, name):
    store(kernel, Library.of(library).kernel(_text(name)).handle)


def cuKernelGetFunction(function, kernel):
    store(function, Kernel.of(kernel).function_in(contexts.current()).handle)


def cuFuncGetAttribute(value, attribute: int, function):
    """PTX does not tell how many registers a thread needs, so that reads as zero, like whatever else is not here."""
    function = Function.of(function)
    known = {
        0: function.max_threads,
        1: function.program.static_shared_bytes,
        3: function.program.local_bytes,
        _MAX_DYNAMIC_SHARED_BYTES: function.max_dynamic_shared_bytes,
    }
    store_int(value, known.get(attribute, 0))


def cuFuncSetAttribute(function, attribute: int, value: int):
    function = Function.of(function)
    if attribute == _MAX_DYNAMIC_SHARED_BYTES:
        function.max_dynamic_shared_bytes = value


def cuKernelGetAttribute(value, attribute: int, kernel, device: int):
    cuFuncGetAttribute(value, attribute, Kernel.of(kernel).function_in(contexts.primary(device)).handle)


def cuKernelSetAttribute(attribute: int, value: int, kernel, device: int):
    cuFuncSetAttribute(Kernel.of(kernel).function_in(contexts.primary(device)).handle, attribute, value)


def cuLaunchKernel(
    function, gx: int, gy: int, gz: int, bx: int, by: int, bz: int, shared_bytes: int, stream, arguments, extra
):
    check(not extra, Code.NOT_SUPPORTED, "arguments in one buffer are not simulated")
    stream = Stream.of(stream)
    Launchable.of(function).function_for(stream).launch(stream, (gx, gy, gz), (bx, by, bz), shared_bytes, arguments)


# Streams and graphs


def cuStreamCreate(stream, non_blocking: int):
    store(stream, Stream(contexts.current(), blocking=not non_blocking).handle)


def cuStreamDestroy(stream):
    check(stream > streams.PER_THREAD, Code.INVALID_HANDLE, "a default stream cannot be destroyed")
    Stream.of(stream).destroy()


def cuStreamSynchronize(stream):
    Stream.of(stream).wait("a stream")


def cuStreamGetCtx(stream, context):
    store(context, Stream.of(stream).context.handle)


def cuStreamGetCtx_v2(stream, context, green_context):
    cuStreamGetCtx(stream, context)
    if green_context:
        store(green_context, 0)


def cuStreamGetDevice(stream, device):
    store_int(device, Stream.of(stream).device)


def cuStreamIsCapturing(stream, status):
    store_int(status, Stream.of(stream).capture_status)


def cuStreamBeginCapture(stream, mode: int):
    Stream.of(stream).begin_capture(mode)


def cuStreamEndCapture(stream, graph):
    store(graph, Stream.of(stream).end_capture().handle)


def cuThreadExchangeStreamCaptureMode(mode):
    mode, thread = ctypes.c_int.from_address(mode), contexts.this_thread()
    mode.value, thread.capture_mode = thread.capture_mode, mode.value


def cuGraphInstantiateWithFlags(executable, graph):
    graph = Graph.of(graph)
    store(executable, Graph(graph.context, graph.nodes).handle)


def cuGraphLaunch(executable, stream):
    Graph.of(executable).launch(Stream.of(stream))


def cuGraphDestroy(graph):
    Graph.of(graph).destroy()


cuGraphExecDestroy = cuGraphDestroy


# Work is done when it is submitted, so every event has already happened.


def cuEventCreate(event):
    store(event, Event().handle)


def cuEventDestroy(event):
    Event.of(event).destroy()


def cuEventQuery(event):
    Event.of(event)


def cuEventRecord(event, stream):
    Event.of(event), Stream.of(stream)


def cuStreamWaitEvent(stream, event):
    Stream.of(stream), Event.of(event)


def cuEventSynchronize(event):
    Event.of(event)
    streams.forbid_during_capture("a wait")
    Stream.of(NULL).note("waits", "an event")


# Memory


def cuMemAlloc(pointer, size):
    check(size, Code.INVALID_VALUE, "an allocation cannot be empty")
    store(pointer, streams.allocate(size, contexts.current().device))


def cuMemFree(pointer):
    streams.forbid_during_capture("freeing memory", even_if_relaxed=False)
    memory.free(pointer)


def cuMemcpyHtoD(target, source, size):
    Stream.of(NULL).copy(target, source, size, "copies_to_device", wait=True)


def cuMemcpyDtoH(target, source, size):
    Stream.of(NULL).copy(target, source, size, "copies_to_host", wait=True)


def cuMemcpyDtoD(target, source, size):
    Stream.of(NULL).copy(target, source, size, "copies_on_device")


def cuMemcpyHtoDAsync(target, source, size, stream):
    Stream.of(stream).copy(target, source, size, "copies_to_device")


def cuMemcpyDtoHAsync(target, source, size, stream):
    Stream.of(stream).copy(target, source, size, "copies_to_host")


def cuMemcpyDtoDAsync(target, source, size, stream):
    Stream.of(stream).copy(target, source, size, "copies_on_device")


def cuMemsetD8(target, byte: int, size):
    Stream.of(NULL).memset(target, byte, size)


def cuMemsetD8Async(target, byte: int, size, stream):
    Stream.of(stream).memset(target, byte, size)


def _after_init(function):
    @functools.wraps(function)
    def checked(*arguments):
        check(initialized, Code.NOT_INITIALIZED, "cuInit has not been called")
        function(*arguments)

    return checked


@functools.cache
def library():
    entries = {
        name: function if name.startswith(_BEFORE_INIT) else _after_init(function)
        for name, function in globals().items()
        if name.startswith("cu")
    }
    entries |= {f"{name}_v2": entries[name] for name in _RENAMED.split()}
    return native.export("libcuda.so.1", entries)
