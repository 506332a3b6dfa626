"""Two devices, each with its primary context, and each thread's stack of current contexts."""

import itertools
import threading
from collections import defaultdict
from dataclasses import dataclass, field

from simulated_gpu.errors import Code, check

DEVICES = 2
CUDA_VERSION = 13050
MAX_THREADS, MAX_BLOCK, MAX_GRID = 1024, (1024, 1024, 64), (2**31 - 1, 65535, 65535)
DEFAULT_SHARED_BYTES, MAX_SHARED_BYTES = 48 << 10, 163 << 10
CAPABILITY_MINOR = 76
# An A100's, by their numbers in CUdevice_attribute. The others read as zero.
ATTRIBUTES = {
    1: MAX_THREADS,
    **dict(enumerate(MAX_BLOCK + MAX_GRID, start=2)),
    8: DEFAULT_SHARED_BYTES,
    9: 65536,  # bytes of constant memory
    10: 32,  # threads in a warp
    12: 65536,  # registers for a block
    16: 108,  # multiprocessors
    39: 2048,  # threads on a multiprocessor
    41: 1,  # unified addressing
    75: 8,  # major compute capability
    81: 164 << 10,  # bytes of shared memory on a multiprocessor
    82: 65536,  # registers on a multiprocessor
    97: MAX_SHARED_BYTES,
}
GLOBAL_MODE, THREAD_LOCAL_MODE, RELAXED_MODE = range(3)

_objects, _numbers = {}, itertools.count(0x1000, 0x10)


class Handled:
    """Something that C knows by a number."""

    def __init__(self):
        self.handle = next(_numbers)
        _objects[self.handle] = self

    @classmethod
    def of(cls, handle):
        found = _objects.get(handle)
        check(isinstance(found, cls), Code.INVALID_HANDLE, f"{handle:#x} is not a live {cls.__name__}")
        return found

    def destroy(self):
        del _objects[self.handle]


class Context(Handled):
    def __init__(self, device):
        super().__init__()
        self.device = device


_primary = [Context(device) for device in range(DEVICES)]


@dataclass
class ThreadState:
    contexts: list = field(default_factory=list)
    capture_mode: int = GLOBAL_MODE


# A threading.local would forget, between two calls, a thread that Python did not start.
_threads = defaultdict(ThreadState)


def this_thread():
    return _threads[threading.get_native_id()]


def primary(device):
    check(0 <= device < DEVICES, Code.INVALID_DEVICE, f"there is no device {device}")
    return _primary[device]


def current_or_none():
    stack = this_thread().contexts
    return stack[-1] if stack else None


def current():
    context = current_or_none()
    check(context, Code.INVALID_CONTEXT, "this thread has no current context")
    return context


def set_current(context):
    """Replaces the top of the stack, or pops it for None."""
    this_thread().contexts[-1:] = [context] if context else []


def bind():
    """The runtime makes device 0 current in a thread that has no context, which the driver never does."""
    if not current_or_none():
        set_current(primary(0))
    return current()
