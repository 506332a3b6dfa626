"""A tally as tables."""

from collections import Counter, defaultdict

from .rounds import BANDS, DTYPES
from .tally import CHECKED, FAILURES, REFUSED, SEEN


def _table(rows, names=1):
    """The first ``names`` columns are set to the left."""
    rows = [[f"{cell:,}" if isinstance(cell, int) else cell for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust] * names + [str.rjust] * (len(widths) - names)
    return "\n".join("  ".join(side(*cell) for side, *cell in zip(sides, row, widths, strict=True)) for row in rows)


def _span(low, high):
    return f"{low}-{high}" if low < high else f"{low}"


def _coverage(tally):
    rows = [[dtype, *(tally.matrices[band, dtype] for band in BANDS)] for dtype in DTYPES]
    return _table([["orders", *(_span(*band) for band in BANDS)], *rows])


def _functions(tally):
    outcomes, totals = [SEEN, CHECKED, REFUSED, *FAILURES], defaultdict(Counter)
    for key, count in tally.counts.items():
        totals[key.function][key.outcome] += count
    return _table([["function", *outcomes], *([name, *(row[x] for x in outcomes)] for name, row in totals.items())])


def _failures(tally, detail):
    def class_of(key):
        return (key.function, key.family, *((key.form, key.dtype, key.band) if detail else ()))

    seen, cases, dtypes = Counter(), defaultdict(list), defaultdict(Counter)
    for key, count in tally.counts.items():
        seen[class_of(key)] += count * (key.outcome == SEEN)
    for key, found in tally.failures.items():
        cases[key.outcome, class_of(key)] += found
        dtypes[key.outcome, class_of(key)][key.dtype] += len(found)
    rows = [["failure", "function", "family", "rate", *DTYPES, "orders", "round", "member"]]
    for (outcome, names), found in sorted(cases.items()):
        first, rate = min(found), f"{100 * len(found) / seen[names]:.3g}%"
        counts = (dtypes[outcome, names][dtype] for dtype in DTYPES)
        where = _span(first.n, max(found).n), str(first.seed), str(first.member)
        rows.append([outcome, names[0], ", ".join(names[1:3]), rate, *counts, *where])
    return _table(rows, names=3)


def summary(tally, seconds, detail=False):
    totals = ", ".join(f"{outcome} {tally.total(outcome):,}" for outcome in FAILURES)
    tables = [_coverage(tally), _functions(tally), *([_failures(tally, detail)] if tally.failures else [])]
    return "\n\n".join([*tables, f"{tally.matrices.total():,} matrices in {seconds:.0f} s: {totals}"])


def members(tally):
    return "\n".join(
        f"{key.outcome}, {key.function}, {key.family}, {key.form}: {' '.join(str(case.member) for case in found)}"
        for key, found in sorted(tally.failures.items())
    )
