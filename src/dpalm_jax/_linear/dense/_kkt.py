"""The dense back end of the KKT system, by LAPACK."""

from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from ..._jax._staging import each
from ..._model._lifting import ConeStack
from .._kkt import KKTSolver, Lanes, RowMap, Solve
from ._gram import Matrix, row_products, safe_cholesky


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
        return self if self.P is None else DenseKKT(None, self.A, self.keeps)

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
