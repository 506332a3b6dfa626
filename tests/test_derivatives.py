"""Closed forms against finite differences, in both modes and to second order."""

import numpy as np
import pytest
from support import assert_close

import xinv
from xinv.testing import gallery


def low_rank(a):
    """Of rank 2 for all nearby ``a``."""
    return a[..., :, :2] @ a[..., :2, :]


FUNCTIONS = {
    "inv": xinv.inv,
    "inv_ex": lambda a: xinv.inv_ex(a, method="splitting").inverse,
    "solve": lambda a: xinv.solve(a, a[..., :2] ** 2),
    "det": xinv.det,
    "slogdet": lambda a: tuple(xinv.slogdet(a)),
    "pinv": lambda a: xinv.pinv(a[..., :2]),
    "pinv of low rank": lambda a: xinv.pinv(low_rank(a), rtol=1e-10),
    "group": lambda a: xinv.ginv(low_rank(a), kind="group", rtol=1e-10).inverse,
    "null_projector": lambda a: xinv.null_projector(a[..., :2, :]).projector,
    "adjugate": xinv.adjugate,
    "charpoly": xinv.charpoly,
    "resolvent": xinv.resolvent_coefficients,
    "update": lambda a: xinv.update(a, a[..., :2] ** 2, a[..., 1:, :])[:2],
    "replace_column": lambda a: xinv.replace_column(a, 1, a[..., 1, :])[:2],
    "replace_row": lambda a: xinv.replace_row(a, -1, a[..., 2, :])[:2],
}


def near_identity(dtype):
    return np.eye(3) + 0.2 * gallery.random(3, batch=2, dtype=dtype)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_jax(jax, name, dtype):
    from jax.test_util import check_grads

    check_grads(jax.jit(FUNCTIONS[name]), (jax.numpy.asarray(near_identity(dtype)),), 2, eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_torch(torch, name, dtype):
    torch.manual_seed(0)
    a = torch.tensor(near_identity(dtype), requires_grad=True)
    assert torch.autograd.gradcheck(FUNCTIONS[name], a, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(FUNCTIONS[name], a, fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
def test_torch_func_transforms(torch):
    a = torch.tensor(near_identity("float64"))
    for transform in (torch.func.vmap, torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(xinv.inv)(a).numpy(), transform(torch.linalg.inv)(a).numpy())


def test_cpu_tensors_reach_the_kernel_without_a_copy(torch, monkeypatch):
    from xinv._kernels.cpu.kernel import Kernel

    seen, call = [], Kernel.__call__
    monkeypatch.setattr(
        Kernel, "__call__", lambda self, arrays, *rest: seen.extend(arrays) or call(self, arrays, *rest)
    )
    a = torch.tensor(near_identity("float64"), requires_grad=True)
    x = xinv.inv(a)
    assert [array.ctypes.data for array in seen[:2]] == [a.data_ptr(), x.data_ptr()]


def leibniz_det(a):
    """Cofactor expansion: a polynomial that any library differentiates exactly."""
    if len(a) == 1:
        return a[0, 0]
    columns = np.arange(len(a))
    return sum((-1) ** j * a[0, j] * leibniz_det(a[1:, np.delete(columns, j)]) for j in range(len(a)))


@pytest.mark.parametrize("n", [2, 4])
def test_det_and_adjugate_at_every_rank(jax, n):
    a = gallery.with_rank(n, np.arange(n + 1))
    exact_adjugate = lambda m: jax.grad(leibniz_det)(m).T  # noqa: E731
    pairs = [
        (jax.grad(xinv.det), jax.grad(leibniz_det)),
        (jax.hessian(xinv.det), jax.hessian(leibniz_det)),
        (jax.jacfwd(jax.jacrev(xinv.adjugate)), jax.hessian(exact_adjugate)),
    ]
    for ours, exact in pairs:
        np.testing.assert_allclose(jax.jit(jax.vmap(ours))(a), jax.jit(jax.vmap(exact))(a), atol=1e-13)


def test_known_derivatives(jax):
    jnp = jax.numpy
    assert jax.grad(xinv.det)(jnp.array([[1.0, 2], [2, 4]])).tolist() == [[4, -2], [-2, 1]]
    slope = jax.jacfwd(lambda p: xinv.pinv(jnp.array([[0, 0], [-p, 1]]) / (1 + p**2)))(2.0)
    assert_close(slope, [[0, -1], [0, 0]])


def test_missing_derivatives_are_errors(jax):
    a = jax.numpy.eye(3)
    with pytest.raises(NotImplementedError, match="drazin"):
        jax.jacfwd(lambda m: xinv.ginv(m, kind="drazin").inverse)(a)
    with pytest.raises(NotImplementedError, match="adjugate"):
        jax.jacfwd(jax.jacfwd(jax.jacfwd(xinv.adjugate)))(a)


MASKED = {
    "inv_ex": lambda a: xinv.inv_ex(a).inverse,
    "solve": lambda a: xinv.solve(a, [1.0, 2, 3], on_singular="nan"),
    "slogdet": lambda a: xinv.slogdet(a).logabsdet[:, None],
    "pinv": xinv.pinv,
    "det": lambda a: xinv.det(a)[:, None],
    "update": lambda a: xinv.update(a, a, a).inverse,
    "replace_row": lambda a: xinv.replace_row(a, 0, [1.0, 2, 3]).inverse,
}


@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.parametrize("name", MASKED)
def test_a_masked_member_leaves_no_nan(request, library, name):
    module = request.getfixturevalue(library)
    xp, grad = (module.numpy, module.grad) if library == "jax" else (module, module.func.grad)
    a = np.stack([near_identity("float64")[0], np.zeros((3, 3)), np.full((3, 3), np.nan)])

    def loss(a):
        return xp.where(xinv.inv_ex(a).ok[:, None], MASKED[name](a).reshape(len(a), -1) ** 2, 0).sum()

    gradient = np.asarray(grad(loss)(xp.asarray(a)))
    assert_close(gradient[:1], grad(loss)(xp.asarray(a[:1])))
    assert gradient[0].any() and not gradient[1:].any()
