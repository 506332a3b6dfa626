"""Generalized inverses. The ``options`` of each are the fields of ``Cutoffs``."""

from __future__ import annotations

import math
from typing import NamedTuple

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.arrays import (
    MATRIX_AXES,
    adjoint,
    all_finite,
    at_least,
    at_most,
    chain,
    count,
    everywhere,
    identity_like,
    largest,
    nonzero,
    norm,
    or_nan,
    squared_modulus,
)
from xinv._methods.scaling import normalize
from xinv._methods.spectrum import Cutoffs, Spectrum, default_rtol, descending_place, is_rank_sure, margin, spectrum_of

# From this order, trying the inverse first costs little beside the singular values.
_INVERSE_FIRST_FROM = 5


class Parts(NamedTuple):
    """The operations that the generalized inverses are built from."""

    svd: Operation
    invert: Operation
    full_rank: Operation
    pivot_places: Operation
    faddeev: Operation


def _conclude(tk: Toolkit, spectrum: Spectrum, x: Array, ok: Array) -> Arrays:
    x = x * spectrum.factor
    ok = ok & spectrum.ok & all_finite(tk, x)
    return or_nan(tk, ok, x), count(tk, spectrum.kept), ok


def _pseudoinverse(tk: Toolkit, spectrum: Spectrum) -> Array:
    weights = tk.xp.where(spectrum.kept, 1 / nonzero(tk, spectrum.s), 0.0)
    return tk.matmul(spectrum.v * weights[..., None, :], adjoint(tk, spectrum.u))


def _sum_of_squares(tk: Toolkit, a: Array) -> Array:
    return tk.xp.sum(squared_modulus(tk, a), axis=MATRIX_AXES)


def moore_penrose(tk: Toolkit, a: Array, *options: Array, parts: Parts) -> Arrays:
    m, n = a.shape[-2:]

    def from_singular_values() -> Arrays:
        spectrum = spectrum_of(tk, a, Cutoffs(*options), parts.svd)
        return _conclude(tk, spectrum, _pseudoinverse(tk, spectrum), spectrum.ok)

    if m != n or n < _INVERSE_FIRST_FROM:
        return from_singular_values()
    rtol, atol, rank = Cutoffs(*options)
    rtol = default_rtol(tk, a) if rtol is None else rtol
    if atol is not None:  # no entry exceeds the largest singular value
        rtol = tk.fast_maximum(rtol, atol / largest(tk, a))
    x, full = tk.call(parts.full_rank, a, rtol)
    full = full if rank is None else full & (rank == n)
    return tk.where_needed(~full, from_singular_values, (x, count(tk, full[..., None]) * n, full))


def inverse_if_full_rank(tk: Toolkit, a: Array, rtol: Array, *, invert: Operation) -> Arrays:
    """The inverse, and whether it is sure to be the Moore–Penrose inverse at this cutoff."""
    xp, n = tk.xp, a.shape[-1]
    x, _, ok = tk.call(invert, a)

    def prove() -> Arrays:
        unit, exponent = normalize(tk, a)
        y = x * (1 / tk.power(exponent))[..., None, None]
        # Frobenius norms bound the condition number from above, so they can prove that the rank is full.
        bound = xp.sqrt(_sum_of_squares(tk, unit) * _sum_of_squares(tk, y))
        # The inverse promises a small residual on one side only, and Penrose's conditions are on both.
        residual = xp.sqrt(_sum_of_squares(tk, tk.matmul(y, unit) - identity_like(tk, a)))
        return ((bound * rtol < 0.5) & (residual < n * tk.limits(a).eps * bound),)

    return x, *tk.where_needed(ok, prove, (ok,))


def null_projector(tk: Toolkit, a: Array, *options: Array, parts: Parts) -> Arrays:
    spectrum = spectrum_of(tk, a, Cutoffs(*options), parts.svd)
    rank = count(tk, spectrum.kept)
    onto_rows = tk.matmul(spectrum.v, adjoint(tk, spectrum.v))
    projector = tk.select(rank < a.shape[-1], identity_like(tk, onto_rows) - onto_rows, 0.0)
    return or_nan(tk, spectrum.ok, projector), rank


def by_annihilation(tk: Toolkit, a: Array, *options: Array, parts: Parts) -> Arrays:
    """The paper's last E: the inverse of the identity with as many columns of ``a`` in it as the rank.

    They are chosen by pivoting on ``u vᴴ``, whose pivots do reveal the rank.
    """
    xp = tk.xp
    spectrum = spectrum_of(tk, a, Cutoffs(*options), parts.svd)
    rows, columns = tk.call(parts.pivot_places, tk.matmul(spectrum.u, adjoint(tk, spectrum.v)))
    brought_in = columns < xp.astype(count(tk, spectrum.kept), columns.dtype)[..., None]
    units = xp.astype(rows[..., :, None] == columns[..., None, :], a.dtype)
    mixed = xp.where(brought_in[..., None, :], spectrum.matrix, units)
    x, _, ok = tk.call(parts.invert, mixed, xp.zeros_like(spectrum.cutoff))
    return _conclude(tk, spectrum, x, ok & _reproduces(tk, spectrum, x))


def by_faddeev(tk: Toolkit, a: Array, *options: Array, parts: Parts) -> Arrays:
    """Against the paper's equation 5, this inverse does not satisfy ``X A X = X``."""
    spectrum = spectrum_of(tk, a, Cutoffs(*options), parts.svd)
    rank = count(tk, spectrum.kept)
    (x,) = tk.call(parts.faddeev, spectrum.matrix, tk.xp.astype(rank, spectrum.cutoff.dtype))
    exists = _has_index_one(tk, spectrum, parts) & is_rank_sure(tk, a, spectrum, Cutoffs(*options))
    return _conclude(tk, spectrum, x, exists & _reproduces(tk, spectrum, x) & _commutes(tk, spectrum, x))


def group(tk: Toolkit, a: Array, *options: Array, parts: Parts) -> Arrays:
    spectrum = spectrum_of(tk, a, Cutoffs(*options), parts.svd)
    exists = _has_index_one(tk, spectrum, parts) & is_rank_sure(tk, a, spectrum, Cutoffs(*options))
    x, ok = _invert_between(tk, spectrum, spectrum.u, spectrum.v, parts)
    return _conclude(tk, spectrum, x, ok & exists & _reproduces(tk, spectrum, x) & _commutes(tk, spectrum, x))


def drazin(tk: Toolkit, a: Array, *options: Array, parts: Parts) -> Arrays:
    """Follow the ranges of the powers of A and Aᴴ until they stop shrinking. No power is ever formed."""
    xp = tk.xp
    spectrum = spectrum_of(tk, a, Cutoffs(*options), parts.svd)
    sure, a = is_rank_sure(tk, a, spectrum, Cutoffs(*options)), spectrum.matrix

    def shrink(state: Arrays) -> Arrays:
        u, v, rank, noise, index, sure, changing = state
        new_u, new_rank, new_noise, is_clear = _next_range(tk, spectrum, u, noise, parts)
        _, values, new_v = tk.call(parts.svd, tk.matmul(adjoint(tk, v), a), 0.25 * tk.limits(a).eps * largest(tk, a))
        new_v = xp.where((descending_place(tk, values) < new_rank[..., None])[..., None, :], new_v, 0.0)
        sure, changing = sure & (is_clear | ~changing), changing & (new_rank < rank)
        new = (new_u, new_v, new_rank, new_noise, index + 1)
        return (*(tk.select(changing, *pair) for pair in zip(new, state, strict=False)), sure, changing)

    rank = count(tk, spectrum.kept)
    start = (spectrum.u, spectrum.v, rank, spectrum.cutoff, xp.ones_like(rank), sure, everywhere(tk, a))
    u, v, _, _, index, sure, _ = tk.iterate(a.shape[-1], shrink, start)
    x, ok = _invert_between(tk, spectrum, u, v, parts)
    return _conclude(tk, spectrum, x, ok & sure & _leaves_nilpotent_part(tk, spectrum, x, index))


def _leaves_nilpotent_part(tk: Toolkit, spectrum: Spectrum, x: Array, index: Array) -> Array:
    """Whether X commutes with A, and ``N = A − A² X`` has no trace, as far as rounding explains.

    An error in A reaches X multiplied by ``‖Nⁱ‖ ‖Xⁱ⁺¹‖`` for each i below the index. That excuses up to 1%.
    Where it could take all digits, only a matrix with exact structure passes.
    """
    xp, a = tk.xp, spectrum.matrix
    projector = tk.matmul(a, x)
    nilpotent = a - tk.matmul(a, projector)

    def next_powers(state: Arrays) -> Arrays:
        of_nilpotent, of_x, most, left, going = state
        of_nilpotent = tk.select(going, tk.matmul(of_nilpotent, nilpotent), of_nilpotent)
        of_x = tk.select(going, tk.matmul(of_x, x), of_x)
        size = xp.where(going, norm(tk, of_nilpotent) * norm(tk, of_x), 0.0)
        return of_nilpotent, of_x, xp.maximum(most, size), left - 1, going & (left > 2)

    start = (identity_like(tk, a), x, xp.zeros_like(spectrum.cutoff), index, index > 1)
    error = tk.limits(a).eps * largest(tk, a) * tk.iterate(a.shape[-1], next_powers, start)[2]
    explained, excused = _explained(tk, spectrum), at_most(tk, 30 * error, 0.01)
    exact = at_most(tk, explained / nonzero(tk, norm(tk, a)), 0.1)
    slack = xp.where(error < 0.1, _slack(tk, spectrum, x) + excused, exact)
    trace = xp.abs(xp.sum(tk.diagonal(nilpotent), axis=-1))
    scale = at_least(tk, largest(tk, a) * largest(tk, x), 1.0)
    traceless = (index == 1) | (trace <= 0.1 * explained * scale + excused / nonzero(tk, largest(tk, x)))
    return traceless & _commutes(tk, spectrum, x, slack)


def _has_index_one(tk: Toolkit, spectrum: Spectrum, parts: Parts) -> Array:
    _, rank, _, is_clear = _next_range(tk, spectrum, spectrum.u, spectrum.cutoff, parts)
    return is_clear & (rank == count(tk, spectrum.kept))


def _next_range(tk: Toolkit, spectrum: Spectrum, basis: Array, noise: Array, parts: Parts) -> Arrays:
    """A basis of the range of ``A @ basis``, its rank, the noise in that product, and whether the rank is clear.

    A basis is off by the noise over the smallest value kept, so the noise grows from power to power. It is
    capped well below that value, so that a small eigenvalue is not taken for noise.
    """
    xp, a = tk.xp, spectrum.matrix
    top = tk.fast_max(spectrum.s, axis=-1)
    bottom = tk.fast_min(xp.where(spectrum.kept, spectrum.s, top[..., None]), axis=-1)
    cap = tk.fast_minimum(math.sqrt(tk.limits(a).eps) * top, 0.01 * bottom)
    noise = tk.fast_maximum(spectrum.cutoff, tk.fast_minimum(4 * noise * top / nonzero(tk, bottom), cap))
    u, s, _ = tk.call(parts.svd, tk.matmul(a, basis), 0.25 * tk.limits(a).eps * bottom)
    kept = s > noise[..., None]
    doubt = noise + tk.fast_minimum(margin(tk, spectrum), 0.01 * bottom)
    is_clear = xp.all(~kept | (s > doubt[..., None]), axis=-1)
    return xp.where(kept[..., None, :], u, 0.0), count(tk, kept), noise, is_clear


def _invert_between(tk: Toolkit, spectrum: Spectrum, u: Array, v: Array, parts: Parts) -> tuple[Array, Array]:
    """``U (Vᴴ A U)⁻¹ Vᴴ`` over the nonzero columns of u and v, and whether ``X A X = X``."""
    xp, a = tk.xp, spectrum.matrix
    used_u, used_v = (xp.any(basis != 0, axis=-2) for basis in (u, v))
    # Pair the unused columns of u with those of v, so that the core is invertible.
    index = tk.indices(a.shape[-1], a)
    place_u, place_v = (count(tk, ~used[..., None, :] & (index < index[:, None])) for used in (used_u, used_v))
    filler = (place_v[..., :, None] == place_u[..., None, :]) & ~used_v[..., :, None] & ~used_u[..., None, :]
    core, _, ok = tk.call(parts.invert, xp.where(filler, 1.0, chain(tk, adjoint(tk, v), a, u)))
    x = chain(tk, u, core, adjoint(tk, v))
    reflexive = norm(tk, chain(tk, x, a, x) - x) <= _slack(tk, spectrum, x) * norm(tk, x)
    return x, ok & reflexive


def _explained(tk: Toolkit, spectrum: Spectrum) -> Array:
    """A generous size for the change of A that rounding and the cutoff stand for."""
    a = spectrum.matrix
    return 100 * (a.shape[-1] * tk.limits(a).eps * norm(tk, a) + spectrum.cutoff)


def _slack(tk: Toolkit, spectrum: Spectrum, x: Array) -> Array:
    """The relative error allowed in an identity: what rounding and the cutoff explain, and never 10%."""
    return at_most(tk, _explained(tk, spectrum) * norm(tk, x), 0.1)


def _reproduces(tk: Toolkit, spectrum: Spectrum, x: Array) -> Array:
    a = spectrum.matrix
    return norm(tk, chain(tk, a, x, a) - a) <= _slack(tk, spectrum, x) * norm(tk, a)


def _commutes(tk: Toolkit, spectrum: Spectrum, x: Array, slack: Array = None) -> Array:
    after = tk.matmul(spectrum.matrix, x)
    # Beyond this the null space and the range are too nearly parallel for X to have a correct digit.
    is_determined = spectrum.rounding * largest(tk, x) * largest(tk, after) < 1
    allowed = (_slack(tk, spectrum, x) if slack is None else slack) * norm(tk, after)
    return is_determined & (norm(tk, after - tk.matmul(x, spectrum.matrix)) <= allowed)
