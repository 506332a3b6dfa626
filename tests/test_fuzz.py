import numpy as np
import pytest
from fuzz import one_round

import xinv


@pytest.mark.parametrize(
    ("orders", "dtypes"), [([1, 2, 3], ["float32", "complex128"]), ([9, 17, 33], ["float64", "complex64"])]
)
def test_a_short_seeded_run(orders, dtypes):
    assert sum(one_round(seed, 20_000, orders, dtypes)[0] for seed in range(100)) > 1000


@pytest.mark.needs("a batch of 19 GiB")
def test_more_than_two_billion_entries():
    a = np.empty((240_000_000, 3, 3), "float32")
    a[:] = np.eye(3)
    a[-1] = np.diag([2, 4, 8])
    x, _, ok = xinv.inv_ex(a)
    assert ok.all() and (x[-1] == np.diag([0.5, 0.25, 0.125])).all() and (x[-2] == np.eye(3)).all()
