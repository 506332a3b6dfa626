"""Merges equal nodes, fuses products into sums, and drops what no result needs.

Fusing is the one liberty that a kernel takes with IEEE arithmetic. It is decided here, from the text of the
method alone, so that every layout rounds alike.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from xinv._kernels.ir.graph import ZERO, Block, Node, Pick


def simplify(graph: Block, fuses: bool = True) -> Block:
    """A graph that is still to be replayed or differentiated keeps its products apart."""
    return _needed(_rewrite(graph, {}, {}, fuses), set())


def _rewrite(block: Block, renamed: dict[Node, Node], known: dict[Any, Node], fuses: bool) -> Block:
    nodes = []
    for old in block.nodes:
        args = tuple([renamed.get(x, x) for x in old.args])
        node = Node(old.op, args, old.shape, old.kind, old.attribute, old.outputs, old.body)
        node = _fused(node) if fuses else node
        if node.op == "reduce" and node.attribute.op == "dot" and node.attribute.length == 1:
            *new, node = _single_term(node)
            nodes += new
        if node.body:
            # A rare branch computes its values again, so that the common path need not keep them.
            is_rare = node.op == "when" and node.attribute
            node.body = _rewrite(node.body, renamed, {} if is_rare else dict(known), fuses)
        is_unique = node.outputs and (fuses or node.op != "call")
        key = node if is_unique else (node.op, node.args, node.shape, node.kind, _exactly(node))
        renamed[old] = known.setdefault(key, node)
        renamed.update(zip(old.outputs, renamed[old].outputs, strict=True))
        if renamed[old] is node:
            nodes.append(node)
    return Block(block.parameters, nodes, tuple(renamed.get(x, x) for x in block.results))


def _exactly(node: Node) -> Any:
    """Zeros of either sign, and the structural one, compare equal."""
    return repr(node.attribute) if node.op == "constant" else node.attribute


def _fused(node: Node) -> Node:
    match node.op, node.args:
        case "add", (rest, Node(op="mul") as term) | (Node(op="mul") as term, rest):
            return replace(node, op="fma", args=(*term.args, rest))
        case "sub", (rest, Node(op="mul") as term):
            return replace(node, op="fnma", args=(*term.args, rest))
        case "reduce", (Node(op="mul") as term,) if node.attribute.op == "add":
            return replace(node, args=term.args, attribute=node.attribute._replace(op="dot"))
    return node


def _single_term(dot: Node) -> tuple[Node, ...]:
    """An outer product needs no loop of its own, and so no memory."""
    zero, axis = Node("constant", attribute=ZERO), dot.attribute.axis
    term = Node("fma", (*dot.args, zero), dot.whole_shape, dot.kind)
    picks = tuple(Pick(None if own == axis else own - (own > axis), 0) for own in range(len(term.shape)))
    return zero, term, Node("view", (term,), dot.shape, dot.kind, picks)


def _needed(block: Block, live: set[Node]) -> Block:
    live.update(block.results)
    nodes = []
    for node in reversed(block.nodes):
        if node in live or live.intersection(node.outputs):
            live.update(node.args)
            node.body = node.body and _needed(node.body, live)
            nodes.append(node)
    return Block(block.parameters, nodes[::-1], block.results)
