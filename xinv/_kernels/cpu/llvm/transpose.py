"""Moves a block of members between memory, where each is contiguous, and vectors with one member per lane."""

from __future__ import annotations

from xinv._kernels.cpu.llvm.writer import INT, POINTER, Pointer, Type, Value


def transposed(rows: list[Value]) -> list[Value]:
    """Transpose a square of vectors, in stages that are single instructions on x86 and NEON."""
    lanes = len(rows)
    # Which column each lane holds, to find the results at the end.
    tagged = [(row, list(range(lanes))) for row in rows]
    span = 1
    while span < lanes:
        if span == 1 and rows[0].type.bits == 32 and lanes >= 4:
            low = [i - i % 4 + i % 4 // 2 + i % 2 * lanes for i in range(lanes)]
            high = [i + 2 for i in low]
        else:
            low = [i - span + lanes if i & span else i for i in range(lanes)]
            high = [i + span for i in low]
        for i in (i for i in range(lanes) if not i & span):
            (a, a_tags), (b, b_tags) = tagged[i], tagged[i + span]
            tagged[i], tagged[i + span] = (
                (a.shuffle(b, order), [(a_tags + b_tags)[j] for j in order]) for order in (low, high)
            )
        span *= 2
    return [vector for vector, _ in sorted(tagged, key=lambda pair: pair[1][0])]


def _square_starts(size: int, lanes: int) -> list[int]:
    """The last square overlaps the one before, and so stays inside the member."""
    return [min(start, size - lanes) for start in range(0, size, lanes)]


def _join(vectors: list[Value]) -> Value:
    while len(vectors) > 1:
        vectors = vectors + vectors[-1:] * (len(vectors) % 2)
        order = range(2 * vectors[0].type.lanes)
        vectors = [a.shuffle(b, order) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


class Reader:
    """Loads each square of a block when one of its scalars is first needed."""

    def __init__(self, block: Pointer, size: int, lanes: int) -> None:
        self._block, self._size, self._lanes = block, size, lanes
        self._loaded: dict[int, Value] = {}

    def __getitem__(self, offset: int) -> Value:
        size, lanes = self._size, self._lanes
        if offset in self._loaded:
            return self._loaded[offset]
        if size < lanes:
            whole = self._block.load(size * lanes)
            self._loaded = {i: whole.shuffle(whole, range(i, size * lanes, size)) for i in range(size)}
        else:
            start = _square_starts(size, lanes)[offset // lanes]
            members = [self._block + (member * size + start) for member in range(lanes)]
            self._loaded = dict(enumerate(read_runs(members, lanes), start)) | self._loaded
        return self._loaded[offset]


def write(block: Pointer, vectors: list[Value]) -> None:
    size, lanes = len(vectors), vectors[0].type.lanes
    if size < lanes:
        whole = _join(vectors)
        block.store(whole.shuffle(whole, [i % size * lanes + i // size for i in range(size * lanes)]))
        return
    write_runs([block + member * size for member in range(lanes)], vectors)


def read_runs(members: list[Pointer], size: int) -> list[Value]:
    """The first ``size`` scalars at each of the places, with a lane for each place. A run fills a vector."""
    lanes = len(members)
    vectors: dict[int, Value] = {}
    for start in _square_starts(size, lanes):
        vectors = dict(enumerate(transposed([(member + start).load(lanes) for member in members]), start)) | vectors
    return [vectors[offset] for offset in range(size)]


def write_runs(members: list[Pointer], vectors: list[Value]) -> None:
    size, lanes = len(vectors), len(members)
    starts = _square_starts(size, lanes)
    if size % lanes == 1:  # one scalar does not pay for a transposition
        starts.pop()
        for lane, member in enumerate(members):
            member[size - 1] = vectors[-1].lane(lane)
    for start in starts:
        for member, row in zip(members, transposed(vectors[start : start + lanes]), strict=True):
            member[start] = row


def transfer_whole(vectors: Pointer, block: Pointer, size: int, reads: bool) -> None:
    """As ``transfer``, for as many members as lanes, one after the other. Every address is then a constant."""
    real, lanes = vectors.element, vectors.element.lanes
    if size < lanes and reads:
        reader = Reader(block, size, lanes)
        for i in range(size):
            vectors[i] = as_stored(from_packed(reader[i], real), real)
    elif size < lanes:
        write(block, [_for_packing(vectors[i], block.element) for i in range(size)])
    else:
        members = [block + lane * size for lane in range(lanes)]
        with block.function.loop(0, size - lanes + 1, lanes, at_least_once=True) as start:
            _move_square(vectors + start, [member + start for member in members], reads)
        if size % lanes:
            _move_square(vectors + (size - lanes), [member + (size - lanes) for member in members], reads)


def _move_square(vectors: Pointer, runs: list[Pointer], reads: bool) -> None:
    if reads:
        for offset, vector in enumerate(read_runs(runs, len(runs))):
            vectors[offset] = vector
    else:
        write_runs(runs, [vectors[offset] for offset in range(len(runs))])


def _for_packing(stored: Value, element: Type) -> Value:
    return to_packed(as_flag(stored) if element.bits == 8 < stored.type.bits else stored, element)


def transfer(vectors: Pointer, first: Pointer, step: Value, count: Value, size: Value, reads: bool) -> None:
    """Read or write ``count`` members of ``size`` scalars, ``step`` apart. Spare lanes repeat the last one."""
    module, real, element = first.function.module, vectors.element, first.element
    name, lanes = f"{'read' if reads else 'write'}_{element}_{real.element}", real.lanes
    if name not in module:
        with module.function(name, None, POINTER, POINTER, INT, INT, INT) as f:
            block, length = Pointer(f.args[0], real), f.args[4]
            members = [Pointer(f.args[1], element) + (f.args[3] - 1).min(lane) * f.args[2] for lane in range(lanes)]
            if element.is_float:
                with f.when(length >= lanes):
                    with f.loop(0, length, lanes, at_least_once=True) as start:
                        start = start.min(length - lanes)
                        _move_square(block + start, [member + start for member in members], reads)
                    f.leave()
            with f.loop(0, length, at_least_once=True) as i:
                if reads:
                    block[i] = as_stored(from_packed(Value.stack([member[i] for member in members]), real), real)
                else:
                    vector = _for_packing(block[i], element)
                    for lane, member in enumerate(members):
                        member[i] = vector.lane(lane)
    first.function.call(name, None, vectors, first, step, count, size)


def from_packed(x: Value, real: Type) -> Value:
    """A number or a flag, from what the caller's memory holds."""
    return x > 0 if x.type.bits == 8 < real.bits else x.cast("sitofp", real)


def to_packed(x: Value, element: Type) -> Value:
    return x.cast("zext" if x.type.bits == 1 else "fptosi", Type(element.element, x.type.lanes))


def as_stored(x: Value, real: Type) -> Value:
    """In a region, a flag is a real number with all bits set or none."""
    return x.cast("sext", real.as_integer).cast("bitcast", real) if x.type.bits == 1 else x


def as_flag(stored: Value) -> Value:
    return stored.cast("bitcast", stored.type.as_integer) < 0


def gather(places: list[Pointer]) -> Value:
    """Each lane from the vector at its own place. Whole loads and blends beat the gather instructions."""
    vector, lanes = places[0].load(), len(places)
    for lane, place in enumerate(places[1:], 1):
        vector = vector.shuffle(place.load(), [i + lanes * (i == lane) for i in range(lanes)])
    return vector
