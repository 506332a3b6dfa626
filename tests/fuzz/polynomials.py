"""The characteristic polynomial and its relatives, against ball arithmetic."""

import flint
import numpy as np

import xinv
from xinv._methods.eigenvectors import ONE_BY_ONE_UP_TO

from . import balls
from .measures import near_one, norm, tolerance, wide
from .units import shifted


def _allowed_errors(a):
    """How far a change of A by ``δ = 30 n u ‖A‖₂`` can move a sum of minors of order k, for k from 0 to n.

    That is ``eₖ(σ + δ) − eₖ(σ)``, in elementary symmetric functions of the singular values (Ipsen and Rehman).
    """
    unit, exponent = near_one(a[None])
    values = [flint.arb(value) * flint.arb(2) ** exponent.item() for value in np.linalg.svdvals(unit[0]).tolist()]
    moved, fixed = (
        flint.arb_poly.from_roots([-value - delta for value in values]) for delta in (values[0] * tolerance(a), 0)
    )
    return [moved[k] - fixed[k] for k in range(len(a), -1, -1)]


def _close(results, references, allowed):
    """An entry may be anything but finite only where the error that is allowed takes it out of range."""
    info = np.finfo(results.dtype)
    allowed, largest = allowed + float(info.tiny), float(info.max)
    return all(
        abs(reference - result) <= allowed if np.isfinite(result) else abs(reference) + allowed > largest
        for result, reference in zip(results.ravel().tolist(), references, strict=True)
    )


def _precision(batch):
    """The error allowed in a sum of minors of order k is at least ``(u ‖A‖)ᵏ``."""
    return flint.ctx.workprec(64 * batch.a.shape[-1] + 64)


def charpoly(tally, batch, rng, singular):
    right = []
    with _precision(batch):
        for a, result in zip(batch.a, xinv.charpoly(batch.a), strict=True):
            references = [[coefficient] for coefficient in balls.matrix(a).charpoly().coeffs()[::-1]]
            right.append(all(map(_close, result, references, _allowed_errors(a))))
    tally.judge("charpoly", batch, np.ones(len(right), bool), right)


def _recurrence(a):
    m, identity = balls.matrix(a), balls.matrix(np.eye(len(a), dtype=a.dtype))
    stack = [identity]
    for k in range(1, len(a)):
        product = stack[-1] * m
        stack.append(product - identity * (product.trace() / k))
    return [c.entries() for c in stack]


def adjugate_and_resolvent(tally, batch, rng, singular):
    batch, checked = batch.only([0]), np.ones(1, bool)
    a, n = batch.a[0], batch.a.shape[-1]
    adjugate, stack = xinv.adjugate(a), xinv.resolvent_coefficients(a)
    with _precision(batch):
        references, allowed = _recurrence(a), _allowed_errors(a)
        allowed[0] += tolerance(a)  # the identity does not depend on A, but may be rounded
        tally.judge(
            "adjugate", batch, checked, _close(adjugate if n % 2 else -adjugate, references[-1], allowed[n - 1])
        )
        tally.judge("resolvent_coefficients", batch, checked, all(map(_close, stack, references, allowed)))


def eigenvectors(tally, batch, rng, singular):
    """An eigenvalue need only be right to half of the digits, and so then is the residual."""
    (a, exponent), dtype = near_one(batch.a), batch.a.dtype
    values = np.linalg.eigvals(a)[:, None, rng.integers(a.shape[-1], size=1)]
    values = shifted(values, exponent).astype(np.promote_types(dtype, "complex64") if values.imag.any() else complex)
    values = values if values.imag.any() else values.real.astype(dtype)
    outside = shifted(2 * norm(a)[:, None] + 1, exponent[:, 0]).astype(dtype)
    for copies in (1, 2) if a.shape[-1] > ONE_BY_ONE_UP_TO else (1,):  # a single value has a route of its own
        v, ok = xinv.eigenvectors(batch.a, values[:, 0].repeat(copies, -1))
        v, half = wide(v[..., :1]), np.sqrt(np.finfo(dtype).eps) + tolerance(batch.a)
        small = norm(a @ v - v * shifted(values, -exponent)) <= half * norm(a) * norm(v)
        unit = abs(np.linalg.norm(v, axis=(1, 2)) - 1) <= tolerance(batch.a)
        tally.judge("eigenvectors", batch, ok, small & unit)
        refused = ~xinv.eigenvectors(batch.a, outside.repeat(copies, -1)).ok
        tally.judge("eigenvectors, no eigenvalue", batch, np.ones(len(a), bool), refused)
