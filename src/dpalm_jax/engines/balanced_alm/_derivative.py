"""The derivative's linear system by iteration, with the linear step as the preconditioner."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax._loop import select
from ..._jax._reduce import statistics
from ..._linear._step import Scalar
from ..._linear.closed_form._condensed import Condensed
from ..._model._form import Vector
from ..._model._residuals import Point
from .._base import Task
from ._jacobian import FixedPointJacobian, is_polyhedral_qp

_ROUNDS = 5


class KrylovRefinement(NamedTuple):
    dp: Vector  # normalised, like `residual`
    residual: Vector
    error: Scalar  # relative
    strict_error: Scalar  # at least that: what further rounds try to lower
    stationary: Bool[Array, ""]  # there is no solution, and this is the least-squares answer
    rounds: Int[Array, ""]
    iterations: Int[Array, ""]
    refining: Bool[Array, ""]

    @classmethod
    def start(cls, rhs: Vector) -> "KrylovRefinement":
        zero, wanted = jnp.zeros((), jnp.int32), jnp.any(rhs != 0)
        error = wanted.astype(rhs.dtype)
        return cls(jnp.zeros_like(rhs), rhs, error, error, jnp.array(False), zero, zero, wanted)


def _weights(task: Task, point: Point, beta: Scalar) -> tuple[Vector, Vector]:
    """From normalised residuals, which δ distorts, to equilibrated ones and to stricter ones.

    In a QP that is nearly an LP, a slip off the active rows that is small beside 1/curvature is large beside
    x. So the strict weights stress the rows by ‖g / β‖ / ‖y‖, in equilibrated units.
    """
    factor, is_variable = task.factor, jnp.arange(len(point.y)) < task.form.n
    scale = factor.scale * factor.objective_scale
    stretch = factor.sqrt_step / scale * jnp.sqrt(beta)
    weights = jnp.where(is_variable, 1 / stretch, stretch)
    if not is_polyhedral_qp(task):
        return weights, weights
    primal, dual = statistics([(point.y / scale) ** 2, (point.gradient * scale / beta) ** 2])
    stress = jnp.clip(
        jnp.sqrt(dual / jnp.where(primal > 0, primal, 1)), 1, jnp.finfo(scale.dtype).eps ** -0.45
    )
    return weights, jnp.where(is_variable, weights, stress * weights)


def _errors(system: FixedPointJacobian, residual: Vector, rhs: Vector) -> tuple[Scalar, Scalar]:
    """The relative residual, and a strict one that is at least as large."""
    if isinstance(system.step_solver, Condensed):
        # Differences amplify the residual's roughest part, which hardly moves x. The linear step undoes it.
        left, size = statistics([system.precondition(v) ** 2 for v in (residual, rhs)])
        return jnp.sqrt(left / size), jnp.sqrt(left / size)
    weights = _weights(system.task, system.point, system.beta)
    left, size, strict_left, strict_size = statistics(
        [(w * v) ** 2 for w in weights for v in (residual, rhs)]
    )
    error = jnp.sqrt(left / size)
    return error, jnp.maximum(error, jnp.sqrt(strict_left / strict_size))


def refined(
    system: FixedPointJacobian, rhs: Vector, state: KrylovRefinement, aim: Scalar, limit: int, symmetric: bool
) -> KrylovRefinement:
    """One round of iterative refinement."""
    # A digit to spare saves a round where the iteration and `_errors` use different norms.
    spare = 1 if isinstance(system.step_solver, Condensed) else 10
    rtol = jnp.clip(aim / spare / state.strict_error, 3 * jnp.finfo(rhs.dtype).eps, 0.03)
    change, stationary, iterations = system.solve(state.residual, rtol, limit - state.iterations, symmetric)
    dp = state.dp + change
    residual = rhs - system.apply(dp)
    error, strict = _errors(system, residual, rhs)
    rounds, iterations = state.rounds + 1, state.iterations + iterations
    hopeful = (strict < state.strict_error / 2) & (rounds < _ROUNDS) & (iterations < limit)
    # A least-squares answer can raise this norm of the residual, so the first round always counts.
    kept = select(
        (strict < state.strict_error) | (state.rounds == 0),
        (dp, residual, error, strict, stationary),
        state[:5],
    )
    return KrylovRefinement(*kept, rounds, iterations, hopeful & (strict > aim))
