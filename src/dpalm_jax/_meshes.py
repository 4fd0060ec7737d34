"""Running on a mesh whose axes are explicit, which `jax.make_mesh` makes by default."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Result = TypeVar("Result")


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
