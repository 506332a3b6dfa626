"""Mayoh's technique: split at the articulation points of the row graph or the column graph, and repeat."""

from __future__ import annotations

import numpy as np

from xinv.sparse import _graphs
from xinv.sparse._pattern import Pattern

# A chain gives up only its ends in each round, so going on to the last would take quadratic time.
_ROUNDS_OF_WORK = 16
_SMALL_WORK = 100_000


def split(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The block of each row and of each column. All blocks take each round together."""
    n, rows, columns = pattern.n, pattern.rows, pattern.columns
    row_block, column_block = np.zeros(n, np.intp), np.zeros(n, np.intp)
    budget = _ROUNDS_OF_WORK * (pattern.size + n) + _SMALL_WORK
    active = np.ones(1, bool)
    while active.any() and budget > 0:
        budget -= len(rows) + n
        inside = (row_block[rows] == column_block[columns]) & active[row_block[rows]]
        rows, columns = rows[inside], columns[inside]
        by_columns = _split_once(n, rows, columns, row_block, column_block)
        by_rows = _split_once(n, columns, rows, column_block, row_block)[::-1]
        # Inverting a block costs its order cubed, which is the sum over its rows of the order squared.
        whole, first, second = (
            np.bincount(row_block, np.bincount(labels)[labels] ** 2.0)
            for labels in (row_block, by_columns[0], by_rows[0])
        )
        improved = active & (np.minimum(first, second) < whole)
        labels = [
            np.where(improved[old], np.where((first <= second)[old], 2 * one, 2 * other + 1), -1 - old)
            for old, one, other in zip((row_block, column_block), by_columns, by_rows, strict=True)
        ]
        names, row_block = np.unique(labels[0], return_inverse=True)
        column_block = np.searchsorted(names, labels[1])
        active = (names >= 0) & (np.bincount(row_block) > 1)
    return row_block, column_block


def _split_once(
    n: int, rows: np.ndarray, columns: np.ndarray, row_block: np.ndarray, column_block: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New labels from the column graph. That graph is never built: one dense row would make it quadratic."""
    joins_columns = np.bincount(rows, minlength=n)[rows] > 1
    attached = _graphs.articulation_points(2 * n, rows[joins_columns], n + columns[joins_columns])[n:]
    kept = ~attached[columns]
    piece = _graphs.components(2 * n, rows[kept], n + columns[kept])
    # The pattern is structurally regular, so a piece that is not square needs the border, and joins the corner.
    square = np.bincount(piece[:n], minlength=2 * n) == np.bincount(piece[n:], minlength=2 * n)
    labels = np.where(square[piece], piece, 2 * n + np.concatenate([row_block, column_block]))
    return labels[:n], labels[n:]
