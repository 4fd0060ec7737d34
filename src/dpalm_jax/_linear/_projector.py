"""The linear step for a wide dense A whose rows are all equalities.

With ÂÂᵀ + I = LLᵀ, the rows of Q = L⁻¹Â are all but orthonormal. A step on x is then two products with Q,
which is half the memory traffic of going through Â and L. The multipliers wait for the next check.
"""

import functools

import jax.numpy as jnp
from jax.lax.linalg import triangular_solve
from jax.scipy.linalg import solve_triangular

from ..operators import Operator
from ..operators._matrices import Dense, for_loops
from ._dense import Matrix, row_products, safe_cholesky
from ._step import Map, Responses, Scalar, Spans, StepSolve, StepSolver, Vector


class Projector(StepSolver):
    A: Dense  # Q, which has the shape of Â
    L: Matrix

    def __init__(self, A: Operator) -> None:
        dense = A._to_dense(jnp.float32)
        L = safe_cholesky(row_products(dense) + jnp.eye(len(dense), dtype=dense.dtype))
        self.A = for_loops(triangular_solve(L, dense.T, left_side=False, lower=True, transpose_a=True).T)
        self.L = L

    @property
    def spans(self) -> Spans:
        return ((0, self.A._sizes[1]),)

    def _divide(self, v: Vector, transposed: bool = False) -> Vector:
        return solve_triangular(self.L, v.astype(jnp.float32), trans=int(transposed), lower=True)

    def _violation(self, x: Vector, divided: Vector) -> Vector:
        return self.A.apply(x.astype(jnp.float32)) - divided

    def factor(self, beta: Scalar) -> StepSolve:
        return functools.partial(self._solve, beta)

    def _solve(self, beta: Scalar, a: Vector, c: Vector) -> tuple[Vector, Vector]:
        mu = self._violation(a / beta, self._divide(c))
        return a / beta - self.A.transpose_apply(mu), beta * self._divide(mu, transposed=True)

    def step_from(self, residual: Vector) -> Responses:
        n = self.A._sizes[1]
        divided = self._divide(-residual[n:])

        def moving(beta: Scalar) -> Map:
            pull = residual[:n] / beta
            return lambda shift: shift - pull - self.A.transpose_apply(self._violation(shift - pull, divided))

        def waiting(beta: Scalar, shift: Vector) -> Vector:
            mu = self._violation(shift - residual[:n] / beta, divided)
            return jnp.pad(self._divide(mu, transposed=True), (n, 0)).astype(shift.dtype)

        return Responses(moving, waiting)
