"""The programs whose launches are counted for an A100. As a script, it prints a line of JSON for each one named.

A name is ``what:function:order:dtype``, such as ``backward:solve, lower:16:float32``. ``what`` is a key of
``MEASURES``, and the function is one of ``function_table.py``, or "kalman" for a fused one.
"""

import json
import sys
from functools import cache, partial
from importlib import import_module
from inspect import isfunction

import numpy as np
import xla_a100

import xinv

BATCH = 4096


@cache
def devices():
    return xla_a100.start(4)


@cache
def spied_table():
    """The functions of the table, and a list into which they put their calls of xinv."""
    calls = []

    def spy(function, *arguments, **options):
        calls.append((partial(function, **options), arguments))
        return function(*arguments, **options)

    vars(xinv).update({name: partial(spy, x) for name in xinv.__all__ if isfunction(x := getattr(xinv, name))})
    return import_module("function_table").FUNCTIONS, calls


def call_of(name, n, dtype):
    """The call of xinv alone, without the code that prepares its input, and the shapes of its arrays."""
    import jax

    if name == "kalman":
        from fused_examples import kalman_operands, update

        return update, [jax.ShapeDtypeStruct(x.shape, dtype) for x in kalman_operands(n, max(n // 2, 1), (BATCH,))]
    functions, calls = spied_table()
    calls.clear()
    jax.eval_shape(lambda a: functions[name](a), jax.ShapeDtypeStruct((BATCH, n, n), dtype))
    function, arguments = calls[0]
    traced = {i: jax.ShapeDtypeStruct(x.shape, x.dtype) for i, x in enumerate(arguments) if isinstance(x, jax.Array)}
    fixed = {i: x for i, x in enumerate(arguments) if i not in traced}

    def call(*arrays):
        given = fixed | dict(zip(traced, arrays, strict=True))
        return function(*map(given.get, sorted(given)))

    return call, list(traced.values())


def library_call_of(name, n, dtype):
    import jax

    return getattr(jax.numpy.linalg, name), call_of(name, n, dtype)[1]


def backward_of(function, shapes):
    """The program from residuals and cotangents to gradients."""
    import jax

    def inexact_results(*arrays):
        return [x for x in jax.tree.leaves(function(*arrays)) if np.issubdtype(x.dtype, np.inexact)]

    cotangents, pull_back = jax.eval_shape(partial(jax.vjp, inexact_results), *shapes)
    return lambda pull_back, cotangents: pull_back(cotangents), (pull_back, cotangents)


def on_one_device(function, shapes):
    import jax

    sharding = jax.sharding.SingleDeviceSharding(devices()[0])
    return xla_a100.measure(function, *jax.tree.map(lambda x: x.update(sharding=sharding), shapes))


def on_all_devices(mode, function, shapes):
    """With the gradient for the first array, which like the results is sharded along the batch."""
    import jax

    kind = jax.sharding.AxisType.Explicit if mode == "explicit" else jax.sharding.AxisType.Auto
    mesh = jax.sharding.Mesh(np.array(devices()), ("batch",), axis_types=(kind,))
    specs = tuple(jax.P("batch") if x.shape[:1] == (BATCH,) else jax.P() for x in shapes)

    def both_ways(first, *others):
        result, pull_back = jax.vjp(lambda x: jax.tree.leaves(function(x, *others))[0], first)
        return result, pull_back(result)

    manual = jax.shard_map(both_ways, mesh=mesh, in_specs=specs, out_specs=jax.P("batch"))
    placed = [x.update(sharding=jax.NamedSharding(mesh, spec)) for x, spec in zip(shapes, specs, strict=True)]
    return xla_a100.measure(manual if mode == "shard_map" else both_ways, *placed)


def mapped(function, shapes):
    import jax

    return jax.vmap(function, [0 if x.shape[:1] == (BATCH,) else None for x in shapes]), shapes


def wasteful(function, shapes):
    """To show that the counts can fail: five calls in a loop, a collective, and a branch."""
    import jax

    def run(a):
        a = jax.lax.fori_loop(0, 5, lambda _, a: function(a), a)
        return jax.lax.cond(a.sum() > 0, lambda a: a @ a, lambda a: a, a)

    mesh = jax.sharding.Mesh(np.array(devices()), ("batch",))
    return xla_a100.measure(run, shapes[0].update(sharding=jax.NamedSharding(mesh, jax.P("batch"))))


MEASURES = {
    "forward": lambda *case: on_one_device(*call_of(*case)),
    "backward": lambda *case: on_one_device(*backward_of(*call_of(*case))),
    "vmap": lambda *case: on_one_device(*mapped(*call_of(*case))),
    "wasteful": lambda *case: wasteful(*call_of(*case)),
    "library": lambda *case: on_one_device(*library_call_of(*case)),
    "automatic": lambda *case: on_all_devices("automatic", *call_of(*case)),
    "explicit": lambda *case: on_all_devices("explicit", *call_of(*case)),
    "shard_map": lambda *case: on_all_devices("shard_map", *call_of(*case)),
}


def main(names):
    devices()
    import jax

    for name in names:
        what, function, n, dtype = name.split(":")
        with jax.enable_x64(dtype in ("float64", "complex128")):
            try:
                found = MEASURES[what](function, int(n), dtype)
            except Exception as error:  # the others still count
                found = {"error": repr(error)}
        print(json.dumps({"name": name} | found), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
