"""Compiles JAX programs for A100s with XLA's real CUDA plugin, and reads what they would launch. Nothing is run.

``start`` changes JAX for good, so it needs a process of its own.
"""

import os
import re
import sys
from collections import Counter
from pathlib import Path

# The plugin, ptxas and libdevice are kept off the path, where every other test would load them.
FOLDER = Path(os.environ.get("XINV_TEST_XLA_CUDA") or Path(sys.prefix, "xla-cuda"))

A100 = """
    platform_name: "CUDA"  device_description_str: "NVIDIA A100"
    runtime_version { major: 13 }  dnn_version_info { major: 9 minor: 7 }
    gpu_device_info {
        cuda_compute_capability { major: 8 }  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
        threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
        block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
        registers_per_block_limit: 65536  registers_per_core_limit: 65536
        shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
        l2_cache_size: 41943040  device_memory_size: 85899345920  memory_bandwidth: 2039000000000
    }
"""
# Their handlers would need cuSOLVER. The compiler only asks that there be one.
VENDOR_TARGETS = """
    cu_lu_pivots_to_permutation cusolver_getrf_ffi cusolver_potrf_ffi cusolver_geqrf_ffi cusolver_orgqr_ffi
    cusolver_gesvd_ffi cusolver_gesvdj_ffi
"""
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
COLLECTIVE = re.compile("all-|collective-|reduce-scatter")
WITH_HOST = re.compile("send|recv|infeed|outfeed|.*callback|MoveTo")


def start(count):
    """This many devices, for which JAX can only compile."""
    sys.path.append(str(FOLDER))
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={FOLDER}/nvidia/cu13 --xla_gpu_autotune_level=0"
    import jax
    from jax.experimental import topologies

    from xinv._backends import jax_cuda

    jax.devices()  # finds the plugin
    stand_in = jax.ffi.pycapsule(jax_cuda.handler().address)
    for name in VENDOR_TARGETS.split():
        jax.ffi.register_ffi_target(name, stand_in, platform="CUDA")
    # What xinv sees of traced arrays on a machine that has the devices.
    jax.default_backend, jax_cuda.is_on_cuda = lambda: "gpu", lambda _: True
    return topologies.get_topology_desc(platform="cuda", target_config=A100, topology=f"1x1x{count}").devices


def _instructions(text):
    """For each computation, the opcode and the line of each instruction. The entry's name is "ENTRY"."""
    found = {}
    for entry, name, body in re.findall(r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M):
        lines = re.finditer(r"^ +(?:ROOT )?\S+ = .*?[\])}] ([a-z][\w-]*)\(.*", body, re.M)
        found["ENTRY" if entry else name] = [(line[1], line[0]) for line in lines]
    return found


def _steps(computations, name):
    """Whatever is not known to be free counts as a launch. A branch counts as a wait, whatever is in it."""
    from xinv._kernels.cuda import xla

    steps = Counter()
    for opcode, line in computations[name]:
        trips = re.search(r'"known_trip_count":\{"n":"(\d+)', line)
        if opcode == "call" or (opcode == "while" and trips):
            inner = _steps(computations, re.search(r"(?:to_apply|body)=%?([\w.-]+)", line)[1])
            steps.update({key: count * int(trips[1] if trips else 1) for key, count in inner.items()})
        elif opcode in ("while", "conditional"):
            steps["wait"] += 1
        elif opcode == "custom-call":
            target = re.search(r'custom_call_target="([^"]+)', line)[1]
            if target == xla.TARGET_NAME:
                steps["xinv"] += len(xla.CALLS[re.search(rf'{xla.ATTRIBUTE} = \\?"(\w+)', line)[1]].plan.kernels)
            else:
                steps[target] += 1
        elif opcode not in FREE and not opcode.endswith("-done"):
            steps[opcode] += 1
    return steps


def measure(function, *arguments):
    """Of a function of arrays that are described by shape, dtype and sharding. Bytes are those on one device."""
    import jax

    compiled = jax.jit(function).lower(*arguments).compile()
    steps, memory = _steps(_instructions(compiled.as_text()), "ENTRY"), compiled.memory_analysis()
    given, returned = memory.argument_size_in_bytes, memory.output_size_in_bytes
    return {
        "steps": dict(steps),
        "launches": steps.total() - steps["wait"],
        "waits": sum(count for key, count in steps.items() if key == "wait" or WITH_HOST.match(key)),
        "collectives": sum(count for key, count in steps.items() if COLLECTIVE.match(key)),
        "memory": (returned + memory.temp_size_in_bytes) / max(given, returned),
    }
