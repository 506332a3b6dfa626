"""Launches in programs that XLA has compiled for an A100. ``XINV_TEST_ALL_LAUNCHES=1`` adds orders and dtypes."""

import json
import os
from functools import cache

import pytest
from function_table import DIFFERENTIABLE, FUNCTIONS
from support import ROOT, run_python

pytestmark = pytest.mark.needs("jax", "XLA's CUDA plugin")

FACTORISING = ["inv", "solve", "det", "slogdet", "cholesky"]
IS_THOROUGH = bool(os.environ.get("XINV_TEST_ALL_LAUNCHES"))


def programs(what, functions, orders, more_orders=()):
    dtypes = ["float32", "float64", "complex64", "complex128"] if IS_THOROUGH else ["float32"]
    orders = [*orders, *more_orders] if IS_THOROUGH else orders
    return [f"{what}:{function}:{n}:{dtype}" for function in functions for n in orders for dtype in dtypes]


IN_TWO = programs("forward", [*FACTORISING, "solve, shared b"], [3, 32], [2, 8, 16])
IN_TWO += programs("vmap", ["inv", "solve"], [3])
IN_THREE = programs("forward", [x for x in [*FUNCTIONS, "kalman"] if x not in FACTORISING], [16], [3, 8])
IN_THREE += programs("backward", [*DIFFERENTIABLE, "kalman"], [16], [3, 8])
LARGE = programs("forward", FACTORISING, [64], [33, 128, 300])
SHARDED = [
    *(name for mode in ("automatic", "explicit", "shard_map") for name in programs(mode, ["solve", "kalman"], [3])),
    *programs("automatic", ["inv"], [64]),
]
CONTROL = "wasteful:inv:3:float32"


def librarys_own(name):
    return name.replace("forward", "library")


@cache
def all_measured():
    names = dict.fromkeys([*IN_TWO, *IN_THREE, *LARGE, *map(librarys_own, LARGE), *SHARDED, CONTROL])
    output = run_python(ROOT / "tests" / "jax_programs.py", *names, timeout=None)
    return {found.pop("name"): found for found in map(json.loads, output.splitlines())}


def faults(names, is_sound):
    found = {name: all_measured()[name] for name in names}
    return [f"{name}: {x}" for name, x in found.items() if "error" in x or x["waits"] or not is_sound(name, x)]


def is_within(most):
    return lambda _, found: 0 < found["launches"] <= most


def is_near_the_library(name, found):
    """XLA's triangular solve is never in place, so its own inverse takes three arrays. Ours adds a few vectors."""
    own, n = all_measured()[librarys_own(name)], int(name.split(":")[2])
    most_memory = own["memory"] + 5 / n if name.startswith("forward:inv:") else 3
    return found["launches"] <= own["launches"] + 6 and found["memory"] <= most_memory


def test_launches_waits_memory_and_collectives():
    """It is one test, so that only one process has to load the plugin."""
    over = [
        *faults(IN_TWO, is_within(2)),
        *faults(IN_THREE, is_within(3)),
        *faults(LARGE, is_near_the_library),
        *faults(SHARDED, lambda _, found: found["steps"].get("xinv") and not found["collectives"]),
    ]
    assert not over, "\n".join(over)
    control = all_measured()[CONTROL]
    assert control["waits"] == control["collectives"] == 1 and control["steps"]["xinv"] == 2 * 5
