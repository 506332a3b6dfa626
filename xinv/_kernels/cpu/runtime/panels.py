"""Runs an operation on many right sides through its kernel for a panel of columns.

A panel is copied out of the caller's memory and back, so every pass over it stays in the cache, and the columns fill
the lanes whichever members they belong to. The threads of a team share out the panels.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np

from xinv._kernels.cpu.llvm.batch import MOST_PORTS, Status, batch_parameters
from xinv._kernels.cpu.llvm.team import emit_team, share
from xinv._kernels.cpu.llvm.transpose import read_runs
from xinv._kernels.cpu.llvm.writer import (
    BYTE,
    INT,
    INT32,
    POINTER,
    Function,
    Module,
    Pointer,
    Type,
    Value,
    pointer_to,
    round_up,
)
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.runtime.kernel import SHORTEST_SLICE, Kernel, address_of
from xinv._kernels.cpu.target import Target
from xinv._kernels.signature import Signature

_GROUP = 4  # columns that are copied side by side
_ARRAYS_IN_A_PANEL, _FEWEST_STRIPS = 4, 4

# SIDES is the port of the right sides. The solutions follow, and then the flags. RUN counts the columns of a task.
# The steps are those of the right sides, in entries. BYTES starts a list: for each port, from one matrix to the next.
_Word = IntEnum(
    "_Word", "CODE TABLE SIDES PORTS MEMBERS ROWS COLUMNS WIDTH RUN MEMBER_STEP ROW_STEP COLUMN_STEP BYTES", start=0
)
_Record = IntEnum("_Record", "TABLE FIRST SHARED STATUS ADDRESSES", start=0)


class _Task:
    """The panels of one run, which all have the same matrix."""

    def __init__(self, f: Function, real: Type, parts: int) -> None:
        self.f, self.real, self.parts, self.record = f, real, parts, Pointer(f.args[0], INT)
        self.table = table = pointer_to(INT, self.record[_Record.TABLE])
        self.n, self.k, self.width = table[_Word.ROWS], table[_Word.COLUMNS], table[_Word.WIDTH]
        self.total, runs = table[_Word.MEMBERS] * self.k, _runs(table)
        self.matrix = self.record[_Record.FIRST] + f.args[1] // runs
        self.start = (f.args[1] - f.args[1] // runs * runs) * table[_Word.RUN]

    def port(self, number: Value, element: Type = BYTE) -> Pointer:
        return Pointer(_member(self.record, number, self.matrix).address, element)

    def copy(self, panel: Pointer, array: Pointer, first: Value, reads: bool) -> None:
        """Past the last column, a panel repeats it."""
        f, n, k, width, parts = self.f, self.n, self.k, self.width, self.parts
        steps = [self.table[_Word.MEMBER_STEP + axis] for axis in range(3)] if reads else [n * k, k, f.integer(1)]
        onward, down, across = (step * parts for step in steps)
        # Vectors are evenly spaced, like the columns of one member.
        across, k = k.equals(1).choose(onward, across), k.equals(1).choose(self.total, k)
        member = first // k
        column = first - member * k
        start, is_even = array + (member * onward + column * across), column + width <= k
        with f.when(is_even & across.equals(parts)), f.loop(0, n, at_least_once=True) as i:
            own, other = panel + i * width * parts, start + i * down
            target, source = (own, other) if reads else (other, own)
            target.copy_from(source, width * parts)
        with f.when(is_even & ~across.equals(parts)), f.loop(0, width, _GROUP, at_least_once=True) as j:
            self._copy_group(panel + j * parts, [start + (j + i) * across for i in range(_GROUP)], down, reads)
        place, left = f.variable(start.address), f.variable(k - column)
        with f.when(~is_even), f.loop(0, width, _GROUP, at_least_once=True) as j:
            columns = []
            for offset in range(_GROUP):
                columns.append(Pointer(place.load(), self.real))
                ends = left.load().equals(1)
                step = ends.choose(onward - (k - 1) * across, across)
                place.store((columns[-1] + (first + j + (offset + 1) < self.total).choose(step, 0)).address)
                left.store(ends.choose(k, left.load() - 1))
            self._copy_group(panel + j * parts, columns, down, reads)

    def _copy_group(self, panel: Pointer, columns: list[Pointer], down: Value, reads: bool) -> None:
        f, n, parts = self.f, self.n, self.parts
        pitch, in_squares = self.width * parts, down.equals(1) & (n >= _GROUP) & (parts == 1)
        with f.when(~in_squares), f.loop(0, n, at_least_once=True) as i:
            for offset, column in enumerate(columns):
                own, other = panel + i * pitch + offset * parts, column + i * down
                target, source = (own, other) if reads else (other, own)
                target.store(source.load(parts if parts > 1 else 0))
        if parts == 1:
            with f.when(in_squares), f.loop(0, n, _GROUP, at_least_once=True) as i:
                i = i.min(n - _GROUP)
                runs, rows = [x + i for x in columns], [panel + (i + offset) * pitch for offset in range(_GROUP)]
                targets, sources = (rows, runs) if reads else (runs, rows)
                for target, vector in zip(targets, read_runs(sources, _GROUP), strict=True):
                    target.store(vector)

    def run(self) -> None:
        f, table, width = self.f, self.table, self.width
        sides, port_count, ports = table[_Word.SIDES], table[_Word.PORTS], f.allocate(INT, MOST_PORTS)
        size = round_up(self.n * width * (self.parts * self.real.bits // 8), 64)
        with f.heap(2 * size + width * MOST_PORTS) as memory:
            given, solved, flags = (Pointer(memory, BYTE) + size * number for number in range(3))
            with f.loop(0, sides) as port:
                ports[port] = self.port(port).as_integer()
            ports[sides], ports[sides + 1] = given.as_integer(), solved.as_integer()
            with f.loop(sides + 2, port_count) as port:
                ports[port] = (flags + port * width).as_integer()
            with f.loop(self.start, self.total.min(self.start + table[_Word.RUN]), width) as first:
                self.copy(Pointer(given.address, self.real), self.port(sides, self.real), first, reads=True)
                batch, addresses = table[_Word.CODE].cast("inttoptr", POINTER), (ports[i] for i in range(MOST_PORTS))
                status = f.call(batch, INT32, 0, 1, 0, table[_Word.TABLE], 0, *addresses)
                with f.when(status > 0, rare=True):
                    (self.record + _Record.STATUS).atomic("or", status.cast("zext", INT))
                self.copy(Pointer(solved.address, self.real), self.port(sides + 1, self.real), first, reads=False)
                with f.loop(sides + 2, port_count) as port:
                    count = width.min(self.total - first)
                    _for_each_zero(
                        flags + port * width, count, lambda j: (self.port(port) + (first + j) // self.k).store(0)
                    )


def _runs(table: Pointer) -> Value:
    return (table[_Word.MEMBERS] * table[_Word.COLUMNS] - 1) // table[_Word.RUN] + 1


def _member(record: Pointer, port: Value, matrix: Value) -> Pointer:
    size = pointer_to(INT, record[_Record.TABLE])[port + _Word.BYTES]
    offset = ((record[_Record.SHARED] >> port) & 1).equals(0).choose(matrix * size, 0)
    return pointer_to(BYTE, record[port + _Record.ADDRESSES]) + offset


def _for_each_zero(flags: Pointer, count: Value, body: Callable[[Value], None]) -> None:
    f = flags.function
    found = f.call("memchr", POINTER, flags, f.constant(INT32, 0), count)
    with f.when(~found.cast("ptrtoint", INT).equals(0), rare=True), f.loop(0, count) as j, f.when(flags[j].equals(0)):
        body(j)


def _emit_batch(f: Function, real: Type, parts: int) -> None:
    first, last, shared, table_address, team, *addresses = f.args
    table, record = pointer_to(INT, table_address), f.allocate(INT, _Record.ADDRESSES + MOST_PORTS)
    for word, value in enumerate([table_address, first, shared, 0, *(x.cast("ptrtoint", INT) for x in addresses)]):
        record[word] = value
    solutions, members = table[_Word.SIDES] + 1, (last - first) * table[_Word.MEMBERS]
    with f.loop(solutions + 1, table[_Word.PORTS]) as port:
        f.call("memset", POINTER, _member(record, port, first), f.constant(INT32, 1), members)
    share(team, "task", record, (last - first) * _runs(table))
    x, size = Pointer(_member(record, solutions, first).address, real), table[_Word.ROWS] * table[_Word.COLUMNS] * parts

    def fill(member: Value) -> None:
        with f.loop(member * size, (member + 1) * size) as i:
            x[i] = math.nan

    _for_each_zero(_member(record, solutions + 1, first), members, fill)
    f.leave(record[_Record.STATUS].cast("trunc", INT32))


def panels_module(real: Type, parts: int, target: Target) -> Module:
    module = Module()
    with module.function("run", INT32, POINTER, INT) as f:
        _Task(f, real, parts).run()
        f.leave(f.constant(INT32, 0))
    with module.function("task", None, POINTER, INT) as f, f.when(f.call("run", INT32, *f.args) > 0, rare=True):
        (Pointer(f.args[0], INT) + _Record.STATUS).atomic("or", int(Status.NO_MEMORY))
    with module.function("batch", INT32, *batch_parameters(MOST_PORTS)) as f:
        _emit_batch(f, real, parts)
    emit_team(module, target)
    return module


def panel_signature(signature: Signature, target: Target) -> Signature:
    """The panels are of one width, in whole strips of the matrix product unless that would leave much over."""
    sides, panel = signature.operands[-1], signature.operation.panel
    assert panel
    m, n, k = sides.shape
    lanes = target.vector_bits // (8 * signature.real_bytes)
    strip = lanes * (4 if target.registers > 16 else 3)
    fitting = target.l1_bytes // (_ARRAYS_IN_A_PANEL * n * sides.entry_bytes)
    widest = max(fitting // strip, _FEWEST_STRIPS) * strip
    count = -(-m * k // widest)
    width = -(-m * k // count)
    width += -width % (strip if width > 2 * strip else max(lanes, _GROUP))
    return signature.of_call(panel, (*signature.shapes[:-1], (n, width)))


class Panels(Kernel):
    def __init__(self, signature: Signature, build: Callable[[Signature], Kernel], target: Target) -> None:
        own = panel_signature(signature, target)
        kernel, (m, n, k), width = build(own), signature.shapes[-1], own.shapes[-1][-1]
        sizes = [b.entries * b.entry_bytes for b in signature.operands + signature.results]
        assert len(sizes) <= MOST_PORTS
        run = width * math.ceil(SHORTEST_SLICE / 2 / kernel.cost)
        words = [kernel.address, kernel.table_address, len(signature.operands) - 1, len(sizes), m, n, k, width, run]
        real = Type("float" if signature.real_bytes == 4 else "double")
        code = loader.written_by(panels_module, target, real, 1 + signature.is_complex, target)
        table, cost = np.array([*words, n * k, k, 1, *sizes], np.int64), kernel.cost * math.ceil(m * k / width)
        super().__init__(code.address("batch"), len(sizes), table, cost, 1, code.address("assist"), code)
        self.callees, self._table, self._entry_bytes = [kernel], table, signature.operands[-1].entry_bytes

    def reading(self, strides: Sequence[int]) -> Panels:
        """For right sides with these strides in bytes, the first being from one matrix to the next."""
        other = copy.copy(self)
        other._table = table = self._table.copy()
        table[_Word.BYTES + table[_Word.SIDES]] = strides[0]
        table[_Word.MEMBER_STEP : _Word.BYTES] = [step // self._entry_bytes for step in strides[1:]]
        other.table_address = address_of(table)
        return other
