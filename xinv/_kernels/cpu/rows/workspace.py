"""The loop kernel's scratch memory, and its loops along rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

from xinv._kernels.cpu.ir import INT, INT32, POINTER, Function, Module, Pointer, Value, round_up
from xinv._kernels.cpu.numbers import Cursor, Format, Number, Numerics

# The pivot rows that one pass applies to the rest of the matrix.
PANEL = 128


class Layout:
    """Where everything lies, in real numbers from the start. Sizes may be Python or LLVM integers.

    Rows and columns are padded with zeros to whole blocks. Row lengths are an odd number of blocks once
    they are long, because rows a power of two apart would evict each other from the cache.
    """

    VECTORS = ("lift", "rows", "columns", "sums", "pivots", "reciprocals", "swaps", "position", "growth")
    MATRICES = ("w", "s", "e")
    SIDE_VECTORS = ("shifts", "errors")
    SIDES = ("c", "y", "r")
    SCALARS = 16

    def __init__(self, form: Format, n: Any, k: Any, choose: Callable[[Any, Any, Any], Any]) -> None:
        def pitch(count: Any) -> Any:
            return choose(count > 64, count | (2 * form.block), count)

        self.width, self.side_width = round_up(n, form.block), round_up(k + 1, form.block)
        self.pitch, self.side_pitch = pitch(self.width), pitch(self.side_width)
        self._lengths = [
            (self.VECTORS, self.width),
            (self.SIDE_VECTORS, self.side_width),
            (self.SIDES, self.width * self.side_pitch),
            (self.MATRICES, self.width * self.pitch),
        ]

    def offset(self, name: str | None) -> Any:
        """Of a named region, or with None of the end."""
        total = self.SCALARS
        for names, length in self._lengths:
            if name in names:
                return total + length * names.index(name)
            total = total + length * len(names)
        return total


def scratch_scalars(form: Format, n: int, k: int) -> int:
    return int(Layout(form, n, k, lambda flag, a, b: a if flag else b).offset(None) * form.planes)


class Workspace(Numerics):
    """One function's view of the scratch memory for a member of order n with k right-hand sides."""

    def __init__(self, f: Function, form: Format, memory: Value, n: Value, k: Value) -> None:
        super().__init__(f, form)
        self.n, self.k = n, k
        self.memory = Pointer(memory, form.real)
        self.layout = Layout(form, n, k, Value.choose)
        self.width, self.pitch, self.plane = self.layout.width, self.layout.pitch, self.layout.offset(None)
        self.top, self.norm, self.original_norm, self.sign = (self.memory + i for i in range(4))
        self.needed_next = Pointer((self.memory + 8).address, POINTER)  # two matrices in the caller's memory

    def reals(self, name: str) -> Pointer:
        return self.memory + self.layout.offset(name)

    def integers(self, name: str) -> Pointer:
        return Pointer(self.reals(name).address, INT32)

    def numbers(self, name: str) -> Cursor:
        return self.cursor(self.reals(name))

    def cursor(self, pointer: Pointer) -> Cursor:
        return Cursor(pointer, self.plane, self.form.planes)

    def local(self, count: int) -> Cursor:
        return Cursor(self.f.allocate(self.form.real, count * self.form.planes), count, self.form.planes)

    def index(self, start: Value, lanes: int = 0) -> Value:
        """``start, start + 1, …`` in integers as wide as the reals."""
        kind = self.form.real.as_integer
        return self.f.constants(kind, range(lanes or self.lanes)) + self.narrow(start)

    def narrow(self, x: Value) -> Value:
        return x.cast("trunc", self.form.real.as_integer)

    @contextmanager
    def across(self, start: Any = 0) -> Iterator[Value]:
        """Over the vectors of a row, from an aligned column."""
        with self.f.loop(start, self.n, self.lanes, at_least_once=True) as j:
            yield j

    def along(self, start: Any = 0, stop: Any = None, step: Any = 1) -> Any:
        """A loop that is known not to be empty; by default over all rows."""
        return self.f.loop(start, self.n if stop is None else stop, step, at_least_once=True)

    def prefetch_row(self, i: Value) -> None:
        """Each step asks for one row of what is needed next, if the cache can hold that until then."""
        length = self.n * self.form.planes
        with self.f.when(self.n <= PANEL), self.along(i * length, i * length + length, 512 // self.form.real.bits) as j:
            for matrix in range(2):
                (Pointer(self.needed_next[matrix], self.form.real) + j).prefetch()

    def fill(self, name: str, value: float) -> None:
        with self.across() as j:
            self.reals(name)[j] = self.real(value, self.lanes)

    def set_identity(self, matrix: Cursor) -> None:
        with self.along(0, self.width) as i:
            with self.across() as j:
                matrix[i * self.pitch + j] = self.number(0.0, self.lanes)
            matrix[i * self.pitch + i] = self.number(1.0)

    def read(self, source: Pointer, offset: Value) -> Number:
        """One entry of the caller's memory, where complex parts alternate."""
        return Number(*(source[offset * self.form.planes + part] for part in range(self.form.planes)))

    def write(self, target: Pointer, offset: Any, x: Number) -> None:
        for number, part in enumerate(x.parts):
            target[offset * self.form.planes + number] = part


def routine(emit: Callable[..., None]) -> Callable[..., None]:
    """Make ``emit(ws, *args)`` a function of the module, defined at its first call. It may call itself.

    Its arguments are integers, pointers and cursors.
    """

    @wraps(emit)
    def call(ws: Workspace, *args: Any) -> None:
        name = emit.__name__
        module: Module = ws.f.module
        if name not in module:
            kinds = [POINTER if isinstance(x, Pointer | Cursor) else INT for x in args]
            with module.function(name, None, POINTER, INT, INT, *kinds) as f:
                inner = Workspace(f, ws.form, *f.args[:3])
                emit(inner, *(_received(inner, *pair) for pair in zip(args, f.args[3:], strict=True)))
        ws.f.call(name, None, ws.memory, ws.n, ws.k, *(x.pointer if isinstance(x, Cursor) else x for x in args))

    return call


def _received(ws: Workspace, sent: Any, value: Value) -> Any:
    if isinstance(sent, Cursor):
        return ws.cursor(Pointer(value, ws.form.real))
    return Pointer(value, sent.element) if isinstance(sent, Pointer) else value
