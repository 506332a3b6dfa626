"""Threads claim each slice of a batch once, whatever the kernel reports."""

import ctypes
from itertools import count

import numpy as np
import pytest

import xinv
from xinv._kernels.cpu.llvm.batch import MOST_PORTS, Status
from xinv._kernels.cpu.runtime.kernel import LONGEST_SLICE, SHORTEST_SLICE, Kernel


def kernel_of(function, cost, block=1):
    """``function(first, last)`` stands for the machine code."""
    code = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, ctypes.c_int64)(function)
    return Kernel(ctypes.cast(code, ctypes.c_void_p).value, 0, np.zeros(1), cost, block, 0, code)


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize(
    ("members", "cost", "block"),
    [(3, SHORTEST_SLICE, 1), (9, SHORTEST_SLICE, 8), (10_007, 90, 4), (50, LONGEST_SLICE, 1)],
)
def test_every_member_is_taken_once(threads, members, cost, block):
    taken = []
    kernel_of(lambda first, last: taken.append(range(first, last)) or 0, cost, block)([], members, threads)
    assert sorted(member for part in taken for member in part) == list(range(members))
    assert all(part.start % block == 0 for part in taken)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_slice_is_repeated_once_its_second_look_is_there(threads):
    taken, prepared = [], []

    def run(first, last):
        if first <= 777 < last and not prepared:
            return Status.NO_SECOND_LOOK
        taken.extend(range(first, last))
        return 0

    kernel = kernel_of(run, SHORTEST_SLICE / 10)
    kernel.prepare = lambda: prepared.append(1)
    kernel([], 1000, threads)
    assert sorted(taken) == list(range(1000)) and prepared == [1]


def test_a_failure_in_any_slice_ends_the_call():
    calls = count()
    with pytest.raises(MemoryError):
        kernel_of(lambda *_: Status.NO_MEMORY * (next(calls) >= 5), LONGEST_SLICE / 8)([], 10_000, 3)
    assert next(calls) <= 5 + 3


def test_a_fused_function_may_have_many_operands():
    terms = np.arange((MOST_PORTS + 3) * 1e6, dtype=np.float32).reshape(MOST_PORTS + 3, -1) % 1024
    add = xinv.fuse(",".join(["()"] * len(terms)) + "->()")(lambda *each: sum(each))
    with xinv.config(threads=2):
        np.testing.assert_array_equal(add(*terms), terms.sum(axis=0))
