"""The adaptive solver's state, and the check that every stage of it ends with."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax._loop import select, without_gradient
from ..._jax._reduce import statistics
from ..._linear._step import Map, Scalar
from ..._model._form import Part, StandardForm, Vector, prox_of
from ..._model._residuals import Point, Quality, products, quality, residual
from ..._model._solution import Status
from .._base import RUNNING, Result, Task, verdict
from .._report import report
from ._restart import Epoch, begin_epoch

# A residual within the tolerance leaves x and its derivative some times further off. So the solver aims
# at this share of it, for as long as that costs at most half as many steps again.
AIM = 0.03
NEVER = 2**31 - 1
_OFFSET = 10  # times the distance that the rows move x


class StepState(NamedTuple):
    result: Result
    residual: Vector  # of `result.point`
    epoch: Epoch
    best: tuple[Point, Scalar] | None  # the point with the least error so far, for a solve that fails
    drift: Vector | None  # how (x, ν) moved between the last two checks
    deadline: Int[Array, ""]  # from this step on, the tolerance itself is enough
    pause: Int[Array, ""]  # the step at which to try the certificates and the Newton finish
    has_ray: Bool[Array, ""]  # the objective falls along `result.ray`; only feasibility is still open


def working_form(task: Task, has_ray: Bool[Array, ""]) -> StandardForm:
    """Once a ray is known, the linear cost goes, so that the iterates can settle on a feasible point."""
    return eqx.tree_at(lambda form: form.q, task.form, jnp.where(has_ray, 0, task.form.q))


def normalised_residual(task: Task, residual: Vector) -> Vector:
    sqrt_step, n = task.factor.sqrt_step, task.form.n
    return jnp.concatenate([residual[:n] * sqrt_step[:n], residual[n:] / sqrt_step[n:]])


def moving_parts(task: Task) -> tuple[Part, ...]:
    parts, spans = task.form.parts, task.step_solver.spans
    ends = itertools.accumulate(part.size for part in parts)
    return tuple(
        part
        for part, end in zip(parts, ends, strict=True)
        if any(start <= end - part.size and end <= stop for start, stop in spans)
    )


def moving_point(task: Task, beta: Scalar, p: Vector) -> Point:
    """The moving coordinates of the point that a normalised p stands for, in the problem's own units."""
    sqrt_step = task.step_solver.moving(task.factor.sqrt_step)
    y = prox_of(moving_parts(task), sqrt_step * p, sqrt_step**2 / beta)
    return Point(y, (sqrt_step * p - y) / (sqrt_step**2 / beta))


def moving_prox(task: Task, beta: Scalar) -> Map:
    """The prox on the moving coordinates, normalised."""
    inverse = 1 / task.step_solver.moving(task.factor.sqrt_step)
    return lambda p: moving_point(task, beta, p).y * inverse


def moving_pair(task: Task, point: Point) -> tuple[Vector, Vector]:
    metric, sqrt_step = task.step_solver, task.factor.sqrt_step
    return metric.moving(point.y / sqrt_step), metric.moving(point.gradient * sqrt_step)


def primal_dual(task: Task, point: Point) -> Vector:
    """(x, ν)."""
    return jnp.concatenate([point.y[: task.form.n], point.gradient[task.form.n :]])


def measure(task: Task, form: StandardForm, point: Point) -> tuple[Vector, Quality]:
    known = products(form, point)
    fixed_form, fixed_point, fixed_products = without_gradient((form, point, known))
    return residual(form, point, known), quality(
        fixed_form, fixed_point, fixed_products, task.tolerance, without_gradient(task.factor.sizes)
    )


def is_at_aim(quality: Quality) -> Bool[Array, ""]:
    return (quality.error <= AIM) & (quality.miss <= 1)


def _hides_behind_offset(task: Task, point: Point, residual: Vector) -> Bool[Array, ""]:
    """Whether the rows' residual matters beside how far they have moved x from its free minimum.

    An offset in the data widens the test of the rows, until a wrong active set meets it. It moves neither of
    these: the work ν · residual, and the rise Σ (Aᵀν)² / curvature of the objective.
    """
    form, n = task.form, task.form.n
    x, nu, curvature = point.y[:n], point.gradient[n:], form.piecewise_field("curvature")[:n]
    curvature += 0 if form.P is None else form.P.diagonal(form.dtype)
    At_nu = form.A.transpose_apply(nu)
    rise, usual = statistics([jnp.where(curvature > 0, At_nu**2 / curvature, jnp.inf), curvature * x**2])
    work, eps = statistics([nu * residual[n:]], [nu])[0], jnp.finfo(form.dtype).eps
    is_offset = ((10 * eps) ** 2 * usual < rise) & (rise < _OFFSET**-2 * usual)
    return is_offset & (jnp.abs(work) > _OFFSET * task.tolerance.relative * rise)


def _hides_behind_multipliers(task: Task, point: Point, residual: Vector) -> Bool[Array, ""]:
    """Whether ν all but cancels in Aᵀν, and the dual residual matters beside what is left.

    A huge cost leaves huge multipliers on both sides of a narrow band, which widen the test of the gradient.
    """
    n, scale, tolerance = task.form.n, task.factor.scale, task.tolerance.relative
    nu = point.gradient[n:]
    net, dual = statistics([(v * scale[:n]) ** 2 for v in (task.form.A.transpose_apply(nu), residual[:n])])
    return (net < tolerance * statistics([(nu * scale[n:]) ** 2])[0]) & (dual > tolerance**2 * net)


def record_check(
    task: Task, progress: StepState, point: Point, residual: Vector, quality: Quality, steps: Int[Array, ""]
) -> StepState:
    """Move to a measured point, and decide whether the solve has ended."""
    result = progress.result._replace(point=point, quality=quality, steps=steps)
    report(task.report_every, progress.result.steps, steps, quality)
    within = quality.error <= 1
    deadline = jnp.where(within, jnp.minimum(progress.deadline, steps + steps // 2), progress.deadline)
    best = progress.best and select(quality.error < progress.best[1], (point, quality.error), progress.best)
    # Rows that still miss their bounds wait for Newton steps with a factor, or else for as many steps again.
    awaits_factor = (progress.drift is None) & (progress.pause < NEVER)
    is_overdue = jnp.where(quality.miss <= 1, steps >= deadline, (steps // 2 >= deadline) & ~awaits_factor)
    solved = is_at_aim(quality) | (within & (is_overdue | (steps >= task.max_steps)))
    if progress.drift is None and task.form.has_active_sets and task.form.m:  # Newton steps can follow
        is_last = ~awaits_factor | (steps >= task.max_steps)
        fixed = without_gradient((task, point, residual))
        solved &= is_last | ~(_hides_behind_offset(*fixed) | _hides_behind_multipliers(*fixed))
    status = verdict(task, result, solved & ~progress.has_ray)
    unbounded = progress.has_ray & (quality.primal_error <= 1) & (progress.result.status == RUNNING)
    status = jnp.where(unbounded, Status.UNBOUNDED, status).astype(jnp.int32)
    return progress._replace(
        result=result._replace(status=status), residual=residual, deadline=deadline, best=best
    )


def restarted(task: Task, progress: StepState) -> StepState:
    """Let the steps go on from `result.point`, after something else has moved it."""
    result, unknown = progress.result, jnp.asarray(jnp.inf, task.form.dtype)
    epoch = begin_epoch(*moving_pair(task, result.point), result.beta, progress.epoch.anchored, unknown)
    return progress._replace(epoch=epoch)
