"""Eigenvectors for given values: null vectors of ``A − λI``, which are the columns of its adjugate."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

from xinv._contract import Array, Arrays, Toolkit
from xinv._methods import hessenberg
from xinv._methods.arrays import (
    adjoint,
    all_finite,
    conjugate,
    diagonal_mask,
    largest,
    magnitude,
    nonzero,
    norm,
    or_nan,
    phase,
    squared_modulus,
)
from xinv._methods.complete_pivoting import all_but_last
from xinv._methods.pivoting import choose, entry, unmoved
from xinv._methods.reducible import block_places, has_zeros, paths
from xinv._methods.scaling import normalize, times_power

# Beyond this order, one reduction to Hessenberg form serves all values of a matrix.
ONE_BY_ONE_UP_TO = 8
# Up to this order, pivoting takes half the time of that reduction.
SINGLE_VALUE_UP_TO = 48


class _Nulls(NamedTuple):
    """For each value a row x and a row y that ``A − λI`` nearly annihilates, from the right and from the left."""

    x: Array
    y: Array
    defect: Array  # the size of yᵀ (A − λI) x
    simple: Array  # whether there is no second such x


def for_one_value(tk: Toolkit, a: Array, eigenvalue: Array) -> Arrays:
    """By complete pivoting, in O(n³)."""
    xp, n = tk.xp, a.shape[-1]
    a, exponent = normalize(tk, a)
    value = tk.scaled(eigenvalue, tk.power(exponent))
    even, exponents = hessenberg.even_out(tk, a)
    shifted = xp.where(diagonal_mask(tk, a), even - value[..., None, None], even)
    w, pivots, row_position, column_position, _ = all_but_last(tk, shifted)
    last = tk.indices(n, a) == n - 1
    x = xp.take_along_axis(xp.where(last, 1.0, w[..., :, -1]), column_position, axis=-1)
    y = xp.take_along_axis(xp.where(last, 1.0, -w[..., -1, :]), row_position, axis=-1)
    # A second vanishing pivot means a second eigenvector.
    noise = 8 * n * tk.limits(a).eps * tk.fast_maximum(largest(tk, shifted), magnitude(tk, value))
    simple = xp.all(last | (magnitude(tk, pivots) > noise[..., None]), axis=-1)
    nulls = _Nulls(x[..., None, :], y[..., None, :], magnitude(tk, w[..., -1, -1:]), simple[..., None])
    vectors, ok = _all_or_none(tk, *_conclude(tk, a, value[..., None], even, exponents, _paths(tk, a), nulls))
    return vectors[..., 0, :], ok


def as_columns(tk: Toolkit, vectors: Array, found: Array) -> Arrays:
    """What ``for_one_value`` has given for each value of a member, which fails if any of them does."""
    return _all_or_none(tk, tk.xp.matrix_transpose(vectors), found)


def _all_or_none(tk: Toolkit, vectors: Array, found: Array) -> Arrays:
    ok = tk.xp.all(found, axis=-1)
    return or_nan(tk, ok, vectors), ok


def for_all_values(tk: Toolkit, a: Array, eigenvalues: Array) -> Arrays:
    """The vectors are rows. Inverse iteration accepts more members in mixed units, so it has the last word."""
    if eigenvalues.shape[-1] != 1 or a.shape[-1] > SINGLE_VALUE_UP_TO:
        return _by_inverse_iteration(tk, a, eigenvalues)
    vector, ok = for_one_value(tk, a, eigenvalues[..., 0])
    again = partial(_by_inverse_iteration, tk, a, eigenvalues)
    return tk.where_needed(~ok & all_finite(tk, a), again, (vector[..., None, :], ok), rare=True)


def _by_inverse_iteration(tk: Toolkit, a: Array, eigenvalues: Array) -> Arrays:
    return _all_or_none(tk, *for_each_value(tk, a, eigenvalues))


def for_each_value(tk: Toolkit, a: Array, eigenvalues: Array) -> Arrays:
    """A row and a flag for each, by inverse iteration on a Hessenberg form: in O(n³), and then O(n²) for a value."""
    xp, index = tk.xp, tk.indices(a.shape[-1], a)
    a, exponent = normalize(tk, a)
    values, leads = tk.scaled(eigenvalues, tk.power(exponent)[..., None]), _paths(tk, a)
    even, exponents = hessenberg.even_out(tk, a)
    (places,) = tk.where_needed(has_zeros(tk, a), lambda: (block_places(tk, a, leads),), (unmoved(tk, a),), rare=True)
    h, basis = hessenberg.by_reflections(tk, *hessenberg.reordered(tk, even, places))
    h = xp.where(index >= index[:, None] - 1, h, 0.0)

    # A start with no pattern to which an eigenvector could be orthogonal.
    turns = xp.astype(index * (index + 3), exponent.dtype) * ((math.sqrt(5) - 1) / 2)
    start = xp.zeros_like(values)[..., None] + (turns - xp.floor(turns) - 0.4)
    y = xp.flip(_null_vector(tk, xp.flip(xp.flip(h.mT, axis=-1), axis=-2), values, start)[0], axis=-1)
    x, defect, second = _null_vector(tk, h, values, conjugate(tk, y))
    noise = 8 * tk.limits(a).eps * (norm(tk, even)[..., None] + magnitude(tk, values))
    nulls = _Nulls(tk.matmul(x, basis.mT), tk.matmul(y, adjoint(tk, basis)), defect, second > noise)
    return _conclude(tk, a, values, even, exponents, leads, nulls)


def _paths(tk: Toolkit, a: Array) -> Array:
    everything = tk.xp.ones_like(a, dtype=tk.xp.bool)
    return tk.where_needed(has_zeros(tk, a), lambda: (paths(tk, a),), (everything,), rare=True)[0]


def _length(tk: Toolkit, x: Array) -> Array:
    return tk.xp.sqrt(tk.xp.sum(squared_modulus(tk, x), axis=-1))


def _rotate(tk: Toolkit, p: Array, q: Array, j: Any) -> Arrays:
    """Two columns turned so that the second is zero in row j, and the cosine and sine."""
    xp, top, bottom = tk.xp, p[..., j], q[..., j]
    size = tk.fast_maximum(magnitude(tk, top), magnitude(tk, bottom))
    lost = size < 2.0 ** tk.limits(size).min_exponent
    scale = 1 / xp.where(lost, 1.0, size)
    top, bottom = xp.where(lost, 1.0, top * scale), bottom * scale
    scale = 1 / xp.sqrt(squared_modulus(tk, top) + squared_modulus(tk, bottom))
    cosine, sine = (top * scale)[..., None], (bottom * scale)[..., None]
    return conjugate(tk, cosine) * p + conjugate(tk, sine) * q, cosine * q - sine * p, cosine, sine


def _null_vector(tk: Toolkit, h: Array, values: Array, g: Array) -> Arrays:
    """A unit x with ``(H − λI) x = γ g``, the size of γ, and an estimate of the second smallest singular value.

    Rotations of columns make ``[H − λI, g]`` triangular from its last row up, which leaves one column zero. That
    works for a singular matrix too, and the triangle is used as it appears, so it is never stored.
    """
    xp, n = tk.xp, h.shape[-1]
    index, zeros, shift = tk.indices(n, h), xp.zeros_like(g), values[..., None]
    to_the_left = xp.concat([xp.zeros_like(h[..., :1]), h[..., :-1]], axis=-1).mT

    def column(entries: Array, j: Any) -> Array:
        return xp.where(index == j, entries[..., None, :] - shift, entries[..., None, :])

    def clear_row(turn: Any, state: Arrays) -> Arrays:
        (c, g, sums, squares, *rotations), j = state, n - 1 - turn
        c, g, *first = _rotate(tk, c, g, j)
        finished, c, *second = _rotate(tk, c, column(to_the_left[..., j, :], j - 1), j)
        # Back substitution, with each right side of the sign that makes the solution grow.
        z = -(sums[..., j] + phase(tk, sums[..., j])) / finished[..., j]
        rotations = [xp.where(index == j, *pair) for pair in zip((*first, *second), rotations, strict=True)]
        return c, g, sums + finished * z[..., None], squares + squared_modulus(tk, z), *rotations

    start = (column(h[..., :, -1], n - 1), g, zeros, xp.zeros_like(magnitude(tk, values)), zeros, zeros, zeros, zeros)
    _, _, _, squares, *rotations = tk.loop(n, clear_row, start)

    def undo(j: Any, state: Arrays) -> Arrays:
        (x, of_c, of_g), (cosine, sine, next_cosine, next_sine) = state, (r[..., j] for r in rotations)
        x, kept = xp.where(index == j - 1, (of_c * next_cosine)[..., None], x), -of_c * next_sine
        return x, kept * conjugate(tk, cosine) - of_g * sine, kept * conjugate(tk, sine) + of_g * cosine

    x, of_c, of_g = tk.loop(n, undo, (zeros, xp.zeros_like(values), xp.ones_like(values)))
    x = xp.where(index == n - 1, of_c[..., None], x)
    scale = 1 / _length(tk, x)
    return x * scale[..., None], magnitude(tk, of_g) * scale, 1 / xp.sqrt(squares)


def _rounded_sizes(tk: Toolkit, a: Array, leads: Array) -> tuple[Array, Array]:
    """What each entry's rounding is relative to, the largest of its diagonal block, and the norm of those blocks."""
    xp, in_block, size = tk.xp, leads & leads.mT, magnitude(tk, a)
    blocks = xp.where(in_block, size, 0.0)
    of_row = tk.fast_max(blocks, axis=-1)
    of_block = tk.fast_max(xp.where(in_block, of_row[..., None, :], 0.0), axis=-1)
    return xp.where(in_block, of_block[..., None], size), norm(tk, blocks)


def _conclude(
    tk: Toolkit, a: Array, values: Array, even: Array, exponents: Array, leads: Array, nulls: _Nulls
) -> Arrays:
    """Unit vectors in the caller's units, and whether each value is a simple eigenvalue."""
    xp, eps, (x, y, defect, simple) = tk.xp, tk.limits(a).eps, nulls
    # The defect over yᵀx is Newton's step to the eigenvalue. It may be half of the value's own digits, what rounding
    # of its own diagonal block explains, and the error of a solver that mixes the blocks. A small residual alone
    # would pass any value beside a large entry.
    sizes, of_all_blocks = _rounded_sizes(tk, even, leads)
    rounding = xp.sum(tk.matmul(magnitude(tk, y), sizes) * magnitude(tk, x), axis=-1)
    step = 2 * math.sqrt(eps) * magnitude(tk, values) + 3 * eps * of_all_blocks[..., None]
    is_eigenvalue = defect <= step * magnitude(tk, xp.sum(x * y, axis=-1)) + 8 * a.shape[-1] ** 0.5 * eps * rounding

    x = times_power(tk, x, (exponents - tk.fast_max(exponents, axis=-1, keepdims=True))[..., None, :])
    leading = entry(tk, x, choose(tk, x, xp.ones_like(x, dtype=xp.bool)))
    x = x / nonzero(tk, magnitude(tk, leading))[..., None] * conjugate(tk, phase(tk, leading))[..., None]
    x = x / _length(tk, x)[..., None]
    residual = xp.sum(xp.abs(tk.matmul(x, a.mT) - x * values[..., None]), axis=-1)
    allowed = math.sqrt(eps) * norm(tk, a)[..., None] * xp.sum(xp.abs(x), axis=-1)
    return x, simple & is_eigenvalue & (residual <= allowed) & all_finite(tk, a)[..., None]
