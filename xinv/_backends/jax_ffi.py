"""Registers CPU kernels with XLA, and lowers calls to them."""

from __future__ import annotations

import ctypes
import os
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.extend.mlir import ir

from xinv._backends.base import Job
from xinv._kernels.cache import built_once
from xinv._kernels.cpu import target, xla
from xinv._kernels.cpu.build import Chooser, build
from xinv._kernels.signature import Signature


@cache
def ffi_version() -> tuple[int, int] | None:
    """The version of the interface that this jaxlib speaks, from the header that it ships."""
    try:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text(encoding="utf-8")
    except (OSError, AttributeError):
        return None
    major, minor = (re.search(rf"#define XLA_FFI_API_{part} (\d+)", header) for part in ("MAJOR", "MINOR"))
    return (int(major[1]), int(minor[1])) if major and minor else None


def serves(job: Job) -> bool:
    known = ffi_version() in xla.KNOWN_VERSIONS and os.name == "posix"
    return bool(job.cpu_kernel and known and target.host())


@built_once(limit=None)  # XLA cannot forget a handler, so its code has to stay
def _register(signature: Signature, choose: Chooser, threads: int) -> tuple[str, xla.Handler]:
    host, version = target.host(), ffi_version()
    assert host and version
    kernel = build(signature, choose, host)
    for callee in kernel.callees:  # an exported program calls these itself
        _register(callee, choose, threads)
    handler = xla.build_handler(kernel, signature, threads, version, host)
    shapes = ["x".join(map(str, shape)) or "scalar" for shape in signature.shapes]
    # The name is the same in every process, as multi-process programs and the compilation cache need.
    name = "_".join(["xinv", signature.operation.name, *shapes, signature.dtype, signature.index_dtype, f"t{threads}"])
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.c_void_p(handler.address)), platform="cpu")
    jax.ffi.register_ffi_target_as_batch_partitionable(name)
    return name, handler


def _sharding_rule(operands: Sequence[Any], results: Sequence[Any], batch_rank: int) -> Any:
    """Tells Shardy that the batch axes are common to all arrays, and that the others are each their own."""
    sizes = list(operands[0].shape[:batch_rank])

    def name(number: int) -> str:
        return chr(ord("i") + number) if number < 18 else f"z_{number - 17}"

    def factors(array: Any) -> str:
        numbers = [*range(batch_rank), *range(len(sizes), len(sizes) + array.ndim - batch_rank)]
        sizes.extend(array.shape[batch_rank:])
        return f"[{', '.join(map(name, numbers))}]"

    left, right = (", ".join(map(factors, side)) for side in (operands, results))
    lengths = ", ".join(f"{name(number)}={size}" for number, size in enumerate(sizes))
    return ir.Attribute.parse(f"#sdy.op_sharding_rule<({left})->({right}) {{{lengths}}}, custom>")


def lower(ctx: Any, operands: Sequence[Any], job: Job) -> Any:
    assert job.cpu_kernel and job.threads
    name, _ = _register(job.signature, job.choose_cpu_kernel, job.threads)
    batch = job.batch_shapes(tuple(ctx.avals_in))[0]
    attributes = {}
    if all(isinstance(size, int) for size in batch):
        attributes["mhlo.frontend_attributes"] = ir.DictAttr.get({"num_batch_dims": ir.StringAttr.get(str(len(batch)))})
        if jax.config.jax_use_shardy_partitioner:
            attributes["sdy.sharding_rule"] = _sharding_rule(ctx.avals_in, ctx.avals_out, len(batch))
    return jax.ffi.ffi_lowering(name, extra_attributes=attributes)(ctx, *operands)
