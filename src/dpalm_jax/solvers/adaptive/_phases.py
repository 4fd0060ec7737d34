"""The default solver's phases for a batch: the paper's steps, then Newton steps for what they leave."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._batching import Stage, in_groups, run_stages
from ..._model._residuals import Point, Quality, point_at, products, quality
from ..._model._solution import Status
from ..._staging import Batch, each
from ..._strategy import Strategy
from .._base import RUNNING, Result, Start, Task, running, strategy_of
from .._loop import select, without_gradient
from .._report import report
from ..newton._interior_point import newton_finish
from ._active_set import active_set_step, first_active_set_step
from ._certificates import accept
from ._jacobian import is_polyhedral_qp
from ._progress import AIM, NEVER, Progress, measure, moving_pair, prox_steps, record_check, restarted
from ._restart import begin_epoch, beta_range, first_guess
from ._semismooth import semismooth_steps
from ._steps import take_steps

_NEWTON_RESERVE = 60  # of `max_steps`


def unstarted(task: Task, status: Int[Array, ""]) -> Result:
    zeros = jnp.zeros(task.form.n + task.form.m, task.form.dtype)
    return Result(
        Point(zeros, zeros),
        Quality.unknown(zeros.dtype),
        status,
        jnp.int32(0),
        jnp.zeros((), zeros.dtype),
        zeros,
    )


def begin(task: Task, start: Start | None, status: Int[Array, ""], strategy: Strategy | None) -> Progress:
    """The state of the paper's steps. Without a strategy, nothing follows them."""
    form, (beta, anchored), result = task.form, first_guess(without_gradient(task)), unstarted(task, status)
    # Zero is not a point with a subgradient, but the linear step needs only its residual.
    point, residual, measured = result.point, jnp.concatenate([form.q, -form.b]), result.quality
    if start is not None:
        beta = jnp.where(start.beta > 0, jnp.clip(start.beta, 1 / beta_range(task), beta_range(task)), beta)
        steps = prox_steps(task, beta)
        point = point_at(form, start.point.y + steps * start.point.gradient, steps)
        residual, measured = measure(task, form, point)
    direct, never = strategy is not None and strategy._back_end is not None, result.steps + NEVER
    latest = jnp.maximum(task.max_steps - _NEWTON_RESERVE, task.max_steps // 2) if direct else never
    progress = Progress(
        result._replace(beta=beta),
        residual,
        begin_epoch(*moving_pair(task, point), beta, anchored, jnp.asarray(jnp.inf, form.dtype)),
        best=strategy and (point, result.quality.error),
        drift=None if direct else result.ray,
        deadline=never,
        # A tolerance of zero asks for the steps themselves.
        pause=never
        if strategy is None
        else jnp.where(task.tolerance.relative > 0, jnp.minimum(strategy.first_finish, latest), never),
        next_active_set_step=result.steps
        + (first_active_set_step(task) if is_polyhedral_qp(task) else NEVER),
        has_ray=jnp.array(False),
    )
    return record_check(task, progress, point, residual, measured, result.steps)


def _without_steps(task: Task, start: Start | None, status: Int[Array, ""]) -> Result:
    result = unstarted(task, status)
    if start is None:
        return result
    # The start may be of another problem, so it is moved to where this one's functions allow it.
    steps = prox_steps(task, first_guess(task)[0])
    point = point_at(task.form, start.point.y + steps * start.point.gradient, steps)
    measured = measure(task, task.form, point)[1]
    solved = (status == RUNNING) & (measured.error <= AIM)
    return result._replace(
        point=point, quality=measured, status=jnp.where(solved, Status.SOLVED, status).astype(jnp.int32)
    )


def _finish(
    strategy: Strategy, warm: bool, batch: Batch, results: Result, due: Bool[Array, " items"]
) -> Result:
    """Newton steps for the items that are due."""
    tasks, before = batch.part(lambda arguments: arguments[0]), results.quality.error

    def settings(task: Task) -> tuple[Array, ...]:
        # A bound on the norms may ask for any relative accuracy, and steps on the active set give it cheaply.
        exact = task.tolerance.by_norms and task.form.is_piecewise
        finest = jnp.minimum(*(jnp.where(t > 0, t, jnp.inf) for t in task.tolerance[:2]))
        return task.tolerance.relative, 0 * task.tolerance.rtol if exact else finest, task.max_steps

    tolerance, finest, max_steps = tasks.map(settings)
    start = (results.point, jnp.isfinite(before)) if warm and tasks.example.form.is_piecewise else None
    limit = jnp.where(due, max_steps - results.steps, 0)
    outcome = newton_finish(tasks.part(lambda task: task.form), strategy, tolerance, finest, limit, start)
    error = (outcome.error / tolerance).astype(before.dtype)
    point, ray = jax.tree.map(lambda v: v.astype(before.dtype), (outcome.point, outcome.ray))
    better = ~(outcome.status == Status.MAX_STEPS) | ~(before <= error)
    point = select(better[:, None], point, results.point)
    measured = results.quality._replace(error=jnp.where(better, error, before))
    status = jnp.where(due, outcome.status, results.status)
    return Result(point, measured, status, results.steps + outcome.steps, results.beta, ray)


def _newton_stage(strategy: Strategy, batch: Batch, states: Progress) -> Progress:
    """If Newton steps fail, the paper's go on from where they were."""
    finished = _finish(strategy, True, batch, states.result, _paused(states))

    def adopt(arguments: tuple[Task, ...], progress: Progress, result: Result) -> Progress:
        assert progress.best is not None
        best = select(
            result.quality.error < progress.best[1], (result.point, result.quality.error), progress.best
        )
        goes_on = (
            (result.status == Status.MAX_STEPS) & (result.steps < arguments[0].max_steps) & running(progress)
        )
        result = select(goes_on, progress.result._replace(steps=result.steps), result)
        return progress._replace(result=result, best=best, pause=jnp.int32(NEVER))

    return batch.map(adopt, states, finished)


def _semismooth_stage(first_finish: int, task: Task, progress: Progress) -> Progress:
    """Look for a certificate, try Newton steps without matrices, and set the next pause."""
    result = progress.result
    best, steps, proof = semismooth_steps(task, progress)
    improved, total = best.quality.error < result.quality.error, result.steps + steps
    # Whatever they reached within the tolerance, further steps would not soon improve.
    reopened = progress._replace(
        result=result._replace(status=jnp.int32(RUNNING)),
        deadline=jnp.where(improved, total, progress.deadline),
    )
    moved = record_check(task, reopened, best.point, best.residual, best.quality, total)
    moved = accept(task, select(improved, restarted(task, moved), moved), proof)
    pause = jnp.where(moved.has_ray & ~progress.has_ray, first_finish, jnp.minimum(total, NEVER // 2) * 2)
    return moved._replace(pause=jnp.where(running(moved), pause, NEVER))


def _stepping(progress: Progress) -> Bool[Array, "..."]:
    return running(progress) & (
        progress.result.steps < jnp.minimum(progress.pause, progress.next_active_set_step)
    )


def _tries_active_set(progress: Progress) -> Bool[Array, "..."]:
    return running(progress) & (progress.result.steps >= progress.next_active_set_step)


def _paused(progress: Progress) -> Bool[Array, "..."]:
    """Newton steps may mend steps that broke down. At the step limit, the drift is examined once more."""
    result, failure = progress.result, Status.NUMERICAL_ERROR if progress.drift is None else Status.MAX_STEPS
    return (running(progress) & (result.steps >= progress.pause)) | (
        (result.status == failure) & (progress.pause < NEVER)
    )


def _with_steps(batch: Batch, strategy: Strategy) -> Result:
    def for_each(advance: Callable[[Task, Progress], Progress]) -> Callable[[Batch, Progress], Progress]:
        return lambda group, states: group.map(lambda arguments, state: advance(arguments[0], state), states)

    stages = [Stage(_stepping, for_each(take_steps), strategy.step_group)]
    if is_polyhedral_qp(batch.example[0]):
        stages.append(Stage(_tries_active_set, for_each(active_set_step), strategy.step_group))
    if strategy._back_end is None:
        finish = for_each(functools.partial(_semismooth_stage, strategy.first_finish))
    else:
        finish = functools.partial(_newton_stage, strategy)
    stages.append(Stage(_paused, finish, strategy.newton_group, rare=True))
    end = run_stages(stages, batch, batch.map(lambda arguments: begin(*arguments, strategy=strategy)))
    assert end.best is not None
    return end.result._replace(
        point=select((end.result.status == Status.MAX_STEPS)[:, None], end.best[0], end.result.point)
    )


def _concluded(arguments: tuple[Task, ...], result: Result) -> Result:
    """With the residuals of the point as it is returned. Its rounding may exceed the tolerance."""
    form, tolerance = arguments[0].form, arguments[0].tolerance
    measured = quality(form, result.point, products(form, result.point), tolerance)
    short = (measured.error > 1) | (tolerance.relative < jnp.finfo(form.dtype).eps / 2)
    status = jnp.where((result.status == Status.SOLVED) & short, Status.MAX_STEPS, result.status)
    return result._replace(quality=measured, status=status.astype(jnp.int32))


def solve_batch(batch: Batch) -> Result:
    """Each item's arguments are a task, a start or None, and a status."""
    strategy, (task, start, _) = strategy_of(batch.part(lambda arguments: arguments[0])), batch.example

    def finish(group: Batch, results: Result) -> Result:
        return _finish(strategy, start is not None, group, results, results.status == RUNNING)

    def report_end(result: Result) -> Array:
        report(min(task.report_every, 1), 0 * result.steps, result.steps, result.quality)
        return result.steps

    if strategy._takes_steps:
        results = _with_steps(batch, strategy)
    else:
        results = batch.map(lambda arguments: _without_steps(*arguments))
        results = in_groups(finish, batch, results, strategy.newton_group)
    results = batch.map(_concluded, results)
    if strategy.first_finish <= 1:
        each(report_end, batch.size, results)
    return results
