"""A maximum matching of rows and columns.

Columns with one entry are matched first, which settles a triangle. The rest is Hopcroft and Karp's method, except that
a phase takes augmenting paths of every length, and looks ahead for a free column as Pothen and Fan do.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from xinv._kernels.cpu.llvm.writer import INT, Function, Module, Pointer, Value, pointer_to

WORDS_PER_ROW = 7


class _Search:
    """The arguments are the order, the starts of the rows, the columns of the entries, and words that are all -1.

    The first n of those become the row of each column.
    """

    def __init__(self, f: Function) -> None:
        self.f, self.n = f, f.args[0]
        self.starts, self.columns, words = (pointer_to(INT, x) for x in f.args[1:])
        arrays = (words + self.n * k for k in range(WORDS_PER_ROW))
        self.row_of, self.column_of, self.seen_in, self.looked_at, self.tried, self.path, self.level = arrays

    def row(self, i: Value) -> Any:
        return self.f.loop(self.starts[i], self.starts[i + 1])

    def push(self, x: Value, length: Pointer) -> None:
        self.path[length.load()] = x
        length.store(length.load() + 1)

    @contextmanager
    def queue(self, length: Pointer) -> Iterator[Value]:
        """What has been pushed, and what the body pushes."""
        done = self.f.variable(self.f.integer(0))
        with self.f.forever() as continue_if:
            continue_if(done.load() < length.load())
            yield self.path[done.load()]
            done.store(done.load() + 1)

    def match_single_entries(self) -> None:
        """With one row left in a column, the sum of its rows names it."""
        f, counts, sums, length = self.f, self.tried, self.level, self.f.variable(self.f.integer(0))
        with f.loop(0, self.n) as j:
            counts[j], sums[j] = 0, 0
        with f.loop(0, self.n) as i, self.row(i) as place:
            j = self.columns[place]
            counts[j], sums[j] = counts[j] + 1, sums[j] + i
        with f.loop(0, self.n) as j, f.when(counts[j].equals(1)):
            self.push(j, length)
        with self.queue(length) as column, f.when(counts[column].equals(1)):
            i = sums[column]
            self.row_of[column], self.column_of[i] = i, column
            with self.row(i) as place:
                j = self.columns[place]
                counts[j], sums[j] = counts[j] - 1, sums[j] - i
                with f.when(counts[j].equals(1)):
                    self.push(j, length)

    def find_levels(self) -> None:
        """The distance of each row from those without a column."""
        f, length = self.f, self.f.variable(self.f.integer(0))
        with f.loop(0, self.n) as i:
            self.level[i] = (self.column_of[i] < 0).choose(f.integer(0), -1)
            with f.when(self.column_of[i] < 0):
                self.push(i, length)
        with self.queue(length) as i, self.row(i) as place:
            other = self.row_of[self.columns[place]]
            with f.when(other >= 0), f.when(self.level[other] < 0):
                self.level[other] = self.level[i] + 1
                self.push(other, length)

    def free_column(self, row: Value) -> Value:
        """Or -1. A column that is taken stays so, and is never looked at again."""
        found = self.f.variable(self.f.integer(-1))
        with self.f.forever() as continue_if:
            place = self.looked_at[row]
            continue_if((place < self.starts[row + 1]) & (found.load() < 0))
            self.looked_at[row], column = place + 1, self.columns[place]
            found.store((self.row_of[column] < 0).choose(column, -1))
        return found.load()

    def enter(self, row: Value, depth: Pointer) -> None:
        self.tried[row] = self.starts[row]
        self.push(row, depth)

    def augment(self, free: Value, depth: Value) -> None:
        """Each row of the path takes the column that the next one gives up."""
        offered = self.f.variable(free)
        with self.f.loop(0, depth) as back:
            row, column = self.path[depth - 1 - back], offered.load()
            offered.store(self.column_of[row])
            self.column_of[row], self.row_of[column] = column, row

    def search_from(self, root: Value, phase: Value, last_gain: Pointer) -> None:
        f, depth = self.f, self.f.variable(self.f.integer(0))
        self.enter(root, depth)
        with f.forever() as continue_if:
            continue_if(depth.load() > 0)
            row = self.path[depth.load() - 1]
            with f.when((free := self.free_column(row)) >= 0):
                self.augment(free, depth.load())
                self.seen_in[free] = phase
                last_gain.store(phase)
            continue_if(free < 0)
            place, stop = self.tried[row], self.starts[row + 1]
            with f.when(place >= stop):
                depth.store(depth.load() - 1)
            with f.when(place < stop):
                self.tried[row], column = place + 1, self.columns[place]
                with f.when((self.seen_in[column] < phase) & (self.level[self.row_of[column]] > self.level[row])):
                    self.seen_in[column] = phase
                    self.enter(self.row_of[column], depth)


def matching_module() -> Module:
    module = Module()
    with module.function("match", None, *[INT] * 4) as f:
        search, phase, last_gain = _Search(f), f.variable(f.integer(0)), f.variable(f.integer(-1))
        search.looked_at.copy_from(search.starts, search.n)
        search.match_single_entries()
        with f.forever() as continue_if:
            search.find_levels()
            with f.loop(0, search.n) as root, f.when(search.column_of[root] < 0):
                search.search_from(root, phase.load(), last_gain)
            continue_if(last_gain.load().equals(phase.load()))
            phase.store(phase.load() + 1)
    return module
