"""An operand of a primitive has the whole batch, or none. A CUDA kernel reads such a one as it is."""

from __future__ import annotations

import jax.numpy as jnp

from xinv._backends.base import Job, broadcast_batches
from xinv._contract import Array, Arrays, Shape


def whole_or_single(job: Job, operands: Arrays) -> Arrays:
    """Of operands whose batch shapes broadcast."""
    batches = job.batch_shapes(operands)
    batch = broadcast_batches(batches)

    def prepared(x: Array, own: Shape, member: Shape) -> Array:
        if own == batch:
            return x
        return x.reshape(member) if all(size == 1 for size in own) else jnp.broadcast_to(x, (*batch, *member))

    return tuple(map(prepared, operands, batches, job.signature.shapes))


def single_operands(job: Job, operands: Arrays) -> list[int]:
    rank = len(job.batch_of(operands))
    return [number for number, own in enumerate(job.batch_shapes(operands)) if len(own) < rank]


def whole(job: Job, operands: Arrays) -> Arrays:
    """As array code and CPU kernels take them."""
    batch, lacking = job.batch_of(operands), set(single_operands(job, operands)) - set(job.signature.operation.shared)
    return tuple(jnp.broadcast_to(x, (*batch, *x.shape)) if i in lacking else x for i, x in enumerate(operands))


def summed_to_rank(share: Array, rank: int) -> Array:
    """The cotangent of a single operand, from each member's share."""
    return share.sum(tuple(range(share.ndim - rank))) if share.ndim > rank else share
