"""Wächter and Biegler's filter line search, with second-order corrections.

A trial point has a violation θ = ‖c + s‖₁ and a merit φ, the barrier problem's objective. It must improve one
of them on the present point, and on each point in the filter. Near feasibility, a direction of descent must
lower φ by Armijo's rule. A trial with a NaN is rejected like any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._jax._loop import select
from .._linear._kkt import Lanes, PerLane
from ._barrier import BarrierPoint, BarrierProblem
from ._hessian import LocalModel
from ._optimality import Optimality
from ._system import Flags

_MEMORY = 32  # points in the filter
_MARGIN = 1e-5
_ARMIJO = 1e-4
_MOST_CORRECTIONS = 3
_MOST_TRIALS = 24
_LONGEST = 1e3  # times a variable's size


class Filter(NamedTuple):
    violations: Lanes
    merits: Lanes
    unit: PerLane  # the violation at the start, or 1 if that is larger

    @classmethod
    def empty(cls, unit: PerLane) -> "Filter":
        nothing = jnp.full((_MEMORY, len(unit)), jnp.inf, unit.dtype)
        return cls(nothing, nothing, unit)

    def cleared(self) -> "Filter":
        return Filter.empty(self.unit)

    def admits(self, violation: PerLane, merit: PerLane) -> Flags:
        is_new = jnp.all((violation < self.violations) | (merit < self.merits), axis=0)
        return is_new & (violation <= 1e3 * self.unit)

    def after(self, adds: Flags, violation: PerLane, merit: PerLane) -> "Filter":
        def pushed(entries: Lanes, entry: PerLane) -> Lanes:
            return jnp.where(adds, jnp.concatenate([entry[None], entries[:-1]]), entries)

        return Filter(pushed(self.violations, violation), pushed(self.merits, merit), self.unit)


class Searched(NamedTuple):
    point: BarrierPoint
    filter: Filter
    length: PerLane
    share: PerLane  # of the longest step that the bounds allow
    accepted: Flags


class _SearchState(NamedTuple):
    solution: Lanes  # of the system: the plain one, or a corrected one
    target: Lanes  # the residual that it removes
    share: PerLane  # of its longest step
    violation: PerLane  # of the last trial
    corrections: Int[Array, " lanes"]  # so far, or -1 once they are given up
    descends: Flags  # the last trial met Armijo's rule
    result: Searched
    trials: Int[Array, ""]


def line_search(
    barrier: BarrierProblem,
    model: LocalModel,
    state: Optimality,
    filter: Filter,
    solution: Lanes,
    slope: PerLane,
    *,
    values: Callable[[Lanes], tuple[PerLane, Lanes]],
    solve: Callable[[Lanes], Lanes],
    trusted: Flags,
    searching: Flags,
) -> Searched:
    """Along `solution`. `solve` gives that for another residual. A `trusted` step need only be finite."""
    restores = barrier.softness > 0

    def violation_of(residual: Lanes) -> PerLane:
        return jnp.where(restores, 0, jnp.maximum(jnp.abs(residual) - state.row_noise, 0).sum(axis=0))

    def longest(step: BarrierPoint) -> PerLane:
        stride = jnp.max(jnp.abs(step.x) / state.size, axis=0)
        return jnp.minimum(barrier.longest(barrier.point.gap, step.gap), _LONGEST / stride)

    merit, residual = barrier.merit(barrier.point, model.f, model.c)
    violation, full = violation_of(residual), longest(barrier.direction(solution))
    to_beat = (1 - _MARGIN) * violation, merit - _MARGIN * violation + state.merit_noise

    def attempt(last: _SearchState) -> _SearchState:
        step = barrier.direction(last.solution)
        length = last.share * longest(step)
        f, c = values(barrier.position(step, length))
        point = barrier.moved(step, length, c)
        new_merit, new_residual = barrier.merit(point, f, c)
        new_violation, promised = violation_of(new_residual), last.share * full * slope
        is_finite = jnp.isfinite(new_merit + new_violation + f)

        is_descent = (slope < 0) & (last.share * full * jnp.abs(slope) ** 2.3 > violation**1.1)
        descends = new_merit <= merit + _ARMIJO * promised + state.merit_noise
        improves = (new_violation < to_beat[0]) | (new_merit <= to_beat[1])
        suffices = jnp.where(is_descent & (violation <= 1e-4 * filter.unit), descends, improves)
        accepted = is_finite & (trusted | (suffices & (restores | filter.admits(new_violation, new_merit))))

        # The rows' curvature can spoil a good step. A correction removes what the trial left in them.
        helps = jnp.where(
            last.corrections == 0, new_violation > violation, new_violation < 0.99 * last.violation
        )
        may_correct = (last.corrections >= 0) & (last.corrections < _MOST_CORRECTIONS)
        corrects = searching & ~accepted & is_finite & helps & may_correct
        target = length * last.target + new_residual
        corrected = jax.lax.cond(corrects.any(), solve, lambda _: solution, target)
        return _SearchState(
            jnp.where(accepted, last.solution, jnp.where(corrects, corrected, solution)),
            target,
            jnp.where(accepted | corrects, last.share, last.share / jnp.where(last.trials < 12, 2, 8)),
            new_violation,
            jnp.where(corrects, last.corrections + 1, -1),
            is_descent & descends,
            Searched(point, filter, length, last.share, accepted),
            last.trials + 1,
        )

    no = jnp.zeros_like(searching)
    nowhere = Searched(barrier.point, filter, full, full, no)
    last = jax.lax.while_loop(
        lambda last: jnp.any(searching & ~last.result.accepted) & (last.trials < _MOST_TRIALS),
        attempt,
        _SearchState(
            solution,
            residual,
            jnp.ones_like(full),
            violation,
            no.astype(jnp.int32),
            no,
            nowhere,
            jnp.int32(0),
        ),
    )
    point, _, length, share, accepted = last.result
    adds = accepted & ~last.descends & ~trusted & (violation > 0)
    return Searched(
        select(accepted, point, barrier.point), filter.after(adds, *to_beat), length, share, accepted
    )
