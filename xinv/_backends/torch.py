"""PyTorch: CPU tensors share their memory with the kernels, and autograd uses the closed forms."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from array_api_compat import torch as xp
from torch.autograd import forward_ad

from xinv._backends.base import Backend, Engine, Job
from xinv._backends.numpy import NUMPY
from xinv._contract import Array, Arrays, Toolkit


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
def _full_precision(x: Array) -> Iterator[None]:
    with _without_tf32(x):
        if torch.amp.is_autocast_available(x.device.type) and torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                yield
        else:
            yield


def _is_wrapped(x: Array) -> bool:
    """Whether a ``torch.func`` transform holds the tensor."""
    return bool(torch._C._functorch.is_functorch_wrapped_tensor(x))


def _is_recorded() -> bool:
    """Whether ``make_fx`` or ``jit.trace`` is watching. They would take a kernel's result for a constant."""
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return bool(torch.jit.is_tracing() or (proxies and proxies.get_proxy_mode()))


class _Toolkit(Toolkit):
    def known_empty(self, mask: Array) -> bool:
        return BACKEND.is_readable_now(mask) and not mask.any()

    def normal_exponent(self, x: Array) -> Array:
        return (torch.frexp(x).exponent - 1).to(x.dtype)

    def power(self, exponent: Array) -> Array:
        if torch.jit.is_tracing():  # it cannot record a view as another dtype
            return torch.exp2(exponent)
        limits = self.limits(exponent)
        bits = exponent.to(torch.int32 if exponent.dtype == torch.float32 else torch.int64)
        return ((bits + limits.max_exponent) << limits.digits).view(exponent.dtype)

    def matmul(self, a: Array, b: Array) -> Array:
        with _full_precision(a):
            return xp.matmul(a, b)

    def library_solve(self, a: Array, b: Array) -> Array:
        # With a batch axis in front, b cannot be mistaken for a batch of vectors.
        return torch.linalg.solve_ex(a[None], b[None]).result[0]

    def constant(self, x: Array) -> Array:
        return x.detach()


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(job: Job, *operands: Array) -> Arrays:
        return BACKEND.compute_plainly(job, operands)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], results: Arrays) -> None:
        ctx.job, *operands = inputs
        ctx.save_for_backward(*operands, *results)
        ctx.save_for_forward(*operands, *results)
        ctx.mark_non_differentiable(*(x for x in results if not _is_inexact(x)))

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Array) -> Arrays:
        # PyTorch turns forward mode off here, at every level, and an outer derivative would come out as zero.
        with forward_ad._set_fwd_grad_enabled(True):
            return _tangents(ctx.job, tuple(forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors), changes)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Arrays:
        saved = ctx.saved_tensors
        operands, results = saved[: -len(cotangents)], saved[-len(cotangents) :]
        inexact = [i for i, x in enumerate(results) if _is_inexact(x)]

        def linear(*changes: Array) -> Arrays:
            tangents = _tangents(ctx.job, saved, changes)
            return tuple(tangents[i] for i in inexact)

        with _full_precision(operands[0]):
            _, transposed = torch.func.vjp(linear, *map(torch.zeros_like, operands))
            return None, *transposed(tuple(cotangents[i] for i in inexact))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], job: Job, *operands: Array) -> tuple[Arrays, int]:
        pairs = zip(operands, axes[1:], strict=True)
        moved = tuple(x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0) for x, axis in pairs)
        return BACKEND.compute(job, moved), 0


def _is_inexact(x: Array) -> bool:
    return bool(x.is_floating_point() or x.is_complex())


def _tangents(job: Job, saved: Arrays, changes: Arrays) -> Arrays:
    operands, results = saved[: len(changes)], saved[len(changes) :]
    tangents = job.signature.operation.differentiate(BACKEND.toolkit(job.dispatch), operands, results, changes)
    return tuple(
        torch.zeros_like(x) if t is None and _is_inexact(x) else t for t, x in zip(tangents, results, strict=True)
    )


class _Torch(Backend):
    toolkit_class = _Toolkit

    def dtype(self, name: str) -> Any:
        return getattr(torch, name)

    def default_dtype(self, kind: str, like: Array) -> str:
        return "int64" if kind == "indexing" else str(torch.get_default_dtype()).removeprefix("torch.")

    def admit(self, x: Array) -> Array:
        if x.layout != torch.strided or x.is_nested:
            raise TypeError(f"xinv needs a dense tensor, but got a sparse or nested one ({x.layout})")
        return x

    def adopt(self, x: np.ndarray, like: Array) -> Array:
        return torch.tensor(np.ascontiguousarray(x).reshape(x.shape), device=like.device)

    def is_on_cpu(self, x: Array) -> bool:
        return bool(x.is_cpu)

    def is_traced(self, x: Array) -> bool:
        return _is_wrapped(x) or x.is_meta or _is_recorded()

    def to_numpy(self, x: Array) -> np.ndarray:
        return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)

    def engine(self, job: Job, like: Array) -> Engine:
        return NUMPY.engine(job, like) if like.is_cpu and not _is_recorded() else super().engine(job, like)

    def execute(self, job: Job, operands: Arrays) -> Arrays:
        run = super().execute
        return (torch.compiler.disable(run) if torch.compiler.is_compiling() else run)(job, operands)

    def compute(self, job: Job, operands: Arrays) -> Arrays:
        unpack = forward_ad.unpack_dual
        if any(x.requires_grad or _is_wrapped(x) or unpack(x).tangent is not None for x in operands):
            return _Differentiable.apply(job, *operands)
        return self.compute_plainly(job, operands)

    def compute_plainly(self, job: Job, operands: Arrays) -> Arrays:
        if self.engine(job, operands[0]) != "cpu-kernel":
            return super().compute(job, operands)
        results = NUMPY.execute(job.in_working_precision(), tuple(map(self.to_numpy, operands)))
        return tuple(torch.from_numpy(np.asarray(x)) for x in results)


BACKEND = _Torch("torch", xp)
