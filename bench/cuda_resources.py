"""What can be counted about the CUDA kernels without a GPU: ``python -m bench.cuda_resources``."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from xinv._api.crossovers import CROSSOVERS, WORKING_DTYPES
from xinv._api.routing import plan
from xinv._api.settings import Settings
from xinv._backends.base import Job
from xinv._contract import Operation
from xinv._kernels.cuda import plan as plans
from xinv._kernels.cuda import source
from xinv._methods import operations

# For each architecture: threads, blocks and KiB of shared memory on one multiprocessor.
ARCHITECTURES = {75: (1024, 16, 64), 80: (2048, 32, 164), 90: (2048, 32, 228)}
_REGISTERS, _WARP_LANES = 65536, 32

OPERATIONS = {operation.name: operation for operation, limits in CROSSOVERS.items() if limits.thread}


class Resources(NamedTuple):
    registers: int
    local_bytes: int  # spills, and arrays that did not stay in registers
    shared_bytes: int
    occupancy: float


def job(operation: Operation, n: int, dtype: str, operands: int | None = None) -> Job:
    """With every axis of length n, which is the largest case that is routed like order n."""
    shapes = tuple((n,) * len(field.axes) for field in operation.operands[:operands])
    return plan(operation, shapes, dtype, "int64", Settings())


def routed(operation: Operation, dtype: str) -> Iterator[Job]:
    jobs = (job(operation, n, dtype) for n in range(1, _WARP_LANES + 1))
    return (job for job in jobs if job.cuda_kernel)


def code_of(job: Job) -> plans.Kernel:
    assert job.cuda_kernel
    return source.build((job.at_first_look() if job.cuda_second_look else job).signature, job.cuda_kernel)


def nvrtc(text: str, target: str, ptx: bool = False) -> tuple[bytes, str]:
    """The output and the log, with the flags that CuPy adds to ours."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(text, "xinv.cu", (), ())
    flags = [*plans.OPTIONS, "-ftz=true", "--device-as-default-execution-space", f"-arch={target}"]
    try:
        nvrtc.compileProgram(program, flags + ["--ptxas-options=-v", "--no-cache"] * (not ptx))
        return (nvrtc.getPTX if ptx else nvrtc.getCUBIN)(program), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


def measure(code: plans.Kernel, architecture: int) -> Resources:
    log = nvrtc(code.text, f"sm_{architecture}")[1]
    (registers,) = map(int, re.findall(r"Used (\d+) registers", log))
    local = max(map(int, re.findall(r"(\d+) bytes (?:stack frame|spill)", log)))
    shared = sum(map(int, re.findall(r"(\d+) bytes smem", log)))
    threads, blocks, kibibytes = ARCHITECTURES[architecture]
    by_registers = _REGISTERS // 4 // (32 * (registers + -registers % 8)) * 4 * 32 // code.threads
    by_memory = kibibytes * 1024 // max(shared + 1024 * (architecture >= 80), 1)
    resident = min(blocks, threads // code.threads, by_registers, by_memory)
    return Resources(registers, local, shared, resident * code.threads / threads)


def print_table() -> None:
    print("| n | " + " | ".join(WORKING_DTYPES) + " |\n" + "|---" * 5 + "|")
    for n in range(1, _WARP_LANES + 1):
        jobs = [job(operations.INV, n, dtype, operands=1) for dtype in WORKING_DTYPES]
        with ThreadPoolExecutor() as pool:
            found = pool.map(lambda job: job.cuda_kernel and measure(code_of(job), 80), jobs)
        cells = [
            f"{job.cuda_kernel and job.cuda_kernel.name} {r.registers} / {r.local_bytes} / "
            f"{r.shared_bytes / 1024:.0f} / {r.occupancy:.0%}"
            if r
            else "vendor"
            for job, r in zip(jobs, found, strict=True)
        ]
        print(f"| {n} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="check every routed kernel on every architecture for spills")
    if not parser.parse_args().all:
        print_table()
        return
    jobs = [job for operation in OPERATIONS.values() for dtype in WORKING_DTYPES for job in routed(operation, dtype)]
    cases = {(code_of(job), architecture): job for job in jobs for architecture in ARCHITECTURES}
    with ThreadPoolExecutor(2) as pool:
        found = dict(zip(cases, pool.map(lambda case: measure(*case), cases), strict=True))
    spilling = [(cases[case].signature, case[1]) for case, resources in found.items() if resources.local_bytes]
    for signature, architecture in spilling:
        print(f"spills on sm_{architecture}: {signature.operation.name} {signature.shapes} {signature.dtype}")
    print(f"{len(cases)} compilations, {len(spilling)} with spills")
    raise SystemExit(bool(spilling))


if __name__ == "__main__":
    main()
