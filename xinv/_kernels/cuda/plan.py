"""What a launcher has to know about the kernels of one call.

Each kernel is ``xinv_kernel(count, shared, *operands, *results, [doubt], workspace, *sizes)``. The numbers have 64 bits.
Arrays are contiguous and have the dtypes of the signature. Bit i of ``shared`` says that operand i holds one member
for the whole batch. ``doubt`` has a byte for each member. The workspace may hold anything, and is null if it is empty.
"""

from __future__ import annotations

from typing import NamedTuple

KERNEL_NAME = "xinv_kernel"
OPTIONS = ("--std=c++17",)
MOST_BLOCKS = 2**31 - 1


class Kernel(NamedTuple):
    text: str
    threads: int  # in a block
    members_per_block: int
    # A kernel that has any workspace goes through the batch with however many blocks it is given.
    workspace_per_block: int = 0
    sizes: tuple[int, ...] = ()

    def blocks(self, count: int, workspace_bytes: int) -> int:
        most = workspace_bytes // self.workspace_per_block if self.workspace_per_block else MOST_BLOCKS
        return min(-(-count // self.members_per_block), most)


class Plan(NamedTuple):
    """The kernels are launched in turn on one stream, with the same arrays.

    One that ``revises`` is only a second look: the caller passes the results and the ``doubt`` of the first.
    """

    kernels: tuple[Kernel, ...]
    has_doubt: bool
    revises: bool
    member_bytes: int  # of the largest operand or result

    def workspace_bytes(self, count: int) -> int:
        """Enough for a block of each kernel."""
        room = 1 << 25
        return max(x.workspace_per_block * max(x.blocks(count, room), 1) for x in self.kernels)
