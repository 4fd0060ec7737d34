"""Conjugate gradients, and the linear step by them, for operators that are too large to factor."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from ...operators import Operator
from ...prox.numerics._arrays import Flag
from .._step import Map, Scalar, StepSolve, StepSolver, Vector, through_columns, through_rows
from ._probing import ProbedGram

# The unknown is the correction to the last checked iterate, so starting from zero is a warm start, and
# a relative tolerance makes the error fall with the outer residual, which keeps the method convergent.
_STEP_TOLERANCE = 1e-4
_MAX_ITERATIONS = 1000


class CgState(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    square: Scalar  # ⟨residual, preconditioned residual⟩ of the last iteration
    curvature: Scalar  # along `direction`
    iterations: Int[Array, ""]
    going: Flag


def conjugate_gradients(
    product: Map,
    precondition: Map,
    b: Vector,
    is_large: Callable[[Vector], Flag],
    limit: int = _MAX_ITERATIONS,
    is_inverse: Flag | None = None,
) -> CgState:
    """From zero, while the residual `is_large`, and until a direction has no curvature. A NaN passes.

    If the preconditioner `is_inverse`, no product is taken.
    """

    def step(state: CgState, descent: Vector) -> CgState:
        square = jnp.sum(state.residual * descent)
        direction = descent + square / state.square * state.direction
        image = product(direction)
        curvature = jnp.sum(direction * image)
        length = jnp.where(curvature <= 0, 0, square / curvature)
        residual, iterations = state.residual - length * image, state.iterations + 1
        going = is_large(residual) & (curvature > 0) & (iterations < limit)
        return CgState(
            state.x + length * direction, residual, direction, square, curvature, iterations, going
        )

    def finish(state: CgState, descent: Vector) -> CgState:
        return state._replace(x=descent, going=jnp.array(False))

    def iterate(state: CgState) -> CgState:
        descent = precondition(state.residual)  # in one place, so that it compiles once
        if is_inverse is None:
            return step(state, descent)
        return jax.lax.cond(is_inverse, finish, step, state, descent)

    zeros, one = jnp.zeros_like(b), jnp.ones((), b.dtype)
    start = CgState(zeros, b, zeros, one, one, jnp.zeros((), jnp.int32), jnp.array(True))
    return jax.lax.while_loop(lambda state: state.going, iterate, start)


def iterated_inverse(
    product: Map, precondition: Map, tolerance: float, is_inverse: Flag | None = None
) -> Map:
    """Of a positive definite map, to a relative residual. JAX can differentiate and transpose it."""

    def solve(product: Map, b: Vector) -> Vector:
        def is_large(residual: Vector) -> Flag:
            return jnp.sum(residual**2) > tolerance**2 * jnp.sum(b**2)

        return conjugate_gradients(product, precondition, b, is_large, is_inverse=is_inverse).x

    return lambda b: jax.lax.custom_linear_solve(product, b, solve, symmetric=True)


def fine_tolerance(dtype: DTypeLike) -> float:
    """For a solve inside a Krylov method, which must be all but linear."""
    return float(jnp.finfo(dtype).eps ** 0.75)


class ConjugateGradient(StepSolver):
    """Preconditioned by the diagonal."""

    A: Operator
    P: Operator | None
    gram_diagonal: Vector
    P_diagonal: Vector
    probed: ProbedGram | None  # for `Condensed`, which takes this solver's place where the functions allow
    tolerance: float = eqx.field(static=True)
    by_rows: bool = eqx.field(static=True)

    def __init__(
        self,
        A: Operator,
        P: Operator | None,
        P_diagonal: Vector,
        probed: ProbedGram | None = None,
        tolerance: float = _STEP_TOLERANCE,
    ) -> None:
        (rows, columns), dtype = A._sizes, P_diagonal.dtype
        self.A, self.P, self.P_diagonal, self.probed = A, P, P_diagonal, probed
        self.by_rows = P is None and rows <= columns
        squared = A._squared(dtype)
        if self.by_rows:
            self.gram_diagonal = 1 + squared.apply(jnp.ones(columns, dtype))
        else:
            self.gram_diagonal = 1 + squared.transpose_apply(jnp.ones(rows, dtype))
        self.tolerance = tolerance

    def precise(self) -> StepSolver:
        return ConjugateGradient(
            self.A, self.P, self.P_diagonal, self.probed, fine_tolerance(self.P_diagonal.dtype)
        )

    def factor(self, beta: Scalar) -> StepSolve:
        A, P = self.A, self.P
        diagonal = self.gram_diagonal if P is None else self.gram_diagonal + self.P_diagonal / beta

        def product(v: Vector) -> Vector:
            if self.by_rows:
                return v + A.apply(A.transpose_apply(v))
            return v + A.transpose_apply(A.apply(v)) + (0 if P is None else P.apply(v) / beta)

        inverse = iterated_inverse(product, lambda r: r / diagonal, self.tolerance)
        return functools.partial(through_rows if self.by_rows else through_columns, A, inverse, beta)
