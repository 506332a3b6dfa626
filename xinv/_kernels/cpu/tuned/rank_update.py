"""A product with few terms, ``C −= Wᵀ P``, with vectors along rows. The terms are subtracted one by one, in order.

A tile of sums would spend its time on loading and storing them. So it is four rows of P that stay in registers, a few
vectors wide, while the rows of C stream past.
"""

from __future__ import annotations

from xinv._kernels.cpu.llvm.arguments import Word
from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.writer import BYTE, Value, pointer_to
from xinv._kernels.cpu.tuned.product import TILE, in_strips
from xinv._kernels.cpu.tuned.toolbox import Cursor, Toolbox, subroutine

# For each pass over a strip. At that rate the request for a whole member is spread over the work on one.
_FETCHED_BYTES = 384


def _widest_strip(form: Format) -> int:
    """In vectors. Beside P, the registers hold a row of C and a weight."""
    return min((form.target.registers // form.parts - 1) // (TILE + 1), 4)


def _fetch_ahead(t: Toolbox) -> None:
    """The next few lines of the next member, and of this one's result."""
    left = t.record[Word.LEFT_TO_FETCH]
    with t.f.when(left > 0):
        t.record[Word.LEFT_TO_FETCH] = left - _FETCHED_BYTES
        for end in (t.record[Word.NEXT_OPERAND] + t.record[Word.MEMBER_BYTES], t.record[Word.NEXT_RESULT]):
            for line in pointer_to(BYTE, end - left).lines(_FETCHED_BYTES):
                line.prefetch(level=2)


@subroutine
def update(t: Toolbox, c: Cursor, c_pitch: Value, w: Cursor, w_pitch: Value, p: Cursor, *sizes: Value) -> None:
    """On the columns from ``first`` to ``last``. W and P are padded with zeros to whole tiles of terms."""
    (p_pitch, rows, depth, first, last), lanes = sizes, t.lanes

    def strip(j: Value, vectors: int) -> None:
        offsets, is_wanted = range(0, vectors * lanes, lanes), t.columns(j) >= t.narrow(first)
        with t.along(0, depth, TILE) as d:
            _fetch_ahead(t)
            terms = (p + (d * p_pitch + j)).walk([p_pitch] * (TILE - 1))
            factors = [[(row + v).load(lanes) for v in offsets] for row in terms]
            for row in factors:
                row[0] = t.select(is_wanted, row[0], t.constant(0.0))
            weights = (w + d * w_pitch).walk([w_pitch] * (TILE - 1))
            with t.along(0, rows) as i:
                place = c + j + i * c_pitch
                entries = [(place + v).load(lanes) for v in offsets]
                for column, row in zip(weights, factors, strict=True):
                    weight = t.spread(column[i])
                    entries = [t.fnma(weight, factor, x) for factor, x in zip(row, entries, strict=True)]
                for v, x in zip(offsets, entries, strict=True):
                    place[v] = x

    in_strips(t, first & -lanes, last, _widest_strip(t.form), strip)
