"""Puts the nodes of a graph in an order that keeps few values alive at once.

Array code makes whole passes over a matrix, and in that order every pass would spill every entry.
"""

from __future__ import annotations

from collections.abc import Sequence

from xinv._kernels.graph import CONTROL_OPS, Node, Scalar

_ORDERED_OPS = CONTROL_OPS | {"variable", "assign", "read"}


def _inputs_of(node: Node) -> list[Node]:
    return [x for x in node.args if isinstance(x, Node)]


def _live_nodes(nodes: list[Node], results: Sequence[Scalar]) -> list[Node]:
    assignments: dict[Node, list[Node]] = {}
    for node in nodes:
        if node.op == "assign":
            assignments.setdefault(node.args[0], []).append(node)
    pending = [x for x in results if isinstance(x, Node)] + [x for x in nodes if x.op in CONTROL_OPS]
    live: set[Node] = set()
    while pending:
        if (node := pending.pop()) not in live:
            live.add(node)
            pending += _inputs_of(node) + assignments.get(node, [])
    return [node for node in nodes if node in live]


def schedule(nodes: list[Node], results: Sequence[Scalar]) -> list[Node]:
    """The nodes that the results need. None crosses the edge of a block."""
    nodes = _live_nodes(nodes, results)
    order: list[Node] = []
    run: list[Node] = []
    for node in nodes:
        if node.op in CONTROL_OPS:
            order += [*_schedule_run(run), node]
            run = []
        else:
            run.append(node)
    return order + _schedule_run(run)


def _schedule_run(run: list[Node]) -> list[Node]:
    """Compute a value only when it is needed, or as soon as that frees one of its arguments."""
    inside = set(run)
    needs = {node: [x for x in dict.fromkeys(_inputs_of(node)) if x in inside] for node in run}
    users: dict[Node, list[Node]] = {node: [] for node in run}
    for node in run:
        for x in needs[node]:
            users[x].append(node)
    unserved = {node: len(users[node]) for node in run}
    placed: dict[Node, None] = {}

    def frees_an_argument(node: Node) -> bool:
        ready = node not in placed and node.op not in _ORDERED_OPS and all(x in placed for x in needs[node])
        return ready and any(unserved[x] == 1 for x in needs[node])

    for root in run:
        stack = [root] if root.op in _ORDERED_OPS or not users[root] else []
        while stack:
            node = stack[-1]
            if ahead := next((x for x in needs[node] if x not in placed), None):
                stack.append(ahead)
            elif stack.pop() not in placed:
                placed[node] = None
                for x in needs[node]:
                    unserved[x] -= 1
                last_users = [user for x in needs[node] if unserved[x] == 1 for user in users[x]]
                stack += filter(frees_an_argument, users[node] + last_users)
    return list(placed)
