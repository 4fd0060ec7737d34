"""The loop under `vmap`: it works only on a group of the items that are still pending.

A batch then costs the sum of its items' work, not the slowest item's times their number, and an expensive
stage needs the memory of one group.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from ._loop import Pending, State, repeat

Advance = Callable[[Any, Any], Any]

_LEAVING_SHARE = 0.6


class Stage(NamedTuple):
    """Work to repeat while an item is `pending`. `advance(context, state)` must close over no array."""

    pending: Pending
    advance: Advance
    group_size: Callable[[int, int], int]  # from the size of the batch, and the entries of an item's own data
    rare: bool = False  # most solves never run it, so none of its work may be hoisted out of its loop
    advance_alone: Advance | None = None  # replaces `advance` where there is no batch


def group_size(size: int, batch: int, own_entries: int) -> int:
    """For products with vectors of `size`: enough to make them fast, few for the cache and the last items."""
    if own_entries > 8 * size:  # each item has its own matrices, so a larger group gains nothing
        group = max(1, 2**18 // own_entries, batch // 64)
    else:  # every group reads the shared matrices again, which matters more as they grow
        group = max(32, min(size // 16, 256), 2**13 // size, batch // 32)
    return group if jax.default_backend() == "cpu" and batch >= 2 * group else batch


def run_stages(stages: Sequence[Stage], context: Any, state: State, once: bool = False) -> State:
    """Run each stage to its end, in turn: `once`, or until none is pending. Not differentiable."""
    arrays, rest = eqx.partition(context, eqx.is_array)

    def traced(advance: Advance, rare: bool) -> Advance:
        def function(arrays: Any, state: State) -> State:
            if rare:
                arrays, state = jax.lax.optimization_barrier((arrays, state))
            return advance(eqx.combine(arrays, rest), state)

        # jit keeps the trace for the batching rule, which runs later and outside the caller's settings.
        return jax.default_matmul_precision("highest")(jax.jit(function))

    together = [traced(stage.advance, stage.rare) for stage in stages]
    alone = [
        traced(s.advance_alone, s.rare) if s.advance_alone else same
        for s, same in zip(stages, together, strict=True)
    ]

    pack, unpack = _packing(state)  # here, since the rule outlives the trace and must not hold the state

    @custom_vmap
    def run(arrays: Any, state: State) -> State:
        return _in_turn(
            [(s.pending, lambda state, f=f: f(arrays, state)) for s, f in zip(stages, alone, strict=True)],
            state,
            once,
        )

    @run.def_vmap
    def run_batch(size: int, batched: list[Any], arrays: Any, states: State) -> tuple[State, Any]:
        own, shared = eqx.partition(arrays, batched[0])
        tables = jax.vmap(pack, (jax.tree.map(lambda has: 0 if has else None, batched[1]),), axis_size=size)(
            states
        )

        def drain(own: Any, tables: Tables) -> Tables:
            loops = [
                _grouped(
                    lambda rows, stage=stage: stage.pending(unpack(rows)),
                    lambda own, rows, f=f: pack(f(eqx.combine(own, shared), unpack(rows))),
                    own,
                    stage.group_size(
                        len(tables[0]), sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(own))
                    ),
                )
                for stage, f in zip(stages, together, strict=True)
            ]
            return _in_turn(loops, tables, once)

        # One queue a device, so that a batch that is sharded evenly never moves between devices.
        queues = math.gcd(size, jax.device_count())
        if size and queues > 1:
            each = jax.tree.map(lambda x: x.reshape(queues, size // queues, *x.shape[1:]), (own, tables))
            tables = jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), jax.vmap(drain)(*each))
        elif size:
            tables = drain(own, tables)
        return jax.vmap(unpack)(tables), jax.tree.map(lambda _: True, states)

    return run(arrays, state)


def _in_turn(loops: list[tuple[Pending, Callable[[State], State]]], state: State, once: bool) -> State:
    def run_each(state: State) -> State:
        for pending, advance in loops:
            state = repeat(pending, advance, state)
        return state

    if once:
        return run_each(state)
    return repeat(lambda state: jnp.any(jnp.stack([pending(state) for pending, _ in loops])), run_each, state)


Tables = tuple[Array, Array]


def _packing(like: State) -> tuple[Callable[[State], Tables], Callable[[Tables], State]]:
    """A state as one row of floats and one of integers. Moving each leaf is far slower to compile."""
    leaves, structure = jax.tree.flatten(like)
    layout = [(leaf.shape, leaf.dtype, int(not eqx.is_inexact_array(leaf))) for leaf in leaves]

    def pack(state: State) -> Tables:
        pieces = [
            (jnp.ravel(leaf), table) for leaf, (*_, table) in zip(jax.tree.leaves(state), layout, strict=True)
        ]
        floats = jnp.concatenate([piece for piece, table in pieces if table == 0])
        return floats, jnp.concatenate([piece.astype(jnp.int32) for piece, table in pieces if table == 1])

    def unpack(rows: Tables) -> State:
        used, leaves = [0, 0], []
        for shape, dtype, table in layout:
            start, used[table] = used[table], used[table] + math.prod(shape)
            leaves.append(rows[table][start : used[table]].reshape(shape).astype(dtype))
        return structure.unflatten(leaves)

    return pack, unpack


def _grouped(
    pending: Pending, advance: Advance, own: Any, group: int
) -> tuple[Pending, Callable[[Tables], Tables]]:
    def advance_items(own: Any, tables: Tables, chosen: Bool[Array, " items"]) -> Tables:
        if len(chosen) == 1:  # products with a vector are faster than with a matrix of one row
            advanced = jax.tree.map(lambda x: x[None], advance(*jax.tree.map(lambda x: x[0], (own, tables))))
        else:
            advanced = jax.vmap(advance)(own, tables)
        return jax.tree.map(lambda new, old: jnp.where(chosen[:, None], new, old), advanced, tables)

    def advance_group(tables: Tables) -> Tables:
        waiting = jax.vmap(pending)(tables)
        if group >= len(waiting):
            return advance_items(own, tables, waiting)
        # A group that is short is filled with finished items, which stay as they are.
        chosen, items = jax.lax.top_k(waiting.astype(jnp.float32), group)
        where = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}
        their_own, their_tables = jax.tree.map(lambda x: x.at[items].get(**where), (own, tables))

        # Fetching a group costs as much as advancing it, so it stays for as long as it is worth its place.
        def stays(rows: Tables) -> Bool[Array, ""]:
            return jnp.sum(jax.vmap(pending)(rows)) > _LEAVING_SHARE * jnp.sum(chosen)

        advanced = repeat(
            stays, lambda rows: advance_items(their_own, rows, jax.vmap(pending)(rows)), their_tables
        )
        return jax.tree.map(lambda x, new: x.at[items].set(new, **where), tables, advanced)

    return lambda tables: jnp.any(jax.vmap(pending)(tables)), advance_group
