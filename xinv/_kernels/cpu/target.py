"""The processor to compile for, and the compiler."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from xinv._kernels.cache import built_once
from xinv._kernels.cpu.ir import INT, INT32, Function, Module


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str
    vector_bits: int


@built_once()
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@built_once()
def host() -> Target | None:
    """This processor; or None, after one warning, if code cannot be compiled and run here."""
    try:
        llvm = _llvm()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        message = f"xinv cannot use LLVM ({error}), so it uses the portable engine, which is much slower."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot list them on every system
        return Target(llvm.get_process_triple(), "generic", "", 128)
    bits = 512 if features.get("avx512f") else 256 if features.get("avx") else 128
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), bits)


def prepare(module: Module | str, target: Target, has_loops: bool) -> tuple[Any, Any]:
    """The optimised module and its target machine. The emitters vectorise and unroll, so LLVM need not."""
    llvm = _llvm()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, jit=True
    )
    parsed = llvm.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = target.triple, str(machine.target_data)
    parsed.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    if has_loops:
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
    return parsed, machine


def load(module: Module | str, target: Target, has_loops: bool) -> Any:
    """Compile into this process. The code lives as long as the returned engine."""
    engine = _llvm().create_mcjit_compiler(*prepare(module, target, has_loops))
    engine.finalize_object()
    return engine


@contextmanager
def ieee_arithmetic(f: Function, target: Target) -> Iterator[None]:
    """Turn off flush-to-zero, which XLA turns on, and afterwards restore the caller's modes and flags."""
    if target.triple.startswith("x86_64"):
        saved, default = f.allocate(INT32), f.variable(f.constant(INT32, 0x1F80))
        f.call("llvm.x86.sse.stmxcsr", None, saved)
        f.call("llvm.x86.sse.ldmxcsr", None, default)
        yield
        f.call("llvm.x86.sse.ldmxcsr", None, saved)
    elif target.triple.startswith(("aarch64", "arm64")):
        control = f.call("llvm.aarch64.get.fpcr", INT)
        f.call("llvm.aarch64.set.fpcr", None, control & ~(1 << 24))
        yield
        f.call("llvm.aarch64.set.fpcr", None, control)
    else:
        yield
