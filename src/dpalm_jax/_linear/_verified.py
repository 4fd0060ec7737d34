"""A solve that knows whether it worked, for a KKT system that may be singular or ill-conditioned.

With a ridge R in the factor, a pass of refinement multiplies the residual by R (K + R)⁻¹. That is 1 on the
null space of K and tiny on most of its range. So where there is no solution, refinement leaves a null vector,
and taking that from the right-hand side gives the least-squares answer. But a direction that is merely softer
than the ridge stays too. The two are told apart entry by entry: K maps a null vector to the rounding of its
terms. The null space has a part in x and a part in ν, so only the larger half of a direction is tested: the
other holds the factor's rounding. A faint curvature hides in that rounding, but not in zᵀKz, where the
rounding is squared.

A small residual does not rule out a soft direction either: rows that are parallel but for 1e-8 leave no more
than that. So refinement goes on for a while, toward the rounding of the matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._jax._reduce import statistics, stored, stored_together, while_loop
from .._precision import precision
from ._kkt import KKTSolver, Lanes, PerLane
from ._refine import Flags, Refinement, Search, conjugate_weights

_PLAIN_PASSES = 2  # after each start. A conjugate step along a null vector would follow its rounding
_PASSES, _POLISHING_PASSES = 40, 12


class Rounding(NamedTuple):
    """Relative, of the matrix."""

    entries: float
    curvature: float  # in which the entries' errors average out


class _VerifiedState(NamedTuple):
    rhs: Lanes
    refinement: Array  # packed
    excess: PerLane  # the residual, over what is allowed
    polish: PerLane  # the passes that may still follow once the residual is allowed
    age: PerLane  # the passes since the last start
    unclean: Flags  # the right-hand side still holds the rounding of the null vector that was taken from it
    passes: Int[Array, ""]


def verified_solve(
    kkt: KKTSolver, weights: Lanes, ridge: Lanes | float, rhs: Lanes, aim: PerLane, rounding: Rounding
) -> tuple[Lanes, PerLane]:
    """The solution, and its residual over what `aim` allows.

    An unknown with an infinite weight is zero, and its equation is dropped.
    """
    limits, eps, present = (
        precision(rhs.dtype),
        jnp.finfo(rhs.dtype).eps,
        jnp.isfinite(weights) | jnp.isnan(weights),
    )
    side = jnp.where(kkt.is_variable, 1, -1).astype(rhs.dtype)
    ridges = side * ridge
    solve = kkt.factor(jnp.where(present, weights + ridges, jnp.sign(weights) * limits.huge))
    weights, rhs = jnp.where(present, weights, 0), jnp.where(present, rhs, 0)
    broken, given = statistics([0 * rhs], [jnp.abs(rhs)])

    metric = 1 / (jnp.abs(weights) + jnp.where(kkt.is_variable, 1, limits.derivative_ridge))

    def terms_of(z: Lanes) -> Lanes:
        return jnp.where(present, kkt.magnitudes(z) + jnp.abs(weights * z), 0)

    def image_of(z: Lanes) -> Lanes:
        return jnp.where(present, kkt.product(z) + weights * z, 0)

    def examined(new: Search, at: Refinement, late: Flags) -> Array:
        """The weights of a conjugate step, and whether the direction is a null vector in x (1) or ν (−1)."""
        a, b = conjugate_weights(metric, new, at)
        in_x, in_nu = statistics(maxima=[jnp.abs(new[0]) * (side == each) for each in (1, -1)])
        larger = jnp.where(in_x > in_nu, 1, -1)
        half = stored(jnp.where(side == larger, new[0], 0))
        image, terms, size = image_of(half), terms_of(half), jnp.maximum(in_x, in_nu)
        curvature, curvature_terms, miss, moved, left = statistics(
            [half * image, jnp.abs(half) * terms],
            [jnp.abs(image) - rounding.entries * terms, jnp.abs(image), jnp.abs(at.residual)],
        )
        is_flat = jnp.abs(curvature) <= rounding.curvature * curvature_terms + 10 * eps * size**2
        null = late & is_flat & (miss <= limits.null_noise * size) & (moved < left / 10)
        return jnp.stack([jnp.where(late, a, 1), jnp.where(late, b, 0), null * larger])

    def is_going(state: _VerifiedState) -> Flags:
        return (state.excess > 1) | (state.polish > 0)

    def advance(state: _VerifiedState) -> _VerifiedState:
        at, going = Refinement.of(state.refinement), is_going(state)
        direction, late = (
            jnp.where(present & going, solve(at.residual), 0),
            going & (state.age >= _PLAIN_PASSES),
        )
        new = jnp.stack([direction, image_of(direction)])
        plain = jnp.broadcast_to(np.eye(3, 1, dtype=rhs.dtype), (3, len(aim)))
        a, b, null = jax.lax.cond(late.any(), lambda: examined(new, at, late), lambda: plain)
        # What is left in the null space of a system that counts as solved is only rounding.
        done = (null != 0) & (state.excess <= 1)
        step, null = jnp.where(done, 0, a * new + b * at.last), jnp.where(done, 0, null)
        z, residual = at.z + step[0], at.residual - step[1]
        terms = terms_of(z) + jnp.abs(state.rhs)
        broken, *largest = statistics([0 * residual], [terms * (side == each) for each in (1, -1)])
        allowed = (
            aim * jnp.minimum(terms, given)
            + 20 * eps * jnp.maximum(*largest)
            + rounding.entries * aim * given
        )
        finest = rounding.entries * given + 20 * eps * jnp.where(kkt.is_variable, *largest)
        if eps > rounding.entries / 100:  # the factor is no finer than the data, and soft directions abound
            allowed = jnp.minimum(
                aim * terms + 2 * eps * jnp.where(kkt.is_variable, *largest) + eps * given, finest
            )
        overflow, excess, rough = statistics(
            [0 * z], [jnp.abs(residual) / allowed, jnp.abs(residual) / finest]
        )
        excess = jnp.where(going, overflow + excess + broken, state.excess)
        polish = jnp.where(going & ~done & (rough > 1), _POLISHING_PASSES - state.age, 0)
        # z is huge along a null vector, so start again without it, and once more without its rounding.
        again = (null != 0) | (state.unclean & (excess <= 1))
        excess, again, polish = stored_together((excess, again, polish))
        taken = jnp.where(side == null, ridges * direction, 0)
        cleaned = state.rhs - jnp.where(again & (null == 0), residual, taken)
        moved = Refinement(
            jnp.where(again, 0, z), jnp.where(again, cleaned, residual), jnp.where(late & ~again, step, 0)
        )
        return _VerifiedState(
            rhs=cleaned,
            refinement=moved.packed(),
            excess=jnp.where(again, jnp.inf, excess),
            polish=polish,
            age=jnp.where(again, 0, state.age + 1),
            unclean=(null != 0) | (state.unclean & ~again),
            passes=state.passes + 1,
        )

    zeros = jnp.zeros((2, *rhs.shape), rhs.dtype)
    start = (
        Refinement(zeros[0], rhs, zeros).packed(),
        jnp.where(given > 0, jnp.inf, broken),
        jnp.zeros_like(aim),
        jnp.zeros_like(aim),
    )
    start = _VerifiedState(rhs, *start, jnp.zeros(aim.shape, bool), jnp.int32(0))
    end = while_loop(lambda state: is_going(state).any() & (state.passes < _PASSES), advance, start)
    return Refinement.of(end.refinement).z, end.excess
