"""Solving with the linearised optimality conditions G′ or their transpose, and knowing if it worked.

G′ maps dp to K(dx, dν) + (dg, −ds), where K = [[P, Aᵀ], [A, 0]] is symmetric and p = αy + γg. So its
transpose needs no solver of its own: G′ᵀw = r has the solution w = w₀ + (dx, dν), where w₀ = (γr, −αr) on (x,
s), and the change is the one that G′ maps to (αr, γr) − Kw₀.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._batching import Stage, by_device, in_groups, run_stages
from .._linear._step import Scalar
from .._model._corners import Corners
from .._model._form import Vector
from .._model._prepare import cast
from .._model._residuals import Point
from .._precision import precision
from .._staging import Batch, staged
from .._strategy import Strategy
from ..solvers._base import Task, strategy_of
from ..solvers._loop import repeat
from ..solvers.adaptive._jacobian import Linearised, is_polyhedral_qp
from ..solvers.adaptive._progress import normalised_residual, prox_steps
from ._direct import System, direct_solve
from ._iterative import Refinement, refined
from ._options import Implicit

_ITERATIONS, _ITERATIONS_BEFORE_FACTORING = 5000, 300


class Optimum(NamedTuple):
    """A solution, and how to differentiate it. None of it carries a gradient."""

    task: Task
    point: Point
    beta: Scalar
    usable: Bool[Array, ""]  # otherwise the derivative is zero
    options: Implicit
    throw: bool

    @property
    def steps(self) -> Vector:
        return prox_steps(self.task, self.beta)

    @property
    def corners(self) -> Corners:
        return Corners.at(self.task.form.parts, self.point)

    @property
    def aim(self) -> Scalar:
        dtype = self.task.form.dtype
        if self.options.rtol is not None:
            return jnp.asarray(self.options.rtol, dtype)
        return jnp.clip(self.task.tolerance.rtol, 10 * precision(dtype).finest, 1e-2)


class Answer(NamedTuple):
    x: Vector
    error: Scalar  # the relative residual
    settled: Bool[Array, ""]  # x is near enough to the solution, or else to the least-squares answer


def _reduced(optimum: Optimum, rhs: Vector, transposed: bool) -> tuple[Vector, Any]:
    """The right-hand side for G′ itself, and the map from the change that it gives to the answer."""
    form, (alpha, gamma) = optimum.task.form, optimum.corners.mixture(optimum.steps)
    if not transposed:
        return rhs, lambda change: alpha * change.y + gamma * change.gradient
    is_variable = jnp.arange(len(rhs)) < form.n
    known = jnp.where(is_variable, gamma, -alpha) * rhs
    reduced = jnp.where(is_variable, alpha, gamma) * rhs - form.couple(known)
    return reduced, lambda change: known + jnp.where(is_variable, *change)


def _factored(strategy: Strategy, transposed: bool, batch: Batch) -> Answer:
    dtype = batch.example[1].dtype

    def widened(arguments: tuple[Optimum, Vector]) -> tuple[System, Any]:
        optimum, rhs = cast(arguments, strategy.newton_dtype)
        rhs, answer = _reduced(optimum, rhs, transposed)
        # A factor gives further digits almost for free.
        aim = arguments[0].aim * (1 if optimum.options.rtol else 1e-2 if rhs.dtype == jnp.float64 else 1)
        return System(optimum.task.form, optimum.point, optimum.steps, rhs, aim.astype(rhs.dtype)), answer

    systems = batch.viewed(lambda arguments: widened(arguments)[0])
    change, excess = direct_solve(systems, strategy, dtype)
    x, aim = batch.map(
        lambda arguments, change: (widened(arguments)[1](change), widened(arguments)[0].aim), change
    )
    slack = 1 if batch.example[0].options.rtol else 100
    return Answer(x.astype(dtype), (jnp.maximum(excess, 1) * aim).astype(dtype), excess <= slack)


def _iterated(strategy: Strategy, transposed: bool, batch: Batch) -> Answer:
    """By MINRES where that applies. The items that it leaves get a factor, or else least squares."""
    task, options = batch.example[0].task, batch.example[0].options
    direct = strategy._back_end is not None and options.max_steps is None
    limit = _ITERATIONS_BEFORE_FACTORING if direct else options.max_steps or _ITERATIONS
    symmetric = task.form.P is None or is_polyhedral_qp(task)

    def normalised(arguments: tuple[Optimum, Vector]) -> Vector:
        return normalised_residual(arguments[0].task, _reduced(*arguments, transposed)[0])

    def refine(symmetric: bool, arguments: tuple[Optimum, Vector], state: tuple[Vector, Refinement]) -> Any:
        optimum, (rhs, refinement) = arguments[0], state
        return rhs, refined(
            Linearised(optimum.task, optimum.beta, optimum.point),
            rhs,
            refinement,
            optimum.aim,
            limit,
            symmetric,
        )

    def answer(arguments: tuple[Optimum, Vector], state: Refinement) -> Answer:
        optimum, sqrt_step = arguments[0], arguments[0].task.factor.sqrt_step
        dy, dg = Linearised(optimum.task, optimum.beta, optimum.point).change(state.dp)
        x = _reduced(*arguments, transposed)[1](Point(dy * sqrt_step, dg / sqrt_step))
        if direct:
            return Answer(x, state.error, state.strict_error <= optimum.aim)
        # An ill-conditioned system may stall short of the aim. Half its digits still give a usable
        # derivative.
        acceptable = options.rtol or jnp.sqrt(optimum.aim / 10) / 3
        return Answer(
            x, state.error, (state.stationary | (state.error <= acceptable)) & jnp.isfinite(state.error)
        )

    def least_squares(arguments: tuple[Optimum, Vector]) -> Answer:
        start = (rhs := normalised(arguments)), Refinement.start(rhs)
        return answer(
            arguments, repeat(lambda s: s[1].refining, functools.partial(refine, False, arguments), start)[1]
        )

    def fall_back(group: Batch, _: Any) -> tuple[Answer, Array]:
        return _factored(strategy, transposed, group) if direct else group.map(least_squares), jnp.zeros(
            group.size, bool
        )

    start = batch.map(lambda arguments: ((rhs := normalised(arguments)), Refinement.start(rhs)))
    iterate = Stage(
        lambda s: s[1].refining,
        lambda group, s: group.map(functools.partial(refine, symmetric), s),
        strategy.step_group,
    )
    answers = batch.map(answer, run_stages([iterate], batch, start, once=True)[1])
    if not (direct or symmetric):
        return answers
    stage = Stage(
        lambda state: state[1], fall_back, strategy.newton_group if direct else strategy.step_group, rare=True
    )
    return run_stages([stage], batch, (answers, ~answers.settled), once=True)[0]


def tangent_solve(optimum: Optimum, rhs: Vector, transposed: bool) -> Answer:
    """Solve G′dp = rhs, or the transpose."""

    def solve(batch: Batch) -> Answer:
        strategy = strategy_of(batch.part(lambda arguments: arguments[0].task), for_derivative=True)
        if strategy._takes_steps or batch.example[0].options.max_steps:
            return _iterated(strategy, transposed, batch)
        return in_groups(
            lambda group, _: _factored(strategy, transposed, group), batch, None, strategy.newton_group
        )

    # Scaled to size 1, so that a tiny cotangent does not underflow when it is squared.
    scale = jnp.abs(rhs).max()
    scale = jnp.where(scale > 0, scale, 1)
    like = jax.eval_shape(
        lambda: Answer(jnp.zeros(rhs.shape, rhs.dtype), jnp.zeros((), rhs.dtype), jnp.array(False))
    )
    answer = staged(by_device(solve), (optimum, rhs / scale), like)
    return answer._replace(x=answer.x * scale)
