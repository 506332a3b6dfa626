"""A kernel as the interpreter takes it, and running it."""

import ctypes
import struct
from ctypes import POINTER, c_bool, c_char_p, c_uint32, c_uint64, c_void_p
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from simulated_gpu import native
from simulated_gpu.errors import Code, DeviceError, check

_FLAGS = ("-std=c++17", "-O1", "-fwrapv", "-fno-strict-aliasing", "-frounding-math", "-ffp-contract=off")
_INSTRUCTION = struct.Struct("Q6IIH6B4x")
_FindRegion = ctypes.CFUNCTYPE(c_bool, c_uint64, c_uint64, POINTER(c_uint64))
_CODES = {"illegal": Code.ILLEGAL_ADDRESS, "misaligned": Code.MISALIGNED_ADDRESS, "unknown": Code.ILLEGAL_INSTRUCTION}


class _Launch(ctypes.Structure):
    _fields_ = (
        ("code", c_char_p),
        ("initial_registers", c_void_p),
        ("registers", c_uint64),
        ("local_bytes", c_uint64),
        ("shared_bytes", c_uint64),
        ("parameter_bytes", c_uint64),
        ("parameters", c_char_p),
        ("find_region", _FindRegion),
        ("grid", c_uint32 * 3),
        ("block", c_uint32 * 3),
        ("executed", c_void_p),
        ("bytes_read", c_uint64),
        ("bytes_written", c_uint64),
        ("fault", c_char_p),
        ("fault_instruction", c_uint64),
        ("current_thread", c_uint64),
        ("current_block", c_uint64),
    )


@cache
def interpreter():
    files = sorted((Path(__file__).parents[1] / "interpreter").iterdir())
    library = native.build("libinterpreter.so", {file.name: file.read_text() for file in files}, *_FLAGS)
    library.find_handler.restype = c_void_p
    return library


@cache
def _handler(name, types):
    names = (name, *types, "", "")[:3]
    return interpreter().find_handler(*map(str.encode, names)) or _handler("unknown", ())


@dataclass
class Program:
    instructions: list
    initial_registers: np.ndarray
    parameters: list  # the offset and size of each
    local_bytes: int
    static_shared_bytes: int

    @cached_property
    def _counters(self):
        return {text: number for number, text in enumerate({i.counted_as for i in self.instructions})}

    @cached_property
    def _code(self):
        def pack(i):
            op, operands = i.opcode, (*i.operands, 0, 0, 0, 0, 0, 0)[:6]
            modes = i.negated_guard, op.rounding, op.flush, op.saturate, i.space, op.width
            return _INSTRUCTION.pack(
                _handler(op.name, op.types), *operands, i.guard, self._counters[i.counted_as], *modes
            )

        return b"".join(map(pack, self.instructions))

    def copy_parameters(self, pointers):
        check(pointers or not self.parameters, Code.INVALID_VALUE, "the kernel is given no arguments")
        copied = b""
        for number, (offset, size) in enumerate(self.parameters):
            pointer = c_uint64.from_address(pointers + 8 * number).value
            check(pointer, Code.INVALID_VALUE, f"argument {number} is a null pointer")
            copied = copied.ljust(offset, b"\0") + ctypes.string_at(pointer, size)
        return copied

    def run(self, launch, parameters, reach):
        """Fills in the counts of `launch`. `reach` gives the region around some bytes, or raises."""
        refusals, executed = [], np.zeros(len(self._counters), np.uint64)

        @_FindRegion
        def find_region(address, size, found):
            try:
                region = reach(address, size)
            except DeviceError as error:
                refusals.append(f" ({error})")
                return False
            found[0], found[1] = region.start, region.end
            return True

        state = _Launch(
            code=self._code,
            initial_registers=self.initial_registers.ctypes.data,
            registers=len(self.initial_registers),
            local_bytes=self.local_bytes,
            shared_bytes=self.static_shared_bytes + launch.shared_bytes,
            parameter_bytes=len(parameters),
            parameters=parameters,
            find_region=find_region,
            grid=launch.grid,
            block=launch.block,
            executed=executed.ctypes.data,
        )
        interpreter().run_grid(ctypes.byref(state))
        launch.opcodes.update(
            {text: n for text, n in zip(self._counters, executed.tolist(), strict=True) if text and n}
        )
        launch.bytes_read, launch.bytes_written = state.bytes_read, state.bytes_written
        if state.fault:
            fault, statement = state.fault.decode(), self.instructions[state.fault_instruction].statement
            place = f"{launch.name}, block {state.current_block}, thread {state.current_thread}"
            message = f"{fault}{''.join(refusals)} in {place}, at `{' '.join(statement.split())}`"
            raise DeviceError(_CODES.get(fault.split()[0], Code.LAUNCH_FAILED), message)
