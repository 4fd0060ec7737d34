"""A solve that knows whether it worked, for a KKT system that may be singular or ill-conditioned.

With a ridge R in the factor, a pass of refinement multiplies the residual by R (K + R)⁻¹. That is 1 on the null
space of K and tiny on most of its range. So where there is no solution, refinement leaves a null vector, and
taking that from the right-hand side gives the least-squares answer. But a direction that is merely softer than
the ridge stays too. The two are told apart entry by entry: K maps a null vector to the rounding of its terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._precision import precision
from .._reduce import statistics, while_loop
from ._kkt import KKTSolver, Lanes, PerLane
from ._refine import Flags, Search, conjugate_step

_PLAIN_PASSES = 2  # after each start. A conjugate step along a null vector would follow its rounding
_PASSES = 40


class _State(NamedTuple):
    rhs: Lanes
    z: Lanes
    residual: Lanes
    last: Search
    excess: PerLane  # the residual, over what is allowed
    age: PerLane  # the passes since the last start
    unclean: Flags  # the right-hand side still holds the rounding of the null vector that was taken from it
    passes: Int[Array, ""]


def verified_solve(
    kkt: KKTSolver, weights: Lanes, ridged: Array, rhs: Lanes, aim: PerLane, rounding: float
) -> tuple[Lanes, PerLane]:
    """The solution, and its residual over what `aim` allows. `rounding` is that of the matrix's entries.

    An unknown with an infinite weight is zero, and its equation is dropped.
    """
    limits, eps, present = (
        precision(rhs.dtype),
        jnp.finfo(rhs.dtype).eps,
        jnp.isfinite(weights) | jnp.isnan(weights),
    )
    ridges = jnp.where(ridged, jnp.where(kkt.is_variable, 1, -1) * limits.derivative_ridge, 0).astype(
        rhs.dtype
    )
    solve = kkt.factor(jnp.where(present, weights + ridges, jnp.sign(weights) * limits.huge))
    weights, rhs = jnp.where(present, weights, 0), jnp.where(present, rhs, 0)
    (given,) = statistics(maxima=[jnp.abs(rhs)])

    def terms_of(z: Lanes) -> Lanes:
        return jnp.where(present, kkt.magnitudes(z) + jnp.abs(weights * z), 0)

    def unusual(state: _State, new: Search, going: Flags) -> tuple[Search, Flags]:
        image = jnp.abs(new.image)
        miss, size, moved, left = statistics(
            maxima=[
                image - rounding * terms_of(new.direction),
                jnp.abs(new.direction),
                image,
                jnp.abs(state.residual),
            ]
        )
        late = going & (state.age >= _PLAIN_PASSES)
        step = conjugate_step(weights, state.residual, new, state.last, late)
        null = late & (miss <= 1e4 * eps * size) & (moved < left / 10)
        return jax.tree.map(lambda a, b: jnp.where(late, a, b), step, new), null

    def advance(state: _State) -> _State:
        going = state.excess > 1
        direction = jnp.where(present & going, solve(state.residual), 0)
        new = Search(direction, jnp.where(present, kkt.product(direction) + weights * direction, 0))
        step, null = jax.lax.cond(
            (going & (state.age >= _PLAIN_PASSES)).any(),
            lambda: unusual(state, new, going),
            lambda: (new, going & False),
        )
        z, residual = state.z + step.direction, state.residual - step.image
        terms = terms_of(z) + jnp.abs(state.rhs)
        broken, largest = statistics([0 * residual], [terms])
        allowed = aim * jnp.minimum(terms, given) + 20 * eps * largest + rounding * aim * given
        excess = jnp.where(given > 0, statistics([0 * z], [jnp.abs(residual) / allowed])[1] + broken, 0)
        # z is huge along a null vector, so the solve starts again without it, and once more without its rounding.
        again = null | (state.unclean & (excess <= 1))
        rhs = state.rhs - jnp.where(null, ridges * direction, jnp.where(again, residual, 0))
        return _State(
            rhs,
            jnp.where(again, 0, z),
            jnp.where(again, rhs, residual),
            jax.tree.map(lambda v: jnp.where(again | (state.age < _PLAIN_PASSES), 0, v), step),
            jnp.where(again, jnp.inf, jnp.where(going, excess, state.excess)),
            jnp.where(again, 0, state.age + 1),
            null | (state.unclean & ~again),
            state.passes + 1,
        )

    zeros = jnp.zeros_like(rhs)
    start = _State(
        rhs,
        zeros,
        rhs,
        Search(zeros, zeros),
        jnp.where(given > 0, jnp.inf, given),
        0 * aim,
        aim < 0,
        jnp.int32(0),
    )
    end = while_loop(lambda state: (state.excess > 1).any() & (state.passes < _PASSES), advance, start)
    return end.z, end.excess
