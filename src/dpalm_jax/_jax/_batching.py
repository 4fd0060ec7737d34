"""Working through a batch in groups.

A group stays in the cache, needs the memory of only its own items, and does not wait for the slowest of the
batch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._reduce import VECTOR_LANES, anywhere, count
from ._staging import Batch

State = TypeVar("State")
Tables = tuple[Array, Array]

_LEAVING_SHARE = 0.6
_UNCHECKED = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}


def by_device(work: Callable[[Batch], State]) -> Callable[[Batch], State]:
    """`work` on one share for each device, so that a batch that is sharded evenly never moves."""

    def divided(batch: Batch) -> State:
        shares = math.gcd(batch.size, batch.devices)
        if shares == 1:
            return work(batch)
        own = jax.tree.map(lambda x: x.reshape(shares, batch.size // shares, *x.shape[1:]), batch.own)
        results = jax.vmap(
            lambda own: work(batch._replace(own=own, size=batch.size // shares)), axis_size=shares
        )(own)
        return jax.tree.map(lambda x: x.reshape(batch.size, *x.shape[2:]), results)

    return divided


def in_groups(work: Callable[[Batch, Any], State], batch: Batch, states: Any, group: int) -> State:
    """`work(group, its states)` once for each item."""
    groups = -(-batch.size // group)
    if groups == 1:
        return work(batch, states)
    group = -(-batch.size // groups) if group > VECTOR_LANES else group

    def grouped(x: Array) -> Array:
        full = jnp.concatenate([x, x[: groups * group - batch.size]])
        return full.reshape(groups, group, *x.shape[1:])

    results = jax.lax.map(
        lambda each: work(batch._replace(own=each[0], size=group), each[1]),
        jax.tree.map(grouped, (batch.own, states)),
    )
    return jax.tree.map(lambda x: x.reshape(groups * group, *x.shape[2:])[: batch.size], results)


class Stage(NamedTuple):
    """Work to repeat while an item is `pending`. `advance` takes a group and its states."""

    pending: Callable[[Any], Bool[Array, "..."]]
    advance: Callable[[Batch, Any], Any]
    group: int
    rare: bool = False  # most solves never run it, and it ends an item's wait at once


def run_stages(stages: Sequence[Stage], batch: Batch, states: State, once: bool = False) -> State:
    """Run each stage to its end, in turn: `once`, or until no item is pending."""
    pack, unpack = _packing(states) if batch.size > 1 else (lambda x: x, lambda x: x)

    def advance(stage: Stage, own: Any, tables: Tables) -> Tables:
        waiting = stage.pending(unpack(tables))
        group = batch._replace(own=own, size=len(waiting))
        if stage.rare:  # or XLA would lift what depends on the data alone out of the loop, and always run it
            arrays, rest = eqx.partition(group, eqx.is_array)
            arrays, tables = jax.lax.optimization_barrier((arrays, tables))
            group = eqx.combine(arrays, rest)
        advanced = pack(stage.advance(group, unpack(tables)))
        if batch.size == 1:
            return advanced
        return jax.tree.map(lambda new, old: jnp.where(waiting[:, None], new, old), advanced, tables)

    def advance_group(stage: Stage, tables: Tables) -> Tables:
        if stage.group >= batch.size:
            return advance(stage, batch.own, tables)
        # A group that is short is filled with finished items, which stay as they are.
        chosen, items = jax.lax.top_k(stage.pending(unpack(tables)).astype(jnp.float32), stage.group)
        own, rows = jax.tree.map(lambda x: x.at[items].get(**_UNCHECKED), (batch.own, tables))

        # Fetching a group costs as much as advancing it, so it stays for as long as it is worth its place.
        def stays(rows: Tables) -> Bool[Array, ""]:
            return count(stage.pending(unpack(rows))) > _LEAVING_SHARE * count(chosen)

        rows = (
            advance(stage, own, rows)
            if stage.rare
            else jax.lax.while_loop(stays, lambda r: advance(stage, own, r), rows)
        )
        return jax.tree.map(lambda x, new: x.at[items].set(new, **_UNCHECKED), tables, rows)

    def waits(tables: Tables, stages: Sequence[Stage] = stages) -> Bool[Array, ""]:
        return anywhere(jnp.stack([stage.pending(unpack(tables)) for stage in stages]))

    def run_each(tables: Tables) -> Tables:
        for stage in stages:
            tables = jax.lax.while_loop(
                lambda t, s=stage: waits(t, [s]), lambda t, s=stage: advance_group(s, t), tables
            )
        return tables

    return unpack(run_each(pack(states)) if once else jax.lax.while_loop(waits, run_each, pack(states)))


def _packing(like: State) -> tuple[Callable[[State], Tables], Callable[[Tables], State]]:
    """Each state as one row of floats and one of integers. Moving each leaf is far slower to compile."""
    leaves, structure = jax.tree.flatten(like)
    layout = [(leaf.shape[1:], leaf.dtype, int(not eqx.is_inexact_array(leaf))) for leaf in leaves]
    types = next(dtype for _, dtype, table in layout if table == 0), jnp.int32

    def pack(states: State) -> Tables:
        pieces: tuple[list[Array], list[Array]] = [], []
        for leaf, (shape, _, table) in zip(jax.tree.leaves(states), layout, strict=True):
            pieces[table].append(leaf.reshape(len(leaf), math.prod(shape)).astype(types[table]))
        return jnp.concatenate(pieces[0], axis=1), jnp.concatenate(pieces[1], axis=1)

    def unpack(rows: Tables) -> State:
        used, leaves = [0, 0], []
        for shape, dtype, table in layout:
            start, used[table] = used[table], used[table] + math.prod(shape)
            leaves.append(rows[table][:, start : used[table]].reshape(len(rows[0]), *shape).astype(dtype))
        return structure.unflatten(leaves)

    return pack, unpack
