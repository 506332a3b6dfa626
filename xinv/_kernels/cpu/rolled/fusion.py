"""Decides which expressions get memory. The others are computed inside the loops that use them."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from xinv._kernels.cpu.rolled.arrays import Deferred
from xinv._kernels.cpu.rolled.statements import Call, Define, Fill, Product, Program, Reduce, Repeat, Statement, When

# Each loop nest that computes an expression has its own copy of the code.
_MOST_COPIES = 4


class _Use(NamedTuple):
    """A loop nest that reads an array: how many loops it has, and which blocks lie around it."""

    nest: int
    rank: int
    blocks: tuple[type, ...]


class _Planner:
    """Goes through the statements backwards, so that all uses of an array are known when it is reached."""

    def __init__(self) -> None:
        self._uses: dict[Deferred, set[_Use]] = defaultdict(set)
        self._stored: set[Deferred] = set()
        self._nests = 0

    def store(self, *arrays: Deferred) -> None:
        self._stored.update(arrays)

    def _compute(self, array: Deferred, blocks: tuple[type, ...]) -> None:
        self._nests += 1
        self._uses[array].add(_Use(self._nests, array.rank, blocks))

    def _is_needed(self, *arrays: Deferred) -> bool:
        return any(x in self._stored or self._uses[x] for x in arrays)

    def _is_wasteful(self, array: Deferred, depth: int) -> bool:
        """Whether computing the array where it is used would compute an entry more than about once."""
        uses, passes = self._uses[array], 0
        for use in uses:
            loops = use.rank + use.blocks[depth:].count(Repeat)
            if loops > array.rank:
                return True
            passes += loops == array.rank and When not in use.blocks[depth:]
        return passes > 1 or len(uses) > _MOST_COPIES

    def plan(self, body: list[Statement], blocks: tuple[type, ...]) -> list[Statement]:
        kept = [self._plan_one(statement, blocks) for statement in reversed(body)]
        return [statement for statement in reversed(kept) if statement]

    def _plan_one(self, statement: Statement, blocks: tuple[type, ...]) -> Statement | None:
        match statement:
            case Define(array) if self._is_needed(array):
                is_stored = array in self._stored or (not array.is_free and self._is_wasteful(array, len(blocks)))
                if is_stored:
                    self._uses[array].clear()
                    self._compute(array, blocks)
                for source in array.sources:
                    self._uses[source] |= self._uses[array]
                if array.gathers:
                    self.store(array.sources[0].base)
                return statement if is_stored else None
            case Fill(target, source) | Reduce(target, source) if self._is_needed(target):
                self._compute(source, blocks)
            case Product(target, left, right) if self._is_needed(target):
                self.store(left.base, right)
                self._compute(left, blocks)
            case Call(results, operands) if self._is_needed(*results):
                self.store(*operands)
            case When(flag, body):
                self._compute(flag, blocks)
                return When(flag, self.plan(body, (*blocks, When)))
            case Repeat(state=state, following=following) if self._is_needed(*state):
                self.store(*state, *following)
                return statement._replace(body=self.plan(statement.body, (*blocks, Repeat)))
            case _:
                return None
        return statement


def fuse(program: Program) -> Program:
    """The program without what no result needs. Each ``Define`` that is left has its array stored."""
    planner = _Planner()
    planner.store(*program.results)
    return program._replace(body=planner.plan(program.body, ()))
