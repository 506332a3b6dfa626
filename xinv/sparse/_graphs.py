"""Graph algorithms on patterns. All take close to linear time, and none recurses."""

from __future__ import annotations

from typing import Any

import numpy as np

from xinv._kernels.cpu.runtime.kernel import address_of
from xinv._kernels.cpu.tuned import matching
from xinv.sparse._native import functions, has_kernels
from xinv.sparse._products import stable_order, starts_of
from xinv.sparse._scipy import csgraph, sparse


def graph(size: int, tails: np.ndarray, heads: np.ndarray) -> Any:
    """Without repeated edges. The weights have the dtype that ``csgraph`` would otherwise convert them to."""
    weights, heads = np.ones(len(tails)), heads.astype(np.int32)
    if (tails[1:] < tails[:-1]).any():
        return sparse.csr_array((weights, (tails.astype(np.int32), heads)), shape=(size, size))
    result = sparse.csr_array((weights, heads, starts_of(tails, size).astype(np.int32)), shape=(size, size))
    result.sum_duplicates()
    return result


def components(size: int, tails: np.ndarray, heads: np.ndarray, connection: str = "weak") -> np.ndarray:
    return csgraph.connected_components(graph(size, tails, heads), connection=connection)[1].astype(np.intp)


def match(n: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each column its row in a maximum matching, or -1. A diagonal without zeros is the matching."""
    if np.count_nonzero(rows == columns) == n:
        return np.arange(n)
    # SciPy's own matching does not finish on a grid with shuffled rows.
    if not has_kernels():
        return _match_by_flow(n, rows, columns)
    (search,) = functions(matching.matching_module, (("match", None, 4),))
    arrays = [np.asarray(x, np.int64) for x in (starts_of(rows, n), columns[stable_order(rows, n)])]
    words = np.full(matching.WORDS_PER_ROW * n, -1, np.int64)
    search(n, *map(address_of, (*arrays, words)))
    return words[:n].astype(np.intp)


def _match_by_flow(n: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    source, sink, each = 2 * n, 2 * n + 1, np.arange(n)
    tails, heads = [rows, n + each, np.full(n, source)], [n + columns, np.full(n, sink), each]
    network = graph(2 * n + 2, np.concatenate(tails), np.concatenate(heads)).astype(np.int32)
    flow, row_of = csgraph.maximum_flow(network, source, sink, method="dinic").flow.tocoo(), np.full(n, -1)
    used = (flow.data > 0) & (flow.row < n)
    row_of[flow.col[used] - n] = flow.row[used]
    return row_of


def crowded_rows(n: int, rows: np.ndarray, columns: np.ndarray, row_of: np.ndarray) -> np.ndarray:
    """The rows that together have too few columns: those that an alternating path reaches from an
    unmatched one."""
    unmatched, usable = np.setdiff1d(np.arange(n), row_of), row_of[columns] >= 0
    tails = np.concatenate([rows[usable], np.full(len(unmatched), n)])
    heads = np.concatenate([row_of[columns[usable]], unmatched])
    return np.sort(csgraph.breadth_first_order(graph(n + 1, tails, heads), n, return_predecessors=False)[1:])


def levels(size: int, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """The length of the longest path from each vertex of an acyclic graph.

    That is a shortest path if each edge counts -1. As in Johnson's method, a height for each vertex changes all
    paths between two of them alike; and heights that fall along every edge leave the quick case of positive weights.
    """
    if not len(tails):
        return np.zeros(size, np.intp)
    heights = np.arange(size) if (tails > heads).all() else components(size, tails, heads, "strong")
    heights = np.append(2.0 * heights, -2.0)
    ends = np.flatnonzero(np.bincount(tails, minlength=size) == 0)
    upward = graph(size + 1, np.append(heads, np.full(len(ends), size)), np.append(tails, ends))
    upward.data = heights[upward.indices] - np.repeat(heights, np.diff(upward.indptr)) - 1
    return (heights + 1 - csgraph.shortest_path(upward, indices=size))[:size].astype(np.intp)


def articulation_points(size: int, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """A mask of the vertices whose removal splits their component, by Hopcroft and Tarjan's search."""
    adjacency = graph(size, np.concatenate([tails, heads]), np.concatenate([heads, tails]))
    neighbours, starts = adjacency.indices.tolist(), adjacency.indptr.tolist()
    cursor, depth, low, pieces = starts[:-1], [0] * size, [0] * size, [1] * size
    for root in np.flatnonzero(np.diff(adjacency.indptr)).tolist():
        if depth[root]:
            continue
        depth[root], low[root], pieces[root], path = 1, 1, 0, [root]
        while path:
            vertex = path[-1]
            if cursor[vertex] < starts[vertex + 1]:
                other = neighbours[cursor[vertex]]
                cursor[vertex] += 1
                if not depth[other]:
                    path.append(other)
                    depth[other] = low[other] = len(path)
                elif depth[other] < low[vertex]:
                    low[vertex] = depth[other]
            elif path.pop() != root:
                parent = path[-1]
                low[parent] = min(low[parent], low[vertex])
                pieces[parent] += low[vertex] >= depth[parent]
    return np.array(pieces) > 1


def is_wide(n: int, rows: np.ndarray, columns: np.ndarray, width: int) -> bool:
    """Whether a breadth-first search from the first row finds more than so many rows in a step, on average."""
    found, before = csgraph.breadth_first_order(graph(2 * n, rows, n + columns), 0, directed=False)
    # Each row is found once as a row and once as a column.
    vertex, steps = found[-1], len(found) // (2 * width)
    while vertex > 0 and steps:
        vertex, steps = before[vertex], steps - 1
    return bool(vertex == 0)


def sign(permutation: np.ndarray) -> int:
    size = len(permutation)
    cycles = components(size, np.arange(size), permutation).max() + 1
    return -1 if (size - cycles) % 2 else 1
