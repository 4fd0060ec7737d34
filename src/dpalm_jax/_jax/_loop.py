"""The loop that every method runs on."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

State = TypeVar("State")
Pending = Callable[[Any], Bool[Array, ""]]


def select(condition: Bool[Array, ""], chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def without_gradient(tree: State) -> State:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def repeat(
    pending: Pending, advance: Callable[[State], State], state: State, unroll: int | None = None
) -> State:
    """Apply `advance` while `pending`. With `unroll`, at most that often, and so that JAX can reverse it."""
    if unroll is None:
        return jax.lax.while_loop(pending, advance, state)

    def if_pending(function: Callable[[State], State]) -> Callable[[State, None], tuple[State, None]]:
        return lambda state, _: (jax.lax.cond(_any_item(pending(state)), function, lambda s: s, state), None)

    # Two levels of checkpoints keep the memory at the square root of the number of steps.
    inner = math.isqrt(max(unroll - 1, 0)) + 1
    once = jax.checkpoint(if_pending(lambda state: select(pending(state), advance(state), state)))
    stretch = jax.checkpoint(if_pending(lambda state: jax.lax.scan(once, state, length=inner)[0]))
    return jax.lax.scan(stretch, state, length=-(-unroll // inner))[0]


@custom_vmap
def _any_item(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any item has it, which keeps a `cond` from running both branches."""
    return flag


@_any_item.def_vmap
def _any_item_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_item(jnp.any(flags)), False
