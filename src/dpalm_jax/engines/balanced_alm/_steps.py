"""The adaptive solver's dual-primal steps.

The iterate is p = x + Aᵀ(2λ̄ − λ)/β, the input of the paper's prox. In it, and in coordinates where
every prox step is 1/β, a step on the standard form reads

    y = prox(p),    v = 2y − p

    [ P + β    Aᵀ  ] [ x ]   [ β vₓ − q ]
    [   A     −1/β ] [ ν ] = [ vₛ + b   ],    u = (x, vₛ + ν/β)

    p ← p + α (u − y)

So u minimises ½xᵀPx + qᵀx + ½β‖u − v‖² subject to Ax − b = s, and `_linear/_step.py` solves that system.

The linear step is taken as a correction to the last checked point, whose residual is exact. Its errors
therefore shrink with the residual, whether they come from float32, from δ or from conjugate gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._loop import select
from ..._linear._step import Responses, Scalar
from ..._linear.closed_form._condensed import Condensed
from ..._model._form import Vector
from ..._model._residuals import Point
from .._base import Task, prox_steps
from .._factor import Factor
from ._progress import (
    AIM,
    StepState,
    measure,
    moving_pair,
    moving_point,
    moving_prox,
    normalised_residual,
    primal_dual,
    record_check,
    working_form,
)
from ._restart import Epoch, Landing, relax, review


class _Run(NamedTuple):
    epoch: Epoch
    beta: Scalar
    landing: Point  # the moving coordinates of the last step's plain form (α = 1)
    last_input: tuple[Scalar, Vector] | None  # β and the shift in that step, for the waiting coordinates


def check_every(factor: Factor) -> tuple[int, int]:
    """The steps between two reviews of β, and the reviews between two checks."""
    # With a quadratic, or a closed form by columns, steps are far cheaper than a check or a new β.
    method = "columns" if factor.step.probed else factor.step.method
    return {"spectral": (20, 1), "sparse": (20, 1), "columns": (15, 4)}.get(method, (5, 3))


def _smooth_gradient(task: Task, y: Vector) -> Vector:
    """The gradient at y of the parts that are free or quadratic."""
    return task.form.piecewise_field("slope") + task.form.piecewise_field("curvature") * y


def take_steps(task: Task, progress: StepState) -> StepState:
    """The steps up to the next check, and the check."""
    result, (length, reviews), metric = progress.result, check_every(task.factor), task.step_solver
    # The start, zero, is no point of the functions' graphs. Later ones miss them only by rounding.
    misfit = result.point.gradient - _smooth_gradient(task, result.point.y)
    misfit = jnp.where(metric.placed(jnp.ones_like(progress.epoch.p)) > 0, 0, misfit) * task.factor.sqrt_step
    linear = metric.step_from(normalised_residual(task, progress.residual), misfit)

    def until_review(index: int, run: _Run) -> _Run:
        taken = result.steps + index * length
        following = _steps_then_review(task, progress, linear, run, taken)
        return select(taken < task.max_steps, following, run) if reviews > 1 else following

    last_input = linear.waiting and (result.beta, jnp.zeros_like(progress.epoch.p))
    start = _Run(progress.epoch, result.beta, Point(*map(metric.moving, result.point)), last_input)
    run = jax.lax.fori_loop(0, reviews, until_review, start) if reviews > 1 else until_review(0, start)
    point = _whole_point(task, result.point, linear, run)
    drift = None if progress.drift is None else primal_dual(task, point) - primal_dual(task, result.point)
    progress = progress._replace(result=result._replace(beta=run.beta), epoch=run.epoch, drift=drift)
    residual, quality = measure(task, working_form(task, progress.has_ray), point)
    steps = result.steps + jnp.minimum(length * reviews, task.max_steps - result.steps)
    return record_check(task, progress, point, residual, quality, steps)


def _whole_point(task: Task, base: Point, linear: Responses, run: _Run) -> Point:
    """The landing, with the waiting coordinates: free or quadratic parts, and equalities' multipliers."""
    if linear.waiting is None or run.last_input is None:
        return run.landing
    is_equality = task.form.spread(lambda part: part.is_slack and part.function is None)
    move = task.factor.sqrt_step * linear.waiting(*run.last_input)
    # From the move itself, which the sum with y rounds away under a stiff quadratic.
    gradient = _smooth_gradient(task, base.y) + task.form.piecewise_field("curvature") * move
    multiplier = base.gradient + move / prox_steps(task, run.last_input[0])
    waiting = jnp.where(is_equality, 0, base.y + move), jnp.where(is_equality, multiplier, gradient)
    return Point(*map(task.step_solver.choose, run.landing, waiting))


def _steps_then_review(
    task: Task, checked: StepState, linear: Responses, run: _Run, taken: Int[Array, ""]
) -> _Run:
    epoch, beta, metric, (length, _) = run.epoch, run.beta, task.step_solver, check_every(task.factor)
    base_y, base_gradient = moving_pair(task, checked.result.point)
    base_input = base_y - base_gradient / beta
    prox, respond = moving_prox(task, beta), linear.moving(beta)
    # Reflecting a free variable or an equality's multiplier would only make it oscillate.
    reflects = metric.moving(task.form.spread(lambda part: part.function is not None))
    before_last = task.max_steps - taken - 1

    def shift_and_change(p: Vector) -> tuple[Vector, Vector]:
        y = prox(p)
        shift = 2 * y - p - base_input
        return shift, base_y + respond(shift) - y

    def step(index: int, p: Vector) -> Vector:
        moved = relax(epoch, p, shift_and_change(p)[1], reflects, epoch.age + index)
        return jnp.where(index < before_last, moved, p)

    p = jax.lax.fori_loop(0, length - 1, step, epoch.p) if epoch.p.size else epoch.p
    shift, change = shift_and_change(p)
    point, sqrt_step = moving_point(task, beta, p + change), metric.moving(task.factor.sqrt_step)
    p = relax(epoch, p, change, reflects, epoch.age + length - 1)
    error, imbalance = checked.result.quality.error, checked.result.quality.imbalance
    primal_is_done = (error * jnp.minimum(imbalance, 1) <= AIM) & (checked.result.quality.miss <= 1)
    landing = Landing(
        point.y / sqrt_step,
        point.gradient * sqrt_step,
        change,
        length,
        taken + length,
        imbalance,
        primal_is_done,
        checked.drift is not None and not isinstance(metric, Condensed),
    )
    reviewed = review(task, epoch._replace(p=p, age=epoch.age + length), beta, landing)
    return _Run(*reviewed, point, linear.waiting and (beta, shift))
