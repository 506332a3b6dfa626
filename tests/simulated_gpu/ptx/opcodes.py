"""What an opcode such as `fma.rn.ftz.f32` says."""

import re
from dataclasses import dataclass
from functools import cache

GLOBAL, SHARED, LOCAL, PARAMETER = range(4)
SPACES = {"global": GLOBAL, "const": GLOBAL, "shared": SHARED, "local": LOCAL, "param": PARAMETER}
SPACE_SHIFT = 56
_ROUNDINGS = {"rn": 0, "rm": 1, "rp": 2, "rz": 3}  # as x86 numbers them
_WIDTHS = {"v2": 2, "v4": 4}
# Hints for caches and ordering, and licences to be less accurate: none changes what one thread at a time computes.
_HINTS = {
    *("nc", "ca", "cg", "cs", "lu", "cv", "wb", "wt", "volatile", "weak", "relaxed", "acquire", "release", "acq_rel"),
    *("sc", "cta", "gpu", "sys", "gl", "sync", "aligned", "approx", "full"),
}
_SYNONYMS = {
    "setp.lo": "setp.lt",
    "setp.ls": "setp.le",
    "setp.hi": "setp.gt",
    "setp.hs": "setp.ge",
    "bra.uni": "bra",
    "call.uni": "call",
    "ret.uni": "ret",
    "ldu": "ld",
    "membar": "nop",
    "fence": "nop",
}


@dataclass(frozen=True)
class Opcode:
    text: str
    family: str  # its first word
    name: str  # without types and modes. A word that is not known stays in it, so that no handler is found.
    types: tuple
    space: str
    rounding: int
    flush: bool
    saturate: bool
    width: int


@cache
def decode(text):
    family, *words = re.sub(r"::cta\b|\.L[12]::\w+", "", text).split(".")
    family = "bar" if family == "barrier" else family
    name, types, space, rounding, width = [family], [], "", 0, 1
    modes = ("ftz", "sat") if family == "cvt" or text.endswith(("f16", "f32", "f64")) else ()
    for word in words:
        if re.fullmatch(r"[busf](8|16|32|64)|pred", word):
            types.append(re.sub("[bf]" if family in ("ld", "ldu", "st") else "b", "u", word))  # these only move bits
        elif word in SPACES:
            space = word
        elif word.removesuffix("i") in _ROUNDINGS:
            rounding = _ROUNDINGS[word[:2]]
            name += ["whole"] * word.endswith("i")
        elif word in _WIDTHS:
            width = _WIDTHS[word]
        elif word not in _HINTS and word not in modes:
            name.append(word)
    name = _SYNONYMS.get(".".join(name), ".".join(name))
    return Opcode(
        text, name.partition(".")[0], name, tuple(types), space, rounding, "ftz" in words, "sat" in words, width
    )
