"""Streams and graphs. Work runs as soon as it is submitted, unless its stream is being captured."""

import ctypes
import threading

from simulated_gpu import contexts, memory, recording
from simulated_gpu.contexts import GLOBAL_MODE, RELAXED_MODE, Handled
from simulated_gpu.errors import Code, DeviceError, check

NULL, LEGACY, PER_THREAD = range(3)
NOT_CAPTURING, ACTIVE, INVALIDATED = range(3)

executing = True  # False while work is only counted
_capturing = []
_one_at_a_time = threading.RLock()


class Graph(Handled):
    def __init__(self, context, nodes=()):
        super().__init__()
        self.context, self.nodes = context, list(nodes)

    def launch(self, stream):
        check(stream.context is self.context, Code.INVALID_VALUE, "the graph was captured on another device")
        for node in self.nodes:
            stream.submit(lambda stream, _, node=node: node(stream, True))


class Capture:
    def __init__(self, stream, mode):
        self.stream, self.mode, self.thread = stream, mode, contexts.this_thread()
        self.nodes, self.status = [], ACTIVE

    def fail(self, message, code=Code.STREAM_CAPTURE_UNSUPPORTED):
        self.status = INVALIDATED
        raise DeviceError(code, message)


class Stream(Handled):
    def __init__(self, context, blocking=True, default_handle=None):
        if default_handle is None:
            super().__init__()
        else:
            self.handle = default_handle
        self.context, self.device, self.blocking, self.capture = context, context.device, blocking, None

    @classmethod
    def of(cls, handle):
        return cls(contexts.current(), default_handle=handle) if handle <= PER_THREAD else super().of(handle)

    def destroy(self):
        if self.capture:
            _capturing.remove(self.capture)
        super().destroy()

    @property
    def capture_status(self):
        self._check_implicit_order(invalidate=False)
        return self.capture.status if self.capture else NOT_CAPTURING

    def _check_implicit_order(self, invalidate=True):
        for capture in _capturing:
            if self.handle <= LEGACY and capture.stream.blocking and capture.stream.context is self.context:
                if invalidate:
                    capture.status = INVALIDATED
                raise DeviceError(Code.STREAM_CAPTURE_IMPLICIT, "the default stream is used during a capture")

    def submit(self, work):
        """`work` takes the stream on which it runs, and whether a graph is replaying it."""
        self._check_implicit_order()
        if self.capture:
            check(self.capture.status == ACTIVE, Code.STREAM_CAPTURE_INVALIDATED, "the capture has already failed")
            self.capture.nodes.append(work)
        else:
            with _one_at_a_time:
                work(self, False)

    def note(self, kind, name, size=0):
        recording.add(kind, recording.Call(name, self.device, self.handle, size))

    def wait(self, name):
        self._check_implicit_order()
        if self.capture:
            self.capture.fail("a wait for a stream that is being captured")
        forbid_during_capture("a wait")
        self.note("waits", name)

    def begin_capture(self, mode):
        check(self.handle > PER_THREAD, Code.STREAM_CAPTURE_UNSUPPORTED, "a default stream cannot be captured")
        check(not self.capture, Code.ILLEGAL_STATE, "the stream is already being captured")
        self.capture = Capture(self, mode)
        _capturing.append(self.capture)

    def end_capture(self):
        check(self.capture, Code.ILLEGAL_STATE, "the stream is not being captured")
        capture, self.capture = self.capture, None
        _capturing.remove(capture)
        check(capture.status == ACTIVE, Code.STREAM_CAPTURE_INVALIDATED, "the capture failed earlier")
        return Graph(self.context, capture.nodes)

    def copy(self, target, source, size, kind, wait=False):
        """`kind` is the list of a Record that it goes to."""
        on_device = {"copies_to_host": [source], "copies_to_device": [target]}.get(kind, [source, target])
        if wait and kind != "copies_on_device":
            self.wait("a synchronous copy")
        if self.capture and None in map(memory.device_of, (source, target)):
            self.capture.fail("a copy with pageable host memory during a capture")

        def work(stream, replaying):
            for address in on_device:  # a copy may cross devices
                memory.reach(address, size, memory.device_of(address), replaying)
            stream.note(kind, "copy", size)
            if executing or kind != "copies_on_device":
                ctypes.memmove(target, source, size)

        if size:
            self.submit(work)

    def memset(self, target, byte, size):
        def work(stream, replaying):
            memory.reach(target, size, stream.device, replaying)
            stream.note("memsets", "memset", size)
            if executing:
                ctypes.memset(target, byte & 255, size)

        if size:
            self.submit(work)


def forbid_during_capture(action, even_if_relaxed=True):
    """A thread can exempt itself with cuThreadExchangeStreamCaptureMode.

    For waits and module loads this is stricter than the driver, which allows them in a capture that was begun in the
    relaxed mode, as CuPy's are. PyTorch's are not.
    """
    thread = contexts.this_thread()
    for capture in _capturing:
        concerned = capture.thread is thread or capture.mode == thread.capture_mode == GLOBAL_MODE
        if concerned and thread.capture_mode != RELAXED_MODE and (even_if_relaxed or capture.mode != RELAXED_MODE):
            capture.fail(f"{action} during a capture")


def wait_for_device(context, name):
    for capture in _capturing:
        if capture.stream.context is context:
            capture.fail("a wait for the device during a capture")
    Stream(context, default_handle=NULL).wait(name)


def allocate(size, device):
    forbid_during_capture("an allocation", even_if_relaxed=False)
    address = memory.allocate(size, device)
    if executing:
        memory.fill_with_garbage(address, size)
    return address
