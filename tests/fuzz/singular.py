"""Structured matrices that are exactly singular in their dtype. None may be ok."""

import numpy as np

import xinv
from xinv.testing import gallery

from . import others, promises, rounds, structured


def _from_gallery(n, count, dtype, rng):
    names, a = rng.choice(rng.choice(gallery.FAMILIES, 3), count), np.empty((count, n, n), dtype)
    for name in np.unique(names):
        a[names == name] = structured.FAMILIES[name](n, batch=int((names == name).sum()), dtype=dtype, seed=rng)
    return a


def _integers(shape, dtype, rng):
    return np.round(2 * gallery.random(shape[1:], batch=shape[0], dtype=dtype, seed=rng))


def _places(n, count, rng):
    """A random permutation for each member, as a column."""
    return rng.random((count, n, 1)).argsort(axis=1)


def low_rank(n, count, dtype, rng):
    ranks = np.where(rng.random((count, 1, 1)) < 0.7, n - 1, rng.integers(n, size=(count, 1, 1)))
    return (_integers((count, n, n), dtype, rng) * (np.arange(n) < ranks)) @ _integers((count, n, n), dtype, rng)


def repeated_row(n, count, dtype, rng):
    a, places = _from_gallery(n, count, dtype, rng), _places(n, count, rng)
    return np.where(places == 0, (a * (places == 1)).sum(axis=1, keepdims=True), a)


def summed_rows(n, count, dtype, rng):
    """Rows are rounded to 12 bits, so that a signed sum of up to 4096 of them is exact."""
    a, places = _from_gallery(n, count, dtype, rng), _places(n, count, rng)
    a = np.round(a / np.maximum(abs(a).max(axis=2, keepdims=True), 1e-30) * 4096)
    terms = np.where(rng.random((count, 1, 1)) < 0.5, 2, n)
    weights = rng.choice([-1, 1], places.shape) * ((places > 0) & (places <= terms))
    return np.where(places == 0, (a * weights).sum(axis=1, keepdims=True), a)


def zero_block(n, count, dtype, rng):
    """k rows that have entries in only k − 1 columns."""
    k = rng.integers(1, n + 1, (count, 1, 1))
    empty = (_places(n, count, rng) < k) & (_places(n, count, rng).mT >= k - 1)
    return np.where(empty, 0, _from_gallery(n, count, dtype, rng))


def triangle(n, count, dtype, rng):
    """With one zero on the diagonal, and the rows in any order."""
    a = np.triu(gallery.random(n, batch=count, dtype=dtype, seed=rng)) * (1 - np.eye(n) * (_places(n, count, rng) == 0))
    return np.take_along_axis(a, _places(n, count, rng), axis=1)


def generator(n, count, dtype, rng):
    return gallery.markov_generator(n, normalized=False, batch=count, dtype=dtype, seed=rng)


def laplacian(n, count, dtype, rng):
    """Of a path, with more edges up to the complete graph, whose Laplacian has equal correlations."""
    density = rng.choice([0, 2 / n, 0.5, 1], (count, 1, 1))
    edges = np.triu(rng.random((count, n, n)) < density, 1) | np.eye(n, k=1, dtype=bool)
    weights = edges * rng.integers(1, 1 + rng.choice([1, 1000], (count, 1, 1)), (count, n, n))
    weights = weights + weights.mT
    return np.eye(n) * weights.sum(axis=2, keepdims=True) - weights


def at_a_pole(n, count, dtype, rng):
    """``sI − A`` for the companion matrix of a polynomial with small whole coefficients and the root s."""
    root, quotient = rng.choice([-3, -2, -1, 1, 2, 3], (count, 1, 1)), _integers((count, 1, n + 1), dtype, rng)
    quotient[..., 0], quotient[..., -1] = 1, 0
    return root * np.eye(n) - np.eye(n, k=-1) + np.eye(n)[:, :1] * (quotient[..., 1:] - root * quotient[..., :-1])


def redundant_constraint(n, count, dtype, rng):
    """A saddle point whose last constraint is the sum of the others."""
    a, free = np.round(16 * gallery.saddle_point(n, batch=count, dtype=dtype, seed=rng)), n - max((n + 1) // 3, 1)
    a[:, -1] = a[:, free:-1].sum(axis=1)
    a[:, :, -1] = a[:, -1].conj()
    return a


def skew(n, count, dtype, rng):
    """Skew-symmetric of odd order, which is singular whatever the entries. An even order has one more unknown."""
    a, odd = _from_gallery(n, count, dtype, rng), n - 1 + n % 2
    upper = np.triu(a[:, :odd, :odd], 1)
    a[:, :odd, :odd], a[:, odd:, :odd] = upper - upper.mT, 0
    return a


def _like_the_gallery(make):
    return lambda n, batch, dtype, seed: make(n, batch, dtype, seed)


_MAKERS = [low_rank, repeated_row, summed_rows, zero_block, triangle]
_MAKERS += [generator, laplacian, at_a_pole, redundant_constraint, skew]
FAMILIES = {make.__name__: _like_the_gallery(make) for make in _MAKERS}


def draw(seed, shape=None):
    return rounds.draw(seed, FAMILIES, shape)


@np.errstate(all="ignore")
def one_round(seed, tally, core=False, shape=None):
    batch = draw(seed, shape)
    tally.add_batch(batch)
    x, _, ok = xinv.inv_ex(batch.a)
    promises.check_inverse(tally, "inv", batch, x, ok, None)
    promises.check_solution(tally, "solve", batch, xinv.solve(batch.a, batch.b, on_singular="nan"), None)
    if not core:
        others.check(tally, batch, singular=True)
