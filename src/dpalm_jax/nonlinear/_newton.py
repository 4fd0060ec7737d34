"""One Newton step: the convexified system, its direction, and the search along it.

A stationary point with negative curvature is *nudged* instead. The shifted steps then run away from it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._linear._kkt import Lanes, PerLane
from ._barrier import BarrierPoint, BarrierProblem, Region, sides
from ._convexify import convexify
from ._course import Course
from ._hessian import LocalModel
from ._line_search import Searched, line_search
from ._optimality import Optimality
from ._system import Flags

Counts = Int[Array, " lanes"]

_NUDGE = 1e-3  # of a variable's size
_SHORT_STEP, _MOST_SHORT_STEPS = 0.05, 6
_MOST_IDLE_STEPS = 3
_HUGE_MULTIPLIER = 1e8  # they grow without end near a point of least violation


class StepRecord(NamedTuple):
    """How the last steps went. All counts but the last are of steps in a row."""

    shift: PerLane  # the last that was needed
    damping: PerLane  # the least shift of the next step
    short_steps: Counts
    failures: Counts  # of the line search, where restoring cannot help
    idle_steps: Counts  # from a stationary point, that promise less than the rounding of f
    nudges: Counts


class StepTaken(NamedTuple):
    direction: BarrierPoint
    found: Searched
    record: StepRecord
    nudged: Flags
    is_stuck: Flags  # and infeasible
    has_converged: Flags  # before this step, to a local minimum of the problem in hand


def newton_step(
    barrier: BarrierProblem,
    model: LocalModel,
    state: Optimality,
    course: Course,
    record: StepRecord,
    *,
    values: Callable[[Lanes], tuple[PerLane, Lanes]],
    is_at_start: Flags,
    running: Flags,
    eps: float,
) -> StepTaken:
    residual, moves = barrier.point.residual(model.c), ~course.estimates
    is_infeasible = ~course.restores & ~state.is_feasible & moves

    least = jnp.where(moves, jnp.where(state.is_stationary, 0, record.damping), 1)
    system, shift, is_minimum = convexify(barrier, model, state, least, record.shift, running)
    # Derivatives cannot tell a start on a plateau, such as 0 for xyz = 1, from a minimum.
    is_untested = (record.nudges == 0) & state.is_flat & (course.restores | is_at_start)
    nudges = state.is_stationary & moves & (~is_minimum | is_untested)

    def solve(residual: Lanes) -> Lanes:
        rhs = barrier.right_hand_side(model, jnp.where(moves, residual, 0))
        return system.solve(model, rhs, accuracy=1e-4, most_passes=4)

    solution = solve(residual)
    step = barrier.direction(solution)
    slope, change = barrier.slope(model, step)
    conflicts = is_infeasible & (jnp.abs(residual + change).sum(axis=0) > 0.9 * jnp.abs(residual).sum(axis=0))
    conflicts |= (
        is_infeasible
        & ~state.is_nearly_feasible
        & jnp.any(jnp.abs(barrier.point.multipliers) > _HUGE_MULTIPLIER, axis=0)
    )
    # A small gradient is not enough in a flat valley. The step estimates the error in x itself.
    may_end = state.is_stationary & is_minimum & ~nudges
    is_accurate = jnp.all(jnp.abs(step.x) <= 0.1 * state.reach, axis=0)
    ends = may_end & (is_accurate | (record.idle_steps >= _MOST_IDLE_STEPS))
    is_idle = state.is_stationary & (jnp.abs(state.gradient * step.x).sum(axis=0) <= state.merit_noise)

    found = line_search(
        barrier,
        model,
        state,
        course.filter,
        jnp.where(nudges, _nudge(barrier.region, state, len(residual)), solution),
        slope,
        values=values,
        solve=solve,
        trusted=nudges | jnp.all(jnp.abs(step.x) <= np.sqrt(eps).item() * state.size, axis=0),
        searching=running & moves & ~ends & ~conflicts,
    )
    failed = moves & ~found.accepted
    record = StepRecord(
        shift=jnp.where(shift > least, shift, record.shift),
        damping=jnp.where(moves, _damping(record.damping, course, step, slope, found), 0),
        short_steps=jnp.where(is_infeasible & (found.length < _SHORT_STEP), record.short_steps + 1, 0),
        failures=jnp.where(failed & ~is_infeasible, record.failures + 1, 0),
        idle_steps=jnp.where(is_idle, record.idle_steps + 1, 0),
        nudges=record.nudges + nudges,
    )
    is_stuck = conflicts | (failed & is_infeasible) | (record.short_steps >= _MOST_SHORT_STEPS)
    record = record._replace(damping=jnp.where(is_stuck, 0, record.damping))
    return StepTaken(step, found, record, nudges, is_stuck, ends | (may_end & failed))


def _damping(last: PerLane, course: Course, step: BarrierPoint, slope: PerLane, found: Searched) -> PerLane:
    """Levenberg and Marquardt's remedy for steps that must be cut, which would otherwise crawl.

    The curvature along a Newton step d is |slope| / ‖d‖². Divided by the length taken, it gives that length.
    """
    was_cut = found.share < jnp.where(course.restores, 1, 0.2)
    fitting = jnp.nan_to_num(jnp.abs(slope) / (found.length * jnp.sum(step.x**2, axis=0)), posinf=0)
    fading = jnp.where(last > 1e-10, last / 10, 0)
    return jnp.where(found.accepted, jnp.where(was_cut, fitting, fading), jnp.clip(100 * last, 1e-2, 1e10))


def _nudge(region: Region, state: Optimality, rows: int) -> Lanes:
    """A small move without any symmetry, of the variables that are not at a bound."""
    at_lower, at_upper, _ = sides(state.active, len(state.size))
    shares = np.random.default_rng(0).uniform(0.2, 1, (len(state.size), 1)).astype(state.size.dtype)
    move = jnp.where(region.fixed | at_lower | at_upper, 0, _NUDGE * shares * state.size)
    return jnp.pad(move, ((0, rows), (0, 0)))
