"""A multiple of the identity that makes the Hessian positive on the rows' null space, found by trial."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linear._kkt import Lanes, PerLane
from ._barrier import BarrierProblem
from ._hessian import LocalModel
from ._optimality import Optimality
from ._system import Flags, ShiftedSystem

_FIRST_SHIFT = 1e-4
_MOST_TRIALS = 40
_DAMPING = 1e-2  # times μ. Without it the barrier pushes a variable with one bound and no cost far away


class Convexified(NamedTuple):
    system: ShiftedSystem
    shift: PerLane
    is_minimum: Flags  # no direction has negative curvature, beyond what the tolerance explains


def convexify(
    barrier: BarrierProblem,
    model: LocalModel,
    state: Optimality,
    least: PerLane,
    last: PerLane,
    running: Flags,
) -> Convexified:
    """Tries the shift `least`, and then larger ones from a little below the `last` that was needed.

    Where the first-order conditions hold, the second trial adds only the curvature that an error within
    the tolerance can cause: near a minimum that is not isolated, the Hessian is slightly indefinite.
    """
    W, D = barrier.weights()
    W += _DAMPING * barrier.mu / jnp.maximum(1, state.size) ** 2
    held = jnp.concatenate([barrier.region.fixed, jnp.zeros(D.shape, bool)])
    excusable = 2 * state.gradient_scale * state.reach / state.size**2

    # Gershgorin's bound always suffices, so a huge shift of the past is forgotten at once.
    first = jnp.where(
        last > 0, jnp.minimum(last / 3, jnp.max(state.gradient_scale / state.size, axis=0)), _FIRST_SHIFT
    )

    def factor(shift: Lanes) -> ShiftedSystem:
        return ShiftedSystem.of(model, W + shift, D, state.gradient_scale, state.size, held)

    def attempt(
        carry: tuple[ShiftedSystem, PerLane, Flags, Array],
    ) -> tuple[ShiftedSystem, PerLane, Flags, Array]:
        system, shift, excused, trials = carry
        failed = ~system.is_convex & (trials > 0)
        excuses = failed & state.is_stationary & ~excused
        larger = jnp.maximum(first, shift * jnp.where((last > 0) & (trials < 5), 4, 10))
        shift, excused = jnp.where(failed & ~excuses, larger, shift), excused | excuses
        return factor(shift + jnp.where(excused, excusable, 0)), shift, excused, trials + 1

    system, shift, _, _ = jax.lax.while_loop(
        lambda carry: jnp.any(running & ~carry[0].is_convex) & (carry[3] < _MOST_TRIALS),
        attempt,
        (_blank(factor, W), least, jnp.zeros_like(running), jnp.int32(0)),
    )
    return Convexified(system, shift, system.is_convex & (shift == 0))


def least_convex(factor: Callable[[PerLane], ShiftedSystem], zero: PerLane) -> ShiftedSystem:
    """`factor(0)`, or that of a small share at a minimum that is not isolated, where it may be needed."""

    def attempt(carry: tuple[ShiftedSystem, PerLane, Array]) -> tuple[ShiftedSystem, PerLane, Array]:
        system, share, trials = carry
        share = jnp.where(system.is_convex | (trials == 0), share, jnp.maximum(10 * share, 1e-7))
        return factor(share), share, trials + 1

    start = _blank(factor, zero), zero, jnp.int32(0)
    return jax.lax.while_loop(lambda carry: ~carry[0].is_convex.all() & (carry[2] < 10), attempt, start)[0]


def _blank(factor: Callable[[Array], ShiftedSystem], argument: Array) -> ShiftedSystem:
    """A loop starts from this, so that the factor is compiled only once."""
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(factor, argument))
