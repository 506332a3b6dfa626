"""Keeps PyTorch's matrix products at the full precision of their dtype, whatever the caller has switched on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from xinv._contract import Array


@contextmanager
def _without_tf32(x: Array) -> Iterator[None]:
    settings = torch.backends.cuda.matmul if x.is_cuda else torch.backends.mkldnn.matmul
    before = getattr(settings, "fp32_precision", "ieee")
    reduced = before not in ("ieee", "none")
    if reduced:
        settings.fp32_precision = "ieee"
    try:
        yield
    finally:
        if reduced:
            settings.fp32_precision = before


@contextmanager
def full_precision(x: Array) -> Iterator[None]:
    with _without_tf32(x):
        if torch.amp.is_autocast_available(x.device.type) and torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                yield
        else:
            yield
