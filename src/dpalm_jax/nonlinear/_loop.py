"""The loop: Newton steps on a sequence of barrier problems, and what to do when one fails.

- A *first* step only estimates the equalities' multipliers, without which H lacks the rows' curvature.
- If the line search fails, the linearised rows conflict, or the steps stay short, the item *restores*: it
  minimises its violation until that is halved. If it converges instead, it is locally infeasible.
- A stationary point with negative curvature is *nudged*. The shifted Newton steps then run away from it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax._loop import select
from .._linear._kkt import Lanes, PerLane
from .._model._solution import Status
from ._barrier import Barrier, BarrierPoint, Region, sides
from ._convexify import convexify
from ._hessian import Evaluator, LocalModel
from ._line_search import Filter, Searched, line_search
from ._optimality import Accuracy, Optimality, optimality
from ._start import Guess, first_point
from ._system import Flags

Counts = Int[Array, " lanes"]

_RUNNING = -1
_NUDGE = 1e-3  # of a variable's size
_SHORT_STEP, _MOST_SHORT_STEPS = 0.05, 6
_MOST_FAILURES = 6  # of the line search, in a row
_MOST_IDLE_STEPS = 3  # at a stationary point, that promise less than the rounding of f
_FAR = 1e15  # times a variable's first size


class Job(NamedTuple):
    """All but the functions."""

    lower: Array
    upper: Array
    guess: Guess
    rtol: Array
    atol: Array
    max_steps: Array
    is_valid: Array


class Outcome(NamedTuple):
    """In the user's units."""

    x: Array
    y: Array
    z: Array  # the lower bound's multiplier, less the upper one's
    at_lower: Bool[Array, "..."]
    at_upper: Bool[Array, "..."]
    active: Bool[Array, "..."]  # of each row
    status: Array
    steps: Array
    primal_residual: Array
    dual_residual: Array


class _Course(NamedTuple):
    """Which problem an item is solving."""

    point: BarrierPoint
    filter: Filter
    mu: PerLane
    softness: PerLane
    estimates: Flags  # the next step is a first one
    goal: PerLane  # the violation that ends a restoration. It only falls, so the two problems cannot cycle
    paused_mu: PerLane  # μ before the restoration


class _Record(NamedTuple):
    """How the last steps went."""

    shift: PerLane  # the last that was needed
    short_steps: Counts
    failures: Counts
    idle_steps: Counts
    nudges: Counts


class _Run(NamedTuple):
    course: _Course
    record: _Record
    last_finite: BarrierPoint
    outcome: Outcome


def run(evaluator: Evaluator, job: Job) -> Outcome:
    program = evaluator.programs.example
    region = Region.of(job.lower, job.upper, program.inequalities)
    accuracy = Accuracy(job.rtol, job.atol, float(jnp.finfo(program.functions.dtype).eps))
    start, scales, mu = first_point(evaluator, region, job.guess, program.equalities)
    zero, no = jnp.zeros_like(mu), jnp.zeros_like(job.is_valid)

    def advance(before: _Run) -> _Run:
        course, record, last_finite, outcome = before
        point, restores, steps = course.point, course.softness > 0, outcome.steps
        weights = scales.at[0].set(jnp.where(restores, 0, scales[0]))
        model = evaluator.model(point.x, point.multipliers, weights)
        state = optimality(Barrier(region, point, course.mu, course.softness), model, weights, accuracy)
        is_finite = jnp.isfinite(model.f + state.force.sum(axis=0) + state.row_noise.sum(axis=0))
        running = (outcome.status == _RUNNING) & is_finite
        violation = jnp.abs(point.residual(model.c)).sum(axis=0)
        course = _with_lower_mu(
            course, state, jnp.where(steps == 0, jnp.maximum(1, violation), course.filter.unit)
        )
        barrier = Barrier(region, point, course.mu, course.softness)

        least = jnp.where(record.failures > 0, 1e-4 * 100.0**record.failures, 0)
        least = jnp.where(course.estimates, 1, jnp.where(state.is_stationary, 0, least)).astype(mu.dtype)
        system, shift, is_minimum = convexify(barrier, model, state, least, record.shift, running)
        # Derivatives cannot tell a start on a plateau, such as 0 for xyz = 1, from a minimum.
        is_untested = (record.nudges == 0) & state.is_flat & (restores | jnp.all(point.x == start.x, axis=0))
        nudges = state.is_stationary & ~course.estimates & (~is_minimum | is_untested)

        def solve(residual: Lanes) -> Lanes:
            rhs = barrier.right_hand_side(model, jnp.where(course.estimates, 0, residual))
            return system.solve(model, rhs, accuracy=1e-4, most_passes=4)

        solution = solve(point.residual(model.c))
        step = barrier.direction(solution)
        slope, change = barrier.slope(model, step)
        stride = jnp.max(jnp.abs(step.x) / state.size, axis=0)
        is_idle = state.is_stationary & (
            jnp.abs(slope) <= state.merit_noise + course.mu * region.present.sum(axis=0)
        )
        may_end = state.is_stationary & is_minimum & ~nudges
        ends = may_end & (
            jnp.all(jnp.abs(step.x) <= 0.1 * state.reach, axis=0) | (record.idle_steps >= _MOST_IDLE_STEPS)
        )
        conflicts = ~restores & ~state.is_feasible & ~course.estimates
        conflicts &= jnp.abs(point.residual(model.c) + change).sum(axis=0) > 0.9 * violation

        found = line_search(
            barrier,
            model,
            state,
            course.filter,
            jnp.where(nudges, _nudge(region, state, len(model.c)), solution),
            slope,
            values=lambda x: evaluator.values(x, weights),
            solve=solve,
            trusted=nudges | (stride <= np.sqrt(accuracy.eps)),
            searching=running & ~ends & ~conflicts & ~course.estimates,
        )
        failed = ~found.accepted & ~course.estimates
        ends |= may_end & failed
        is_short = (found.length < _SHORT_STEP) & ~state.is_feasible & ~restores & ~course.estimates
        record = _Record(
            shift=jnp.where(shift > least, shift, record.shift),
            short_steps=jnp.where(is_short, record.short_steps + 1, 0),
            failures=jnp.where(failed & (restores | state.is_feasible), record.failures + 1, 0),
            idle_steps=jnp.where(is_idle, record.idle_steps + 1, 0),
            nudges=record.nudges + nudges,
        )
        is_stuck = (
            conflicts | (failed & ~restores & ~state.is_feasible) | (record.short_steps >= _MOST_SHORT_STEPS)
        )
        is_restored = restores & ((violation <= course.goal) | state.is_feasible)
        after = _next_course(course, found, step, nudges, record)
        after = select(is_stuck, _restoring(course, region, model, violation), after)
        after = select(is_restored, _resumed(course, region), after)
        # The line search sees only values. Where a derivative is not finite, half of the step is taken back.
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, point, last_finite)
        after = select(is_finite, after, before.course._replace(point=halfway))

        growth = jnp.max(jnp.abs(point.x) / jnp.maximum(1, jnp.abs(start.x)), axis=0)
        runs_away = (
            ~restores & state.is_nearly_feasible & ((growth > _FAR) | ((growth > 1e6) & (model.f < -1e25)))
        )
        is_last = steps >= job.max_steps
        verdicts = {
            Status.NUMERICAL_ERROR: ~is_finite & (steps == 0),
            Status.SOLVED: is_finite & ends & ~restores & state.is_feasible,
            Status.LOCALLY_INFEASIBLE: is_finite & ends & restores & ~is_restored,
            Status.UNBOUNDED: is_finite & runs_away & (model.f < 0),
            Status.MAX_STEPS: is_last | (record.failures >= _MOST_FAILURES),
        }
        status = jnp.full_like(steps, _RUNNING)
        for verdict, holds in reversed(verdicts.items()):
            status = jnp.where(holds, jnp.int32(verdict), status)
        reported = select(is_finite, _in_users_units(barrier, model, state, scales, outcome), outcome)
        reported = reported._replace(status=status, steps=steps + (status == _RUNNING))
        outcome = select(outcome.status == _RUNNING, reported, outcome)
        return _Run(after, record, select(is_finite, point, last_finite), outcome)

    count, rows = no.astype(jnp.int32), jnp.zeros_like(job.guess.y)
    estimates = ~job.guess.is_warm & (program.equalities > 0)
    course = _Course(start, Filter.empty(zero + 1), mu, zero, estimates, zero + jnp.inf, mu)
    status = jnp.where(job.is_valid, _RUNNING, Status.INVALID_DATA).astype(jnp.int32)
    x, free = jnp.nan_to_num(start.x, posinf=0, neginf=0), jnp.zeros_like(region.fixed)
    outcome = Outcome(x, rows, 0 * x, free, free, rows > 0, status, count, zero + jnp.inf, zero + jnp.inf)
    first = _Run(course, _Record(zero, count, count, count, count), start, outcome)
    return jax.lax.while_loop(lambda run: jnp.any(run.outcome.status == _RUNNING), advance, first).outcome


def _with_lower_mu(course: _Course, state: Optimality, unit: PerLane) -> _Course:
    """Superlinearly, once a barrier problem is solved. The filter holds only for one μ."""
    lowers = state.is_centred & ~course.estimates & (~state.is_complementary | (course.mu > 1e-12))
    lower = jnp.maximum(course.mu * jnp.clip(jnp.sqrt(course.mu), 1e-4, 0.2), 1e-30)
    filter = select(lowers, Filter.empty(unit), course.filter._replace(unit=unit))
    return course._replace(mu=jnp.where(lowers, lower, course.mu), filter=filter)


def _nudge(region: Region, state: Optimality, rows: int) -> Lanes:
    """A small move without any symmetry, of the variables that are not at a bound."""
    at_lower, at_upper, _ = sides(state.active, len(state.size))
    shares = np.random.default_rng(0).uniform(0.2, 1, (len(state.size), 1)).astype(state.size.dtype)
    move = jnp.where(region.fixed | at_lower | at_upper, 0, _NUDGE * shares * state.size)
    return jnp.pad(move, ((0, rows), (0, 0)))


def _next_course(
    course: _Course, found: Searched, step: BarrierPoint, nudges: Flags, record: _Record
) -> _Course:
    y = course.point.y + step.y
    estimated = course.point._replace(y=jnp.where(jnp.all(jnp.abs(y) <= 1e3, axis=0), y, 0))
    # A small μ would let the way down from a saddle meet one bound at each step.
    mu = jnp.where(nudges, jnp.maximum(course.mu, 100.0 ** -(1 + record.nudges)), course.mu)
    return course._replace(
        point=select(course.estimates, estimated, found.point),
        filter=select(nudges | (record.failures > 0), Filter.empty(course.filter.unit), found.filter),
        mu=mu.astype(course.mu.dtype),
        estimates=jnp.zeros_like(nudges),
    )


def _centred(point: BarrierPoint, region: Region, mu: PerLane) -> BarrierPoint:
    return point._replace(
        y=jnp.zeros_like(point.y), z=jnp.where(region.present, jnp.minimum(mu / point.gap, 1e3), 0)
    )


def _restoring(course: _Course, region: Region, model: LocalModel, violation: PerLane) -> _Course:
    """The softness makes the new objective ½ at this point."""
    residual, p = course.point.residual(model.c), len(course.point.y)
    softness = jnp.maximum(jnp.sum(residual**2, axis=0), jnp.finfo(residual.dtype).tiny)
    mu = (
        1e-2
        * jnp.minimum(1, jnp.sqrt(softness))
        / jnp.maximum(1, region.present.sum(axis=0)).astype(residual.dtype)
    )
    point, y = _centred(course.point, region, mu), residual / softness
    z = jnp.maximum(point.z, jnp.pad(y[p:], ((2 * len(point.x), 0), (0, 0))))
    goal = jnp.minimum(course.goal, violation) / 2
    return _Course(point._replace(y=y[:p], z=z), course.filter, mu, softness, softness < 0, goal, course.mu)


def _resumed(course: _Course, region: Region) -> _Course:
    mu = course.paused_mu
    point, filter = _centred(course.point, region, mu), Filter.empty(course.filter.unit)
    return _Course(point, filter, mu, jnp.zeros_like(mu), mu > 0, course.goal, mu)


def _in_users_units(
    barrier: Barrier, model: LocalModel, state: Optimality, scales: Lanes, last: Outcome
) -> Outcome:
    point, fixed, of_f = barrier.point, barrier.region.fixed, scales[0]
    at_lower, at_upper, active = sides(state.active, len(point.x))
    at_lower, at_upper = at_lower | (fixed & (model.gradient >= 0)), at_upper | (fixed & (model.gradient < 0))
    active, c = jnp.concatenate([jnp.ones(point.y.shape, bool), active]), model.c / scales[1:]
    violation = jnp.concatenate([jnp.abs(c[: len(point.y)]), c[len(point.y) :]])
    per_f = jnp.where(barrier.softness > 0, 0, 1 / of_f)  # a restoration's multipliers are not the program's
    return last._replace(
        x=point.x,
        y=jnp.where(active, point.multipliers * scales[1:] * per_f, 0),
        z=jnp.where(at_lower | at_upper, model.gradient * per_f, 0),
        at_lower=at_lower,
        at_upper=at_upper & ~at_lower,
        active=active,
        primal_residual=violation.max(axis=0, initial=0),
        dual_residual=jnp.abs(state.gradient).max(axis=0) / of_f,
    )
