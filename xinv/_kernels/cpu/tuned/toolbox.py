"""What tuned loops are written with: their arguments, and real or complex entries in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from itertools import accumulate
from typing import Any

from xinv._kernels.cpu.llvm.arguments import ArrayWords, Word, received_array
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import INT, POINTER, Function, Module, Pointer, Type, Value, pointer_to, round_up
from xinv._kernels.ir.numbers import Arithmetic, Entry, Pair, joined, parts, partwise


class Cursor:
    """A place in memory. Imaginary parts lie a fixed distance after the real ones."""

    def __init__(self, pointer: Pointer, plane: Any, parts: int) -> None:
        self.pointer, self.plane, self.parts = pointer, plane, parts

    def __add__(self, offset: Any) -> Cursor:
        return Cursor(self.pointer + offset, self.plane, self.parts)

    def walk(self, steps: list[Any]) -> list[Cursor]:
        """This place, and the one after each step."""
        return list(accumulate(steps, Cursor.__add__, initial=self))

    def each_part(self) -> list[Pointer]:
        return [self.pointer, self.pointer + self.plane] if self.parts == 2 else [self.pointer]

    def as_bits(self) -> Cursor:
        """For moving single entries: most processors store integers at twice the rate."""
        return Cursor(Pointer(self.pointer.address, self.pointer.element.as_integer), self.plane, self.parts)

    def load(self, lanes: int = 0) -> Entry:
        return joined(pointer.load(lanes) for pointer in self.each_part())

    def __getitem__(self, offset: Any) -> Entry:
        return (self + offset).load()

    def __setitem__(self, offset: Any, entry: Entry) -> None:
        for pointer, part in zip((self + offset).each_part(), parts(entry), strict=False):
            pointer.store(part)

    def store_blend(self, entry: Entry) -> None:
        """For a choice between new and old values, of which LLVM would make a masked store. AMD's are slow."""
        for pointer, part in zip(self.each_part(), parts(entry), strict=False):
            pointer.store(part, volatile=True)


def stacked(entries: list[Entry]) -> Entry:
    return partwise(lambda *scalars: Value.stack(scalars), *entries)


class Toolbox(Arithmetic):
    """One function's view of the arguments. Memory is counted in ``unit``: vectors, or real numbers."""

    def __init__(self, f: Function, form: Format, unit: Type) -> None:
        super().__init__(partial(form.operation, f), form.limits)
        self.f, self.form, self.lanes, self.unit = f, form, form.lanes, unit
        self.record = Pointer(f.args[0], INT)
        self.plane = 1 if unit.lanes else self.record[Word.PLANE]

    def for_function(self, f: Function) -> Toolbox:
        return Toolbox(f, self.form, self.unit)

    def array(self, number: int) -> tuple[Cursor, ArrayWords]:
        words = received_array(self.record, number)
        return Cursor(pointer_to(self.unit, words.address), self.plane, self.form.parts), words

    def local(self, count: Any, element: Type | None = None) -> Cursor:
        return Cursor(self.f.allocate(element or self.unit, count * self.form.parts), count, self.form.parts)

    def variable(self, initial: Entry) -> Cursor:
        count = 1 + isinstance(initial, Pair)
        place = Cursor(self.f.allocate(parts(initial)[0].type, count), 1, count)
        place[0] = initial
        return place

    def constant(self, x: float, lanes: int | None = None) -> Entry:
        kind = Type(self.form.real.element, self.lanes if lanes is None else lanes)
        return joined(self.f.constant(kind, part) for part in (x, 0.0)[: self.form.parts])

    def spread(self, x: Entry) -> Entry:
        return partwise(lambda part: part.splat(self.lanes), x)

    def over_pivot(self, pivot: Entry, divides: bool) -> Callable[[Entry], Entry]:
        """What a factorisation does to the pivot's row. A row of zeros stays as it is."""
        lanes = parts(pivot)[0].type.lanes
        pivot = self.select(self.eq(pivot, self.constant(0.0, lanes)), self.constant(1.0, lanes), pivot)
        if divides or self.form.parts == 2:
            return self.dividing_by(pivot)
        lift = (abs(pivot) < 2.0**self.limits.min_exponent).choose(1 / self.limits.eps, pivot.like(1.0))
        reciprocal = 1.0 / (pivot * lift)
        return lambda x: x * lift * reciprocal

    def columns(self, first: Value) -> Value:
        """Along rows: the column of each lane, as an integer as wide as a real number."""
        return self.f.ramp(self.form.real.as_integer, self.lanes) + self.narrow(first)

    def narrow(self, x: Value) -> Value:
        return x.cast("trunc", self.form.real.as_integer)

    @contextmanager
    def halving(self, first: Value, last: Value) -> Iterator[Value]:
        """For a range of more than one block, the body gets its middle, and ends the function."""
        with self.f.when(last - first > self.form.block):
            yield first + round_up((last - first) >> 1, self.form.block)
            self.f.leave()

    def along(self, start: Any, stop: Any, step: Any = 1) -> Any:
        """A loop that is known not to be empty."""
        return self.f.loop(start, stop, step, at_least_once=True)


@contextmanager
def entry_point(module: Module, name: str, form: Format, unit: Type) -> Iterator[Toolbox]:
    with module.function(name, None, POINTER) as f:
        yield Toolbox(f, form, unit)


def define(t: Toolbox, emit: Callable[..., None], *like: Any) -> str:
    """Make ``emit(t, *args)`` a function of the module, once. Its arguments are integers and cursors."""
    name, module = f"{emit.__module__.rpartition('.')[2]}.{emit.__name__}", t.f.module
    if name not in module:
        kinds = [kind for x in like for kind in ((POINTER, INT) if isinstance(x, Cursor) else (INT,))]
        with module.function(name, None, POINTER, *kinds) as f:
            words = iter(f.args[1:])
            args = [
                Cursor(Pointer(next(words), t.unit), next(words), x.parts) if isinstance(x, Cursor) else next(words)
                for x in like
            ]
            emit(t.for_function(f), *args)
    return name


def subroutine(emit: Callable[..., None]) -> Callable[..., None]:
    """The code is written once and then called. It may call itself."""

    @wraps(emit)
    def call(t: Toolbox, *args: Any) -> None:
        words = [word for x in args for word in ((x.pointer, x.plane) if isinstance(x, Cursor) else (x,))]
        t.f.call(define(t, emit, *args), None, t.record, *words)

    return call
