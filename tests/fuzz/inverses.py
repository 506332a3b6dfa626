"""The other ways to an inverse: by a named method, as factors, and through a sparse plan."""

import numpy as np
import scipy.sparse

import xinv
import xinv.sparse

from . import oracle, promises
from .measures import near_one, norm, tolerance, wide
from .units import shifted


def methods(tally, batch, rng, singular):
    verdict = None if singular else oracle.UNKNOWN
    for method in ("projector", "splitting", "annihilation", "faddeev"):
        x, _, ok = xinv.inv_ex(batch.a, method=method)
        promises.check_inverse(tally, f"inv {method}", batch, x, ok, verdict, promised=False)


def factors(tally, batch, rng, singular):
    upper, lower, order, ok = xinv.inverse_factors(batch.a)
    (a, exponent), identity = near_one(batch.a), np.eye(order.shape[-1])
    shaped = ((np.tril(upper) == identity) & (np.triu(lower, 1) == 0)).all(axis=(1, 2))
    shaped &= (np.sort(order) == np.arange(len(identity))).all(axis=1)
    upper, lower = wide(upper), wide(lower)
    residual = np.take_along_axis(a, order[:, None, :], axis=2) @ (upper @ lower) - np.ldexp(identity, -exponent)
    small = norm(residual) <= tolerance(batch.a) * norm(a) * norm(abs(upper) @ abs(lower))
    tally.judge("inverse_factors", batch, ok, shaped & small & (not singular))


def plans(tally, batch, rng, singular):
    """One member, as a dense batch or as a SciPy matrix. Only the first is promised no false alarm."""
    batch, dense = batch.only([0]), rng.random() < 0.5
    plan = xinv.sparse.analyze(batch.a, strategy=str(rng.choice(["auto", "attachment"])))
    a, kind = (batch.a, "dense") if dense else (scipy.sparse.csr_array(batch.a[0]), "SciPy")
    x, _, ok = plan.inv_ex(a)
    ok = np.reshape(ok, 1)
    if not dense:
        x = np.where(ok[0] or not np.isnan(x.data).all(), x.toarray(), np.nan)[None]
    solution = plan.solve(a, batch.b[0], on_singular="nan").reshape(batch.b.shape)
    verdict = None if singular else np.array([oracle.UNKNOWN])
    if dense and not singular and not (ok & promises.is_answer(solution)).all():
        verdict = oracle.classify(batch.a).verdict
    promises.check_inverse(tally, f"Plan.inv {kind}", batch, x, ok, verdict, promised=dense)
    promises.check_solution(tally, f"Plan.solve {kind}", batch, solution, verdict, promised=dense)

    # Two inverses that keep the promise differ by at most twice its bound, times the norm of the inverse.
    diagonal, (unit, exponent) = plan.inv_diagonal(a, on_singular="nan").reshape(1, 1, -1), near_one(batch.a)
    x = shifted(x, exponent)
    error = abs(shifted(diagonal, exponent)[:, 0] - np.diagonal(x, axis1=1, axis2=2)).max(axis=1)
    close = error <= 2 * tolerance(batch.a) * norm(unit) * norm(x) ** 2
    checked = promises.is_answer(diagonal) & (ok | singular)
    tally.judge(f"Plan.inv_diagonal {kind}", batch, checked, close & (not singular))
