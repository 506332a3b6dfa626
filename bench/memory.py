"""The most memory that a call takes."""

from __future__ import annotations

import ctypes
import platform
import re
import tracemalloc
from pathlib import Path
from typing import Any

from bench.timing import Call


def _resident(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text(encoding="utf-8"))
    return int(found[1]) << 10 if found else 0


def _traced_peak(call: Call) -> tuple[int, Any]:
    tracemalloc.start()
    try:
        result = call()
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


def beyond_result(call: Call, is_allocated: bool = True) -> int:
    """In bytes. Python does not see the workspaces of kernels, so where glibc allows it, pages are counted too."""
    counts_pages = platform.libc_ver()[0] == "glibc"
    if counts_pages:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5", encoding="utf-8")  # forgets the peak so far
    before = _resident("VmRSS") if counts_pages else 0
    peak, result = _traced_peak(call)
    peak = max(peak, _resident("VmHWM") - before if counts_pages else 0)
    fields = result if isinstance(result, tuple) else (result,)
    return max(peak - is_allocated * sum(x.nbytes for x in fields), 0)
