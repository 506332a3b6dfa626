"""Random fused functions against the plain function, run member by member in NumPy.

A result must have NumPy's dtype, and its value to a few roundings. Where it has not, NumPy runs again with the
roundings that a kernel may make differently, and the result must lie among those. A member is let off if a product
leaves the range, which a fused multiply-add survives; if complex arithmetic meets a number near or past the end of
the range; or if NumPy goes on with a result that it has rounded to half precision.
"""

import argparse
import re
import sys
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np

import xinv
from tests.fuzz.programs import EXACT, SUMS, evaluated, random_program, square
from xinv._api.fusion import layouts as fusion_layouts
from xinv._kernels import layouts

ENGINES = ["unrolled"] * 5 + ["fixed", "loops", "portable"]
_MEMBERS, _REPEATS, _ROUNDINGS = 9, 60, 4
_SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0, np.inf, -np.inf, np.nan]


def random_values(rng, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        parts = [random_values(rng, shape, np.finfo(dtype).dtype) for _ in range(2)]
        return np.stack(parts, axis=-1).view(dtype)[..., 0]
    if dtype.kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    info = (np.finfo if dtype.kind == "f" else np.iinfo)(dtype)
    if dtype.kind == "f":
        plain, special = 2 * rng.standard_normal(shape), [*_SPECIAL, info.max, info.tiny, -info.smallest_subnormal]
    else:
        plain, special = rng.integers(max(info.min, -6), 7, shape), [info.min, info.max, info.max // 3, info.bits, 0]
    share = rng.choice([0, 0.1, 0.5], shape[:1] + (1,) * (len(shape) - 1))
    return np.where(
        rng.random(shape) < share, rng.choice(np.array(special, dtype), shape), np.asarray(plain).astype(dtype)
    )


def _rounded_again(x, rng, dtype=None):
    x = np.asarray(x, dtype) if dtype is not None and dtype.kind in "fc" and x.dtype.kind in "biu" else x
    if not isinstance(x, np.ndarray | np.generic) or x.dtype.kind not in "fc":
        return x
    info, shape = np.finfo(x.dtype), (*x.shape, 1 + (x.dtype.kind == "c"))
    parts = np.array(x, order="C").reshape(*x.shape, 1).view(info.dtype)
    size = np.nan_to_num(abs(x))[..., None] * (rng.random() < 0.7)
    noise = (
        _ROUNDINGS
        * rng.uniform(-1, 1, shape)
        * rng.integers(0, 2)
        * (float(info.eps) * size + (size > 0) * info.smallest_subnormal)
    )
    moved = np.where(np.isfinite(parts) & (noise != 0), parts + noise, parts)
    flipped = np.where((moved == 0) | np.isnan(moved), np.copysign(moved, rng.uniform(-1, 1, shape)), moved)
    return flipped.astype(info.dtype).view(x.dtype)[..., 0]


def _run_again(program, member, rng):
    values = dict(zip(program.names(), member, strict=True))
    for number, (text, rounding) in enumerate(program.statements):
        # Each use of an operand is rounded on its own, and so are integers that the statement makes inexact.
        again = partial(_rounded_again, rng=rng, dtype=evaluated(text, values).dtype)
        text = re.sub(r"\b[av]\d\b", r"again(\g<0>)", text) if rounding == SUMS else text
        result = evaluated(text, values | {"again": again, "square": lambda x, again=again: again(square(x))})
        values[f"v{number}"] = result if rounding == EXACT else _rounded_again(result, rng)
    return [values[name] for name in program.returned]


def _is_let_off(program, member):
    values = dict(zip(program.names(), member, strict=True))
    for number, (text, rounding) in enumerate(program.statements):
        events = []
        with np.errstate(over="call", under="call", call=lambda *event, events=events: events.append(event)):
            values[f"v{number}"] = result = evaluated(text, values)
        involved = [np.asarray(x) for x in (result, *(x for name, x in values.items() if name in text))]
        multiplies = rounding == SUMS or any(
            word in text for word in ("*", "multiply", "square", "outer", "kron", "pow", "rad")
        )
        is_complex, is_half = (
            any(test(x.dtype) for x in involved) for test in (lambda x: x.kind == "c", lambda x: x == "float16")
        )
        if events and (multiplies or is_half or is_complex):
            return True
        is_used = any(f"v{number}" in later for later, _ in program.statements)
        if result.dtype == "float16" and rounding != EXACT and is_used:
            return True
        if is_complex and rounding != EXACT and not all((abs(x) < np.finfo("float32").max / 2).all() for x in involved):
            return True
        if "einsum" in text and not all(
            (abs(x) < np.finfo(x.dtype).max ** 0.3).all() for x in involved if x.dtype.kind == "f"
        ):
            return True  # it reports no overflow, and multiplies in another order
    return False


def _agrees(actual, expected):
    if expected.dtype.kind not in "fc":
        return actual == expected
    info = np.finfo(expected.dtype)
    is_near = abs(actual - expected) <= _ROUNDINGS * (info.eps * abs(expected) + info.smallest_subnormal)
    return (actual == expected) | (np.isnan(actual) & np.isnan(expected)) | (is_near & np.isfinite(expected))


def _lies_among(actual, runs):
    fits = _agrees(actual, runs).any(axis=0)
    if actual.dtype.kind in "fc":
        spread = np.where(np.isfinite(runs - runs[0]), abs(runs - runs[0]), 0).max(axis=0)
        return fits | (abs(actual - runs[0]) <= 2 * spread)
    return fits | ((runs.min(axis=0) <= actual) & (actual <= runs.max(axis=0)))


@contextmanager
def _on_engine(name):
    """Such small programs would all be unrolled."""
    real, in_loops = fusion_layouts.choose, {"fixed": layouts.FIXED, "loops": layouts.LOOPS}

    def choose(*arguments):
        choice = real(*arguments)
        return choice._replace(layout=choice.layout and in_loops.get(name, choice.layout))

    with (
        mock.patch.object(fusion_layouts, "choose", choose),
        xinv.config(engine="portable" if name == "portable" else "auto"),
    ):
        yield


def check(seed, engine=None, convert=np.asarray, read=np.asarray, **options):
    """Counts how the members of one random program agree, or raises."""
    rng, tally = np.random.default_rng(seed), Counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        program = random_program(rng, **options)
    batches = [(_MEMBERS,) * (not number or rng.random() < 0.7) for number in range(len(program.arguments))]
    arrays = [
        random_values(rng, batch + shape, dtype)
        for batch, (shape, dtype) in zip(batches, program.arguments, strict=True)
    ]
    engine, number = engine or rng.choice(ENGINES), float(rng.choice([0.1, -2.0]))
    title = f"seed {seed}, {engine}:\n{program}"
    try:
        with _on_engine(engine):
            results = [read(x) for x in program.fused()(*map(convert, arrays), number)]
    except Exception as error:
        error.add_note(title)
        raise
    for i in range(_MEMBERS):
        member = [*(x[i, ...] if batch else x for x, batch in zip(arrays, batches, strict=True)), number]
        with np.errstate(all="ignore"):
            try:
                pairs = [(x[i], np.asarray(y)) for x, y in zip(results, program.run(*member), strict=True)]
            except (ValueError, IndexError):  # an integer to a negative power, or an index out of range
                tally["refused by NumPy"] += 1
                continue
            assert all((x.shape, x.dtype) == (y.shape, y.dtype) for x, y in pairs), f"{title}\n{pairs}"
            if all(_agrees(*pair).all() for pair in pairs):
                tally["equal"] += 1
                continue
            again = zip(*(_run_again(program, member, rng) for _ in range(_REPEATS)), strict=True)
            if all(_lies_among(x, np.stack([y, *more])).all() for (x, y), more in zip(pairs, again, strict=True)):
                tally["within rounding"] += 1
            else:
                assert _is_let_off(program, member), f"{title}\nfor {member}\ngot, and expected {pairs}"
                tally["let off"] += 1
    return tally


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz.fused", description=__doc__)
    parser.add_argument("--programs", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    options, tally, start = parser.parse_args(), Counter(), time.perf_counter()
    for seed in range(options.first_seed, options.first_seed + options.programs):
        try:
            tally += check(seed)
        except Exception as error:
            print(f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ()), "", sep="\n", flush=True)
            tally["failed programs"] += 1
        if seed % 5000 == 4999:
            print(f"up to seed {seed}: {dict(tally)}", flush=True)
    print(f"{options.programs} programs in {time.perf_counter() - start:.0f} s. Members: {dict(tally)}")
    sys.exit(bool(tally["failed programs"]))


if __name__ == "__main__":
    main()
