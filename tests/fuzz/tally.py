"""What happened to each member, by function, family, form, dtype and band of orders."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from .rounds import band_of

# "seen" counts every member that a function was given, and "checked" those whose result was compared.
SEEN, CHECKED, REFUSED = "seen", "checked", "refused"
WRONG, FALSE_ALARM, UNDECIDED = FAILURES = "wrong", "false alarm", "undecided"


class Key(NamedTuple):
    function: str
    outcome: str
    family: str
    form: str
    dtype: str
    band: tuple[int, int]


class Case(NamedTuple):
    n: int
    seed: int
    member: int


class Tally:
    def __init__(self):
        self.matrices, self.counts, self.failures = Counter(), Counter(), defaultdict(list)

    def add_batch(self, batch):
        self.matrices[band_of(batch.a.shape[-1]), batch.a.dtype.name] += len(batch.a)

    def add(self, function, outcome, batch, where=slice(None)):
        n, classes = batch.a.shape[-1], list(zip(batch.family[where].tolist(), batch.form[where].tolist(), strict=True))
        shape = batch.a.dtype.name, band_of(n)
        for names, count in Counter(classes).items():
            self.counts[Key(function, outcome, *names, *shape)] += count
        if outcome in FAILURES:
            for names, member in zip(classes, batch.member[where].tolist(), strict=True):
                self.failures[Key(function, outcome, *names, *shape)].append(Case(n, batch.seed, member))

    def judge(self, function, batch, checked, right):
        """A result that is not checked is neither right nor wrong."""
        self.add(function, SEEN, batch)
        self.add(function, CHECKED, batch, checked)
        self.add(function, WRONG, batch, checked & ~np.asarray(right))

    def total(self, outcome, function=None):
        return sum(n for key, n in self.counts.items() if key.outcome == outcome and function in (None, key.function))
