"""The fuzzer's oracle, on matrices whose verdict is known and against mpmath."""

import mpmath
import numpy as np
import pytest
from fuzz import balls, determinants, enclosure, oracle, singular, structured, units
from fuzz.oracle import EXCUSED, SOUND, UNKNOWN
from fuzz.tally import UNDECIDED, Tally

import xinv
from xinv.testing import gallery


def jordan(n, gain, dtype):
    return (np.eye(n) + gain * np.eye(n, k=1)).astype(dtype)


def near_the_limit(factor, dtype):
    """``[[1, 1], [1, 1 + d]]`` has ρ = 4 / d + 2, nearly."""
    return np.array([[1, 1], [1, 1 + 4 / (factor * oracle.limit(2, dtype))]], dtype)


KNOWN = {
    "equal correlations": (np.eye(101) + 1, SOUND),
    "a chain": (jordan(4, 1e3, "float32"), SOUND),
    "a chain that just stays in range": (jordan(127, 2, "float32"), SOUND),
    "a chain that overflows": (jordan(129, 2, "complex64"), EXCUSED),
    "a chain over the whole double range": (jordan(31, 1e10, "float64"), SOUND),
    "a chain beyond it": (jordan(32, 1e10, "float64"), EXCUSED),
    "pivot growth": (gallery.pivot_growth(90), SOUND),
    "Hilbert's of order 8": (gallery.hilbert(8), SOUND),
    "Hilbert's of order 14": (gallery.hilbert(14), EXCUSED),
    "Hilbert's in single precision": (gallery.hilbert(6, dtype="float32"), EXCUSED),
    "singular": (np.array([[3.0, 2, 1], [2, 2, 0], [1, 0, 1]]), EXCUSED),
    "singular and complex": (np.array([[1, 1j], [1j, -1]]), EXCUSED),
    "zero": (np.zeros((3, 3)), EXCUSED),
    **{
        f"{factor} of the limit in {dtype}": (near_the_limit(factor, dtype), verdict)
        for dtype in ("float32", "complex128")
        for factor, verdict in ((0.99, SOUND), (1.01, EXCUSED))
    },
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_verdicts(name):
    a, verdict = KNOWN[name]
    assert oracle.classify(np.stack([a, a.T])).verdict.tolist() == [verdict] * 2
    largest = 2.0 ** (np.finfo(a.dtype).maxexp - 1)
    assert balls.is_sound(a, oracle.limit(len(a), a.dtype), largest) is (verdict == SOUND)
    if "chain" not in name:  # other units would move its inverse in or out of range
        assert (oracle.classify(gallery.in_mixed_units(np.stack([a] * 4))).verdict == verdict).all()


def in_mpmath(a):
    """ρ, the binary logarithm of the largest entry of the inverse, and the logarithm of the determinant."""
    with mpmath.workprec(600):
        m = mpmath.matrix(a.tolist())
        inverse = mpmath.inverse(m).apply(abs)
        power = inverse * m.apply(abs)
        for _ in range(40):
            power = power * power
        radius = mpmath.root(mpmath.mnorm(power, 1), 2**40)
        return float(radius), float(mpmath.log(max(inverse), 2)), complex(mpmath.log(mpmath.det(m)))


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@np.errstate(all="ignore")
def test_the_bounds_enclose_the_truth(dtype):
    hard = gallery.in_mixed_units(gallery.with_condition(4, 1 / np.finfo(dtype).eps / 100, batch=10, dtype=dtype))
    a = np.concatenate([structured.draw(0, (4, dtype, 40)).a, hard])
    radius, size, logarithm = map(np.array, zip(*map(in_mpmath, a), strict=True))
    for start, careful in (units.equilibrated(a), False), (units.matched(a), True):
        bounds, _ = enclosure.enclose(a, start, careful)
        assert (bounds.high < 2 * radius).mean() > 0.7
        assert not ((bounds.low > radius * (1 + 1e-9)) | (bounds.high < radius * (1 - 1e-9))).any()
        assert not ((bounds.size_low > size + 1e-9) | (bounds.size_high < size - 1e-9)).any()
        assert (enclosure.low_from_null_vector(a, start) <= radius).all()
    verdicts = oracle.classify(a)
    assert (verdicts.verdict == np.where(radius < oracle.limit(4, dtype), SOUND, EXCUSED)).all()
    assert (abs(np.exp(determinants.log_determinants(a, verdicts.units) - logarithm) - 1) < 1e-13 * radius).all()
    np.testing.assert_allclose(np.exp(np.array([*map(balls.log_determinant, a)]) - logarithm), 1, rtol=1e-12)


def test_no_singular_or_infinite_matrix_is_sound():
    a = singular.draw(0, (6, "float64", 200)).a
    a[0], a[1] = np.diag([1, 1, 1, 1, 1, np.inf]), np.nan
    assert (oracle.classify(a).verdict == EXCUSED).all()


def test_what_is_not_proven_is_no_pass(monkeypatch):
    monkeypatch.setattr(oracle, "_ATTEMPTS", 0)
    monkeypatch.setattr(balls, "_MOST_WORK", 0)
    monkeypatch.setattr(xinv, "solve", lambda a, b, **_: b * np.nan)
    structured.one_round(0, tally := Tally(), core=True, shape=(3, "float64", 10))
    assert oracle.classify(np.eye(2)[None]).verdict == UNKNOWN
    assert tally.total(UNDECIDED, "solve") == 10 and tally.failures
