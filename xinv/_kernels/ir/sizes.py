"""Sizes that are left open when a kernel is compiled: Python formulas in the letters of the operands' axes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

Size: TypeAlias = int | str
Sizes: TypeAlias = tuple[Size, ...]

_FUNCTIONS = {"__builtins__": {}, "abs": abs, "max": max, "min": min}


@lru_cache(1024)
def _parsed(text: str) -> Any:
    return compile(text, "<size>", "eval")


def evaluate(text: str, letters: Mapping[str, float]) -> Any:
    return eval(_parsed(text), _FUNCTIONS, letters)


def formula(template: str, *terms: Size | float) -> Any:
    """The template filled in; or its value, if no term is open."""
    text = template.format(*(x if str(x).isalnum() else f"({x})" for x in terms))
    return text if any(isinstance(x, str) for x in terms) else evaluate(text, {})


def total(terms: Iterable[Size]) -> Size:
    terms = [x for x in terms if x != 0]
    known = sum(x for x in terms if not isinstance(x, str))
    open_terms = [x for x in terms if isinstance(x, str)] + [str(known)] * (known != 0)
    return " + ".join(open_terms) if any(isinstance(x, str) for x in terms) else known


def product(*factors: Size) -> Size:
    kept = [x for x in factors if x != 1] or [1]
    if 0 in kept or len(kept) == 1:
        return 0 if 0 in kept else kept[0]
    return formula(" * ".join(["{}"] * len(kept)), *kept)


def is_positive(size: Size) -> bool:
    """Whether that is certain. No kernel runs on an empty member, so every letter is."""
    return size.isalpha() if isinstance(size, str) else size > 0


def long_axes(shape: Sizes) -> list[int]:
    """The axes that need a loop."""
    return [axis for axis, size in enumerate(shape) if size != 1]
