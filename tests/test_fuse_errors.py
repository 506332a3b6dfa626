"""What cannot be fused says so, with the user's line and what to write."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import xinv

X, TABLE = np.ones((4, 3)), np.arange(3.0)


def into_a_numpy_array(x):
    np.zeros(3)[0] = x[0]


def into_the_argument(x):
    x[0] = 1


def onto_a_numpy_array(x):
    TABLE.__iadd__(x)


def too_long(x):
    return [x + k for k in range(10**9)]


MISTAKES = [
    (lambda x: x if x[0] > 0 else -x, TypeError, r"where\(condition, a, b\)"),
    (lambda x: max(x[0], 0) * x, TypeError, "maximum"),
    (lambda x: math.exp(x[0]) * x, TypeError, r"np\.exp"),
    (lambda x: np.array([x[0], x[1], 1]), TypeError, r"xp\.asarray for np\.array"),
    (lambda x: TABLE[x.argmax()] * x, TypeError, r"xp\.asarray\(table\)\[i\]"),
    (lambda x: x[: x.argmax()], TypeError, r"np\.arange\(length\)"),
    (lambda x: x[x > 0], TypeError, r"where\(mask"),
    (lambda x: x[x], IndexError, "must be an integer"),
    (lambda x: np.unique(x), TypeError, "would depend on values"),
    (lambda x: np.fft.fft(x), TypeError, r"numpy\.fft\.fft cannot be fused"),
    (lambda x: np.linalg.eigh(x), TypeError, r"linalg\.eigh cannot be fused"),
    (lambda x: x.at[0].set(1), TypeError, r"y\[key\] = value"),
    (lambda x: np.sum(x, where=x > 0), TypeError, "the option 'where' cannot be fused"),
    (lambda x: x.__iadd__(1), ValueError, r"x = x \+ y"),
    (lambda x: x[:1].__iadd__(1), ValueError, r"x = x \+ y"),
    (lambda x: (x * 1j).real.fill(0), ValueError, "cannot be written through"),
    (lambda x: np.einsum("ii->i", np.diag(x)).fill(0), ValueError, "cannot be written through"),
    (lambda x: scipy.linalg.expm(np.diag(x)), TypeError, "SciPy cannot be called"),
    (lambda x: scipy.special.erf(x), TypeError, "erf, which is not NumPy's, cannot be fused"),
    (lambda x: x @ np.ones(2), ValueError, r"\(3,\) and \(2,\) have no matrix product"),
    (lambda x: x + np.ones(2), ValueError, "broadcast"),
    (lambda x: xinv.inv(x), np.linalg.LinAlgError, "at least two dimensions"),
    (lambda x: xinv.inv(np.diag(x), on_singular="raise"), ValueError, "inv_ex"),
    (lambda x: x[:2], np.linalg.LinAlgError, r"result 1 must have shape \(n\) with n = 3, but has shape \(2,\)"),
    (lambda x: (x, x), ValueError, "1 in its signature, but returns 2"),
    (lambda x: "x", TypeError, "must be an array or a number"),
    (into_a_numpy_array, TypeError, r"like=x"),
    (onto_a_numpy_array, TypeError, r"a = a \+ b"),
    (into_the_argument, ValueError, r"x\.copy\(\)"),
    (too_long, ValueError, "more than 10,000 array operations"),
]


@pytest.mark.parametrize(("function", "kind", "advice"), MISTAKES, ids=[row[2] for row in MISTAKES])
def test_a_mistake_names_its_line(function, kind, advice):
    line = function.__code__.co_firstlineno + (function.__name__ != "<lambda>")
    with pytest.raises(kind, match=advice) as caught:
        xinv.fuse("(n)->(n)")(function)(X)
    assert f'test_fuse_errors.py", line {line}: ' in str(caught.value)
    assert (X == 1).all() and TABLE.tolist() == [0, 1, 2]


def test_a_call_into_another_library_names_it(library):
    exp = getattr(library, "numpy", library).exp
    with pytest.raises(TypeError, match=r"(jax.numpy|PyTorch) cannot be called(.|\n)*line \d+"):
        xinv.fuse("(n)->(n)")(lambda x: exp(x))(X)


def test_a_closed_over_tracer_is_refused(jax):
    with pytest.raises(TypeError, match="Pass it as an argument"):
        jax.grad(lambda w: xinv.fuse("(n)->()")(lambda x: x.sum() * w)(X).sum())(1.0)


def test_an_array_cannot_leave_its_function():
    kept = []
    xinv.fuse("(n)->(n)")(lambda x: kept.append(x) or x)(X)
    for use in (lambda: kept[0] + 1, lambda: xinv.fuse("(n)->(n)")(lambda x: x + kept[0])(X)):
        with pytest.raises(TypeError, match="used outside"):
            use()


@pytest.mark.parametrize("signature", ["", "(n)", "n->n", "(n)->", "(n m)->()", "(n)->(n+1)", "(2n)->()", "(n?)->()"])
def test_a_bad_signature(signature):
    with pytest.raises(ValueError, match="signature must give the axes"):
        xinv.fuse(signature)


def test_bad_arguments():
    def product(a, x, *, option=None):
        return a @ x

    f = xinv.fuse(" (m, n), (n) -> (m) ")(product)
    for arguments, kind, message in [
        ((X,), TypeError, "takes 2 arrays by position"),
        ((X, np.ones(2)), np.linalg.LinAlgError, r"x must have shape \(\.\.\., n\) with n = 3, but has shape \(2,\)"),
        ((TABLE, TABLE), np.linalg.LinAlgError, r"a must have shape \(\.\.\., m, n\), but has shape \(3,\)"),
        ((np.ones((2, 4, 3)), X), np.linalg.LinAlgError, r"must broadcast, but a has \(2,\), x has \(4,\)"),
        ((X, ["a", "b", "c"]), TypeError, "the dtype of x must be"),
    ]:
        with pytest.raises(kind, match=message):
            f(*arguments)
    with pytest.raises(TypeError, match="hashable, but option is a ndarray"):
        f(X, TABLE, option=TABLE)
    with pytest.raises(TypeError, match="needs a signature first"):
        xinv.fuse(product)


def test_names_from_the_user_reach_no_generated_source(monkeypatch, capsys):
    def function(marker_argument, *, marker_option):
        return marker_argument * len(marker_option)

    function.__name__ = 'marker"\n}'
    monkeypatch.setenv("XINV_SHOW", "all")
    assert (xinv.fuse("(marker_axis)->(marker_axis)")(function)(X, marker_option="marker!!!") == 9).all()
    shown = capsys.readouterr().err
    assert "==== llvm" in shown and "marker" not in shown
