"""Lets threads work on one large member together, and lets another thread stop them.

A team is a board of words, all zero at first. The thread that runs the kernel posts tasks on it, and helpers
take tickets for them until it is closed. Only tasks that are running are waited for, so helpers that come
late, or never, hold up nothing.
"""

from __future__ import annotations

from enum import IntEnum

from xinv._kernels.cpu.llvm.batch import exported
from xinv._kernels.cpu.llvm.writer import INT, INT32, POINTER, Function, Module, Pointer, Value, pointer_to
from xinv._kernels.cpu.target import Target


class Board(IntEnum):
    STOPPED = 0
    CLOSED = 1
    POSTED = 2
    TAKEN = 3
    FINISHED = 4
    FIRST_TICKET = 5
    TASK = 6
    RECORD = 7


def _read(place: Pointer) -> Value:
    return place.function.compute(INT, f"load atomic i64, {place.address} seq_cst, align 8")


def is_stopped(team: Value) -> Value:
    f = team.function
    never = f.variable(f.integer(0)).as_integer()
    return _read(pointer_to(INT, team.equals(0).choose(never, team)) + Board.STOPPED) > 0


def pause(f: Function, target: Target) -> None:
    f.call("SwitchToThread" if "windows" in target.triple else "sched_yield", INT32)


def share(team: Value, task: str, record: Pointer, count: Value) -> None:
    """Run the function ``task(record, number)`` for each number below ``count``, in any order."""
    team.function.call("share", None, team, Value(team.function, POINTER, f"@{task}"), record, count)


def emit_team(module: Module, target: Target) -> None:
    """``share``, and ``assist(team)`` for the helpers."""
    with module.function("take_tasks", None, POINTER) as f, f.forever() as continue_if:
        board = Pointer(f.args[0], INT)
        ticket = _read(board + Board.TAKEN)
        continue_if(ticket < _read(board + Board.POSTED))
        exchange = f.compute(INT, f"cmpxchg {(board + Board.TAKEN).address}, {ticket}, {ticket + 1} seq_cst seq_cst")
        with f.when(f.compute(INT, f"extractvalue {{i64, i1}} {exchange.name}, 0").equals(ticket)):
            with f.when(_read(board + Board.STOPPED).equals(0)):
                task, record = (board[word].cast("inttoptr", POINTER) for word in (Board.TASK, Board.RECORD))
                f.call(task, None, record, ticket - board[Board.FIRST_TICKET])
            (board + Board.FINISHED).atomic("add", 1)

    with module.function("share", None, INT, POINTER, POINTER, INT) as f:
        team, task, record, count = f.args
        with f.when(team.equals(0)):
            with f.loop(0, count) as number:
                f.call(task, None, record, number)
            f.leave()
        board = pointer_to(INT, team)
        board[Board.FIRST_TICKET] = first = _read(board + Board.POSTED)
        board[Board.TASK], board[Board.RECORD] = task.cast("ptrtoint", INT), record.cast("ptrtoint", INT)
        (board + Board.POSTED).atomic("add", count)
        f.call("take_tasks", None, board)
        with f.forever() as continue_if:
            continue_if(_read(board + Board.FINISHED) < first + count)
            pause(f, target)

    with exported(module, "assist", [INT], target) as f, f.forever() as continue_if:
        board = pointer_to(INT, f.args[0])
        continue_if(_read(board + Board.CLOSED).equals(0))
        f.call("take_tasks", None, board)
        pause(f, target)
