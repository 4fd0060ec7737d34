"""A linear map given with its transpose, so that JAX need not derive either from the other.

This is the tangent of a `custom_vjp`, whose rule may call the host or loop. JAX's own `linear_call` cannot
be batched.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Map = Callable[[Sequence[Array], Sequence[Array]], list[Array]]  # linear in its second argument


def transposable(
    forward: Map, backward: Map, fixed: Sequence[Array], inputs: Sequence[Array], like: Any, side_effects: Any
) -> list[Array]:
    """`forward(fixed, inputs)`, whose results are like `like`, and whose transpose is `backward`."""
    shapes = tuple(ShapedArray(result.shape, result.dtype) for result in like)
    maps = {"forward": forward, "backward": backward}
    return _linear.bind(*fixed, *inputs, **maps, count=len(fixed), shapes=shapes, side_effects=side_effects)


def _apply(*operands: Array, forward: Map, count: int, **_: Any) -> list[Array]:
    return forward(operands[:count], operands[count:])


def _jvp(primals: Any, tangents: Any, *, forward: Map, count: int, **rest: Any) -> tuple[Any, Any]:
    bind = functools.partial(_linear.bind, *primals[:count], forward=forward, count=count, **rest)
    results, slopes = bind(*primals[count:]), bind(*map(ad.instantiate_zeros, tangents[count:]))
    moving = {i: tangent for i, tangent in enumerate(tangents[:count]) if not isinstance(tangent, ad.Zero)}
    if not moving:
        return results, slopes

    def moved(changed: dict[int, Array]) -> list[Array]:
        fixed = dict(enumerate(primals[:count])) | changed
        return forward(list(fixed.values()), primals[count:])

    more = jax.jvp(moved, ({i: primals[i] for i in moving},), (moving,))[1]
    return results, list(map(jnp.add, slopes, more))


def _transpose(
    cotangents: Any, *operands: Any, forward: Map, backward: Map, count: int, shapes: Any, side_effects: Any
) -> list[Array | None]:
    fixed, inputs = operands[:count], operands[count:]
    like = [each.aval if ad.is_undefined_primal(each) else each for each in inputs]
    results = transposable(
        backward, forward, fixed, [*map(ad.instantiate_zeros, cotangents)], like, side_effects
    )
    pairs = zip(results, inputs, strict=True)
    return [None] * count + [result if ad.is_undefined_primal(each) else None for result, each in pairs]


def _batch(
    _: Any,
    operands: Any,
    axes: Any,
    *,
    forward: Map,
    backward: Map,
    count: int,
    shapes: Any,
    side_effects: Any,
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        results = transposable(forward, backward, operands[:count], operands[count:], shapes, side_effects)
        return results, [None] * len(results)
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    inputs = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs[count:]]

    def batched(function: Map) -> Map:
        return lambda fixed, inputs: jax.vmap(function, (list(axes[:count]), 0))(list(fixed), inputs)

    like = [ShapedArray((size, *shape.shape), shape.dtype) for shape in shapes]
    results = transposable(batched(forward), batched(backward), operands[:count], inputs, like, side_effects)
    return results, [0] * len(results)


_linear = Primitive("dpalm_jax_transposable")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_effectful_abstract_eval(lambda *_, shapes, side_effects, **__: (shapes, side_effects))
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.fancy_primitive_batchers[_linear] = _batch
