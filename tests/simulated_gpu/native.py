"""Shared libraries: building them once, and making Python functions their entry points."""

import atexit
import ctypes
import fcntl
import functools
import hashlib
import inspect
import mmap
import os
import struct
import subprocess
import tempfile
import traceback
from pathlib import Path

from simulated_gpu import recording
from simulated_gpu.errors import Code, DeviceError

CACHE = Path(tempfile.gettempdir(), f"xinv-simulated-gpu-{os.getuid()}")

last_messages = {}  # by error code
_callbacks = []  # C holds their addresses for good


def cache_folder():
    CACHE.mkdir(mode=0o700, exist_ok=True)
    if CACHE.stat().st_uid != os.getuid():
        raise PermissionError(f"{CACHE} belongs to another user, so no code is loaded from it")
    return CACHE


def build(name, sources, *flags):
    """Compiles and loads a library. `sources` maps file names to texts. Other processes wait for the first."""
    folder = cache_folder() / hashlib.sha256(repr((name, sources, flags)).encode()).hexdigest()[:16]
    folder.mkdir(exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / name).exists():
            for file, text in sources.items():
                (folder / file).write_text(text)
            units = [file for file in sources if file.endswith((".cpp", ".s"))]
            command = ["g++", "-shared", "-fPIC", f"-Wl,-soname,{name}", *flags, *units, "-o", "unfinished"]
            subprocess.run(command, cwd=folder, check=True)
            (folder / "unfinished").rename(folder / name)
    return ctypes.CDLL(str(folder / name))


def store(address, value, kind=ctypes.c_uint64):
    kind.from_address(address).value = value


def store_int(address, value):
    store(address, value, ctypes.c_int)


def _callback(name, function):
    """Arguments annotated `int` are C ints, and the others have 64 bits. Trailing ones may be left unnamed."""

    def call(*arguments):
        try:
            return function(*arguments) or Code.SUCCESS
        except DeviceError as error:
            code, message = error.code, f"{name}: {error}"
        except BaseException:  # nothing can be raised through C
            code, message = Code.UNKNOWN, f"{name}: the simulator failed\n{traceback.format_exc()}"
        last_messages[code] = message
        recording.add("errors", message)
        return code

    parameters = inspect.signature(function).parameters.values()
    types = [ctypes.c_int if parameter.annotation is int else ctypes.c_uint64 for parameter in parameters]
    _callbacks.append(ctypes.CFUNCTYPE(ctypes.c_uint64, *types)(call))
    return ctypes.cast(_callbacks[-1], ctypes.c_void_p).value


def not_simulated():
    raise DeviceError(Code.NOT_SUPPORTED, "this is not simulated")


def export(library_name, functions):
    """Loads a library of this name, whose entry points jump through a table to the functions, given by name."""
    lines = [".text", ".globl succeed", "succeed: xor %eax, %eax; ret"]
    for slot, name in enumerate(functions):
        lines.append(f".globl {name}; .type {name}, @function; {name}: jmp *.Ltable+{8 * slot}(%rip)")
    lines += [
        ".data",
        ".globl table",
        f"table: .Ltable: .zero {8 * len(functions) or 8}",
        '.section .note.GNU-stack, ""\n',
    ]
    # NVIDIA's libraries give their symbols a version, which is the library's name.
    library = build(library_name, {"entries.s": "\n".join(lines)}, "-nostdlib", "-Wl,--default-symver")
    table = (ctypes.c_void_p * len(functions)).in_dll(library, "table")
    table[:] = [_callback(name, function) for name, function in functions.items()]

    @atexit.register
    def detach():
        # Arrays and streams are still being freed when Python can no longer be called.
        table[:] = [address_of(library, "succeed")] * len(table)

    return library


def address_of(library, name):
    return ctypes.cast(library[name], ctypes.c_void_p).value


def overwrite_with_jump(address, target):
    start, length = address - address % mmap.PAGESIZE, 2 * mmap.PAGESIZE
    protect = functools.partial(ctypes.CDLL(None).mprotect, ctypes.c_void_p(start), ctypes.c_size_t(length))
    if protect(mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC):
        raise OSError("this system does not let a process change its own code")
    jump = b"\x49\xbb" + struct.pack("Q", target) + b"\x41\xff\xe3"  # mov $target, %r11; jmp *%r11
    ctypes.memmove(address, jump, len(jump))
    protect(mmap.PROT_READ | mmap.PROT_EXEC)


def symbols(path, *options):
    """The lines of `nm`, split into words."""
    return [line.split() for line in subprocess.check_output(["nm", *options, path], text=True).splitlines()]
