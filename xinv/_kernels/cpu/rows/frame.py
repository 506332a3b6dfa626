"""The frame of the loop kernels: the stages that one member goes through, and the loop over the batch.

Sizes are arguments, so each kernel is compiled once for a dtype. A large member can have its stages
called one by one from several threads, and gets the same bits.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from xinv._kernels.cpu.ir import BYTE, INT, INT32, POINTER, Function, Pointer, Value
from xinv._kernels.cpu.numbers import Format
from xinv._kernels.cpu.rows import factor, inverse, solve, triangles
from xinv._kernels.cpu.rows.workspace import PANEL, Workspace

# Every loop kernel takes a, b, rtol and three results. Those that it lacks are null.
SLOTS = 6
COLUMNS_AT_ONCE = 96


class Stage(IntEnum):
    BEGIN = 0
    ELIMINATE = 1
    APPLY = 2
    COLUMNS = 3
    FINISH = 4


class Stages(NamedTuple):
    begin: Callable[..., None]
    eliminate: Callable[..., None]
    apply_steps: Callable[..., None]
    finish: Callable[..., None]
    first_result: str  # its axes
    columns: Callable[..., None] | None = None
    second_result: str = ""


_FACTOR = (factor.eliminate, factor.apply_steps)
FAMILIES = {
    "inverse": Stages(inverse.begin, inverse.eliminate, inverse.apply_steps, inverse.finish, "nn"),
    "det": Stages(factor.begin_determinant, *_FACTOR, factor.finish_det, ""),
    "slogdet": Stages(factor.begin_determinant, *_FACTOR, factor.finish_slogdet, ""),
    "solve": Stages(solve.begin, *_FACTOR, solve.finish, "nk", solve.solve_columns),
    "triangles": Stages(triangles.begin, *_FACTOR, triangles.finish, "nn", second_result="n"),
}
STAGE_PARAMETERS = (*[INT] * 7, *[POINTER] * (SLOTS + 1))


def _pointers(form: Format, addresses: list[Value]) -> list[Pointer]:
    return [Pointer(address, BYTE if slot == SLOTS - 1 else form.real) for slot, address in enumerate(addresses)]


def emit_stage(f: Function, family: Stages, form: Format) -> None:
    """The body of ``stage(which, first, last, row_start, row_stop, n, k, scratch, *addresses)``."""
    which, first, last, row_start, row_stop, n, k, scratch, *addresses = f.args
    ws, pointers = Workspace(f, form, scratch, n, k), _pointers(form, addresses)
    with f.when(which.equals(Stage.BEGIN)):
        a, result = pointers[0] + n * n * form.planes, pointers[3]
        ws.needed_next[0], ws.needed_next[1] = a.address, (result if family.first_result == "nn" else a).address
        family.begin(ws, *pointers)
    with f.when(which.equals(Stage.ELIMINATE)):
        family.eliminate(ws, first, last)
    with f.when(which.equals(Stage.APPLY)):
        family.apply_steps(ws, first, last, row_start, row_stop)
    if family.columns:
        with f.when(which.equals(Stage.COLUMNS)):
            family.columns(ws, first, last, *pointers)
    with f.when(which.equals(Stage.FINISH)):
        family.finish(ws, *pointers)
    f.leave(f.constant(INT32, 0))


def emit_batch(f: Function, family: Stages, form: Format) -> None:
    """The body of ``batch(first, last, shared, n, k, *addresses)``. It returns 1 if memory runs out."""
    first, last, shared, n, k, *addresses = f.args
    scratch_bytes = Workspace(f, form, addresses[0], n, k).plane * (form.planes * form.real.bits // 8)
    lengths = {"nn": n * n, "nk": n * k, "n": n, "": f.integer(1)}
    sizes = [
        lengths["nn"] * form.planes,
        lengths["nk"] * form.planes,
        1,
        lengths[family.first_result] * form.planes,
        lengths[family.second_result],
        1,
    ]
    steps = [((shared & (1 << slot)) > 0).choose(f.integer(0), size) for slot, size in enumerate(sizes)]
    with f.heap(scratch_bytes) as scratch, f.loop(first, last) as member:
        places = [pointer + member * step for pointer, step in zip(_pointers(form, addresses), steps, strict=True)]

        def run(stage: Stage, *ranges: Value) -> None:
            f.call("stage_body", INT32, stage, *ranges, *[0] * (4 - len(ranges)), n, k, scratch, *places)

        run(Stage.BEGIN)
        with f.loop(0, n, PANEL) as step:
            stop = (step + PANEL).min(n)
            run(Stage.ELIMINATE, step, stop)
            with f.loop(0, n, PANEL) as row, f.when(~row.equals(step)):
                run(Stage.APPLY, step, stop, row, (row + PANEL).min(n))
        if family.columns:
            with f.loop(0, k + 1, COLUMNS_AT_ONCE) as column:
                run(Stage.COLUMNS, column, (column + COLUMNS_AT_ONCE).min(k + 1))
        run(Stage.FINISH)
    f.leave(f.constant(INT32, 0))
