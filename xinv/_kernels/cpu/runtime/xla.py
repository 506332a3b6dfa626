"""Handlers for XLA's foreign function interface that call a kernel, on XLA's own thread pool.

They are emitted code, so a call never enters Python. One function serves all kernels, and reads which to run
from a descriptor. The structures follow ``xla/ffi/api/c_api.h``.
"""

from __future__ import annotations

import ctypes
from enum import IntEnum
from typing import Any

import numpy as np

from xinv._kernels.cpu.llvm.batch import Status
from xinv._kernels.cpu.llvm.team import Board, pause
from xinv._kernels.cpu.llvm.writer import INT, INT32, POINTER, Function, Module, Pointer, Type, Value, pointer_to
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.runtime.kernel import SHORTEST_SLICE, Kernel, address_of
from xinv._kernels.cpu.target import Target
from xinv._kernels.signature import Signature

KNOWN_VERSIONS = {(0, 3), (0, 4), (0, 5)}
MOST_BUFFERS = 40  # the gradient of a fused function has those of the function twice over

# Offsets in 8-byte words.
_FRAME_EXTENSION, _FRAME_API, _FRAME_CONTEXT, _FRAME_OPERANDS, _FRAME_RESULTS, _FRAME_WORDS = (1, 2, 3, 9, 14, 15)
_EXTENSION_TYPE, _EXTENSION_METADATA, _METADATA_VERSION, _METADATA_TRAITS = 1, 3, 3, 4
_BUFFER_DATA, _BUFFER_RANK, _BUFFER_DIMS = 3, 4, 5
_API_ERROR_CREATE, _API_ERROR_DESTROY, _API_SCHEDULE, _API_THREAD_COUNT = 6, 8, 17, 18
_METADATA_EXTENSION, _RESOURCE_EXHAUSTED, _FAILED_PRECONDITION = 1, 8, 9

_OUT_OF_MEMORY = ctypes.create_string_buffer(b"xinv: no memory for the workspace of a matrix")
_UNKNOWN_FRAME = ctypes.create_string_buffer(b"xinv: XLA's call frame is smaller than its version promises")

# XLA knows a handler only by its address, so each is a stub that passes its own descriptor on.
_STUBS = 64

_Descriptor = IntEnum(
    "_Descriptor", "CODE TABLE SLICE ASSIST THREADS OPERANDS PORTS MEMBER_RANK OUT_OF_MEMORY UNKNOWN_FRAME", start=0
)
# The record that the threads of a call share. They take slices of the batch, or else join the team.
_Call = IntEnum("_Call", "NEXT DONE OWNERS STATUS COUNT SHARED AS_TEAM DESCRIPTOR ADDRESSES", start=0)
_BOARD = _Call.ADDRESSES + MOST_BUFFERS


def _words(address: Value) -> Pointer:
    return pointer_to(INT, address)


def _at(pointer: Pointer, word: int, element: Type = INT32) -> Pointer:
    return Pointer((pointer + word).address, element)


def _call_api(frame: Pointer, function: int, returns: Type | None, *fields: Any) -> Any:
    f = frame.function
    record = f.allocate(INT, len(fields) + 2)
    for word, field in enumerate((8 * (len(fields) + 2), 0, *fields)):
        record[word] = field
    return f.call(_at(_words(frame[_FRAME_API]), function, POINTER).load(), returns, record)


def _succeeds(frame: Pointer, function: int, *fields: Any) -> Value:
    error = _call_api(frame, function, INT, frame[_FRAME_CONTEXT], *fields)
    with frame.function.when(~error.equals(0)):
        _call_api(frame, _API_ERROR_DESTROY, None, error)
    return error.equals(0)


def _fail_if(condition: Value, frame: Pointer, message: Value, code: int) -> None:
    with frame.function.when(condition, rare=True):
        frame.function.leave(_call_api(frame, _API_ERROR_CREATE, INT, message, code))


def _run(kernel: Pointer, first: Any, last: Value, shared: Value, team: Any, addresses: Pointer) -> Value:
    batch, ports = kernel[_Descriptor.CODE].cast("inttoptr", POINTER), (addresses[i] for i in range(MOST_BUFFERS))
    status = kernel.function.call(batch, INT32, first, last, shared, kernel[_Descriptor.TABLE], team, *ports)
    return status.cast("zext", INT) & Status.NO_MEMORY


def _emit_workers(module: Module) -> None:
    with module.function("work", None, POINTER) as f, f.forever() as continue_if:
        call = Pointer(f.args[0], INT)
        kernel = _words(call[_Call.DESCRIPTOR])
        length = kernel[_Descriptor.SLICE]
        first = (call + _Call.NEXT).atomic("add", length)
        continue_if(first < call[_Call.COUNT])
        last = (first + length).min(call[_Call.COUNT])
        (call + _Call.STATUS).atomic("or", _run(kernel, first, last, call[_Call.SHARED], 0, call + _Call.ADDRESSES))
        (call + _Call.DONE).atomic("add", last - first)
    # A helper may start after the call has returned, so the last owner frees the record.
    with module.function("release", None, POINTER) as f:
        owners = (Pointer(f.args[0], INT) + _Call.OWNERS).atomic("sub", 1)
        with f.when(owners.equals(1)):
            f.call("free", None, f.args[0])
    with module.function("help", None, POINTER) as f:
        call = Pointer(f.args[0], INT)
        with f.when(call[_Call.AS_TEAM] > 0):
            f.call(_words(call[_Call.DESCRIPTOR])[_Descriptor.ASSIST].cast("inttoptr", POINTER), INT32, call + _BOARD)
        with f.when(call[_Call.AS_TEAM].equals(0)):
            f.call("work", None, call)
        f.call("release", None, call)


def _members(buffer: Pointer, batch_rank: Value) -> Value:
    """An operand with another number of them than the results have is shared, and holds only copies of one."""
    f = buffer.function
    members = f.variable(f.integer(1))
    with f.loop(0, batch_rank) as axis:
        members.store(members.load() * _words(buffer[_BUFFER_DIMS])[axis])
    return members.load()


def _emit_handler(f: Function, version: tuple[int, int], target: Target) -> None:
    frame, kernel, done = Pointer(f.args[0], INT), _words(f.args[1]), f.integer(0)
    with f.when(~frame[_FRAME_EXTENSION].equals(0), rare=True):
        extension = _words(frame[_FRAME_EXTENSION])
        with f.when(_at(extension, _EXTENSION_TYPE).load().equals(_METADATA_EXTENSION)):
            metadata = _words(extension[_EXTENSION_METADATA])
            _at(metadata, _METADATA_VERSION)[0], _at(metadata, _METADATA_VERSION)[1] = version
            _at(metadata, _METADATA_TRAITS).store(0)
            f.leave(done)
    _fail_if(frame[0] < 8 * _FRAME_WORDS, frame, kernel[_Descriptor.UNKNOWN_FRAME], _FAILED_PRECONDITION)

    operands, results = _words(frame[_FRAME_OPERANDS]), _words(frame[_FRAME_RESULTS])
    addresses, operand_count = f.allocate(INT, MOST_BUFFERS), kernel[_Descriptor.OPERANDS]
    with f.loop(0, kernel[_Descriptor.PORTS]) as i:
        place = (i < operand_count).choose((operands + i).address, (results + (i - operand_count)).address)
        addresses[i] = _words(Pointer(place, INT).load())[_BUFFER_DATA]
    batch_rank = _words(results[0])[_BUFFER_RANK] - kernel[_Descriptor.MEMBER_RANK]
    count, bits = _members(_words(results[0]), batch_rank), f.variable(f.integer(0))
    with f.loop(0, operand_count) as i, f.when(~_members(_words(operands[i]), batch_rank).equals(count)):
        bits.store(bits.load() | f.integer(1) << i)
    shared, threads, length = bits.load(), kernel[_Descriptor.THREADS], kernel[_Descriptor.SLICE]
    as_team, no_memory = (count < threads) & (kernel[_Descriptor.ASSIST] > 0), kernel[_Descriptor.OUT_OF_MEMORY]
    helpers = as_team.choose(threads, threads.min(count // length)) - 1
    with f.when(helpers < 1):
        _fail_if(_run(kernel, 0, count, shared, 0, addresses) > 0, frame, no_memory, _RESOURCE_EXHAUSTED)
        f.leave(done)

    call = Pointer(f.call("calloc", POINTER, _BOARD + len(Board), 8), INT)
    _fail_if(call.as_integer().equals(0), frame, no_memory, _RESOURCE_EXHAUSTED)
    call[_Call.OWNERS], call[_Call.COUNT], call[_Call.DESCRIPTOR] = 1, count, kernel.as_integer()
    call[_Call.SHARED], call[_Call.AS_TEAM] = shared, as_team.cast("zext", INT)
    (call + _Call.ADDRESSES).copy_from(addresses, MOST_BUFFERS)
    pool = f.variable(f.integer(0))
    _succeeds(frame, _API_THREAD_COUNT, pool.as_integer())
    with f.loop(0, helpers.min(pool.load() - 1)):
        (call + _Call.OWNERS).atomic("add", 1)
        with f.when(
            ~_succeeds(frame, _API_SCHEDULE, Value(f, POINTER, "@help").cast("ptrtoint", INT), call.as_integer())
        ):
            f.call("release", None, call)
    with f.when(as_team):
        call[_Call.STATUS] = _run(kernel, 0, count, shared, (call + _BOARD).as_integer(), addresses)
        (call + (_BOARD + Board.CLOSED)).atomic("add", 1)
    with f.when(~as_team):
        f.call("work", None, call)
        with f.forever() as continue_if:  # only for work that is running, so a busy pool cannot cause a deadlock
            continue_if((call + _Call.DONE).atomic("add", 0) < count)
            pause(f, target)
    status = call[_Call.STATUS]
    f.call("release", None, call)
    _fail_if(status > 0, frame, no_memory, _RESOURCE_EXHAUSTED)
    f.leave(done)


def handler_module(version: tuple[int, int], target: Target) -> Module:
    module = Module()
    _emit_workers(module)
    with module.function("handler", INT, POINTER, INT) as f:
        _emit_handler(f, version, target)
    module.declared["descriptors"] = f"@descriptors = global [{_STUBS} x i64] zeroinitializer, align 8"
    for number in range(_STUBS):
        with module.function(f"stub{number}", INT, POINTER) as f:
            descriptor = (Pointer(Value(f, POINTER, "@descriptors"), INT) + number).atomic("add", 0)
            f.leave(f.call("handler", INT, f.args[0], descriptor))
    return module


class Handler:
    """A function at ``address`` for XLA to call. XLA cannot forget it, so it keeps all that it has ever run."""

    _unused: dict[Any, list[tuple[loader.Code, int]]] = {}  # noqa: RUF012 (shared on purpose)

    def __init__(self, signature: Signature, threads: int, version: tuple[int, int], target: Target) -> None:
        stubs = self._unused.setdefault((version, target), [])
        if not stubs:
            code = loader.own_copy(handler_module, target, version, target)
            stubs += [(code, number) for number in range(_STUBS)]
        self._code, number = stubs.pop()
        self.address = self._code.address(f"stub{number}")
        self._slot = ctypes.c_int64.from_address(self._code.address("descriptors") + 8 * number)
        ports = len(signature.operands + signature.results)
        assert ports <= MOST_BUFFERS
        messages = map(ctypes.addressof, (_OUT_OF_MEMORY, _UNKNOWN_FRAME))
        self._fixed = [threads, len(signature.operands), ports, len(signature.results[0].shape), *messages]
        self._descriptors: dict[Kernel, np.ndarray] = {}

    def run_with(self, kernel: Kernel) -> None:
        """From now on. A call that is under way keeps its descriptor."""
        words = [kernel.address, kernel.table_address, kernel.slice_length(SHORTEST_SLICE), kernel.assist, *self._fixed]
        self._slot.value = address_of(self._descriptors.setdefault(kernel, np.array(words, np.int64)))
