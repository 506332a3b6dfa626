"""References in FLINT's ball arithmetic, where every number carries a proven bound on its error."""

import flint
import numpy as np

from .units import matched

# Beyond this n³ times the precision, one inverse takes minutes.
_MOST_WORK = 512**3 * 256


def matrix(a):
    """Exactly ``a``."""
    return (flint.acb_mat if np.iscomplexobj(a) else flint.arb_mat)(a.tolist())


def _precisions(n):
    return [bits for bits in (128, 256, 1024, 4096) if n**3 * bits <= _MOST_WORK]


def _magnitudes(m):
    return flint.arb_mat(m.nrows(), m.ncols(), [abs(entry) for entry in m.entries()])


def is_singular(a):
    """In rational arithmetic."""
    real = np.block([[a.real, -a.imag], [a.imag, a.real]]) if np.iscomplexobj(a) else a
    entries = [flint.fmpq(*entry.as_integer_ratio()) for entry in real.ravel().tolist()]
    return flint.fmpq_mat(*real.shape, entries).det() == 0


def _radius_is_below(m, limit):
    """For m ≥ 0, ``ρᵏ`` lies between the mean of the diagonal of ``mᵏ`` and the sum of all its entries."""
    n, power = m.nrows(), m / limit
    ones = flint.arb_mat(n, 1, [1] * n)
    for _ in range(32):
        if (ones.transpose() * (power * ones))[0, 0] < 1:
            return True
        if power.trace() > n:
            return False
        power = power * power
    return None


def is_sound(a, limit, largest):
    """Whether ``ρ(|A⁻¹| |A|) < limit``, with the entries of A⁻¹ below ``largest``. None if neither is proven."""
    m = matrix(a)
    for attempt, bits in enumerate(_precisions(len(a))):
        with flint.ctx.workprec(bits):
            try:
                inverse = _magnitudes(m.inv())
            except ZeroDivisionError:
                if attempt == 1 and is_singular(a):
                    return False
                continue
            if any(entry >= largest for entry in inverse.entries()):
                return False
            in_range = all(entry < largest for entry in inverse.entries())
        with flint.ctx.workprec(64):
            below = _radius_is_below(inverse * _magnitudes(m), limit)
        if below is False or (below and in_range):
            return below
    return None


@np.errstate(divide="ignore")
def log_determinant(a):
    """The complex logarithm, to double precision. NaN if that is out of reach."""
    # Balls grow too wide in bad units. Powers of two change them exactly.
    rows, columns = (exponents[0] for exponents in matched(a[None]))
    powers = [flint.arb((1, exponent)) for exponent in (rows + columns).ravel().tolist()]
    m = matrix(a)
    m = type(m)(*a.shape, [entry * power for entry, power in zip(m.entries(), powers, strict=True)])
    for bits in _precisions(len(a)):
        with flint.ctx.workprec(bits):
            value = flint.acb(m.det()) / flint.arb((1, int(rows.sum() + columns.sum())))
            if value.rel_accuracy_bits() > 60 and value != 0:
                return complex(value.mid().log())
    return np.nan
