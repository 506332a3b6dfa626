"""One matrix, or a few, against the library's own function."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import xinv
from bench.timing import Row, close_to, race, readable

_ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 33, 48, 64)
# The function, and the shape of the right side for an order.
_CALLS: dict[str, tuple[str, Callable[[int], tuple[int, ...]] | None]] = {
    "`inv`": ("inv", None),
    "`solve`, a vector": ("solve", lambda n: (n,)),
    "`solve`, n columns": ("solve", lambda n: (n, n)),
    "`det`": ("det", None),
    "`slogdet`": ("slogdet", None),
}
_VARIANTS: dict[str, Callable[[np.ndarray], Any]] = {
    "transposed": lambda a: a.T,
    "a block of a larger matrix": lambda a: np.pad(a, 1)[1:-1, 1:-1],
    "integers": lambda a: (8 * a).astype(int),
    "complex128": lambda a: a + 1j * a.T,
    "a list": np.ndarray.tolist,
    "a batch of 3": lambda a: np.stack([a] * 3),
    "a batch of 30": lambda a: np.stack([a] * 30),
}


def _operands(n: int, dtype: str, side: Callable[[int], tuple[int, ...]] | None) -> list[np.ndarray]:
    rng = np.random.default_rng(n)
    a = rng.standard_normal((n, n)) / n**0.5 + 2 * np.eye(n)
    return [x.astype(dtype) for x in (a, *([rng.standard_normal(side(n))] if side else []))]


def _row(case: str, name: str, operands: list[Any], peer: str = "NumPy", linalg: Any = np.linalg) -> Row:
    calls = {"xinv": partial(getattr(xinv, name), *operands), peer: partial(getattr(linalg, name), *operands)}
    expected = readable(calls[peer]())
    check = close_to(expected, 1000 * float(np.finfo(expected.dtype).eps))
    for _ in range(32):  # the first calls of a shape take the ordinary route
        calls["xinv"]()
    return Row(case, race(calls, check, loops=200), 1.0)


def single(orders: tuple[int, ...] = _ORDERS) -> Iterator[Row]:
    """One NumPy matrix"""
    for (label, (name, side)), dtype, n in product(_CALLS.items(), ("float64", "float32"), orders):
        yield _row(f"{label}, {dtype}, n = {n}", name, _operands(n, dtype, side))


def variants() -> Iterator[Row]:
    """Other short calls, at order 3"""
    import torch

    for label, (name, side) in _CALLS.items():
        a, *b = _operands(3, "float64", side)
        for variant, changed in _VARIANTS.items():
            yield _row(f"{label}, {variant}", name, [changed(a), *b])
        yield _row(f"{label}, a tensor", name, [*map(torch.tensor, (a, *b))], "PyTorch", torch.linalg)
    yield _row("`cholesky`", "cholesky", [a @ a.T])
