"""Where the threads of a team have to meet, so that none reads or overwrites what another is still working on."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from xinv._kernels.ir.loops import Instruction, Program, Region, walk
from xinv._kernels.passes.memory import Scratch

MEET = "meet();"


class Barriers:
    """Goes through a program in order, and knows which parts of scratch have been touched since the last barrier.

    In a nest of loops, an entry that is written is read only by the lane that writes it, so none needs a barrier
    inside. Operands and results need none at all.
    """

    def __init__(self, program: Program, scratch: Scratch) -> None:
        self._places: dict[Region, set[Hashable]] = {region: {offset} for region, offset in scratch.offsets.items()}
        for x in walk(program.body):
            if x.op == "move" and x.attribute[0] in self._places:  # either may then be in the memory of the other
                joined = self._places[x.attribute[0]] | self._places[x.attribute[1]]
                self._places |= {region: joined for region, own in self._places.items() if own & joined}
        self._read: set[Hashable] = set()
        self._written: set[Hashable] = set()
        self._by_others: set[Hashable] = set()  # written by other lanes than the first

    def flush(self) -> list[str]:
        lines = [MEET] * bool(self._read or self._written)
        self._read, self._written, self._by_others = set(), set(), set()
        return lines

    def before(self, x: Instruction) -> list[str]:
        """For a nest, or an instruction outside all nests."""
        pairs = [y.accesses() for y in walk([x])]
        read, written = ({p for pair in pairs for r in pair[side] for p in self._places.get(r, ())} for side in (0, 1))
        overwritten = self._read | (self._by_others if x.op == "store" else self._written)
        lines = self.flush() if read & self._written or written & overwritten else []
        self._read, self._written = self._read | read, self._written | written
        self._by_others = self._by_others if x.op == "store" else self._by_others | written
        return lines

    @contextmanager
    def branch(self) -> Iterator[None]:
        """A barrier inside it may not be reached."""
        read, written, by_others = self._read, self._written, self._by_others
        yield
        self._read, self._written = self._read | read, self._written | written
        self._by_others = self._by_others | by_others
