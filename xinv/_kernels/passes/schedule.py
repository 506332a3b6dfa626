"""Puts unrolled instructions in an order that keeps few values alive at once.

Array code makes whole passes over a matrix, and in that order every pass would spill every entry.
"""

from __future__ import annotations

from collections import defaultdict

from xinv._kernels.ir.loops import Instruction, Program, Region

_FIXED = ("for", "if", "continue_if", "move", "read", "write", "call", "routine")


def schedule(program: Program) -> Program:
    return program._replace(body=_schedule_block(program.body))


def _schedule_block(body: list[Instruction]) -> list[Instruction]:
    order: list[Instruction] = []
    run: list[Instruction] = []
    for x in body:
        if x.op in _FIXED:
            x.body = x.body and _schedule_block(x.body)
            order += [*_schedule_run(run), x]
            run = []
        else:
            run.append(x)
    return order + _schedule_run(run)


def _index(x: Instruction) -> tuple[object, ...]:
    return x.attribute.part, *x.args[x.op == "store" :]


def _may_overlap(one: Instruction, other: Instruction) -> bool:
    return all(a == b or Instruction in (type(a), type(b)) for a, b in zip(_index(one), _index(other), strict=True))


def _needs(run: list[Instruction]) -> dict[Instruction, list[Instruction]]:
    """What has to come before each instruction: its arguments, and earlier accesses to the same memory."""
    needs: dict[Instruction, list[Instruction]] = {}
    accesses: dict[tuple[Region, str], list[Instruction]] = defaultdict(list)
    for x in run:
        earlier = [arg for arg in x.args if isinstance(arg, Instruction) and arg in needs]
        if x.op in ("load", "store"):
            region = x.attribute.region
            # Stores keep their order among themselves, because each is a root.
            earlier += [y for y in accesses[region, "store" if x.op == "load" else "load"] if _may_overlap(x, y)]
            accesses[region, x.op].append(x)
        needs[x] = list(dict.fromkeys(earlier))
    return needs


def _schedule_run(run: list[Instruction]) -> list[Instruction]:
    """Compute a value only when it is needed, or as soon as that frees one of its arguments."""
    needs = _needs(run)
    users: dict[Instruction, list[Instruction]] = {x: [] for x in run}
    for x in run:
        for arg in needs[x]:
            users[arg].append(x)
    unserved = {x: len(users[x]) for x in run}
    placed: dict[Instruction, None] = {}

    def frees_an_argument(x: Instruction) -> bool:
        ready = x not in placed and x.type != "none" and all(arg in placed for arg in needs[x])
        return ready and any(unserved[arg] == 1 for arg in needs[x])

    for root in run:
        stack = [root] if root.type == "none" or not users[root] else []
        while stack:
            x = stack[-1]
            if ahead := next((arg for arg in needs[x] if arg not in placed), None):
                stack.append(ahead)
            elif stack.pop() not in placed:
                placed[x] = None
                for arg in needs[x]:
                    unserved[arg] -= 1
                last_users = [user for arg in needs[x] if unserved[arg] == 1 for user in users[arg]]
                stack += filter(frees_an_argument, users[x] + last_users)
    return list(placed)
