"""The array inside a fused function. It has NumPy's dtypes, methods and views."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xinv._contract import Shape
from xinv._kernels.frontend.array import Recorded, forwarded
from xinv._kernels.frontend.standard.namespace import unsupported, xp
from xinv._kernels.frontend.standard.trace import current
from xinv._kernels.ir.graph import Node
from xinv._kernels.ir.kinds import dtype_of

_METHODS = """
    all any argmax argmin argsort astype clip conj conjugate cumprod cumsum diagonal dot max mean min prod ravel
    repeat round squeeze std sum swapaxes take trace var
"""
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
_REDUCTIONS |= {"logical_and": "all", "logical_or": "any"}
_MAKE_IT_HERE = "xp.zeros(shape) with xp = x.__array_namespace__(), or np.zeros(shape, like=x)"
_NO_VALUES = "an array in a fused function has no values yet, so "
_NO_BRANCH = (
    "Python cannot branch on it. Write where(condition, a, b) for an if; &, | and ~ for and, or and not; and maximum "
    "or minimum for Python's max or min. Pass a fixed option as a keyword argument."
)
_NO_NUMBER = (
    "it cannot become a Python number. Write np.exp and the like for the math module's functions. To assign it to an "
    f"entry, make the target with {_MAKE_IT_HERE}. Pass a count or a size as a keyword argument."
)
_NO_INDEX = (
    "it cannot be a count, a bound of a slice, or an index into a list. Pass a count as a keyword argument. Write "
    "x[start + np.arange(length)] for a slice at a computed place, and xp.asarray(table)[i] for a look-up."
)
_NO_CONVERSION = (
    "it cannot become a NumPy array. With xp = x.__array_namespace__(), write xp.asarray for np.array and np.asarray, "
    "and xp.asarray(table)[i] for a look-up in a NumPy array. To assign it into an array, make that with xp.zeros."
)


def _in_place(name: str) -> Callable[..., Any]:
    def method(self: Traced, other: Any) -> Traced:
        result = getattr(xp, name)(self, other)
        if not self.ndim:  # as for NumPy's scalars, the name is rebound
            return result
        if not np.can_cast(result.dtype, self.dtype, "same_kind"):
            raise TypeError(f"the {result.dtype} result of {name} cannot be stored in an array of {self.dtype}")
        self[...] = result
        return self

    return method


def _with_value(convert: Callable[..., Any], advice: str) -> Callable[..., Any]:
    def method(self: Traced, *args: Any, **options: Any) -> Any:
        if self.value is None:
            raise TypeError(_NO_VALUES + advice)
        return convert(self.value, *args, **options)

    return method


def _operators(name: str) -> tuple[Any, Any, Any]:
    return forwarded(name), forwarded(name, swap=True), _in_place(name)


class Strength(IntEnum):
    """How firmly an array holds to its dtype."""

    WEAK = 0  # it takes the other operand's precision, as Python's numbers and floating constants do
    CONSTANT = 1  # integers or flags that no argument went into: they promote, but floats made of them are weak
    STRONG = 2


class _Link(NamedTuple):
    source: Traced
    read: Callable[[], Traced]
    write: Callable[[Traced], None] | None


class Traced(Recorded):
    """It holds a node, or the values themselves where they are known.

    A view has ``places`` in its ``root``, and follows what is assigned there. One that has no fixed places, as at a
    computed index, is a root itself, with a link to its source.
    """

    xp, device = xp, "cpu"
    __array_priority__ = 1000

    def __init__(self, content: Node | np.ndarray, dtype: Any = None, strength: Strength = Strength.STRONG) -> None:
        own = dtype_of(content.kind) if isinstance(content, Node) else content.dtype
        self.dtype: Any = own if dtype is None else dtype
        if isinstance(content, Node) or strength is not Strength.WEAK:
            self.dtype = current().available(self.dtype)
            content = content if isinstance(content, Node) else content.astype(self.dtype, copy=False)
        self._content, self._trace, self.strength, self.ndim = content, current(), strength, len(content.shape)
        self._root: Traced | None = None
        self._link: _Link | None = None
        self._as_of: Any = None

    @property
    def is_weak(self) -> bool:
        return self.strength is Strength.WEAK

    def as_array(self) -> Traced:
        """A copy that is no longer a Python integer, as after any of NumPy's functions."""
        is_number = self.is_weak and self.dtype.kind not in "fc"
        return Traced(self.content, self.dtype, Strength.CONSTANT if is_number else self.strength)

    def read_only(self) -> Traced:
        x = self.copy()
        x.places.flags.writeable = False
        return x

    @property
    def root(self) -> Traced:
        return self if self._root is None else self._root

    @cached_property
    def places(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape).copy()

    def as_view(self, root: Traced, places: np.ndarray) -> Traced:
        self._root, self.places = root, places
        return self.linked(root, lambda: xp._gathered([root], places))

    def linked(
        self, source: Traced, read: Callable[[], Traced], write: Callable[[Traced], None] | None = None
    ) -> Traced:
        self._link, self._as_of = _Link(source, read, write), source.content
        return self

    def take_on(self, other: Traced) -> None:
        """For a root that has been assigned to."""
        self.become(other)
        if self._link and self._link.write:
            self._link.write(other)

    def become(self, other: Traced) -> None:
        self._content, self._trace, self.strength = other.content, other._trace, other.strength

    @property
    def content(self) -> Node | np.ndarray:
        if self._link and self._as_of is not (latest := self._link.source.content):
            self.become(self._link.read())
            self._as_of = latest
        if isinstance(self._content, Node):
            current(self._trace)
        return self._content

    @property
    def value(self) -> np.ndarray | None:
        return None if isinstance(content := self.content, Node) else content

    @property
    def node(self) -> Node:  # type: ignore[override]
        return content if isinstance(content := self.content, Node) else current().constant(content)

    @property
    def shape(self) -> Shape:
        return tuple(map(int, self._content.shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    T, real, imag = (property(forwarded(name)) for name in ("transpose", "real", "imag"))

    def copy(self, order: str = "C") -> Traced:
        return Traced(self.content, self.dtype, self.strength)

    __copy__ = __deepcopy__ = copy

    def to_device(self, device: Any, /, *, stream: Any = None) -> Traced:
        return self

    def reshape(self, *shape: Any, **options: Any) -> Traced:
        return xp.reshape(self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Traced:
        return xp.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self, order: str = "C") -> Traced:
        return xp.ravel(self, order).copy()

    def fill(self, value: Any) -> None:
        self[...] = value

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS.split():
            raise unsupported(f"the attribute {name}")
        return forwarded(name).__get__(self)

    def __repr__(self) -> str:
        return f"<traced {self.dtype} array of shape {self.shape}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __array_namespace__(self, /, *, api_version: str | None = None) -> Any:
        return xp

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, out: Any = None, **options: Any) -> Any:
        name = ufunc.__name__
        if getattr(np, name, None) is not ufunc:
            raise unsupported(f"{name}, which is not NumPy's,")
        if out and not isinstance(out[0], Traced):
            raise TypeError(f"a NumPy array cannot take the result. Write a = a + b, or make a with {_MAKE_IT_HERE}.")
        if method == "reduce" and name in _REDUCTIONS:
            result = getattr(xp, _REDUCTIONS[name])(*args, **{"axis": 0} | options)
        elif method == "outer":
            a, b = map(xp.asarray, args)
            result = getattr(xp, name)(a[(..., *[None] * b.ndim)], b, **options)
        else:
            result = getattr(xp, name if method == "__call__" else f"{name}.{method}")(*args, **options)
        if out:
            out[0][...] = result
        return out[0] if out else result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        module = {"numpy": xp, "numpy.linalg": xp.linalg}.get(function.__module__)
        if module is None:
            raise unsupported(f"{function.__module__}.{function.__name__}")
        return getattr(module, function.__name__)(*args, **options)

    __bool__, __index__ = _with_value(bool, _NO_BRANCH), _with_value(np.ndarray.__index__, _NO_INDEX)
    __float__, __int__, __complex__, item, tolist = (
        _with_value(convert, _NO_NUMBER) for convert in (float, int, complex, np.ndarray.item, np.ndarray.tolist)
    )
    __array__ = _with_value(lambda value, dtype=None, copy=None: np.array(value, dtype), _NO_CONVERSION)

    __getitem__, __setitem__ = forwarded("_getitem"), forwarded("_setitem")
    __add__, __radd__, __iadd__ = _operators("add")
    __sub__, __rsub__, __isub__ = _operators("subtract")
    __mul__, __rmul__, __imul__ = _operators("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _operators("divide")
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators("floor_divide")
    __mod__, __rmod__, __imod__ = _operators("remainder")
    __pow__, __rpow__, __ipow__ = _operators("pow")
    __matmul__, __rmatmul__, __imatmul__ = _operators("matmul")
    __and__, __rand__, __iand__ = _operators("bitwise_and")
    __or__, __ror__, __ior__ = _operators("bitwise_or")
    __xor__, __rxor__, __ixor__ = _operators("bitwise_xor")
    __lshift__, __rlshift__, __ilshift__ = _operators("bitwise_left_shift")
    __rshift__, __rrshift__, __irshift__ = _operators("bitwise_right_shift")
    __pos__, __abs__, __invert__ = forwarded("positive"), forwarded("abs"), forwarded("bitwise_invert")
    __round__ = forwarded("round")
    __divmod__, __rdivmod__ = forwarded("divmod"), forwarded("divmod", swap=True)
