"""What the stand-ins for cuBLAS and cuSOLVER share.

A routine takes a `Call` in place of its handle. It reads what lies on the host, and returns a function that does the
work, because that may be captured and run later. The values are LAPACK's, so their roundings are not the vendor's.
"""

import ctypes
import functools
import sys

import numpy as np

from simulated_gpu import contexts, memory, native, recording, streams
from simulated_gpu.contexts import Handled
from simulated_gpu.errors import Code, DeviceError, check
from simulated_gpu.streams import Stream

LETTERS = {"S": "float32", "D": "float64", "C": "complex64", "Z": "complex128"}
DATA_TYPES = {0: "float32", 1: "float64", 2: "float16", 4: "complex64", 5: "complex128"}  # cudaDataType
LOWER = 0  # cublasFillMode_t
_EXECUTION_FAILED = {"cublas": 13, "cusolver": 6}


class Handle(Handled):
    def __init__(self):
        super().__init__()
        self.context, self.stream, self.pointer_mode, self.math_mode = contexts.bind(), streams.NULL, 0, 0


def create(handle):
    native.store(handle, Handle().handle)


def destroy(handle):
    Handle.of(handle).destroy()


def setter(name, kind=int):
    def set_(handle, value: kind):
        setattr(Handle.of(handle), name, value)

    return set_


def getter(name, store=native.store_int):
    return lambda handle, value: store(value, getattr(Handle.of(handle), name))


def host_array(address, shape, dtype, strides=None, size=None):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize if size is None else size
    return np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(address), strides=strides)


class Call:
    """Gives views of device memory, which is checked as it is for a kernel."""

    def __init__(self, handle, dtype):
        self.dtype, self.device, self.replaying = dtype, handle.context.device, False
        self.scalars_on_device, self.math_mode = handle.pointer_mode, handle.math_mode

    def strided(self, address, shape, steps, dtype=None):
        dtype = np.dtype(dtype or self.dtype)
        if 0 in shape:
            return np.empty(shape, dtype)
        size = (1 + sum((length - 1) * step for length, step in zip(shape, steps, strict=True))) * dtype.itemsize
        memory.reach(address, size, self.device, self.replaying)
        return host_array(address, shape, dtype, [step * dtype.itemsize for step in steps], size)

    def vector(self, address, length, dtype=None, step=1):
        return self.strided(address, (length,), (step,), dtype)

    def integers(self, address, length=1):
        return self.vector(address, length, np.int32)

    def rows(self, address, count, length, dtype=None):
        return self.strided(address, (count, length), (length, 1), dtype)

    def matrix(self, address, rows, columns, leading, dtype=None):
        return self.stack(address, rows, columns, leading, 0, 1, dtype)[0]

    def stack(self, address, rows, columns, leading, step, count, dtype=None):
        check(leading >= rows, Code.INVALID_VALUE, f"a leading dimension of {leading} for {rows} rows")
        return self.strided(address, (count, rows, columns), (step, 1, leading), dtype)

    def matrices(self, pointers, rows, columns, leading, count):
        return [self.matrix(x, rows, columns, leading) for x in self.vector(pointers, count, np.uint64).tolist()]

    def scalar(self, address, dtype=None):
        """A function that gives the value when the work runs."""
        if self.scalars_on_device:
            return lambda: self.vector(address, 1, dtype)[0]
        value = host_array(address, (), dtype or self.dtype)[()]
        return lambda: value

    def lapack(self, name):
        from scipy.linalg import get_lapack_funcs

        return get_lapack_funcs(name, dtype=np.dtype(self.dtype))

    @property
    def real_dtype(self):
        return np.finfo(self.dtype).dtype


def later(work):
    """For a routine that reads nothing on the host."""
    return functools.wraps(work)(lambda *arguments: functools.partial(work, *arguments))


def entry(name, routine, dtype=None):
    def submit(handle, *arguments):
        check(handle.context is contexts.bind(), Code.INVALID_HANDLE, "the handle is of another device")
        stream, call = Stream.of(handle.stream), Call(handle, dtype)
        check(handle.context is stream.context, Code.INVALID_HANDLE, "the stream is of another device")
        compute = routine(call, *arguments)

        def work(stream, replaying):
            stream.note("vendor_calls", name)
            call.replaying = replaying
            if streams.executing:
                with np.errstate(all="ignore"):
                    compute()

        stream.submit(work)

    return functools.wraps(routine)(lambda handle, *arguments: submit(Handle.of(handle), *arguments))


def for_each_type(pattern, routine, letters="SDCZ"):
    return {pattern.format(x): entry(pattern.format(x), routine, LETTERS[x]) for x in letters}


def with_status(name, function):
    """These libraries have codes of their own, and no way to give a message."""

    @functools.wraps(function)
    def reporting(*arguments):
        try:
            return function(*arguments)
        except DeviceError as error:
            recording.add("errors", message := f"{name}: {error}")
            print(message, file=sys.stderr)
            return _EXECUTION_FAILED["cublas" if name.startswith("cublas") else "cusolver"]

    return reporting
