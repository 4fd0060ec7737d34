"""The adaptive solver's dual-primal steps.

The iterate is p = x + Aᵀ(2λ̄ − λ)/β, the input of the paper's prox. In it, a step reads

    y = prox(p),    u = the linear step from 2y − p,    p ← p + α (u − y).

The linear step is taken as a correction to the last checked point, whose residual is exact. Its errors
therefore shrink with the residual, whether they come from float32, from δ or from conjugate gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._linear._metric import Scalar
from .._model._form import Vector
from .._model._residuals import Point, point_at
from ._base import Task
from ._factor import Factor
from ._jacobian import moving_prox
from ._loop import select
from ._progress import (
    Progress,
    arrive,
    measure,
    metric_of,
    moving_pair,
    normalised_residual,
    primal_dual,
    prox_steps,
    working_form,
)
from ._restart import Epoch, Landing, relax, review


class _Run(NamedTuple):
    epoch: Epoch
    beta: Scalar
    point: Point


def rhythm(factor: Factor) -> tuple[int, int]:
    """The steps between two reviews of β, and the reviews between two checks."""
    # With a quadratic, steps are far cheaper than a check or a new β.
    return (20, 1) if factor.plan.method == "spectral" else (5, 3)


def take_steps(task: Task, progress: Progress) -> Progress:
    """The steps up to the next check, and the check."""
    result, (length, reviews) = progress.result, rhythm(task.factor)

    def until_review(index: int, run: _Run) -> _Run:
        taken = result.steps + index * length
        following = _steps_then_review(task, progress, run, taken)
        return select(taken < task.max_steps, following, run) if reviews > 1 else following

    run = jax.lax.fori_loop(0, reviews, until_review, _Run(progress.epoch, result.beta, result.point))
    drift = primal_dual(task, run.point) - primal_dual(task, result.point)
    progress = progress._replace(result=result._replace(beta=run.beta), epoch=run.epoch, drift=drift)
    residual, quality = measure(task, working_form(task, progress.has_ray), run.point)
    steps = result.steps + jnp.minimum(length * reviews, task.max_steps - result.steps)
    return arrive(task, progress, run.point, residual, quality, steps)


def _steps_then_review(task: Task, checked: Progress, run: _Run, taken: Int[Array, ""]) -> _Run:
    (epoch, beta, _), base, (length, _) = run, checked.result.point, rhythm(task.factor)
    metric, root = metric_of(task), task.factor.root
    residual, (base_y, base_gradient) = normalised_residual(task, checked.residual), moving_pair(task, base)
    base_input = base_y - base_gradient / beta
    prox, respond = moving_prox(task, beta), metric.responder(beta, residual)
    # Reflecting a free variable or an equality's multiplier would only make it oscillate.
    reflects = metric.moving(task.form.spread(lambda part: part.function is not None))
    before_last = task.max_steps - taken - 1

    def step(index: int, p: Vector) -> Vector:
        y = prox(p)
        u = base_y + respond(2 * y - p - base_input)
        return jnp.where(index < before_last, relax(epoch, p, u - y, reflects, epoch.age + index), p)

    p = jax.lax.fori_loop(0, length - 1, step, epoch.p) if epoch.p.size else epoch.p

    # The last step moves every coordinate, and its plain form (α = 1) is the point to restart from.
    y, steps = prox(p), prox_steps(task, beta)
    response = metric.respond(beta, residual, metric.placed(2 * y - p - base_input))
    change = base_y + metric.moving(response) - y
    waiting = base.y + steps * base.gradient + root * response
    is_moving = metric.placed(jnp.ones_like(p)) > 0
    point = point_at(task.form, jnp.where(is_moving, root * metric.placed(p + change), waiting), steps)

    p = relax(epoch, p, change, reflects, epoch.age + length - 1)
    landing = Landing(
        *moving_pair(task, point), change, length, taken + length, checked.result.quality.imbalance
    )
    return _Run(*review(task, epoch._replace(p=p, age=epoch.age + length), beta, landing), point)
