"""Modules, their kernels, and the checks on a launch."""

import ctypes
import math
from functools import cached_property

from simulated_gpu import contexts, memory, recording, streams
from simulated_gpu.contexts import Handled
from simulated_gpu.errors import Code, check
from simulated_gpu.ptx import parser
from simulated_gpu.ptx.assembler import assemble

BINARY_MAGIC = (b"\x7fELF", b"\x50\xed\x55\xba")  # a cubin, a fatbin


class Module(Handled):
    """Loaded into one context."""

    def __init__(self, ptx, context):
        super().__init__()
        self.ptx, self.context, self._functions, self.addresses = ptx, context, {}, {}
        for name, variable in ptx.variables.items():
            if variable.space in ("global", "const"):
                self.addresses[name] = memory.allocate(variable.size, context.device)
        for name, address in self.addresses.items():
            ctypes.memmove(address, ptx.variables[name].initial_bytes(self.addresses), ptx.variables[name].size)

    def function(self, name):
        if name not in self._functions:
            self._functions[name] = Function(self, _entry(self.ptx, name))
        return self._functions[name]

    def destroy(self):
        for owned in (*self._functions.values(), super()):
            owned.destroy()
        for address in self.addresses.values():
            memory.free(address)


class Library(Handled):
    """Belongs to no context, and becomes a module in each one that uses it."""

    def __init__(self, ptx):
        super().__init__()
        self.ptx, self._modules, self._kernels = ptx, {}, {}

    def module(self, context):
        if context not in self._modules:
            self._modules[context] = Module(self.ptx, context)
        return self._modules[context]

    def kernel(self, name):
        if name not in self._kernels:
            self._kernels[name] = Kernel(self, _entry(self.ptx, name).name)
        return self._kernels[name]

    def destroy(self):
        for owned in (*self._kernels.values(), *self._modules.values(), super()):
            owned.destroy()


def read_image(address):
    streams.forbid_during_capture("loading a module")
    check(ctypes.string_at(address, 4) not in BINARY_MAGIC, Code.NO_BINARY_FOR_GPU, "the simulator runs only PTX")
    ptx = parser.parse(ctypes.string_at(address).decode(errors="replace"))
    recording.add("module_loads", [name for name, function in ptx.functions.items() if function.is_kernel])
    return ptx


def _entry(ptx, name):
    check(name in ptx.functions and ptx.functions[name].is_kernel, Code.NOT_FOUND, f"there is no kernel {name}")
    return ptx.functions[name]


class Launchable(Handled):
    pass


class Kernel(Launchable):
    def __init__(self, library, name):
        super().__init__()
        self.library, self.name = library, name

    def function_in(self, context):
        return self.library.module(context).function(self.name)

    def function_for(self, stream):
        return self.function_in(stream.context)


class Function(Launchable):
    def __init__(self, module, entry):
        super().__init__()
        self.module, self.entry, self._dynamic_limit = module, entry, None
        self.max_threads = math.prod(entry.max_block or entry.required_block or [contexts.MAX_THREADS])

    @cached_property
    def program(self):
        return assemble(self.module.ptx, self.entry, self.module.addresses)

    @property
    def max_dynamic_shared_bytes(self):
        if self._dynamic_limit is None:
            return contexts.DEFAULT_SHARED_BYTES - self.program.static_shared_bytes
        return self._dynamic_limit

    @max_dynamic_shared_bytes.setter
    def max_dynamic_shared_bytes(self, size):
        fits = 0 <= size <= contexts.MAX_SHARED_BYTES - self.program.static_shared_bytes
        check(fits, Code.INVALID_VALUE, f"a block cannot have {size} bytes of dynamic shared memory")
        self._dynamic_limit = size

    def function_for(self, stream):
        check(self.module.context is contexts.current(), Code.INVALID_HANDLE, "the function is of another context")
        check(self.module.context is stream.context, Code.INVALID_HANDLE, "the stream is of another context")
        return self

    def _check_shape(self, grid, block, shared_bytes):
        sizes = zip(grid + block, contexts.MAX_GRID + contexts.MAX_BLOCK, strict=True)
        fits = all(1 <= size <= limit for size, limit in sizes) and math.prod(block) <= self.max_threads
        if required := self.entry.required_block:
            fits &= block == (*required, 1, 1)[:3]
        check(fits, Code.INVALID_VALUE, f"{self.entry.name} cannot have grid {grid} and block {block}")
        fits = 0 <= shared_bytes <= self.max_dynamic_shared_bytes
        check(fits, Code.INVALID_VALUE, f"{self.entry.name} cannot have {shared_bytes} bytes of dynamic shared memory")

    def launch(self, stream, grid, block, shared_bytes, argument_pointers):
        self._check_shape(grid, block, shared_bytes)
        parameters = self.program.copy_parameters(argument_pointers)

        def work(stream, replaying):
            launch = recording.Launch(self.entry.name, stream.device, stream.handle, grid, block, shared_bytes)
            recording.add("launches", launch)
            if streams.executing:
                self.program.run(launch, parameters, lambda *place: memory.reach(*place, stream.device, replaying))

        stream.submit(work)
