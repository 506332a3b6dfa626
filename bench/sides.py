"""`solve` between the headline shapes: any order, a few matrices, partly shared batches, and every kind."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

import xinv
from bench.timing import Call, Row, close_to, race
from xinv.testing import gallery

_ENTRIES = 1 << 20


def _sides(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    return gallery.random(shape[-2:], batch=shape[:-2], dtype=dtype)


def _matrices(n: int, batch: tuple[int, ...], dtype: str) -> np.ndarray:
    return gallery.with_condition(n, 9.0, batch=batch, dtype=dtype)


def _row(case: str, ours: Call, peers: dict[str, Call], as_columns: bool = False) -> Row:
    expected = np.asarray(next(iter(peers.values()))())
    check = close_to(expected, 1000 * float(np.finfo(expected.dtype).eps))
    checks = dict.fromkeys(peers, check) | {"xinv": (lambda x: check(x[..., 0].mT)) if as_columns else check}
    return Row(case, race({"xinv": ours, **peers}, checks), 1.0)


def _peers(a: np.ndarray, b: np.ndarray) -> dict[str, Call]:
    tensors = torch.from_numpy(a), torch.from_numpy(b)
    return {"NumPy": partial(np.linalg.solve, a, b), "PyTorch": partial(torch.linalg.solve, *tensors)}


def _by_cholesky(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return torch.cholesky_solve(b, torch.linalg.cholesky(a))


def shapes(dtypes: Sequence[str] = ("float64", "float32", "complex128")) -> Iterator[Row]:
    """`solve` with a million entries of right sides, which the peers get as columns"""
    for dtype, n in product(dtypes, (2, 6, 16, 40, 150)):
        for count in (1, 7, 300):
            a, k = _matrices(n, (count,), dtype), _ENTRIES // (count * n)
            b, case = _sides((count, n, k), dtype), f"{dtype}, {count} of order {n}, {k:,}"
            yield _row(f"{case} columns each", partial(xinv.solve, a, b), _peers(a, b))
            vectors = np.ascontiguousarray(b.mT)[..., None]
            peers = _peers(a, vectors[..., 0].mT)
            yield _row(f"{case} vectors each", partial(xinv.solve, a[:, None], vectors), peers, as_columns=True)


def kinds(dtypes: Sequence[str] = ("float64", "float32")) -> Iterator[Row]:
    """`solve` with one definite or triangular matrix and a million entries of right sides"""
    for dtype, n in product(dtypes, (3, 16, 64, 500)):
        root, b = _matrices(n, (), dtype), _sides((n, _ENTRIES // n), dtype)
        lower = np.linalg.cholesky(a := root @ root.T)
        by_kind: dict[Any, Any] = {
            "pos": (a, _by_cholesky),
            "lower triangular": (lower, partial(torch.linalg.solve_triangular, upper=False)),
        }
        for kind, (matrix, solver) in by_kind.items():
            peers: dict[str, Call] = {"PyTorch": partial(solver, torch.from_numpy(matrix), torch.from_numpy(b))}
            yield _row(f"{dtype}, n = {n}, {kind}", partial(xinv.solve, matrix, b, assume_a=kind), peers)
