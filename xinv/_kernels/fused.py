"""The graph of a fused function or of one of its derivatives, and the operations that run it."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, SupportsIndex

from xinv._contract import Field, Operation, Shape
from xinv._kernels.ir.graph import Block, Node, Reduction
from xinv._kernels.ir.kinds import REAL_PARTS
from xinv._kernels.ir.printer import graph_text
from xinv._kernels.replay import replay


class Call(NamedTuple):
    """What a "call" node of a step holds: the operation, and the name of the layout of its own kernel, if any."""

    operation: Operation
    layout: str | None


class Step:
    """A graph without loops, whose kinds are dtypes. It is known by what it computes.

    One that ``is_narrow`` is for a library that has no 64-bit numbers.
    """

    def __init__(self, graph: Block, is_narrow: bool) -> None:
        self.graph, self.is_narrow = graph, is_narrow
        self.digest = hashlib.sha256(f"{graph_text(graph)} {is_narrow}".encode()).hexdigest()[:32]
        self.calls = [node for node in graph.nodes if node.op == "call"]
        self.looks_twice = any(x.attribute.operation.looks for x in self.calls)
        # The kernel's own precision. Only the calls that have it can be inlined.
        kinds = [x.args[0].kind for x in self.calls] or [x.kind for x in (*graph.parameters, *graph.nodes)]
        self.dtype = max(
            counts := Counter(filter(None, map(REAL_PARTS.get, kinds))), key=counts.__getitem__, default="float64"
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def on(self, operands: Sequence[Any]) -> FusedOperation:
        pairs = enumerate(zip(operands, self.graph.parameters, strict=True))
        return _operation_of(self, tuple(number for number, (x, own) in pairs if x.ndim == len(own.shape)))


def _first_look(graph: Block) -> Block:
    """Each call stops after its first look, and a last result says whether any is in doubt."""
    nodes = [doubt := Node("constant", kind="flag", attribute=False)]
    for node in graph.nodes:
        if node.op != "call" or not (looks := node.attribute.operation.looks):
            nodes.append(node)
            continue
        first = node.args[0]
        flags = Node("output", (), first.shape[: len(first.shape) - len(looks[0].operands[0].axes)], "flag")
        nodes.append(
            replace(node, attribute=node.attribute._replace(operation=looks[0]), outputs=(*node.outputs, flags))
        )
        while flags.shape:
            nodes.append(flags := Node("reduce", (flags,), flags.shape[1:], "flag", Reduction("or", 0, flags.shape[0])))
        nodes.append(doubt := Node("or", (doubt, flags), (), "flag"))
    return Block(graph.parameters, nodes, (*graph.results, doubt))


def _second_look(graph: Block) -> Block:
    improved = Node("constant", kind="flag", attribute=True)
    return Block(graph.parameters, [improved, *graph.nodes], (improved, *graph.results))


def _fields(nodes: Sequence[Node]) -> tuple[Field, ...]:
    return tuple(Field("?" * len(x.shape), x.kind) for x in nodes)


class FusedOperation(Operation):
    """A step, for operands of which the ``shared`` ones have no batch axes. Its shapes are fixed."""

    step: Step
    _shared: tuple[int, ...]

    def __init__(self, step: Step, shared: tuple[int, ...]) -> None:
        name, graph = "_".join(["step", step.digest, *map(str, shared)]), step.graph
        super().__init__(name, partial(replay, graph), _fields(graph.parameters), _fields(graph.results))
        vars(self).update(step=step, _shared=shared)

    def __post_init__(self) -> None:
        """It is not kept for ever, as the operations of the methods are."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return FusedOperation, (self.step, self._shared)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FusedOperation) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def shared(self) -> tuple[int, ...]:
        return self._shared

    def look(self, number: int) -> Operation:
        """Only a GPU takes them apart. Its second look is the whole step again."""
        graph = (_first_look, _second_look)[number](self.step.graph)
        return _operation_of(Step(graph, self.step.is_narrow), self._shared)

    def result_shapes(self, shapes: Sequence[Shape]) -> tuple[Shape, ...]:
        return tuple(x.lengths for x in self.step.graph.results)

    def sizes(self, shapes: Sequence[Shape]) -> dict[str, int]:
        return {}


_operation_of = lru_cache(256)(FusedOperation)
