"""A batch on every local device. A CPU device runs most of a solve on one core, so each core needs one."""

import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ._meshes import SHARES

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")  # of a container: "microseconds period", or "max period"
_UNEVEN = (
    "parallel_vmap runs this batch on one device, since it has a solve that may raise inside a while_loop "
    "whose length depends on the item. Pass throw=False to that solve to use every device."
)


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


def parallel_vmap(f: Callable[..., Any], in_axes: Any = 0) -> Callable[..., Any]:
    """`jax.vmap(f, in_axes)`, with the batch divided among this process's devices.

    The batch may have any size. The result works under `jit` and both modes of differentiation, and the
    gradient of a shared argument is summed over the devices. With several devices `f` is compiled, as by
    `equinox.filter_jit`. With one, or under a mesh of your own, this is `jax.vmap`.
    """
    plain = jax.vmap(f, in_axes)

    def mapped(*arguments: Any, **keywords: Any) -> Any:
        if jax.local_device_count() == 1 or not jax.sharding.get_abstract_mesh().empty:
            return plain(*arguments, **keywords)
        leaves, structure = jax.tree.flatten((arguments, keywords))
        try:
            prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0
            axes = _axes(prefix, (arguments, keywords))
            (size,) = {leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None}
        except (ValueError, IndexError, AttributeError):
            size = 0  # `vmap` names the mistake
        if size < 2:
            return plain(*arguments, **keywords)
        results = _divided(f, leaves, structure, tuple(axes), size)  # type: ignore
        return results[0] if results else plain(*arguments, **keywords)

    return mapped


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


def _may_deadlock(jaxpr: Any, in_uneven_loop: bool = False) -> bool:
    """Whether devices tell each other of failures in a loop that each of them may leave at another turn."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "pmax" and in_uneven_loop:
            return True
        uneven = in_uneven_loop or (name == "while" and equation.params["cond_jaxpr"].out_avals[0].ndim > 0)
        inner = (each for each in jax.tree.leaves(list(equation.params.values())) if hasattr(each, "eqns"))
        if any(_may_deadlock(each, uneven) for each in inner):
            return True
    return False


@eqx.filter_jit
def _divided(f: Callable[..., Any], leaves: list, structure: Any, axes: tuple, size: int) -> tuple:
    """The results, as the one entry of a tuple that is empty if the batch cannot be divided."""
    mesh, items = Mesh(jax.local_devices(), (SHARES,)), PartitionSpec(SHARES)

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
    if _may_deadlock(jax.make_jaxpr(divided)(own)):
        warnings.warn(_UNEVEN, stacklevel=2)
        return ()
    return (jax.tree.map(lambda result: result[:size], divided(own)),)
