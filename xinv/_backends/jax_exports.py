"""Which kernels a program that is saved with ``jax.export`` calls by name.

Users allow these names one by one, and saved programs hold them. So this is a file format: it stays as it is,
wherever the crossovers move. Every other call is exported as array code.
"""

from __future__ import annotations

import math
from dataclasses import replace

from xinv._contract import Array, Arrays, Toolkit
from xinv._kernels.signature import Signature

_UP_TO_8 = """
    inv_splitting inv_annihilation inv_faddeev inverse_factors triangles update replace_column replace_row svd pinv
    null_projector charpoly adjugate eigenvectors
"""
_LONGEST_AXIS = {
    **dict.fromkeys(("inv", "inv_projector", "det", "slogdet", "solve"), math.inf),
    **dict.fromkeys(_UP_TO_8.split(), 8),
    **dict.fromkeys(("ginv_annihilation", "ginv_faddeev", "ginv_group", "ginv_drazin", "resolvent_coefficients"), 4),
}
_TRIANGLES_AGAIN_ABOVE = {"float32": 16, "float64": 12, "complex64": 12, "complex128": 10}
# Calls with more operands than these have no name in the format.
_MOST_OPERANDS = {
    **dict.fromkeys(("update", "replace_column", "replace_row"), 3),
    **dict.fromkeys(("pinv", "ginv_annihilation", "ginv_faddeev", "ginv_group", "ginv_drazin"), 2),
}


def as_exported(signature: Signature) -> Signature:
    """A first look alone has no name in the format, so the whole operation stands for it."""
    return signature.of_call(signature.operation.first_look_of or signature.operation, signature.shapes)


def with_own_second_look(signature: Signature) -> Signature:
    """The vendor's second look would bring in custom calls of the library that are not in the format.

    So would its routines for definite and triangular matrices, which look only once.
    """
    if not (signature.operation.looks or signature.operation.first_look_of):
        return replace(signature, operation=replace(signature.operation, vendor=None))
    if not signature.operation.looks or not (first := signature.operation.looks[0].vendor):
        return signature
    second = signature.operation.looks[1].function

    def vendor(tk: Toolkit, *operands: Array) -> Arrays:
        *results, doubt = first(tk, *operands)
        return tk.look_again(doubt, second, operands, tuple(results))

    return replace(signature, operation=replace(signature.operation, vendor=vendor))


def is_exported(signature: Signature) -> bool:
    name, longest = signature.operation.name, signature.longest_axis
    if len(signature.shapes) > _MOST_OPERANDS.get(name, math.inf):
        return False
    is_large_triangle = name == "triangles" and longest > _TRIANGLES_AGAIN_ABOVE[signature.dtype]
    return is_large_triangle or longest <= _LONGEST_AXIS.get(name, 0)


def may_regroup(signature: Signature) -> bool:
    """Whether members that share a matrix may be regrouped, which would change the calls that have names."""
    return signature.operation.name not in _LONGEST_AXIS


def target_name(signature: Signature, threads: int) -> str:
    """It is the same in every process, as multi-process programs and the compilation cache need too."""
    shapes = ["x".join(map(str, shape)) or "scalar" for shape in signature.shapes]
    return "_".join(["xinv", signature.operation.name, *shapes, signature.dtype, signature.index_dtype, f"t{threads}"])
