"""``det`` and ``slogdet`` of sound members, against Householder's QR in the best units, which has no growth."""

import numpy as np

import xinv

from . import balls, oracle
from .promises import BOUND
from .tally import UNDECIDED
from .units import scaled, shifted


def log_determinants(a, units):
    reflectors, tau = np.linalg.qr(scaled(a, units), mode="raw")
    factors = np.diagonal(reflectors, axis1=1, axis2=2) * np.where(tau == 0, 1, -tau / tau.conj())
    # Whole exponents are added up apart, so that those of the units cancel exactly.
    mantissas, exponents = np.frexp(abs(factors))
    exponent = exponents.sum(axis=1) - units.rows.sum(axis=(1, 2)) - units.columns.sum(axis=(1, 2))
    return np.log(mantissas.prod(axis=1)) + exponent * np.log(2) + 1j * np.angle((factors / abs(factors)).prod(axis=1))


def _agree(reference, allowed, value, sign, logarithm):
    info = np.finfo(value.dtype)
    # The logarithm itself is rounded, and so is the reference.
    allowed_log, allowed = (allowed + 4 * eps * abs(reference.real) for eps in (float(info.eps), 2.0**-52))
    by_log = (abs(logarithm - reference.real) <= allowed_log) & (abs(sign - np.exp(1j * reference.imag)) <= allowed)
    exponent = np.rint(np.nan_to_num(reference.real / np.log(2), posinf=0, neginf=0)).astype(np.intc)
    error = abs(shifted(value, -exponent) - np.exp(reference - exponent * np.log(2)))
    close = error <= 2 * allowed + np.ldexp(2 * float(info.smallest_subnormal), -exponent)
    overflows = reference.real + allowed > np.log(float(info.max))
    return np.where(np.isinf(value), overflows, close), by_log


def check(tally, batch, verdicts, rcond):
    """A backward error of 30 u moves the logarithm by up to 30 n u times the condition number.

    That is ρ, or ``1 / rcond`` where xinv says that it worked in worse units, and at most the limit of the promise.
    """
    n, dtype, sound = batch.a.shape[-1], batch.a.dtype, verdicts.verdict == oracle.SOUND
    condition = np.fmin(np.fmax(verdicts.condition, 1 / rcond.astype(float)), oracle.limit(n, dtype))
    allowed = BOUND * n * float(np.finfo(dtype).eps) / 2 * condition
    results = xinv.det(batch.a), *xinv.slogdet(batch.a)
    reference = log_determinants(batch.a, verdicts.units)
    # The reference may be the one that is off, so nothing counts as wrong on its word alone.
    for member in np.flatnonzero(sound & ~np.logical_and(*_agree(reference, allowed, *results))):
        reference[member] = balls.log_determinant(batch.a[member])
    for function, right in zip(("det", "slogdet"), _agree(reference, allowed, *results), strict=True):
        tally.judge(function, batch, sound & ~np.isnan(reference), right)
        tally.add(function, UNDECIDED, batch, sound & np.isnan(reference))
