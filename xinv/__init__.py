"""Batched matrix inversion on the array library that you already have."""

from xinv._api.failures import SingularMatrixError, SingularMatrixWarning
from xinv._api.generalized import ginv, null_projector, pinv
from xinv._api.inspection import explain, steps
from xinv._api.inverse import cholesky, det, inv, inv_ex, inverse_factors, slogdet, solve, solve_ex
from xinv._api.polynomial import adjugate, charpoly, eigenvectors, resolvent_coefficients
from xinv._api.results import (
    EigenvectorResult,
    GinvResult,
    InverseFactors,
    InvResult,
    ProjectorResult,
    Route,
    SlogdetResult,
    SolveResult,
    Step,
    UpdateResult,
)
from xinv._api.settings import config
from xinv._api.subpackages import __getattr__ as __getattr__
from xinv._api.updates import replace_column, replace_row, update

__version__ = "0.1.0"

__all__ = [
    "EigenvectorResult",
    "GinvResult",
    "InvResult",
    "InverseFactors",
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
    "ginv",
    "inv",
    "inv_ex",
    "inverse_factors",
    "null_projector",
    "pinv",
    "replace_column",
    "replace_row",
    "resolvent_coefficients",
    "slogdet",
    "solve",
    "solve_ex",
    "steps",
    "update",
]
