"""Tables and the plot."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from bench.timing import Figure, Row


def _duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def line(row: Row | Figure) -> str:
    if isinstance(row, Figure):
        bound = "" if row.bound is None else f"{row.bound:g} {row.unit}{' **missed**' * (row.value > row.bound)}"
        return f"| {row.case} | {row.value:.3g} {row.unit} | {bound} |"
    target = "" if row.target is None else f"{row.target:.3g}×{' **missed**' * (row.ratio < row.target)}"
    peers = ", ".join(
        f"{name} {_duration(t)}" for name, t in sorted(row.seconds.items(), key=lambda item: item[1]) if name != "xinv"
    )
    copy = f" {_duration(row.limits['copy'])} |" if row.limits else ""
    return f"| {row.case} | {_duration(row.seconds['xinv'])} | {peers} | {row.ratio:.3g}× | {target} |{copy}"


def table(rows: Sequence[Row | Figure]) -> str:
    first = rows[0]
    if isinstance(first, Figure):
        heads = ["case", "measured", "at most"]
    else:
        heads = ["case", "xinv", "peers, fastest first", "speed-up", "target"] + ["`a.copy()`"] * bool(first.limits)
    return "\n".join([f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", *map(line, rows)])


def plot(rows: Sequence[Row], path: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(10, 4), layout="constrained")
    for ax, dtype in zip(canvas.subplots(1, 2, sharey=True), ("float64", "float32"), strict=True):
        by_order = {int(row.case.split()[-1]): row for row in rows if row.case.startswith(dtype)}
        ax.plot(list(by_order), [row.ratio for row in by_order.values()], "o-", label="xinv.inv_ex")
        for limit, label, style in (("copy", "limit: a.copy()", ":"), ("matmul", "limit: a @ a, the same flops", "--")):
            points = {
                n: row.seconds[row.peer] / row.limits[limit] for n, row in by_order.items() if limit in row.limits
            }
            ax.plot(list(points), list(points.values()), style, color="0.4", label=label)
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set(xscale="log", yscale="log", xlabel="n", title=f"{dtype}, 16 MiB of matrices", ylim=(0.8, 200))
        ticks, ratios = [2, 4, 8, 16, 32, 128, 512, 2048], [1, 2, 5, 10, 20, 50, 100]
        ax.set_xticks(ticks, list(map(str, ticks)))
        ax.set_yticks(ratios, [f"{ratio}×" for ratio in ratios])
        ax.minorticks_off()
        ax.grid(alpha=0.25)
    canvas.axes[0].set_ylabel("speed-up over the fastest of\nNumPy, SciPy, JAX and PyTorch")
    canvas.axes[0].legend(loc="upper right")
    canvas.savefig(path, dpi=110)
