"""What a rolled program consists of."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from xinv._contract import Operation
from xinv._kernels.graph import Scalar

if TYPE_CHECKING:
    from xinv._kernels.cpu.rolled.arrays import Deferred


class Define(NamedTuple):
    """Where an expression was written. It is computed here only if it is given memory."""

    array: Deferred


class Fill(NamedTuple):
    """Compute ``source`` into ``target``, from ``start`` on along ``axis``."""

    target: Deferred
    source: Deferred
    axis: int = 0
    start: int = 0


class Reduce(NamedTuple):
    """``target`` has the shape of ``source``, with 1 for the reduced axes."""

    target: Deferred
    source: Deferred
    combine: Callable[[Scalar, Scalar], Scalar]
    neutral: Scalar


class Product(NamedTuple):
    target: Deferred
    left: Deferred
    right: Deferred


class Call(NamedTuple):
    """Run the kernel of another operation."""

    results: list[Deferred]
    operands: list[Deferred]
    operation: Operation


class When(NamedTuple):
    flag: Deferred
    body: list[Statement]


class Repeat(NamedTuple):
    """The body reads ``state`` and fills ``following``, and then the two change places.

    It runs ``turns`` times, or until the last array of the state is false if it ``stops_early``.
    """

    turns: int
    counter: Deferred
    state: list[Deferred]
    following: list[Deferred]
    body: list[Statement]
    stops_early: bool


Statement: TypeAlias = Define | Fill | Reduce | Product | Call | When | Repeat


class Program(NamedTuple):
    operands: list[Deferred]
    body: list[Statement]
    results: list[Deferred]
