"""A batch on every local device. A CPU device runs most of a solve on one core, so each core needs one."""

import math
import os
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ._deadlock import deadlock_risk
from ._meshes import SHARES
from ._tracing import is_ref

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")  # of a container: "microseconds period", or "max period"


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = map(int, _CPU_QUOTA.read_text().split())
    except (OSError, ValueError):
        return cores
    return min(cores, math.ceil(quota / period))


def use_all_cores() -> int:
    """Make a CPU device for each core that this process may use, for `parallel_vmap`. Return their number.

    Call it before JAX makes its first array. Later it raises, unless JAX has these devices already.
    """
    cores = _usable_cores()
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        if (devices := jax.local_device_count("cpu")) != cores:
            raise RuntimeError(
                f"use_all_cores: too late, since JAX has started with {devices} CPU device(s) for {cores} "
                "cores. Call it straight after the imports, before any array is made. In a notebook, restart "
                "the kernel first."
            ) from None
    return cores


def parallel_vmap(
    f: Callable[..., Any],
    in_axes: Any = 0,
    out_axes: Any = 0,
    axis_name: Hashable | None = None,
    axis_size: int | None = None,
    spmd_axis_name: Any = None,
) -> Callable[..., Any]:
    """`jax.vmap` of the same arguments, with the batch divided among this process's devices.

    The batch may have any size. The result works under `jit` and both modes of differentiation, and the
    gradient of a shared argument is summed over the devices. With several devices `f` is compiled, as by
    `equinox.filter_jit`. With one, or on a mesh of your own, this is `jax.vmap`. So it is for an `f` that
    cannot be divided, with a warning that says why.
    """
    plain = jax.vmap(f, in_axes, out_axes, axis_name, axis_size, spmd_axis_name)

    def mapped(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        if jax.local_device_count() == 1 or _is_on_users_mesh((f, leaves)):
            return plain(*arguments, **keywords)
        try:
            prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0
            axes = _axes(prefix, (arguments, keywords))
            (size,) = {leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None}
        except (ValueError, IndexError, AttributeError):
            axes, size = [], 0  # `vmap` names the mistake
        if size < 2 or axis_size not in (None, size):
            return plain(*arguments, **keywords)
        obstacle = _obstacle((f, leaves), out_axes, axis_name)
        if obstacle is None:
            results, obstacle = _on_every_device(_divided, f, leaves, structure, tuple(axes), size)
            if obstacle is None:
                return jax.tree.map(_with_batch_at, out_axes, results)
        results = plain(*arguments, **keywords)
        warnings.warn(f"parallel_vmap runs this batch on one device, since {obstacle}.", stacklevel=2)
        return results

    return mapped


def _is_on_users_mesh(tree: Any) -> bool:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return not jax.sharding.get_abstract_mesh().empty or any(mesh.explicit_axes for mesh in meshes)


def _obstacle(inputs: Any, out_axes: Any, axis_name: Hashable | None) -> str | None:
    """What keeps the batch from being divided, as far as that shows before `f` is traced."""
    if axis_name is not None:
        return "its items may refer to each other by axis_name"
    if None in jax.tree.leaves(out_axes, is_leaf=lambda axis: axis is None):
        return "out_axes has a result that the items share"
    others = [leaf for leaf in jax.tree.leaves(inputs) if not eqx.is_array(leaf)]
    if any(is_ref(leaf) or not isinstance(leaf, Hashable) for leaf in others):
        return "an argument is a Ref, or is neither an array nor hashable"
    return None


def _with_batch_at(axis: int, results: Any) -> Any:
    return jax.tree.map(lambda result: jnp.moveaxis(result, 0, axis), results) if axis else results


def _mesh() -> Mesh:
    return Mesh(jax.local_devices(), (SHARES,))


def _home(leaf: Any) -> Any:
    """The layout of an array that is committed to other devices than the mesh's, or else None."""
    value = leaf.to_concrete_value() if isinstance(leaf, Tracer) else leaf  # `grad` knows it, but not `jit`
    if not isinstance(value, jax.Array) or not value.committed:
        return None
    sharding: Any = value.sharding
    devices = sharding.mesh.devices.flat if hasattr(sharding, "mesh") else sharding.device_set
    return None if list(devices) == jax.local_devices() else sharding


def _on_every_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """The call, with committed arguments moved to the mesh, and its results moved to where those were."""
    home = next(filter(None, map(_home, jax.tree.leaves(arguments))), None)
    if home is None:
        return function(*arguments)
    everywhere = NamedSharding(_mesh(), PartitionSpec())
    moved = jax.tree.map(lambda leaf: jax.device_put(leaf, everywhere) if _home(leaf) else leaf, arguments)
    back = NamedSharding(home.mesh, PartitionSpec()) if isinstance(home, NamedSharding) else home
    return jax.tree.map(lambda x: jax.device_put(x, back) if eqx.is_array(x) else x, function(*moved))


def _axes(prefix: Any, tree: Any) -> list[int | None]:
    """The axis of each leaf of `tree`."""
    axes, structure = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    parts = structure.flatten_up_to(tree)
    return [axis for axis, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]


def _one_matrix(node: Any) -> Any:
    """`vmap` takes a BCOO's batch axis from its shape as well as from its leaves."""
    if type(node) is not BCOO:
        return node
    return BCOO((node.data, node.indices), shape=node.shape[-(node.n_batch + node.n_sparse + node.n_dense) :])


@eqx.filter_jit
def _divided(f: Callable[..., Any], leaves: list, structure: Any, axes: tuple, size: int) -> tuple:
    """The results and None, or None and what keeps the batch from being divided."""
    mesh, items = _mesh(), PartitionSpec(SHARES)

    def filled(leaf: Array, axis: int) -> Array:
        """With copies of the last item, which are valid data whatever `f` is, to make the shares equal."""
        leaf = jnp.moveaxis(leaf, axis, 0)
        return jnp.concatenate([leaf, *[leaf[-1:]] * (-size % mesh.size)])

    def item(own: dict[int, Array]) -> Any:
        tree = structure.unflatten([own.get(index, leaf) for index, leaf in enumerate(leaves)])
        arguments, keywords = jax.tree.map(_one_matrix, tree, is_leaf=lambda node: type(node) is BCOO)
        return f(*arguments, **keywords)

    own = {index: filled(leaves[index], axis) for index, axis in enumerate(axes) if axis is not None}
    divided = jax.jit(
        jax.shard_map(jax.vmap(item), mesh=mesh, in_specs=items, out_specs=items, check_vma=False)
    )
    try:
        program = jax.make_jaxpr(divided)(own)
    except Exception as error:  # `vmap` raises it again, unless it comes from compiling or dividing
        return None, f"f cannot be compiled for several ({type(error).__name__})"
    if any(map(is_ref, program.consts)):
        return None, "f closes over a Ref"
    if risk := deadlock_risk(program.jaxpr):
        return None, risk
    return jax.tree.map(lambda result: result[:size], divided(own)), None
