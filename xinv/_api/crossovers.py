"""Up to which size each engine serves each operation. Every crossover is in the tables here."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from xinv._kernels.cpu.build import Family
from xinv._kernels.signature import Signature
from xinv._methods import operations as ops

WORKING_DTYPES = ("float32", "float64", "complex64", "complex128")
# The largest size that an engine takes: one number, or one for each of those dtypes.
Limit = float | tuple[int, int, int, int]


def _longest_axis(signature: Signature) -> float:
    return signature.longest_axis


def _jacobi_order(signature: Signature) -> float:
    """Rotations cost ``long * short**2``, so a thin matrix counts as a smaller square one."""
    short, long = sorted(signature.shapes[0])
    return max(short, (long * short**2 / 2) ** (1 / 3), long / 32)


class Crossovers(NamedTuple):
    """The CPU tries ``unrolled``, ``lanes`` and ``rows`` in turn, and runs array code beyond them.

    ``loops`` names the code for the last two, which go by ``size``. The limits for ``cuda`` are those without
    register spills.
    """

    unrolled: Limit
    lanes: Limit
    rows: Limit
    cuda: Limit
    loops: tuple[str, str] = ("rolled", "rolled")
    size: Callable[[Signature], float] = _longest_axis


def _by_hand(name: str, unrolled: Limit, lanes: Limit, cuda: Limit) -> Crossovers:
    return Crossovers(unrolled, lanes, math.inf, cuda, (name, name))


def _on_singular_values(unrolled: Limit, cuda: Limit) -> Crossovers:
    """Beyond these sizes LAPACK's singular values beat Jacobi's, and no kernel can call LAPACK."""
    return Crossovers(unrolled, (40, 24, 32, 20), 0, cuda, size=_jacobi_order)


# Up to this order, a block of members stays in the second-level cache.
_LANES = 48
# Beyond these, BLAS makes up for the temporaries of array code: with a few products, and with n of them.
_FEW_PRODUCTS, _MANY_PRODUCTS = 1024, 384
_INVERSE = _by_hand("inverse", (7, 4, 3, 3), (28, 24, 22, 22), (6, 4, 4, 2))
_DETERMINANT = _by_hand("det", 8, (32, 28, 24, 20), (8, 6, 6, 4))
_CUDA = (4, 3, 3, 2)

CROSSOVERS = {
    ops.INV: _INVERSE,
    ops.INVERSIONS["projector"]: _INVERSE,
    ops.INVERSIONS["splitting"]: Crossovers(8, _LANES, _FEW_PRODUCTS, _CUDA),
    ops.INVERSIONS["annihilation"]: Crossovers(8, _LANES, math.inf, _CUDA),
    ops.INVERSIONS["faddeev"]: Crossovers(8, _LANES, _MANY_PRODUCTS, _CUDA),
    ops.FACTORS: Crossovers(8, _LANES, _FEW_PRODUCTS, _CUDA),
    ops.TRIANGLES: Crossovers(8, (16, 12, 12, 10), math.inf, _CUDA, ("rolled", "triangles")),
    ops.DET: _DETERMINANT,
    ops.SLOGDET: _DETERMINANT._replace(loops=("slogdet", "slogdet")),
    ops.SOLVE: _by_hand("solve", 8, (20, 24, 16, 16), _CUDA),
    ops.UPDATE: Crossovers(8, _LANES, math.inf, (4, 3, 2, 2)),
    ops.REPLACE_COLUMN: Crossovers(8, _LANES, math.inf, (8, 6, 6, 4)),
    ops.REPLACE_ROW: Crossovers(8, _LANES, math.inf, (8, 6, 6, 4)),
    ops.SVD: _on_singular_values(8, (4, 4, 4, 3)),
    ops.PINV: _on_singular_values(8, (4, 4, 4, 3)),
    ops.NULL_PROJECTOR: _on_singular_values(8, (4, 4, 4, 3)),
    ops.FULL_RANK: Crossovers(0, _LANES, _MANY_PRODUCTS, 0),
    ops.PIVOT_PLACES: Crossovers(0, _LANES, math.inf, 0),
    ops.FADDEEV_AT_RANK: Crossovers(0, _LANES, _MANY_PRODUCTS, 0),
    ops.GENERALIZED["annihilation"]: _on_singular_values(4, (3, 2, 2, 2)),
    ops.GENERALIZED["faddeev"]: _on_singular_values(4, (3, 2, 2, 2)),
    ops.GENERALIZED["group"]: _on_singular_values(4, (3, 2, 2, 2)),
    ops.GENERALIZED["drazin"]: _on_singular_values(4, (3, 2, 2, 2)),
    ops.CHARPOLY: Crossovers(8, _LANES, math.inf, _CUDA),
    ops.ADJUGATE: Crossovers(8, _LANES, math.inf, _CUDA),
    ops.RESOLVENT: Crossovers(4, 16, _MANY_PRODUCTS, 2),
    ops.EIGENVECTOR: Crossovers(8, _LANES, math.inf, _CUDA),
}
_NO_KERNELS = Crossovers(0, 0, 0, 0)
# Beyond 28, a column of complex128 leaves too few registers on sm_90.
WARP_KERNEL_UP_TO = (32, 32, 32, 28)
# Without a kernel of ours, a GPU runs many launches for each step, against a few for its vendor's routine.
GPU_VENDOR_FROM = 5


def for_dtype(limit: Limit, dtype: str) -> float:
    return limit[WORKING_DTYPES.index(dtype)] if isinstance(limit, tuple) else limit


def choose_cpu_kernel(signature: Signature) -> Family | None:
    limits, dtype = CROSSOVERS.get(signature.operation, _NO_KERNELS), signature.dtype
    if signature.longest_axis <= for_dtype(limits.unrolled, dtype):
        return Family("unrolled")
    if limits.size(signature) <= for_dtype(limits.lanes, dtype):
        return Family(limits.loops[0])
    if limits.size(signature) <= for_dtype(limits.rows, dtype):
        return Family(limits.loops[1], along_rows=True)
    return None


def choose_cuda_kernel(signature: Signature) -> str | None:
    limits, longest = CROSSOVERS.get(signature.operation, _NO_KERNELS), signature.longest_axis
    if longest <= for_dtype(limits.cuda, signature.dtype):
        return "traced"
    return "warp" if limits is _INVERSE and longest <= for_dtype(WARP_KERNEL_UP_TO, signature.dtype) else None
