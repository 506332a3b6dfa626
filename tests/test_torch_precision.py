"""PyTorch's switch for TF32 and bfloat16 products belongs to the whole process."""

from functools import partial

import numpy as np
import pytest

import xinv
from xinv.testing import gallery


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_products_keep_their_digits_and_the_switch_is_left_alone(torch, request, dtype):
    from torch.utils._python_dispatch import TorchDispatchMode

    settings, products = torch.backends.mkldnn.matmul, set()
    request.addfinalizer(partial(setattr, settings, "fp32_precision", settings.fp32_precision))
    settings.fp32_precision = "bf16"

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), options=None):
            if function.name() in ("aten::mm", "aten::bmm"):
                products.add((torch.finfo(args[0].dtype).bits, settings.fp32_precision))
            return function(*args, **options or {})

    a = gallery.with_condition(3, 10.0, batch=2, dtype=dtype)
    tensor, x = torch.tensor(a, requires_grad=True), np.linalg.inv(a.astype(complex)).conj().mT
    with xinv.config(engine="portable"), Watching():
        xinv.inv(tensor).backward(tensor.detach())
    assert products == {(64, "bf16")}
    np.testing.assert_allclose(tensor.grad.numpy(), -x @ a @ x, rtol=0, atol=1e-5 * abs(x @ a @ x).max())
