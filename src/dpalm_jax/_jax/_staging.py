"""Work that is traced only when the program is lowered.

By then the things are known that decide the strategy: the platform, the number of devices, the size of the
batch that `vmap` made, and which arrays the batch shares. The work is also traced once, not once more for
each `vmap` around it, and it may compute in float64 whether or not 64-bit mode is on. It is not
differentiable.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ._memory_maps import make_room
from ._meshes import devices_of
from ._products import full_precision_on
from ._tracing import effects_in, wide_types, without_checks

Result = TypeVar("Result")


class Batch(NamedTuple):
    """The items of one call. Without `vmap` there is one."""

    own: Any  # the arguments' arrays that have a leading batch axis, and None for the others
    shared: Any  # everything else
    size: int
    platform: str  # "cpu", "gpu", or "other" for one that may lack float64
    devices: int = 1  # that the compiler may spread the items over
    view: Callable[[Any], Any] | None = None  # what an item's arguments are seen as

    def item(self, own: Any) -> Any:
        """The arguments, given one item's slice of `own`."""
        arguments = eqx.combine(own, self.shared)
        return self.view(arguments) if self.view else arguments

    def viewed(self, view: Callable[[Any], Any]) -> "Batch":
        return self._replace(view=view)

    def map(self, function: Callable[..., Result], *more: Any) -> Result:
        """`function(arguments, *more)` for each item."""
        return each(lambda own, *more: function(self.item(own), *more), self.size, self.own, *more)

    def part(self, select: Callable[[Any], Any]) -> "Batch":
        """The same items, with only this part of their arguments."""
        return self._replace(own=select(self.own), shared=select(self.shared))

    @property
    def example(self) -> Any:
        """The first item's arguments, for their shapes and types."""
        return self.item(jax.tree.map(lambda array: array[0], self.own))


def each(function: Callable[..., Result], size: int, *arguments: Any) -> Result:
    """`vmap`, but not over one item: a product with a vector is faster than with a matrix of one row."""
    if size > 1:
        return jax.vmap(function, axis_size=size)(*arguments)
    return jax.tree.map(lambda array: array[None], function(*jax.tree.map(lambda array: array[0], arguments)))


def staged(work: Callable[[Batch], Result], arguments: Any, like: Result, widens: bool = True) -> Result:
    """One item's share of `work(batch)`, whose results are like `like`, behind a leading batch axis.

    `work` must close over no traced value, and run a user's code only as a `Traced` among the arguments.
    Unless it `widens`, it stays in float32. Called under `jit`.
    """
    arguments = without_checks(arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    results, result_structure = jax.tree.flatten(like)
    types = [(result.shape, result.dtype) for result in results]

    def run(mapped: Sequence[bool], size: int, platform: str, devices: int, *leaves: Array) -> list[Array]:
        own, shared = eqx.partition(structure.unflatten(leaves), structure.unflatten(mapped))
        outputs = jax.tree.leaves(work(Batch(own, eqx.combine(shared, rest), size, platform, devices)))
        return [output.astype(dtype) for output, (_, dtype) in zip(outputs, types, strict=True)]

    shapes = tuple(ShapedArray((1, *shape), dtype) for shape, dtype in types)
    outputs = _staged.bind(
        *leaves,
        run=run,
        mapped=(False,) * len(leaves),
        size=1,
        shapes=shapes,
        side_effects=effects_in(arguments),
        widens=widens,
    )
    return result_structure.unflatten([output[0] for output in outputs])


def _batch(
    _: Any,
    leaves: Sequence[Array],
    axes: Any,
    *,
    mapped: tuple[bool, ...],
    size: int,
    shapes: Any,
    **rest: Any,
) -> tuple[list[Array], list[int | None]]:
    """The items of a `vmap` join those that the call has already. `mapped` leaves have an axis for these."""
    batched = [axis is not None for axis in axes]
    if not any(batched):
        return _staged.bind(*leaves, mapped=mapped, size=size, shapes=shapes, **rest), [None] * len(shapes)
    leaves = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(leaves, axes, strict=True)]
    operands = list(zip(leaves, batched, mapped, strict=True))
    outer = next(leaf.shape[0] for leaf, b, _ in operands if b)
    copies = any(b != m and leaf.ndim - b - m > 1 for leaf, b, m in operands)

    def one(i: Array) -> list[Array]:
        items = (leaf[i] if b else leaf for leaf, b, _ in operands)
        return _staged.bind(*items, mapped=mapped, size=size, shapes=shapes, **rest)

    # One flat batch would repeat a matrix for each item, and a symbolic size allows no plan.
    if jax.export.is_symbolic_dim(outer) or (copies and min(outer, size) > 1):
        outputs = jax.lax.map(one, jnp.arange(outer))
    elif not outer:
        outputs = [jnp.zeros((0, *shape.shape), shape.dtype) for shape in shapes]
    else:
        outputs = _staged.bind(
            *(_merged(leaf, outer, size, b, m) if b or m else leaf for leaf, b, m in operands),
            mapped=tuple(b or m for _, b, m in operands),
            size=outer * size,
            shapes=tuple(ShapedArray((outer * size, *shape.shape[1:]), shape.dtype) for shape in shapes),
            **rest,
        )
        outputs = [output.reshape(outer, size, *output.shape[1:]) for output in outputs]
    return outputs, [0] * len(outputs)


def _merged(leaf: Array, outer: int, inner: int, has_outer: bool, has_inner: bool) -> Array:
    leaf = leaf if has_outer else leaf[None]
    leaf = leaf if has_inner else leaf[:, None]
    return jnp.broadcast_to(leaf, (outer, inner, *leaf.shape[2:])).reshape(outer * inner, *leaf.shape[2:])


def _lower(
    platform: str,
    context: Any,
    *operands: Any,
    run: Any,
    mapped: Any,
    size: int,
    shapes: Any,
    side_effects: Any,
    widens: bool,
) -> Any:
    make_room()
    wide = (widens and platform != "other") or any(shape.dtype == jnp.float64 for shape in shapes)
    with (
        wide_types(wide),
        full_precision_on(platform),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        # `jax.export` passes symbolic sizes and the platform's index to each function as default integers.
        integer = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64 if wide else 32))
        sizes = [stablehlo.convert(integer, value) for value in context.dim_var_values]
        devices = devices_of(context)
        lower = mlir.lower_fun(functools.partial(run, mapped, size, platform, devices), multiple_results=True)
        inner = context.replace(dim_var_values=sizes)
        results = lower(inner, *operands)
    context.set_tokens_out(inner.tokens_out)  # which keep ordered prints in their order
    return results


_staged = Primitive("dpalm_jax_staged")
_staged.multiple_results = True
_staged.def_effectful_abstract_eval(lambda *_, shapes, side_effects, **__: (shapes, side_effects))
batching.fancy_primitive_batchers[_staged] = _batch
mlir.register_lowering(_staged, functools.partial(_lower, "other"))
for _name, _platform in (("cpu", "cpu"), ("cuda", "gpu"), ("rocm", "gpu")):
    mlir.register_lowering(_staged, functools.partial(_lower, _platform), platform=_name)


@_staged.def_impl
def _run_eagerly(*leaves: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_staged.bind, **parameters))(*leaves)
