"""Which matrices xinv promises to invert. Nothing here calls xinv, and every verdict is proven."""

from typing import NamedTuple

import numpy as np

from . import balls, enclosure
from .units import Units, equilibrated, matched

SOUND, EXCUSED, UNKNOWN = 1, 0, -1
_ATTEMPTS = 6


class Verdicts(NamedTuple):
    verdict: np.ndarray
    # An upper bound on ρ(|A⁻¹| |A|) for sound members, and the best units that were found.
    condition: np.ndarray
    units: Units


def limit(n, dtype):
    """The promise holds for ``ρ(|A⁻¹| |A|) < 1 / (100 n u)``."""
    return 1 / (50 * n * float(np.finfo(dtype).eps))


@np.errstate(all="ignore")
def classify(a, insist=True):
    """What double precision leaves open goes to ball arithmetic, for the members that ``insist`` marks."""
    # Within a factor of two of overflow, an inverse that is accurate enough may still be out of range.
    most, top = limit(a.shape[-1], a.dtype), np.finfo(a.dtype).maxexp - 1
    verdict, units = np.where(np.isfinite(a).all(axis=(1, 2)), UNKNOWN, EXCUSED), equilibrated(a)
    bounds = enclosure.Bounds(*(np.full(len(a), start) for start in (1.0, np.inf, -np.inf, np.inf)))
    for attempt in range(_ATTEMPTS):
        (left,) = np.nonzero(verdict == UNKNOWN)
        if not len(left):
            break
        tried = matched(a[left]) if attempt == 1 else units.only(left)
        found, (units.rows[left], units.columns[left]) = enclosure.enclose(a[left], tried, careful=attempt > 0)
        if (lost := found.high == np.inf).any():
            found.low[lost] = enclosure.low_from_null_vector(a[left[lost]], tried.only(lost))
        bounds.narrow(left, found)
        verdict[(bounds.low >= most) | (bounds.size_low > top)] = EXCUSED
        verdict[(bounds.high < most) & (bounds.size_high < top)] = SOUND
    for member in np.flatnonzero((verdict == UNKNOWN) & insist):
        verdict[member] = {True: SOUND, False: EXCUSED, None: UNKNOWN}[balls.is_sound(a[member], most, 2.0**top)]
    return Verdicts(verdict, np.minimum(bounds.high, most), units)
