"""Batched matrix inversion on the array library that you already have."""

from xinv._api.failures import SingularMatrixError, SingularMatrixWarning
from xinv._api.fusion.decorator import fuse
from xinv._api.generalized import ginv, matrix_rank, null_projector, pinv
from xinv._api.inspection import explain, steps
from xinv._api.inverse import cholesky, det, inv, inv_ex, inverse_factors, slogdet, solve, solve_ex
from xinv._api.least_squares import lstsq
from xinv._api.polynomial import adjugate, charpoly, eigenvectors, resolvent_coefficients
from xinv._api.results import (
    EigenvectorResult,
    GinvResult,
    InverseFactors,
    InvResult,
    LstsqResult,
    ProjectorResult,
    Route,
    SlogdetResult,
    SolveResult,
    Step,
    UpdateResult,
)
from xinv._api.settings import config
from xinv._api.subpackages import __getattr__ as __getattr__
from xinv._api.updates import grow, replace_column, replace_row, shrink, update

__version__ = "0.1.0"

__all__ = [
    "EigenvectorResult",
    "GinvResult",
    "InvResult",
    "InverseFactors",
    "LstsqResult",
    "ProjectorResult",
    "Route",
    "SingularMatrixError",
    "SingularMatrixWarning",
    "SlogdetResult",
    "SolveResult",
    "Step",
    "UpdateResult",
    "adjugate",
    "charpoly",
    "cholesky",
    "config",
    "det",
    "eigenvectors",
    "explain",
    "fuse",
    "ginv",
    "grow",
    "inv",
    "inv_ex",
    "inverse_factors",
    "lstsq",
    "matrix_rank",
    "null_projector",
    "pinv",
    "replace_column",
    "replace_row",
    "resolvent_coefficients",
    "shrink",
    "slogdet",
    "solve",
    "solve_ex",
    "steps",
    "update",
]
