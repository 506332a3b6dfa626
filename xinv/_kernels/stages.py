"""Cuts a step into stages, so that what members share is computed once and not in every lane."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from xinv._contract import Array, Arrays, Toolkit
from xinv._kernels.fused import Step
from xinv._kernels.ir.graph import Block, Node
from xinv._kernels.replay import replay


class Stage(NamedTuple):
    """A step, or one call or product, with the values of the whole step that it takes and gives."""

    work: Step | Node
    takes: tuple[Node, ...]
    gives: tuple[Node, ...]


class Stages(NamedTuple):
    graph: Block
    stages: list[Stage]
    saved: int  # multiplications, for each member

    def run(self, tk: Toolkit, *operands: Array) -> Arrays:
        values = dict(zip(self.graph.parameters, operands, strict=True))
        for number, (work, takes, gives) in enumerate(self.stages):
            # An operation finds its device from an operand, even if it is all constants.
            given = [values[x] for x in takes] or [tk.indices(1, operands[0])[0] == 0]
            if isinstance(work, Node):
                results = _alone(tk, work, *given)
            elif number < len(self.stages) - 1 and all(x.op == "view" for x in work.graph.nodes):
                results = replay(work.graph, tk, *given)  # a kernel would copy
            else:
                results = tk.call(work.on(given), *given)
            values.update(zip(gives, results, strict=True))
            values = {x: values[x] for later in self.stages[number + 1 :] for x in later.takes if x in values}
        return results


def _alone(tk: Toolkit, node: Node, *args: Array) -> Arrays:
    if node.op == "call":
        return tk.call(node.attribute.operation, *args)
    a, b = args  # ``matmul`` would take the members one by one
    return (tk.xp.tensordot(a, b, axes=1) if b.ndim == 2 else tk.xp.tensordot(b.mT, a.mT, axes=1).mT,)


def _values(node: Node) -> tuple[Node, ...]:
    return node.outputs or (node,)


def _multiplications(node: Node) -> int:
    """Roughly, for the nodes that cost more than a pass over their entries."""
    if node.op == "call":
        return node.args[0].entries * (min(node.args[0].lengths[-2:]) + 16)
    return node.entries * node.args[0].lengths[-1] if node.op == "matmul" else 0


def _needed_for(graph: Block, wanted: Iterable[Node], known: set[Node]) -> tuple[list[Node], tuple[Node, ...]]:
    """The nodes that compute these values, and the known values that they start from."""
    live, nodes = dict.fromkeys(wanted), []
    for node in reversed(graph.nodes):
        if any(x in live and x not in known for x in _values(node)):
            live.update(dict.fromkeys(node.args))
            nodes.append(node)
    return nodes[::-1], tuple(x for x in live if x in known)


def _as_step(nodes: list[Node], takes: tuple[Node, ...], gives: tuple[Node, ...], is_narrow: bool) -> Step:
    new = {x: Node("input", (), x.shape, x.kind) for x in takes}
    parameters, copies = (*new.values(),) or (Node("input", kind="flag"),), []
    for node in nodes:
        outputs = tuple(Node("output", (), x.shape, x.kind) for x in node.outputs)
        copies.append(Node(node.op, tuple(new[x] for x in node.args), node.shape, node.kind, node.attribute, outputs))
        new.update(zip(_values(node), _values(copies[-1]), strict=True))
    return Step(Block(parameters, copies, tuple(new[x] for x in gives)), is_narrow)


def cut(step: Step, shared: tuple[int, ...], stands_alone: Callable[[Node, Node], bool]) -> Stages | None:
    """The first stage has the calls and products of ``shared`` operands, and the last gives the results.

    A call or a product with one shared matrix is a stage too, if ``stands_alone(node, matrix)``. It then rounds in
    another way, so it must not lead to a matrix that is judged. Each stage computes the cheap values that it needs.
    """
    graph, common = step.graph, {step.graph.parameters[number] for number in shared}
    hoisted, apart = [], []
    judged = set(_needed_for(graph, (x.args[0] for x in step.calls), set())[0])
    for node in graph.nodes:
        if common.issuperset(node.args):
            common.update(_values(node))
            hoisted += [node] if _multiplications(node) else []
        elif _multiplications(node) and node not in judged:
            matrices = (x for x in node.args[: 1 if node.op == "call" else 2] if x in common and len(x.shape) == 2)
            apart += [node for x in matrices if stands_alone(node, x)]
    if not hoisted and not apart:
        return None

    first = [*(x for node in hoisted for x in _values(node)), *(x for node in apart for x in node.args if x in common)]
    known, parts = set(graph.parameters), list[Node | tuple[frozenset[Node], list[Node]]]()
    for wanted, call in (first, None), *((node.args, node) for node in apart), (graph.results, None):
        costly = (x for node in _needed_for(graph, wanted, known)[0] if _multiplications(node) for x in _values(node))
        found = [x for x in dict.fromkeys((*wanted, *costly)) if x not in known]
        parts += [(frozenset(known), found), *([call] if call else [])]
        known.update(found, _values(call) if call else ())

    stages, used = list[Stage](), set[Node]()
    for part in reversed(parts):
        if isinstance(part, Node):
            stages.append(Stage(part, part.args, _values(part)))
        elif gives := tuple(x for x in part[1] if x in used) if stages else graph.results:
            nodes, takes = _needed_for(graph, gives, set(part[0]))
            stages.append(Stage(_as_step(nodes, takes, gives, step.is_narrow), takes, gives))
        used.update(stages[-1].takes)
    return Stages(graph, stages[::-1], sum(map(_multiplications, hoisted + apart)))
