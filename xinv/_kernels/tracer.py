"""Runs an operation on symbolic arrays, for one member, and records what it does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xinv._contract import Array, Arrays, Limits, State
from xinv._kernels.graph import Graph, Node, Scalar
from xinv._kernels.namespace import TracingToolkit
from xinv._kernels.scheduling import schedule
from xinv._kernels.signature import Signature
from xinv._kernels.symbolic import Symbolic, SymbolicNamespace, flatten, unflatten


class Program(NamedTuple):
    """Scheduled nodes, and the scalars of each result. An ``input`` node's args are (operand, offset)."""

    nodes: list[Node]
    results: list[list[Scalar]]


class _Slots:
    """Variables that carry arrays into and out of a block."""

    def __init__(self, graph: Graph, arrays: Arrays) -> None:
        self._graph, self._like = graph, arrays
        self._variables = [[graph.variable(s) for s in flatten(x, x.dtype == "value")] for x in arrays]

    def write(self, arrays: Arrays) -> None:
        for variables, like, x in zip(self._variables, self._like, arrays, strict=True):
            for variable, scalar in zip(variables, flatten(x, like.dtype == "value"), strict=True):
                self._graph.assign(variable, scalar)

    def read(self) -> Any:
        return tuple(
            unflatten(like.xp, [self._graph.read(v) for v in variables], like.shape, like.dtype)
            for variables, like in zip(self._variables, self._like, strict=True)
        )


class _UnrollingToolkit(TracingToolkit):
    def __init__(self, limits: Limits) -> None:
        super().__init__(SymbolicNamespace(limits))
        self.graph: Graph = self.xp.graph

    def where_needed(self, mask: Array, compute: Callable[[], Arrays], otherwise: Arrays) -> Arrays:
        slots = _Slots(self.graph, otherwise)
        with self.graph.block("when", self._any(mask)):
            slots.write(super().where_needed(mask, compute, otherwise))
        return slots.read()

    def iterate(self, limit: int, step: Callable[[State], State], state: State) -> State:
        slots = _Slots(self.graph, state)
        with self.graph.block("repeat", limit):
            state = step(slots.read())
            slots.write(state)
            self.graph.append("continue_if", self._any(state[-1]))
        return slots.read()

    def _any(self, mask: Symbolic) -> Scalar:
        return self.any_of(mask).scalars[()]


def trace(signature: Signature) -> Program:
    tk = _UnrollingToolkit(signature.limits)
    operands = []
    for number, buffer in enumerate(signature.operands):
        scalars = [tk.graph.append("input", number, offset) for offset in range(buffer.scalars)]
        operands.append(unflatten(tk.xp, scalars, buffer.shape, buffer.traced_kind))
    with np.errstate(all="ignore"):  # comparing constants with NaN sets flags that NumPy would report
        arrays = signature.operation.function(tk, *operands)
    results = [
        flatten(tk.xp.broadcast_to(x, buffer.shape), buffer.is_complex)
        for x, buffer in zip(arrays, signature.results, strict=True)
    ]
    return Program(schedule(tk.graph.nodes, [s for result in results for s in result]), results)
