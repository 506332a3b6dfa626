"""Lets JAX transpose array code that is linear in one operand, though its steps depend on that operand's values.

Every other transformation sees the array code itself.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from xinv._backends.jax_sharding import sharded_as, varying_alike
from xinv._contract import Array, Arrays

_primitive = Primitive("xinv_linear")
_primitive.multiple_results = True


def linear_in_last(function: Callable[..., Any], transposed: Callable[..., Array], operands: Arrays) -> Arrays:
    """``transposed`` is only traced if it is needed."""
    operands = varying_alike(operands)
    return tuple(_primitive.bind(*operands, program=jax.make_jaxpr(function)(*operands), transposed=transposed))


def _evaluate(*operands: Array, program: Any, transposed: Any) -> Any:
    return jaxpr_as_fun(program)(*operands)


def _batch(operands: Arrays, axes: tuple[int | None, ...], *, program: Any, transposed: Any) -> tuple[Arrays, Any]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    *others, last = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True))
    last = jnp.broadcast_to(last, (size, *last.shape)) if axes[-1] is None else last
    mapped = (*(None if axis is None else 0 for axis in axes[:-1]), 0)
    results = linear_in_last(jax.vmap(jaxpr_as_fun(program), mapped), jax.vmap(transposed, mapped), (*others, last))
    return results, [0] * len(results)


def _differentiate(operands: Arrays, changes: Arrays, *, program: Any, transposed: Any) -> tuple[Arrays, list[Any]]:
    moving = {number: change for number, change in enumerate(changes) if not isinstance(change, ad.Zero)}

    def moved(new: dict[int, Array]) -> Any:
        return jaxpr_as_fun(program)(*(new.get(number, x) for number, x in enumerate(operands)))

    results, tangents = jax.jvp(moved, ({number: operands[number] for number in moving},), (moving,))
    return results, [ad.Zero(jax.typeof(x)) if x.dtype == jax.dtypes.float0 else x for x in tangents]


def _transpose(cotangents: Arrays, *operands: Array, program: Any, transposed: Any) -> list[Any]:
    *others, last = operands
    if any(map(ad.is_undefined_primal, others)) or not all(isinstance(x, ad.Zero) for x in cotangents[1:]):
        raise NotImplementedError("xinv's solve is not linear in that argument; it is, in b")
    return [
        *[None] * len(others),
        sharded_as(transposed(*others, ad.instantiate_zeros(cotangents[0])), last.aval.sharding),
    ]


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, program, transposed: program.out_avals)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
