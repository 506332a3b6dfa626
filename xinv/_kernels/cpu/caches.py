"""The sizes of the processor's data caches."""

from __future__ import annotations

import ctypes
import sys

# Common sizes of the first two levels, for a system that does not tell.
USUAL_BYTES = 32 << 10, 512 << 10


def _listed_by_linux(level: int) -> int:
    def read(index: int, name: str) -> str:
        with open(f"/sys/devices/system/cpu/cpu0/cache/index{index}/{name}", encoding="ascii") as file:
            return file.read().strip()

    index = next(i for i in range(4) if read(i, "level") == str(level) and read(i, "type") != "Instruction")
    return int(read(index, "size").removesuffix("K")) << 10


def _reported_by_macos(level: int) -> int:
    size, length = ctypes.c_uint64(), ctypes.c_size_t(8)
    name = b"hw.l1dcachesize" if level == 1 else b"hw.l2cachesize"
    ctypes.CDLL(None).sysctlbyname(name, ctypes.byref(size), ctypes.byref(length), None, ctypes.c_size_t(0))
    return size.value


def cache_bytes(level: int) -> int:
    """For one core. A size far above the usual one is that of a cache which several cores share."""
    usual = USUAL_BYTES[level - 1]
    try:
        size = _reported_by_macos(level) if sys.platform == "darwin" else _listed_by_linux(level)
    except (OSError, ValueError, StopIteration):
        return usual
    return min(size, 4 * usual) if size >= usual // 2 else usual
