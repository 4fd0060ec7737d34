"""The method of multipliers, as one loop of Newton steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._loop import select
from ..._model._form import Vector
from ..._model._residuals import Point, products, quality
from ..._model._solution import Status
from ...prox.numerics._arrays import largest, nonzero
from ...prox.numerics._separable_newton import centre, edges
from .._base import RUNNING, Task
from ._lagrangian import AugmentedLagrangian, Evaluation, PerConstraint
from ._metric import Preconditioned, Scales
from ._policy import RoundPolicy, next_policy
from ._step import Subproblem, newton_step, norm_of_terms, room

# Nothing tells the size of a `Sublevel` before the first step, so that ends at a wall on its boundary.
# The second starts from the multipliers that held it there.
_WALL = 1e4  # times √ϱ
_STALLS_AT_ROUNDING, _NORM_PATIENCE = 3, 30
_SHRINK, _MOST_SHRINKS = 16, 8


class MultiplierState(NamedTuple):
    x: Vector
    at: Evaluation
    multipliers: PerConstraint
    drift: Vector  # μ⁺ − μ
    scales: Scales
    policy: RoundPolicy
    steps: Int[Array, ""]


def _cold_start(L: AugmentedLagrangian) -> Vector:
    """Well inside the domain, but moved toward zero for as long as f falls: the units of x may be tiny."""
    inside = centre(L.lower, L.upper)
    if not L.has_domain:
        return inside
    nearest = jnp.clip(0, *edges(L.lower, L.upper))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, trial, best, _, count = state
        value = L.smooth_value(z := L.argument(trial)) + jnp.sum(jnp.maximum(L.inequalities(z), 0))
        better = (value < best) | ~jnp.isfinite(best)
        return jnp.where(better, trial, x), nearest + (trial - nearest) / _SHRINK, value, better, count + 1

    start = inside, inside, jnp.asarray(jnp.inf, inside.dtype), jnp.array(True), jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[3] & (state[4] <= _MOST_SHRINKS), advance, start)[0]


def minimised(
    L: AugmentedLagrangian, task: Task, unit: Vector, start: Point, status: Array
) -> MultiplierState:
    """`start` has x and a subgradient, or is zero. `unit` is what the data suggest for x."""
    metric, dtype, is_warm = Preconditioned(L), unit.dtype, jnp.any(start.y != 0)
    x = jnp.where(is_warm, jnp.clip(start.y, *edges(L.lower, L.upper)), _cold_start(L))
    has_envelope = L.mask(lambda part, conic: not conic and (part.function is not None or part.is_slack))
    multipliers = PerConstraint(jnp.where(has_envelope, start.gradient, 0), jnp.zeros(L.count, dtype))
    at = L.at(x, multipliers, PerConstraint(jnp.ones_like(start.gradient), multipliers.on_inequalities))
    slope = nonzero(largest(at.terms * metric.lengths(unit)))

    def advance(state: MultiplierState) -> MultiplierState:
        policy = state.policy
        penalties, units = metric.penalties(L.argument(state.x), state.scales, policy.sigma)
        wall = jnp.where(state.steps == 0, _WALL, 1).astype(dtype)
        penalties = penalties._replace(on_inequalities=wall * penalties.on_inequalities)
        guess = jnp.minimum(state.at.multipliers[1], norm_of_terms(state.at, units) / units.on_inequalities)
        kept = select(state.steps == 1, state.multipliers._replace(on_inequalities=guess), state.multipliers)
        problem = Subproblem(kept, penalties, units)
        step = newton_step(metric, problem, state.x, unit, state.scales, policy.radius, policy.forcing)
        policy = next_policy(policy, step, problem, state.x, state.scales, task.tolerance.relative, L.is_free)
        drift = step.at.multipliers.on_parts - state.multipliers.on_parts
        multipliers = select(policy.age == 0, step.at.multipliers, kept)
        state = MultiplierState(step.x, step.at, multipliers, drift, step.scales, policy, state.steps + 1)
        if not task.tolerance.by_norms:
            return state
        point = final_point(L, state, by_norms=True)
        is_short = quality(L.form, point, products(L.form, point), task.tolerance).error > 1
        goes_on = (policy.status == Status.SOLVED) & is_short
        status = jnp.where(policy.stalls < _NORM_PATIENCE, RUNNING, Status.MAX_STEPS).astype(jnp.int32)
        return state._replace(policy=policy._replace(status=jnp.where(goes_on, status, policy.status)))

    def is_going(state: MultiplierState) -> Array:
        return (state.policy.status == RUNNING) & (state.steps < task.max_steps)

    policy = RoundPolicy.first(jnp.where(is_warm, jnp.inf, slope), status, dtype)
    scales = Scales(unit, slope / nonzero(largest(x / unit)))
    return jax.lax.while_loop(
        is_going, advance, MultiplierState(x, at, multipliers, 0 * at.terms, scales, policy, jnp.int32(0))
    )


def final_point(L: AugmentedLagrangian, end: MultiplierState, by_norms: bool) -> Point:
    """With x on each bound that is nearer than a gradient step would move it, and that bound's normal."""
    (unit, level), (y, subgradient), gradient = end.scales, end.at.point, end.at.gradient
    is_held = room(L, end.x, gradient) / unit < jnp.abs(gradient) * unit / level
    x = jnp.where(is_held, jnp.where(gradient > 0, L.lower, L.upper), y[: L.n])
    if (
        by_norms
    ):  # the norms do not see the terms that cancel inside ∇f, so their rounding counts as part of it
        is_coupled = L.mask(lambda _, conic: conic)[: L.n]
        is_held |= is_coupled & (end.policy.stalls >= _STALLS_AT_ROUNDING)
    return Point(y.at[: L.n].set(x), subgradient.at[: L.n].add(jnp.where(is_held, -gradient, 0)))
