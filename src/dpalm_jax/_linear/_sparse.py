"""The sparse back end: an LDLᵀ of a fixed pattern, as loops over the lists that `Elimination` made."""

import functools
import operator
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model._lifting import Stack
from .._patterns import Pattern
from .._staging import each
from ..operators import Operator
from ._elimination import Elimination, Indices
from ._kkt import KKTSolver, Lanes, RowMap, pivoted, pivoted_solve

_UNCHECKED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_NARROW = 8  # columns for each row of a cone


def _take(array: Array, indices: Array | Indices) -> Array:
    return array.at[indices].get(**_UNCHECKED)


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
    table = jnp.asarray(passes)

    def run_pass(index: Array, array: Array) -> Array:
        def row(k: int) -> Array:
            start = index, *(jnp.asarray(i, index.dtype) for i in (k, 0))
            return jax.lax.dynamic_slice(table, start, (1, 1, table.shape[2]), allow_negative_indices=False)[
                0, 0
            ]

        def subtract(array: Array) -> Array:
            return array.at[row(0)].add(-_sums(row, table.shape[1], operands(array)), **_UNCHECKED)

        def divide(array: Array) -> Array:
            return array.at[row(0)].set(_take(array, row(1)) / _take(array, row(2)), **_UNCHECKED)

        if quotients is None:
            return subtract(array)
        return jax.lax.cond(row(0)[0] >= quotients, divide, subtract, array)

    indices = jnp.arange(len(passes), dtype=jnp.int32)  # a scan, so that `Unrolled` can reverse it
    return jax.lax.scan(lambda array, index: (run_pass(index, array), None), array, indices)[0]


def _with_spare(z: Lanes) -> Lanes:
    return jnp.concatenate([z, jnp.zeros_like(z[:1])])


class Layout:
    """Where the entries of P and A lie below the diagonal. A cone is a full block on its columns."""

    def __init__(self, P: Operator | None, A: Operator, stacks: Sequence[Stack] = ()) -> None:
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
    pivots: Lanes
    L: Float[Array, "entries lanes"]
    tail: tuple | None  # its LU
    elimination: Elimination = eqx.field(static=True)

    def __call__(self, rhs: Lanes) -> Lanes:
        lists = self.elimination.lists
        z = _run(lists.forward, _with_spare(rhs), lambda z: (z, self.L))
        x = _with_spare(z[:-1] / self.pivots)
        if self.tail is not None:
            x = x.at[lists.tail].set(
                each(pivoted_solve, rhs.shape[1], self.tail, _take(z, lists.tail).T).T, **_UNCHECKED
            )
        return _run(lists.backward, x, lambda x: (x, self.L))[:-1]


class SparseKKT(KKTSolver):
    n: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    values: Float[Array, "entries lanes"]
    elimination: Elimination = eqx.field(static=True)
    cones: tuple[Pattern, ...] = eqx.field(static=True)  # the cone of each block's columns, as `rows`

    @classmethod
    def of(cls, layout: Layout, elimination: Elimination, n: int, given: Lanes) -> "SparseKKT":
        """`given` holds the values of P, then those of A."""
        count = len(layout.pattern)
        values = jnp.zeros((count + 1, given.shape[1]), given.dtype)
        values = values.at[np.where(layout.slots < 0, count, layout.slots)].add(given, **_UNCHECKED)[:-1]
        return cls(n, layout.size, values, elimination, tuple(Pattern(c, c) for c in layout.cones))

    def _with(self, values: Array) -> "SparseKKT":
        return SparseKKT(self.n, self.size, values, self.elimination, self.cones)

    def product(self, z: Lanes) -> Lanes:
        if not len(self.values):
            return jnp.zeros_like(z)
        table, z = self.elimination.products, _with_spare(z)
        sums = _sums(table.__getitem__, len(table), (z, self.values))
        return jnp.zeros_like(z).at[table[0]].add(sums, **_UNCHECKED)[:-1]

    def scaled(self, scale: Lanes, quadratic: bool = True) -> "SparseKKT":
        rows, columns = self.elimination.pattern.rows, self.elimination.pattern.columns
        row_scale = scale if quadratic else jnp.where(self.is_variable, 0, scale)
        return self._with(self.values * _take(row_scale, rows) * _take(scale, columns)) if len(rows) else self

    def transformed(self, stacks: Sequence[Stack], maps: Sequence[RowMap]) -> "SparseKKT":
        rest, blocks = self.values, []
        for stack, function, cones in reversed(list(zip(stacks, maps, self.cones, strict=True))):
            rest, block = jnp.split(rest, [len(rest) - len(cones) * stack.length])
            if len(cones):
                blocks.append(
                    function(cones.rows, block.reshape(len(cones), stack.length, 1, -1)).reshape(block.shape)
                )
        return self._with(jnp.concatenate([rest, *blocks[::-1]]))

    def _eliminate(self, weights: Lanes) -> tuple[Lanes, Array, Float[Array, "lanes tail tail"]]:
        """The pivots, an array that holds L, and the dense matrix that is left."""
        lists, lanes = self.elimination.lists, weights.shape[1]
        square, side = self.size + len(lists.pivots), len(lists.tail)
        zero = square + side**2
        rest = jnp.zeros((zero + 1 - self.size, lanes), weights.dtype)
        ones = jnp.ones((1 + lists.quotients * len(lists.pivots), lanes), weights.dtype)
        v = jnp.concatenate([weights, rest, ones]).at[lists.slots].add(self.values, **_UNCHECKED)
        if lists.quotients:
            L = v = _run(lists.updates, v, lambda v: (v, v), quotients=zero + 2)
        else:
            v = _run(lists.updates, v, lambda v: (v, v, v))
            L = v[self.size : square] / _take(v, lists.pivots)
        below = v[square:zero].T.reshape(lanes, side, side)
        tail = below + below.mT + _take(v, lists.tail).T[:, None] * jnp.eye(side, dtype=v.dtype)[None]
        return v[: self.size], L, tail

    def factor(self, weights: Lanes) -> "SparseFactor":
        pivots, L, tail = self._eliminate(weights)
        return SparseFactor(
            pivots, L, each(pivoted, len(tail), tail) if tail.size else None, self.elimination
        )

    def is_definite(self, diagonal: Lanes) -> Bool[Array, " lanes"]:
        pivots, _, tail = self._eliminate(diagonal)
        on_tail = jnp.isfinite(jnp.linalg.cholesky(tail).sum(axis=(1, 2))) if tail.size else True
        return jnp.all(pivots > 0, axis=0) & on_tail
