"""The loops that fill an array or reduce one. Each function returns a rough count of instructions."""

from __future__ import annotations

from xinv._kernels.cpu.ir import Pointer, Value
from xinv._kernels.cpu.rolled.arrays import Deferred
from xinv._kernels.cpu.rolled.nest import Nest, Site
from xinv._kernels.cpu.rolled.statements import Fill, Reduce
from xinv._kernels.graph import Scalar
from xinv._kernels.scalars import Pair, parts


def _long_axes(array: Deferred) -> list[int]:
    return [axis for axis, size in enumerate(array.shape) if size > 1]


def fill(site: Site, statement: Fill, rows_at_once: int) -> float:
    target, source, axis, start = statement
    nest, outer_axes = Nest(site, source.shape), _long_axes(source)[:-1]
    site.region(target)
    nest.vectorize(_long_axes(target)[-1:])
    stores = []
    for index in nest.together(outer_axes[-1:], rows_at_once):
        entry, place = (nest.compute if target is source else nest.entry)(source, index), list(index)
        if start:
            place[axis] = site.graph.add(nest.size(start), place[axis])
        stores.append((nest.addresses(target, tuple(place)), entry))
    roots = [x for addresses, entry in stores for x in (*addresses, *parts(entry))]
    with nest.loops(range(source.ndim), roots):
        for addresses, entry in stores:
            nest.store(addresses, entry)
    return nest.work


def reduce(site: Site, statement: Reduce, rows_at_once: int) -> float:
    target, source, combine, neutral = statement
    nest, kept, planes = Nest(site, source.shape), _long_axes(target), 1 + (target.dtype == "value")
    reduced = [axis for axis in _long_axes(source) if axis not in kept]
    site.region(target)
    nest.entry(source, nest.index)  # its loads decide which axis suits vectors
    ends_in_lanes = nest.vectorize(sorted([*kept[-1:], reduced[-1]], reverse=True)) in reduced
    indices = nest.together(kept[-1:], rows_at_once)
    entries, places = [nest.entry(source, i) for i in indices], [nest.addresses(target, i) for i in indices]
    if ends_in_lanes:
        entries = [source.xp.arithmetic.select(nest.is_inside(), entry, neutral) for entry in entries]

    def as_entry(values: list[Value]) -> Scalar:
        nodes = [nest.given(value, target.dtype == "flag") for value in values]
        return Pair(*nodes) if planes == 2 else nodes[0]

    def as_values(x: Scalar) -> list[Value]:
        return [nest.value(part) for part in parts(x)[:planes]]

    def finished(total: list[Pointer]) -> Scalar:
        values, lanes = [part.load() for part in total], site.vectors.step
        for distance in (1 << bit for bit in range(lanes.bit_length() - 1) if ends_in_lanes):
            swapped = [value.shuffle(value, [lane ^ distance for lane in range(lanes)]) for value in values]
            values = as_values(combine(as_entry(values), as_entry(swapped)))
        return as_entry(values)

    roots = [x for addresses, entry in zip(places, entries, strict=True) for x in (*addresses, *parts(entry))]
    with nest.loops(kept, roots):
        totals = [list(map(site.f.variable, as_values(neutral))) for _ in entries]
        with nest.loops(reduced, roots):
            for total, entry in zip(totals, entries, strict=True):
                following = as_values(combine(as_entry([part.load() for part in total]), entry))
                for part, value in zip(total, following, strict=True):
                    part.store(value)
        for addresses, total in zip(places, totals, strict=True):
            nest.store(addresses, finished(total))
    return nest.work
