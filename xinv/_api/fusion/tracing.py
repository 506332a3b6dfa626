"""Runs the user's function once, on arrays that only record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from xinv._api import generalized, inverse
from xinv._api.fusion.blame import place_of_result, with_the_users_line
from xinv._api.fusion.signature import CoreShapes, mismatch, text_of
from xinv._api.routing import run
from xinv._backends.resident import Residents
from xinv._backends.traced import BACKEND
from xinv._contract import Shape
from xinv._kernels.frontend.standard import Trace, Traced, xp
from xinv._kernels.frontend.standard.array import Strength
from xinv._kernels.fused import Step
from xinv._kernels.ir.kinds import kind_of
from xinv._methods.operations import SVD


class Member(NamedTuple):
    shape: Shape
    dtype: str
    is_weak: bool = False


class Recording(NamedTuple):
    """The step takes the arguments and then the constants. In it, an array without entries is a scalar."""

    step: Step
    constants: list[np.ndarray]
    results: list[Member]
    rebuild: Callable[[Sequence[Any]], Any]
    narrowed: list[tuple[int, str]]  # the Python integers among the arguments, with each dtype that they are put into
    residents: Residents


def _singular_values(a: Any, /) -> Traced:
    a = xp.asarray(a) * 1.0
    size = xp.max(abs(a), axis=(-2, -1), keepdims=True)
    unit = xp.where(xp.isfinite(size) & (size > 0), a / size, 0)
    values = run(BACKEND, SVD, (unit, xp.zeros((), size.dtype)), a.dtype.name)[1]
    return xp.sort(values, descending=True) * size[..., 0]


def _matrix_rank(a: Any, /, tol: Any = None, *, rtol: Any = None) -> Traced:
    return generalized.matrix_rank(a, rtol=rtol if tol is None else 0.0, atol=tol)


vars(xp.linalg).update({name: getattr(inverse, name) for name in ("inv", "solve", "det", "slogdet", "cholesky")})
xp.linalg.pinv, xp.linalg.matrix_rank, xp.linalg.svdvals = generalized.pinv, _matrix_rank, _singular_values


def _only(results: Sequence[Any]) -> Any:
    return results[0]


def called(
    function: Callable[..., Any],
    shapes: CoreShapes,
    sizes: dict[str, int],
    arrays: Sequence[Traced],
    static: dict[str, Any],
) -> tuple[list[Traced], Callable[[Sequence[Any]], Any]]:
    """The results of the function on one member, checked; and how to put such results together again."""
    with with_the_users_line(function):
        returned = function(*arrays, **static)
    is_several = isinstance(returned, tuple) or (isinstance(returned, list) and len(shapes.results) > 1)
    found = returned if is_several else [] if returned is None else [returned]
    if len(found) != len(shapes.results):
        counts = f"{len(shapes.results)} in its signature, but returns {len(found)}"
        raise ValueError(
            f"the function's results do not match: it has {counts}. Change one of the two.{place_of_result(function)}"
        )
    try:
        results = [xp.astype(x, xp.asarray(x).dtype) for x in found]
    except (TypeError, ValueError) as error:
        raise TypeError(f"each result must be an array or a number ({error}){place_of_result(function)}") from None
    for number, (axes, x) in enumerate(zip(shapes.results, results, strict=True), 1):
        if (fault := mismatch(axes, x.shape, sizes)) is not None:
            raise LinAlgError(
                f"result {number} must have shape {text_of(axes)}{fault}, but has shape {x.shape}. The function is "
                f"written for one member; change the result or the signature.{place_of_result(function)}"
            )
    return results, getattr(returned, "_make", tuple) if is_several else _only


def record(
    function: Callable[..., Any],
    shapes: CoreShapes,
    sizes: dict[str, int],
    members: Sequence[Member],
    static: dict[str, Any],
    is_narrow: bool,
) -> Recording:
    with Trace(is_narrow, is_users=True).active() as trace:
        arrays = []
        for shape, dtype, is_weak in members:
            node = trace.operand(() if 0 in shape else shape, kind_of(np.dtype(dtype)))
            strength = Strength.WEAK if is_weak else Strength.STRONG
            arrays.append(Traced(np.empty(shape, dtype) if 0 in shape else node, np.dtype(dtype), strength).read_only())
        results, rebuild = called(function, shapes, sizes, arrays, static)
        graph = trace.graph([(x if x.size else xp.zeros((), x.dtype)).node for x in results])
    constants = [table.values for table, _ in trace.constants]
    numbers = {x: i for i, x in enumerate(graph.parameters[: len(members)]) if members[i][2] and "int" in x.kind}
    uses = [*((x, x.kind) for x in numbers), *((x.args[0], x.kind) for x in graph.nodes if x.op == "convert")]
    narrowed = [(numbers[x], kind) for x, kind in uses if x in numbers and "int" in kind and kind != "uint64"]
    return Recording(
        Step(graph, is_narrow),
        constants,
        [Member(x.shape, x.dtype.name) for x in results],
        rebuild,
        narrowed,
        Residents(),
    )
