"""The processor to compile for."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from xinv._kernels.cpu.caches import USUAL_BYTES, cache_bytes
from xinv._kernels.memo import built_once


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str
    vector_bits: int
    l1_bytes: int = USUAL_BYTES[0]
    l2_bytes: int = USUAL_BYTES[1]

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def registers(self) -> int:
        """How many vectors it can hold."""
        return 16 if self.is_x86 and self.vector_bits < 512 and not self.has_masks else 32

    @property
    def has_fma(self) -> bool:
        return not self.is_x86 or "+fma" in self.features.split(",")

    @property
    def has_masks(self) -> bool:
        """Whether a store under a mask costs no more than a plain one."""
        return "+avx512f" in self.features


@built_once()
def llvm() -> Any:
    import llvmlite.binding as binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@built_once()
def host() -> Target | None:
    """This processor; or None, after one warning, if code cannot be compiled and run here."""
    try:
        llvm().check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        message = f"xinv cannot use LLVM ({error}), so it uses the portable engine, which is much slower."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
    return processor()


@built_once()
def processor() -> Target:
    """As far as LLVM can tell. It cannot list the features on every system."""
    triple, caches = "", (cache_bytes(1), cache_bytes(2))
    try:
        triple = llvm().get_process_triple()
        features = llvm().get_host_cpu_features()
    except (ImportError, OSError, RuntimeError):
        return Target(triple, "generic", "", 128, *caches)
    bits = 512 if features.get("avx512f") else 256 if features.get("avx") else 128
    return Target(triple, llvm().get_host_cpu_name(), features.flatten(), bits, *caches)
