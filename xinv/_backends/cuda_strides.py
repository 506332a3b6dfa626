"""Describes to a CUDA kernel where the members of its arrays lie."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from xinv._contract import Shape
from xinv._kernels.cuda.plan import BATCH_AXES

# A kernel's parameters have to fit in 4 KiB.
_MOST_WORDS = 384


class Strides(NamedTuple):
    """In bytes, along every axis of the whole batch and of a member. They are 0 along an axis of length 1."""

    batch: Shape
    member: Shape

    @classmethod
    def of(cls, shape: Shape, strides: Shape, batch_rank: int, member_rank: int) -> Strides:
        padding = (0,) * (batch_rank + member_rank - len(shape))
        steps = padding + tuple([step * (size > 1) for size, step in zip(shape, strides, strict=True)])
        return cls(steps[:batch_rank], steps[batch_rank:])

    def repeat(self, batch: Shape) -> bool:
        return any(size > 1 and not step for size, step in zip(batch, self.batch, strict=True))

    def are_packed(self, batch: Shape, member: Shape, entry_bytes: int) -> bool:
        """Whether the array is contiguous, or is one contiguous member for the whole batch."""
        sizes, steps = (batch + member, self.batch + self.member) if any(self.batch) else (member, self.member)
        for size, step in zip(reversed(sizes), reversed(steps), strict=True):
            if size > 1 and step != entry_bytes:
                return False
            entry_bytes *= size
        return True


def words_for(batch: Shape, arrays: Sequence[Strides]) -> list[int] | None:
    """A kernel's ``strides``, if it can take them. Batch axes are merged where all the arrays allow it."""
    lengths: list[int] = []
    steps: list[list[int]] = []  # of each array, for each merged axis
    for axis in reversed(range(len(batch))):
        along = [x.batch[axis] for x in arrays]
        if lengths and along == [step * lengths[-1] for step in steps[-1]]:
            lengths[-1] *= batch[axis]
        elif batch[axis] > 1:
            lengths.append(batch[axis])
            steps.append(along)
    spare = BATCH_AXES - len(lengths)
    words = [*lengths, *[1] * spare][:-1]
    for number, x in enumerate(arrays):
        words += [*(along[number] for along in steps), *[0] * spare, *x.member]
    return words if spare >= 0 and len(words) <= _MOST_WORDS else None
