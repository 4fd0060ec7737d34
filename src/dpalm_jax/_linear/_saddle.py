"""Direct solves of Newton systems, whose diagonals span many orders of magnitude."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve, solve_triangular

from ..operators import Operator
from ..operators._matrices import Dense, Grid
from ._closed_form import is_lone_marginals
from ._dense import Matrix, row_products, safe_cholesky
from ._metric import Normalised, Vector

Solve = Callable[[Vector, Vector], tuple[Vector, Vector]]

# Pivoting on the whole system is the most accurate, but costs several times the block elimination.
_PIVOTED_SIZE = 2500
_REFINEMENTS = 4


def for_saddle(A: Grid, left: Vector, right: Vector) -> Operator:
    """A with scaled rows and columns, as `factor_saddle` takes it: dense, unless it is a `Marginals`."""
    scaled = Normalised(A, left, right)
    return scaled if is_lone_marginals(A) else Dense(scaled._to_dense(left.dtype))


def factor_saddle(P: Matrix | None, A: Operator, top: Vector, bottom: Vector) -> Solve:
    """A solver for [[P + diag(top), Aᵀ], [A, −diag(bottom)]], with both diagonals positive."""
    m, n = A._sizes
    if isinstance(A, Normalised) and P is None:
        eliminate = _eliminate_marginals(A, top, bottom)
    elif m + n <= _PIVOTED_SIZE:
        return _pivoted(P, A._to_dense(top.dtype), top, bottom)
    else:
        eliminate = (_eliminate_columns if m <= n else _eliminate_rows)(
            P, A._to_dense(top.dtype), top, bottom
        )

    def refined(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        def refine(_: int, guess: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            x, nu = guess
            dual = a - top * x - (0 if P is None else x @ P) - A.transpose_apply(nu)
            dx, dnu = eliminate(dual, c - A.apply(x) + bottom * nu)
            return x + dx, nu + dnu

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, (jnp.zeros_like(a), jnp.zeros_like(c)))

    return refined


def _pivoted(P: Matrix | None, A: Matrix, top: Vector, bottom: Vector) -> Solve:
    H = jnp.diag(top) if P is None else P + jnp.diag(top)
    factor = lu_factor(jnp.block([[H, A.T], [A, -jnp.diag(bottom)]]))

    def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        both = lu_solve(factor, jnp.concatenate([a, c]))
        return both[: len(a)], both[len(a) :]

    return solve


def _eliminate_marginals(A: Normalised, top: Vector, bottom: Vector) -> Solve:
    """Eliminating x and the sums along the longer side leaves a matrix no larger than the plan itself."""
    assert isinstance(A.A, Grid)
    rows, columns = A.A.operators[0].in_shape
    weights, own = (A.right**2 / top).reshape(rows, columns), bottom / A.left**2
    long, short = slice(None, rows), slice(rows, None)
    if rows < columns:
        weights, long, short = weights.T, short, long
    totals = weights.sum(axis=1) + own[long]
    # What is left is a graph's Laplacian. Its diagonal is summed from the rest, as subtracting would cancel.
    links = jnp.fill_diagonal(row_products(weights.T / jnp.sqrt(totals)[None]), 0, inplace=False)
    L = safe_cholesky(jnp.diag(links.sum(axis=1) + (own[long] / totals) @ weights + own[short]) - links)

    def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        r = (A.apply(a / top) - c) / A.left
        on_short = cho_solve((L, True), r[short] - (r[long] / totals) @ weights)
        on_long = (r[long] - weights @ on_short) / totals
        nu = jnp.concatenate([on_short, on_long] if rows < columns else [on_long, on_short]) / A.left
        return (a - A.transpose_apply(nu)) / top, nu

    return solve


def _eliminate_columns(P: Matrix | None, A: Matrix, top: Vector, bottom: Vector) -> Solve:
    if P is None:
        half = A.T / jnp.sqrt(top)[:, None]
        L = None
    else:
        L = safe_cholesky(P + jnp.diag(top))
        half = solve_triangular(L, A.T, lower=True)
    schur = safe_cholesky(row_products(half.T) + jnp.diag(bottom))

    def invert_top(v: Vector) -> Vector:
        return v / top if L is None else cho_solve((L, True), v)

    def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        nu = cho_solve((schur, True), A @ invert_top(a) - c)
        return invert_top(a - nu @ A), nu

    return solve


def _eliminate_rows(P: Matrix | None, A: Matrix, top: Vector, bottom: Vector) -> Solve:
    half = A / jnp.sqrt(bottom)[:, None]
    schur = safe_cholesky(row_products(half.T) + jnp.diag(top) + (0 if P is None else P))

    def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
        x = cho_solve((schur, True), a + (c / bottom) @ A)
        return x, (A @ x - c) / bottom

    return solve
