"""Work that only some items of a batch need, and that costs the others nothing.

Under `vmap` a `cond` runs both branches for every item. This primitive gathers the items that want the work
into groups instead, and loops over those. Its tangent and its transpose are the same primitive, so it has
derivatives of every mode and order. They keep nothing of the primal work, and repeat what they need of it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from ._reduce import VECTOR_LANES

Result = TypeVar("Result")
Flags = tuple[bool, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class _TracedWork:
    """A bare jaxpr among a primitive's parameters would have JAX ask for rules that are not public."""

    jaxpr: Any


def only_where(
    wanted: Bool[Array, ""], work: Callable[[Bool[Array, ""], Any], Result], arguments: Any
) -> Result:
    """`work(wanted, arguments)` for the items that are `wanted`, and zeros for the others.

    `work` must close over no traced value. It also meets items that only fill a group, which are not wanted.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    (leaves, structure), results = jax.tree.flatten(arrays), []

    def flat(wanted: Array, *leaves: Array) -> list[Array]:
        outputs, result = jax.tree.flatten(work(wanted, eqx.combine(structure.unflatten(leaves), rest)))
        results.append(result)
        return outputs

    outputs = _bind(flat, [wanted, *leaves], (False,) * (1 + len(leaves)), None)
    return results[0].unflatten(outputs)


def _item(array: Any, is_own: bool) -> jax.ShapeDtypeStruct:
    kind = array.aval if ad.is_undefined_primal(array) else jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape[is_own:], kind.dtype, weak_type=kind.weak_type)


def _bind(work: Callable[..., list[Array]], operands: Sequence[Any], own: Flags, summed: Flags | None) -> Any:
    """`own` operands have the batch axis. So has each result, unless it is `summed` over the batch."""
    traced = _TracedWork(jax.make_jaxpr(work)(*map(_item, operands, own)))
    return _sparing.bind(
        *operands, traced=traced, own=own, summed=summed or (False,) * len(traced.jaxpr.out_avals)
    )


def _results(
    wanted: Any, *_: Any, traced: _TracedWork, own: Flags, summed: Flags
) -> tuple[list[ShapedArray], Any]:
    pairs = zip(traced.jaxpr.out_avals, summed, strict=True)
    shapes = [ShapedArray(wanted.shape * (not is_sum) + kind.shape, kind.dtype) for kind, is_sum in pairs]
    return shapes, traced.jaxpr.effects


def _run(
    widest: int | None, wanted: Array, *operands: Array, traced: _TracedWork, own: Flags, summed: Flags
) -> Any:
    kinds = _results(wanted, traced=traced, own=own, summed=summed)[0]
    work, zeros = jaxpr_as_fun(traced.jaxpr), [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
    if not wanted.ndim:
        return jax.lax.cond(wanted, lambda: work(wanted, *operands), lambda: zeros)
    size, count = len(wanted), wanted.sum(dtype=jnp.int32)
    group = min(size, widest or size)
    places = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, size + group)
    queue = (
        jnp.full(size + group, size, jnp.int32).at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
    )

    def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # Or XLA would lift what depends on shared arrays alone out of the loop, and always run it.
        shared = [None if is_own else x for x, is_own in zip(operands, own[1:], strict=True)]
        done, shared = jax.lax.optimization_barrier((state[0], shared))
        items = jax.lax.dynamic_slice_in_dim(queue, done, group)
        given = [
            x.at[items].get(mode="clip") if y is None else y for x, y in zip(operands, shared, strict=True)
        ]
        outputs = jax.vmap(work, tuple(0 if is_own else None for is_own in own))(items < size, *given)
        return done + group, [
            total + new.sum(axis=0, where=(items < size).reshape(-1, *[1] * total.ndim))
            if is_sum
            else total.at[items].set(new, mode="drop")
            for total, new, is_sum in zip(state[1], outputs, summed, strict=True)
        ]

    return jax.lax.while_loop(lambda state: state[0] < count, advance, (jnp.int32(0), zeros))[1]


def _batch(_: Any, operands: Sequence[Array], axes: Any, *, own: Flags, **rest: Any) -> tuple[Any, list[Any]]:
    batched = [axis is not None for axis in axes]
    if not any(batched):
        return _sparing.bind(*operands, own=own, **rest), [None] * len(rest["summed"])
    operands = [
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)
    ]
    size = operands[batched.index(True)].shape[0]

    def one(sliced: list[Array | None]) -> Any:
        pairs = zip(operands, sliced, strict=True)
        return _sparing.bind(*(x if y is None else y for x, y in pairs), own=own, **rest)

    if own[0] or jax.export.is_symbolic_dim(size) or not size:  # the innermost batch makes the groups
        outputs = jax.lax.map(one, [x if flag else None for x, flag in zip(operands, batched, strict=True)])
    else:
        wanted = jnp.broadcast_to(operands[0], (size,))
        outputs = _sparing.bind(wanted, *operands[1:], own=(True, *batched[1:]), **rest)
    return outputs, [0] * len(outputs)


def _placed(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    supplied = dict(zip(places, others, strict=True))
    return [supplied.get(i, value) for i, value in enumerate(values)]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, traced: _TracedWork, own: Flags, summed: Flags
) -> Any:
    outputs = _sparing.bind(*primals, traced=traced, own=own, summed=summed)
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    floats = [i for i, output in enumerate(outputs) if eqx.is_inexact_array(output)]

    def tangent(*operands: Array) -> list[Array]:
        def of_moving(*values: Array) -> list[Array]:
            results = jaxpr_as_fun(traced.jaxpr)(*_placed(operands[: len(primals)], moving, values))
            return [results[i] for i in floats]

        return jax.jvp(of_moving, tuple(operands[i] for i in moving), operands[len(primals) :])[1]

    operands, flags = [*primals, *(tangents[i] for i in moving)], own + tuple(own[i] for i in moving)
    found = _bind(tangent, operands, flags, tuple(summed[i] for i in floats))
    return outputs, _placed([ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs], floats, found)


def _transpose(
    cotangents: Sequence[Any], *operands: Any, traced: _TracedWork, own: Flags, summed: Flags
) -> list[Any]:
    linear = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    fixed = [i for i in range(len(operands)) if i not in linear]
    used = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]

    def transposed(*given: Array) -> list[Array]:
        def of_linear(*values: Array) -> list[Array]:
            results = jaxpr_as_fun(traced.jaxpr)(
                *_placed(operands, fixed + linear, given[: len(fixed)] + values)
            )
            return [results[i] for i in used]

        kinds = [_item(operands[i], own[i]) for i in linear]
        return list(jax.linear_transpose(of_linear, *kinds)(list(given[len(fixed) :])))

    given = [operands[i] for i in fixed] + [cotangents[i] for i in used]
    flags = tuple([own[i] for i in fixed] + [own[0] and not summed[i] for i in used])
    found = _bind(transposed, given, flags, tuple(own[0] and not own[i] for i in linear))
    return _placed([None] * len(operands), linear, found)


_sparing = Primitive("dpalm_jax_only_where")
_sparing.multiple_results = True
_sparing.def_effectful_abstract_eval(_results)
batching.fancy_primitive_batchers[_sparing] = _batch
ad.primitive_jvps[_sparing] = _jvp
ad.primitive_transposes[_sparing] = _transpose
# An accelerator is busy only with the whole batch.
mlir.register_lowering(_sparing, mlir.lower_fun(functools.partial(_run, None)))
mlir.register_lowering(_sparing, mlir.lower_fun(functools.partial(_run, VECTOR_LANES)), platform="cpu")


@_sparing.def_impl
def _run_eagerly(*operands: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_sparing.bind, **parameters))(*operands)
