"""Makes two operations of a rule in ``derivatives``, so that each mode can have a kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from xinv._contract import Array, Arrays, Derivative, Field, Linear, Operation, Toolkit
from xinv._methods.second_look import Look, looks_of


class Shortcut(NamedTuple):
    """The first and the second look that kernels take in each mode, in place of the rule."""

    forward: tuple[Look, Look]
    backward: tuple[Look, Look]


def _by_engine(in_kernel: Look, array_code: Look, tk: Toolkit, *operands: Array) -> Arrays:
    return (in_kernel if tk.is_kernel else array_code)(tk, *operands)


class LinearMap:
    """``rule(tk, *parts, *changes)`` gives the changes of the first ``results`` of some operation.

    ``changes`` are those of its operands, by number, and each has the field of one of the parts. The first part is
    a matrix. The name is in those of both operations, and so in saved PyTorch programs.

    A rule that no kernel can run or transpose comes with the two functions to take its place ``in_kernels``.
    """

    def __init__(
        self,
        name: str,
        rule: Callable[..., Arrays],
        parts: tuple[Field, ...],
        changes: Mapping[int, Field],
        results: tuple[Field, ...],
        shortcut: Shortcut | None = None,
        in_kernels: tuple[Look, Look] | None = None,
    ) -> None:
        self.name, self._rule, self.parts, self.changes, self._shortcut = name, rule, parts, changes, shortcut
        moving = tuple(changes.values())
        modes: tuple[Look, ...] = rule, self._transposed
        if in_kernels:
            modes = tuple(partial(_by_engine, *pair) for pair in zip(in_kernels, modes, strict=True))
        self.forward = self._operation("forward", modes[0], moving, results, lambda: self.backward)
        self.backward = self._operation("backward", modes[1], results, moving, lambda: self.forward)

    def _operation(
        self,
        mode: str,
        function: Callable[..., Arrays],
        inputs: tuple[Field, ...],
        results: tuple[Field, ...],
        twin: Callable[[], Operation],
    ) -> Operation:
        operands, name = self.parts + inputs, f"{self.name}_{mode}"
        places = range(len(self.parts), len(operands))
        linear = Linear(places, len(results), lambda tk, parts, cotangents: tk.call(twin(), *parts, *cotangents))
        looks = self._shortcut and looks_of(name, operands, results, *getattr(self._shortcut, mode))
        return Operation(
            name, function, operands, results, looks=looks, linear=linear, is_plain=True, is_shortcut=bool(looks)
        )

    def _transposed(self, tk: Toolkit, *operands: Array) -> Arrays:
        parts, cotangents = operands[: len(self.parts)], operands[len(self.parts) :]
        like = tuple(parts[self.parts.index(field)] for field in self.changes.values())
        return tk.transposed(partial(self._rule, tk, *parts), like, cotangents)

    def made_of(self, parts: Callable[[Toolkit, Arrays, Arrays], Arrays]) -> Derivative:
        """The derivative of an operation, from whose operands and results ``parts`` finds the parts."""

        def forward(tk: Toolkit, operands: Arrays, results: Arrays, changes: Arrays) -> Arrays:
            found = tk.call(self.forward, *parts(tk, operands, results), *(changes[i] for i in self.changes))
            return (*found, *[None] * (len(results) - len(found)))

        def backward(tk: Toolkit, operands: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
            found = tk.call(self.backward, *parts(tk, operands, results), *cotangents)
            by_number = dict(zip(self.changes, found, strict=True))
            return tuple(map(by_number.get, range(len(operands))))

        return Derivative(forward, backward, len(self.forward.results))
