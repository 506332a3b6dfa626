"""Both forms of a program as text. That of a graph says all that it computes, and is what its digest is of."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from xinv._kernels.ir.graph import Block, Node, Pick
from xinv._kernels.ir.loops import Access, Instruction, Program, Region, Slab
from xinv._kernels.ir.sizes import Sizes


def _type(kind: str, shape: Sizes) -> str:
    return f"{'complex' if kind == 'value' else kind}[{', '.join(map(str, shape))}]"


def _pick(pick: Pick) -> str:
    start = "?" if pick.start is None else str(pick.start)
    if pick.axis is None:
        return start
    return f"i{pick.axis}" if pick[1:] == (0, 1) else f"{start} {'+' if pick.step > 0 else '-'} i{pick.axis}"


def graph_text(graph: Block) -> str:
    names: dict[Node, str] = {}

    def defined(nodes: Iterable[Node]) -> str:
        return ", ".join(f"{names.setdefault(x, f'%{len(names)}')}: {_type(x.kind, x.shape)}" for x in nodes)

    def lines(block: Block, indent: str) -> Iterator[str]:
        if block.parameters:
            yield f"{indent}given {defined(block.parameters)}"
        if shared := [names[x] for x in block.parameters if x.op == "shared"]:
            yield f"{indent}shared {' '.join(shared)}"
        for node in block.nodes:
            detail = "" if node.attribute is None else f" {node.attribute!r}"
            if node.op in ("view", "reduce"):
                detail = f" [{', '.join(map(_pick if node.op == 'view' else str, node.attribute))}]"
            words = [defined(node.outputs or [node]), "=", node.op, *(names[x] for x in node.args)]
            yield indent + " ".join(words) + detail
            if node.body:
                yield from lines(node.body, indent + "  ")
        yield f"{indent}yield {' '.join(names[x] for x in block.results)}"

    return "\n".join(lines(graph, ""))


def loops_text(program: Program) -> str:
    values: dict[Instruction, str] = {}
    regions = {region: f"port{region.port}" for region in program.ports}

    def text(x: Any) -> str:
        if isinstance(x, Instruction):
            return values.setdefault(x, f"%{len(values)}")
        if isinstance(x, Region):
            return regions.setdefault(x, f"r{len(regions)}")
        if isinstance(x, Access | Slab):
            return text(x.region) + ".imag" * (isinstance(x, Access) and x.part)
        return " ".join(map(text, x)) if isinstance(x, tuple | list) else f"({x})" if " " in str(x) else str(x)

    def lines(body: list[Instruction], indent: str) -> Iterator[str]:
        for x in body:
            if x.op == "for":
                step = " by vectors" if x.attribute.across_lanes else f" by {x.attribute.step}" * (x.attribute.step > 1)
                yield f"{indent}for {text(x)} < {text(x.args)}{step}:"
            elif x.op == "if":
                yield f"{indent}if {text(x.args)}:{' (rare)' * x.attribute}"
            else:
                words = [x.op, *(text(part) for part in (x.attribute, x.args) if part not in (None, ()))]
                yield indent + ("" if x.type == "none" else f"{text(x)} = ") + " ".join(words)
            yield from lines(x.body or [], indent + "  ")

    code = list(lines(program.body, ""))
    return "\n".join([*(f"{name}: {_type(x.kind, x.shape)}" for x, name in regions.items()), *code])
