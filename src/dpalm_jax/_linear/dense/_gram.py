"""A dense factor of the smaller Gram matrix."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...operators import Operator
from ...operators._matrices import Dense, Grid, for_loops, split
from .._step import Normalised, Scalar, StepSolve, StepSolver, Vector, through_columns, through_rows

Matrix = Float[Array, "_ _"]

_BLOCKED_SIDE = 1024


def safe_cholesky(M: Matrix) -> Matrix:
    """The factor of a positive definite M, with just enough on its diagonal to survive rounding."""
    scale = jax.lax.stop_gradient(jax.lax.rsqrt(jnp.diagonal(M)))
    norm_bound = jax.lax.stop_gradient(scale * jnp.sum(jnp.abs(M) * scale[None], axis=1))
    margin = 2 * jnp.finfo(M.dtype).eps * norm_bound / scale**2
    return jax.lax.linalg.cholesky(M + jnp.diag(margin), symmetrize_input=False)


def lower_inverse(L: Matrix) -> Matrix:
    """L⁻¹. Products with it are several times faster than triangular solves, and batch as one product."""
    return jax.scipy.linalg.solve_triangular(L, jnp.eye(len(L), dtype=L.dtype), lower=True)


def row_products(M: Matrix) -> Matrix:
    """MMᵀ. XLA ignores the symmetry, so a large one is put together from the blocks on one side."""
    if len(M) < _BLOCKED_SIDE:
        return M @ M.T
    strips = jnp.array_split(M, 4)
    below = [[strip @ other.T for other in strips[: i + 1]] for i, strip in enumerate(strips)]
    return jnp.block([row + [later[i].T for later in below[i + 1 :]] for i, row in enumerate(below)])


def _gram(A: Operator, by_rows: bool, dtype: Any) -> Matrix:
    if isinstance(A, Dense):
        return row_products(A.matrix if by_rows else A.matrix.T)
    if by_rows and isinstance(A, Normalised) and isinstance(grid := A.A, Grid) and grid._is_dense:
        strips = (
            Normalised(
                Grid(tuple(row[j : j + 1] for row in grid.cells), grid.heights, right.shape), A.left, right
            )
            for j, right in enumerate(split(A.right, grid.widths))
        )
        return functools.reduce(
            jnp.add, (_gram(Dense(strip._to_dense(dtype)), True, dtype) for strip in strips)
        )
    first, second = (A.transpose_apply, A.apply) if by_rows else (A.apply, A.transpose_apply)
    size = A._sizes[0 if by_rows else 1]

    def column(index: Array) -> Vector:
        return second(first(jax.nn.one_hot(index, size, dtype=dtype)))

    return jax.lax.map(column, jnp.arange(size), batch_size=min(size, 16))


class DenseGram(StepSolver):
    """Holds the inverse Cholesky factor of ÂÂᵀ + I or ÂᵀÂ + I, whichever is smaller."""

    A: Operator
    inverse_factor: Dense
    by_rows: bool = eqx.field(static=True)

    def __init__(self, A: Operator, dtype: Any) -> None:
        rows, columns = A._sizes
        self.A, self.by_rows = A, rows <= columns
        gram = _gram(A, self.by_rows, dtype)
        self.inverse_factor = for_loops(lower_inverse(safe_cholesky(gram + jnp.eye(len(gram), dtype=dtype))))

    def factor(self, beta: Scalar) -> StepSolve:
        return functools.partial(self._solve, beta)

    def _solve(self, beta: Scalar, a: Vector, c: Vector) -> tuple[Vector, Vector]:
        factor, dtype = self.inverse_factor, self.inverse_factor.matrix.dtype
        through = through_rows if self.by_rows else through_columns

        def inverse(v: Vector) -> Vector:
            return factor.transpose_apply(factor.apply(v))

        x, nu = through(self.A, inverse, beta.astype(dtype), a.astype(dtype), c.astype(dtype))
        return x.astype(a.dtype), nu.astype(a.dtype)
