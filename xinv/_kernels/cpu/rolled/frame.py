"""Emits the statements of a rolled program, and the loop over the batch around them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xinv._kernels.cpu.ir import BYTE, ELEMENTS, INT, INT32, POINTER, Function, Pointer, Type, Value
from xinv._kernels.cpu.kernel import Kernel
from xinv._kernels.cpu.rolled import loops
from xinv._kernels.cpu.rolled.arrays import Deferred
from xinv._kernels.cpu.rolled.fusion import fuse
from xinv._kernels.cpu.rolled.memory import Region, Scratch, Table, Vectors
from xinv._kernels.cpu.rolled.nest import Nest, Site
from xinv._kernels.cpu.rolled.product import multiply
from xinv._kernels.cpu.rolled.statements import Call, Define, Fill, Product, Reduce, Repeat, Statement, When
from xinv._kernels.cpu.rolled.tracer import trace
from xinv._kernels.cpu.rolled.transfer import Transfer
from xinv._kernels.signature import Buffer, Signature

# Guesses for the cost of a member: nanoseconds for an instruction, and turns of a loop that stops early.
_INSTRUCTION_TIME = 0.15
_USUAL_TURNS = 5
# Inside a method's loops, where the time goes, rows share their loads and hide each other's latency.
_ROWS_AT_ONCE = 2


class Emitted(NamedTuple):
    table: np.ndarray
    cost: float  # nanoseconds for one member
    block: int
    callees: dict[Signature, Kernel]  # their code has to outlive the table


def emit_batch(f: Function, signature: Signature, vectors: Vectors, find: Callable[[Signature], Kernel]) -> Emitted:
    """The body of ``batch(first, last, shared, table, stop, *addresses)``. It returns 1 if memory runs out.

    ``stop`` is null, or the address of a byte that another thread sets to abandon the work.
    """
    first, last, shared, table_address, stop, *addresses = f.args
    program, table = fuse(trace(signature)), Table(Pointer(table_address.cast("inttoptr", POINTER), INT))
    scratch, size_slot = Scratch(table, vectors), table.slot(0)
    status = f.variable(f.constant(INT32, 0))
    with f.heap(table.load(size_slot)) as memory, f.loop(first, last, vectors.members) as start:
        site = Site(f, program.operands[0].xp.graph, vectors, table, scratch, Pointer(memory, vectors.entry))
        block = _Block(site, signature, (last - start).min(vectors.members), stop, status, find)
        places = []
        for number, (address, buffer) in enumerate(zip(addresses, signature.operands + signature.results, strict=True)):
            step = ((shared & (1 << number)) > 0).choose(0, table.integer(buffer.scalars))
            places.append((Pointer(address, Type(ELEMENTS[buffer.dtype])) + start * step, step))
        with f.when(block.may_go_on()):
            for array, place in zip(program.operands, places, strict=False):
                block.transfer(array, *place).read()
            work = block.emit(program.body)
            scratch.next_statement()
            for array, place in zip(program.results, places[len(program.operands) :], strict=True):
                block.transfer(array, *place).write()
    f.leave(status.load())
    # A vector that begins in the last region may end behind it.
    table[size_slot] = (scratch.place(block.twins) + vectors.step) * vectors.members * vectors.type.bits // 8
    work += sum(buffer.scalars for buffer in signature.operands + signature.results) * 4 / vectors.step
    cost = work * _INSTRUCTION_TIME / vectors.members
    return Emitted(table.packed(signature.real_dtype), cost, vectors.members, block.callees)


class _Block:
    """The code for ``count`` members that are worked on at once. Emitting returns a count of instructions."""

    def __init__(
        self,
        site: Site,
        signature: Signature,
        count: Value,
        stop: Value,
        status: Pointer,
        find: Callable[[Signature], Kernel],
    ) -> None:
        self._site, self._signature, self._count, self._find = site, signature, count, find
        self._status = status
        never = site.f.variable(site.f.constant(BYTE, 0))
        self._stop = Pointer(stop.equals(0).choose(never.address, stop.cast("inttoptr", POINTER)), BYTE)
        self.twins: list[tuple[Region, Region]] = []
        self.callees: dict[Signature, Kernel] = {}

    def may_go_on(self) -> Value:
        return self._stop.load(volatile=True).equals(0)

    def transfer(self, array: Deferred, first: Pointer, step: Value) -> Transfer:
        """Between the array and members that lie ``step`` apart."""
        members = [first + (self._count - 1).min(lane) * step for lane in range(self._site.vectors.members)]
        return Transfer(self._site, array, members)

    def emit(self, body: list[Statement], rows_at_once: int = 1) -> float:
        site, work = self._site, 0.0
        for statement in body:
            site.scratch.next_statement()
            match statement:
                case Define(array):
                    work += loops.fill(site, Fill(array, array), rows_at_once)
                case Fill():
                    work += loops.fill(site, statement, rows_at_once)
                case Reduce():
                    work += loops.reduce(site, statement, rows_at_once)
                case Product():
                    work += multiply(site, statement)
                case Call():
                    work += self._call(statement)
                case When(flag, inside):
                    with site.f.when(self._any(flag) & self.may_go_on()):
                        work += self.emit(inside, rows_at_once)
                case Repeat():
                    work += self._repeat(statement)
        return work

    def _call(self, statement: Call) -> float:
        site, f = self._site, self._site.f
        signature = self._signature.of_call(statement.operation, tuple(x.shape for x in statement.operands))
        self.callees[signature] = callee = self._find(signature)
        staged = list(map(self._staging, signature.operands + signature.results))
        for array, place in zip(statement.operands, staged, strict=False):
            self.transfer(array, *place).write()
        addresses = [Value(f, POINTER, "null") if slot is None else staged[slot][0] for slot in callee.slots]
        batch, *settings = map(site.table.integer, (callee.address, *callee.settings))
        status = f.call(batch.cast("inttoptr", POINTER), INT32, 0, self._count, callee.null_bits, *settings, *addresses)
        self._status.store(self._status.load() | status)
        for array, place in zip(statement.results, staged[len(statement.operands) :], strict=True):
            self.transfer(array, *place).read()
        return callee.cost * site.vectors.members / _INSTRUCTION_TIME

    def _staging(self, buffer: Buffer) -> tuple[Pointer, Value]:
        site, element = self._site, Type(ELEMENTS[buffer.dtype])
        region = site.scratch.raw(site.vectors.members * buffer.scalars * element.bits // 8)
        return Pointer(site.start(region).address, element), site.table.integer(buffer.scalars)

    def _any(self, flag: Deferred) -> Value:
        nest = Nest(self._site, ())
        return nest.value(nest.entry(flag, ())).any()

    def _without_final_copies(self, statement: Repeat) -> list[Statement]:
        """What the body stores anyway is stored where the next turn reads it."""
        body, regions = [], self._site.regions
        made = {x[0] for x in statement.body if isinstance(x, Define | Fill | Product)}
        made -= {array for x in statement.body if isinstance(x, Repeat) for array in x.state}
        for x in statement.body:
            if isinstance(x, Fill) and x.target in set(statement.following) and x.source in made - set(regions):
                regions[x.source] = regions[x.target]
            else:
                body.append(x)
        return body

    def _repeat(self, statement: Repeat) -> float:
        site, f, real = self._site, self._site.f, self._site.vectors.type
        twins = [(site.region(x), site.region(y)) for x, y in zip(statement.state, statement.following, strict=True)]
        self.twins += twins
        for region in (region for pair in twins for region in pair):
            region.moving_offset = f.variable(site.scratch.offset(region))
        turns = f.variable(f.integer(0))
        with site.scratch.repeating(), f.forever() as continue_if:
            site.start(site.region(statement.counter)).store(turns.load().cast("sitofp", real.scalar).splat(real.lanes))
            work = self.emit(self._without_final_copies(statement), _ROWS_AT_ONCE)
            for one, other in twins:
                assert one.moving_offset and other.moving_offset
                one.moving_offset[0], other.moving_offset[0] = site.scratch.offset(other), site.scratch.offset(one)
            turns.store(turns.load() + 1)
            goes_on = (turns.load() < site.table.integer(statement.turns)) & self.may_go_on()
            continue_if(goes_on & self._any(statement.state[-1]) if statement.stops_early else goes_on)
        return work * (min(statement.turns, _USUAL_TURNS) if statement.stops_early else statement.turns)
