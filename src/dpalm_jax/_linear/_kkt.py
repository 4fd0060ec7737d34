"""The one system behind every Newton step and every derivative, and its dense and closed-form back ends.

    [ P + D₁    Aᵀ  ] [ x ]   [ a ]
    [    A     −D₂  ] [ ν ] = [ c ]

D₁ and D₂ are positive and diagonal: the *weights*, which include P's own diagonal. A block of D₂, as a cone
has, is brought to that form by transforming the cone's rows of A. The matrix is quasi-definite, so its
unknowns can be eliminated in any order. A vector holds one item in each column, a *lane*, so that XLA
vectorises over items.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from .._jax._staging import each
from .._model._lifting import ConeStack
from .dense._gram import Matrix, row_products, safe_cholesky

Lanes = Float[Array, "unknowns lanes"]
PerLane = Float[Array, " lanes"]
Solve = Callable[[Lanes], Lanes]
# Given which cone each leading entry belongs to, it maps (cones, length, columns, lanes) to the same shape.
RowMap = Callable[[np.ndarray | slice, Array], Array]


def with_stacks(vector: Lanes, stacks: Sequence[ConeStack], pieces: Sequence[Array | float]) -> Lanes:
    """`vector` with `pieces` on the rows of `stacks`, which are its last."""
    if not stacks:
        return vector
    full = [
        jnp.broadcast_to(p, (s.count, s.length, vector.shape[1])) for s, p in zip(stacks, pieces, strict=True)
    ]
    return jnp.concatenate(
        [vector[: stacks[0].start], *(piece.reshape(-1, vector.shape[1]) for piece in full)]
    )


def largest_in_cone(vector: Lanes, stacks: Sequence[ConeStack]) -> Lanes:
    """`vector` with the largest entry of each cone across that cone."""
    return with_stacks(vector, stacks, [stack.of(vector).max(axis=1, keepdims=True) for stack in stacks])


class KKTMatrix(eqx.Module):
    """The matrix without its diagonal. Its leaves are the entries, so `jax.tree.map` acts on each."""

    if TYPE_CHECKING:  # a type checker would take an abstract variable for a constructor's argument
        n: int = eqx.field(init=False)
        size: int = eqx.field(init=False)
    else:
        n: eqx.AbstractVar[int]
        size: eqx.AbstractVar[int]

    @property
    def is_variable(self) -> Bool[Array, "unknowns 1"]:
        return jnp.asarray(np.arange(self.size)[:, None] < self.n)

    @abc.abstractmethod
    def product(self, z: Lanes) -> Lanes: ...

    @abc.abstractmethod
    def scaled(self, scale: Lanes) -> Self:
        """With rows and columns multiplied by `scale`."""

    def magnitudes(self, z: Lanes) -> Lanes:
        """The sum of the sizes of the terms in `product(z)`."""
        return jax.tree.map(jnp.abs, self).product(jnp.abs(z))


class KKTSolver(KKTMatrix):
    """A matrix that can be factored for any weights."""

    @abc.abstractmethod
    def without_quadratic(self) -> Self: ...

    @abc.abstractmethod
    def factor(self, weights: Lanes) -> Solve:
        """A solver for the system with this diagonal, signs included. A breakdown gives NaN."""

    @property
    def gram_side(self) -> int:
        """Of the Gram matrix that a factor forms, if it does."""
        return 0

    @property
    def pivots(self) -> bool:
        """Whether a factor chooses its order by the entries, and so squares no row."""
        return False

    def transformed(self, stacks: Sequence[ConeStack], maps: Sequence[RowMap]) -> Self:
        """With the rows of each cone mapped."""
        assert not stacks
        return self

    def where(self, chosen: Bool[Array, " lanes"], other: "KKTSolver") -> Self:
        return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), self, other)

    def pivot_rounding(self, stacks: Sequence[ConeStack], added: Lanes) -> Lanes:
        """What rounding may take from a pivot that has gained the cones' scaled rows, and `added`."""
        if stacks:
            in_cones = with_stacks(jnp.zeros_like(added), stacks, [1.0] * len(stacks))
            added += jax.tree.map(jnp.square, self).product(in_cones)
        return 10 * jnp.finfo(added.dtype).eps * added


def by_item(factor: Callable[..., tuple], solve: Callable[..., Array], *arrays: Array | None) -> Solve:
    """A solver on lanes from two functions of one item. LAPACK wants the items first."""
    lanes = len(jax.tree.leaves(arrays)[0])
    factors = each(factor, lanes, *arrays)
    return lambda rhs: each(solve, lanes, factors, rhs.T).T


def pivoted(M: Matrix) -> tuple:
    """An LU of M. Rows with huge weights are scaled down, or pivoting would spread them over the others."""
    scale = jax.lax.rsqrt(1 + jnp.abs(jnp.diagonal(M)))
    return lu_factor(M * scale[None] * scale[:, None]), scale


def pivoted_solve(factors: tuple, rhs: Array) -> Array:
    lu, scale = factors
    return scale * lu_solve(lu, scale * rhs)


class DenseKKT(KKTSolver):
    """Pivots on the `whole` system, or reduces it to the `"columns"` or, without P, the `"rows"`."""

    P: Float[Array, "lanes n n"] | None
    A: Float[Array, "lanes m n"]
    keeps: str = eqx.field(static=True)

    @property
    def n(self) -> int:
        return self.A.shape[2]

    @property
    def size(self) -> int:
        return sum(self.A.shape[1:])

    @property
    def gram_side(self) -> int:
        return {"whole": 0, "rows": self.size - self.n, "columns": self.n}[self.keeps]

    @property
    def pivots(self) -> bool:
        return self.keeps == "whole"

    def where(self, chosen: Bool[Array, " lanes"], other: "KKTSolver") -> Self:
        return jax.tree.map(lambda a, b: jnp.where(chosen[:, None, None], a, b), self, other)

    def product(self, z: Lanes) -> Lanes:
        def one(P: Matrix | None, A: Matrix, x: Array, nu: Array) -> Array:
            return jnp.concatenate([nu @ A + (0 if P is None else P @ x), A @ x])

        return each(one, len(self.A), self.P, self.A, z[: self.n].T, z[self.n :].T).T

    def without_quadratic(self) -> "DenseKKT":
        return DenseKKT(None, self.A, self.keeps)

    def scaled(self, scale: Lanes) -> "DenseKKT":
        columns, rows = scale[: self.n].T, scale[self.n :].T
        P = None if self.P is None else self.P * columns[:, None] * columns[..., None]
        return DenseKKT(P, self.A * columns[:, None] * rows[..., None], self.keeps)

    def transformed(self, stacks: Sequence[ConeStack], maps: Sequence[RowMap]) -> "DenseKKT":
        pieces = [self.A[:, : stacks[0].start - self.n] if stacks else self.A]
        for (_, count, length, start), function in zip(stacks, maps, strict=True):
            rows = self.A[:, start - self.n :][:, : count * length]
            mapped = function(slice(None), jnp.moveaxis(rows, 0, -1).reshape(count, length, self.n, -1))
            pieces.append(jnp.moveaxis(mapped, -1, 0).reshape(rows.shape))
        return DenseKKT(self.P, jnp.concatenate(pieces, axis=1), self.keeps)

    def factor(self, weights: Lanes) -> Solve:
        n, keeps = self.n, self.keeps

        def factor(P: Matrix | None, A: Matrix, w: Array) -> tuple:
            if keeps == "rows":
                return A, w, safe_cholesky(row_products(A * jax.lax.rsqrt(w[:n])) - jnp.diag(w[n:]))
            H = jnp.diag(w[:n]) + (0 if P is None else P)
            if keeps == "columns":
                return A, w, safe_cholesky(H + row_products(A.T * jax.lax.rsqrt(-w[n:])))
            return pivoted(jnp.block([[H, A.T], [A, jnp.diag(w[n:])]]))

        def solve(factors: tuple, rhs: Array) -> Array:
            if keeps == "whole":
                return pivoted_solve(factors, rhs)
            (A, w, L), a, c = factors, rhs[:n], rhs[n:]
            if keeps == "rows":
                nu = cho_solve((L, True), A @ (a / w[:n]) - c)
                return jnp.concatenate([(a - nu @ A) / w[:n], nu])
            x = cho_solve((L, True), a - (c / w[n:]) @ A)
            return jnp.concatenate([x, (c - A @ x) / w[n:]])

        return by_item(factor, solve, self.P, self.A, weights.T)


class TransportKKT(KKTSolver):
    """For an A that sums a plan's rows and its columns. What it factors is no larger than the plan."""

    in_rows: Float[Array, "rows columns lanes"]  # each variable's entry in the sum of its row
    in_columns: Float[Array, "rows columns lanes"]

    @property
    def n(self) -> int:
        return self.in_rows[..., 0].size

    @property
    def size(self) -> int:
        return self.n + sum(self.in_rows.shape[:2])

    def _parts(self, z: Lanes) -> tuple[Array, Array, Array]:
        rows = self.n + len(self.in_rows)
        return z[: self.n].reshape(self.in_rows.shape), z[self.n : rows, None], z[None, rows:]

    def product(self, z: Lanes) -> Lanes:
        x, rows, columns = self._parts(z)
        pull = (self.in_rows * rows + self.in_columns * columns).reshape(self.n, -1)
        return jnp.concatenate([pull, (self.in_rows * x).sum(axis=1), (self.in_columns * x).sum(axis=0)])

    def without_quadratic(self) -> "TransportKKT":
        return self

    def scaled(self, scale: Lanes) -> "TransportKKT":
        x, rows, columns = self._parts(scale)
        return TransportKKT(self.in_rows * x * rows, self.in_columns * x * columns)

    def factor(self, weights: Lanes) -> Solve:
        n, (rows, columns, _), top = self.n, self.in_rows.shape, self._parts(weights)[0]
        diagonal = (jax.tree.map(jnp.square, self).product(1 / weights) - weights)[n:]
        links, long, short = self.in_rows * self.in_columns / top, slice(None, rows), slice(rows, None)
        if rows < columns:
            links, long, short = links.swapaxes(0, 1), short, long

        def factor(W: Matrix, d: Array) -> tuple:
            return W, d[long], safe_cholesky(jnp.diag(d[short]) - row_products(W.T * jax.lax.rsqrt(d[long])))

        def solve(factors: tuple, r: Array) -> Array:
            W, d, L = factors
            on_short = cho_solve((L, True), r[short] - (r[long] / d) @ W)
            return jnp.concatenate([(r[long] - W @ on_short) / d, on_short][:: -1 if rows < columns else 1])

        on_sums = by_item(factor, solve, jnp.moveaxis(links, -1, 0), diagonal.T)

        def whole(rhs: Lanes) -> Lanes:
            nu = jnp.concatenate([jnp.zeros_like(rhs[:n]), on_sums((self.product(rhs / weights) - rhs)[n:])])
            return jnp.where(self.is_variable, (rhs - self.product(nu)) / weights, nu)

        return whole
