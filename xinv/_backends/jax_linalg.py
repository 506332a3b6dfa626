"""JAX's factorisations. They get transposes, because the routines behind them store by columns."""

from __future__ import annotations

import jax.numpy as jnp
from jax.lax import linalg

from xinv._contract import Array, Arrays, Sweep, Toolkit


class Factorizations(Toolkit):
    has_factors = True

    def library_factors(self, a: Array) -> Arrays:
        packed, swaps, order = linalg.lu(a.mT)
        is_odd = jnp.sum(swaps != jnp.arange(a.shape[-1]), axis=-1) % 2 == 1
        return packed.mT, order, jnp.where(is_odd, -1, 1).astype(jnp.finfo(a.dtype).dtype)

    def library_cholesky(self, a: Array) -> Arrays:
        r = linalg.cholesky(a.mT, symmetrize_input=False).mT
        return r, ~jnp.isnan(r[..., 0, 0])

    def library_substitute(self, packed: Array, b: Array, *sweeps: Sweep, overwrite: bool = False) -> Array:
        # From the right, b needs no transposition in memory. Only a square one keeps the shapes of saved programs so.
        from_left = b.shape[-1] != b.shape[-2]
        x = b if from_left else b.mT
        for lower, unit in sweeps:
            x = linalg.triangular_solve(
                packed.mT, x, left_side=from_left, transpose_a=from_left, lower=not lower, unit_diagonal=unit
            )
        return x if from_left else x.mT
