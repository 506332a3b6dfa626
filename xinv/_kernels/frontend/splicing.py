"""Records a step for a kernel: its dtypes become the kernel's kinds, and its calls the methods behind them."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from xinv._contract import Arrays
from xinv._kernels.frontend.array import Recorded
from xinv._kernels.ir.graph import Block, Node, Table
from xinv._kernels.ir.kinds import dtype_of
from xinv._kernels.layouts import UNROLLED
from xinv._kernels.signature import Signature

# The passes follow a chain of elementwise nodes by recursion, so a longer one is cut by a node with memory.
_LONGEST_CHAIN = 32


def is_inlined(call: Node, dtype: str) -> bool:
    """In an unrolled kernel of this precision."""
    return call.attribute.layout == UNROLLED.name and np.finfo(dtype_of(call.args[0].kind)).dtype == dtype


class _Splicer:
    def __init__(self, tk: Any, signature: Signature) -> None:
        self._tk, self._xp, self._signature = tk, tk.xp, signature

    def array(self, node: Node, *args: Recorded) -> Recorded:
        kind = self._signature.in_kernel(node.kind)
        if node.op == "matmul":
            return (self._tk if kind in ("real", "value") else self._xp).matmul(*args)
        return self._xp.record(node.op, args, node.shape, kind, node.attribute)

    def call(self, node: Node, *args: Recorded) -> Arrays:
        """A member may itself hold a batch, and then each matrix of that gets a call."""
        batch = args[0].shape[: args[0].ndim - len(node.attribute.operation.operands[0].axes)]
        if not batch:
            return self._one_call(node, args, [x.shape for x in node.outputs])
        shapes = [x.shape[len(batch) :] for x in node.outputs]
        each = [self._one_call(node, tuple(x[index] for x in args), shapes) for index in np.ndindex(batch)]
        return tuple(
            self._xp.record("arrange", pieces, x.shape, pieces[0].dtype, Table(np.arange(x.entries)))
            for x, pieces in zip(node.outputs, zip(*each, strict=True), strict=True)
        )

    def _one_call(self, node: Node, operands: Arrays, shapes: list[Any]) -> Arrays:
        operation, kinds = node.attribute.operation, [self._signature.in_kernel(x.kind) for x in node.outputs]
        layout = self._tk.layout
        if not (layout.inlines_calls and (layout.on_gpu or is_inlined(node, self._signature.dtype))):
            return self._tk.call_apart(operation, operands, list(zip(shapes, kinds, strict=True)))
        own = Signature(operation, tuple(x.shape for x in operands), node.args[0].kind, self._signature.index_dtype)
        tk = self._tk.with_signature(own)
        if operation.looks:  # a second look would be most of the code, and few members need it
            *results, doubt = tk.call(operation.looks[0], *operands)
            types = tk.result_types(operation, operands)
            first = tuple(Recorded(self._xp, x) for x in tk.conformed(results, types))
            found = tk.where_needed(doubt, lambda: tk.call_apart(operation, operands, types), first, rare=True)
        else:
            results = tk.conformed(tk.call(operation, *operands), tk.result_types(operation, operands))
            found = tuple(Recorded(self._xp, x) for x in results)
        return tuple(
            x if x.dtype == kind else self._xp.map("convert", kind, x) for x, kind in zip(found, kinds, strict=True)
        )


def splice(tk: Any, signature: Signature, graph: Block, operands: Arrays) -> Arrays:
    splicer, new = _Splicer(tk, signature), dict(zip(graph.parameters, operands, strict=True))
    chains: dict[Node, int] = {}
    uses = Counter([*graph.results, *(x for node in graph.nodes for x in node.args)])
    for node in graph.nodes:
        args = [new[x] for x in node.args]
        if node.op == "call":
            new.update(zip(node.outputs, splicer.call(node, *args), strict=True))
            continue
        new[node] = splicer.array(node, *args)
        if node.op == "mul" and uses[node] > 1:  # all must see one rounding of it, or x − x would not be 0
            new[node] = tk.xp.astype(new[node], new[node].dtype)
        chains[node] = 1 + max((chains.get(x, 0) for x in node.args), default=0)
        if chains[node] >= _LONGEST_CHAIN and node.rank:
            new[node], chains[node] = tk.xp.concat([new[node]], 0), 0
    return tuple(new[x] for x in graph.results)
