"""``C −= M P`` in register tiles: where the loop kernel spends its time."""

from __future__ import annotations

from xinv._kernels.cpu.ir import Pointer, Type, Value
from xinv._kernels.cpu.numbers import TILE, Cursor, SumOfProducts
from xinv._kernels.cpu.rows.workspace import PANEL, Workspace, routine

# With fewer rows than this, copying a strip of P to contiguous memory costs more than it saves.
_PACK_FROM = 32


@routine
def subtract_product(
    ws: Workspace,
    c: Cursor,
    p: Cursor,
    pitch: Value,
    m: Cursor,
    m_skip: Value,
    m_row: Value,
    m_column: Value,
    rows: Value,
    depth: Value,
    columns: Value,
) -> None:
    """C and P have the same pitch. Rows come in whole tiles, columns are rounded up to whole vectors, and
    ``depth`` is at most PANEL. Entry t of row r in the tile at row i is ``m[i·skip + r·row + t·column]``."""
    f, lanes = ws.f, ws.lanes
    # As many accumulators as leave room for the operands in 16 registers.
    widest = 1 if ws.form.is_complex else 3
    packed = ws.local(PANEL * widest * lanes).pointer
    packed_pitch = widest * lanes * ws.form.planes

    def strip(j: Value, vectors: int) -> None:
        source, step, plane = (f.variable(x) for x in ((p + j).pointer.address, pitch, ws.plane))
        if vectors == widest:
            with f.when((rows >= _PACK_FROM) & (columns > 64)):
                target = Cursor(packed, widest * lanes, ws.form.planes)
                with ws.along(0, depth) as t:
                    for v in range(0, vectors * lanes, lanes):
                        target[t * packed_pitch + v] = (p + (t * pitch + j + v)).load(lanes)
                source.store(packed.address)
                step.store(packed_pitch)
                plane.store(widest * lanes)
        strip_of_p = Cursor(Pointer(source.load(), ws.form.real), plane.load(), ws.form.planes)
        with ws.along(0, rows, TILE) as i:
            _tile(
                ws, c + (i * pitch + j), pitch, strip_of_p, step.load(), m + i * m_skip, m_row, m_column, depth, vectors
            )

    count = (columns + (lanes - 1)) // lanes
    # Four vectors go as two and two: a strip of one has too few independent sums.
    last_two = 0 if widest == 1 else (count > 1).choose(2, f.integer(0))
    wide = count if widest == 1 else (count - (count - count // 3 * 3).equals(1).choose(last_two, 0)) // 3
    with f.loop(0, wide * (widest * lanes), widest * lanes) as j:
        strip(j, widest)
    if widest > 1:
        with f.loop(wide * (widest * lanes), (count - 1) * lanes, 2 * lanes) as j:
            strip(j, 2)
        with f.when(count.equals(1)):
            strip(f.integer(0), 1)


def _tile(
    ws: Workspace,
    c: Cursor,
    c_pitch: Value,
    p: Cursor,
    p_pitch: Value,
    m: Cursor,
    m_row: Value,
    m_column: Value,
    depth: Value,
    vectors: int,
) -> None:
    f, lanes = ws.f, ws.lanes
    vector = Type(ws.form.real.element, lanes)
    sums = [[SumOfProducts(f, vector, ws.form.planes) for _ in range(vectors)] for _ in range(TILE)]
    c_rows, m_rows = [c + c_pitch * i for i in range(TILE)], [m + m_row * i for i in range(TILE)]
    if vectors > 1:
        for row in c_rows:
            (row.pointer + (vectors * lanes - 1)).prefetch()
    with ws.along(0, depth) as t:
        p_row, along_m = p + t * p_pitch, t * m_column
        factors = [(p_row + v * lanes).load(lanes) for v in range(vectors)]
        for row_sums, row in zip(sums, m_rows, strict=True):
            weight = row[along_m].splat(lanes)
            for total, factor in zip(row_sums, factors, strict=True):
                total.add(weight, factor)
    for row_sums, row in zip(sums, c_rows, strict=True):
        for v, total in enumerate(row_sums):
            row[v * lanes] = (row + v * lanes).load(lanes) - total.load()


@routine
def subtract_large_product(
    ws: Workspace,
    c: Cursor,
    p: Cursor,
    pitch: Value,
    m: Cursor,
    m_skip: Value,
    m_row: Value,
    m_column: Value,
    rows: Value,
    depth: Value,
    columns: Value,
) -> None:
    """The same for any depth, in pieces of M that stay in the cache."""
    with ws.along(0, rows, PANEL) as i, ws.along(0, depth, PANEL) as t:
        piece = m + (i * m_skip + t * m_column)
        sizes = (rows - i).min(PANEL), (depth - t).min(PANEL), columns
        subtract_product(ws, c + i * pitch, p + t * pitch, pitch, piece, m_skip, m_row, m_column, *sizes)
