"""The vendor's route for definite and triangular matrices. Only a GPU takes it, but its code also runs on a CPU."""

import re

import numpy as np
import pytest
from support import assert_close

import xinv
from xinv._backends import backend_of
from xinv._methods import kinds
from xinv.testing import gallery

ROOT = gallery.with_condition(5, 3.0, batch=2, dtype="complex128")
A, B = ROOT @ ROOT.conj().mT, ROOT[..., :2]
A[1, 3, 3] = 0


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_it_agrees_with_lapack_and_fails_by_member(library, request):
    module = request.getfixturevalue(library)
    convert = module.asarray if library == "torch" else module.numpy.asarray
    tk = backend_of(convert(A)).toolkit()
    for operation, operands, expected in (
        (kinds.CHOLESKY, [A], np.linalg.cholesky(A[0])),
        (kinds.DEFINITE.inv, [A], np.linalg.inv(A[0])),
        (kinds.DEFINITE.solve, [A, B], np.linalg.solve(A[0], B[0])),
        (kinds.DEFINITE.det, [A], np.linalg.det(A[0])),
        (kinds.UPPER.inv, [A], np.linalg.inv(np.triu(A[0]))),
    ):

        def first_result(*arrays, vendor=operation.vendor):
            return vendor(tk, *arrays)[0]

        run = first_result if library == "torch" else module.jit(first_result)
        found = xinv.testing.to_numpy(run(*map(convert, operands)))
        assert_close(found[0], expected)
        assert np.isnan(found[1]).all()


def test_it_adds_no_custom_call_to_an_export(jax):
    exported = jax.export.export(jax.jit(lambda a: xinv.cholesky(a)), platforms=["cuda"])(np.eye(40))
    assert not re.findall(r"custom_call @(\w+)", exported.mlir_module())
