"""The paper's steps for a batch, and the handover of the items that they leave."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax._batching import Stage, run_stages
from ..._jax._loop import select, without_gradient
from ..._jax._staging import Batch
from ..._model._residuals import point_at
from ..._model._solution import Status
from ..._plan import BatchPlan
from .._base import (
    RUNNING,
    Answer,
    Engine,
    Item,
    Linearisation,
    Result,
    Start,
    Task,
    blank_linearisation,
    final_test,
    prox_steps,
    running,
    unstarted,
)
from ._certificates import accept
from ._jacobian import linearising_beta
from ._progress import NEVER, StepState, measure, moving_pair, record_check, restarted
from ._restart import begin_epoch, beta_range, first_guess
from ._semismooth import semismooth_steps
from ._steps import take_steps
from ._tangents import by_iteration

_RESERVE = 60  # of `max_steps`, for the engine that finishes

Finish = Callable[[Batch, Result, Bool[Array, " items"]], Result]


@dataclasses.dataclass(frozen=True)
class StepEngine(Engine):
    finish: Finish | None = None  # another engine, for a group of the items left at the schedule's handover
    is_last: bool = True  # no factor follows for the derivative's systems that the iteration leaves

    def solve(self, items: Batch) -> Result:
        def for_each(
            advance: Callable[[Task, StepState], StepState],
        ) -> Callable[[Batch, StepState], StepState]:
            return lambda group, states: group.map(lambda item, state: advance(item[0], state), states)

        if self.finish is None:
            finish = for_each(functools.partial(_semismooth_stage, self.schedule.handover))
        else:
            finish = functools.partial(_finishing_stage, self.finish)
        stages = (
            Stage(_stepping, for_each(take_steps), self.schedule.step_group),
            Stage(_paused, finish, self.schedule.newton_group, rare=True),
        )
        end = run_stages(stages, items, items.map(lambda item: begin(*item, schedule=self.schedule)))
        assert end.best is not None
        results = end.result._replace(
            point=select((end.result.status == Status.MAX_STEPS)[:, None], end.best[0], end.result.point)
        )
        plan = items.shared[0].plan
        return (
            results._replace(linearisation=items.map(_scaling, results)) if plan.may_skip_steps else results
        )

    def solve_tangents(self, systems: Batch) -> Answer:
        return by_iteration(systems, self.schedule.step_group, self.is_last)


def begin(task: Task, start: Start | None, status: Int[Array, ""], schedule: BatchPlan | None) -> StepState:
    """The state of the paper's steps. Without a schedule, nothing follows them."""
    form, (beta, anchored), result = task.form, first_guess(without_gradient(task)), unstarted(task, status)
    # Zero is not a point with a subgradient, but the linear step needs only its residual.
    point, residual, measured = result.point, jnp.concatenate([form.q, -form.b]), result.quality
    if start is not None:
        beta = jnp.where(start.beta > 0, jnp.clip(start.beta, 1 / beta_range(task), beta_range(task)), beta)
        steps = prox_steps(task, beta)
        point = point_at(form, start.point.y + steps * start.point.gradient, steps)
        residual, measured = measure(task, form, point)
    if schedule is not None and schedule.route.lead == "interior point":
        # No start spares the central path, whose end the derivative needs. Until then it has no weights.
        measured = select(task.tolerance.relative > 0, result.quality, measured)
        blank = blank_linearisation(task)
        assert isinstance(blank, Linearisation) and blank.weights is not None
        result = result._replace(linearisation=blank._replace(weights=jnp.nan * blank.weights))
    direct, pause = schedule is not None and schedule.back_end is not None, (never := result.steps + NEVER)
    if schedule is not None:  # a tolerance of zero asks for the steps themselves
        latest = jnp.maximum(task.max_steps - _RESERVE, task.max_steps // 2) if direct else never
        pause = jnp.where(task.tolerance.relative > 0, jnp.minimum(schedule.handover, latest), never)
    progress = StepState(
        result._replace(beta=beta),
        residual,
        begin_epoch(*moving_pair(task, point), beta, anchored, jnp.asarray(jnp.inf, form.dtype)),
        best=schedule and (point, result.quality.error),
        drift=None if direct else result.ray,
        deadline=never,
        pause=pause,
        has_ray=jnp.array(False),
    )
    return record_check(task, progress, point, residual, measured, result.steps)


def _finishing_stage(finish: Finish, batch: Batch, states: StepState) -> StepState:
    """If the other engine falls short, the paper's steps go on from the better of the two points."""
    finished = finish(batch.part(lambda item: item[0]), states.result, _paused(states))

    def adopt(item: Item, progress: StepState, result: Result) -> StepState:
        task, old = item[0], progress.result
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
            result = final_test(task, result)._replace(quality=result.quality)
        goes_on = (result.status == Status.MAX_STEPS) & (result.steps < task.max_steps) & running(progress)
        return select(goes_on, resumed, progress._replace(result=result))

    return batch.map(adopt, states, finished)


def _semismooth_stage(handover: int, task: Task, progress: StepState) -> StepState:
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
    pause = jnp.where(moved.has_ray & ~progress.has_ray, handover, jnp.minimum(total, NEVER // 2) * 2)
    return moved._replace(pause=jnp.where(running(moved), pause, NEVER))


def _stepping(progress: StepState) -> Bool[Array, "..."]:
    return running(progress) & (progress.result.steps < progress.pause)


def _paused(progress: StepState) -> Bool[Array, "..."]:
    """The finish may mend steps that broke down. At the step limit, the drift is examined once more."""
    result, failure = progress.result, Status.NUMERICAL_ERROR if progress.drift is None else Status.MAX_STEPS
    return (running(progress) & (result.steps >= progress.pause)) | (
        (result.status == failure) & (progress.pause < NEVER)
    )


def _scaling(item: Item, result: Result) -> Linearisation:
    """For a derivative whose own batch is so small that it goes straight to a factor."""
    task = item[0]
    beta = linearising_beta(task, result.point, result.beta)
    return Linearisation(task.factor.scale * task.factor.objective_scale / jnp.sqrt(beta), None, None)
