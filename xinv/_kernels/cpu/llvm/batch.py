"""What surrounds the code for a member: the entry point, its table of sizes, and the loop over the batch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NamedTuple

from xinv._kernels.cpu.llvm.writer import INT, INT32, POINTER, Function, Module, Pointer, Type, Value
from xinv._kernels.cpu.target import Target
from xinv._kernels.ir.sizes import Size

# A kernel ignores the addresses beyond its own.
MOST_PORTS = 12


class Status(IntEnum):
    """The bits that a kernel may return."""

    NO_MEMORY = 1
    NO_SECOND_LOOK = 2  # a member needs one, and it has not been compiled


def batch_parameters(addresses: int) -> list[Type]:
    """Of ``batch(first, last, shared, table, team, *addresses)``, which returns a ``Status``.

    Bit i of ``shared`` says that address i holds one member for the whole batch. ``team`` may be null.
    """
    return [*[INT] * 5, *[POINTER] * addresses]


@contextmanager
def exported(module: Module, name: str, parameters: Sequence[Type], target: Target) -> Iterator[Function]:
    """Gives the function ``name_body`` to write, and wraps it as ``name`` for callers outside the module."""
    with module.function(f"{name}_body", INT32, *parameters) as f:
        yield f
        f.leave(f.constant(INT32, 0))
    with module.function(name, INT32, *parameters) as f:
        with _ieee_arithmetic(f, target):
            status = f.call(f"{name}_body", INT32, *f.args)
        f.leave(status)


@contextmanager
def _ieee_arithmetic(f: Function, target: Target) -> Iterator[None]:
    """Turn off flush-to-zero, which XLA turns on, and afterwards restore the caller's modes and flags."""
    if target.is_x86:
        saved, default = f.allocate(INT32), f.variable(f.constant(INT32, 0x1F80))
        f.call("llvm.x86.sse.stmxcsr", None, saved)
        f.call("llvm.x86.sse.ldmxcsr", None, default)
        yield
        f.call("llvm.x86.sse.ldmxcsr", None, saved)
    elif target.triple.startswith(("aarch64", "arm64")):
        control = f.call("llvm.aarch64.get.fpcr", INT)
        f.call("llvm.aarch64.set.fpcr", None, control & ~(1 << 24))
        yield
        f.call("llvm.aarch64.set.fpcr", None, control)
    else:
        yield


class Table:
    """Formulas whose values the code loads, eight bytes each: sizes, real constants, and addresses of callees."""

    def __init__(self, address: Pointer) -> None:
        self._address = address
        self.slots: dict[tuple[str, bool], int] = {}

    def load(self, size: Size, real: Type | None = None) -> Value:
        if not isinstance(size, str):
            return self._address.function.integer(size)
        place = self._address + self.slots.setdefault((size, bool(real)), len(self.slots))
        return Pointer(place.address, real or INT).load()


class Members(NamedTuple):
    """Those of an operand or a result that are worked on at once."""

    first: Pointer
    step: Value
    present: Value  # how many


@contextmanager
def over_batch(f: Function, ports: Sequence[tuple[Type, Size]], table: Table, at_once: int) -> Iterator[list[Members]]:
    """Each port is given by its type and the number of scalars in a member."""
    first, last, shared, _, _, *addresses = f.args
    steps = [((shared & (1 << i)) > 0).choose(0, table.load(size)) for i, (_, size) in enumerate(ports)]
    with f.loop(first, last, at_once) as start:
        count, triples = (last - start).min(at_once), zip(addresses, ports, steps, strict=True)
        yield [
            Members(Pointer(address, element) + start * step, step, count) for address, (element, _), step in triples
        ]


@contextmanager
def whole_blocks(
    f: Function, ports: list[Members], sizes: list[Any], operand_count: int, lanes: int, is_first: Value
) -> Iterator[list[Members]]:
    """For code that moves whole blocks: a short block, or a shared operand, goes through padded memory.

    So nothing outside the buffers is touched, and a member's bits do not depend on its place in the batch.
    """
    count, blocks = ports[0].present, []
    short, spares = count < lanes, [f.allocate(x.first.element, n * lanes) for x, n in zip(ports, sizes, strict=True)]
    for number, ((first, step, _), size, spare) in enumerate(zip(ports, sizes, spares, strict=True)):
        if not size:  # it is read where it lies
            blocks.append(ports[number])
            continue
        staged = short
        if number < operand_count:
            staged = short | step.equals(0)
            with f.when(short | (staged & is_first), rare=True), f.loop(0, lanes) as lane:
                (spare + lane * size).copy_from(first + lane.min(count - 1) * step, size)
        block = Pointer(staged.choose(spare.address, first.address), spare.element)
        blocks.append(Members(block, f.integer(size), f.integer(lanes)))
    yield blocks
    with f.when(short, rare=True):
        for port, size, spare in list(zip(ports, sizes, spares, strict=True))[operand_count:]:
            port.first.copy_from(spare, count * size)
