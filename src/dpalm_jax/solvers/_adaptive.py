"""The default solver: dual-primal steps with scaling, restarts, certificates and a Newton finish."""

import functools
import math
from typing import ClassVar, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._linear._closed_form import is_lone_marginals
from .._linear._metric import Scalar
from .._linear._plan import MEMORY_LIMIT, LinearSolver, Plan, plan
from .._model._form import StandardForm
from .._model._residuals import Point, Quality, point_at
from .._model._solution import Status
from ._barrier import barrier_finish
from ._base import RUNNING, Result, Solver, Start, Task, running
from ._certificates import accept, prove
from ._factor import Factor, scaled_factor
from ._jacobian import is_polyhedral_qp, linearising_beta
from ._jump import first_jump, jump
from ._loop import select, without_gradient
from ._newton import newton_finish
from ._progress import (
    NEVER,
    Progress,
    arrive,
    measure,
    moving_pair,
    prox_steps,
    restarted,
)
from ._queue import Stage, group_size, run_stages
from ._restart import begin_epoch, first_guess
from ._steps import rhythm, take_steps


class AdaptiveALM(Solver):
    """The dual-primal balanced ALM, tuning itself. The default.

    Args:
        linear_solver: How to take the linear step. `"auto"` takes a closed form where the operators have
            one, else a dense factor where it fits, else conjugate gradients. `"closed_form"`, `"dense"` and
            `"cg"` insist on one.
        memory_limit: The largest dense matrix to form, in bytes. `"dense"` is refused beyond it.
    """

    linear_solver: LinearSolver = eqx.field(static=True)
    memory_limit: int = eqx.field(static=True)
    _extracts: ClassVar[bool] = True

    def __init__(self, *, linear_solver: LinearSolver = "auto", memory_limit: int = MEMORY_LIMIT) -> None:
        if linear_solver not in get_args(LinearSolver):
            raise ValueError(
                f"AdaptiveALM: linear_solver must be one of {get_args(LinearSolver)}; got {linear_solver!r}."
            )
        if not memory_limit > 0:
            raise ValueError(
                f"AdaptiveALM: memory_limit must be a positive number of bytes; got {memory_limit!r}."
            )
        self.linear_solver, self.memory_limit = linear_solver, memory_limit

    def _plan(self, form: StandardForm) -> Plan:
        narrowing = "early" if form.is_piecewise else "late"
        return plan(form.A, form.P, form.dtype, self.linear_solver, self.memory_limit, narrowing)

    def _factorize(self, form: StandardForm) -> Factor:
        return scaled_factor(without_gradient(form), self._plan(form))

    def _factorize_for_run(self, form: StandardForm) -> Factor:
        chosen = self._plan(form)
        # Only where Newton steps end what a fixed β leaves slow, which in float32 they do not always.
        finishes = chosen.dense_finish and form.is_polyhedral and form.dtype == jnp.float64
        return scaled_factor(without_gradient(form), chosen._replace(may_fix_beta=finishes))

    def _accepts(self, factor: Factor) -> bool:
        return factor.scaled

    def _stride(self, factor: Factor) -> int:
        return math.prod(rhythm(factor))

    def _begin(self, task: Task, start: Start | None, status: Int[Array, ""]) -> Progress:
        form, (beta, anchored) = task.form, first_guess(without_gradient(task))
        zeros = jnp.zeros(form.n + form.m, form.dtype)
        if start is None:
            # Zero is not a point with a subgradient, but the linear step needs only its residual.
            point, residual = Point(zeros, zeros), jnp.concatenate([form.q, -form.b])
            quality = Quality.unknown(form.dtype)
        else:
            beta = task.metric.admissible(jnp.where(start.beta > 0, start.beta, beta))
            steps = prox_steps(task, beta)
            point = point_at(form, start.point.y + steps * start.point.gradient, steps)
            residual, quality = measure(task, form, point)
        no_steps, no = jnp.zeros((), jnp.int32), jnp.array(False)
        progress = Progress(
            Result(point, quality, status, no_steps, beta, zeros),
            residual,
            begin_epoch(*moving_pair(task, point), beta, anchored, jnp.asarray(jnp.inf, form.dtype)),
            zeros,
            deadline=no_steps + NEVER,
            pause=no_steps + _patience(form),
            next_jump=no_steps + (first_jump(task) if is_polyhedral_qp(task) else NEVER),
            has_ray=no,
        )
        return arrive(task, progress, point, residual, quality, no_steps)

    def _advance(self, task: Task, state: Progress) -> Progress:
        state = take_steps(task, state)
        return accept(task, state, prove(*without_gradient((task, state.result.point, state.drift))))

    def _run(self, task: Task, state: Progress) -> Progress:
        size = task.form.n + task.form.m
        matrices = max(1, 2**15 // size**2) if task.factor.plan.dense_finish else 1
        # A dense finish would gather a sharded problem on one device.
        alone = functools.partial(_finish, dense=False) if task.form.spans_devices else None
        steps = Stage(_stepping, take_steps, functools.partial(group_size, size))
        finish = Stage(_paused, _finish, lambda batch, _: max(matrices, batch // 128), True, alone)
        jumps = [Stage(_jumping, jump, steps.group_size)] if is_polyhedral_qp(task) else []
        return run_stages([steps, *jumps, finish], task, state)


def adaptive_view(task: Task, point: Point, beta: Scalar) -> tuple[Task, Scalar]:
    """What the derivative needs after any solver: a scaled factor in the data's precision, and a β."""
    form, factor = task.form, task.factor
    if not factor.scaled:
        task = task._replace(
            factor=scaled_factor(form, plan(form.A, form.P, form.dtype, "auto", MEMORY_LIMIT))
        )
    elif factor.plan.dtype != form.dtype:  # rounding to float32 would hide which directions are singular
        task = task._replace(
            factor=scaled_factor(form, factor.plan._replace(dtype=form.dtype, may_project=False))
        )
    return task, linearising_beta(task, point, beta)


def _is_transport(form: StandardForm) -> bool:
    """Whether the barrier finish is cheap at any size."""
    return form.P is None and form.is_piecewise and is_lone_marginals(form.A)


def _patience(form: StandardForm) -> int:
    """The steps before the first Newton finish: about what it costs."""
    if _is_transport(form):
        return 200
    size = form.n + form.m
    # Steps with a quadratic touch only the moving coordinates, so more of them fit in that cost.
    return min(max(size // 3, 200) if form.P is None else max(size, 300), 1000)


def _stepping(progress: Progress) -> Bool[Array, ""]:
    return running(progress) & (progress.result.steps < jnp.minimum(progress.pause, progress.next_jump))


def _jumping(progress: Progress) -> Bool[Array, ""]:
    return running(progress) & (progress.result.steps >= progress.next_jump)


def _paused(progress: Progress) -> Bool[Array, ""]:
    """At the step limit the drift is examined once more, though no Newton step is left."""
    result = progress.result
    last_look = (result.status == Status.MAX_STEPS) & (progress.pause < NEVER)
    return (running(progress) & (result.steps >= progress.pause)) | last_look


def _finish(task: Task, progress: Progress, dense: bool = True) -> Progress:
    """Look for a certificate, try the Newton finish, and set the next pause."""
    result, patience = progress.result, _patience(task.form)
    if (dense and task.factor.plan.dense_finish and task.form.is_piecewise) or _is_transport(task.form):
        # The path does not depend on the iterate, so it is followed once for each objective.
        best, steps, proof = barrier_finish(task, progress, progress.pause <= patience)
    else:
        best, steps, proof = newton_finish(task, progress)
    improved = best.quality.error < result.quality.error
    total = result.steps + steps
    # Whatever the finish reached within the tolerance, further steps would not soon improve.
    reopened = progress._replace(
        result=result._replace(status=jnp.int32(RUNNING), beta=task.metric.admissible(best.beta)),
        deadline=jnp.where(improved, total, progress.deadline),
    )
    moved = arrive(task, reopened, best.point, best.residual, best.quality, total)
    moved = accept(task, select(improved, restarted(task, moved), moved), proof)
    pause = jnp.where(moved.has_ray & ~progress.has_ray, patience, jnp.minimum(total, NEVER // 2) * 2)
    return moved._replace(pause=jnp.where(running(moved), pause, NEVER))
