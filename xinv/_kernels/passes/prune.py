"""Drops the instructions that no result depends on."""

from __future__ import annotations

from collections import defaultdict

from xinv._kernels.ir.loops import Instruction, Program, Region


def prune(program: Program) -> Program:
    needs: dict[Instruction | Region, list[Instruction | Region]] = defaultdict(list)

    def survey(body: list[Instruction], parent: Instruction | None) -> None:
        for x in body:
            read, written = x.accesses()
            needs[x] += [*(arg for arg in x.args if isinstance(arg, Instruction)), *read, *([parent] if parent else [])]
            for dependent in [parent] if x.op == "continue_if" and parent else written:
                needs[dependent].append(x)
            survey(x.body or [], x)

    def kept(body: list[Instruction]) -> list[Instruction]:
        body = [x for x in body if x in live]
        for x in body:
            x.body = x.body and kept(x.body)
        return body

    survey(program.body, None)
    live: set[Instruction | Region] = set()
    pending: list[Instruction | Region] = list(program.ports)
    while pending:
        if (item := pending.pop()) not in live:
            live.add(item)
            pending += needs[item]
    return program._replace(body=kept(program.body))
