"""Random functions of one member, as source text over everything that ``xinv.fuse`` supports."""

from functools import cache
from typing import NamedTuple

import numpy as np

import xinv
from xinv._kernels.ir.kinds import DTYPES

# How a statement may differ from NumPy's: not at all, by rounding its result, or as if its operands were rounded too.
EXACT, ROUNDS, SUMS = range(3)

_ROUNDING_OF_ONE = """
    exp expm1 exp2 log log2 log10 sqrt cbrt square sin cos tan asin acos atan sinh cosh tanh asinh
    acosh atanh abs sign angle deg2rad rad2deg
"""
_EXACT_OF_ONE = """
    negative positive conj real imag floor ceil trunc round rint fabs isnan isinf isfinite signbit logical_not
    bitwise_invert nan_to_num copy ravel squeeze transpose matrix_transpose flip atleast_2d diag tril triu diagonal
    zeros_like ones_like
"""
_ROUNDING_OF_TWO = "add subtract multiply divide atan2 hypot remainder"
_EXACT_OF_TWO = """
    floor_divide fmod copysign nextafter heaviside equal not_equal less less_equal greater greater_equal logical_and
    logical_or logical_xor bitwise_and bitwise_or bitwise_xor bitwise_left_shift bitwise_right_shift append
"""
_BY_ROUNDING = {
    EXACT: [
        *(f"xp.{name}(A)" for name in _EXACT_OF_ONE.split()),
        *(f"xp.{name}(A, B)" for name in _EXACT_OF_TWO.split()),
        *(f"A {sign} NUMBER" for sign in ("<", ">=", "==", "&", "|", "^", "<<", ">>")),
        *(f"xp.{name}(A, axis=AXES, keepdims=FLAG)" for name in ("all", "any", "count_nonzero")),
        *(f"xp.{name}(A, axis=AXIS, keepdims=FLAG)" for name in ("argmax", "argmin")),
        *(f"xp.{name}([A, B], axis=AXIS)" for name in ("concat", "stack")),
        *(f"xp.{name}([A, B, A])" for name in ("hstack", "vstack", "column_stack", "asarray", "block")),
        *("-A", "~A", "A.T", "A.argmax()", "A.reshape(-1, COUNT)", "A.flatten()", "xp.expand_dims(A, axis=AXIS)"),
        *(
            "xp.where(C, A, B)",
            "xp.where(A > B, A, COUNT)",
            "xp.where(C, -np.inf, A)",
            "xp.full((COUNT,), A.ravel()[0])",
            "xp.full_like(A, 1)",
        ),
        *("xp.roll(A, WHOLE, axis=AXIS)", "xp.flip(A, axis=AXIS)", "xp.tile(A, COUNT)", "xp.unstack(A, axis=AXIS)[-1]"),
        *("xp.repeat(A, COUNT, axis=AXIS)", "xp.moveaxis(A, AXIS, AXIS)", "xp.swapaxes(A, AXIS, AXIS)", "xp.rot90(A)"),
        *("xp.broadcast_to(A, (COUNT, *A.shape))", "xp.broadcast_arrays(A, B)[0]", "xp.pad(A, (1, 0))"),
        *("xp.meshgrid(A.ravel(), B.ravel())[FLAG]", "xp.triu(A, WHOLE)", "xp.linalg.diagonal(A, offset=WHOLE)"),
        *("xp.argsort(A, axis=AXIS, stable=True)", "xp.searchsorted(xp.sort(A.ravel()), B, side='right')"),
        *("xp.astype(xp.asarray(A), INEXACT)", "xp.astype(whole(A), DTYPE)", "xp.astype(xp.asarray(A), bool)"),
        *("xp.astype(xp.clip(xp.nan_to_num(xp.real(A)), 0, 100), DTYPE)", "xp.take(A, place(A, 0, B), axis=0)"),
        *("xp.take_along_axis(A, place(A, -1, xp.argsort(A, axis=-1, stable=True)), axis=-1)",),
        *["A[KEY]", "A[KEY, KEY]", "A[..., KEY]", "A[KEY, ..., KEY]", "A[place(A, 0, B)]", "A[..., place(A, -1, B)]"]
        * 2,
        *("A[place(A, 0, B), place(A, 1, C)]", "A[KEY, place(A, 1, B)]", "A[place(A, 0, B), :, [0, 0]]"),
        *["put(A, np.s_[KEY], B)", "put(A, np.s_[..., KEY], B)", "put(A, place(A, 0, B), C)"] * 2,
        *("put(A, (place(A, 0, B), place(A, 1, C)), 1)", "put(A, (..., place(A, -1, B)), C)", "put(A, A != 0, 1)"),
        *("put_through(A, np.s_[KEY], np.s_[..., KEY], B)", "put_through(A, np.s_[::-1], place(A, 0, B), C)"),
    ],
    ROUNDS: [
        *(f"xp.{name}(A)" for name in _ROUNDING_OF_ONE.split()),
        *(f"xp.{name}(A, B)" for name in _ROUNDING_OF_TWO.split()),
        *(f"xp.{name}(A, B)" for name in ("maximum", "minimum", "fmax", "fmin")),  # either zero may win
        *(f"xp.{name}(A, axis=AXES, keepdims=FLAG)" for name in ("max", "min")),
        *[f"A {sign} B" for sign in "+-*/"] * 3,
        *(f"{left} {sign} {right}" for sign in (*"+-*/%", "//") for left, right in (("A", "NUMBER"), ("NUMBER", "A"))),
        *(
            "xp.log1p(xp.real(A))",
            "xp.log1p(A) + 40",  # NumPy's complex one is accurate only next to 1
            "xp.reciprocal(A * 1.0)",
            "A * number",
            "number - A",
            "A + xp.ones(A.shape, dtype=DTYPE)",
            "xp.arange(A.size, dtype=DTYPE) * A.ravel()",
        ),
        *("xp.clip(A, 0, 2)", "xp.sort(A, axis=AXIS)", "xp.outer(A, B)", "xp.kron(A, B)", "xp.diff(A, axis=AXIS)"),
    ],
    SUMS: [
        *(f"xp.{name}(A, axis=AXES, keepdims=FLAG)" for name in ("sum", "prod", "mean", "var", "std", "sum")),
        *(f"xp.cumulative_{name}(A, axis=AXIS, include_initial=FLAG)" for name in ("sum", "prod")),
        *(f"xp.{name}(A, B)" for name in ("pow", "logaddexp", "vecdot", "dot", "inner", "vdot", "linalg.cross")),
        *["A @ B", "A.mT @ A", "A @ xp.eye(A.shape[-1], dtype=DTYPE)", "xp.tensordot(A, B, axes=1)"] * 2,
        *(
            "xp.trace(A)",
            "xp.linalg.trace(A, offset=WHOLE)",
            "xp.linalg.matrix_power(A, 3)",
            "xp.cumsum(A)",
            "A ** NUMBER",
            "NUMBER ** A",
        ),
        *("xp.linalg.norm(A)", "xp.linalg.vector_norm(A, axis=AXES, ord=ORDER)", "xp.linalg.matrix_norm(A, ord=NORM)"),
        *(f"xp.einsum('{text}', A)" for text in ("ii", "ij->ji", "...ii->...i", "i...->...")),
        *(
            f"xp.einsum('{text}', A, B)"
            for text in ("ij,jk", "ij,ij->i", "i,j", "...i,...i", "ijk,kj->ji", "ij,kl->li")
        ),
        *("xp.einsum('ij,jk,k', A, B, C)", "xp.einsum('i,ij,j', A, B, C)"),
    ],
}
STATEMENTS = [(text, rounding) for rounding, texts in _BY_ROUNDING.items() for text in texts]
# These take far longer to compile, so a program has one at most, and seldom.
INNER_CALLS = [
    *("xp.linalg.inv(square(A))", "xp.linalg.det(square(A))", "xp.linalg.slogdet(square(A))[1]"),
    *("xp.linalg.solve(square(A), square(A).mT)", "xp.linalg.cholesky(square(A) @ xp.conj(square(A)).mT)"),
]
_NUMBERS = ["0", "1", "2", "3", "(-1)", "(-2)", "7", "0.5", "(-0.0)", "2.0", "(-1.5)", "np.inf", "np.nan", "True", "2j"]
_KEYS = ["0", "-1", "1", ":", "1:", ":-1", "::2", "::-1", "None", "[0, 0]", "[-1, 0]", "np.array([[0], [-1]])", "1:1"]
_INEXACT = [name for name in DTYPES if name[0] in "fc"]
_MOST_ENTRIES = 18


def whole(x):
    return x if x.dtype.kind in "biu" else x != 0


def place(x, axis, source):
    """Valid indices along that axis, of both signs, computed from any array."""
    length = x.shape[axis]
    return np.minimum(whole(source).astype("int32") * 3 & 7, 2 * length - 1) - length


def put(x, key, value):
    x = x.copy()
    x[key] = value
    return x


def put_through(x, view, key, value):
    x = x.copy()
    x[view][key] = value
    return x


def square(x):
    """A well-conditioned matrix, since the accuracy of inner calls has a fuzzer of its own."""
    if x.dtype.name not in _INEXACT[1:] or x.shape[-2] < x.shape[-1]:
        raise TypeError
    x = x[..., : x.shape[-1], :]
    return np.where(abs(x) < 1, x, 0.5) + 5 * np.eye(x.shape[-1], dtype=x.dtype)


_HELPERS = {
    "np": np,
    "xp": np,
    "whole": whole,
    "place": place,
    "put": put,
    "put_through": put_through,
    "square": square,
}


@cache
def _code(text):
    return compile(text, "<program>", "eval")


def evaluated(text, values):
    """NumPy's scalars have a few rules of their own, so they become arrays."""
    result = eval(_code(text), _HELPERS | values)
    return np.asarray(result) if isinstance(result, np.generic) else result


def _makes_an_array(text):
    return any(word in text for word in ("asarray", "full(", "dtype="))


class Program(NamedTuple):
    """Statement i gives the name ``v{i}``. The arguments are ``a0`` and so on, and then ``number``."""

    arguments: list
    statements: list
    returned: list
    shapes: list

    def run(self, *arguments):
        """Every other statement takes NumPy's spelling."""
        own = arguments[0].__array_namespace__()
        values = dict(zip(self.names(), arguments, strict=True))
        for number, (text, _) in enumerate(self.statements):
            values[f"v{number}"] = evaluated(text, values | {"xp": own if number % 2 or _makes_an_array(text) else np})
        return tuple(values[name] for name in self.returned)

    def names(self):
        return [*(f"a{number}" for number in range(len(self.arguments))), "number"]

    def fused(self):
        def side(shapes):
            return ",".join(f"({','.join(map(str, shape))})" for shape in shapes)

        return xinv.fuse(f"{side([*(shape for shape, _ in self.arguments), ()])}->{side(self.shapes)}")(self.run)

    def __str__(self):
        lines = [f"v{number} = {text}" for number, (text, _) in enumerate(self.statements)]
        return "\n".join([f"given {self.arguments}", *lines, f"return {', '.join(self.returned)}"])


def _filled_in(template, names, rng):
    def pick(options):
        return str(options[rng.integers(len(options))])

    draws = {
        "NUMBER": _NUMBERS,
        "INEXACT": list(map(repr, _INEXACT)),
        "DTYPE": list(map(repr, DTYPES)),
        "AXES": [None, 0, -1, 1, (0, 1), (-1, 0)],
        "AXIS": [0, -1, 1],
        "FLAG": [True, False],
        "COUNT": [1, 2, 3],
        "WHOLE": [-1, 0, 1],
        "ORDER": [0, 1, 2, 3, -1, "np.inf", "-np.inf"],
        "NORM": ["'fro'", 1, -1, "np.inf", "-np.inf"],
        "KEY": _KEYS,
    }
    for word, options in draws.items():
        while word in template:
            template = template.replace(word, pick(options), 1)
    for letter in "ABC":
        template = template.replace(letter, pick(names + names[-2:]))
    return template


def _is_supported(text, values, result):
    """Unlike the standard, NumPy orders complex numbers, casts them to reals, raises flags to powers, and lets a
    scalar have an axis. Its ``dot`` takes a lone 0 times NaN for 0."""
    orders = ("<", ">", "max", "min", "sort", "clip", "put", "less", "greater")
    kinds = {x.dtype.kind for name, x in values.items() if name in text and name != "number"} | {"c" * ("2j" in text)}
    is_ordered = any(word in text for word in orders) and ("put" not in text or result.dtype.kind != "c")
    casts_floats = "put" in text and result.dtype.kind in "iu" and "f" in kinds  # undefined where they do not fit
    fits = result.size <= _MOST_ENTRIES and result.ndim <= 4 and result.dtype.name in DTYPES
    lacks_axis = any(word in text for word in ("axis", "dot", "inner")) and any(
        x.ndim == 0 and name in text for name, x in values.items()
    )
    skips_zero = ("dot" in text or "inner" in text) and any(x.size == 1 and name in text for name, x in values.items())
    is_odd = skips_zero or ("**" in text and "b" in kinds) or ("nextafter" in text and result.dtype == "float16")
    return fits and not is_odd and not lacks_axis and not (is_ordered and "c" in kinds) and not casts_floats


def random_program(rng, dtypes=DTYPES, share_with_calls=0.004):
    sizes, common = rng.choice([1, 2, 2, 3], 2), rng.choice(dtypes)
    arguments = [
        (
            tuple(int(rng.choice(sizes)) for _ in range(rng.choice([0, 0, 1, 1, 1, 2, 2, 2, 3]))),
            str(rng.choice([common, rng.choice(dtypes)])),
        )
        for _ in range(rng.integers(1, 4))
    ]
    values = {f"a{number}": np.ones(shape, dtype) for number, (shape, dtype) in enumerate(arguments)}
    statements, length, calls = [], rng.integers(1, 7), 40 * (rng.random() < share_with_calls)
    while len(statements) < length:
        template, rounding = (rng.choice(INNER_CALLS), SUMS) if calls else STATEMENTS[rng.integers(len(STATEMENTS))]
        text, calls = _filled_in(str(template), list(values), rng), max(calls - 1, 0)
        try:
            with np.errstate(all="ignore"):
                result = evaluated(text, values | {"number": 1.5})
        except Exception:
            continue
        if isinstance(result, np.ndarray | np.generic) and _is_supported(text, values, result):
            values[f"v{len(statements)}"], calls = result, 0
            statements.append((text, rounding))
    made = [f"v{number}" for number in range(length)]
    returned = [name for name in made if not any(name in text for text, _ in statements) or rng.random() < 0.2]
    return Program(arguments, statements, returned, [values[name].shape for name in returned])
