"""The linear step by conjugate gradients, for operators that are too large to factor."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from ...operators import Operator
from .._step import Scalar, StepSolve, StepSolver, Vector, through_columns, through_rows

# The unknown is the correction to the last checked iterate, so starting from zero is a warm start, and
# a relative tolerance makes the error fall with the outer residual, which keeps the method convergent.
_STEP_TOLERANCE = 1e-4
_MAX_ITERATIONS = 1000


class ConjugateGradient(StepSolver):
    """Preconditioned by the diagonal."""

    A: Operator
    P: Operator | None
    gram_diagonal: Vector
    P_diagonal: Vector
    tolerance: float = eqx.field(static=True)
    by_rows: bool = eqx.field(static=True)

    def __init__(
        self, A: Operator, P: Operator | None, P_diagonal: Vector, tolerance: float = _STEP_TOLERANCE
    ) -> None:
        (rows, columns), dtype = A._sizes, P_diagonal.dtype
        self.A, self.P, self.P_diagonal = A, P, P_diagonal
        self.by_rows = P is None and rows <= columns
        squared = A._squared(dtype)
        if self.by_rows:
            self.gram_diagonal = 1 + squared.apply(jnp.ones(columns, dtype))
        else:
            self.gram_diagonal = 1 + squared.transpose_apply(jnp.ones(rows, dtype))
        self.tolerance = tolerance

    def precise(self) -> StepSolver:
        return ConjugateGradient(
            self.A, self.P, self.P_diagonal, float(jnp.finfo(self.P_diagonal.dtype).eps ** 0.75)
        )

    def factor(self, beta: Scalar) -> StepSolve:
        A, P = self.A, self.P
        diagonal = self.gram_diagonal if P is None else self.gram_diagonal + self.P_diagonal / beta

        def product(v: Vector) -> Vector:
            if self.by_rows:
                return v + A.apply(A.transpose_apply(v))
            return v + A.transpose_apply(A.apply(v)) + (0 if P is None else P.apply(v) / beta)

        def inverse(v: Vector) -> Vector:
            return cg(product, v, tol=self.tolerance, maxiter=_MAX_ITERATIONS, M=lambda r: r / diagonal)[0]

        return functools.partial(through_rows if self.by_rows else through_columns, A, inverse, beta)
