"""Elimination and factorisation along rows: across tiles, panels, bands of rows, and the widths of vectors."""

import numpy as np
import pytest
from support import assert_close
from test_layouts import hard_members, in_layout

import xinv
from xinv._kernels import layouts
from xinv._kernels.cpu import target
from xinv._methods import operations as ops
from xinv.testing import gallery, inverse_ratio, solve_ratio


@pytest.fixture
def small_cache(request, monkeypatch):
    """With vectors of that many bits. Every order above 128 then counts as large."""
    processor = target.host()._replace(vector_bits=request.param, l2_bytes=1 << 16)
    monkeypatch.setattr(target, "host", lambda: processor)


@pytest.mark.parametrize(
    ("small_cache", "dtype"), [(512, "float32"), (128, "float64")], indirect=["small_cache"], ids=str
)
def test_the_edges_of_tiles_and_panels(small_cache, dtype):
    """In the first look alone, since the second would mend it. A NaN member has used the same workspace before."""
    for n in 1, 2, 5, 6, 18, 129, 142, 160, 257, 278, 531:
        a, b = gallery.with_condition(n, 4.0, batch=2, dtype=dtype) * 2, gallery.random((n, 2), batch=2, dtype=dtype)
        a[0] = np.nan
        x, _, ok, doubt = in_layout(layouts.ROWS, ops.INV.looks[0], [a])
        assert ok.tolist() == [False, True] and not doubt.any() and inverse_ratio(a[1], x[1]) < 3
        *logarithm, doubt = (x[1] for x in in_layout(layouts.ROWS, ops.SLOGDET.looks[0], [a]))
        assert not doubt
        assert_close(np.array(logarithm), np.array(np.linalg.slogdet(a[1].astype(float))), 2000 * np.finfo(dtype).eps)
        x, *_, doubt = in_layout(layouts.ROWS, ops.SOLVE.looks[0], [a, b])
        assert not doubt.any() and solve_ratio(a[1], x[1], b[1]).max() < 30


@pytest.mark.parametrize("n", [150, 400])
def test_growth_is_seen_wherever_it_happens(n):
    """Inside a tile's panel, across panels, across bands, and at the end."""
    members = []
    for start in 0, 37, 100, n - 40:
        for block in gallery.pivot_growth(40), gallery.pivot_growth(40).T:
            members.append(np.eye(n))
            members[-1][start : start + 40, start : start + 40] = block
    a = np.array(members)
    x, _, ok = xinv.inv_ex(a)
    assert ok.all() and inverse_ratio(a, x).max() < 30


def test_the_projector_keeps_its_bits_while_sums_are_in_order():
    """Against its source, compiled without the tuned loop."""
    source = layouts.LANES._replace(name="source", tuned=())
    for n in 37, layouts.IN_ORDER_UP_TO:
        a = hard_members(n, "float32")
        for ours, theirs in zip(*(in_layout(x, ops.INV, [a]) for x in (layouts.ROWS, source)), strict=True):
            np.testing.assert_array_equal(ours, theirs)
