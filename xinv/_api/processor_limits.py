"""Crossovers that follow from the processor. Their constants were measured with AVX2 and 16 registers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xinv._kernels.cpu.target import Target
from xinv._kernels.layouts import IN_ORDER_UP_TO

# The matrix, its balanced form and the result are alive together.
_MATRICES_AT_ONCE = 3


def _parts(dtype: str) -> int:
    return 1 + dtype.startswith("complex")


class InRegisters(NamedTuple):
    """Unrolled code wins while a matrix fills the registers no more than this many times. Then it mostly spills."""

    times: float

    def order(self, target: Target, dtype: str) -> int:
        return math.isqrt(int(self.times * target.registers) // _parts(dtype))


class InLanes(NamedTuple):
    """A member in each lane wins until a row is this many vectors long, if its block stays in the second cache.

    ``most`` bounds the time to compile, for real and for complex numbers.
    """

    vectors: int
    most: tuple[int, int] = IN_ORDER_UP_TO, IN_ORDER_UP_TO

    def order(self, target: Target, dtype: str) -> int:
        lanes, parts = target.vector_bits // np.finfo(dtype).bits, _parts(dtype)
        cached = math.isqrt(target.l2_bytes // (_MATRICES_AT_ONCE * parts * target.vector_bits // 8))
        return min(self.vectors * lanes, cached, self.most[parts - 1])
