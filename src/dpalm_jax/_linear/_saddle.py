"""Dense Newton systems, whose diagonals span many orders of magnitude."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve, solve_triangular

from ._dense import Matrix, safe_cholesky
from ._metric import Vector

Solve = Callable[[Vector, Vector], tuple[Vector, Vector]]

# Pivoting on the whole system is the most accurate, but costs several times the block elimination.
_PIVOTED_SIZE = 2500
_REFINEMENTS = 4


def factor_saddle(P: Matrix | None, A: Matrix, top: Vector, bottom: Vector) -> Solve:
    """A solver for [[P + diag(top), Aᵀ], [A, −diag(bottom)]], with both diagonals positive."""
    m, n = A.shape
    if m + n <= _PIVOTED_SIZE:
        H = jnp.diag(top) if P is None else P + jnp.diag(top)
        factor = lu_factor(jnp.block([[H, A.T], [A, -jnp.diag(bottom)]]))

        def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
            both = lu_solve(factor, jnp.concatenate([a, c]))
            return both[:n], both[n:]

        return solve

    eliminate = (_eliminate_columns if m <= n else _eliminate_rows)(P, A, top, bottom)

    def refined(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        def refine(_: int, guess: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            x, nu = guess
            dx, dnu = eliminate(a - top * x - (0 if P is None else x @ P) - nu @ A, c - A @ x + bottom * nu)
            return x + dx, nu + dnu

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, (jnp.zeros_like(a), jnp.zeros_like(c)))

    return refined


def _eliminate_columns(P: Matrix | None, A: Matrix, top: Vector, bottom: Vector) -> Solve:
    if P is None:
        half = A.T / jnp.sqrt(top)[:, None]
        L = None
    else:
        L = safe_cholesky(P + jnp.diag(top))
        half = solve_triangular(L, A.T, lower=True)
    schur = safe_cholesky(half.T @ half + jnp.diag(bottom))

    def invert_top(v: Vector) -> Vector:
        return v / top if L is None else cho_solve((L, True), v)

    def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        nu = cho_solve((schur, True), A @ invert_top(a) - c)
        return invert_top(a - nu @ A), nu

    return solve


def _eliminate_rows(P: Matrix | None, A: Matrix, top: Vector, bottom: Vector) -> Solve:
    half = A / jnp.sqrt(bottom)[:, None]
    schur = safe_cholesky(half.T @ half + jnp.diag(top) + (0 if P is None else P))

    def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        x = cho_solve((schur, True), a + (c / bottom) @ A)
        return x, (A @ x - c) / bottom

    return solve
