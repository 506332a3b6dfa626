"""A structure in words and in a picture."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from xinv.sparse import _graphs
from xinv.sparse._pattern import Pattern
from xinv.sparse._structure import Structure

_SHOWN = 8


def _listed(items: Sequence[Any]) -> str:
    return ", ".join(map(str, items[:_SHOWN])) + (f", ... ({len(items)} in all)" if len(items) > _SHOWN else "")


def fault(pattern: Pattern, row_of: np.ndarray) -> str:
    """Names the rows, and the columns, that cannot all be matched."""
    n, rows, columns = pattern.n, pattern.rows, pattern.columns
    matched = np.flatnonzero(row_of >= 0)
    column_of = np.full(n, -1)
    column_of[row_of[matched]] = matched
    clauses = []
    for name, other, crowded in (
        ("rows", "column", _graphs.crowded_rows(n, rows, columns, row_of)),
        ("columns", "row", _graphs.crowded_rows(n, columns, rows, column_of)),
    ):
        room = len(crowded) - (n - len(matched))
        where = f"have nonzeros in only {room} {other}{'s' * (room > 1)}" if room else "are empty"
        clauses.append(f"{name} [{_listed(crowded.tolist())}] {where}")
    return f"is structurally singular, with structural rank {len(matched)} of {n}: {', and '.join(clauses)}"


def summary(structure: Structure, strategy: str, by_blocks: bool, fault: str) -> str:
    pattern = structure.pattern
    lines = [f"Plan for order {pattern.n} with {pattern.size} nonzeros (strategy {strategy!r})"]
    if fault:
        lines.append(f"the pattern {fault}")
    elif structure.is_dense:
        lines.append("one block: no structure that pays, so the dense method is used")
    else:
        counts = sorted(Counter(structure.sizes.tolist()).items(), reverse=True)
        depth = int(structure.levels.max()) + 1
        lines.append(
            f"{len(structure.sizes)} blocks: {_listed([f'{count} of order {size}' for size, count in counts])}"
        )
        lines.append("form: " + ("block diagonal" if depth == 1 else f"block triangular, {depth} levels"))
        lines.append(f"border on both sides: {structure.border or 'none'}")
        lines.append(f"estimated work: {structure.work / float(pattern.n) ** 3:.2%} of a dense inverse")
        if not by_blocks:
            lines.append("at this order the dense kernel is faster all the same, and is used")
    return "\n  ".join(lines)


def plot(pattern: Pattern, row_perm: np.ndarray, col_perm: np.ndarray, block_sizes: Sequence[int]) -> Any:
    try:
        import matplotlib.pyplot as plt
        from matplotlib.collections import PolyCollection
    except ImportError as error:
        raise ImportError("Plan.plot needs Matplotlib: install matplotlib, or this package's 'plot' extra") from error

    n = max(pattern.n, 1)
    figure, axes = plt.subplots(1, 2, figsize=(10, 5.2), layout="constrained")
    permuted = np.argsort(row_perm)[pattern.rows], np.argsort(col_perm)[pattern.columns]
    views = {"As given": (pattern.rows, pattern.columns), f"Permuted: {len(block_sizes)} blocks": permuted}
    for ax, (title, (rows, columns)) in zip(axes, views.items(), strict=True):
        ax.plot(columns, rows, "s", color="0.15", markersize=max(240 / n, 0.6), markeredgewidth=0)
        ax.set(title=title, xlim=(-0.5, n - 0.5), ylim=(n - 0.5, -0.5), aspect="equal")
    edges = np.concatenate([[0], np.cumsum(block_sizes)]) - 0.5
    low, high = edges[:-1], edges[1:]
    corners = np.stack([low, low, high, low, high, high, low, high], axis=-1).reshape(-1, 4, 2)
    axes[1].add_collection(PolyCollection(corners, facecolors="none", edgecolors="tab:red", linewidths=1, zorder=3))
    return figure
