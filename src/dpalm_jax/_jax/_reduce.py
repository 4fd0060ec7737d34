"""Fewer kernels: several reductions in one pass, and the numbers of a lane in one array.

XLA's CPU back end compiles a kernel for each result, and the time to compile follows their number.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jaxtyping import Array, Bool, Float

from ._meshes import devices_of

State = TypeVar("State")

# A single pass adds in order, so it is slower and less accurate on long vectors than XLA's tree of sums.
_LONG = 2**13
_WINDOW = 32  # XLA splits a longer reduction with one result in two
_FUSED_ROWS = 8  # XLA does not fuse a longer concatenation with what it joins
VECTOR_LANES = 32  # XLA's CPU back end unrolls a shorter last axis, and then does not vectorise it


def larger(first_wins: Bool[Array, ""], first: Array, second: Array) -> Array:
    """The maximum, in the function that `lax.reduce` combines with.

    On one device it is a choice, since `maximum` branches on the sign of zero and takes three times as long.
    Across devices XLA can reduce a result that is left alone, the others being unused, only by `maximum`.
    """
    return _larger.bind(first_wins, first, second)


def _lower_larger(context: Any, first_wins: Any, first: Any, second: Any) -> list[Any]:
    if devices_of(context) > 1:
        return [stablehlo.maximum(first, second)]
    return [stablehlo.select(first_wins, first, second)]


_larger = Primitive("dpalm_jax_larger")
_larger.def_abstract_eval(lambda first_wins, first, second: first)
mlir.register_lowering(_larger, _lower_larger)


def plus(first: Array, second: Array) -> Array:
    """The sum, in the function that `lax.reduce` combines with.

    XLA's CPU back end gives a reduction by a plain sum to a library, which on short axes is five times as
    slow as its own loop. So on one CPU a term is rounded to its own type, which changes nothing.
    """
    return _plus.bind(first, second)


def _lower_plus(context: Any, first: Any, second: Any) -> list[Any]:
    kind = jnp.finfo(context.avals_out[0].dtype)
    if devices_of(context) == 1:
        second = stablehlo.reduce_precision(second, kind.nexp, kind.nmant)
    return [stablehlo.add(first, second)]


_plus = Primitive("dpalm_jax_plus")
_plus.def_abstract_eval(lambda first, second: first)
mlir.register_lowering(_plus, lambda _, first, second: [stablehlo.add(first, second)])
mlir.register_lowering(_plus, _lower_plus, platform="cpu")


def statistics(
    sums: Sequence[Float[Array, "n *lanes"]] = (), maxima: Sequence[Float[Array, "n *lanes"]] = ()
) -> list[Float[Array, "*lanes"]]:
    """Each sum along the first axis, then each maximum with zero, without a gradient."""
    vectors = jax.lax.stop_gradient(jnp.broadcast_arrays(*sums, *maxima))
    summed = len(sums)  # `combine` outlives the trace, so it must not hold the vectors
    if len(vectors[0]) > _LONG:
        return [v.sum(axis=0) if i < summed else v.max(axis=0, initial=0) for i, v in enumerate(vectors)]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [a + b if i < summed else larger((b > a) | (b != b), b, a) for i, (a, b) in pairs]

    return jax.lax.reduce(list(vectors), [jnp.zeros((), v.dtype) for v in vectors], combine, (0,))


def folded_reduce(values: Array, initial: np.ndarray, combine: Callable[..., Array], axis: int = 0) -> Array:
    """`lax.reduce` in one kernel. XLA makes three of it along one long axis, but not along two short ones."""
    shape, rows = values.shape, -(-values.shape[axis] // _WINDOW)
    if not 1 < rows <= _WINDOW:
        return jax.lax.reduce(values, initial, combine, (axis,))
    columns = -(-shape[axis] // rows)
    padding = [(0, (rows * columns - length) * (i == axis), 0) for i, length in enumerate(shape)]
    folded = jax.lax.pad(values, initial, padding).reshape(*shape[:axis], rows, columns, *shape[axis + 1 :])
    # Reversed, or XLA would join the two axes again.
    return jax.lax.reduce(jnp.flip(folded, axis), initial, combine, (axis, axis + 1))


def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any` in one kernel."""
    return folded_reduce(flags.ravel(), np.array(False), jax.lax.bitwise_or)


def count(flags: Bool[Array, " items"]) -> Float[Array, ""]:
    return folded_reduce(flags.astype(jnp.float32), np.zeros((), np.float32), plus)


def every(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.all` in one kernel. XLA makes three of a reduction unless it has two results."""
    flags = jnp.asarray(flags)
    if flags.size <= _WINDOW or flags.size > _LONG:
        return jnp.all(flags)
    failed = (~flags).ravel().astype(jnp.float32)
    return sum(statistics([failed], [failed])) == 0  # type: ignore


def stored(arrays: State) -> State:
    """Computed once. Otherwise XLA computes an array anew in each kernel that reads it."""
    return jax.lax.optimization_barrier(arrays)


def stored_terms(*terms: Array) -> list[Array]:
    """For a reduction, which XLA vectorises only if it computes nothing else. Older XLA needs the stack."""
    return list(stored(jnp.stack(jnp.broadcast_arrays(*terms))))


def tied(data: State, to: Array) -> State:
    """`data`, as if it changed with `to`. Or XLA lifts each expression in it out of a loop, as a kernel."""
    arrays, rest = eqx.partition(data, lambda leaf: isinstance(leaf, Array))
    return eqx.combine(stored((arrays, to))[0], rest)


class _Packing:
    """For trees like one: the leaves that hold one number a lane, as the rows of a few float arrays."""

    def __init__(self, like: Any) -> None:
        leaves, self.structure = jax.tree.flatten(like)
        self.types = {i: leaf.dtype for i, leaf in enumerate(leaves) if leaf.ndim == 1}
        self.wide = next(leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))

    def pack(self, tree: Any) -> tuple[list[Array], list[Any]]:
        leaves = jax.tree.leaves(tree)
        rows = [leaves[i].astype(self.wide) for i in self.types]
        tables = [jnp.stack(rows[i : i + _FUSED_ROWS]) for i in range(0, len(rows), _FUSED_ROWS)]
        return tables, [None if i in self.types else leaf for i, leaf in enumerate(leaves)]

    def unpack(self, packed: tuple[list[Array], list[Any]]) -> Any:
        rows = dict(zip(self.types, (row for table in packed[0] for row in table), strict=True))
        leaves = [rows[i].astype(self.types[i]) if i in rows else leaf for i, leaf in enumerate(packed[1])]
        return self.structure.unflatten(leaves)


def stored_together(numbers: State) -> State:
    """`stored`, in one kernel for several numbers of each lane."""
    packing = _Packing(numbers)
    return packing.unpack(stored(packing.pack(numbers)))


def while_loop(
    pending: Callable[[State], Bool[Array, ""]], advance: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, with the numbers of each lane carried together."""
    packing = _Packing(state)
    pack, unpack = packing.pack, packing.unpack
    return unpack(
        jax.lax.while_loop(lambda p: pending(unpack(p)), lambda p: pack(advance(unpack(p))), pack(state))
    )
