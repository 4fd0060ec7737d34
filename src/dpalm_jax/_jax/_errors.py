"""Raising from inside a compiled program.

Equinox raises through a host callback. Two things about it are known only when the program is lowered: a TPU
cannot raise, and would wait on standard input; and a CPU device that raises alone leaves the others waiting
for it until XLA ends the process.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Int

from ._meshes import SHARES, on_any_device

Tree = TypeVar("Tree")

_NO_MESH = AbstractMesh((), ())


def raise_if(values: Tree, failed: Bool[Array, ""], messages: Sequence[str], cause: ArrayLike = 0) -> Tree:
    """`values`, whose use raises `messages[cause]` if any item has `failed`.

    On a platform that cannot raise, the floats of each failed item are NaN instead. Tangents pass unchanged.
    """

    def check(code: Int[Array, ""]) -> Int[Array, ""]:
        return eqx.branched_error_if(jnp.int32(0), code > 0, code - 1, messages)

    # Under vmap the largest code is reported, so an item without a failure has the smallest.
    code = on_any_device(jnp.where(failed, jnp.asarray(cause, jnp.int32) + 1, 0))
    # Traced now, so that the error shows the user's line, but off the mesh, whose axes may turn manual.
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        traced = jaxpr_as_fun(jax.make_jaxpr(check)(jax.ShapeDtypeStruct((), jnp.int32)))
    unreported = _raise.bind(code, check=traced)
    arrays, rest = eqx.partition(values, eqx.is_array)
    return eqx.combine(_marked(arrays, failed, unreported), rest)


@eqx.filter_custom_jvp
def _marked(arrays: Tree, failed: Bool[Array, ""], unreported: Int[Array, ""]) -> Tree:
    """Integers stay as they are, but depend on the check too: one whose result is unused is dropped."""

    def mark(array: Array) -> Array:
        if jnp.issubdtype(array.dtype, jnp.inexact):
            return jnp.where(failed & (unreported > 0), jnp.nan, array)
        return jnp.where(unreported < 0, jnp.zeros_like(array), array)

    return jax.tree.map(mark, arrays)


@_marked.def_jvp
def _marked_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    return _marked(*primals), tangents[0]


def _batch(_: Any, codes: Sequence[Array], axes: Sequence[int | None], *, check: Any) -> tuple[Array, None]:
    return _raise.bind(codes[0] if axes[0] is None else codes[0].max(initial=0), check=check), None


def _lower(context: Any, code: Any, *, check: Any, on_each_device: bool = False) -> Any:
    axes = context.module_context.axis_context
    if not (on_each_device and isinstance(axes, mlir.ShardingContext) and axes.num_devices > 1):
        return mlir.lower_fun(check, multiple_results=True)(context, code)
    # On a mesh of its own, since a `vmap` that is still running may hold the axes of the user's.
    # It names devices, or JAX 0.7.2 would put the user's in its place. Their order is not used.
    mesh, whole = Mesh(jax.devices("cpu")[: axes.num_devices], (SHARES,)), PartitionSpec()
    everywhere = jax.shard_map(check, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        inner = context.replace(avals_in=[ShapedArray((), jnp.int32)], jaxpr_eqn_ctx=None)
        return mlir.lower_fun(everywhere, multiple_results=True)(inner, code)


# From the code of a failure, or 0, to a number that is positive if there is one and it was not raised.
_raise = Primitive("dpalm_jax_raise")
_raise.def_abstract_eval(lambda code, check: ShapedArray((), jnp.int32))
batching.fancy_primitive_batchers[_raise] = _batch
mlir.register_lowering(_raise, mlir.lower_fun(lambda code, check: code, multiple_results=False))
mlir.register_lowering(_raise, functools.partial(_lower, on_each_device=True), platform="cpu")
for _name in ("cuda", "rocm"):
    mlir.register_lowering(_raise, _lower, platform=_name)


@_raise.def_impl
def _run_eagerly(code: Array, *, check: Any) -> Array:
    if not code:
        return code
    with jax.disable_jit(False):
        return eqx.filter_jit(lambda code: _raise.bind(code, check=check))(code)
