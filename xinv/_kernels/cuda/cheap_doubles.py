"""Finds the work in double precision that other units can do exactly. A consumer card has one float64 unit in 64."""

from __future__ import annotations

from xinv._kernels.ir.loops import Instruction, Scalar, type_of

# Halves up to this size are exact in single precision.
_LARGEST, _MOST_EXPONENT = 2.0**22, 1024.0
_KEEPS_SIZE = ("select", "max", "min", "neg", "abs")


class Facts:
    """What is known of each real number. It has to be shown the instructions in order."""

    def __init__(self) -> None:
        self._bounds: dict[Instruction, float] = {}  # of whole numbers and halves: exponents and positions
        self._halves: set[Instruction] = set()
        self._sizes: set[Instruction] = set()  # those that are not negative, or else NaN

    def _bound(self, x: Scalar) -> float:
        if isinstance(x, Instruction):
            return self._bounds.get(x, 2 * _LARGEST)
        return abs(x) if float(x).is_integer() else 2 * _LARGEST

    def is_small(self, x: Scalar) -> bool:
        return type_of(x) == "real" and self._bound(x) <= _LARGEST

    def are_sizes(self, x: Instruction) -> bool:
        """Whether its arguments are ordered as their bits are."""
        return all(arg in self._sizes for arg in x.args)

    def learn(self, x: Instruction) -> None:
        if x.type != "real":
            return
        reals = [arg for arg in x.args if type_of(arg) == "real"]
        if x.op in ("abs", "power", "unit_scale") or (x.op in ("max", "min", "mul", "add") and self.are_sizes(x)):
            self._sizes.add(x)
        is_whole = not self._halves.intersection(reals)
        if x.op == "exponent":
            self._bounds[x] = _MOST_EXPONENT
        elif x.op in _KEEPS_SIZE and is_whole:
            self._bounds[x] = max(map(self._bound, reals))
        elif x.op in ("add", "sub") and is_whole:
            self._bounds[x] = sum(map(self._bound, reals))
        elif x.op == "mul" and x.args[1] == 0.5 and is_whole:
            self._bounds[x] = self._bound(x.args[0])
            self._halves.add(x)
        elif x.op == "floor":
            self._bounds[x] = self._bound(x.args[0])
