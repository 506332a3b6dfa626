"""Guesses how long a program takes, which decides how a batch is cut into slices."""

from __future__ import annotations

from xinv._kernels.ir.loops import Instruction, Program
from xinv._kernels.ir.sizes import Size, formula, product, total

_USUAL_TURNS = 5  # of a loop that stops early


def instruction_count(program: Program, lanes_along_rows: int) -> Size:
    """For the members that are worked on at once.

    The count of callee i is the letter ``workI``, and that of each tuned loop is multiplied by ``tuned``.
    """

    def vectors(size: Size) -> Size:
        return formula("{} // {} + 1", size, lanes_along_rows)

    def count(x: Instruction) -> Size:
        inside = total(map(count, x.body or []))
        if x.op == "for":
            turns = _USUAL_TURNS if x.attribute.stops_early else x.args[0]
            if isinstance(turns, Instruction):  # the rows of a strip, which the loop over strips has counted
                return inside
            return product(inside, vectors(turns) if x.attribute.across_lanes else turns)
        if x.op == "if":
            return 0 if x.attribute else inside
        if x.op == "routine":
            slabs = x.attribute[1]
            last = [slab for slab in slabs if len(slab.shape) == 2][-1]
            return product("tuned", 2 * last.region.parts**2, *slabs[0].shape, vectors(last.shape[1]))
        if x.op in ("read", "write"):
            return product(4, x.attribute[0].scalars)
        return f"work{x.attribute[0]}" if x.op == "call" else 1

    return total([20, *map(count, program.body)])
