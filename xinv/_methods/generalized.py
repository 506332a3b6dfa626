"""Generalized inverses. Each member has its own rank, so ranks are masks and never shapes."""

from __future__ import annotations

import math
from typing import NamedTuple

from xinv._contract import Array, Arrays, Operation, Toolkit
from xinv._methods.arrays import (
    MATRIX_AXES,
    adjoint,
    all_finite,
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

# From this order, trying the inverse first costs little beside the singular values.
_INVERSE_FIRST_FROM = 5


class Parts(NamedTuple):
    """The operations that the generalized inverses are built from."""

    svd: Operation
    invert: Operation
    full_rank: Operation
    pivot_places: Operation
    faddeev: Operation


class Spectrum(NamedTuple):
    """``matrix = a * factor ≈ (u * s) @ vᴴ``, with zero vectors for the values that are not kept."""

    matrix: Array
    factor: Array
    u: Array
    s: Array
    v: Array
    kept: Array
    cutoff: Array
    ok: Array


def _tolerance(tk: Toolkit, a: Array, rtol: Array) -> Array:
    if rtol is not None:
        return rtol
    return tk.xp.full_like(largest(tk, a[..., :1, :1]), max(a.shape[-2:]) * tk.limits(a).eps)


def _spectrum(tk: Toolkit, a: Array, rtol: Array, parts: Parts) -> Spectrum:
    xp, eps = tk.xp, tk.limits(a).eps
    rtol, finite = _tolerance(tk, a, rtol), all_finite(tk, a)
    a, exponent = normalize(tk, tk.select(finite, a, 0.0))
    u, s, v = tk.call(parts.svd, a, xp.where(rtol < eps, rtol, eps) * largest(tk, a) * 0.25)
    cutoff = rtol * tk.fast_max(s, axis=-1)
    kept = s > cutoff[..., None]
    u, v = (xp.where(kept[..., None, :], vectors, 0.0) for vectors in (u, v))
    ok = finite & xp.isfinite(xp.sum(s, axis=-1))
    return Spectrum(a, tk.power(exponent)[..., None, None], u, s, v, kept, cutoff, ok)


def _conclude(tk: Toolkit, spectrum: Spectrum, x: Array, ok: Array) -> Arrays:
    x = x * spectrum.factor
    ok = ok & spectrum.ok & all_finite(tk, x)
    return or_nan(tk, ok, x), count(tk, spectrum.kept), ok


def _pseudoinverse(tk: Toolkit, spectrum: Spectrum) -> Array:
    weights = tk.xp.where(spectrum.kept, 1 / nonzero(tk, spectrum.s), 0.0)
    return tk.matmul(spectrum.v * weights[..., None, :], adjoint(tk, spectrum.u))


def _sum_of_squares(tk: Toolkit, a: Array) -> Array:
    return tk.xp.sum(squared_modulus(tk, a), axis=MATRIX_AXES)


def moore_penrose(tk: Toolkit, a: Array, rtol: Array = None, *, parts: Parts) -> Arrays:
    m, n = a.shape[-2:]

    def from_singular_values() -> Arrays:
        spectrum = _spectrum(tk, a, rtol, parts)
        return _conclude(tk, spectrum, _pseudoinverse(tk, spectrum), spectrum.ok)

    if m != n or n < _INVERSE_FIRST_FROM:
        return from_singular_values()
    x, full = tk.call(parts.full_rank, a, _tolerance(tk, a, rtol))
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


def null_projector(tk: Toolkit, a: Array, rtol: Array = None, *, parts: Parts) -> Arrays:
    spectrum = _spectrum(tk, a, rtol, parts)
    rank = count(tk, spectrum.kept)
    onto_rows = tk.matmul(spectrum.v, adjoint(tk, spectrum.v))
    projector = tk.select(rank < a.shape[-1], identity_like(tk, onto_rows) - onto_rows, 0.0)
    return or_nan(tk, spectrum.ok, projector), rank


def by_annihilation(tk: Toolkit, a: Array, rtol: Array = None, *, parts: Parts) -> Arrays:
    """The paper's last E: the inverse of the identity with as many columns of ``a`` in it as the rank.

    They are chosen by pivoting on ``u vᴴ``, whose pivots do reveal the rank.
    """
    xp = tk.xp
    spectrum = _spectrum(tk, a, rtol, parts)
    rows, columns = tk.call(parts.pivot_places, tk.matmul(spectrum.u, adjoint(tk, spectrum.v)))
    brought_in = columns < xp.astype(count(tk, spectrum.kept), columns.dtype)[..., None]
    units = xp.astype(rows[..., :, None] == columns[..., None, :], a.dtype)
    mixed = xp.where(brought_in[..., None, :], spectrum.matrix, units)
    x, _, ok = tk.call(parts.invert, mixed, xp.zeros_like(spectrum.cutoff))
    return _conclude(tk, spectrum, x, ok & _reproduces(tk, spectrum, x))


def by_faddeev(tk: Toolkit, a: Array, rtol: Array = None, *, parts: Parts) -> Arrays:
    """Against the paper's equation 5, this inverse does not satisfy ``X A X = X``."""
    spectrum = _spectrum(tk, a, rtol, parts)
    rank = count(tk, spectrum.kept)
    (x,) = tk.call(parts.faddeev, spectrum.matrix, tk.xp.astype(rank, spectrum.cutoff.dtype))
    exists = count(tk, _next_range(tk, spectrum, spectrum.matrix, spectrum.u, spectrum.cutoff, parts)[1]) == rank
    return _conclude(tk, spectrum, x, exists & _reproduces(tk, spectrum, x) & _commutes(tk, spectrum, x))


def group(tk: Toolkit, a: Array, rtol: Array = None, *, parts: Parts) -> Arrays:
    spectrum = _spectrum(tk, a, rtol, parts)
    _, kept, _ = _next_range(tk, spectrum, spectrum.matrix, spectrum.u, spectrum.cutoff, parts)
    x, ok = _invert_between(tk, spectrum, spectrum.u, spectrum.v, parts)
    exists = count(tk, kept) == count(tk, spectrum.kept)
    return _conclude(tk, spectrum, x, ok & exists & _reproduces(tk, spectrum, x))


def drazin(tk: Toolkit, a: Array, rtol: Array = None, *, parts: Parts) -> Arrays:
    """Follow the ranges of the powers of A and Aᴴ until they stop shrinking. No power is ever formed."""
    xp = tk.xp
    spectrum = _spectrum(tk, a, rtol, parts)
    a = spectrum.matrix

    def shrink(state: Arrays) -> Arrays:
        u, v, rank, noise, changing = state
        new_u, kept, new_noise = _next_range(tk, spectrum, a, u, noise, parts)
        new_rank = count(tk, kept)
        _, values, new_v = tk.call(parts.svd, tk.matmul(adjoint(tk, v), a), 0.25 * tk.limits(a).eps * largest(tk, a))
        new_v = xp.where((_descending_place(tk, values) < new_rank[..., None])[..., None, :], new_v, 0.0)
        changing = changing & (new_rank < rank)
        new = (new_u, new_v, new_rank, new_noise)
        return (*(tk.select(changing, *pair) for pair in zip(new, state, strict=False)), changing)

    start = (spectrum.u, spectrum.v, count(tk, spectrum.kept), spectrum.cutoff, everywhere(tk, a))
    u, v, *_ = tk.iterate(a.shape[-1], shrink, start)
    return _conclude(tk, spectrum, *_invert_between(tk, spectrum, u, v, parts))


def _descending_place(tk: Toolkit, values: Array) -> Array:
    index = tk.indices(values.shape[-1], values)
    mine, other = values[..., :, None], values[..., None, :]
    return count(tk, (other > mine) | ((other == mine) & (index < index[:, None])))


def _next_range(tk: Toolkit, spectrum: Spectrum, a: Array, basis: Array, noise: Array, parts: Parts) -> Arrays:
    """A basis of the range of ``a @ basis``, which of its columns count, and the noise in that product.

    A basis is off by the noise over the smallest value kept, so the noise grows from power to power. It is
    capped well below that value, so that a small eigenvalue is not taken for noise.
    """
    xp = tk.xp
    top = tk.fast_max(spectrum.s, axis=-1)
    bottom = tk.fast_min(xp.where(spectrum.kept, spectrum.s, top[..., None]), axis=-1)
    cap = tk.fast_minimum(math.sqrt(tk.limits(a).eps) * top, 0.01 * bottom)
    noise = tk.fast_maximum(spectrum.cutoff, tk.fast_minimum(4 * noise * top / nonzero(tk, bottom), cap))
    u, s, _ = tk.call(parts.svd, tk.matmul(a, basis), 0.25 * tk.limits(a).eps * bottom)
    kept = s > noise[..., None]
    return xp.where(kept[..., None, :], u, 0.0), kept, noise


def _invert_between(tk: Toolkit, spectrum: Spectrum, u: Array, v: Array, parts: Parts) -> tuple[Array, Array]:
    """``U (Vᴴ A U)⁻¹ Vᴴ`` over the nonzero columns of u and v, and whether it is a commuting inverse."""
    xp, a = tk.xp, spectrum.matrix
    used_u, used_v = (xp.any(basis != 0, axis=-2) for basis in (u, v))
    # Pair the unused columns of u with those of v, so that the core is invertible.
    index = tk.indices(a.shape[-1], a)
    place_u, place_v = (count(tk, ~used[..., None, :] & (index < index[:, None])) for used in (used_u, used_v))
    filler = (place_v[..., :, None] == place_u[..., None, :]) & ~used_v[..., :, None] & ~used_u[..., None, :]
    core, _, ok = tk.call(parts.invert, xp.where(filler, 1.0, chain(tk, adjoint(tk, v), a, u)))
    x = chain(tk, u, core, adjoint(tk, v))
    reflexive = norm(tk, chain(tk, x, a, x) - x) <= _slack(tk, spectrum, x) * norm(tk, x)
    return x, ok & reflexive & _commutes(tk, spectrum, x)


def _slack(tk: Toolkit, spectrum: Spectrum, x: Array) -> Array:
    """The relative error allowed in an identity: what rounding and the cutoff explain, and never 10%."""
    a = spectrum.matrix
    explained = 100 * (a.shape[-1] * tk.limits(a).eps * norm(tk, a) + spectrum.cutoff) * norm(tk, x)
    return tk.xp.where(explained < 0.1, explained, 0.1)


def _reproduces(tk: Toolkit, spectrum: Spectrum, x: Array) -> Array:
    a = spectrum.matrix
    return norm(tk, chain(tk, a, x, a) - a) <= _slack(tk, spectrum, x) * norm(tk, a)


def _commutes(tk: Toolkit, spectrum: Spectrum, x: Array) -> Array:
    after = tk.matmul(spectrum.matrix, x)
    return norm(tk, after - tk.matmul(x, spectrum.matrix)) <= _slack(tk, spectrum, x) * norm(tk, after)
