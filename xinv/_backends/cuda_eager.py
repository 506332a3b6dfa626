"""How a library whose arrays have addresses hands them to the kernels. CuPy and PyTorch both do it this way."""

from __future__ import annotations

import math

import numpy as np

from xinv._backends.base import Backend, Job, broadcast_batches
from xinv._contract import Array, Arrays, Shape
from xinv._kernels.cuda import launcher
from xinv._kernels.cuda.plan import BY_VALUE, may_be_number


def is_number(x: Array) -> bool:
    """Whether an operand is still on the host. A kernel takes it by value, which costs no launch and no copy."""
    return isinstance(x, np.generic)


class LaunchingBackend(Backend):
    """The library's pool has to be ordered by stream, as both are.

    Memory that is given back after a launch then goes only to later work on the same stream.
    """

    def strides(self, x: Array) -> Shape:
        raise NotImplementedError

    def address(self, x: Array) -> int:
        raise NotImplementedError

    def packed(self, x: Array, dtype: str) -> Array:
        """The values of ``x`` in C order and this dtype. It is copied only if they are not."""
        raise NotImplementedError

    def empty(self, shape: Shape, dtype: str, like: Array) -> Array:
        raise NotImplementedError

    def first_look(self, job: Job, operands: Arrays) -> Arrays:
        """New arrays with the results of a job that has no kernel."""
        raise NotImplementedError

    def prepared(self, x: Array, dtype: str, shape: Shape | None) -> Array:
        return x if is_number(x) else super().prepared(x, dtype, shape)

    def filled_in(self, job: Job, operands: Arrays) -> Arrays:
        """Prepared operands with arrays in the place of numbers, for whatever is not a kernel."""
        if not any(map(is_number, operands)):
            return operands
        batch, pairs = job.batch_of(operands), zip(operands, job.signature.operands, strict=True)
        return tuple(
            self.xp.broadcast_to(self.adopt(np.asarray(x, buffer.dtype), operands[0]), batch) if is_number(x) else x
            for x, buffer in pairs
        )

    def run_array_code(self, job: Job, operands: Arrays, vendor: bool) -> Arrays:
        return super().run_array_code(job, self.filled_in(job, operands), vendor)

    def launch(self, job: Job, operands: Arrays, device: int, stream: int) -> Arrays:
        """Run a job's plan on operands whose batch shapes broadcast. The results have the working precision."""
        signature, plan, like = job.signature, job.cuda_plan(), operands[0]
        batches, arrays, shared_bits = job.batch_shapes(operands), [], 0
        count = math.prod(batch := broadcast_batches(batches))
        for number, (x, own, buffer) in enumerate(zip(operands, batches, signature.operands, strict=True)):
            if is_number(x):
                assert may_be_number(signature, number)
                arrays.append(x.astype(buffer.dtype))
                shared_bits |= 1 << BY_VALUE + number
                continue
            if count and all(size == 1 or not stride for size, stride in zip(own, self.strides(x), strict=False)):
                x, shared_bits = x[(0,) * len(own)] if math.prod(own) > 1 else x, shared_bits | 1 << number
            elif own != batch:
                x = self.xp.broadcast_to(x, batch + buffer.shape)
            arrays.append(self.packed(x, buffer.dtype))
        if plan.revises:
            first = job.at_first_look()
            pairs = zip(self.first_look(first, operands), first.signature.results, strict=True)
            results = [self.packed(x, buffer.dtype) for x, buffer in pairs]
        else:
            results = [self.empty(batch + buffer.shape, buffer.dtype, like) for buffer in signature.results]
            if plan.has_doubt:
                results.append(self.empty(batch, "bool", like))
        room = plan.workspace_bytes(count)
        workspace = self.empty((room,), "uint8", like) if room else None
        pointers = [int(x.view(f"u{x.itemsize}")) if is_number(x) else self.address(x) for x in arrays + results]
        start = 0 if workspace is None else self.address(workspace)
        launcher.launch(plan, pointers, count, shared_bits, start, room, device, stream)
        return tuple(results[: len(signature.results)])
