"""A handler for XLA's foreign function interface that calls a kernel, on XLA's own thread pool.

It is emitted code, so a call never enters Python. The structures follow ``xla/ffi/api/c_api.h``.
"""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

import numpy as np

from xinv._kernels.cpu.ir import INT, INT32, POINTER, Function, Module, Pointer, Type, Value, round_up
from xinv._kernels.cpu.kernel import SHORTEST_SLICE, Kernel, address_of
from xinv._kernels.cpu.rows.kernel import RowKernel
from xinv._kernels.cpu.target import Target, load
from xinv._kernels.signature import Signature

KNOWN_VERSIONS = {(0, 3), (0, 4), (0, 5)}

# Offsets in 8-byte words.
_FRAME_EXTENSION, _FRAME_API, _FRAME_CONTEXT, _FRAME_OPERANDS, _FRAME_RESULTS, _FRAME_WORDS = (1, 2, 3, 9, 14, 15)
_EXTENSION_TYPE, _EXTENSION_METADATA, _METADATA_VERSION, _METADATA_TRAITS = 1, 3, 3, 4
_BUFFER_DATA, _BUFFER_RANK, _BUFFER_DIMS = 3, 4, 5
_API_ERROR_CREATE, _API_ERROR_DESTROY, _API_SCHEDULE, _API_THREAD_COUNT = 6, 8, 17, 18
_METADATA_EXTENSION, _RESOURCE_EXHAUSTED, _FAILED_PRECONDITION = 1, 8, 9
# The record that threads share. They count members; or, if it has scratch memory, tasks on those members.
_NEXT, _DONE, _OWNERS, _STATUS, _COUNT, _SCRATCH, _ADDRESSES = range(7)

_OUT_OF_MEMORY = ctypes.create_string_buffer(b"xinv: no memory for the workspace of a matrix")
_UNKNOWN_FRAME = ctypes.create_string_buffer(b"xinv: XLA's call frame is smaller than its version promises")


class Handler(NamedTuple):
    address: int
    keep_alive: tuple[Any, ...]


def _words(address: Value) -> Pointer:
    return Pointer(address.cast("inttoptr", POINTER), INT)


def _at(pointer: Pointer, word: int, element: Type = INT32) -> Pointer:
    return Pointer((pointer + word).address, element)


def _atomic(op: str, pointer: Pointer, amount: Any) -> Value:
    f = pointer.function
    return f.compute(INT, f"atomicrmw {op} {pointer.address}, {f.integer(amount)} seq_cst")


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


def _fail_if(condition: Value, frame: Pointer, message: Any, code: int) -> None:
    with frame.function.when(condition, rare=True):
        frame.function.leave(_call_api(frame, _API_ERROR_CREATE, INT, ctypes.addressof(message), code))


def _run(f: Function, kernel: Kernel, first: Any, last: Value, addresses: list[Value]) -> Value:
    batch = f.integer(kernel.address).cast("inttoptr", POINTER)
    return f.call(batch, INT32, first, last, kernel.null_bits, *kernel.settings, *addresses).cast("zext", INT)


def _wait_for(record: Pointer, count: Value) -> None:
    """Only work that is already running is waited for, so a busy pool cannot cause a deadlock."""
    with record.function.forever() as continue_if:
        continue_if(_atomic("add", record + _DONE, 0) < count)
        record.function.call("sched_yield", INT32)


def _task_table(kernel: Kernel) -> np.ndarray:
    """For each task on a large member: how many must be done before it, and two calls. Stage −1 does nothing."""
    rows: list[tuple[int, ...]] = []
    for tasks in kernel.phases() if isinstance(kernel, RowKernel) and kernel.is_worth_sharing else ():
        rows += [(len(rows), *task[0], *(task[1] if task[1:] else (-1,) * 5)) for task in tasks]
    return np.array(rows, np.int64)


def _run_task(record: Pointer, kernel: RowKernel, tasks: np.ndarray, number: Value, addresses: list[Value]) -> None:
    f, member = record.function, number // len(tasks)
    row = _words(f.integer(address_of(tasks))) + (number - member * len(tasks)) * tasks.shape[1]
    places = [address + member * size for address, size in zip(addresses, kernel.member_bytes, strict=True)]
    stage = f.integer(kernel.stage_address).cast("inttoptr", POINTER)
    _wait_for(record, member * len(tasks) + row[0])
    for call in (row + 1, row + 6):
        f.call(stage, INT32, *(call[i] for i in range(5)), *kernel.settings, record[_SCRATCH], *places)


def _emit_workers(module: Module, kernel: Kernel, length: int, tasks: np.ndarray) -> None:
    with module.function("work", None, POINTER) as f, f.forever() as continue_if:
        record = Pointer(f.args[0], INT)
        first = _atomic("add", record + _NEXT, length)
        continue_if(first < record[_COUNT])
        last = (first + length).min(record[_COUNT])
        addresses = [record[_ADDRESSES + i] for i in range(len(kernel.slots))]
        with f.when(record[_SCRATCH].equals(0)):
            _atomic("or", record + _STATUS, _run(f, kernel, first, last, addresses))
        if isinstance(kernel, RowKernel) and len(tasks):
            with f.when(record[_SCRATCH] > 0):
                _run_task(record, kernel, tasks, first, addresses)
        _atomic("add", record + _DONE, last - first)
    # A helper may start after the call has returned, so the last owner frees the record.
    with module.function("release", None, POINTER) as f:
        last_owner = _atomic("sub", Pointer(f.args[0], INT) + _OWNERS, 1).equals(1)
        with f.when(last_owner):
            f.call("free", None, f.args[0])
    with module.function("assist", None, POINTER) as f:
        f.call("work", None, f.args[0])
        f.call("release", None, f.args[0])


def build_handler(
    kernel: Kernel, signature: Signature, threads: int, version: tuple[int, int], target: Target
) -> Handler:
    module = Module()
    tasks = _task_table(kernel)
    length = 1 if len(tasks) else kernel.slice_length(SHORTEST_SLICE)
    scratch_bytes = kernel.scratch_bytes if isinstance(kernel, RowKernel) else 0
    _emit_workers(module, kernel, length, tasks)
    with module.function("handler", INT, POINTER) as f:
        frame, done = Pointer(f.args[0], INT), f.integer(0)
        with f.when(~frame[_FRAME_EXTENSION].equals(0), rare=True):
            extension = _words(frame[_FRAME_EXTENSION])
            with f.when(_at(extension, _EXTENSION_TYPE).load().equals(_METADATA_EXTENSION)):
                metadata = _words(extension[_EXTENSION_METADATA])
                _at(metadata, _METADATA_VERSION)[0], _at(metadata, _METADATA_VERSION)[1] = version
                _at(metadata, _METADATA_TRAITS).store(0)
                f.leave(done)
        _fail_if(frame[0] < 8 * _FRAME_WORDS, frame, _UNKNOWN_FRAME, _FAILED_PRECONDITION)

        buffers = [_words(_words(frame[_FRAME_OPERANDS])[i]) for i in range(len(signature.operands))]
        buffers += [_words(_words(frame[_FRAME_RESULTS])[i]) for i in range(len(signature.results))]
        addresses = [f.integer(0) if slot is None else buffers[slot][_BUFFER_DATA] for slot in kernel.slots]
        members = f.variable(f.integer(1))
        with f.loop(0, buffers[0][_BUFFER_RANK] - len(signature.shapes[0])) as axis:
            members.store(members.load() * _words(buffers[0][_BUFFER_DIMS])[axis])
        in_tasks = (members.load() < threads) & (f.integer(len(tasks)) > 0)
        count = in_tasks.choose(members.load() * len(tasks), members.load())
        with f.when((count < 2 * length) | (f.integer(threads) < 2)):
            _fail_if(_run(f, kernel, 0, members.load(), addresses) > 0, frame, _OUT_OF_MEMORY, _RESOURCE_EXHAUSTED)
            f.leave(done)

        record_bytes = 8 * (_ADDRESSES + len(addresses))
        record = Pointer(f.call("malloc", POINTER, in_tasks.choose(f.integer(scratch_bytes), 0) + record_bytes), INT)
        shared = record.address.cast("ptrtoint", INT)
        _fail_if(shared.equals(0), frame, _OUT_OF_MEMORY, _RESOURCE_EXHAUSTED)
        scratch = in_tasks.choose(round_up(shared + record_bytes, 64), 0)
        for word, field in enumerate((0, 0, 1, 0, count, scratch, *addresses)):
            record[word] = field
        pool = f.variable(f.integer(0))
        _succeeds(frame, _API_THREAD_COUNT, pool.address.cast("ptrtoint", INT))
        with f.loop(1, pool.load().min(threads).min(count // length)):
            _atomic("add", record + _OWNERS, 1)
            assist = Value(f, POINTER, "@assist").cast("ptrtoint", INT)
            with f.when(~_succeeds(frame, _API_SCHEDULE, assist, shared)):
                f.call("release", None, record)
        f.call("work", None, record)
        _wait_for(record, count)
        status = record[_STATUS]
        f.call("release", None, record)
        _fail_if(status > 0, frame, _OUT_OF_MEMORY, _RESOURCE_EXHAUSTED)
        f.leave(done)
    engine = load(module, target, has_loops=False)
    return Handler(engine.get_function_address("handler"), (engine, kernel, tasks))
