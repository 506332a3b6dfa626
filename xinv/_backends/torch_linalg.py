"""PyTorch's factorisations, in the forms that read no status from the device."""

from __future__ import annotations

import torch

from xinv._contract import Array, Arrays, Sweep, Toolkit


class Factorizations(Toolkit):
    has_factors = True

    def library_factors(self, a: Array) -> Arrays:
        packed, swaps, _ = torch.linalg.lu_factor_ex(a.mT)
        permutation = torch.lu_unpack(packed, swaps, unpack_data=False)[0].real
        moves = swaps != torch.arange(1, a.shape[-1] + 1, device=a.device)
        return packed.mT, permutation.argmax(dim=-2), torch.where(moves, -1, 1).prod(dim=-1).to(permutation.dtype)

    def library_cholesky(self, a: Array) -> Arrays:
        lower, info = torch.linalg.cholesky_ex(a.mT)
        return lower.mT, info == 0

    def library_substitute(self, packed: Array, b: Array, *sweeps: Sweep, overwrite: bool = False) -> Array:
        for lower, unit in sweeps:
            b = torch.linalg.solve_triangular(packed, b, upper=not lower, unitriangular=unit)
        return b
