"""Running on a mesh, whose axes may be automatic, explicit as `jax.make_mesh` makes them, or manual."""

import math
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.interpreters import mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array

Result = TypeVar("Result")

SHARES = "dpalm_jax_shares"  # the axis of `parallel_vmap`'s mesh


def on_any_device(failure: Array) -> Array:
    """The largest of this flag or index among the devices of `parallel_vmap`, for `raise_if`.

    They must all raise. If one did alone, the others would wait for it until XLA ended the process.
    """
    if SHARES not in jax.sharding.get_abstract_mesh().manual_axes:
        return failure
    return jax.lax.pmax(failure.astype("int32"), SHARES).astype(failure.dtype)


def automatic_devices(mesh: Any, manual_axes: Collection[Any]) -> int:
    """How many devices an array may be spread over. Along a manual axis, each runs a program of its own."""
    return math.prod(size for name, size in mesh.shape.items() if name not in manual_axes)


def devices_of(context: Any) -> int:
    """The same, for the program that is being lowered."""
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):  # inside `shard_map`
        return automatic_devices(axes.mesh, axes.manual_axes)
    return axes.num_devices if isinstance(axes, mlir.ShardingContext) else 1


def with_automatic_axes(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` with the layouts inside it left to the compiler. Its results are replicated."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    meshes = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays))
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None:
        return function(*arguments)
    replicated = NamedSharding(mesh, PartitionSpec())
    automatic: Any = jax.sharding.auto_axes(
        lambda arrays: function(*eqx.combine(arrays, rest)), out_sharding=replicated
    )
    return automatic(arrays)
