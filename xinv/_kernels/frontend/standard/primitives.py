"""Makes the nodes. Where all values are known, NumPy computes the result at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xinv._contract import Shape
from xinv._kernels.frontend.array import Recorded
from xinv._kernels.frontend.standard.array import Traced
from xinv._kernels.frontend.standard.namespace import xp
from xinv._kernels.frontend.standard.promotion import common_dtype, is_out_of_range, strength_of, traced
from xinv._kernels.frontend.standard.trace import current
from xinv._kernels.ir.graph import Node, Pick, Table
from xinv._kernels.ir.kinds import kind_of
from xinv._kernels.replay import FUNCTIONS, REDUCTIONS


def _known(function: Callable[..., Any], arrays: Sequence[Traced], dtype: np.dtype) -> Traced | None:
    values = [x.value for x in arrays]
    if any(value is None for value in values):
        return None
    return Traced(np.asarray(function(*values)).astype(dtype), strength=strength_of(arrays, dtype))


def new(op: str, arrays: Sequence[Traced], shape: Shape, dtype: np.dtype, attribute: Any = None) -> Traced:
    dtype = current().available(dtype)
    content = (
        np.empty(shape, dtype) if 0 in shape else current().record(op, arrays, shape, kind_of(dtype), attribute).node
    )
    return Traced(content, dtype, strength_of(arrays, dtype))


def apply(op: str, *arrays: Traced, dtype: Any = None) -> Traced:
    """Entry by entry, on operands of one dtype. That is also the result's, unless another is given."""
    dtype, shape = arrays[-1].dtype if dtype is None else dtype, np.broadcast_shapes(*(x.shape for x in arrays))
    if (known := _known(getattr(np, FUNCTIONS.get(op, op)), arrays, dtype)) is not None:
        return known
    return new(op, arrays, shape, dtype)


def cast(x: Traced, dtype: np.dtype) -> Traced:
    """A new array, which is as weak as x."""
    if is_out_of_range(x, dtype := current().available(dtype)):
        raise OverflowError(f"the Python integer {x.value} is out of bounds for {dtype}")
    if x.dtype == dtype:
        return x.copy()
    if dtype.kind == "b":
        return xp.not_equal(x, 0)
    if x.dtype.kind == "c" != dtype.kind:
        return cast(xp.real(x), dtype)
    if dtype == "float16" and x.value is None and x.dtype.itemsize > 1:
        wide = x if x.dtype.kind == "f" else cast(x, np.dtype("float32"))
        x = new("round_to_half", [wide], x.shape, wide.dtype)
    if x.value is not None:
        content: Any = x.value.astype(dtype)
    elif x.dtype.kind == "b":
        content = apply("select", x, Traced(np.ones((), dtype)), Traced(np.zeros((), dtype))).content
    else:
        content = x.content if kind_of(x.dtype) == kind_of(dtype) else new("convert", [x], x.shape, dtype).content
    return Traced(content, dtype, strength_of([x], dtype))


def promoted(*operands: Any) -> list[Traced]:
    arrays = list(map(traced, operands))
    dtype = common_dtype(arrays)
    return [cast(x, dtype) for x in arrays]


def reduced(op: str, x: Traced, axis: Any, keepdims: bool) -> Traced:
    axes = np.lib.array_utils.normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    function = getattr(np, REDUCTIONS[op])
    if (known := _known(lambda value: function(value, axis=axes, keepdims=keepdims), [x], x.dtype)) is not None:
        return known
    result = Traced(current().reduce(op, Recorded(current(), x.node), axes).node, x.dtype, x.strength)
    return xp.expand_dims(result, axes).copy() if keepdims else result


def product(a: Traced, b: Traced) -> Traced:
    """Of matrices of one dtype, whose leading axes broadcast."""
    if (known := _known(np.matmul, [a, b], a.dtype)) is not None:
        return known
    return new("matmul", [a, b], (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1]), a.dtype)


def _as_picks(places: np.ndarray, shape: Shape) -> list[Pick] | None:
    """If the places are those of slices, transposed and repeated."""
    first = int(places.flat[0])
    starts = [int(start) for start in np.unravel_index(first, shape)]
    picks, expected = [Pick(None, start) for start in starts], np.asarray(first)
    by_stride = {math.prod(shape[own + 1 :]): own for own, size in enumerate(shape) if size > 1}
    for axis, length in enumerate(places.shape):
        if length > 1 and (step := int(places.flat[math.prod(places.shape[axis + 1 :])]) - first):
            if (own := by_stride.pop(step, None)) is None or starts[own] + length > shape[own]:
                return None
            picks[own] = Pick(axis, starts[own])
            expected = expected + step * np.arange(length).reshape(-1, *[1] * (places.ndim - axis - 1))
    return picks if (places == expected).all() else None


def _behind_arrangements(nodes: Sequence[Node], places: np.ndarray) -> tuple[list[Node], np.ndarray]:
    """So that a run of assignments becomes one node, which has only the sources that show in it."""
    sources = [x for node in nodes for x in (node.args if node.op == "arrange" else [node])]
    sizes = np.array([x.entries for x in sources])
    starts, firsts = np.cumsum(sizes) - sizes, np.cumsum([0, *(len(x.args) if x.op == "arrange" else 1 for x in nodes)])
    own = [x.attribute.values.ravel() if x.op == "arrange" else np.arange(x.entries) for x in nodes]
    places = np.concatenate([x + starts[first] for x, first in zip(own, firsts, strict=False)])[places]
    owners = np.searchsorted(starts, places, "right") - 1
    offsets, shifts, end = dict[Node, int](), np.zeros(len(sources), int), 0
    for number in np.unique(owners).tolist():
        shifts[number] = offsets.setdefault(sources[number], end)
        end += int(sizes[number]) * (offsets[sources[number]] == end)
    return list(offsets), np.asarray(places + (shifts - starts)[owners])


@xp.provides("_gathered")
def gathered(arrays: Sequence[Traced], places: Any) -> Traced:
    """The entries at these places, counted through all the arrays, which have one dtype."""
    dtype, places, trace = arrays[0].dtype, np.asarray(places), current()
    known = _known(lambda *values: np.concatenate([x.ravel() for x in values])[places], arrays, dtype)
    if known is not None or not places.size:
        return Traced(np.empty(places.shape, dtype), dtype, strength_of(arrays, dtype)) if known is None else known
    nodes = [x.node for x in arrays if x.size]
    if len(nodes) > 1 or not (picks := _as_picks(places, nodes[0].lengths)):
        nodes, places = _behind_arrangements(nodes, places)
        picks = _as_picks(places, nodes[0].lengths) if len(nodes) == 1 else None
    sources = [Recorded(trace, node) for node in nodes]
    if picks is None:
        result = trace.record("arrange", sources, places.shape, nodes[0].kind, Table(places))
    elif places.shape == nodes[0].shape and (places.ravel() == np.arange(places.size)).all():
        result = sources[0]
    else:
        result = trace.view(sources[0], places.shape, picks)
    return Traced(result.node, dtype, strength_of(arrays, dtype))


def at_places(x: Traced, places: Any) -> Traced:
    """From a NumPy function of ``x.places``. Where that gave a view, so does this."""
    result = gathered([x.root], places)
    is_view = isinstance(places, np.ndarray) and np.may_share_memory(places, x.places)
    return result.as_view(x.root, places) if is_view else result


def assign(x: Traced, places: Any, value: Traced) -> None:
    """At some of ``x.places``."""
    root, sources = x.root, np.empty(np.shape(places), np.int64)
    sources[...] = root.size + np.arange(value.size).reshape(value.shape)
    everything = np.arange(root.size)
    everything[places] = sources
    root.take_on(gathered([root, value], everything.reshape(root.shape)))
