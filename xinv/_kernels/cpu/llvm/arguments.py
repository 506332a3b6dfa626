"""The record through which a tuned loop gets its arguments, and through which threads share them."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from xinv._kernels.cpu.llvm.writer import INT, Function, Pointer, Value


class Word(IntEnum):
    TEAM = 0
    PLANE = 1  # how far imaginary parts lie after real ones
    NEXT_OPERAND = 2  # what the next member or block will read and write
    NEXT_RESULT = 3
    SWAPS = 4  # this and all up to the arrays are for the loops' own use
    STEP = 5
    IS_UPPER = 6
    IS_UNIT = 7
    MEMBER_BYTES = 8
    LEFT_TO_FETCH = 9
    KEEPS_FACTORS = 10
    WORKSPACE = 11
    ARRAYS = 12


class ArrayWords(NamedTuple):
    address: Value
    rows: Value
    columns: Value
    row_step: Value
    column_step: Value


def pass_arguments(
    f: Function,
    team: Value,
    plane: Value,
    ahead: Sequence[Pointer],
    arrays: Sequence[tuple[Pointer, list[Value], list[Value]]],
) -> Pointer:
    """Each array comes with its shape and its strides. Words for the axes that it lacks are left unset."""
    record = f.allocate(INT, Word.ARRAYS + 5 * len(arrays))
    for word, value in enumerate([team, plane, *(x.as_integer() for x in ahead)]):
        record[word] = value
    for number, (address, shape, steps) in enumerate(arrays):
        for start, values in ((0, [address.as_integer()]), (1, shape), (3, steps)):
            for word, value in enumerate(values, Word.ARRAYS + 5 * number + start):
                record[word] = value
    return record


def replace_array(record: Pointer, number: int, words: ArrayWords) -> None:
    for word, value in enumerate(words, Word.ARRAYS + 5 * number):
        record[word] = value


def received_array(record: Pointer, number: int) -> ArrayWords:
    return ArrayWords(*(record[Word.ARRAYS + 5 * number + word] for word in range(5)))
