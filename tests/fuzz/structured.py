"""Matrices from the gallery: no wrong answer, and no false alarm."""

import numpy as np

import xinv
from xinv.testing import gallery

from . import determinants, oracle, others, promises, rounds

FAMILIES = {name: getattr(gallery, name) for name in gallery.FAMILIES}


def draw(seed, shape=None):
    return rounds.draw(seed, FAMILIES, shape)


@np.errstate(all="ignore")
def one_round(seed, tally, core=False, shape=None):
    batch = draw(seed, shape)
    tally.add_batch(batch)
    x, rcond, ok = xinv.inv_ex(batch.a)
    solution = xinv.solve(batch.a, batch.b, on_singular="nan")
    verdicts = oracle.classify(batch.a, insist=~ok | ~promises.is_answer(solution))
    promises.check_inverse(tally, "inv", batch, x, ok, verdicts.verdict)
    promises.check_solution(tally, "solve", batch, solution, verdicts.verdict)
    determinants.check(tally, batch, verdicts, rcond)
    if not core:
        others.check(tally, batch, singular=False)
