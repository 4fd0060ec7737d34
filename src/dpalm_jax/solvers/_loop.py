"""The loops that every method runs on."""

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


def repeat(pending: Pending, advance: Callable[[State], State], state: State, unroll: int | None = None) -> State:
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


def repeat_in_groups(
    pending: Pending,
    advance: Callable[[Any, State], State],
    context: Any,
    state: State,
    group_size: Callable[[int], int],
    advance_alone: Callable[[Any, State], State] | None = None,
) -> State:
    """`repeat`, but under `vmap` it works only on a group of the items that are still pending.

    A batch then costs the sum of its items' work instead of the slowest item's times their number, and
    the memory of `advance` is that of one group. `advance` must take every array through `context`.
    `advance_alone` replaces it where there is no batch. Not differentiable.
    """
    arrays, rest = eqx.partition(context, eqx.is_array)

    def closed(function: Callable[[Any, State], State]) -> Callable[[Any, State], State]:
        # jit keeps the trace for the batching rule, which runs later and outside the caller's settings.
        traced = jax.jit(lambda arrays, state: function(eqx.combine(arrays, rest), state))
        return jax.default_matmul_precision("highest")(traced)

    step = closed(advance)
    step_alone = step if advance_alone is None else closed(advance_alone)

    @custom_vmap
    def loop(arrays: Any, state: State) -> State:
        return repeat(pending, lambda state: step_alone(arrays, state), state)

    @loop.def_vmap
    def loop_over_batch(size: int, batched: list[Any], arrays: Any, state: State) -> tuple[State, Any]:
        own, shared = eqx.partition(arrays, batched[0])
        state = jax.tree.map(lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), state, batched[1])

        def drain(own: Any, state: State, size: int) -> State:
            return _drain(pending, lambda own, s: step(eqx.combine(own, shared), s), own, state, size, group_size(size))

        # One queue a device, so that a batch that is sharded evenly never moves between devices.
        queues = math.gcd(size, jax.device_count())
        if queues <= 1:
            state = drain(own, state, size)
        else:
            each = jax.tree.map(lambda x: x.reshape(queues, size // queues, *x.shape[1:]), (own, state))
            state = jax.vmap(lambda own, state: drain(own, state, size // queues))(*each)
            state = jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(arrays, state)


def _drain(
    pending: Pending, advance: Callable[[Any, State], State], own: Any, states: State, size: int, group: int
) -> State:
    advance_all = jax.vmap(lambda own, state: select(pending(state), advance(own, state), state))

    def advance_group(states: State) -> State:
        if group >= size:
            return advance_all(own, states)
        # A group that is short is filled with finished items, which `select` leaves as they are.
        _, items = jax.lax.top_k(jax.vmap(pending)(states).astype(jnp.float32), group)
        where = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}
        advanced = advance_all(*jax.tree.map(lambda x: x.at[items].get(**where), (own, states)))
        return jax.tree.map(lambda x, new: x.at[items].set(new, **where), states, advanced)

    return repeat(lambda states: jnp.any(jax.vmap(pending)(states)), advance_group, states)
