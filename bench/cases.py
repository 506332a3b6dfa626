"""Every dense function with its operands, for the suites that go through them all."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

import xinv
from xinv.testing import gallery

DTYPES = ("float32", "float64", "complex64", "complex128")
_SQUARE_KINDS: Any = ("annihilation", "faddeev", "group", "drazin")
# A prime, so that a tiled batch does not repeat in step with the vector lanes.
_DISTINCT_MEMBERS = 251
_DISTINCT_ENTRIES = 1 << 18


class Matrices(NamedTuple):
    regular: np.ndarray
    singular: np.ndarray
    column: np.ndarray

    def tiled(self, count: int) -> Matrices:
        return Matrices(*(np.resize(x, (count, *x.shape[1:])) for x in self))


def matrices(n: int, count: int, dtype: str = "float64") -> Matrices:
    return Matrices(
        # Singular values around 1 keep determinants in range at every order.
        gallery.with_condition(n, 9.0, batch=count, dtype=dtype) * 3,
        gallery.with_rank(n, n - 1, batch=count, dtype=dtype),
        gallery.random((n, 1), batch=count, dtype=dtype) / 64,
    )


@lru_cache(64)
def samples(n: int, dtype: str) -> Matrices:
    """Few enough matrices to be made quickly, for tiling."""
    return matrices(n, min(_DISTINCT_MEMBERS, max(_DISTINCT_ENTRIES // n**2, 1)), dtype)


class Case(NamedTuple):
    name: str
    function: Callable[..., Any]
    select: Callable[[Matrices], tuple[Any, ...]] = lambda m: (m.regular,)
    up_to: int = 512  # beyond this order, a call or its check would take minutes
    is_released: bool = True

    @property
    def is_delicate(self) -> bool:
        """Faddeev's recurrence loses digits, and a random matrix may have an ill-conditioned group inverse."""
        return any(word in self.name.lower() for word in ("faddeev", "group", "drazin"))

    def operands(self, given: Matrices) -> tuple[np.ndarray, ...]:
        return tuple(map(np.ascontiguousarray, self.select(given)))


def singular(m: Matrices) -> tuple[np.ndarray]:
    return (m.singular,)


def _with_vector(m: Matrices) -> tuple[np.ndarray, np.ndarray]:
    return m.regular, m.column[..., 0]


def _replace_first(replace: Callable[..., Any], x: np.ndarray, vector: np.ndarray) -> Any:
    return replace(x, 0, vector)


def _later(name: str, function: Callable[..., Any], select: Callable[[Matrices], tuple[Any, ...]]) -> Case:
    """The release imports this module too, so ``function`` must not look a name up until it is called."""
    return Case(name, function, select, is_released=False)


def _definite(m: Matrices) -> np.ndarray:
    return m.regular @ m.regular.conj().mT


def _dominant(m: Matrices) -> np.ndarray:
    """Both of its triangles are well conditioned."""
    n = m.regular.shape[-1]
    return m.regular / n + 4 * np.eye(n, dtype=m.regular.dtype)


def _of_kind(kind: Any, make: Callable[[Matrices], np.ndarray]) -> dict[str, Case]:
    def case(name: str, *sides: str) -> Case:
        function = partial(getattr(xinv, name), assume_a=kind)
        return _later(f"`{name}`, {kind}", function, lambda m: (make(m), *(getattr(m, x) for x in sides)))

    cases = {"inv_ex": case("inv_ex"), "solve": case("solve", "column"), "det": case("det"), "slogdet": case("slogdet")}
    return {f"{name}-{kind.split()[0]}": case for name, case in cases.items()}


def _tall(m: Matrices) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([m.regular, m.singular], axis=-2), np.concatenate([m.column, -m.column], axis=-2)


CASES = {
    "inv_ex": Case("`inv_ex`", xinv.inv_ex),
    "inv_ex-splitting": Case("`inv_ex`, splitting", partial(xinv.inv_ex, method="splitting")),
    "inv_ex-annihilation": Case("`inv_ex`, annihilation", partial(xinv.inv_ex, method="annihilation")),
    "inv_ex-faddeev": Case("`inv_ex`, Faddeev", partial(xinv.inv_ex, method="faddeev"), up_to=128),
    "inverse_factors": Case("`inverse_factors`", xinv.inverse_factors),
    "det": Case("`det`", xinv.det),
    "slogdet": Case("`slogdet`", xinv.slogdet),
    "solve": Case("`solve`", xinv.solve, lambda m: (m.regular, m.column)),
    "update": Case("`update`", xinv.update, lambda m: (m.regular, m.column, m.column.mT.copy())),
    "replace_column": Case("`replace_column`", partial(_replace_first, xinv.replace_column), _with_vector),
    "replace_row": Case("`replace_row`", partial(_replace_first, xinv.replace_row), _with_vector),
    "pinv-full": Case("`pinv`, full rank", xinv.pinv),
    "pinv-singular": Case("`pinv`, rank n − 1", xinv.pinv, singular),
    "null_projector": Case("`null_projector`", xinv.null_projector, singular),
    **{f"ginv-{kind}": Case(f"`ginv`, {kind}", partial(xinv.ginv, kind=kind), singular, 128) for kind in _SQUARE_KINDS},
    "charpoly": Case("`charpoly`", xinv.charpoly),
    "adjugate-full": Case("`adjugate`, full rank", xinv.adjugate),
    "adjugate-singular": Case("`adjugate`, rank n − 1", xinv.adjugate, singular),
    # Its result is n times as large as its input, so it gets as many bytes of results.
    "resolvent_coefficients": Case(
        "`resolvent_coefficients`", xinv.resolvent_coefficients, lambda m: (m.regular[:: m.regular.shape[-1]],), 64
    ),
    "eigenvectors": Case(
        "`eigenvectors`, one each", xinv.eigenvectors, lambda m: (m.singular, 0 * m.column[..., 0, :])
    ),
    "cholesky": _later("`cholesky`", lambda a: xinv.cholesky(a), lambda m: (_definite(m),)),
    **_of_kind("pos", _definite),
    **_of_kind("lower triangular", _dominant),
    **_of_kind("upper triangular", _dominant),
    "lstsq-tall": _later("`lstsq`, 2n × n", lambda a, b: xinv.lstsq(a, b), _tall),
    "lstsq-singular": _later("`lstsq`, rank n − 1", lambda a, b: xinv.lstsq(a, b), lambda m: (m.singular, m.column)),
    "grow": _later("`grow`", lambda x, vector: xinv.grow(x, vector, vector, 1), _with_vector),
    "shrink": _later("`shrink`", lambda x: xinv.shrink(x, 0), lambda m: (_definite(m),)),
}


def fields(result: Any) -> tuple[np.ndarray, ...]:
    return tuple(result) if isinstance(result, tuple) else (result,)


def agree(case: Case, actual: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> bool:
    """Whether two results of one call share half of their digits, for each field and member."""
    compared = np.ones(len(expected[0]), bool)
    if case.name.startswith("`replace"):
        # The release refused some members that are now accepted. None may have been lost.
        compared = expected[-1]
    elif case.is_delicate:
        # Rounding decides whether a borderline member is refused, but most that were accepted still have to be.
        compared = actual[-1] & expected[-1]
        if (expected[-1] & ~actual[-1]).sum() > max(len(compared) / 2, 4):
            return False
    for x, y in zip(actual, expected, strict=True):
        if x.shape != y.shape or x.dtype != y.dtype:
            return False
        x, y = (z.reshape(len(z), -1)[compared] for z in (x, y))
        if case.function is xinv.eigenvectors and y.dtype.kind == "c":
            # The release did not always make the entry of largest modulus the real one.
            x = x * np.exp(1j * np.angle((x.conj() * y).sum(axis=1, keepdims=True)))
        if y.dtype.kind in "fc":
            limits = np.finfo(y.dtype)
            # The logarithm of a determinant near 1 is near 0, and only its absolute error is small.
            size = abs(y).max(axis=1, keepdims=True, initial=1 if case.function is xinv.slogdet else limits.tiny)
            if case.is_delicate:  # the matrices have a norm near 1, so the size of an inverse is its condition
                size = size * np.maximum(size, 1)
            # This kind of inverse is not unique, and the part that is free is the least stable.
            digits = 1 / 4 if case is CASES["ginv-faddeev"] else 1 / 2
            same = (abs(x - y) <= limits.eps**digits * size) | (np.isnan(x) & np.isnan(y))
        else:
            same = x == y
        if not same.all():
            return False
    return True


def _keys(name: str) -> list[str]:
    found = [name] if name in CASES else [key for key in CASES if key.startswith(f"{name}-")]
    if not found:
        raise argparse.ArgumentTypeError(f"{name} is none of {', '.join(CASES)}")
    return found


def _order(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a positive integer")
    return int(text)


class _Flatten(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        setattr(namespace, self.dest, [key for keys in values for key in keys])


def selection_parser(module: str, description: str | None) -> argparse.ArgumentParser:
    """The filters ``functions``, ``dtypes`` and ``orders``, each empty unless it is given."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description)
    names = f"any of {', '.join(CASES)}; pinv, ginv, adjugate and lstsq stand for all of their cases"
    parser.add_argument("--functions", nargs="+", type=_keys, action=_Flatten, default=(), metavar="NAME", help=names)
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=())
    parser.add_argument("--orders", nargs="+", type=_order, default=(), metavar="N")
    return parser
