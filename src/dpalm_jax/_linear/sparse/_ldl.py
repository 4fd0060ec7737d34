"""The sparse back end: an LDLᵀ of a fixed pattern, as loops over the lists that `Elimination` made."""

import functools
import operator
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax._reduce import stored
from ..._model._lifting import ConeStack
from ..._patterns import Pattern
from ...operators import Operator
from .._kkt import KKTSolver, Lanes, RowMap
from ._elimination import Elimination
from ._ordering import Indices
from ._tail import DenseTail, TiledTail, is_definite

_UNCHECKED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_WITHOUT_GAPS = {"mode": "drop", "wrap_negative_indices": False}
_NARROW = 8  # columns for each row of a cone


def _take(array: Array, indices: Array | Indices) -> Array:
    """Rows. XLA clamps every index, which takes fewer instructions if it has no sign."""
    axes = jax.lax.GatherDimensionNumbers((indices.ndim,), (0,), (0,))
    indices = indices.astype(np.uint32)[..., None]
    return jax.lax.gather(array, indices, axes, (1, array.shape[1]), mode="promise_in_bounds")


def _sums(row: Callable[[int], Array | Indices], width: int, arrays: Sequence[Array]) -> Array:
    """The sum of each row's terms. They are written out, since XLA would not vectorise a reduction."""
    terms = []
    for first in range(1, width, len(arrays)):
        a, b, *divisor = (_take(array, row(first + i)) for i, array in enumerate(arrays))
        terms.append(a * b / divisor[0] if divisor else a * b)
    return functools.reduce(operator.add, terms)


def _run(
    passes: Indices, array: Array, operands: Callable[[Array], Sequence[Array]], quotients: int | None = None
) -> Array:
    """Subtract the terms of a list from `array`, pass by pass. From `quotients` on, targets are divided."""
    if not len(passes):
        return array
    table, rows = jnp.asarray(passes.astype(np.uint32)), passes.shape[2] - 1

    def run_pass(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        array, changes = state

        def row(k: int, length: int = rows) -> Array:
            start = index, *(jnp.asarray(i, index.dtype) for i in (k, 0))
            return jax.lax.dynamic_slice(table, start, (1, 1, length), allow_negative_indices=False)[0, 0]

        # XLA's CPU back end would spread any other kernel that reads a large array over threads, at 2 µs a
        # pass. It leaves alone one that overwrites part of an array, which is what the last row is for.
        def subtract(changes: Array) -> Array:
            return jax.lax.dynamic_update_slice(changes, -_sums(row, table.shape[1], operands(array)), (0, 0))

        def divide(changes: Array) -> Array:
            return jax.lax.dynamic_update_slice(changes, _take(array, row(1)) / _take(array, row(2)), (0, 0))

        targets = row(0, rows + 1)
        if quotients is None:
            changes = subtract(changes)
        else:  # a `cond` that returned the array would copy it
            changes = jax.lax.cond(targets[0] >= quotients, divide, subtract, changes)
        return array.at[targets].add(changes, **_WITHOUT_GAPS), changes

    start = array, jnp.zeros((rows + 1, array.shape[1]), array.dtype)
    return jax.lax.fori_loop(0, len(passes), run_pass, start)[0]


class Layout:
    """Where the entries of P and A lie below the diagonal. A cone is a full block on its columns."""

    def __init__(self, P: Operator | None, A: Operator, stacks: Sequence[ConeStack] = ()) -> None:
        (m, n), nothing = A._sizes, (np.zeros(0, np.int64),) * 2
        (P_rows, P_columns), (A_rows, A_columns) = (M._pattern() if M else nothing for M in (P, A))  # type: ignore
        rows, columns, self.size = np.r_[P_rows, A_rows + n], np.r_[P_columns, A_columns], m + n
        plain = (rows > columns) & (rows < (stacks[0].start if stacks else self.size))
        keys, slots = np.unique((rows * n + columns)[plain], return_inverse=True)
        self.slots, pieces, used = np.full(len(rows), -1, np.int32), [keys], len(keys)
        self.slots[plain], self.cones, early = slots, [], [nothing]
        for kind, count, length, start in stacks:
            inside = (rows >= start) & (rows < start + count * length)
            cone, row = np.divmod(rows[inside] - start, length)
            pairs, pair = np.unique(cone * n + columns[inside], return_inverse=True)
            self.slots[inside], used = used + pair * length + row, used + len(pairs) * length
            self.cones.append(pairs // n)
            pieces.append((pairs + (start + pairs // n * (length - 1)) * n)[:, None] + np.arange(length) * n)
            if kind.startswith("part"):  # a derivative's groups, which are only rotated
                continue
            # A scaled cone's columns are huge, and one with a small pivot would swamp all the cone's rows.
            # So the rows go first, unless they are few and long, which would fill the factor.
            is_narrow = np.bincount(pairs // n, minlength=count) <= _NARROW * length
            heads = np.repeat(start + length * np.flatnonzero(is_narrow), length)
            early.append((heads + np.arange(len(heads)) % length, heads))
        self.pattern = Pattern(*np.divmod(np.concatenate([piece.ravel() for piece in pieces]), max(n, 1)))
        self.early = Pattern(*map(np.concatenate, zip(*early, strict=True)))


class SparseFactor(eqx.Module):
    quotients: Float[Array, "entries lanes"]
    tail: DenseTail | TiledTail | None
    elimination: Elimination = eqx.field(static=True)

    def __call__(self, rhs: Lanes) -> Lanes:
        lists, size = self.elimination.lists, len(rhs)
        z, passes = jnp.pad(rhs, ((0, size + 1), (0, 0))), lists.solve
        if self.tail is not None:
            z, passes = _run(passes[: lists.forward], z, self._operands), passes[lists.forward :]
            x = self.tail(_take(z, np.minimum(lists.tail, 2 * size)))
            z = z.at[size + np.minimum(lists.tail, 2 * size)].set(x, **_WITHOUT_GAPS)
        return _run(passes, z, self._operands)[size:-1]

    def _operands(self, z: Array) -> tuple[Array, Array]:
        return z, self.quotients


class SparseKKT(KKTSolver):
    n: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    values: Float[Array, "entries lanes"]
    listed: Float[
        Array, "terms rows lanes"
    ]  # the same, in the order of a product's list, and zero in its gaps
    elimination: Elimination = eqx.field(static=True)
    cones: tuple[Pattern, ...] = eqx.field(static=True)  # the cone of each block's columns, as `rows`

    @classmethod
    def of(cls, layout: Layout, elimination: Elimination, n: int, given: Lanes) -> "SparseKKT":
        """`given` holds the values of P, then those of A."""
        count = len(layout.pattern)
        values = jnp.zeros((count + 1, given.shape[1]), given.dtype)
        values = values.at[np.where(layout.slots < 0, count, layout.slots)].add(given, **_UNCHECKED)[:-1]
        return cls(
            n, layout.size, values, values, elimination, tuple(Pattern(c, c) for c in layout.cones)
        )._with(values)

    def _with(self, values: Array) -> "SparseKKT":
        listed = values
        if len(values):
            table = self.elimination.products
            listed = jnp.where((table[1::2] < self.size)[..., None], _take(values, table[2::2]), 0)
        return SparseKKT(self.n, self.size, values, listed, self.elimination, self.cones)

    def product(self, z: Lanes) -> Lanes:
        return self._sum_terms(z, lambda term: term)

    def magnitudes(self, z: Lanes) -> Lanes:
        # Of |z|, or XLA would share the gathers with a product, and give each a kernel of its own.
        return self._sum_terms(jnp.abs(z), jnp.abs)

    def _sum_terms(self, z: Lanes, each: Callable[[Array], Array]) -> Lanes:
        if not len(self.values):
            return jnp.zeros_like(z)
        table = self.elimination.products
        terms = (
            each(_take(z, source % self.size) * entry)
            for source, entry in zip(table[1::2], self.listed, strict=True)
        )
        return jnp.zeros_like(z).at[table[0]].add(functools.reduce(operator.add, terms), **_WITHOUT_GAPS)

    def scaled(self, scale: Lanes) -> "SparseKKT":
        rows, columns = self.elimination.pattern.rows, self.elimination.pattern.columns
        return (
            self._with(stored(self.values * _take(scale, rows) * _take(scale, columns)))
            if len(rows)
            else self
        )

    def without_quadratic(self) -> "SparseKKT":
        of_A = self.elimination.pattern.rows >= self.n
        return self if of_A.all() else self._with(jnp.where(of_A[:, None], self.values, 0))

    def transformed(self, stacks: Sequence[ConeStack], maps: Sequence[RowMap]) -> "SparseKKT":
        rest, blocks = self.values, []
        for stack, function, cones in reversed(list(zip(stacks, maps, self.cones, strict=True))):
            rest, block = jnp.split(rest, [len(rest) - len(cones) * stack.length])
            if len(cones):
                blocks.append(
                    function(cones.rows, block.reshape(len(cones), stack.length, 1, -1)).reshape(block.shape)
                )
        return self._with(jnp.concatenate([rest, *blocks[::-1]]))

    def eliminate(self, weights: Lanes) -> tuple[Array, Lanes, Lanes]:
        """The array v with the head eliminated, the tail's entries below its diagonal, and that diagonal."""
        lists = self.elimination.lists
        zero = lists.tail_entries.stop
        rest = jnp.arange(self.size, zero + 2 + lists.stored * len(lists.pivots), dtype=jnp.int32) == zero + 1
        rest = jnp.broadcast_to(-rest.astype(weights.dtype)[:, None], (len(rest), weights.shape[1]))
        v = jnp.concatenate([weights, rest]).at[lists.slots].add(self.values, **_UNCHECKED)
        if lists.stored:
            v = _run(lists.updates, v, lambda v: (v, v), quotients=zero + 2)
        else:
            v = _run(lists.updates, v, lambda v: (v, v, v))
        diagonal = jnp.where((lists.tail < self.size)[:, None], _take(v, np.minimum(lists.tail, zero)), 1)
        return v, v[lists.tail_entries], diagonal

    def factor(self, weights: Lanes) -> SparseFactor:
        lists, tiling = self.elimination.lists, self.elimination.tiling
        (v, below, diagonal), tail = self.eliminate(weights), None
        if len(lists.tail):
            tail = TiledTail(below, diagonal, tiling) if tiling else DenseTail(below, diagonal)
        quotients = v if lists.stored else _take(v, lists.numerators) / _take(v, lists.pivots)
        return SparseFactor(quotients, tail, self.elimination)

    def is_definite(self, diagonal: Lanes) -> Bool[Array, " lanes"]:
        v, below, on_tail = self.eliminate(diagonal)
        on_head = jnp.all(v[: self.size] > 0, axis=0)
        return on_head & is_definite(below, on_tail, self.elimination.tiling) if len(on_tail) else on_head
