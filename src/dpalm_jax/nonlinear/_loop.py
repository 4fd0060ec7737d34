"""The loop: expand the functions, test the conditions, take a Newton step, and choose the next problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._loop import select
from .._linear._kkt import Lanes, PerLane
from .._model._solution import Status
from ..engines._base import RUNNING
from ._barrier import BarrierPoint, BarrierProblem, Region
from ._course import Course
from ._ending import Ending
from ._hessian import Evaluator, LocalModel
from ._line_search import Filter
from ._newton import Counts, StepRecord, StepTaken, newton_step
from ._optimality import Accuracy, Optimality, optimality, relaxation
from ._start import InitialGuess, first_point
from ._system import Flags

_MOST_FAILURES = 6


class Job(NamedTuple):
    """All but the functions."""

    lower: Array
    upper: Array
    guess: InitialGuess
    rtol: Array
    atol: Array
    max_steps: Array
    is_valid: Array


class _Iteration(NamedTuple):
    course: Course
    record: StepRecord
    last_finite: BarrierPoint
    ending: Ending


def run(evaluator: Evaluator, job: Job) -> Ending:
    program = evaluator.programs.example
    region = Region.of(job.lower, job.upper, program.inequalities)
    accuracy = Accuracy(job.rtol, job.atol, float(jnp.finfo(program.functions.dtype).eps))
    start, scales, mu, violation = first_point(evaluator, region, job.guess, program.equalities)

    def advance(before: _Iteration) -> _Iteration:
        course, record, last_finite, ending = before
        point, running = course.point, ending.status == RUNNING
        weights = scales.at[0].set(jnp.where(course.restores, 0, scales[0]))
        exact = evaluator.model(point.x, point.multipliers, weights)
        room = relaxation(exact, point, region.size(point.x), weights, accuracy)
        model = exact._replace(c=exact.c - room)

        def values(x: Lanes) -> tuple[PerLane, Lanes]:
            f, c = evaluator.values(x, weights)
            return f, c - room

        barrier = BarrierProblem(region, point, course.mu, course.softness)
        state = optimality(barrier, model, weights, accuracy)
        course = course.with_lower_mu(state)
        taken = newton_step(
            barrier._replace(mu=course.mu),
            model,
            state,
            course,
            record,
            values=values,
            is_at_start=jnp.all(point.x == start.x, axis=0),
            running=running & state.is_finite,
            eps=accuracy.eps,
        )
        after = _next_course(course, region, model, state, taken)
        # The line search sees only values. Where a derivative is not finite, half of the step is taken back.
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, point, last_finite)
        after = select(state.is_finite, after, before.course._replace(point=halfway))

        runs_away = _runs_away(region, point.x, start.x, model, state)
        status = _status(course, state, taken, runs_away, ending.steps, job.max_steps)
        ending = select(running & state.is_finite, ending.at(barrier, exact, state, scales), ending)
        status = jnp.where(running, status, ending.status)
        ending = ending._replace(status=status, steps=ending.steps + (status == RUNNING))
        return _Iteration(after, taken.record, select(state.is_finite, point, last_finite), ending)

    zero, count = jnp.zeros_like(mu), jnp.zeros(mu.shape, jnp.int32)
    estimates = ~job.guess.is_warm & (program.equalities > 0)
    filter, far = Filter.empty(jnp.maximum(1, violation)), zero + jnp.inf
    course = Course(start, filter, mu, zero, estimates, far, mu, far, zero)
    status = jnp.where(job.is_valid, RUNNING, Status.INVALID_DATA).astype(jnp.int32)
    ending = Ending.unstarted(start.x, job.guess.y, status)
    first = _Iteration(course, StepRecord(zero, zero, count, count, count, count), start, ending)
    return jax.lax.while_loop(lambda last: jnp.any(last.ending.status == RUNNING), advance, first).ending


def _next_course(
    course: Course, region: Region, model: LocalModel, state: Optimality, taken: StepTaken
) -> Course:
    residual, record = course.point.residual(model.c), taken.record
    violation = jnp.linalg.norm(residual, axis=0)
    after = course._replace(point=taken.found.point, filter=taken.found.filter).with_violation(violation)
    after = after.with_mu(course.mu, record.failures > 0)
    # With a small μ, the way down from a saddle would meet one bound at each step.
    raised = jnp.maximum(course.mu, 0.01 ** (1 + record.nudges).astype(course.mu.dtype))
    after = select(course.estimates, course.estimated(taken.direction), after.with_mu(raised, taken.nudged))
    after = select(taken.is_stuck, course.restoring(region, residual), after)
    is_restored = course.restores & ((violation <= course.goal) | state.is_feasible)
    return select(is_restored, course.resumed(region), after)


def _runs_away(region: Region, x: Lanes, start: Lanes, model: LocalModel, state: Optimality) -> Flags:
    """A high power overflows before x is far, and a huge f alone may be a bounded exponential."""
    is_free = jnp.isinf(jnp.where(x > 0, region.upper, region.lower))
    growth = jnp.max(jnp.where(is_free, jnp.abs(x), 0) / jnp.maximum(1, jnp.abs(start)), axis=0)
    return state.is_nearly_feasible & (
        ((growth > 1e15) & (model.f < 0)) | ((growth > 1e6) & (model.f < -1e25))
    )


def _status(
    course: Course, state: Optimality, taken: StepTaken, runs_away: Flags, steps: Counts, limit: Counts
) -> Counts:
    converged = state.is_finite & taken.has_converged
    verdicts = {
        Status.NUMERICAL_ERROR: ~state.is_finite & (steps == 0),
        Status.SOLVED: converged & ~course.restores & state.is_feasible,
        Status.LOCALLY_INFEASIBLE: ((converged & course.restores) | course.is_on_plateau)
        & ~state.is_feasible,
        Status.UNBOUNDED: state.is_finite & runs_away,
        Status.MAX_STEPS: (steps >= limit) | (taken.record.failures >= _MOST_FAILURES),
    }
    status = jnp.full_like(steps, RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status
