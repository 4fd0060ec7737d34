"""How far a step may go where functions are known only by their derivatives at the iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import statistics, while_loop
from ..._linear._kkt import Lanes, PerLane
from ..conic.cones._base import Flags, Pair
from ..conic.cones._sublevel import Tangents
from ._system import NewtonSystem

_HALVINGS = 60
_DEEP_CUT, _RELEASE = 1 / 8, 8


class Damping(NamedTuple):
    """Levenberg and Marquardt's. Where a function is all but linear, an undamped step leads nowhere."""

    weight: PerLane
    has_grown: Flags
    binds: Flags  # it outweighs the curvature along the step


def backtracked(
    system: NewtonSystem, dy: Lanes, length: PerLane, wanted: Flags, rounding: float, is_users: bool
) -> tuple[PerLane, PerLane]:
    """Halve the step until the Lagrangian's slope along it is near what its Hessian H foresaw:

        dy · (∇L(y + length dy) − ∇L(y) − length H dy) ≤ dyᵀ (H + the bounds' curvature) dy / 2 + Σ t λ,

    with t and λ of the smooth inequalities. Each of those must also stay near its tangent.
    A user's function may level off, and then a small overshoot of the slope hides any rise. So its long steps
    get less than the half. The second result is the system's curvature along dy.
    """
    program, y, tangents = system.program, system.y, system.tangents
    gradient, dx = program.derivatives(y)[0], jnp.where(program.is_variable, dy, 0)
    Hdx, terms = system.unscaled.product(dx), sum((c.gradient_terms for c in tangents), jnp.abs(gradient))
    assert program.smooth is not None
    model, size, ridge, descent, square = statistics(
        [
            dy**2 * jnp.where(program.in_cone, 0, system.diagonal) + dx * Hdx,
            jnp.abs(dy) * terms,
            dx**2 * system.ridges,
            dy * system.dual,
            dy**2 * program.smooth.on,
        ]
    )
    predicted = system.curvature * dy
    predicted += 0 if system.unscaled is program.kkt else Hdx - program.kkt.product(dx)
    # The matrix also holds each inequality's curvature across its boundary, which is no part of H.
    across = sum(cone.across(dy) for cone in tangents)
    model = jnp.abs(model - across) + is_users * jnp.minimum(ridge, jnp.abs(descent))
    allowed = rounding * size
    allowed += sum(jnp.sum(cone.pair.slack * cone.pair.multiplier, axis=(0, 1)) for cone in tangents)

    def halve(search: tuple[PerLane, Flags, Array]) -> tuple[PerLane, Flags, Array]:
        length, _, count = search
        reached, fits = program.derivatives(y + length * dy)[0], True
        (unpredicted,) = statistics([dy * (reached - gradient - length * predicted)])
        for cone in tangents:
            _, rise, turn = cone.beyond_tangent(length * dy)
            unpredicted += jnp.sum(cone.pair.multiplier * turn, axis=(0, 1)) / length
            fits &= jnp.all(rise <= cone.most_rise, axis=(0, 1))
        share = jnp.clip(1.1 - length, 0.1, 0.5) if is_users else 0.5
        fits &= unpredicted + length * across <= share * model + allowed
        too_long = wanted & jnp.isfinite(model + size) & ~fits
        return jnp.where(too_long, length / 2, length), too_long, count + 1

    shortened = while_loop(
        lambda search: search[1].any() & (search[2] < _HALVINGS), halve, (length, wanted, jnp.int32(0))
    )[0]
    return shortened, model / square


def next_damping(weight: PerLane, kept: PerLane, curvature: PerLane) -> Damping:
    """After a search that `kept` this share of a step. After a deep cut, the next is twice that share."""
    needed = curvature / (2 * kept)
    is_cut = (kept <= _DEEP_CUT) & jnp.isfinite(needed)
    following = jnp.where(is_cut, needed, jnp.where(kept < 1, weight, weight / _RELEASE))
    return Damping(following, is_cut, is_cut | (2 * weight > curvature))


def with_curvature(
    system: NewtonSystem, pairs: tuple[Pair, ...], move: Lanes, reserve: PerLane | None
) -> tuple[Pair, ...]:
    """An inequality's slack takes up its rise above the tangent. Beyond half the slack, its residual does.

    It is also at least `reserve` times g.
    """

    def corrected(cone: Tangents, pair: Pair) -> Pair:
        g, rise, _ = cone.beyond_tangent(move)
        slack = jnp.maximum(pair.slack - rise, pair.slack / 2)
        return pair._replace(slack=slack if reserve is None else jnp.fmax(slack, reserve * g))

    own = list(map(corrected, system.tangents, system.program.of_sublevels(pairs)))
    return *pairs[: len(pairs) - len(own)], *own
