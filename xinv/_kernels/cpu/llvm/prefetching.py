"""Asks for the memory of later blocks a little at a time, so that it is busy while this block is computed."""

from __future__ import annotations

from xinv._kernels.cpu.llvm.batch import Members
from xinv._kernels.cpu.llvm.writer import Pointer, Value
from xinv._kernels.ir.loops import Instruction, Program
from xinv._kernels.layouts import Layout

_BYTES_AHEAD, _BYTES_FOR_A_ROW = 2048, 128
_SHORTEST_ROW = 8  # instructions in the body of a loop that is worth a share


def _is_nest(x: Instruction) -> bool:
    return x.op == "for" and x.attribute.role != "step" and any(y.op == "for" for y in x.body or [])


class Prefetcher:
    def __init__(
        self, program: Program, ports: list[Members], operand_count: int, layout: Layout, at_once: int
    ) -> None:
        self._before: dict[Instruction, tuple[Pointer, int]] = {}
        self._in_loops: dict[Instruction, tuple[Pointer, int]] = {}
        self._nests: set[Instruction] = set()
        operand, result = (ports[i].first + ports[i].step * at_once for i in (0, operand_count))
        has_large_result = program.ports[operand_count].shape == program.ports[0].shape
        self.for_tuned_loop = [operand, result if has_large_result else operand]
        if layout.inlines_calls:
            lines: list[tuple[Pointer, int]] = []
            for (block, *_), port in zip(ports, program.ports, strict=True):
                size, width = int(port.scalars) * at_once * (not port.is_shared), block.element.bits // 8
                ahead = max(size, _BYTES_AHEAD // width)
                lines += [(block, ahead + i) for i in range(0, size, 64 // width) if size * width >= 32]
            self._before = {program.body[i * len(program.body) // len(lines)]: x for i, x in enumerate(lines)}
        elif layout.unrolls and not program.ports[0].is_shared:
            # The loops over rows take the operand, and leave the result to the tuned loop.
            loops = [x for x in program.body if x.op == "for" and len(x.body or []) > _SHORTEST_ROW and x.args[0]]
            size = int(program.ports[0].scalars) * at_once
            for number, loop in enumerate(loops):
                self._in_loops[loop] = operand + number * size // len(loops), -(-size // (len(loops) * loop.args[0]))
        elif not layout.along_rows:
            # The sizes are open, so each row of a nest asks for the next few lines, until there are no more.
            self._nests = {x for x in program.body if _is_nest(x)}
            self._ahead = [(operand, ports[0].step * at_once), (result, ports[operand_count].step * at_once)]
            self._done = operand.function.variable(operand.function.integer(0))

    def before(self, x: Instruction) -> None:
        if x in self._before:
            block, offset = self._before[x]
            (block + offset).prefetch()  # the address is made here, or it would be kept through the whole block

    def in_turn(self, loop: Instruction, counter: Value) -> None:
        if loop in self._in_loops:
            start, share = self._in_loops[loop]
            for line in (start + counter * share).lines(share):
                line.prefetch(level=2)
        elif loop in self._nests:
            done, share = self._done.load(), _BYTES_FOR_A_ROW * 8 // self._ahead[0][0].element.bits
            self._done.store(done + share)
            for start, size in self._ahead:
                for line in (start + done.min(size)).lines(share):
                    line.prefetch(level=2)
