"""The loop kernel's scratch memory, and the vector helpers that let it read like the algorithm."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple

from xinv._contract import Limits
from xinv._kernels.cpu.ir import ELEMENTS, INT, INT32, POINTER, Function, Module, Pointer, Type, Value, round_up

# Rows in a register tile, and in the panel of pivot rows that one pass applies to the rest of the matrix.
TILE = 4
PANEL = 128


class Format(NamedTuple):
    real_dtype: str
    is_complex: bool
    limits: Limits
    vector_bits: int

    @property
    def real(self) -> Type:
        return Type(ELEMENTS[self.real_dtype])

    @property
    def lanes(self) -> int:
        return self.vector_bits // self.real.bits

    @property
    def planes(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def block(self) -> int:
        """A whole number both of vectors and of tiles."""
        return max(TILE, self.lanes)


class Number:
    """A real or complex scalar, or a vector of them."""

    def __init__(self, *parts: Value) -> None:
        self.parts = parts

    @staticmethod
    def stack(scalars: list[Number]) -> Number:
        return Number(*(Value.stack(parts) for parts in zip(*(x.parts for x in scalars), strict=True)))

    def map(self, op: Callable[..., Value], *others: Number) -> Number:
        return Number(*map(op, self.parts, *(other.parts for other in others)))

    def __add__(self, other: Number) -> Number:
        return self.map(Value.__add__, other)

    def __sub__(self, other: Number) -> Number:
        return self.map(Value.__sub__, other)

    def __neg__(self) -> Number:
        return self.map(Value.__neg__)

    def __mul__(self, other: Any) -> Number:
        if not isinstance(other, Number) or len(other.parts) == 1:
            factor = other.parts[0] if isinstance(other, Number) else other
            return self.map(lambda x: x * factor)
        (p, q), (r, s) = self.parts, other.parts
        return Number(p * r - q * s, p * s + q * r)

    def plus_product(self, a: Number, b: Number) -> Number:
        """``self + a * b``, written so that every product fuses."""
        if len(self.parts) == 1:
            return self + a * b
        (x, y), (p, q), (r, s) = self.parts, a.parts, b.parts
        return Number(x + p * r - q * s, y + p * s + q * r)

    def conjugate(self) -> Number:
        return Number(self.parts[0], *(-x for x in self.parts[1:]))

    def only_where(self, mask: Value) -> Number:
        return self.map(lambda x: mask.choose(x, 0.0))

    def splat(self, lanes: int) -> Number:
        return self.map(lambda x: x.splat(lanes))

    def magnitude(self) -> Value:
        return abs(self.parts[0]) if len(self.parts) == 1 else abs(self.parts[0]).max(abs(self.parts[1]))

    def square(self) -> Value:
        return self.parts[0] * self.parts[0] + self.parts[1] * self.parts[1]


class Cursor:
    """A place in scratch memory. Imaginary parts lie a fixed distance after the real ones."""

    def __init__(self, pointer: Pointer, plane: Any, planes: int) -> None:
        self.pointer, self._plane, self._planes = pointer, plane, planes

    def __add__(self, offset: Any) -> Cursor:
        return Cursor(self.pointer + offset, self._plane, self._planes)

    def each_plane(self) -> list[Pointer]:
        return [self.pointer, self.pointer + self._plane] if self._planes == 2 else [self.pointer]

    def load(self, lanes: int = 0) -> Number:
        return Number(*(pointer.load(lanes) for pointer in self.each_plane()))

    def __getitem__(self, offset: Any) -> Number:
        return (self + offset).load()

    def __setitem__(self, offset: Any, number: Number) -> None:
        for pointer, part in zip((self + offset).each_plane(), number.parts, strict=True):
            pointer.store(part)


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


class Workspace:
    """One function's view of the scratch memory for a member of order n with k right-hand sides."""

    def __init__(self, f: Function, form: Format, memory: Value, n: Value, k: Value) -> None:
        self.f, self.form, self.n, self.k = f, form, n, k
        self.lanes, self.limits = form.lanes, form.limits
        self.memory = Pointer(memory, form.real)
        self.layout = Layout(form, n, k, Value.choose)
        self.width, self.pitch, self.plane = self.layout.width, self.layout.pitch, self.layout.offset(None)
        self.top, self.norm, self.original_norm, self.sign = (self.memory + i for i in range(4))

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

    def real(self, x: float, lanes: int = 0) -> Value:
        return self.f.constant(Type(self.form.real.element, lanes), x)

    def number(self, x: float, lanes: int = 0) -> Number:
        return Number(*(self.real(part, lanes) for part in (x, 0.0)[: self.form.planes]))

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

    def fill(self, name: str, value: float) -> None:
        with self.across() as j:
            self.reals(name)[j] = self.real(value, self.lanes)

    def set_identity(self, matrix: Cursor) -> None:
        with self.along(0, self.width) as i:
            with self.across() as j:
                matrix[i * self.pitch + j] = self.number(0.0, self.lanes)
            matrix[i * self.pitch + i] = self.number(1.0)

    def accumulate(self, pointer: Pointer, op: Callable[[Value, Value], Value], x: Value) -> None:
        # LLVM would turn a maximum in memory into a masked store, which is very slow on AMD processors.
        in_memory = bool(x.type.lanes and not pointer.element.lanes)
        pointer.store(op(x, pointer.load(x.type.lanes * in_memory, volatile=in_memory)))

    def shrinking(self, size: Value) -> Value:
        """The exponent that brings ``size`` near 1."""
        return (-size.exponent()).max(self.limits.min_exponent)

    def unit_scale(self, size: Value) -> Value:
        """Two to that exponent."""
        return size.min(2.0**-self.limits.min_exponent).unit_scale()

    def times_power(self, x: Number, exponent: Value) -> Number:
        for _ in range(3):
            part = exponent.max(self.limits.min_exponent).min(-self.limits.min_exponent)
            x, exponent = x * part.power(), exponent - part
        return x

    def modulus(self, x: Number) -> Value:
        if not self.form.is_complex:
            return x.magnitude()
        exponent = self.shrinking(x.magnitude())
        return (x * exponent.power()).square().intrinsic("sqrt") * (-exponent).max(self.limits.min_exponent).power()

    def reciprocal(self, x: Number) -> Number:
        if not self.form.is_complex:
            return Number(1.0 / x.parts[0])
        scale = self.unit_scale(x.magnitude())
        return (x * scale).conjugate() * (1.0 / (x * scale).square()) * scale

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
