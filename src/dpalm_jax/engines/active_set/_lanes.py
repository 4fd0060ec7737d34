"""Small dense linear algebra with an item in each lane, the last axis. What the items share has one lane."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from ..._jax._products import matmul
from ..._jax._reduce import folded_reduce, larger, plus, stored
from ..._jax._staging import Batch

Vectors = Float[Array, "_ lanes"]
Matrices = Float[Array, "_ _ lanes"]
Numbers = Float[Array, " lanes"]
Flags = Bool[Array, " lanes"]

_PRODUCT = 2**9  # entries from which one matrix is worth a call of the library's product


def in_lanes(batch: Batch, function: Callable[[Any], Any]) -> Any:
    """`function` of each item's arguments. A result that no item's own arrays enter has one lane."""
    varies = []

    @custom_vmap
    def watched(results: Any) -> Any:
        return results

    @watched.def_vmap
    def record(size: int, batched: list[Any], results: Any) -> tuple[Any, Any]:
        varies.append(batched[0])
        return results, batched[0]

    results = batch.map(lambda arguments: watched(function(arguments)))
    flags = varies[-1] if varies else jax.tree.map(lambda _: False, results)
    return jax.tree.map(lambda a, own: jnp.moveaxis(a if own else a[:1], 0, -1), results, flags)


def places(length: int, dtype: Any) -> np.ndarray:
    """0, 1, 2 and so on, in one lane. They are floats, so that they share arrays with other numbers."""
    return np.arange(length, dtype=dtype)[:, None]


def _larger(a: Array, b: Array) -> Array:
    return larger(jax.lax.gt(b, a), b, a)


def _reduced(values: Array, start: float, combine: Callable[[Array, Array], Array], axis: int) -> Array:
    initial = np.array(start, values.dtype)
    if values.shape[-1] > 1:  # a folded axis would not be vectorised across the lanes
        return jax.lax.reduce(values, initial, combine, (axis,))
    return folded_reduce(values, initial, combine, axis)


def total(terms: Array, axis: int = 0) -> Array:
    return _reduced(terms, 0, plus, axis)


def largest(values: Array, axis: int = 0) -> Array:
    return _reduced(values, -np.inf, _larger, axis)


def together(*results: Array) -> Array:
    """In one kernel, with a loop for each. XLA would not vectorise one reduction with several results."""
    return stored(jnp.stack(jnp.broadcast_arrays(*results)))


def largest_and_place(values: Vectors) -> tuple[Numbers, Numbers]:
    """The place is −1 where all are −∞."""

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        wins = jax.lax.gt(b[0], a[0])
        return [larger(wins, b[0], a[0]), jax.lax.select(wins, b[1], a[1])]

    operands = [values, jnp.broadcast_to(places(len(values), values.dtype), values.shape)]
    return jax.lax.reduce(operands, list(np.array([-np.inf, -1], values.dtype)), combine, (0,))


def label_of_largest(sizes: Vectors, labels: Array | np.ndarray, count: int) -> Numbers:
    """The label, below `count`, of a size that is largest to a few digits, or zero if all are negative.

    The label takes the place of the size's last bits, so that a plain maximum finds it, five times as fast.
    """
    mask = np.int32((1 << (count - 1).bit_length()) - 1)
    keys = (jax.lax.bitcast_convert_type(sizes.astype(jnp.float32), jnp.int32) & ~mask) | labels
    keys = jnp.where(sizes >= 0, keys & np.int32(2**31 - 1), 0)
    # Unlike a reduction, a window is not fused with what computes the keys, so that both are vectorised.
    window = min(-(-len(keys) // 2), 32), 1
    best = jax.lax.reduce_window(keys, np.int32(0), _larger, window, window, "SAME")
    return (jax.lax.reduce(best, np.int32(0), _larger, (0,)) & mask).astype(sizes.dtype)


def _is_one_product(M: Matrices) -> bool:
    return M.shape[-1] == 1 and M.size >= _PRODUCT


def times(M: Matrices, v: Vectors) -> Vectors:
    return matmul(M[..., 0], v) if _is_one_product(M) else total(M * v[None], 1)


def transposed_times(M: Matrices, v: Vectors) -> Vectors:
    return matmul(v.T, M[..., 0]).T if _is_one_product(M) else total(M * v[:, None])


def picked(table: Vectors, rows: Float[Array, "*some lanes"]) -> Float[Array, "*some lanes"]:
    """Each lane's own rows of the table. A row that is out of range gives the nearest."""
    lanes = table.shape[-1]
    index = (
        jnp.clip(rows, 0, len(table) - 1).astype(jnp.uint32) * lanes
        + np.arange(lanes, dtype=np.uint32)[(None,) * (rows.ndim - 1)]
    )
    return table.ravel().at[index].get(mode="promise_in_bounds")
