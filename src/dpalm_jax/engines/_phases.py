"""The default solver's phases for a batch: the paper's steps, then another engine for what they leave."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._jax._batching import Stage, in_groups, run_stages
from .._jax._loop import select, without_gradient
from .._jax._reduce import statistics
from .._jax._staging import Batch, each
from .._model._local_prox import coupled_form
from .._model._prepare import cast
from .._model._residuals import Point, Quality, point_at, products, quality
from .._model._solution import Status
from .._plan import Strategy, schedule
from ..operators._matrices import join, split
from ._base import RUNNING, Linearisation, Result, Start, Task, WorkingSet, call_of, running
from ._report import report
from .active_set._solver import active_set_solve
from .balanced_alm._certificates import accept
from .balanced_alm._jacobian import linearising_beta
from .balanced_alm._progress import (
    NEVER,
    StepState,
    is_at_aim,
    measure,
    moving_pair,
    prox_steps,
    record_check,
    restarted,
)
from .balanced_alm._restart import begin_epoch, beta_range, first_guess
from .balanced_alm._semismooth import semismooth_steps
from .balanced_alm._steps import take_steps
from .conic._conversion import Outcome
from .interior_point._solver import newton_solve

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
        handed_over=jnp.array(False),
    )


def blank_linearisation(task: Task) -> Linearisation | WorkingSet | None:
    """Of the shapes that the solve returns. It has one if Newton steps may come first."""
    plan, dtype = task.plan, task.form.dtype
    if plan is not None and plan.engine == "active set":
        m, n = plan.lifted_sizes
        return WorkingSet(jnp.ones(n + n * n + m + n, dtype))
    if plan is None or not (plan.newton_leads or (plan.back_ends and task.form.has_active_sets)):
        return None
    size, in_cones = sum(plan.lifted_sizes), plan.pairs
    if task.form.has_active_sets:
        return Linearisation(jnp.ones(size, dtype), None, None)
    return Linearisation(jnp.ones(size, dtype), jnp.ones(size, dtype), jnp.ones((2, 2, in_cones), dtype))


def begin(task: Task, start: Start | None, status: Int[Array, ""], strategy: Strategy | None) -> StepState:
    """The state of the paper's steps. Without a strategy, nothing follows them."""
    form, (beta, anchored), result = task.form, first_guess(without_gradient(task)), unstarted(task, status)
    # Zero is not a point with a subgradient, but the linear step needs only its residual.
    point, residual, measured = result.point, jnp.concatenate([form.q, -form.b]), result.quality
    if start is not None:
        beta = jnp.where(start.beta > 0, jnp.clip(start.beta, 1 / beta_range(task), beta_range(task)), beta)
        steps = prox_steps(task, beta)
        point = point_at(form, start.point.y + steps * start.point.gradient, steps)
        residual, measured = measure(task, form, point)
    if strategy is not None and strategy.first_finish == 0:
        # No start spares the central path, whose end the derivative needs. Until then it has no weights.
        measured = select(task.tolerance.relative > 0, result.quality, measured)
        blank = blank_linearisation(task)
        assert isinstance(blank, Linearisation) and blank.stiffness is not None
        result = result._replace(linearisation=blank._replace(stiffness=jnp.nan * blank.stiffness))
    direct, never = strategy is not None and strategy._back_end is not None, result.steps + NEVER
    latest = jnp.maximum(task.max_steps - _NEWTON_RESERVE, task.max_steps // 2) if direct else never
    progress = StepState(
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
        has_ray=jnp.array(False),
    )
    return record_check(task, progress, point, residual, measured, result.steps)


def _without_steps(task: Task, start: Start | None, status: Int[Array, ""]) -> Result:
    result = unstarted(task, status)._replace(linearisation=blank_linearisation(task))
    if start is None or not task.form.has_active_sets:  # that derivative needs the end of a central path
        return result
    # The start may be of another problem, so it is moved to where this one's functions allow it.
    steps = prox_steps(task, first_guess(task)[0])
    point = point_at(task.form, start.point.y + steps * start.point.gradient, steps)
    measured = measure(task, task.form, point)[1]
    solved = (status == RUNNING) & is_at_aim(measured)
    return result._replace(
        point=point, quality=measured, status=jnp.where(solved, Status.SOLVED, status).astype(jnp.int32)
    )


def _on_graph(task: Task, point: Point) -> Point:
    """An interior point, moved by a prox to where entries vanish exactly and bounds are met exactly.

    Rows in a cone stay as they are. No parameter's derivative depends on them, and a prox would blur the
    entries that are small beside the rest of their cone. So does a coupled `Smooth` or `Sublevel`, whose
    prox is a search in the user's float type, and less accurate than the point.
    """
    form = cast(task.form, point.y.dtype)
    steps = prox_steps(
        task, linearising_beta(task, cast(point, task.form.dtype), jnp.zeros((), task.form.dtype))
    )
    vectors = (split(v, tuple(part.size for part in form.parts)) for v in (*point, steps.astype(form.dtype)))
    pairs = []
    for part, y, gradient, step in zip(form.parts, *vectors, strict=True):
        is_cone = part.is_slack and not any(map(eqx.is_inexact_array, jax.tree.leaves(part)))
        stays = coupled_form(part, form.dtype) is not None
        if not (stays or part.piecewise() or (is_cone and part.function and part.function._traits.is_set)):
            moved = part.prox(y + step * gradient, step)
            y, gradient = moved, gradient + (y - moved) / step
        pairs.append((y, gradient))
    return Point(*(join(list(each), form.dtype) for each in zip(*pairs, strict=True)))


def _exactly(
    strategy: Strategy, tasks: Batch, limit: Int[Array, " items"], start: tuple[Point, Array] | None
) -> Outcome:
    """By the engine that finishes, in the data's type, with the error as a share of the tolerance."""
    form, pivots = tasks.example.form, strategy.finish == "pivots"

    def settings(task: Task) -> tuple[Array, Array]:
        # A bound on the norms may ask for any relative accuracy, and steps on the active set give it cheaply.
        finest = jnp.minimum(*(jnp.where(t > 0, t, jnp.inf) for t in task.tolerance[:2]))
        finest *= not (task.tolerance.by_norms and form.has_active_sets and not pivots)
        return cast((task.tolerance.relative, finest), strategy.newton_dtype)

    (tolerance, finest), forms = tasks.map(settings), tasks.part(lambda task: task.form)
    start = start if form.has_active_sets else None
    if pivots:
        outcome = active_set_solve(forms, tolerance, finest, limit, start)
    else:
        assert strategy._back_end is not None
        outcome = newton_solve(forms, strategy._back_end, tolerance, finest, limit, start)
    point = outcome.point if form.is_piecewise else tasks.map(_on_graph, outcome.point)
    return cast(outcome._replace(point=point, error=outcome.error / tolerance), form.dtype)


def _by_pivots(strategy: Strategy, batch: Batch, _: None) -> Result:
    def before(arguments: tuple[Task, Start | None, Array]) -> tuple[Result, Array, Any]:
        task, start, status = arguments
        guess = start and (start.point, sum(statistics(maxima=[jnp.abs(v) for v in start.point])) > 0)
        return unstarted(task, status), jnp.where(status == RUNNING, task.max_steps, 0), guess

    results, limit, start = batch.map(before)
    outcome = _exactly(strategy, batch.part(lambda arguments: arguments[0]), limit, start)
    return results._replace(
        point=outcome.point,
        status=jnp.where(results.status == RUNNING, outcome.status, results.status),
        steps=outcome.steps,
        ray=outcome.ray,
        linearisation=outcome.linearisation,
    )


def _finish(
    strategy: Strategy, warm: bool, batch: Batch, results: Result, due: Bool[Array, " items"]
) -> Result:
    """Newton steps or pivots for the items that are due."""
    tasks, before = batch.part(lambda arguments: arguments[0]), results.quality.error
    limit = jnp.where(due, tasks.map(lambda task: task.max_steps) - results.steps, 0)
    outcome = _exactly(strategy, tasks, limit, (results.point, jnp.isfinite(before)) if warm else None)
    point, error = outcome.point, outcome.error
    if warm:
        better = (outcome.status != Status.MAX_STEPS) | ~(before <= error)
        point, error = select(better[:, None], point, results.point), jnp.where(better, error, before)
    status = jnp.where(due, outcome.status, results.status)
    if not tasks.example.form.is_piecewise:  # a prox that fails is NaN
        is_lost = due & (status == Status.SOLVED) & ~jnp.isfinite(point.y + point.gradient).all(axis=1)
        status = jnp.where(is_lost, Status.NUMERICAL_ERROR, status)
    return Result(
        point,
        results.quality._replace(error=error),
        status,
        results.steps + outcome.steps,
        results.beta,
        outcome.ray,
        results.linearisation and outcome.linearisation,
        handed_over=due,
    )


def _newton_stage(strategy: Strategy, batch: Batch, states: StepState) -> StepState:
    """If Newton steps fall short, the paper's go on from the better of the two points."""
    finished = _finish(strategy, True, batch, states.result, _paused(states))

    def adopt(arguments: tuple[Task, ...], progress: StepState, result: Result) -> StepState:
        task, old = arguments[0], progress.result
        assert progress.best is not None
        best = select(
            result.quality.error < progress.best[1], (result.point, result.quality.error), progress.best
        )
        progress = progress._replace(best=best, pause=jnp.int32(NEVER))
        resumed = progress._replace(
            result=old._replace(steps=result.steps, linearisation=result.linearisation)
        )
        if (
            task.tolerance.by_norms and not task.form.has_active_sets
        ):  # only steps reach every tolerance there
            steps = prox_steps(task, old.beta)
            point = point_at(task.form, result.point.y + steps * result.point.gradient, steps)
            residual, measured = measure(task, task.form, point)
            moved = resumed._replace(
                result=resumed.result._replace(point=point, quality=measured), residual=residual
            )
            resumed = select(~(old.quality.error <= measured.error), restarted(task, moved), resumed)
            result = _concluded(arguments, result)._replace(quality=result.quality)
        goes_on = (result.status == Status.MAX_STEPS) & (result.steps < task.max_steps) & running(progress)
        return select(goes_on, resumed, progress._replace(result=result))

    return batch.map(adopt, states, finished)


def _semismooth_stage(first_finish: int, task: Task, progress: StepState) -> StepState:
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


def _stepping(progress: StepState) -> Bool[Array, "..."]:
    return running(progress) & (progress.result.steps < progress.pause)


def _paused(progress: StepState) -> Bool[Array, "..."]:
    """Newton steps may mend steps that broke down. At the step limit, the drift is examined once more."""
    result, failure = progress.result, Status.NUMERICAL_ERROR if progress.drift is None else Status.MAX_STEPS
    return (running(progress) & (result.steps >= progress.pause)) | (
        (result.status == failure) & (progress.pause < NEVER)
    )


def _with_steps(batch: Batch, strategy: Strategy) -> Result:
    def for_each(advance: Callable[[Task, StepState], StepState]) -> Callable[[Batch, StepState], StepState]:
        return lambda group, states: group.map(lambda arguments, state: advance(arguments[0], state), states)

    if strategy._back_end is None:
        finish = for_each(functools.partial(_semismooth_stage, strategy.first_finish))
    else:
        finish = functools.partial(_newton_stage, strategy)
    stepping = Stage(_stepping, for_each(take_steps), strategy.step_group)
    stages = stepping, Stage(_paused, finish, strategy.newton_group, rare=True)
    end = run_stages(stages, batch, batch.map(lambda arguments: begin(*arguments, strategy=strategy)))
    assert end.best is not None
    return end.result._replace(
        point=select((end.result.status == Status.MAX_STEPS)[:, None], end.best[0], end.result.point)
    )


def _concluded(arguments: tuple[Task, ...], result: Result) -> Result:
    """With the residuals of the point as it is returned. Its rounding may exceed the tolerance."""
    form, tolerance = arguments[0].form, arguments[0].tolerance
    measured = quality(form, result.point, products(form, result.point), tolerance)
    short = tolerance.by_norms and (measured.error > 1) | (tolerance.relative < jnp.finfo(form.dtype).eps / 2)
    status = jnp.where((result.status == Status.SOLVED) & short, Status.MAX_STEPS, result.status)
    return result._replace(quality=measured, status=status.astype(jnp.int32))


def _scaling_of_steps(arguments: tuple[Task, ...], result: Result) -> Linearisation:
    """For a derivative whose own batch is so small that it goes straight to a factor."""
    task = arguments[0]
    beta = linearising_beta(task, result.point, result.beta)
    return Linearisation(task.factor.scale * task.factor.objective_scale / jnp.sqrt(beta), None, None)


def solve_batch(batch: Batch) -> Result:
    """Each item's arguments are a task, a start or None, and a status."""
    task, start, _ = batch.example
    strategy = schedule(task.form, task.plan, call_of(batch.part(lambda arguments: arguments[0])))

    def finish(group: Batch, results: Result) -> Result:
        return _finish(strategy, start is not None, group, results, results.status == RUNNING)

    def report_end(result: Result) -> Array:
        report(min(task.report_every, 1), 0 * result.steps, result.steps, result.quality)
        return result.steps

    if strategy.engine == "active set":
        results = in_groups(functools.partial(_by_pivots, strategy), batch, None, strategy.newton_group)
    elif strategy._takes_steps:
        results = _with_steps(batch, strategy)
        if results.linearisation is None and blank_linearisation(task) is not None:
            results = results._replace(linearisation=batch.map(_scaling_of_steps, results))
    else:
        results = batch.map(lambda arguments: _without_steps(*arguments))
        results = in_groups(finish, batch, results, strategy.newton_group)
    results = batch.map(_concluded, results)
    if strategy.first_finish <= 1:
        each(report_end, batch.size, results)
    return results
