"""Walks over a batch in blocks of as many members as there are lanes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from xinv._kernels.cpu.ir import ELEMENTS, Function, Pointer, Type
from xinv._kernels.signature import Signature


@contextmanager
def over_blocks(f: Function, signature: Signature, lanes: int) -> Iterator[list[Pointer]]:
    """The loop of ``batch(first, last, shared, _, _, *addresses)``. Gives a block of each operand and result.

    A last, short block goes through padded scratch space and the same code. So nothing outside the buffers
    is touched, and a member's bits do not depend on its place in the batch.
    """
    first, last, shared, _, _, *addresses = f.args
    buffers = signature.operands + signature.results
    operand_count = len(signature.operands)
    bases = [Pointer(address, Type(ELEMENTS[b.dtype])) for address, b in zip(addresses, buffers, strict=True)]
    spares = [f.allocate(base.element, b.scalars * lanes) for base, b in zip(bases, buffers, strict=True)]
    with f.loop(first, last, lanes) as start:
        count = (last - start).min(lanes)
        short = count < lanes
        blocks, places = [], [base + start * b.scalars for base, b in zip(bases, buffers, strict=True)]
        for number, (buffer, place, spare) in enumerate(zip(buffers, places, spares, strict=True)):
            staged = short
            if number < operand_count:
                is_shared = (shared & (1 << number)) > 0
                staged = short | is_shared
                with f.when(short | (is_shared & start.equals(first)), rare=True), f.loop(0, lanes) as lane:
                    member = is_shared.choose(0, start + lane.min(count - 1))
                    (spare + lane * buffer.scalars).copy_from(bases[number] + member * buffer.scalars, buffer.scalars)
            blocks.append(Pointer(staged.choose(spare.address, place.address), spare.element))
        yield blocks
        with f.when(short, rare=True):
            for buffer, place, spare in list(zip(buffers, places, spares, strict=True))[operand_count:]:
                place.copy_from(spare, count * buffer.scalars)
